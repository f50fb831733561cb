//! What is said of a flow's time: its latency against the limits, its drift, and its offset from
//! the other flows.

use super::finding::{Finding, NANOS_PER_MICRO, microseconds, time, times};
use crate::report::{Plot, Section};
use crate::units::duration;
use grainline_proto::measure::{Analyser, Content, Drift, FlowAnalysis, Lock};
use grainline_proto::media::TimeSpan;
use serde_json::{Value, json};

/// No clock is off by this many parts per million: the flow is not at the rate that it claims.
const WRONG_RATE_PPM: f64 = 10_000.0;
/// In less time than this, one burst can look like a wrong rate.
const LEAST_RATE_TIME: TimeSpan = TimeSpan::from_secs(1);

/// Adds the flow's latency and its limits, and any fault in them that is not in the timeline.
pub fn add_latency(flow: &FlowAnalysis, found: &mut Finding) {
    let Some(latency) = flow.latency() else {
        return;
    };
    let limit = latency.limit;
    let is_judged =
        latency.lock == Lock::Judged && latency.times.count > 0 && flow.time_flaw.is_none();
    found.object["latency_limit_us"] = is_judged.then(|| limit.most.as_micros_f64()).into();

    if let Content::Ancillary(_) = flow.content {
        found.object["latency_us"] = Value::Null;
        if is_judged {
            found.object["latency_us"] = microseconds(&latency.times);
            found.section.fact(
                "latency",
                format!("{}, from the timestamp", times(&latency.times)),
            );
        }
    }
    if latency.lock == Lock::Unlocked && flow.time_flaw.is_none() {
        found
            .faults
            .push("has timestamps that are not locked to the capture's clock".to_owned());
    }
    if !is_judged {
        return;
    }

    let mut allowed = format!("0 to {}", duration(limit.most));
    if let Some(most) = limit.mean {
        allowed += &format!(", and {} in the mean", duration(most));
        let mean = latency.times.mean();
        if mean > most.as_nanos() as f64 && latency.times.max <= limit.most.as_nanos() as f64 {
            found
                .faults
                .push(format!("comes late, with a mean latency of {}", time(mean)));
        }
    }
    found.section.fact("latency limit", allowed);

    let plot = Plot::series("Latency, µs", NANOS_PER_MICRO, &latency.series);
    found
        .section
        .plots
        .push(plot.limit("limit", limit.most.as_micros_f64()));
}

/// Adds how fast the flow's clock runs against the capture's.
pub fn add_drift(flow: &FlowAnalysis, found: &mut Finding) {
    let drift = flow.drift();
    // Adding zero turns a negative zero into a plain one.
    let rounded = |ppm: f64| (ppm * 1e3).round() / 1e3 + 0.0;
    found.object["drift_ppm"] = drift.map(|drift| rounded(drift.ppm)).into();
    found.object["drift_uncertainty_ppm"] =
        drift.map(|drift| rounded(drift.uncertainty_ppm)).into();

    let Some(Drift {
        ppm,
        uncertainty_ppm,
    }) = drift
    else {
        return;
    };
    let text = format!(
        "{:+.2} ± {uncertainty_ppm:.2} ppm against the capture's clock",
        rounded(ppm)
    );
    found.section.fact("drift", text);

    if flow.duration() >= LEAST_RATE_TIME && ppm.abs() > WRONG_RATE_PPM + 2.0 * uncertainty_ppm {
        let way = if ppm > 0.0 { "fast" } else { "slow" };
        found.faults.push(format!(
            "has timestamps that run {:.1}% {way}",
            ppm.abs() / 1e4
        ));
    }
}

/// The offsets between flows.
pub struct Offsets {
    /// Their section of the report, if there are any.
    pub section: Option<Section>,
    /// The same for the JSON.
    pub objects: Vec<Value>,
}

/// Words how much later each flow of audio or ancillary data arrives than its video.
pub fn offsets(analyser: &Analyser) -> Offsets {
    let mut section = Section::new("Offsets between flows");
    section.row(["flow", "against", "offset"]);

    let mut objects = Vec::new();
    for flow in &analyser.flows {
        let Some(reference) = reference_for(flow, analyser) else {
            continue;
        };
        let offset = offset_between(flow, reference);
        let text = match offset {
            Some(offset) if offset < TimeSpan::ZERO => format!("{} earlier", duration(-offset)),
            Some(offset) => format!("{} later", duration(offset)),
            None => "not measured: their times cannot be compared".to_owned(),
        };

        section.row([with_kind(flow), with_kind(reference), text]);
        objects.push(json!({
            "destination": flow.destination.to_string(),
            "reference": reference.destination.to_string(),
            "offset_us": offset.map(TimeSpan::as_micros_f64),
        }));
    }
    Offsets {
        section: (!objects.is_empty()).then_some(section),
        objects,
    }
}

fn offset_between(flow: &FlowAnalysis, reference: &FlowAnalysis) -> Option<TimeSpan> {
    if flow.time_flaw.is_some() || reference.time_flaw.is_some() {
        return None;
    }
    flow.latency()?.offset_from(reference.latency()?)
}

fn with_kind(flow: &FlowAnalysis) -> String {
    let kind = match flow.content {
        Content::Video(_) => "video",
        Content::Sdi(_) => "SDI",
        Content::Audio(_) => "audio",
        _ => "ancillary data",
    };
    format!("{kind} {}", flow.destination)
}

/// Chooses video before audio, and then one of the same SDP, of the same sender, or the first.
fn reference_for<'a>(flow: &FlowAnalysis, analyser: &'a Analyser) -> Option<&'a FlowAnalysis> {
    flow.latency()?;
    let shares_sdp = |other: &FlowAnalysis| {
        analyser.described.iter().any(|description| {
            [flow, other]
                .iter()
                .all(|each| description.destinations().any(|to| to == each.destination))
        })
    };

    let candidates = analyser.flows.iter().filter(|other| {
        matches!(
            (&flow.content, &other.content),
            (
                Content::Audio(_) | Content::Ancillary(_),
                Content::Video(_) | Content::Sdi(_)
            ) | (Content::Ancillary(_), Content::Audio(_))
        )
    });
    candidates.min_by_key(|other| {
        let is_video = other.content.video().is_some();
        (!is_video, !shares_sdp(other), other.source != flow.source)
    })
}
