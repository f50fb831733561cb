//! Senders whose clocks run at different rates, and locked ones that only seem to.

use grainline_tests::edited::Flow::{self, Ancillary, Audio, Video};
use grainline_tests::edited::{Capture, Outcome, Plant, Signal, every, tone};

/// At 500 ppm this gives 60 ms, which nobody could take for lip sync.
const SECONDS: usize = 120;

fn send_tone() -> Plant {
    Plant::send(Signal::with_tone("p25", SECONDS))
}

fn declare_unlocked(capture: &mut Capture, flow: Flow) -> &mut Capture {
    capture.describe(flow, "mediaclk:direct=0", "mediaclk:sender")
}

/// Fails unless audio whose clock is so much slower than the video's has no click, and stays within
/// so many milliseconds of its pictures. Returns its length in samples.
#[track_caller]
fn assert_in_sync(outcome: &Outcome, ppm: i64, margin: f64) -> usize {
    let stretch = 1.0 + ppm as f64 / 1e6;
    let pulses = tone::pulses(&outcome.pcm);
    outcome.assert(pulses.len() == SECONDS, "a pulse for each second");

    for (second, found) in pulses.into_iter().enumerate() {
        let error = found - (second as f64 + 0.5) * 1000.0 * stretch;
        let claim = format!("sync within {margin} ms in second {second}, not {error:.1} ms");
        outcome.assert(error.abs() <= margin, &claim);
    }
    tone::assert_unbroken(&outcome.pcm)
}

/// Fails unless the audio is in sync, the other flows are untouched, and the drift is reported.
#[track_caller]
fn assert_followed(outcome: &Outcome, ppm: i64, margin: f64) {
    outcome.assert_unbroken([Video, Ancillary]);
    let length = assert_in_sync(outcome, ppm, margin);

    let corrected = length.abs_diff(SECONDS * 48_000) as f64;
    let counted = outcome.number(Audio, "samples_corrected").abs();
    outcome.assert(
        (counted - corrected).abs() <= 0.1 * corrected,
        &format!("about {corrected} samples to be counted as corrected"),
    );

    let drift = outcome.number(Audio, "drift_ppm").abs();
    outcome.assert(
        (drift / ppm.abs() as f64 - 1.0).abs() < 0.2,
        &format!("a drift of about {ppm} ppm"),
    );
}

#[test]
fn audio_on_its_senders_own_clock_stays_in_sync_without_a_click() {
    let plant = send_tone();
    every([(500, 1), (-500, 1), (200, 5)], |(ppm, jitter)| {
        let mut capture = plant.capture();
        declare_unlocked(&mut capture, Audio)
            .step(Audio, .., 12_345_678)
            .slow_clock(Audio, ppm)
            .jitter(Audio, jitter);
        assert_followed(&plant.receive(&capture, ""), ppm, 15.0);
    });
}

#[test]
fn audio_that_claims_to_be_locked_and_drifts_is_followed_too() {
    let plant = send_tone();
    every([500, -500], |ppm| {
        let outcome = plant.receive(plant.capture().slow_clock(Audio, ppm), "");
        assert_followed(&outcome, ppm, 30.0);
    });
}

#[test]
fn locked_audio_follows_video_that_drifts() {
    let plant = send_tone();
    every([500, -500], |ppm| {
        let mut capture = plant.capture();
        for flow in [Video, Ancillary] {
            declare_unlocked(&mut capture, flow).slow_clock(flow, ppm);
        }
        assert_followed(&plant.receive(&capture, ""), -ppm, 30.0);
    });
}

#[test]
fn drift_is_followed_through_a_step_and_an_outage_of_the_video() {
    let plant = send_tone();
    let mut capture = plant.capture();
    declare_unlocked(&mut capture, Audio)
        .slow_clock(Audio, 500)
        .step(Audio, 40_000.., -37_000)
        .omit(Video, 60_000..70_000);

    let outcome = plant.receive(&capture, "");
    outcome.assert_unbroken([Ancillary]);
    assert_in_sync(&outcome, 500, 15.0);
}

#[test]
fn a_software_sender_that_stalls_leaves_no_gap() {
    let plant = Plant::send(Signal::with_tone("p50", 10));
    let stalls = [(0, 150), (0, 1500), (20, 1500), (1000, 1150), (4000, 5500)];
    every([0, 3000], |video_start| {
        every(stalls, |(from, to)| {
            let mut capture = plant.capture();
            declare_unlocked(&mut capture, Audio)
                .remove(Ancillary)
                .step(Audio, .., 12_345_678)
                .jitter(Audio, 30)
                .stall(Audio, from..to)
                .omit(Video, ..video_start)
                .stall(Video, 4000..4100)
                .omit(Video, 4100..4400);

            // What comes in the first burst may be from before the first picture.
            let outcome = plant.receive(&capture, "--max-delay 2000");
            outcome.assert_near(Audio, "samples_late", 0.0, 0.0);
            assert!(tone::assert_unbroken(&outcome.pcm) > 6 * 48_000);
        });
    });
}

#[test]
fn locked_audio_stays_bit_exact_through_jitter() {
    let plant = Plant::send(Signal::new("p59.94", 30));
    every([2, 40, 150], |millis| {
        plant
            .receive(plant.capture().jitter(Audio, millis), "")
            .assert_exact(Flow::ALL)
            .assert_near(Audio, "samples_corrected", 0.0, 0.0)
            .assert_no_alarm();
    });
}

#[test]
fn locked_audio_stays_bit_exact_when_its_route_gets_longer() {
    let plant = Plant::send(Signal::new("p50", 30));
    every([Audio, Video], |flow| {
        plant
            .receive(plant.capture().delay(flow, 5000.., 60), "")
            .assert_exact(Flow::ALL)
            .assert_no_alarm();
    });
}

#[test]
fn flows_that_drift_together_stay_bit_exact() {
    let plant = Plant::send(Signal::new("p25", 60));
    every([1000, -1000], |ppm| {
        let mut capture = plant.capture();
        for flow in Flow::ALL {
            capture.slow_clock(flow, ppm);
        }
        plant
            .receive(&capture, "")
            .assert_exact(Flow::ALL)
            .assert_no_alarm();
    });
}
