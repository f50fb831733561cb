//! DeckLink, against the simulated driver. Delays of many frames keep the results from depending on
//! speed.

use crate::files::ffmpeg_clip;
use grainline_proto::media::TimeSpan;
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::json;

pub const CARD: &str = "fake-decklink --strict";
/// The first driver of each generation of interfaces.
pub const DRIVERS: [&str; 4] = ["12.0", "14.3", "15.3", "16.0"];

/// A lab with four frames in `clip.v210`, and the driver built.
pub fn with_clip(lab: Lab, size: &str) -> Lab {
    lab.run(&format!(
        "{} -c:v v210 -f rawvideo clip.v210",
        ffmpeg_clip(size, 4, "yuv422p10le")
    ));
    lab.build_card_driver();
    lab
}

/// Which of the clip's four frames each of a file's is.
pub fn order(lab: &Lab, clip: &str, name: &str) -> Vec<Option<usize>> {
    let clip = lab.read(clip);
    let found = lab.read(name);
    found
        .chunks(clip.len() / 4)
        .map(|frame| clip.chunks(clip.len() / 4).position(|own| own == frame))
        .collect()
}

pub fn looped(frames: usize) -> Vec<Option<usize>> {
    (0..frames).map(|frame| Some(frame % 4)).collect()
}

/// The columns of a log of the simulation, from `first` on.
pub fn columns(lab: &Lab, name: &str, first: usize) -> Vec<String> {
    lab.text(name)
        .lines()
        .map(|line| line.splitn(first + 1, ' ').last().unwrap().to_owned())
        .collect()
}

#[test]
fn gstreamers_source_and_sink_vouch_for_the_simulation() {
    let lab = with_clip(Lab::live(), "720x576");
    lab.run(
        "fake-decklink --driver 12.2 --format 576i50 --input clip.v210 --log card -- gst-launch-1.0 -q \
         decklinkvideosrc mode=auto video-format=10bit-yuv buffer-size=100 num-buffers=8 ! filesink async=false location=got.v210 \
         decklinkaudiosrc channels=8 buffer-size=100 num-buffers=8 ! filesink async=false location=got.pcm",
    );
    assert_eq!(order(&lab, "clip.v210", "got.v210"), looped(8));
    assert!(
        lab.read("got.pcm").len() == 8 * 1920 * 8 * 4
            && lab.read("card/input.pcm").starts_with(&lab.read("got.pcm"))
    );
    lab.run(
        "fake-decklink --output played.v210 -- gst-launch-1.0 -q filesrc location=clip.v210 \
         ! rawvideoparse format=v210 width=720 height=576 framerate=25/1 interlaced=true top-field-first=true pixel-aspect-ratio=12/11 \
         ! decklinkvideosink mode=pal video-format=10bit-yuv max-lateness=-1 qos=false",
    );
    let mut played = order(&lab, "clip.v210", "played.v210");
    // It schedules its first frame twice.
    played.dedup();
    assert_eq!(played, looped(4));
}

#[test]
fn card_to_card_over_af_xdp_is_exact_in_picture_sound_captions_and_timecode() {
    let lab = with_clip(need!(Lab::veth(1500)), "720x486");
    // A narrow sender that keeps CMAX makes up for stalls too slowly for a card on a busy machine.
    let send = format!(
        "{CARD} --format 486i59.94 --input clip.v210 --log in -- grainline send \
         --from decklink:0 --to 192.0.2.2:5004 --delay 15 --pace wide --catch-up burst"
    );
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));
    let receiver = lab.listen(&format!(
        "{CARD} --output out.v210 --log out -- grainline receive --sdp s.sdp \
         --to decklink:0 --delay 15 --frames 20 --json"
    ));
    let sent = lab.run_at(Side::Sender, &format!("{send} --frames 21 --json"));
    sent.assert_keys(json!({"backend": "xdp", "format": "486i59.94", "audio_channels": 16, "frames_outside_pool": 0}));
    let received = receiver
        .succeed()
        .assert_keys(json!({"backend": "xdp", "packets_lost": 0, "anc_faulty": 0}))
        .json();
    assert_eq!(
        (
            &received["sinks"][0]["card_frames_shown"],
            &received["sinks"][0]["frames_copied"]
        ),
        (&json!(20), &json!(0))
    );

    assert_eq!(order(&lab, "clip.v210", "out.v210"), looped(20));
    let went_in = columns(&lab, "in/input.log", 2);
    let came_out = columns(&lab, "out/output.log", 2);
    assert_eq!(
        (&came_out[..], &came_out[19][..]),
        (
            &went_in[..20],
            "10000019/1/1234abcd 61/01@11:96690b4f430013 41/05@12:4400000000000000"
        )
    );
    // At this rate each synchroniser keeps two samples in reserve.
    let went_in = lab.read("in/input.pcm");
    let came_out = lab.read("out/output.pcm");
    assert!(came_out.len() == 32_032 * 64 && went_in.starts_with(&came_out[4 * 64..]));
}

