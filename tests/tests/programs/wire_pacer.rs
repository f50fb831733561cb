//! The wire pacer: a packet's time is its place among the bytes of a link that is kept full.

use grainline_tests::captures::{Declared, Frame, Tcpdump, flow, read_frames};
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::json;

const GROUP: &str = "239.0.0.1:5004";
const SECOND_GROUP: &str = "239.0.1.1:5004";
const FRAMES: usize = 3;
/// A frame's preamble and check sequence, and the gap that follows it.
const OVERHEAD: usize = 8 + 4 + 12;
const SHORTEST_FRAME: usize = 60;
const RESERVED_MAC: [u8; 6] = [0x01, 0x80, 0xC2, 0x00, 0x00, 0x01];

/// Gives each frame the time at which it starts if they all go back to back from the first.
fn timed_by_bytes(stamped: &[Frame], megabits: i64) -> Vec<Frame> {
    let mut frames = stamped.to_vec();
    let mut bytes = 0;
    for frame in &mut frames {
        frame.time = stamped[0].time + bytes * 8000 / megabits;
        bytes += (frame.len.max(SHORTEST_FRAME) + OVERHEAD) as i64;
    }
    frames
}

/// Writes the whole wire to `s.pcap`, checks its stamps, and returns it timed by its bytes alone.
#[track_caller]
fn capture_wire(lab: &Lab, options: &str, megabits: i64) -> Vec<Frame> {
    let sent = lab.run(&format!(
        "grainline send {options} --frames {FRAMES} --pacer wire --link-speed {megabits}M \
         --sdp s.sdp --pcap s.pcap --json"
    ));
    sent.assert_keys(json!({"pacer": "wire", "frames": FRAMES, "frames_on_time": FRAMES}));
    let stamped = read_frames(lab, "s.pcap");
    let counted = timed_by_bytes(&stamped, megabits);

    // The first stamp and each later one are rounded to a nanosecond.
    for (stamped, counted) in stamped.iter().zip(&counted) {
        assert!(
            stamped.time.abs_diff(counted.time) <= 2,
            "{options}: {stamped:?} starts at {} by the count",
            counted.time
        );
    }

    let fillers = stamped.iter().filter(|frame| frame.is_filler()).count();
    let expected = json!({
        "link_megabits": megabits,
        "depth_us": 2000,
        "fillers": fillers,
        "underruns": 0,
        "clock_steps": 0,
    });
    for (key, value) in expected.as_object().unwrap() {
        let found = sent.number_at(&format!("/wire/{key}"));
        assert_eq!(Some(found), value.as_f64(), "{key} of {sent}");
    }

    // The summary counts a packet once, however many paths it takes.
    let paths = options.matches("--to ").count();
    let packets = sent.number("packets") as usize;
    assert_eq!(stamped.len() - fillers, packets * paths);
    counted
}

#[track_caller]
fn assert_narrow(lab: &Lab, wire: &[Frame], to: &str) {
    let declared = Declared::read(lab, "s.sdp");
    assert_eq!(declared.get("TP"), Some("2110TPN"));

    let verdict = declared.judge(&flow(wire, to), FRAMES);
    assert_eq!(verdict.compliant_frames, FRAMES as u64, "{verdict:?}");
}

#[test]
fn counting_the_bytes_alone_gives_narrow() {
    let lab = Lab::offline();
    for (format, megabits) in [
        ("576i50", 1000),
        ("480i59.94", 1000),
        ("720p59.94", 2500),
        ("1080p60", 10_000),
    ] {
        let options = format!("--from bars --format {format} --to {GROUP}");
        let wire = capture_wire(&lab, &options, megabits);
        assert_narrow(&lab, &wire, GROUP);
    }
}

#[test]
fn audio_data_and_two_paths_share_the_wire_and_arrive_exactly() {
    let lab = Lab::offline();
    let source = "--from zoneplate --format 720x576p25 --audio tone --timecode 10:00:00:00";
    lab.run(&format!(
        "grainline copy {source} --frames {FRAMES} --to crc:sent sent.wav sent.jsonl"
    ));

    for paths in [&[GROUP][..], &[GROUP, SECOND_GROUP]] {
        let options = format!("{source} --to {}", paths.join(" --to "));
        let wire = capture_wire(&lab, &options, 1000);
        for path in paths {
            assert_narrow(&lab, &wire, path);
        }

        // Each audio packet holds 1 ms, so it can leave no sooner. AES67 recommends 1 ms of jitter.
        let audio = flow(&wire, "239.0.0.1:5006");
        assert_eq!(audio.len(), FRAMES * 40);
        for packet in audio {
            let delay = packet.delay(48_000);
            assert!((990_000..2_000_000).contains(&delay), "{delay} ns");
        }

        // The fillers trouble neither of our own readers.
        let fillers = wire.iter().filter(|frame| frame.is_filler()).count();
        let analysed = lab.run("grainline analyze s.pcap --sdp s.sdp --require narrow --json");
        analysed.assert_says("No fault");
        analysed.assert_says("are a wire pacer's fillers");
        analysed.assert_keys(json!({"packets_filler": fillers, "packets_not_udp": 0}));
        lab.run(
            "grainline receive --sdp s.sdp --pcap s.pcap --to crc:got got.wav got.jsonl --json",
        )
        .assert_keys(json!({"frames": FRAMES, "packets_lost": 0, "packets_malformed": 0}));
        for kind in ["", ".wav", ".jsonl"] {
            lab.assert_same(&format!("got{kind}"), &format!("sent{kind}"));
        }
    }
}

