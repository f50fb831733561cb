//! `grainline analyze` on ST 2022-6: real equipment's, our own, and ours when it is spoilt.

use crate::analysis::{assert_has, of_sample};
use crate::analysis_verdicts::{Clean, Packet, RTP, assert_result, flow};
use grainline_tests::need;
use serde_json::{Value, json};

const MEDIA: u16 = 5004;
const COLUMNS: u16 = 5006;
const ROWS: u16 = 5008;
/// Where the payload header starts in a frame of Ethernet, and the signal after it.
const HEADER: usize = RTP + 12;
const SIGNAL: usize = HEADER + 8;
/// The packets in a frame of 576i50, and the ticks.
const SD_PACKETS: usize = 982;
const SD_TICKS: i32 = 1_080_000;

fn sd(options: &str) -> Clean {
    Clean::of(&format!(
        "--transport 2022-6 --format 576i50 --frames 3 {options}"
    ))
}

/// Changes each media packet, given its number. False drops it.
fn edited(clean: &Clean, mut change: impl FnMut(&mut Packet, usize) -> bool) -> Vec<Packet> {
    let mut numbers = 0..;
    clean.with(MEDIA, |packet, _| change(packet, numbers.next().unwrap()))
}

/// The kinds of fault in the timeline.
fn faults(found: &Value) -> Vec<&str> {
    let events = found["timeline"].as_array().unwrap().iter();
    let mut kinds: Vec<_> = events
        .map(|event| event["fault"].as_str().unwrap())
        .collect();
    kinds.sort_unstable();
    kinds.dedup();
    kinds
}

#[test]
fn the_real_frame_is_whole_and_has_its_two_timestamp_faults() {
    let found = need!(of_sample("neo_st2022-6_720p5994.pcap"));
    assert_has(
        &found["flows"][0],
        json!({
            "kind": "other", "holds": "ST 2022-6, 720p59.94", "transport": "2022-6",
            "format": "720p59.94", "pacing": "linear", "clock": "free", "packets_lost": 0,
            "frames": 1, "frames_whole": 1, "crc_errors": 0, "timing_errors": 0,
            "word_offset": 2, "embedded_channels": 8, "samples": 801,
            "stray_timestamps": {"late_carries": 6, "on_last_packet": 1, "elsewhere": 0},
        }),
    );
    assert_eq!(faults(&found), ["stray_timestamp"]);
}

#[test]
fn our_sender_passes_with_either_pacer_and_as_the_type_that_it_claims() {
    for (options, pacing) in [
        ("--audio tone --channels 6 --timecode 10:00:00:00", "linear"),
        ("--pacer wire --link-speed 1G", "linear"),
        ("--pace wide", "wide"),
    ] {
        let clean = sd(options);
        let found = clean.analyse_file("s.pcap", &format!("--sdp s.sdp --require {pacing}"));
        assert_result(&found, "pass", &format!("pacing is {pacing}."));
        let signal = flow(&found, MEDIA);
        assert_has(
            signal,
            json!({
                "holds": "ST 2022-6, 576i50", "frames": 3, "frames_judged": 3, "frames_whole": 3,
                "clock": "ptp", "packets_late": 0, "crc_errors": null, "not_judged": [],
                "rtp_offset_ticks": {"min": 0.0, "mean": 0.0, "max": 0.0},
            }),
        );
        assert!(clean.lab.text("r.html").contains("image/png"));

        if options.contains("tone") {
            assert_has(signal, json!({"embedded_channels": 6, "samples": 3 * 1920}));
            assert_eq!(signal["timecode"]["last"], "10:00:00:02");
            let found = clean.analyse_file("s.pcap", "--require narrow");
            assert_result(&found, "fail", "at best linear");
        }
        if pacing == "wide" {
            let found = clean.analyse_file("s.pcap", "--sdp s.sdp --require linear");
            assert_result(&found, "fail", "less well paced");
        }
    }
}

