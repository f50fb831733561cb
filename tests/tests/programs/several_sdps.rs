//! One signal from several SDP files, and the warnings about an SDP on each route to a receiver.

use grainline_engine::{Backend, Options, Receiver};
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::json;
use std::time::Duration;

const SOURCE: &str = "--from zoneplate --format 128x48p25 --audio tone";
const CLOCK_OFFSET: u32 = 2_911_906_980;
/// Where the RTP header starts in an Ethernet frame.
const RTP: usize = 42;

/// Splits `s.sdp` into `video.sdp` and `audio.sdp`, each with the session's lines.
fn split_sdp(lab: &Lab) {
    let whole = lab.text("s.sdp");
    let (session, streams) = whole.split_at(whole.find("m=").unwrap());
    let mut video = session.to_owned();
    let mut audio = session.to_owned();
    for stream in streams.split("m=").skip(1) {
        let file = if stream.starts_with("audio") {
            &mut audio
        } else {
            &mut video
        };
        *file += &format!("m={stream}");
    }
    lab.write("video.sdp", video);
    lab.write("audio.sdp", audio);
}

/// Replaces a file in one step, with one edit.
fn edit(lab: &Lab, name: &str, old: &str, new: &str) {
    let text = lab.text(name);
    assert!(text.contains(old), "{old} in {text}");
    lab.write("draft", text.replace(old, new));
    std::fs::rename(lab.path("draft"), lab.path(name)).unwrap();
}

/// Rewrites `s.pcap`. `keep` may change each Ethernet frame, and is also given its number.
fn rewrite_capture(lab: &Lab, mut keep: impl FnMut(usize, &mut [u8]) -> bool) {
    let mut capture = lab.read("s.pcap");
    let (header, mut rest) = capture.split_at_mut(24);
    let mut rewritten = header.to_vec();

    let mut number = 0;
    while !rest.is_empty() {
        let length = u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize;
        let (record, after) = rest.split_at_mut(16 + length);
        if keep(number, &mut record[16..]) {
            rewritten.extend_from_slice(record);
        }
        rest = after;
        number += 1;
    }
    lab.write("s.pcap", rewritten);
}

/// Receives `s.pcap` by `s.sdp`, as what other ways of describing it must give too.
fn receive_as_sent(lab: &Lab) {
    lab.run("grainline receive --sdp s.sdp --pcap s.pcap --to crc:sent sent.wav");
}

fn assert_as_sent(lab: &Lab) {
    lab.assert_same("sent", "got");
    lab.assert_same("sent.wav", "got.wav");
}

#[test]
fn a_cameras_sdp_and_a_dante_sdp_make_one_signal_of_one_link_or_four() {
    let lab = Lab::offline();
    for split in ["", "--split 2si"] {
        lab.run(&format!(
            "grainline send {SOURCE} {split} --frames 10 --to 239.1.1.1:5004 \
             --audio-to 239.69.1.1:5004 --sdp s.sdp --pcap s.pcap"
        ));
        receive_as_sent(&lab);
        split_sdp(&lab);
        lab.write(
            "dante.sdp",
            format!(
                "v=0\no=- 2 2 IN IP4 192.0.2.2\ns=Console\nc=IN IP4 239.69.1.1/32\nt=0 0\n\
                 a=keywds:Dante\nm=audio 5004 RTP/AVP 97\na=recvonly\na=rtpmap:97 L24/48000/2\n\
                 a=ptime:1\na=mediaclk:direct={CLOCK_OFFSET}\n"
            ),
        );
        rewrite_capture(&lab, |_, frame| {
            if frame[RTP + 1] & 0x7f == 97 {
                let field = &mut frame[RTP + 4..RTP + 8];
                let timestamp = u32::from_be_bytes(field.try_into().unwrap());
                field.copy_from_slice(&timestamp.wrapping_add(CLOCK_OFFSET).to_be_bytes());
            }
            true
        });

        let received = lab.run(
            "grainline receive --sdp dante.sdp --sdp video.sdp --pcap s.pcap --to crc:got got.wav",
        );
        assert_as_sent(&lab);
        assert!(!received.stderr.contains(".sdp"), "{received}");
    }

    let last_link = lab.text("video.sdp");
    let last_link = &last_link[last_link.rfind("m=video").unwrap()..];
    let word = |start: &str| {
        last_link
            .split(start)
            .nth(1)
            .unwrap()
            .split([' ', '/'])
            .next()
            .unwrap()
    };
    for (files, port, group, says) in [
        (
            "s.sdp",
            "5004",
            "239.69.1.1",
            "other.sdp: line 7: s.sdp describes the audio already",
        ),
        (
            "video.sdp",
            "5004",
            "239.1.1.1",
            "the video and the audio are both at 239.1.1.1:5004",
        ),
        (
            "video.sdp",
            word("m=video "),
            word("c=IN IP4 "),
            "and a link of the video are both at",
        ),
    ] {
        let other = lab
            .text("dante.sdp")
            .replace("239.69.1.1", group)
            .replace("5004", port);
        lab.write("other.sdp", other);
        lab.start(&format!(
            "grainline receive --sdp {files} --sdp other.sdp --pcap s.pcap --to null"
        ))
        .finish()
        .assert_fails(2, says);
    }
}

