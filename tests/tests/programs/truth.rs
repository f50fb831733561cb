//! The status and the metrics show what happens, beside what was asked for.

use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::{Value, json};
use std::net::UdpSocket;

const SEND: &str = "grainline send --from bars --format 64x16p25 --audio tone";

/// Whether an alarm stands that has this code, and this value under `key`.
fn has_alarm(channel: &Value, code: &str, key: &str, value: impl Into<Value>) -> bool {
    let value = value.into();
    let mut alarms = channel["active_alarms"].as_array().unwrap().iter();
    alarms.any(|alarm| alarm["code"] == code && alarm[key] == value)
}

fn essences(video: &str, audio: &str) -> Value {
    json!({"video": video, "audio": audio, "ancillary": "off"})
}

fn paths_up(stream: &Value) -> [bool; 2] {
    [0, 1].map(|path| stream["paths"][path]["up"] == true)
}

#[track_caller]
fn assert_metrics(studio: &Studio, lines: &[&str]) {
    eventually(&lines.join(", "), || {
        let metrics = studio.ask("GET", "metrics", "").body;
        lines.iter().all(|line| metrics.contains(line))
    });
}

#[test]
fn flows_that_stop_are_named_and_a_disconnected_receiver_has_no_alarm() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = 'in'\nfrom = '127.0.0.1:5604'\nformat = '64x16p25'\n\
         channels = 2\nto = '127.0.0.1:5634'\n",
    );
    let mut studio = Studio::start(&lab);
    let camera = lab.start(&format!(
        "exec {SEND} --to 127.0.0.1:5604 --audio-to 127.0.0.1:5616"
    ));
    let console = lab.start(&format!(
        "exec {SEND} --to 127.0.0.1:5624 --audio-to 127.0.0.1:5606"
    ));
    studio.wait_for("in", |channel| {
        channel["essences"] == essences("ok", "ok") && channel["senders"][0]["active"] == true
    });

    console.interrupt();
    studio.wait_for("in", |channel| {
        channel["state"] == "live"
            && channel["essences"] == essences("ok", "missing")
            && has_alarm(channel, "flow_missing", "flow", "audio")
    });
    assert_metrics(
        &studio,
        &[r#"channel_essence_ok{channel="in",flow="audio"} 0"#],
    );

    camera.interrupt();
    let silent = studio.wait_for("in", |channel| {
        has_alarm(channel, "flow_missing", "flow", "video")
            && channel["receiver"]["active"] == false
    });
    let receiver = &silent["receiver"];
    assert!(
        silent["essences"] == essences("missing", "missing")
            && has_alarm(&silent, "flow_missing", "flow", "audio")
            && receiver["enabled"] == true
            && receiver["bits_per_second"] == 0.0
            && receiver["flows"]["video"]["missing"] == true
            && receiver["flows"]["video"]["delay_us"].is_null(),
        "{silent}"
    );

    // The totals outlast the worker. The next one has never heard the stream, and says so too.
    studio.kill("in", "port worker");
    let restarted = studio.wait_for("in", |channel| {
        channel["processes"][0]["restarts"] == 1
            && channel["receiver"]["flows"]["video"]["packets"] == 0
    });
    assert_eq!(restarted["receiver"]["packets"], receiver["packets"]);
    studio.wait_for("in", |channel| {
        has_alarm(channel, "flow_missing", "flow", "video")
    });

    assert_eq!(
        studio.ask("DELETE", "api/channels/in/receiver", "").status,
        200
    );
    studio.wait_for("in", |channel| {
        channel["state"] == "unconnected"
            && channel["essences"] == essences("off", "off")
            && channel["senders"][0]["active"] == false
            && !channel["active_alarms"].to_string().contains("missing")
    });

    // An address promises no ancillary data.
    let history = studio.get("api/alarms").to_string();
    assert!(!history.contains("ancillary"), "{history}");
    studio.stop();
}

