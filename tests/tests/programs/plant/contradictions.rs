//! Streams that contradict their SDP or themselves. Each is reported, and is whole if it can be.

use super::{at_every_rate, others};
use grainline_tests::edited::Flow::{self, Ancillary, Audio, Video};
use grainline_tests::edited::{Outcome, Plant, Signal, every};

#[test]
fn audio_alone_at_another_sample_rate_is_whole_and_both_rates_are_named() {
    let plant = Plant::send(Signal::new("p50", 5));
    every(
        [("L24/44100", "44"), ("L24/96000", "96")],
        |(encoding, stated)| {
            let mut capture = plant.capture();
            capture
                .remove(Video)
                .remove(Ancillary)
                .describe(Audio, "L24/48000", encoding);
            plant
                .receive(&capture, "")
                .assert_unbroken([Audio])
                .assert_stands("wrong_sample_rate", &[stated, "48"])
                .assert_alarm_says(&[stated, "48"]);
        },
    );
}

/// Fails unless both rates are named when a signal's SDP states another sample rate.
#[track_caller]
fn receive_at_wrong_sample_rate(stated: &str) -> Outcome {
    // It may be resampled, to keep up with the pictures.
    let plant = Plant::send(Signal::with_tone("p50", 5));
    let outcome = plant.receive(plant.capture().describe(Audio, "48000", stated), "");
    outcome
        .assert_stands("wrong_sample_rate", &[stated, "48000"])
        .assert_alarm_says(&[stated, "48000"]);
    outcome
}

#[test]
fn audio_at_another_sample_rate_harms_no_picture_and_both_rates_are_named() {
    every(["44100", "96000"], |stated| {
        receive_at_wrong_sample_rate(stated).assert_unbroken([Video, Ancillary]);
    });
}

#[test]
fn audio_that_is_said_to_be_at_44_1_khz_is_whole() {
    receive_at_wrong_sample_rate("44100")
        .assert_near(Audio, "samples_delivered", 240_000.0, 0.0)
        .assert_near(Audio, "samples_silent", 0.0, 1920.0);
}

/// Fails unless a signal is whole, and both rates are named, when its SDP states another frame rate.
#[track_caller]
fn assert_wrong_rate_is_named(rate: &'static str, truth: &str, stated: &str, words: &[&str]) {
    let plant = Plant::send(Signal::new(rate, 5));
    let mut capture = plant.capture();
    for flow in [Video, Ancillary] {
        let parameter = |rate| format!("exactframerate={rate};");
        capture.describe(flow, &parameter(truth), &parameter(stated));
    }

    plant
        .receive(&capture, "")
        .assert_complete(Flow::ALL)
        .assert_stands("wrong_frame_rate", words)
        .assert_alarm_says(words);
}

#[test]
fn video_at_another_frame_rate_is_whole_and_both_rates_are_named() {
    let cases = [
        ("p50", "50", "25", ["50", "25"]),
        ("p25", "25", "50", ["25", "50"]),
        ("p59.94", "60000/1001", "50", ["59.94", "50"]),
        ("p50", "50", "60000/1001", ["50", "59.94"]),
    ];
    every(cases, |(rate, truth, stated, words)| {
        assert_wrong_rate_is_named(rate, truth, stated, &words);
    });
}

#[test]
fn a_field_rate_that_is_given_as_the_frame_rate_is_named() {
    assert_wrong_rate_is_named("i50", "25", "50", &["25", "50"]);
    assert_wrong_rate_is_named("i59.94", "30000/1001", "60000/1001", &["29.97", "59.94"]);
}

/// Receives stereo L24 with an SDP that states another encoding.
fn receive_as(plant: &Plant, encoding: &str) -> Outcome {
    let channel_order = "\r\na=fmtp:97 channel-order=SMPTE2110.(ST)";
    let mut capture = plant.capture();
    capture
        .describe(Audio, "L24/48000/2", encoding)
        .describe(Audio, channel_order, "");
    plant.try_receive(&capture, "")
}

#[test]
fn audio_with_other_channels_or_depth_harms_no_picture_and_is_named() {
    let plant = Plant::send(Signal::new("p50", 3));
    let cases = ["L24/48000/1", "L24/48000/8", "L24/48000/5", "L16/48000/2"];
    every(cases, |encoding| {
        receive_as(&plant, encoding)
            .assert_unbroken([Video, Ancillary])
            .assert_stands("wrong_audio_format", &[])
            .report
            .assert_fails(2, "6 bytes");
    });
}

/// Fails unless nothing is lost, and the flow is named, when its timestamps stop at this time.
#[track_caller]
fn assert_frozen_timestamps_are_named(plant: &Plant, flow: Flow, from: usize) {
    plant
        .receive(plant.capture().freeze(flow, from..), "")
        .assert_unbroken(others(flow))
        .assert_complete([flow])
        .assert_stands("timestamps_irregular", &[flow.name()]);
}

#[test]
fn video_with_frozen_timestamps_is_whole_and_named() {
    at_every_rate(4, &[0, 1000], |plant, from| {
        assert_frozen_timestamps_are_named(plant, Video, from);
    });
}

#[test]
fn audio_whose_timestamps_freeze_is_whole_and_named() {
    at_every_rate(4, &[1000], |plant, from| {
        assert_frozen_timestamps_are_named(plant, Audio, from);
    });
}

#[test]
fn ancillary_data_with_frozen_timestamps_is_whole_and_named() {
    let plant = Plant::send(Signal::new("p59.94", 4));
    every([0, 1000], |from| {
        assert_frozen_timestamps_are_named(&plant, Ancillary, from);
    });
}

#[test]
fn interlaced_ancillary_data_with_frozen_timestamps_is_named() {
    let plant = Plant::send(Signal::new("i50", 4));
    every([0, 1000], |from| {
        assert_frozen_timestamps_are_named(&plant, Ancillary, from);
    });
}

#[test]
fn audio_whose_timestamps_never_advanced_is_whole() {
    at_every_rate(4, &[0], |plant, from| {
        assert_frozen_timestamps_are_named(plant, Audio, from);
    });
}

#[test]
fn video_at_59_94_that_is_said_to_be_60_is_named() {
    assert_wrong_rate_is_named("p59.94", "60000/1001", "60", &["59.94", "60"]);
}

#[test]
fn audio_at_half_the_stated_sample_rate_is_whole() {
    receive_at_wrong_sample_rate("96000").assert_near(Audio, "samples_delivered", 240_000.0, 0.0);
}

#[test]
fn audio_with_other_channels_raises_no_misleading_alarm() {
    let plant = Plant::send(Signal::new("p50", 3));
    every(["L24/48000/1", "L16/48000/2"], |encoding| {
        let outcome = receive_as(&plant, encoding);
        let log = &outcome.report.stderr;
        outcome.assert(
            !log.contains("shifted") && !log.contains("timestamps do not advance"),
            "no alarm about the audio's timing",
        );
    });
}