#[test]
fn the_analyser_knows_the_fillers_on_an_interface() {
    let lab = need!(Lab::veth(1500));
    let analyser = lab.listen("grainline analyze --iface veth1 --seconds 100 --json");
    lab.run_at(
        Side::Sender,
        &format!(
            "GRAINLINE_WIRE_UNCHECKED=1 grainline send --from bars --format 320x90p25 --frames 3 \
             --to {GROUP} --iface veth0 --pacer wire --link-speed 100M"
        ),
    );

    let found = analyser.interrupt();
    assert!(found.number("packets_filler") > 0.0, "{found}");
}

/// Makes veth1 a port of a bridge. What the bridge forwards arrives on `beyond`.
fn add_bridge(lab: &Lab) {
    lab.run_at(
        Side::Receiver,
        "ip link add switch type bridge mcast_snooping 0
         ip link add egress type veth peer name beyond
         for port in veth1 egress; do ip link set $port master switch; done
         for link in switch egress beyond; do ip link set $link up; done",
    );
    eventually("both ports to forward", || {
        let ports = lab.run_at(Side::Receiver, "bridge link").stdout;
        ports.matches("state forwarding").count() == 2
    });
}

#[test]
fn a_bridge_forwards_the_media_and_none_of_the_fillers() {
    let lab = need!(Lab::veth(1500));
    add_bridge(&lab);

    for address in ["own", "reserved"] {
        let before = Tcpdump::start(&lab, "veth1");
        let beyond = Tcpdump::start(&lab, "beyond");
        let sent = lab.run_at(
            Side::Sender,
            &format!(
                "GRAINLINE_WIRE_UNCHECKED=1 grainline send --from bars --format 320x90p25 \
                 --frames 5 --to {GROUP} --iface veth0 --pacer wire --link-speed 100M \
                 --filler-to {address} --json"
            ),
        );
        let packets = sent.number("packets") as usize;

        let mut fillers = before.stop_after(packets, GROUP);
        fillers.retain(Frame::is_filler);
        assert!(!fillers.is_empty(), "{sent}");
        for filler in fillers {
            let expected = match address {
                "own" => filler.source_mac(),
                _ => RESERVED_MAC,
            };
            assert_eq!(filler.destination_mac(), expected);
        }

        let forwarded = beyond.stop_after(packets, GROUP);
        assert_eq!(flow(&forwarded, GROUP).len(), packets);
        assert!(!forwarded.iter().any(Frame::is_filler), "{address}");
    }
}

#[test]
fn a_port_with_no_wire_to_count_is_refused_with_the_reason() {
    let lab = need!(Lab::veth(1500));
    let send = "grainline send --from bars --format 320x90p25 --frames 1 --to 192.0.2.2:5004 \
         --pacer wire --link-speed 100M";
    for backend in ["auto", "xdp", "udp"] {
        lab.start_at(Side::Sender, &format!("{send} --backend {backend}"))
            .finish()
            .assert_fails(2, "veth0 is a virtual interface");
    }

    // A socket cannot send fillers on any link.
    let unchecked = format!("GRAINLINE_WIRE_UNCHECKED=1 {send} --backend udp");
    lab.start_at(Side::Sender, &unchecked)
        .finish()
        .assert_fails(2, "AF_XDP");
}

#[test]
fn the_null_backend_models_a_link_of_the_speed_and_depth_that_it_is_given() {
    let lab = Lab::live();
    let send = format!(
        "grainline send --from bars --format 320x90p25 --frames {FRAMES} --to {GROUP} \
         --backend null --pacer wire"
    );
    lab.start(&send).finish().assert_fails(2, "--link-speed");

    let sent = lab.run(&format!("{send} --link-speed 1G --wire-depth 5000 --json"));
    sent.assert_keys(json!({"pacer": "wire", "frames": FRAMES}));
    assert_eq!(sent.number_at("/wire/link_megabits"), 1000.0);
    assert_eq!(sent.number_at("/wire/depth_us"), 5000.0);
    assert!(sent.number_at("/wire/fillers") > 0.0, "{sent}");
}

#[test]
fn a_capture_of_no_frames_has_no_fillers() {
    let lab = Lab::offline();
    let sent = lab.run(&format!(
        "grainline send --from bars --format 576i50 --frames 0 --to {GROUP} --pacer wire \
         --link-speed 1G --pcap s.pcap --json"
    ));
    assert_eq!(sent.number_at("/wire/fillers"), 0.0);
    assert!(read_frames(&lab, "s.pcap").is_empty());
}

#[test]
fn what_the_wire_can_never_send_on_time_is_refused() {
    let lab = Lab::offline();
    for (options, says) in [
        (
            "--from bars --format 576i50 --link-speed 230M",
            "during the active lines",
        ),
        (
            "--from bars --format 720x576p25 --split square --link-speed 100M",
            "runs at 100 Mb/s",
        ),
        (
            "--from bars --format 576i50 --link-speed 400M --to 239.0.0.2:5004",
            "runs at 400 Mb/s",
        ),
        (
            "--from bars --format 576i50 --link-speed 1G --troff 1",
            "at least 100",
        ),
        (
            "--from tone --link-speed 1G --troff 500",
            "--troff is for video",
        ),
    ] {
        let send = format!(
            "grainline send {options} --pacer wire --frames 1 --to 239.0.0.1:5004 --pcap s.pcap"
        );
        lab.start(&send).finish().assert_fails(2, says);
    }
}
