//! What leaves the simulated card's output, which starts as 4:4:4, dual link and PsF.

use crate::card::{CARD, order, with_clip};
use grainline_tests::{Finished, Lab};
use serde_json::json;

/// Plays bars on a card with these options, and logs them in `card`.
fn play(lab: &Lab, card: &str, options: &str) -> Finished {
    lab.run(&format!(
        "{CARD} --log card {card} -- grainline copy --from bars --to decklink:0 --json {options}"
    ))
}

#[test]
fn the_output_is_set_up_for_its_format_and_says_its_colorimetry() {
    let lab = Lab::live();
    for (options, signal) in [
        (
            "1080p25",
            "1080p25 422 from=v210 links=1 level=B latency=low colour=r709 eotf=0",
        ),
        (
            "1080psf25 --sampling rgb --colorimetry bt2020",
            "1080p25sf 444 from=r210 links=1 level=B latency=low colour=2020 eotf=0",
        ),
        (
            "1080p50 --sdi-level a --colorimetry pq",
            "1080p50 422 from=v210 links=1 level=A latency=low colour=2020 eotf=2",
        ),
        (
            "1080p50 --sdi-link quad --colorimetry hlg",
            "1080p50 422 from=v210 links=4 level=B latency=low colour=2020 eotf=3",
        ),
    ] {
        play(&lab, "", &format!("--frames 1 --format {options}"));
        assert_eq!(lab.text("card/signal.log").trim_end(), signal);
    }
}

#[test]
fn a_channel_file_sets_the_link_and_refuses_it_without_a_card() {
    let lab = Lab::offline();
    let channel = "version = 1\n[[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '1080p50'\nsdi_link = 'dual'";
    lab.write("card.toml", format!("{channel}\nto = 'decklink:0'"));
    lab.write("none.toml", format!("{channel}\nto = 'null'"));
    lab.run("grainline check card.toml");
    lab.start("grainline check none.toml")
        .finish()
        .assert_fails(2, "is for playout to a card");
}

#[test]
fn playout_begins_with_black_and_silence_for_its_preroll() {
    let lab = Lab::live();
    for (card, options, frames) in [("", "", 4), ("--preroll 5", "", 6), ("", "--preroll 1", 2)] {
        play(
            &lab,
            card,
            &format!("--format 576i50 --audio tone --frames 1 {options}"),
        );
        assert_eq!(
            lab.text("card/start.log"),
            format!("{frames} frames and {} samples of preroll\n", frames * 1920)
        );
    }
}

#[test]
fn settings_that_the_card_cannot_follow_are_refused() {
    let lab = Lab::live();
    for (card, options, cause) in [
        (
            "--preroll 4",
            "--to decklink:0 --preroll 2",
            "needs 3 or more",
        ),
        (
            "--old-card",
            "--to decklink:0 --sdi-link dual",
            "cannot play on two cables",
        ),
        (
            "--old-card",
            "--to decklink:0 --sdi-level a",
            "cannot play 3G-SDI at level A",
        ),
        ("", "--to null --preroll 2", "no sink is decklink:N"),
    ] {
        let copy = "grainline copy --from bars --format 576i50 --frames 1";
        lab.start(&format!("{CARD} {card} -- {copy} {options}"))
            .finish()
            .assert_fails(2, cause);
    }
}

#[test]
fn timecode_goes_in_the_packets_that_its_scan_and_rate_call_for() {
    let lab = Lab::live();
    for (format, expected) in [
        (
            "576i50",
            [
                "vitc1=01020320/0 vitc2=01020320/2",
                "vitc1=01020321/0 vitc2=01020321/2",
            ],
        ),
        ("1080p25", ["vitc1=01020320/0", "vitc1=01020321/0"]),
        (
            "720p50",
            [
                "vitc1=01020320/0 hfr=01020340/0",
                "vitc2=01020320/2 hfr=01020341/0",
            ],
        ),
    ] {
        play(
            &lab,
            "",
            &format!("--format {format} --timecode 01:02:03:20 --frames 2 --delay 15"),
        );
        let log = lab.text("card/signal.log");
        let found: Vec<_> = log
            .lines()
            .map(|line| line.split_once("eotf=0 ").unwrap().1)
            .collect();
        assert_eq!(found, expected);
    }
}