#[test]
fn every_sampling_and_depth_is_captured_and_played() {
    let lab = Lab::live();
    for (layout, format, range) in [
        ("uyvy422", "576i50", "narrow"),
        ("bgra", "720p50", "full"),
        ("r210", "1080p25", "narrow"),
        ("r12b", "720p59.94", "full"),
        ("v210", "4096x2160p24", "narrow"),
    ] {
        lab.run(&format!(
            "grainline copy --from zoneplate --format {format} --layout {layout} --frames 4 --to clip
             {CARD} --format {format} --layout {layout} --input clip -- grainline copy --from decklink:0 --layout {layout} --frames 4 --to got
             {CARD} --output played -- grainline copy --from clip --format {format} --layout {layout} --range {range} --to decklink:0 --delay 15"
        ));
        lab.assert_same("got", "clip");
        lab.assert_same("played", "clip");
    }
}

#[test]
fn playout_takes_a_generator_with_sound_and_timecode_and_another_layout() {
    let lab = Lab::live();
    let source =
        "--from bars --format 720p50 --audio tone --channels 3 --timecode 01:02:03:04 --frames 6";
    lab.run(&format!(
        "grainline copy {source} --to clip.v210 clip.wav; ffmpeg -v error -i clip.wav -af 'pan=8c|c0=c0|c1=c1|c2=c2' -f s32le clip.pcm
         {CARD} --output played --log card -- grainline copy {source} --layout yuv422p10le --to decklink:0 --delay 15"
    ));
    lab.assert_same("played", "clip.v210");
    lab.assert_same("card/output.pcm", "clip.pcm");
    assert_eq!(
        columns(&lab, "card/output.log", 2)[..3],
        [
            "01020304/0/00000000",
            "01020304/2/00000000",
            "01020305/0/00000000"
        ]
    );
}

#[test]
fn a_driver_that_ignores_the_allocator_is_counted_and_works() {
    let lab = with_clip(Lab::live(), "720x576");
    for driver in DRIVERS {
        let copied = lab.run(&format!(
        "{CARD} --driver {driver} --format 576i50 --input clip.v210 --ignore-allocator -- grainline copy \
         --from decklink:0 --frames 4 --to got.v210 --json"
    ));
        copied.assert_keys(json!({"frames": 4, "frames_outside_pool": 4}));
        lab.assert_same("got.v210", "clip.v210");
    }
}

#[test]
fn signal_loss_is_black_and_silent_with_an_alarm_and_ends_unaided() {
    let lab = with_clip(Lab::live(), "720x576");
    let send = "grainline send --from decklink:0 --channels 2 --delay 15 --frames 20 \
         --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap --json";
    let sent = lab.run(&format!(
        "{CARD} --format 576i50 --input clip.v210 --lose 8:5 -- {send}"
    ));
    sent.assert_keys(json!({"frames": 20, "signal_losses": 1, "frames_without_signal": 5}))
        .assert_says("ALARM: no signal")
        .assert_says("is back");
    lab.run(
        "grainline receive --sdp s.sdp --pcap s.pcap --to got.v210 got.wav; ffmpeg \
         -v error -i got.wav -f s24le got.pcm",
    );
    let found = order(&lab, "clip.v210", "got.v210");
    let pictures = lab.read("got.v210");
    let sound = lab.read("got.pcm");
    let lost = found.iter().position(Option::is_none).unwrap();
    assert_eq!(
        found,
        (0..20)
            .map(|frame| (!(lost..lost + 5).contains(&frame)).then_some(frame % 4))
            .collect::<Vec<_>>()
    );
    let black = [0x2001_0200u32, 0x0408_0040].map(u32::to_le_bytes);
    assert!(
        pictures
            .chunks(1920 * 576)
            .nth(lost)
            .unwrap()
            .chunks(8)
            .all(|words| words == black.as_flattened())
    );
    let silent = sound
        .chunks(1920 * 6)
        .enumerate()
        .filter(|block| block.1.iter().all(|&byte| byte == 0))
        .map(|block| block.0);
    assert_eq!(
        silent.collect::<Vec<_>>(),
        (lost + 1..lost + 5).collect::<Vec<_>>()
    );
}

#[test]
fn a_change_of_format_is_followed_at_both_ends_through_the_sdp() {
    let lab = need!(Lab::veth(1500));
    let send = "grainline send --from decklink:0 --to 192.0.2.2:5004 --sdp s.sdp --json";
    lab.run_at(
        Side::Sender,
        &format!("{CARD} --format 576i50 -- {send} --frames 0"),
    );
    let mut receiver = lab.listen(&format!(
        "{CARD} --log out -- grainline receive --sdp s.sdp --to decklink:0 --json"
    ));
    let sender = lab.start_at(
        Side::Sender,
        &format!("{CARD} --format 576i50 --change 15:486i59.94 -- {send}"),
    );
    receiver.wait_for("for 486i59.94");
    eventually("drop-frame timecode at the output", || {
        lab.text("out/output.log").contains("/1/1234abcd")
    });
    sender
        .interrupt()
        .assert_keys(json!({"format": "486i59.94", "format_changes": 1}));
    receiver
        .interrupt()
        .assert_keys(json!({"format": "486i59.94"}));
    assert!(
        lab.text("s.sdp").contains("height=486")
            && lab.text("out/output.log").contains("/0/1234abcd")
    );
}

