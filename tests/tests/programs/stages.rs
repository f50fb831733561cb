//! A receiver with a processing stage, or with four links, behaves as a plain one does.

use grainline_net::port::{CaptureIn, Polled, ReceivePort};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_tests::{Finished, Lab, eventually};
use serde_json::json;
use std::net::{SocketAddrV4, UdpSocket};
use std::time::Instant;

const STAGES: [&str; 4] = ["", "--downscale", "--filter hflip", "--afd 9"];

/// Waits until the receiver has read all that was sent to a port on loopback.
fn wait_until_read(port: u16) {
    let address = format!("0100007F:{port:04X}");
    eventually("an empty socket", || {
        let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
        let ours = sockets
            .lines()
            .find(|line| line.split_whitespace().nth(1) == Some(&address));
        ours.expect("the receiver's socket")
            .split_whitespace()
            .nth(4)
            == Some("00000000:00000000")
    });
}

#[test]
fn a_change_of_port_size_or_colours_in_the_sdp_is_followed_through_every_stage() {
    let lab = Lab::live();
    let steps = [
        ("--format 384x96p25 --colorimetry bt709", 5404),
        ("--format 384x96p25 --colorimetry bt709", 5414),
        ("--format 192x48p25 --colorimetry bt709", 5414),
        ("--format 192x48p25 --colorimetry bt2020", 5414),
    ];
    let send = |video: &str, port: u16| {
        format!("grainline send --from bars {video} --to 127.0.0.1:{port}")
    };

    for stage in STAGES {
        lab.run(&format!(
            "rm -f sent; {} --frames 0 --sdp s.sdp",
            send(steps[0].0, steps[0].1)
        ));
        lab.write("log", "");
        let receiver = lab.start(&format!(
            "exec grainline receive --sdp s.sdp {stage} --to crc:got --json 2>log"
        ));

        for (step, (video, port)) in steps.into_iter().enumerate() {
            lab.run(&format!("{} --frames 0 --sdp s.sdp", send(video, port)));
            eventually("the new stream", || {
                lab.text("log").matches("listening on").count() > step
            });
            lab.run(&format!(
                "{} --frames 10; grainline copy --from bars {video} {stage} --frames 10 --to crc:part; cat part >>sent",
                send(video, port)
            ));
            wait_until_read(port);
        }

        let format = if stage == "--downscale" {
            "96x24p25"
        } else {
            "192x48p25"
        };
        receiver.interrupt().assert_keys(json!({
            "frames": 40,
            "format": format,
            "colorimetry": "BT.2020",
            "frames_dropped": 0,
            "packets_lost": 0,
        }));
        assert_eq!(lab.text("got"), lab.text("sent"), "with {stage:?}");
    }
}

#[test]
fn an_sdp_that_a_stage_cannot_take_raises_an_alarm_and_the_old_stream_goes_on() {
    let lab = Lab::live();
    let send = "grainline send --from bars --to 127.0.0.1:5404 --format";
    lab.run(&format!("{send} 384x96p25 --frames 0 --sdp s.sdp"));
    let mut receiver =
        lab.start("grainline receive --sdp s.sdp --downscale --frames 5 --to null --json");
    receiver.wait_for("listening on");

    lab.run(&format!("{send} 384x96i50 --frames 0 --sdp s.sdp"));
    receiver.wait_for("ALARM: the changed SDP is not followed: --downscale");
    lab.run(&format!("{send} 384x96p25 --frames 5"));

    let report = receiver
        .succeed()
        .assert_keys(json!({"frames": 5, "format": "192x48p25"}))
        .json();
    assert_eq!(report["alarms"][0]["code"], "sdp_refused");
}

