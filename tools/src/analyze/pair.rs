//! What is said of two flows that are the two paths of one stream (ST 2022-7).

use super::finding::{Finding, NANOS_PER_MICRO, microseconds, times};
use crate::report::{Plot, Section, Standing, Verdict};
use crate::units::count;
use grainline_proto::measure::{Analyser, Pair};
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
/// It finds no faults, since each path's loss is already a fault of its flow.
pub fn describe(pair: &Pair, analyser: &Analyser) -> Finding {
    let [first, second] = pair.flows.map(|index| &analyser.flows[index]);
    let lost_on_first = first.count().lost;
    let lost_on_second = second.count().lost;
    let lost_on_both = pair.merged().lost;
    let class = class_for(pair.skew.max);

    let mut section = Section::new(format!(
        "Two paths (ST 2022-7), {} and {}",
        first.destination, second.destination
    ));
    section.badge = Some(match lost_on_both {
        0 => Verdict::new(Standing::Good, "whole"),
        _ => Verdict::new(Standing::Bad, "loss on both"),
    });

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
