//! A studio's channel that has audio and no video is recorded, viewed and reported like any other.

use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually};
use serde_json::{Value, json};

const CHANNELS: &str = "version = 1
[[channel]]
name = 'radio'
from = 'tone'
to = '127.0.0.1:5704'
record = true
segment = 1
[[channel]]
name = 'camera'
from = 'bars'
format = '64x16p25'
to = '127.0.0.1:5714'
[[channel]]
name = 'in'
from = 'network'
iface = 'lo'
record = true
[[channel]]
name = 'relay'
from = 'bus:in'";

fn is_writing(channel: &Value, ending: &str) -> bool {
    let recorder = &channel["recorder"];
    let file = recorder["file"].as_str().unwrap_or_default();
    recorder["state"] == "writing" && file.ends_with(ending)
}

fn source_id(studio: &Studio, channel: &str, flow: &str) -> Option<Value> {
    let listed = studio.get("api/sources");
    let mut sources = listed["sources"].as_array()?.iter();
    let source = sources.find(|own| own["channel"] == channel && own["flow"] == flow)?;
    Some(source["id"].clone())
}

#[test]
fn audio_alone_is_recorded_in_segments_and_has_a_proxy_and_video_may_come_and_go() {
    let lab = Lab::live();
    lab.write("s.toml", CHANNELS);
    let mut studio = Studio::start(&lab);
    let route = |routes: Value| {
        let reply = studio.ask("PUT", "api/channels/in/routes", &routes.to_string());
        assert_eq!(reply.status, 200, "{}", reply.body);
    };
    let wait_for_proxy = |has_video: bool| {
        eventually("the proxy", || {
            let manifest = studio.ask("GET", "api/channels/in/proxy/live.mpd", "").body;
            manifest.contains("audio/mp4") && manifest.contains("video/mp4") == has_video
        });
    };
    eventually("the sources", || {
        source_id(&studio, "radio", "audio").is_some()
            && source_id(&studio, "camera", "video").is_some()
    });

    route(json!({"audio": source_id(&studio, "radio", "audio")}));
    wait_for_proxy(false);
    studio.wait_for("in", |channel| is_writing(channel, "in-audio-0001.wav"));
    route(json!({"video": source_id(&studio, "camera", "video")}));
    wait_for_proxy(true);
    studio.wait_for("in", |channel| is_writing(channel, ".mxf"));

    // The receiver fills in the audio that has stopped, and a reader of its bus knows that.
    let relays = |audio: &str| studio.wait_for("relay", |own| own["essences"]["audio"] == audio);
    relays("ok");
    studio.ask("PATCH", "api/channels/radio", r#"{"running": false}"#);
    studio.wait_for("relay", |channel| {
        channel["essences"]["audio"] == "missing" && channel["essences"]["video"] == "ok"
    });
    studio.ask("PATCH", "api/channels/radio", r#"{"running": true}"#);
    relays("ok");

    route(json!({"video": null}));
    wait_for_proxy(false);
    let received = studio.wait_for("in", |channel| is_writing(channel, ".wav"));
    let mut processes = received["processes"].as_array().unwrap().iter();
    assert!(processes.all(|own| own["restarts"] == 0), "{received}");

    let radio = studio.wait_for("radio", |channel| {
        is_writing(channel, ".wav")
            && channel["recorder"]["file"].as_str() > Some("radio-audio-0001.wav")
            && channel["recorder"]["seconds_left"].is_number()
    });
    assert_eq!(radio["senders"][0]["addresses"], json!(["127.0.0.1:5706"]));
    let sdp = studio.ask("GET", "api/channels/radio/senders/1/sdp", "");
    assert!(sdp.body.contains("m=audio 5706 "), "{}", sdp.body);
    studio.stop();

    // The header, and a second of stereo in 24 bits.
    let first = lab.read("recordings/radio-audio-0001.wav");
    assert_eq!(first.len(), 80 + 48_000 * 6);
}

#[test]
fn a_file_that_is_written_through_to_counts_against_the_disk() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = 'radio'\nfrom = 'tone'\nto = 'radio.wav'\n",
    );
    let mut studio = Studio::start(&lab);
    eventually("the time that is left", || {
        studio.get("api/status")["storage"]["seconds_left"].is_number()
    });
    studio.stop();
}