#[test]
fn a_dead_path_raises_its_alarm_and_is_reported_through_every_stage() {
    let lab = Lab::live();
    let send = "grainline send --from bars --format 384x96p25 --to 127.0.0.1:5404";
    lab.run(&format!(
        "{send} --to 127.0.0.1:5414 --frames 0 --sdp s.sdp"
    ));

    for stage in STAGES {
        // With `idle`, a sender that is slow to start does not make both paths count as down.
        let mut receiver = lab.start(&format!(
            "grainline receive --sdp s.sdp {stage} --idle 600 --to null --json"
        ));
        receiver.wait_for("listening on");
        let _sender = lab.start(send);
        receiver.wait_for("ALARM: path 2 is down");

        let report = receiver.interrupt().json();
        assert_eq!(
            [&report["paths"][0]["state"], &report["paths"][1]["state"]],
            ["up", "down"],
            "{report}"
        );
        assert!(
            report["alarms"]
                .as_array()
                .unwrap()
                .contains(&json!({"code": "path_down", "path": 2}))
        );
    }
}

const QUAD_SOURCE: &str = "--from zoneplate --format 384x48p25 --frames 60";
/// The port of the third link.
const THIRD_LINK: u16 = 5424;

struct Packet {
    time: TaiTime,
    to: SocketAddrV4,
    payload: Vec<u8>,
}

/// Writes the SDP, the packets and the checksums of 60 frames on four links.
fn record_quad(lab: &Lab) -> Vec<Packet> {
    record_quad_with(lab, "")
}

/// The same, with more options for the sender.
fn record_quad_with(lab: &Lab, options: &str) -> Vec<Packet> {
    lab.run(&format!(
        "grainline send {QUAD_SOURCE} {options} --split 2si --to 127.0.0.1:5404 --sdp s.sdp --pcap s.pcap
         grainline copy {QUAD_SOURCE} --to crc:sent"
    ));
    let mut capture = CaptureIn::open(&lab.path("s.pcap")).unwrap();
    let mut packets = Vec::new();
    while capture
        .poll(&mut |datagram, time| {
            packets.push(Packet {
                time,
                to: datagram.destination,
                payload: datagram.payload.head().to_vec(),
            });
        })
        .unwrap()
        != Polled::End
    {}
    packets
}

/// Sends the packets to a live receiver. One thread sends them all, so however slow the machine is,
/// the links keep their order.
fn receive_live(lab: &Lab, options: &str, mut packets: Vec<Packet>) -> Finished {
    // With `idle`, the silence after the last packet raises no alarm.
    let mut receiver = lab.start(&format!(
        "grainline receive --sdp s.sdp {options} --idle 600 --to crc:got --json"
    ));
    receiver.wait_for("listening on");

    packets.sort_by_key(|packet| packet.time);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let start = Instant::now();
    for packet in &packets {
        std::thread::sleep(
            (packet.time - packets[0].time)
                .to_duration()
                .saturating_sub(start.elapsed()),
        );
        socket.send_to(&packet.payload, packet.to).unwrap();
    }

    [5404, 5414, THIRD_LINK, 5434]
        .into_iter()
        .for_each(wait_until_read);
    receiver.interrupt()
}

fn with_late_link(mut packets: Vec<Packet>, millis: i64) -> Vec<Packet> {
    for packet in packets
        .iter_mut()
        .filter(|packet| packet.to.port() == THIRD_LINK)
    {
        packet.time += TimeSpan::from_millis(millis);
    }
    packets
}

#[test]
fn a_link_that_is_late_within_the_skew_gives_exact_frames() {
    let lab = Lab::live();
    let packets = with_late_link(record_quad(&lab), 100);

    receive_live(&lab, "--skew 150", packets).assert_keys(json!({
        "frames": 60,
        "frames_damaged": 0,
        "frames_without_every_link": 0,
        "alarms": [],
    }));
    lab.assert_same("got", "sent");
}

#[test]
fn the_other_links_wait_for_a_first_link_whose_audio_is_late() {
    const AUDIO: u16 = 5406;
    let lab = Lab::live();
    let mut packets = record_quad_with(&lab, "--audio tone");
    let mut audio = packets
        .iter_mut()
        .filter(|packet| packet.to.port() == AUDIO)
        .peekable();
    assert!(audio.peek().is_some());
    audio.for_each(|packet| packet.time += TimeSpan::from_millis(400));

    let received = receive_live(&lab, "--max-delay 1000", packets);
    received.assert_keys(json!({"frames": 60, "frames_without_every_link": 0}));
    assert!(!received.stderr.contains("of the four"), "{received}");
    lab.assert_same("got", "sent");
}

