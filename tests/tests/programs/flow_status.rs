//! The aligner's settings and counts, as a studio and the library have them.

use grainline_engine::{Options, Receiver};
use grainline_tests::Lab;
use grainline_tests::studio::Studio;
use std::time::Duration;

const SIGNAL: &str = "grainline send --from bars --format 64x16p25 --layout uyvy422 --audio tone";

/// Writes `s.sdp` for video and audio, and returns a command that sends only its audio.
fn audio_alone(lab: &Lab) -> String {
    lab.run(&format!(
        "{SIGNAL} --to 127.0.0.1:5504 --frames 0 --sdp s.sdp"
    ));
    format!("exec {SIGNAL} --to 127.0.0.1:5514 --audio-to 127.0.0.1:5506")
}

#[test]
fn a_studio_names_the_missing_flow_in_its_status_and_its_metrics() {
    let lab = Lab::live();
    let _console = lab.start(&audio_alone(&lab));
    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = 'in'\nfrom = 's.sdp'\nmax_delay = 50\n\
         missing_video = 'black'\n",
    );

    let mut studio = Studio::start(&lab);
    let channel = studio.wait_for("in", |channel| {
        channel["levels_db"][0].as_f64() > Some(-30.0)
            && channel["receiver"]["frames_filled"].as_u64() > Some(5)
            && channel["alarms"].to_string().contains("video is missing")
    });
    let flows = &channel["receiver"]["flows"];
    assert!(
        flows["video"]["missing"] == true
            && flows["audio"]["delay_us"].is_number()
            && flows["audio"]["samples_delivered"].as_u64() > Some(0),
        "{channel}"
    );

    let metrics = studio.ask("GET", "metrics", "").body;
    let missing = r#"grainline_flow_missing{channel="in",stream="receiver",flow="video"} 1"#;
    assert!(metrics.contains(missing), "{metrics}");
    studio.stop();
}

#[test]
fn an_application_chooses_black_or_the_last_picture_for_missing_video() {
    let lab = Lab::live();
    let _console = lab.start(&audio_alone(&lab));
    let black = [128, 16].repeat(64 * 16);

    for wants_black in [false, true] {
        let mut options = Options::default().max_delay(Duration::from_secs(1));
        if wants_black {
            options = options.black_for_missing_video();
        }
        let mut receiver = Receiver::from_sdp(&lab.text("s.sdp"), "uyvy422", &options).unwrap();
        let camera = format!("{SIGNAL} --to 127.0.0.1:5504 --audio-to 127.0.0.1:5516 --frames 3");
        lab.run(&camera);

        let mut bars = Vec::new();
        let filled = loop {
            let frame = receiver.receive(Duration::from_secs(60)).unwrap().unwrap();
            if !frame.is_damaged() {
                bars = frame.picture().to_vec();
            } else if !bars.is_empty() {
                break frame;
            }
        };
        assert!(filled.picture() == if wants_black { &black } else { &bars });
        assert!(bars != black);

        grainline_tests::eventually("the counts", || {
            let stats = receiver.stats();
            stats.frames_filled > 0 && stats.av_offset_us.is_some()
        });
    }
}