#[test]
fn a_drifting_card_has_frames_dropped_or_repeated() {
    let lab = Lab::live();
    for (drift, counted) in [
        (100_000, "sync_frames_dropped"),
        (-100_000, "sync_frames_repeated"),
    ] {
        let send = "grainline send --from decklink:0 --delay 8 --frames 40 --to 239.0.0.1:5004 \
             --pcap /dev/null --json";
        assert!(
            lab.run(&format!("{CARD} --format 576i50 --drift {drift} -- {send}"))
                .number(counted)
                >= 1.0
        );
    }
}

#[test]
fn no_driver_no_card_a_busy_card_and_a_wrong_mode_each_have_their_message() {
    let lab = Lab::live();
    let capture = "grainline copy --from decklink:0 --frames 1 --to null";
    let play = "grainline copy --from bars --frames 1 --to decklink:0 --format";
    for (command, code, cause) in [
        (capture.to_owned(), 1, "driver is not installed"),
        (format!("{CARD} --no-card -- {capture}"), 1, "finds no card"),
        (
            format!("{CARD} -- grainline copy --from decklink:3 --to null"),
            2,
            "no card decklink:3",
        ),
        (
            format!("{CARD} --busy -- {capture}"),
            1,
            "decklink:0 is busy",
        ),
        (
            format!("{CARD} --busy -- {play} 720p50"),
            1,
            "decklink:0 is busy",
        ),
        (
            format!("{CARD} -- {play} 720p120"),
            2,
            "720p120 is not supported",
        ),
        (
            format!("{CARD} -- {capture} --format 4320p60"),
            2,
            "4320p60 is not supported",
        ),
        (
            format!("{CARD} -- {play} 720p50 --sampling 444"),
            2,
            "not supported by DeckLink",
        ),
        (
            format!("{CARD} -- {play} 720p50 --audio tone --audio-rate 96000"),
            2,
            "48 kHz",
        ),
    ] {
        lab.start(&command).finish().assert_fails(code, cause);
    }
    lab.run("grainline devices")
        .assert_says("driver is not installed")
        .assert_says("127.0.0.1");
    let card = &lab
        .run(&format!(
            "{CARD} --format 2160p59.94 -- grainline devices --json"
        ))
        .json()["cards"][0];
    assert!(
        card["signal"] == "2160p59.94"
            && card["output_modes"]
                .as_array()
                .unwrap()
                .contains(&json!("4096x2160p24"))
    );
}

/// This runs itself again under the simulation, to see addresses from inside.
#[test]
fn the_packed_frame_is_the_very_buffer_that_the_driver_filled() {
    use grainline_io::decklink::{Capture, CaptureOptions, Card};
    use grainline_io::{Next, Source, Synchronised};
    use grainline_proto::media::PageKind;
    use grainline_tests::simulation::{describe, receive, send};

    let Ok(log) = std::env::var("FAKE_DECKLINK_log") else {
        let name = std::thread::current().name().unwrap().to_owned();
        Lab::live()
            .run(&format!(
                "{CARD} --format 576i50 --log card -- {:?} --exact {name}",
                std::env::current_exe().unwrap()
            ))
            .assert_says("1 passed");
        return;
    };
    let capture = Capture::open(Card::open(0).unwrap(), CaptureOptions::default()).unwrap();
    let mut source = Synchronised::new(Box::new(capture), Default::default(), TimeSpan::ZERO);
    let mut frame = std::iter::repeat_with(|| source.next().unwrap())
        .find_map(|next| {
            if let Next::Frame(frame) = next {
                Some(frame)
            } else {
                None
            }
        })
        .unwrap();
    let picture = frame.picture.clone().unwrap();
    let filled = std::fs::read_to_string(format!("{log}/input.log")).unwrap();
    assert_eq!(
        filled.split(' ').nth(1).unwrap(),
        format!("{:p}", picture.bytes().as_ptr())
    );
    assert_ne!(picture.buffer.pages(), PageKind::Ordinary);
    frame.slot = None;
    frame.time = None;
    let description = describe(grainline_proto::wire::sdp::Video::of(picture.format));
    assert!(
        receive(&description, picture.layout, &send(&description, &[frame])).0[0].0
            == picture.bytes()
    );
}

#[test]
fn a_copy_keeps_the_sound_in_its_place_through_a_loss_of_signal() {
    let copy = "grainline copy --from decklink:0 --channels 2 --frames 12 --to null got.wav --json";
    let copied = Lab::live()
        .run(&format!("{CARD} --format 576i50 --lose 4:5 -- {copy}"))
        .json();
    assert_eq!(copied["sinks"][1]["samples"], 12 * 1920, "{copied}");
}
