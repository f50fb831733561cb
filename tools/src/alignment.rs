//! The part of a receiver's summary that says when each flow arrived, and how they were joined.

use crate::summary::Summary;
use crate::units::{count, duration};
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::stream::{ReceiveCounters, SampleCounters};
use grainline_proto::wire::sdp::Kind;
use grainline_session::AlignmentReport;
use serde_json::json;

/// Adds a row and a JSON object for each flow of the signal, and for what was filled in.
pub fn summarise(signal: &Signal, counters: &ReceiveCounters, summary: &mut Summary) {
    let report = AlignmentReport::new(signal, counters);
    let received = Kind::ALL
        .into_iter()
        .filter(|&kind| report.flows[kind].is_some());
    for (index, kind) in received.enumerate() {
        let label = if index == 0 { "flows" } else { "" };
        summary.row(label, in_words(kind, counters));
    }
    if counters.samples.arrived > 0 || counters.samples.silent > 0 {
        summary.row("samples", samples_in_words(&counters.samples));
    }
    summary.keys(json!(report));
}

fn in_words(kind: Kind, counters: &ReceiveCounters) -> String {
    let timing = counters.timing[kind];
    let Some(delay) = timing.delay else {
        return format!("{} never came", kind.name());
    };

    let mut parts = vec![format!(
        "{} {} its timestamps",
        kind.name(),
        after_or_before(delay)
    )];
    if let (Some(video), false) = (counters.timing.video.delay, kind == Kind::Video) {
        parts.push(format!("{} the video", after_or_before(delay - video)));
    }
    if timing.shift.is_some() {
        parts.push("aligned by arrival".to_owned());
    }
    if let Some(ppm) = timing.drift_ppm {
        parts.push(format!("drifting by {ppm:+} ppm"));
    }

    let filled = match kind {
        Kind::Video => counters.frames_filled,
        Kind::Audio | Kind::Ancillary => 0,
    };
    for (name, number) in [
        ("steps", timing.steps),
        ("shifts", timing.shifts),
        ("outages", timing.outages),
        ("frames filled in", filled),
    ] {
        if number > 0 {
            parts.push(format!("{name} {}", count(number)));
        }
    }
    parts.join(", ")
}

fn after_or_before(span: TimeSpan) -> String {
    let word = if span < TimeSpan::ZERO {
        "before"
    } else {
        "after"
    };
    format!("{} {word}", duration(span.abs()))
}

fn samples_in_words(samples: &SampleCounters) -> String {
    let resampled = if samples.corrected < 0 {
        "taken out by resampling"
    } else {
        "added by resampling"
    };
    let mut text = format!("{} delivered", count(samples.delivered));
    for (number, what) in [
        (samples.late, "too late"),
        (samples.skipped, "skipped"),
        (samples.silent, "of silence filled in"),
        (samples.corrected.unsigned_abs(), resampled),
    ] {
        if number > 0 {
            text += &format!(", {} {what}", count(number));
        }
    }
    text
}
