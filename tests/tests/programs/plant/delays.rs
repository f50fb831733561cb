//! Flows with true timestamps that arrive at different times.

use super::{at_every_rate, others};
use grainline_tests::edited::Flow::{self, Ancillary, Audio, Video};
use grainline_tests::edited::Run::{Blank, Sent};
use grainline_tests::edited::{Outcome, Plant, Signal, every, sent};
use serde_json::json;

/// Fails unless the audio is reported to be so much later than the video.
#[track_caller]
fn assert_offset(outcome: &Outcome, millis: i64) {
    // An audio packet leaves a millisecond after its first sample, and video has an offset too.
    let error = outcome.report.number("av_offset_us") - millis as f64 * 1000.0;
    outcome.assert(error.abs() < 2500.0, &format!("an offset of {millis} ms"));
}

#[test]
fn flows_that_arrive_together_are_exact() {
    at_every_rate(
        2,
        &["", "--max-delay 0", "--max-delay 1000"],
        |plant, options| {
            let outcome = plant.receive(&plant.capture(), options);
            outcome.assert_exact(Flow::ALL).assert_no_alarm();
            assert_offset(&outcome, 0);
            for flow in Flow::ALL {
                outcome
                    .assert_near(flow, "steps", 0.0, 0.0)
                    .assert_near(flow, "shift_us", 0.0, 0.0);
            }
        },
    );
}

#[test]
fn a_flow_that_is_late_within_the_limit_is_in_sync() {
    let cases = [
        (Audio, 30),
        (Audio, 100),
        (Audio, 190),
        (Video, 30),
        (Video, 100),
        (Video, 190),
        (Ancillary, 20),
        (Ancillary, 100),
        (Ancillary, 190),
    ];
    at_every_rate(2, &cases, |plant, (flow, millis)| {
        let outcome = plant.receive(plant.capture().delay(flow, .., millis), "");
        outcome
            .assert_exact(Flow::ALL)
            .assert_no_alarm()
            .assert_near(flow, "delay_us", millis as f64 * 1000.0, 2500.0)
            .report
            .assert_keys(json!({"packets_lost": 0, "packets_late": 0, "frames_damaged": 0}));

        match flow {
            Video => assert_offset(&outcome, -millis),
            Audio => assert_offset(&outcome, millis),
            Ancillary => assert_offset(&outcome, 0),
        }
    });
}

#[test]
fn only_the_differences_between_delays_count() {
    // The last two are a receiver whose clock is 37 s from the plant's.
    let cases = [
        [0, 60, 150],
        [150, 0, 60],
        [900, 1000, 950],
        [37_000, 37_100, 37_020],
        [-37_000, -37_100, -37_020],
    ];
    at_every_rate(2, &cases, |plant, delays| {
        let mut capture = plant.capture();
        for (flow, millis) in Flow::ALL.into_iter().zip(delays) {
            capture.delay(flow, .., millis);
        }

        let outcome = plant.receive(&capture, "");
        outcome.assert_exact(Flow::ALL).assert_no_alarm();
        assert_offset(&outcome, delays[1] - delays[0]);
    });
}

#[test]
fn a_higher_limit_keeps_a_later_flow_in_sync() {
    at_every_rate(2, &Flow::ALL, |plant, flow| {
        plant
            .receive(plant.capture().delay(flow, .., 400), "--max-delay 500")
            .assert_exact(Flow::ALL)
            .assert_no_alarm();
    });
}

#[test]
fn a_flow_that_is_late_beyond_the_limit_is_whole_and_shifted_with_an_alarm() {
    let cases = [
        (Audio, 400, ""),
        (Audio, 230, ""),
        (Audio, 1500, ""),
        (Audio, 100, "--max-delay 50"),
        (Video, 400, ""),
        (Ancillary, 400, ""),
    ];
    at_every_rate(3, &cases, |plant, (flow, millis, options)| {
        let outcome = plant.receive(plant.capture().delay(flow, .., millis), options);
        outcome
            .assert_unbroken([Video, Audio])
            .assert_complete([Ancillary]);
        outcome.assert_alarm_says(&["shift"]);

        if flow == Audio {
            // The shift that is reported is the one in the files.
            let [Blank(silence), ..] = outcome.samples[..] else {
                panic!("the audio is not shifted: {:?}", outcome.samples);
            };
            let shift_us = silence as f64 / 0.048;
            outcome.assert_near(Audio, "shift_us", shift_us, 1000.0);
            outcome.assert(
                shift_us < (millis + 40) as f64 * 1000.0,
                "a shift of no more than the delay",
            );
            assert_offset(&outcome, millis);
        }
    });
}

#[test]
fn a_delay_that_changes_within_the_limit_changes_nothing() {
    at_every_rate(4, &Flow::ALL, |plant, flow| {
        let longer_route = plant.receive(plant.capture().delay(flow, 2000.., 80), "");
        longer_route.assert_exact(Flow::ALL).assert_no_alarm();

        let stall = plant.receive(plant.capture().stall(flow, 2000..2150), "");
        stall.assert_exact(Flow::ALL).assert_no_alarm();
    });
}

#[test]
fn a_stall_beyond_the_limit_leaves_the_others_exact_and_ends_in_sync() {
    at_every_rate(5, &[Audio, Ancillary], |plant, flow| {
        let outcome = plant.receive(plant.capture().stall(flow, 1000..1600), "");
        outcome.assert_exact(others(flow)).assert_recovered();

        let total = match flow {
            Audio => plant.signal.samples(),
            Video | Ancillary => plant.signal.frames(),
        };
        let ends_in_sync = matches!(
            outcome.runs(flow).last(),
            Some(Sent(last)) if last.end == total && last.len() >= total / 2
        );
        outcome.assert(ends_in_sync, "the second half to be exact");
    });
}

#[test]
fn captions_that_are_stamped_beside_their_frame_go_with_it() {
    at_every_rate(
        2,
        &[(-6, 0), (-6, -6), (-6, 100), (3, 0)],
        |plant, (stamp, delay)| {
            let mut capture = plant.capture();
            capture
                .step(Ancillary, .., stamp)
                .delay(Ancillary, .., delay);
            plant
                .receive(&capture, "")
                .assert_exact(Flow::ALL)
                .assert_no_alarm();
        },
    );
}

#[test]
fn captions_that_are_sent_only_now_and_then_go_with_their_frames() {
    let plant = Plant::send(Signal::new("p50", 5));
    every([0, 20, 100], |millis| {
        let mut capture = plant.capture();
        capture
            .omit(Ancillary, ..500)
            .omit(Ancillary, 520..1000)
            .omit(Ancillary, 1040..4000)
            .omit(Ancillary, 4020..)
            .delay(Ancillary, .., millis);

        let expected = [
            Blank(25),
            Sent(25..26),
            Blank(24),
            Sent(50..52),
            Blank(148),
            Sent(200..201),
            Blank(49),
        ];
        let outcome = plant.receive(&capture, "");
        outcome.assert_exact([Video, Audio]);
        if millis == 0 {
            outcome.assert_runs(Ancillary, &expected);
        }

        // Nothing can tell a receiver to wait for a flow that is silent, so a late caption may go
        // with a later frame. It is counted if it does.
        let delivered = [Sent(25..26), Sent(50..52), Sent(200..201)];
        outcome.assert(sent(&outcome.captions) == delivered, "all four captions");
        let is_counted = outcome.report.number("anc_shifted") > 0.0;
        outcome.assert(
            is_counted != (outcome.captions == expected),
            "anc_shifted to tell whether captions moved",
        );
    });
}