/// Sends packets of 1 ms of stereo audio with these numbers.
fn send_audio(numbers: impl Iterator<Item = u16>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for number in numbers {
        let mut packet = vec![0x80, 97];
        packet.extend(number.to_be_bytes());
        packet.extend((u32::from(number) * 48).to_be_bytes());
        packet.extend([0, 0, 0, 1]);
        packet.extend([0; 48 * 6]);
        socket.send_to(&packet, "127.0.0.1:5646").unwrap();
    }
}

#[test]
fn a_reset_starts_the_losses_again_and_leaves_the_totals() {
    let lab = Lab::live();
    lab.write(
        "a.sdp",
        "v=0\nm=audio 5646 RTP/AVP 97\nc=IN IP4 127.0.0.1\na=rtpmap:97 L24/48000/2\na=ptime:1\n",
    );
    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = 'in'\nfrom = 'a.sdp'\n\
         [[channel]]\nname = 'other'\nfrom = 'tone'\n",
    );
    let mut studio = Studio::start(&lab);
    let waiting = studio.wait_for("in", |channel| channel["receiver"]["port"].is_string());
    assert!(waiting["has_video"] == false && waiting["counters_reset"].is_null());

    let lose_two = |first: u16, total: u64| {
        send_audio((first..first + 10).chain(first + 12..first + 22));
        studio.wait_for("in", |channel| channel["receiver"]["packets_lost"] == total)
    };
    let since_reset = |channel: &Value| channel["receiver"]["since_reset"]["packets_lost"].clone();
    let reset = |path: &str| studio.ask("POST", &format!("api/{path}counters/reset"), "");

    assert_eq!(since_reset(&lose_two(0, 2)), 2);
    assert_eq!(reset("channels/other/").status, 200);
    assert_eq!(reset("channels/none/").status, 404);
    assert_eq!(since_reset(&studio.get("api/channels/in")), 2);

    let answer = reset("channels/in/").json();
    assert!(since_reset(&answer) == 0 && answer["counters_reset"].is_string());
    assert_eq!(since_reset(&lose_two(22, 4)), 2);

    let answer = reset("").json();
    assert!(since_reset(&answer["channels"][0]) == 0 && answer["counters_reset"].is_string());
    assert_metrics(
        &studio,
        &[r#"stream_packets_lost_total{channel="in",stream="receiver"} 4"#],
    );
    studio.stop();
}

#[test]
fn a_recorder_reports_what_is_on_the_disk_and_sources_end_without_an_alarm() {
    let lab = Lab::live();
    lab.write(
        "captions.jsonl",
        r#"{"did":97,"sdid":2,"line":9,"data":[128,32,32]}"#,
    );
    lab.write(
        "s.toml",
        "version = 1
         [[channel]]
         name = 'take'
         from = 'bus:feed'
         record = true
         segment = 1
         [[channel]]
         name = 'short'
         from = 'bars'
         format = '64x16p25'
         frames = 25
         to = ['127.0.0.1:5654', 'null']
         [[channel]]
         name = 'described'
         from = 'bars'
         format = '64x16p25'
         frames = 0
         to = '127.0.0.1:5664'
         sdp = 'described.sdp'",
    );
    let mut studio = Studio::start(&lab);
    let before = studio.get("api/channels/take");
    assert!(
        before["recording"] == true && before["recorder"]["state"] == "waiting",
        "{before}"
    );

    let feed = lab.start(
        "exec grainline copy --from bars --format 192x48p25 --anc captions.jsonl --to bus:feed",
    );
    studio.wait_for("take", |channel| {
        let recorder = &channel["recorder"];
        recorder["state"] == "writing"
            && recorder["file"].as_str() > Some("take-0001.mxf")
            && recorder["seconds_left"].as_f64() > Some(0.0)
            && channel["captions"] == true
    });
    assert_metrics(
        &studio,
        &[
            r#"recorder_writing{channel="take"} 1"#,
            "\ngrainline_storage_left_seconds ",
        ],
    );

    feed.interrupt();
    let after = studio.wait_for("take", |channel| channel["recorder"]["state"] == "waiting");
    let recorder = &after["recorder"];
    let frames = recorder["frames"].as_f64().unwrap();
    assert!(
        (recorder["elapsed_seconds"].as_f64().unwrap() - frames / 25.0).abs() < 1e-3
            && recorder["bytes_per_second"] == 0.0
            && after["essences"]["video"] == "missing",
        "{after}"
    );
    eventually("the bytes on the disk", || {
        let files = studio.get("api/recordings");
        let sizes = files
            .as_array()
            .unwrap()
            .iter()
            .map(|file| file["bytes"].as_u64().unwrap());
        studio.get("api/channels/take")["recorder"]["bytes"] == sizes.sum::<u64>()
    });
    let storage = studio.get("api/status")["storage"].take();
    assert!(storage["seconds_left"].is_null() && storage["free_bytes"].as_u64() > Some(0));

    let short = studio.wait_for("short", |channel| channel["state"] == "ended");
    assert_eq!(short["essences"], essences("off", "off"));
    eventually("the SDP", || lab.path("described.sdp").exists());
    let log = studio.stop().stderr;
    assert!(!log.contains("the writer of"), "{log}");
}

