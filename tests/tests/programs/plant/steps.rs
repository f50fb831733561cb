//! Timestamps that step, or that never had the others' origin.

use super::{at_every_rate, others};
use grainline_tests::edited::Flow::{self, Ancillary, Audio, Video};
use grainline_tests::edited::{Plant, Run, Signal, every};
use serde_json::json;

/// TAI against UTC, a leap second, and a servo's correction, in milliseconds.
const STEPS: [i64; 6] = [37_000, -37_000, 1000, -1000, 100, -100];

fn assert_steps_are_followed(flow: Flow) {
    at_every_rate(4, &STEPS, |plant, millis| {
        let outcome = plant.receive(plant.capture().step(flow, 2000.., millis), "");
        outcome
            .assert_exact(Flow::ALL)
            .assert_near(flow, "steps", 1.0, 0.0)
            .report
            .assert_keys(json!({"packets_lost": 0, "frames_damaged": 0}));

        let is_event = |line: &str| line.contains(flow.name()) && line.contains("stepped by");
        outcome.assert(outcome.report.stderr.lines().any(is_event), "an event");
        for other in others(flow) {
            outcome.assert_near(other, "steps", 0.0, 0.0);
        }
    });
}

#[test]
fn a_step_of_the_video_is_followed() {
    assert_steps_are_followed(Video);
}

#[test]
fn a_step_of_the_audio_is_followed() {
    assert_steps_are_followed(Audio);
}

#[test]
fn a_step_of_the_ancillary_data_is_followed() {
    assert_steps_are_followed(Ancillary);
}

#[test]
fn a_step_of_all_flows_together_is_followed() {
    at_every_rate(4, &STEPS, |plant, millis| {
        let mut capture = plant.capture();
        for flow in Flow::ALL {
            capture.step(flow, 2000.., millis);
        }

        let outcome = plant.receive(&capture, "");
        outcome.assert_exact(Flow::ALL).assert_recovered();
        outcome.report.assert_says("stepped by");
    });
}

#[test]
fn devices_that_take_a_step_in_turn_stay_in_sync() {
    at_every_rate(6, &[37_000, -1000], |plant, millis| {
        let mut capture = plant.capture();
        capture
            .delay(Audio, .., 100)
            .step(Audio, 1000.., millis)
            .step(Video, 2000.., millis)
            .step(Ancillary, 3000.., millis);
        plant
            .receive(&capture, "")
            .assert_exact(Flow::ALL)
            .assert_recovered();
    });
}

#[test]
fn a_step_that_is_taken_back_leaves_no_trace() {
    at_every_rate(4, &Flow::ALL, |plant, flow| {
        plant
            .receive(plant.capture().step(flow, 1000..2000, 37_000), "")
            .assert_exact(Flow::ALL)
            .assert_near(flow, "steps", 2.0, 0.0)
            .assert_recovered();
    });
}

#[test]
fn one_audio_packet_with_a_wild_timestamp_moves_nothing_after_it() {
    let plant = Plant::send(Signal::new("p50", 3));
    every([37_000, -37_000, 100], |millis| {
        plant
            .receive(plant.capture().step(Audio, 1010..1011, millis), "")
            .assert_exact(Flow::ALL)
            .assert_recovered();
    });
}

#[test]
fn a_flow_with_an_origin_of_its_own_is_aligned_by_arrival() {
    at_every_rate(3, &Flow::ALL, |plant, flow| {
        let outcome = plant.receive(plant.capture().step(flow, .., 12_345_678), "");
        outcome
            .assert_unbroken([Video])
            .assert_complete([Ancillary]);

        // Arrival tells the time only to a packet or two, and audio before the first picture is
        // left out.
        let pictures = outcome.pictures[0].clone();
        let samples = plant.signal.samples();
        let is_close = match &outcome.samples[..] {
            [Run::Blank(silence), Run::Sent(run), ..] => {
                *silence <= 96 && run.len() >= samples - 96
            }
            [Run::Sent(run), ..] => run.len() >= samples - 96,
            _ => false,
        };
        outcome.assert(
            is_close && matches!(pictures, Run::Sent(_)),
            "audio within 2 ms of its picture",
        );
    });
}
