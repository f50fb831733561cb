//! What is said of one flow, and the wording that every kind of flow shares.

use crate::report::Section;
use crate::units::duration;
use grainline_proto::measure::{CaptureClock, Extent};
use grainline_proto::media::TimeSpan;
use serde_json::{Value, json};

/// The analyser measures times in nanoseconds, and plots and JSON give them in microseconds.
pub const NANOS_PER_MICRO: f64 = 1e3;

/// What is said of one flow, to people and to programs.
#[derive(Default)]
pub struct Finding {
    /// What the flow carries, in a few words.
    pub holds: String,
    /// The flow's section of the report.
    pub section: Section,
    /// The flow's object in the JSON.
    pub object: Value,
    /// What is wrong with it. Each goes on from the flow's address as a sentence.
    pub faults: Vec<String>,
}

/// The least, the mean and the most as JSON, each divided by `unit`. With no values it is null.
pub fn figures(extent: &Extent, unit: f64) -> Value {
    if extent.count == 0 {
        return Value::Null;
    }
    json!({
        "min": extent.min / unit,
        "mean": extent.mean().round() / unit,
        "max": extent.max / unit,
    })
}

/// The least, the mean and the most of some times, as JSON in microseconds.
pub fn microseconds(extent: &Extent) -> Value {
    figures(extent, NANOS_PER_MICRO)
}

/// The least, the mean and the most of some times, in words.
pub fn times(extent: &Extent) -> String {
    format!(
        "min {}, mean {}, max {}",
        time(extent.min.round()),
        time(extent.mean().round()),
        time(extent.max.round())
    )
}

/// A measured time in words. A fraction of a nanosecond is cut off.
pub fn time(nanos: f64) -> String {
    duration(TimeSpan::from_nanos(nanos as i64))
}

/// What the JSON calls a capture's clock.
pub fn clock_name(clock: CaptureClock) -> &'static str {
    match clock {
        CaptureClock::Ptp => "ptp",
        CaptureClock::Utc(_) => "utc",
        CaptureClock::Free => "free",
    }
}

/// What a capture's clock means for a flow. `needs_ptp` names what a free clock cannot judge.
pub fn clock_meaning(clock: CaptureClock, needs_ptp: &str) -> String {
    match clock {
        CaptureClock::Ptp => "the capture's, which agrees with the flow's timestamps".to_owned(),
        CaptureClock::Utc(seconds) => format!("the capture's is UTC, so {seconds} s are added"),
        CaptureClock::Free => {
            format!("the capture's is not the flow's, so {needs_ptp} cannot be judged")
        }
    }
}