const TWO_PATHS: &str = "[[channel]]
name = 'two'
from = 'bars'
format = '64x16p25'
to = '239.1.1.1:5004'
iface = ['veth0', 'veth2']
[[channel]]
name = 'in'
from = '239.1.1.3:5004'
format = '64x16p25'
iface = ['veth0', 'veth2']";

const ONE_PATH: &str = "[[channel]]
name = 'one'
from = 'bars'
format = '64x16p25'
to = '239.1.1.2:5004'
iface = 'veth2'";

#[test]
fn paths_without_a_carrier_or_without_packets_are_down_at_both_ends() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    let set_far_link = |state: &str| {
        lab.run_at(Side::Receiver, &format!("ip link set veth3 {state}"));
    };

    for backend in ["udp", "xdp"] {
        let start = |channels: &str| {
            let network = format!("version = 1\n[network]\nbackend = '{backend}'");
            lab.write("s.toml", format!("{network}\n{channels}"));
            Studio::start(&lab)
        };
        let inside = || {
            let mut studio = start(TWO_PATHS);
            let feed = lab.start_at(
                Side::Receiver,
                "exec grainline send --from bars --format 64x16p25 --to 239.1.1.3:5004 \
                 --iface veth1,veth3 --backend udp",
            );
            studio.wait_for("two", |channel| {
                paths_up(&channel["senders"][0]) == [true; 2]
            });
            studio.wait_for("in", |channel| paths_up(&channel["receiver"]) == [true; 2]);

            feed.interrupt();
            set_far_link("down");
            let both_are_down = "the receiver's path 1 is down; both paths are down";
            studio.wait_for("in", |channel| {
                paths_up(&channel["receiver"]) == [false; 2]
                    && has_alarm(channel, "path_down", "text", both_are_down)
                    && has_alarm(channel, "path_down", "path", 2)
            });
            studio.wait_for("two", |channel| {
                let sender = &channel["senders"][0];
                paths_up(sender) == [true, false]
                    && sender["paths"][1]["packets_lost_since_reset"].as_u64() > Some(0)
                    && has_alarm(channel, "path_down", "path", 2)
            });
            studio.stop();

            // This sender has no carrier from the start.
            let mut studio = start(ONE_PATH);
            studio.wait_for("one", |channel| {
                let sender = &channel["senders"][0];
                sender["active"] == false
                    && sender["packets_lost"].as_u64() > Some(0)
                    && sender["bits_per_second"] == 0.0
                    && sender["essences"]["video"] == "missing"
                    && has_alarm(channel, "interface_down", "stream", "sender1")
            });
            set_far_link("up");
            studio.wait_for("one", |channel| channel["senders"][0]["active"] == true);
            studio.stop();
            Ok(())
        };
        lab.namespace(Side::Sender).run(inside).unwrap();
    }
}