#[test]
fn faults_in_the_headers_and_the_times_are_told_apart() {
    let clean = sd("");
    let check = |packets: Vec<Packet>, expected: &[&str], words: &str| {
        let found = clean.analyse(&packets, "--sdp s.sdp");
        assert_result(&found, "fail", words);
        assert_eq!(faults(&found), expected);
    };
    let with_ticks = |from: usize, until: usize, ticks: i32| {
        edited(&clean, |packet, number| {
            packet.add_ticks(ticks * i32::from((from..until).contains(&number)));
            true
        })
    };

    let second = SD_PACKETS;
    check(
        with_ticks(second, second + 1, -65536),
        &["stray_timestamp"],
        "1 stray",
    );
    let mut skipping = with_ticks(2 * second, usize::MAX, SD_TICKS);
    for packet in &mut skipping[2 * second..] {
        packet.nanos += 40_000_000;
    }
    check(skipping, &["skip"], "skips 1 frame");
    check(clean.delayed(MEDIA, 400_000), &["pacing"], "not paced");
    let unmarked = edited(&clean, |packet, number| {
        packet.bytes[RTP + 1] &= if number == second - 1 { 0x7f } else { 0xff };
        true
    });
    check(
        unmarked,
        &["marker"],
        "1 frame with a missing or misplaced marker",
    );
    let lossy = edited(&clean, |_, number| {
        !(second - 2..second + 2).contains(&number)
    });
    check(lossy, &["loss"], "lost 4 packets");

    // A later read makes the same delay right, and a capture may start and end anywhere.
    let sdp = clean.lab.text("s.sdp");
    let with_offset = sdp.replace("TP=2110TPNL", "TP=2110TPNL; TROFF=726");
    clean.lab.write("late.sdp", with_offset);
    let found = clean.analyse(&clean.delayed(MEDIA, 400_000)[300..2500], "--sdp late.sdp");
    assert_result(&found, "pass", "pacing is linear");
    assert_has(
        flow(&found, MEDIA),
        json!({"frames_whole": 1, "frames_damaged": 0}),
    );

    clean.lab.run(
        "grainline send --from bars --format 320x180p50 --frames 3 --to 239.1.1.1:5004 \
         --sdp raw.sdp --pcap raw.pcap",
    );
    for (capture, sdp, words) in [
        ("s.pcap", "raw.sdp", "the SDP says raw video"),
        ("raw.pcap", "s.sdp", "the SDP says ST 2022-6"),
    ] {
        let found = clean.analyse_file(capture, &format!("--sdp {sdp}"));
        assert_result(&found, "fail", "does not match its SDP");
        assert!(clean.lab.text("r.html").contains(words));
    }
}

#[test]
fn a_wrong_bit_is_a_crc_error_or_a_timing_error_by_its_place() {
    let clean = Clean::of("--transport 2022-6 --format 720p59.94 --frames 1");
    // A line has 4125 bytes, of which the first ten are its EAV.
    let wrong_bytes = [100 * 4125 + 2000, 200 * 4125 + 8];
    let packets = edited(&clean, |packet, number| {
        for at in wrong_bytes.into_iter().filter(|at| at / 1376 == number) {
            packet.bytes[SIGNAL + at % 1376] ^= 0x10;
        }
        true
    });

    let found = clean.analyse(&packets, "");
    assert_has(
        flow(&found, MEDIA),
        json!({"crc_errors": 2, "timing_errors": 1}),
    );
    assert_eq!(faults(&found), ["crc_error", "timing_error"]);
}

#[test]
fn fec_is_matched_to_its_signal_with_what_it_can_and_cannot_repair() {
    let clean = sd("--fec 10x5+rows");
    // A burst of one row can be repaired, and the corners of a rectangle cannot.
    let packets = edited(&clean, |_, number| {
        !(105..115).contains(&number) && ![1201, 1202, 1211, 1212].contains(&number)
    });

    let found = clean.analyse(&packets, "");
    assert_has(
        flow(&found, MEDIA),
        json!({
            "fec": "10x5+rows", "packets_lost": 14, "fec_repaired": 10, "fec_unrepaired": 4,
            "frames_whole": 2, "frames_damaged": 1,
        }),
    );
    for (port, holds) in [(COLUMNS, "columns of 10x5"), (ROWS, "rows of 10")] {
        assert_has(
            flow(&found, port),
            json!({"holds": format!("ST 2022-5, {holds}"), "protects": "239.1.1.1:5004"}),
        );
    }

    let found = clean.analyse(&clean.with(COLUMNS, |_, _| false), "--sdp s.sdp");
    assert_result(&found, "fail", "239.1.1.1:5006 is absent");

    let mut headers = clean.packets.clone();
    for packet in &mut headers {
        packet.bytes.truncate(128);
    }
    let found = clean.analyse(&headers, "");
    assert_result(&found, "incomplete", "since packets are cut short");
    assert_has(
        flow(&found, MEDIA),
        json!({"pacing": "linear", "frames": 3, "fec": "10x5+rows", "raster_read": false}),
    );
}

#[test]
fn what_is_not_read_is_said_and_two_paths_are_paired() {
    let clean = Clean::of("--transport 2022-6 --format 576i50 --frames 1");
    let level_b = edited(&clean, |packet, _| {
        packet.bytes[HEADER + 4..HEADER + 7].copy_from_slice(&[0x12, 0x11, 0x21]);
        true
    });
    let found = clean.analyse(&level_b, "");
    assert_result(
        &found,
        "incomplete",
        "1080p50 as 3G level B dual link is not carried",
    );

    let blank = edited(&clean, |packet, _| {
        packet.bytes[SIGNAL..].fill(0);
        true
    });
    assert_result(&clean.analyse(&blank, ""), "fail", "has no raster");

    // Nine signals, of which only the first two have the same SSRC.
    let mut packets = Vec::new();
    for packet in &clean.packets {
        for group in 1..=9 {
            let mut copy = packet.clone();
            copy.bytes[33] = group;
            copy.bytes[RTP + 8] = group.max(2);
            packets.push(copy);
        }
    }
    let found = clean.analyse(&packets, "");
    assert_result(&found, "incomplete", "in 239.1.1.9:5004, the raster");
    assert_eq!(found["pairs"].as_array().unwrap().len(), 1);
    assert_has(
        &found["pairs"][0],
        json!({"packets_on_both": SD_PACKETS, "packets_lost": 0}),
    );
}
