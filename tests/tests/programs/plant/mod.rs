//! Signals from several devices: flows that are late, step, drift, stop, or belie their SDP.

mod contradictions;
mod delays;
mod drift;
mod outages;
mod peers;
mod recording;
mod steps;

use grainline_tests::edited::{Flow, Plant, Signal, every};

/// Whole and fractional rates, progressive and interlaced.
const RATES: [&str; 3] = ["p50", "p59.94", "i59.94"];

/// Checks every case on a signal of so many seconds at each of [`RATES`].
#[track_caller]
fn at_every_rate<Case: std::fmt::Debug + Copy>(
    seconds: usize,
    cases: &[Case],
    check: impl Fn(&Plant, Case),
) {
    every(RATES, |rate| {
        let plant = Plant::send(Signal::new(rate, seconds));
        every(cases.iter().copied(), |case| check(&plant, case));
    });
}

/// The two flows other than this one.
fn others(flow: Flow) -> impl Iterator<Item = Flow> {
    Flow::ALL.into_iter().filter(move |other| *other != flow)
}