#[test]
fn two_ssrcs_in_a_capture_are_merged_by_either_kind_of_group() {
    let lab = Lab::offline();
    for is_one_address in [false, true] {
        lab.run(&format!(
            "grainline send {SOURCE} --frames 10 --to 239.1.1.1:5004,239.2.1.1:5004 --sdp s.sdp \
             --pcap s.pcap"
        ));
        receive_as_sent(&lab);

        // Each path loses a part that the other has.
        let mut kept = [0; 2];
        rewrite_capture(&lab, |number, frame| {
            let path = usize::from(frame[31] - 1);
            frame[RTP + 8..RTP + 12].copy_from_slice(&[0, 0, 0, 10 + path as u8]);
            if is_one_address {
                frame[31] = 1;
            }
            let is_kept = ![200..400, 500..700][path].contains(&number);
            kept[path] += u64::from(is_kept);
            is_kept
        });
        if is_one_address {
            lab.run(&format!(
                "grainline send {SOURCE} --frames 0 --to 239.1.1.1:5004 --sdp s.sdp --pcap /dev/null"
            ));
            edit(
                &lab,
                "s.sdp",
                "a=mediaclk",
                "a=ssrc-group:DUP 10 11\r\na=mediaclk",
            );
        }

        let merged =
            lab.run("grainline receive --sdp s.sdp --pcap s.pcap --to crc:got got.wav --json");
        let paths = &merged.assert_keys(json!({"packets_lost": 0})).json()["paths"];
        assert_eq!([&paths[0]["packets"], &paths[1]["packets"]], kept);
        assert_as_sent(&lab);
    }
}

#[test]
fn each_file_is_followed_beside_a_pipe_and_each_warning_is_given_once() {
    let lab = Lab::live();
    lab.run(&format!(
        "grainline send {SOURCE} --frames 0 --to 127.0.0.1:5804 --sdp s.sdp"
    ));
    split_sdp(&lab);
    edit(&lab, "video.sdp", "TCS=SDR", "TCS=DENSITY");
    lab.write(
        "data.sdp",
        "m=video 5808 RTP/AVP 100\nc=IN IP4 127.0.0.1\na=rtpmap:100 smpte291/90000\n",
    );

    let mut receiver = lab.start(
        "exec grainline receive --sdp <(cat data.sdp) --sdp video.sdp --sdp audio.sdp --to null",
    );
    receiver.wait_for("listening");
    edit(&lab, "audio.sdp", "5806 RTP/AVP 97", "5816 RTP/AVP 97 98");
    receiver.wait_for("127.0.0.1:5804, 127.0.0.1:5816, 127.0.0.1:5808");
    edit(&lab, "video.sdp", "m=video 5804", "m=video 5824");
    receiver.wait_for("127.0.0.1:5824, 127.0.0.1:5816, 127.0.0.1:5808");
    edit(&lab, "audio.sdp", "RTP/AVP", "RTP/SAVP");
    receiver.wait_for("audio.sdp: line 6: the stream is encrypted");

    let log = receiver.interrupt().stderr;
    for warning in [
        "warning: video.sdp: line 9: TCS=DENSITY is not applied",
        "warning: audio.sdp: line 6: the stream has several payload types",
    ] {
        assert_eq!(log.matches(warning).count(), 1, "{warning} in {log}");
    }
}

