//! Flows that stop, start late or end early, while the others go on.

use super::{at_every_rate, others};
use grainline_tests::edited::Flow::{self, Ancillary, Audio, Video};
use grainline_tests::edited::Run::{self, Blank, Held, Sent};
use grainline_tests::edited::{Capture, Plant, Signal, every};
use serde_json::json;

/// Why a flow is away from 1 s to 3 s.
#[derive(Debug, Clone, Copy)]
enum Cause {
    /// The network loses its packets.
    Loss,
    /// Its sender sends none.
    Pause,
    /// Its sender starts again, with another SSRC.
    Restart,
}

const CAUSES: [Cause; 3] = [Cause::Loss, Cause::Pause, Cause::Restart];

fn interrupted(plant: &Plant, flow: Flow, cause: Cause) -> Capture {
    let mut capture = plant.capture();
    match cause {
        Cause::Loss => capture.lose(flow, 1000..3000),
        Cause::Pause => capture.omit(flow, 1000..3000),
        Cause::Restart => capture.lose(flow, 1000..3000).restart(flow, 3000..),
    };
    capture
}

/// How many frames or samples of a flow there are in a second.
fn second_of(plant: &Plant, flow: Flow) -> usize {
    match flow {
        Video | Ancillary => plant.signal.frames_in(1000),
        Audio => plant.signal.samples_in(1000),
    }
}

/// What a flow of 4 s is to become, when the two in the middle are filled in this way.
fn filled(plant: &Plant, flow: Flow, filling: fn(usize) -> Run) -> [Run; 3] {
    let second = second_of(plant, flow);
    [
        Sent(0..second),
        filling(2 * second),
        Sent(3 * second..4 * second),
    ]
}

/// What stands in for a flow that has been there and has gone.
fn filling(flow: Flow) -> fn(usize) -> Run {
    match flow {
        Video => Held,
        Audio | Ancillary => Blank,
    }
}

fn assert_outages_are_filled(flow: Flow) {
    at_every_rate(4, &CAUSES, |plant, cause| {
        let outcome = plant.receive(&interrupted(plant, flow, cause), "");
        outcome
            .assert_exact(others(flow))
            .assert_runs(flow, &filled(plant, flow, filling(flow)))
            .assert_alarm_says(&[flow.name()])
            .assert_recovered();

        let has_loss = outcome.number(flow, "packets_lost") > 0.0;
        outcome.assert(
            has_loss == matches!(cause, Cause::Loss),
            "only lost packets to count as lost",
        );
    });
}

#[test]
fn audio_goes_on_over_a_held_picture_while_video_is_away() {
    assert_outages_are_filled(Video);
}

#[test]
fn video_goes_on_over_silence_while_audio_is_away() {
    assert_outages_are_filled(Audio);
}

#[test]
fn video_and_audio_go_on_while_ancillary_data_is_away() {
    assert_outages_are_filled(Ancillary);
}

#[test]
fn missing_video_may_be_black() {
    at_every_rate(4, &CAUSES, |plant, cause| {
        plant
            .receive(&interrupted(plant, Video, cause), "--missing-video black")
            .assert_exact([Audio, Ancillary])
            .assert_runs(Video, &filled(plant, Video, Blank));
    });
}

#[test]
fn an_outage_keeps_flows_of_different_delays_in_sync() {
    let cases = [
        (Video, Video),
        (Video, Audio),
        (Audio, Video),
        (Audio, Audio),
    ];
    at_every_rate(4, &cases, |plant, (away, late)| {
        plant
            .receive(
                interrupted(plant, away, Cause::Loss).delay(late, .., 150),
                "",
            )
            .assert_exact(others(away))
            .assert_runs(away, &filled(plant, away, filling(away)));
    });
}

#[test]
fn outages_of_any_length_lose_nothing_that_arrived() {
    let plant = Plant::send(Signal::new("p50", 12));
    every([Video, Audio], |flow| {
        every([20, 100, 200, 220, 10_000], |millis| {
            let second = second_of(&plant, flow);
            let gap = second * millis / 1000;
            let expected = [
                Sent(0..second),
                filling(flow)(gap),
                Sent(second + gap..12 * second),
            ];
            plant
                .receive(plant.capture().omit(flow, 1000..1000 + millis), "")
                .assert_exact(others(flow))
                .assert_runs(flow, &expected);
        });
    });
}

#[test]
fn a_flow_may_start_seconds_after_the_others() {
    at_every_rate(4, &Flow::ALL, |plant, flow| {
        let second = second_of(plant, flow);
        plant
            .receive(plant.capture().lose(flow, ..2000), "")
            .assert_exact(others(flow))
            .assert_runs(flow, &[Blank(2 * second), Sent(2 * second..4 * second)])
            .assert_alarm_says(&[flow.name()])
            .assert_recovered();
    });
}

#[test]
fn audio_just_before_the_first_picture_is_counted() {
    let plant = Plant::send(Signal::new("p50", 2));
    let mut capture = plant.capture();
    capture.lose(Video, ..100).lose(Ancillary, ..100);
    plant
        .receive(&capture, "")
        .assert_runs(Video, &[Sent(5..100)])
        .assert_runs(Audio, &[Sent(4800..96_000)])
        .assert_near(Audio, "samples_skipped", 4800.0, 0.0);
}

#[test]
fn a_flow_may_end_seconds_before_the_others() {
    at_every_rate(4, &Flow::ALL, |plant, flow| {
        let second = second_of(plant, flow);
        plant
            .receive(plant.capture().lose(flow, 2000..), "")
            .assert_exact(others(flow))
            .assert_runs(flow, &[Sent(0..2 * second), filling(flow)(2 * second)])
            .assert_stands("flow_missing", &[flow.name()]);
    });
}

#[test]
fn a_flow_may_never_come() {
    at_every_rate(2, &Flow::ALL, |plant, flow| {
        plant
            .receive(plant.capture().lose(flow, ..), "")
            .assert_exact(others(flow))
            .assert_runs(flow, &[Blank(2 * second_of(plant, flow))])
            .assert_stands("flow_missing", &[flow.name()]);
    });
}

#[test]
fn audio_and_video_may_be_away_in_turn_and_together() {
    let plant = Plant::send(Signal::new("p50", 5));
    let mut capture = plant.capture();
    capture.lose(Video, 1000..3000).lose(Audio, 2000..4000);
    plant
        .receive(&capture, "")
        .assert_exact([Ancillary])
        .assert_runs(Video, &[Sent(0..50), Held(100), Sent(150..250)])
        .assert_runs(
            Audio,
            &[Sent(0..96_000), Blank(96_000), Sent(192_000..240_000)],
        );
}

#[test]
fn nothing_is_invented_while_the_whole_signal_pauses() {
    at_every_rate(3, &[0, 100], |plant, audio_delay| {
        // This is a whole number of frames and of samples at each rate.
        let pause = (plant.signal.samples_in(2000) / 48) as i64;
        let mut capture = plant.capture();
        capture.delay(Audio, .., audio_delay);
        for flow in Flow::ALL {
            capture.delay(flow, 1000.., pause).step(flow, 1000.., pause);
        }

        let outcome = plant.receive(&capture, "");
        outcome.assert_exact(Flow::ALL).assert_recovered();
        outcome.report.assert_keys(json!({"packets_lost": 0}));
    });
}