#[test]
fn a_link_that_is_later_than_the_skew_raises_an_alarm_and_doubles_no_frame() {
    let lab = Lab::live();
    let packets = with_late_link(record_quad(&lab), 700);

    let received = receive_live(&lab, "", packets);
    received.assert_says("ALARM: link 3 of the four is down or later than --skew allows");
    received.assert_keys(json!({"frames": 60}));
    assert!(received.number("link_frames_too_late") > 0.0);
    assert_eq!(
        received.number("link_frames_too_late"),
        received.number("frames_damaged")
    );
}

#[test]
fn a_dead_link_raises_an_alarm_and_the_other_three_go_on() {
    let lab = Lab::live();
    for frames_alive in [0, 20] {
        let mut packets = record_quad(&lab);
        let death = packets[0].time + TimeSpan::from_millis(40 * frames_alive - 1);
        packets.retain(|packet| packet.to.port() != THIRD_LINK || packet.time < death);

        receive_live(&lab, "", packets).assert_keys(json!({
            "frames": 60,
            "frames_damaged": 60 - frames_alive,
            "alarms": [{"code": "quad_link_down", "link": 3}],
        }));
        let exact = 9 * frames_alive as usize;
        assert_eq!(lab.text("got")[..exact], lab.text("sent")[..exact]);
    }
}

#[test]
fn a_capture_goes_on_after_one_links_packets_end() {
    let lab = Lab::offline();
    record_quad(&lab);
    lab.run(&format!(
        "tshark -r s.pcap -Y 'udp.dstport != {THIRD_LINK} || frame.time_relative < 0.799' -F nsecpcap -w cut.pcap"
    ));

    lab.run("grainline receive --sdp - --pcap cut.pcap --to crc:got --json <s.sdp")
        .assert_keys(json!({
            "frames": 60,
            "frames_damaged": 40,
            "alarms": [{"code": "quad_link_down", "link": 3}],
        }));
}

#[test]
fn four_links_follow_a_change_of_format_at_both_ends() {
    let lab = Lab::live();
    let write = |format: &str| {
        lab.start(&format!(
            "grainline copy --from bars --format {format} --to bus:in"
        ))
    };
    let first = write("384x96p25");
    let mut sender =
        lab.start("grainline send --from bus:in --split square --to 127.0.0.1:5404 --sdp s.sdp");
    sender.wait_for("sending 384x96p25");
    let mut receiver = lab.start("grainline receive --sdp s.sdp --to crc:got --json");
    lab.wait_for_lines("got", 5);

    first.interrupt();
    let _second = write("192x48p25");
    receiver.wait_for("for 192x48p25");
    let made = lab
        .run("grainline copy --from bars --format 192x48p25 --frames 2000 --to crc:-")
        .stdout;
    eventually("a whole frame of the new size", || {
        lab.text("got")
            .lines()
            .last()
            .is_some_and(|sum| sum.len() == 8 && made.contains(sum))
    });
    receiver
        .interrupt()
        .assert_keys(json!({"format": "192x48p25"}));
}

#[test]
fn the_count_of_frames_runs_on_between_one_flow_and_four_links() {
    let lab = Lab::live();
    let send = "grainline send --from bars --format 384x96p25 --sdp s.sdp";
    let one_flow = format!("{send} --to 127.0.0.1:5404");
    let four_links = format!("{send} --to 127.0.0.1:5504 --split 2si");

    lab.run(&format!("{one_flow} --frames 0"));
    let mut receiver = lab.start("grainline receive --sdp s.sdp --idle 60 --to crc:got --json");
    receiver.wait_for("5404");
    lab.run(&format!("{one_flow} --frames 10"));

    lab.run(&format!("{four_links} --frames 0"));
    receiver.wait_for("5504");
    lab.run(&format!("{four_links} --frames 10"));
    lab.wait_for_lines("got", 15);

    let ended = receiver.interrupt();
    ended.assert_keys(json!({"frames": lab.text("got").lines().count()}));
}
