//! Our own sender and receiver in real time. Each stream fits the rings whole, so that none depends
//! on speed.

use crate::files::ffmpeg_clip;
use grainline_tests::{Lab, Side, need, root};
use serde_json::json;

pub const SMALL: &str = "--format 640x120p50";

#[test]
fn ffmpegs_uhd_v210_crosses_every_pair_of_ports() {
    let lab = need!(Lab::veth(9000));
    lab.run(&format!(
        "{} -c:v v210 -f rawvideo clip.v210",
        ffmpeg_clip("3840x2160", 1, "yuv422p10le")
    ));
    for (sending, receiving, size) in [
        ("xdp", "xdp", 8960),
        ("xdp", "xdp", 1460),
        ("udp", "xdp", 1460),
        ("xdp", "udp", 8960),
        ("udp", "udp", 1460),
    ] {
        let send = format!(
            "grainline send --from clip.v210 --format 2160p60 --to 192.0.2.2:5004 \
             --backend {sending} --max-udp {size}"
        );
        lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));
        let receiver = lab.listen(&format!(
            "grainline receive --sdp s.sdp --backend {receiving} --frames 1 --to got.v210 --json"
        ));
        let sent = lab.run_at(Side::Sender, &format!("{send} --json"));
        sent.assert_keys(json!({"backend": sending, "zero_copy": false, "frames": 1}));
        receiver.succeed().assert_keys(
            json!({"backend": receiving, "packets": sent.json()["packets"], "packets_lost": 0}),
        );
        lab.assert_same("got.v210", "clip.v210");
    }
}

#[test]
fn multicast_arrives_while_arp_and_ping_work() {
    let lab = need!(Lab::veth(1500));
    let receiver = lab.listen(&format!(
        "grainline receive --listen 239.1.2.3:5004 --iface veth1 {SMALL} --frames 20 \
         --to crc:got --json"
    ));
    lab.run_at(Side::Receiver, "ip link show veth1; ip maddr show veth1")
        .assert_says("prog/xdp")
        .assert_says("239.1.2.3");
    let sender = lab.start_at(
        Side::Sender,
        &format!(
            "grainline send --from bars {SMALL} --to 239.1.2.3:5004 --iface veth0 --frames 20"
        ),
    );
    lab.run_at(Side::Sender, "ping -c 3 -i 0.05 192.0.2.2")
        .assert_says(" 0% packet loss");
    sender.succeed().assert_says("using AF_XDP");
    receiver
        .succeed()
        .assert_keys(json!({"backend": "xdp", "frames_damaged": 0}));
    lab.run(&format!(
        "grainline copy --from bars {SMALL} --frames 20 --to crc:sent"
    ));
    lab.assert_same("got", "sent");
    assert!(
        !lab.run_at(Side::Receiver, "ip link show veth1")
            .stdout
            .contains("xdp")
    );
}

#[test]
fn ctrl_c_ends_both_on_a_whole_frame_with_a_summary() {
    let lab = need!(Lab::veth(1500));
    let receiver = lab
        .listen("grainline receive --listen 192.0.2.2:5004 --format 64x48p50 --to got.v210 --json");
    let sender = lab.start_at(
        Side::Sender,
        "grainline send --from ramp --format 64x48p50 --to 192.0.2.2:5004 --json",
    );
    let frames = || lab.read("got.v210").len() as f64 / (256.0 * 48.0);
    grainline_tests::eventually("frames", || frames() > 3.0);
    let sent = sender.interrupt();
    grainline_tests::eventually("the last frame", || frames() == sent.number("frames"));
    receiver
        .interrupt()
        .assert_keys(json!({"frames": sent.json()["frames"], "frames_damaged": 0}))
        .assert_says("0 packets lost");
}

#[test]
fn malformed_packets_are_counted_and_dropped() {
    let lab = need!(Lab::veth(1500));
    let receiver = lab.listen(&format!(
        "grainline receive --listen 192.0.2.2:5004 {SMALL} --frames 2 --to crc:got --json"
    ));
    let header = [0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0];
    // Too short, not RTP, a length beyond the packet, and a row beyond the picture.
    let packets = [
        vec![0x80],
        vec![0; 100],
        [&header[..], &[9, 0, 0, 0, 0, 0, 1]].concat(),
        [&header[..], &[0, 5, 9, 9, 0, 0, 1, 2, 3, 4, 5]].concat(),
    ];
    let socket = lab
        .namespace(Side::Sender)
        .run(|| Ok(std::net::UdpSocket::bind("192.0.2.1:0").unwrap()))
        .unwrap();
    packets
        .iter()
        .for_each(|packet| assert!(socket.send_to(packet, "192.0.2.2:5004").is_ok()));
    lab.run_at(
        Side::Sender,
        &format!("grainline send --from bars {SMALL} --frames 2 --to 192.0.2.2:5004"),
    );
    receiver.succeed().assert_keys(
        json!({"packets_malformed": 4, "frames": 2, "frames_damaged": 0, "packets_lost": 0}),
    );
}

#[test]
fn the_demo_verifies_every_frame_and_leaves_nothing() {
    need!(root());
    let lab = Lab::live();
    let state = || {
        lab.run("ip -o link; ip netns; cat /proc/sys/vm/nr_overcommit_hugepages")
            .stdout
    };
    let before = state();
    let demo = lab.run("grainline demo --seconds 0.034 --json");
    demo.assert_keys(json!({"backend": "xdp", "format": "2160p60", "frames": 2, "frames_exact": 2, "packets_lost": 0, "pacing": "narrow"}));
    assert!(demo.json()["latency_us"]["max"].as_f64() > Some(0.0));
    assert_eq!(state(), before);
}

/// The start of a script that runs `./grainline` with no privilege.
pub const AS_NOBODY: &str = "cp \"$(command -v grainline)\" .; chmod 777 .; as_nobody() { \
    if [ $EUID = 0 ]; then setpriv --reuid 65534 --regid 65534 --clear-groups \"$@\"; else \"$@\"; fi; }; as_nobody";

#[test]
fn without_root_the_demo_uses_loopback_and_says_so() {
    let demo = Lab::live().run(&format!(
        "{AS_NOBODY} ./grainline demo --format 160x90p50 --seconds 0.2 --json"
    ));
    demo.assert_keys(json!({"backend": "udp", "frames_exact": 10}))
        .assert_says("UDP on loopback")
        .assert_says("not root");
}

#[test]
fn without_privilege_auto_falls_back_and_xdp_names_the_fix() {
    let lab = need!(Lab::veth(1500));
    let send =
        format!("{AS_NOBODY} ./grainline send --from bars {SMALL} --frames 1 --to 192.0.2.2:5004");
    lab.run_at(Side::Sender, &format!("{send} --json"))
        .assert_keys(json!({"backend": "udp", "frames": 1}))
        .assert_says("setcap");
    lab.start_at(Side::Sender, &format!("{send} --backend xdp"))
        .finish()
        .assert_fails(1, "setcap");
}

#[test]
fn the_null_port_builds_every_packet() {
    let lab = Lab::live();
    let send = format!("grainline send --from bars {SMALL} --frames 3 --to 239.0.0.1:5004 --json");
    let captured = lab.run(&format!("{send} --pcap s.pcap")).json();
    lab.run(&format!("{send} --backend null")).assert_keys(
        json!({"backend": "null", "packets": captured["packets"], "bytes": captured["bytes"]}),
    );
}