#[test]
fn the_library_takes_two_sdps_whose_groups_share_a_port() {
    let lab = need!(Lab::veth(1500));
    let send = format!(
        "grainline send {SOURCE} --to 239.1.1.1:5004 --audio-to 239.69.1.1:5004 --iface veth0"
    );
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));
    split_sdp(&lab);
    let sdps = ["video.sdp", "audio.sdp"].map(|name| lab.text(name));

    for backend in [Backend::Udp, Backend::Xdp] {
        let options = Options::default().interfaces(&["veth1"]).backend(backend);
        let open = || Receiver::from_sdps(&[&sdps[0], &sdps[1]], "pgroup", &options);
        let mut receiver = lab.namespace(Side::Receiver).run(open).unwrap();
        let sender = lab.start_at(Side::Sender, &send);
        eventually("a frame with audio", || {
            let frame = receiver.receive(Duration::from_millis(100)).unwrap();
            frame.is_some_and(|frame| frame.sound().iter().any(|&sample| sample != 0))
        });
        assert_eq!(receiver.stats().packets_malformed, 0);
        sender.interrupt();
    }
}

#[test]
fn a_channel_takes_a_list_of_files_follows_each_and_gives_their_warnings() {
    let lab = Lab::live();
    lab.run(&format!(
        "grainline send {SOURCE} --frames 0 --to 127.0.0.1:5834 --sdp s.sdp"
    ));
    split_sdp(&lab);
    edit(&lab, "video.sdp", "TCS=SDR", "TCS=DENSITY");
    edit(&lab, "audio.sdp", "5836", "5846");
    let channel = |from: &str| {
        lab.write(
            "s.toml",
            format!("version = 1\n[[channel]]\nname = 'in'\nfrom = {from}\n"),
        );
    };

    for (from, says) in [
        (
            "['video.sdp', 's.sdp']",
            "line 4: s.sdp: line 6: video.sdp describes the video already",
        ),
        (
            "['video.sdp', 'bars']",
            "line 4: \"bars\" is listed with an SDP file",
        ),
    ] {
        channel(from);
        lab.start("grainline check s.toml")
            .finish()
            .assert_fails(2, says);
    }
    channel("['video.sdp', 'audio.sdp']");
    lab.run("grainline check s.toml")
        .assert_says("2-channel")
        .assert_says("channel in: video.sdp: line 9: TCS=DENSITY");
    lab.run("grainline check video.sdp")
        .assert_says("line 9: TCS=DENSITY is not applied");

    let mut studio = Studio::start(&lab);
    let sender = lab.start(&format!("grainline send {SOURCE} --to 127.0.0.1:5834"));
    studio.wait_for("in", |channel| channel["state"] == "live");
    edit(&lab, "audio.sdp", "5846", "5836");
    studio.wait_for("in", |channel| {
        channel["levels_db"][0].as_f64() > Some(-30.0)
    });
    sender.interrupt();

    // The channel's flows are routed as NMOS routes them.
    let log = studio.stop().stderr;
    let warning = "in.receiver: the SDP of the video: line 9: TCS=DENSITY";
    assert_eq!(log.matches(warning).count(), 1, "{log}");
}
