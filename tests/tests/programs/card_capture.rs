//! What capture makes of the signals, cards and drivers that the simulation can be.

use crate::card::{CARD, DRIVERS, columns, looped, order, with_clip};
use grainline_tests::Lab;
use serde_json::json;

const CAPTURE: &str = "grainline copy --from decklink:0 --json";

/// The packets of timecode in a file of ancillary data.
fn timecode_packets(lab: &Lab, name: &str) -> Vec<String> {
    let is_timecode = |line: &&str| {
        let packet: serde_json::Value = serde_json::from_str(line).unwrap();
        packet["did"] == 0x60
    };
    lab.text(name)
        .lines()
        .filter(is_timecode)
        .map(str::to_owned)
        .collect()
}

#[test]
fn every_generation_captures_into_our_memory_and_plays_with_captions() {
    let lab = with_clip(Lab::live(), "720x576");
    for driver in DRIVERS {
        let card = format!("{CARD} --driver {driver} --format 576i50 --input clip.v210");
        lab.run(&format!(
            "{card} --output played --log card -- {CAPTURE} --to decklink:0 --frames 4 --delay 15"
        ))
        .assert_keys(json!({"frames": 4, "frames_outside_pool": 0, "anc_dropped": 0}));
        assert_eq!(order(&lab, "clip.v210", "played"), looped(4), "{driver}");
        assert_eq!(
            columns(&lab, "card/output.log", 2)[3],
            "10000003/0/1234abcd 61/01@11:96690b4f430003 41/05@12:4400000000000000"
        );

        let listed = lab
            .run(&format!("{card} -- grainline devices --json"))
            .json();
        assert_eq!(listed["cards"][0]["interfaces"], driver);
        assert_eq!(listed["cards"][0]["signal"], "576i50");
    }
}

#[test]
fn colorimetry_is_read_from_the_signal_and_followed_unless_it_is_given() {
    let lab = Lab::live();
    let send = "grainline send --from decklink:0 --to 239.0.0.1:5004 --sdp s.sdp --pcap /dev/null \
         --delay 15 --json";
    for (colour, options, changes, stated) in [
        ("0:pq", "--frames 0", 0, ["colorimetry=BT2100", "TCS=PQ"]),
        (
            "0:bt2020",
            "--frames 0",
            0,
            ["colorimetry=BT2020", "TCS=SDR"],
        ),
        (
            "0:pq",
            "--frames 0 --colorimetry bt709",
            0,
            ["colorimetry=BT709", "TCS=SDR"],
        ),
        (
            "12:hlg",
            "--frames 24",
            1,
            ["colorimetry=BT2100", "TCS=HLG"],
        ),
    ] {
        let sent = lab.run(&format!(
            "{CARD} --format 576i50 --colour {colour} -- {send} {options}"
        ));
        let sdp = lab.text("s.sdp");
        assert!(
            stated.iter().all(|part| sdp.contains(part)),
            "{colour}: {sdp}"
        );
        if changes > 0 {
            sent.assert_keys(json!({"format_changes": changes}));
        }
    }
}

#[test]
fn psf_is_captured_as_psf_when_the_signal_or_the_user_says_so() {
    let lab = Lab::live();
    for (signal, options, format) in [
        ("1080p25 --psf", "", "1080psf25"),
        ("1080p25", "", "1080p25"),
        ("1080i50", "--format 1080psf25", "1080psf25"),
    ] {
        lab.run(&format!(
            "{CARD} --format {signal} -- {CAPTURE} {options} --frames 1 --to null"
        ))
        .assert_keys(json!({"format": format, "frames_without_signal": 0}));
    }
}

#[test]
fn high_frame_rate_timecode_is_read_as_the_pairs_of_vitc() {
    let lab = Lab::live();
    for (options, name) in [("", "vitc.jsonl"), ("--hfr-timecode", "hfr.jsonl")] {
        lab.run(&format!(
            "{CARD} --format 720p50 {options} -- {CAPTURE} --frames 4 --to {name}"
        ));
    }
    let packets = timecode_packets(&lab, "vitc.jsonl");
    assert_eq!(packets.len(), 4);
    assert_eq!(timecode_packets(&lab, "hfr.jsonl"), packets);
}

#[test]
fn audio_that_comes_without_a_picture_is_kept() {
    let lab = with_clip(Lab::live(), "720x576");
    let copy = format!("{CAPTURE} --channels 2 --frames 14 --to got.v210 got.wav");
    let mut pictures = Vec::new();
    for fault in ["--no-buffer 10:2", "--lose 10:2 --external-audio"] {
        lab.run(&format!(
            "{CARD} --format 576i50 --input clip.v210 --log card {fault} -- {copy}
             ffmpeg -v error -y -i got.wav -f s32le got.pcm"
        ));
        let audio = lab.read("got.pcm");
        assert!(
            audio.len() == 14 * 1920 * 8 && lab.read("card/input.pcm").starts_with(&audio),
            "{fault}"
        );
        pictures.push(order(&lab, "clip.v210", "got.v210"));
    }

    // A picture that was missed is the one before it again, and one without a signal is black.
    assert!(!pictures[0].contains(&None) && pictures[0] != looped(14));
    assert!(pictures[1].contains(&None));
}

#[test]
fn an_old_card_keeps_its_captions_at_8_bits_and_takes_12_bits_as_10() {
    let lab = Lab::live();
    let old = format!("{CARD} --old-card --format 576i50");
    lab.run(&format!(
        "grainline copy --from zoneplate --format 576i50 --layout uyvy422 --frames 4 --to clip
         echo '{{\"frame\": 0, \"did\": 97, \"sdid\": 1, \"line\": 9, \"data\": [1, 2]}}' > in.jsonl
         {old} --output clip.v210 --log card -- grainline copy --from clip --format 576i50 \
             --layout uyvy422 --anc in.jsonl --to decklink:0 --delay 15
         {old} --input clip.v210 -- {CAPTURE} --depth 8 --layout uyvy422 --frames 4 --to got got.jsonl"
    ));
    assert!(lab.text("card/output.log").contains("61/01@9:0102"));
    assert!(lab.text("got.jsonl").contains("[150,105,11,79,67,"));
    lab.assert_same("got", "clip");

    lab.run(&format!(
        "{old} --layout r12b -- {CAPTURE} --frames 1 --to null"
    ))
    .assert_keys(json!({"frames": 1, "frames_without_signal": 0}))
    .assert_says("so it captures 10 bits");
}

#[test]
fn an_inactive_or_half_duplex_sub_device_is_shown_and_explained() {
    let lab = Lab::live();
    let card = format!("{CARD} --format 576i50 --inactive --half-duplex --");
    let listed = lab.run(&format!("{card} grainline devices --json")).json();
    let cards = &listed["cards"];
    assert_eq!(cards[0]["duplex"], "half duplex");
    assert_eq!(cards[1]["duplex"], "inactive");
    assert_eq!(cards[1]["sub_device"], 1);
    assert_eq!(cards[1]["profile"], "one sub-device, half duplex");

    for (ends, code, cause) in [
        ("--from decklink:1 --to null", 2, "decklink:1 is inactive"),
        (
            "--from bars --format 576i50 --to decklink:1",
            2,
            "connector mapping",
        ),
        ("--from decklink:0 --to decklink:0", 1, "it is half duplex"),
    ] {
        lab.start(&format!("{card} grainline copy --frames 1 {ends}"))
            .finish()
            .assert_fails(code, cause);
    }
}
