//! ST 2022-7 on two veth pairs, and in a public capture.

use grainline_tests::{Lab, Side, need, sample};
use serde_json::json;

#[test]
fn cutting_either_path_in_mid_frame_loses_nothing() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    // Linear pacing leaves no gap between frames for the cut to fall in.
    let source = "--from bars --format 320x90p25 --audio tone --timecode 10:00:00:00";
    for (backend, to) in [
        ("xdp", "239.1.1.1:5004 --iface veth0,veth2"),
        ("udp", "192.0.2.2:5004 --to 198.51.100.2:5004"),
    ] {
        let send = format!("grainline send {source} --pace linear --backend {backend} --to {to}");
        lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));
        let mut receiver = lab.listen(&format!(
            "grainline receive --sdp s.sdp --backend {backend} --skew 100 --idle 600 \
             --to crc:got got.wav got.jsonl --json"
        ));
        let sender = lab.start_at(Side::Sender, &format!("{send} --json"));
        for (number, side, link) in [(1, Side::Receiver, "veth1"), (2, Side::Sender, "veth2")] {
            lab.wait_for_lines("got", lab.lines("got") + 10);
            lab.run_at(side, &format!("ip link set {link} down"));
            receiver.wait_for(&format!("ALARM: path {number} is down"));
            lab.run_at(side, &format!("ip link set {link} up"));
            receiver.wait_for(&format!("path {number} is back"));
        }
        let frames = sender.interrupt().number("frames") as usize;
        lab.wait_for_lines("got", frames);
        let received = receiver
            .interrupt()
            .assert_keys(json!({"backend": backend, "frames": frames, "frames_damaged": 0, "packets_lost": 0}))
            .json();
        let paths = &received["paths"];
        assert!(
            paths[0]["packets_lost"].as_u64() > Some(0)
                && paths[0]["state"] == "up"
                && paths[1]["state"] == "up",
            "{received}"
        );
        lab.run(&format!(
            "grainline copy {source} --frames {frames} --to crc:sent sent.wav sent.jsonl"
        ));
        ["", ".wav", ".jsonl"]
            .iter()
            .for_each(|kind| lab.assert_same(&format!("got{kind}"), &format!("sent{kind}")));
    }
}

#[test]
fn the_public_audio_capture_merges_with_no_loss() {
    let lab = Lab::offline();
    let capture = need!(sample("pcap/list_ST2022-7-Audio.pcap"));
    let section = |index| {
        format!(
            "m=audio 6000 RTP/AVP 96\nc=IN IP4 239.1.2.{index}\na=rtpmap:96 L24/48000/1\n\
             a=ptime:0.125\na=mid:{index}\n"
        )
    };
    lab.write("one.sdp", format!("v=0\n{}", section(1)));
    lab.write(
        "both.sdp",
        format!("v=0\na=group:DUP 1 2\n{}{}", section(1), section(2)),
    );
    lab.run(&format!(
        "grainline receive --sdp one.sdp --pcap {capture:?} --to one.wav
         tshark -r {capture:?} -d udp.port==6000,rtp -w holed.pcap -Y '!(ip.dst == 239.1.2.1 && rtp.seq & 4) && !(ip.dst == 239.1.2.2 && rtp.seq & 1 && !(rtp.seq & 4))'"
    ));
    for (capture, each) in [
        (format!("{capture:?}"), [16_000, 16_000]),
        ("holed.pcap".to_owned(), [8000, 12_000]),
    ] {
        let merged = lab.run(&format!(
            "grainline receive --sdp both.sdp --pcap {capture} --to both.wav --json"
        ));
        let paths = &merged
            .assert_keys(json!({"packets": 16_001, "packets_lost": 0, "packets_duplicate": 0}))
            .json()["paths"];
        assert_eq!([&paths[0]["packets"], &paths[1]["packets"]], each);
        // The capture starts and ends between two copies, so each path has one packet that the
        // other lacks.
        let [both, one] = ["both.wav", "one.wav"].map(|name| lab.read(name).split_off(80));
        assert!(both.len() == one.len() + 18 && (both.ends_with(&one) || both.starts_with(&one)));
    }
}

#[test]
fn a_stream_starts_with_one_path_down_and_takes_it_when_it_comes() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    lab.run_at(Side::Receiver, "ip link set veth3 down");
    let both = "192.0.2.2:5004,198.51.100.2:5004 --format 320x90p25 --backend xdp";
    let mut receiver = lab.listen(&format!(
        "grainline receive --listen {both} --iface veth1,veth3 --idle 600 --to crc:got"
    ));
    let sender = lab.start_at(
        Side::Sender,
        &format!("grainline send --from bars --to {both}"),
    );
    receiver.wait_for("ALARM: path 2 is down");
    lab.run_at(Side::Receiver, "ip link set veth3 up");
    receiver.wait_for("path 2 is back");
    sender
        .interrupt()
        .assert_says("198.51.100.2 does not answer ARP");
    receiver.interrupt().assert_says("0 packets lost");
}
