//! What is said of an ST 2110-30 or -31 flow.

use super::finding::{
    Finding, NANOS_PER_MICRO, clock_meaning, clock_name, microseconds, time, times,
};
use crate::report::{Plot, Section, Standing, Verdict};
use crate::units::duration;
use grainline_proto::measure::AudioAnalysis;
use serde_json::{Value, json};

/// Words the flow's format and how steadily its packets came. Unless `is_timed`, the
/// capture's times cannot show that.
pub fn describe(audio: &AudioAnalysis, is_timed: bool) -> Finding {
    let format = audio.found.format;
    let packet_time = audio.packet_time();
    let limit = audio.delay_factor_limit;

    let mut section = Section::default();
    let mut faults = Vec::new();
    if !is_timed {
        section.badge = Some(Verdict::new(Standing::Neutral, "not judged"));
    } else if audio.delay_factor.max <= limit.as_nanos() as f64 {
        section.badge = Some(Verdict::new(Standing::Good, "steady"));
    } else {
        section.badge = Some(Verdict::new(Standing::Bad, "unsteady"));
        faults.push("has too high a delay factor".to_owned());
    }

    let samples = audio.found.packet_samples;
    let highest = time(audio.delay_factor.max);
    section.fact(
        "audio",
        format!(
            "{format}, {samples} samples or {} a packet",
            duration(packet_time)
        ),
    );
    section.fact(
        "delay factor",
        format!(
            "up to {highest} in a second, of {} allowed",
            duration(limit)
        ),
    );
    section.fact("clock", clock_meaning(audio.clock, "latency"));
    if audio.latency.count > 0 {
        section.fact(
            "latency",
            format!("{}, from the timestamp", times(&audio.latency)),
        );
    }

    let plot = Plot::series("Delay factor, µs", NANOS_PER_MICRO, &audio.delay_series);
    section
        .plots
        .push(plot.limit("limit", limit.as_micros_f64()));

    Finding {
        holds: format.to_string(),
        section,
        object: object(audio),
        faults,
    }
}

fn object(audio: &AudioAnalysis) -> Value {
    let format = audio.found.format;
    json!({
        "kind": "audio",
        "encoding": format.encoding(),
        "channels": format.channels,
        "sample_rate": format.rate,
        "packet_time_us": audio.packet_time().as_micros_f64().round() as i64,
        "delay_factor_us": microseconds(&audio.delay_factor),
        "clock": clock_name(audio.clock),
        "latency_us": microseconds(&audio.latency),
    })
}