#[test]
fn what_a_card_lacks_is_done_without_and_said() {
    let lab = Lab::live();
    lab.write(
        "in.jsonl",
        r#"{"frame": 0, "did": 97, "sdid": 1, "line": 9, "data": [1, 2]}"#,
    );
    let played = play(
        &lab,
        "--no-vanc",
        "--format 576i50 --frames 1 --anc in.jsonl",
    );
    played.assert_says("cannot play ancillary data");
    assert_eq!(played.json()["sinks"][0]["anc_dropped"], 1);

    play(
        &lab,
        "--old-card",
        "--format 576i50 --frames 1 --sampling rgb --depth 12 --colorimetry pq",
    )
    .assert_says("so it plays 10 bits")
    .assert_says("cannot signal HDR");
    assert!(lab.text("card/signal.log").contains("from=r210"));
}

#[test]
fn pictures_are_converted_to_the_range_that_the_card_takes() {
    let lab = Lab::live();
    let r210 = |[red, green, blue]: [u32; 3]| (red << 20 | green << 10 | blue).to_be_bytes();
    for (layout, range, row_bytes, given, expected) in [
        (
            "r210",
            "full",
            3072,
            r210([0, 1023, 512]),
            r210([64, 940, 502]),
        ),
        (
            "bgra",
            "narrow",
            2880,
            [16, 235, 126, 255],
            [0, 255, 128, 255],
        ),
        (
            "uyvy422",
            "full",
            1440,
            [1, 0, 255, 255],
            [16, 16, 240, 235],
        ),
    ] {
        lab.write("clip", given.repeat(row_bytes / 4 * 576));
        lab.run(&format!(
            "{CARD} --output played -- grainline copy --from clip --format 576i50 --layout {layout} \
             --range {range} --to decklink:0"
        ));
        let played = lab.read("played");
        assert_eq!(played[..1440], expected.repeat(360), "{layout}");
    }
}

#[test]
fn a_refused_frame_is_counted_and_only_a_long_run_of_them_ends_playout() {
    let lab = with_clip(Lab::live(), "720x576");
    let played = lab.run(&format!(
        "{CARD} --refuse 1:2 --output played -- grainline copy --from clip.v210 --format 576i50 \
         --audio tone --to decklink:0 --delay 15 --json"
    ));
    let sink = &played.assert_says("playout goes on").json()["sinks"][0];
    assert_eq!(sink["card_frames_refused"], 2);
    assert_eq!(sink["card_samples_dropped"], 2 * 1920);
    assert_eq!(order(&lab, "clip.v210", "played"), [Some(0), Some(3)]);

    let copy = "grainline copy --from bars --format 720p60 --to decklink:0";
    lab.start(&format!("{CARD} --refuse 0:1000 -- {copy}"))
        .finish()
        .assert_fails(1, "100 frames in a row");
}

#[test]
fn genlock_is_listed_and_its_loss_is_told() {
    let lab = Lab::live();
    for (card, genlocked) in [
        ("--reference 0:1", json!(true)),
        ("", json!(false)),
        ("--old-card", json!(null)),
    ] {
        let listed = lab
            .run(&format!("{CARD} {card} -- grainline devices --json"))
            .json();
        assert_eq!(listed["cards"][0]["genlocked"], genlocked);
    }

    let played = play(&lab, "--reference 0:1", "--format 576i50 --frames 25");
    played
        .assert_says("is locked to its reference")
        .assert_says("has lost its reference");
    assert_eq!(played.json()["sinks"][0]["card_reference_losses"], 1);
}
