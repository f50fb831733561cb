//! What is said of two flows that are the two paths of one stream (ST 2022-7).

use super::finding::{Finding, NANOS_PER_MICRO, microseconds, times};
use super::timeline::Capture;
use crate::report::{Plot, Section, Standing, Verdict};
use crate::units::count;
use grainline_proto::measure::{Analyser, Fault, Pair};
use grainline_proto::media::TimeSpan;
use serde_json::json;

/// The receiver classes of ST 2022-7, each with the most skew that it absorbs, from the least.
const CLASSES: [(&str, TimeSpan); 4] = [
    ("D", TimeSpan::from_micros(150)),
    ("A", TimeSpan::from_millis(10)),
    ("B", TimeSpan::from_millis(50)),
    ("C", TimeSpan::from_millis(150)),
];

/// Words the skew between the paths, and the loss that merging them would leave.
///
/// Only too much skew is a fault here, since each path's loss or silence is one of its flow.
pub fn describe(pair: &Pair, analyser: &Analyser, capture: Capture) -> Finding {
    let [first, second] = pair.flows.map(|index| &analyser.flows[index]);
    let lost_on_first = first.count().lost;
    let lost_on_second = second.count().lost;
    let lost_on_both = pair.merged().lost;
    let class = class_for(pair.skew.max);

    let mut section = Section::new(format!(
        "Two paths (ST 2022-7), {} and {}",
        first.destination, second.destination
    ));
    let has_silence = [first, second]
        .into_iter()
        .flat_map(|flow| capture.histories(flow))
        .any(|history| {
            matches!(
                history.total.fault,
                Fault::LateStart | Fault::Pause | Fault::Stop
            )
        });
    section.badge = Some(match lost_on_both {
        1.. if capture.explains_loss(lost_on_both) => Verdict::new(Standing::Neutral, "not judged"),
        1.. => Verdict::new(Standing::Bad, "loss on both"),
        0 if has_silence => Verdict::new(Standing::Bad, "a path fell silent"),
        0 if class.is_none() => Verdict::new(Standing::Bad, "too much skew"),
        0 => Verdict::new(Standing::Good, "whole"),
    });

    let mut faults = Vec::new();
    if class.is_none() {
        faults.push(format!(
            "{} and {} are too far apart for any receiver",
            first.destination, second.destination
        ));
    }

    section.fact("skew", times(&pair.skew));
    match class {
        Some(class) => section.fact("receiver", format!("class {class} absorbs that")),
        None => section.fact("receiver", "no class absorbs that"),
    }
    let loss = format!(
        "{} on the first, {} on the second, {} on both",
        count(lost_on_first),
        count(lost_on_second),
        count(lost_on_both)
    );
    section.fact("loss", loss);

    let title = "How much later the second is, µs";
    section
        .plots
        .push(Plot::series(title, NANOS_PER_MICRO, &pair.skew_series));

    Finding {
        section,
        faults,
        object: json!({
            "destinations": [first.destination.to_string(), second.destination.to_string()],
            "packets_on_both": pair.skew.count,
            "packets_lost_each": [lost_on_first, lost_on_second],
            "packets_lost": lost_on_both,
            "skew_us": microseconds(&pair.skew),
            "class": class,
        }),
        ..Finding::default()
    }
}

/// The class of receiver with the smallest buffer that absorbs this skew, if any does.
fn class_for(skew_nanos: f64) -> Option<&'static str> {
    for (class, most) in CLASSES {
        if skew_nanos <= most.as_nanos() as f64 {
            return Some(class);
        }
    }
    None
}
