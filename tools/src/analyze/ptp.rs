//! What is said of a flow of PTP messages.

use super::finding::Finding;
use crate::report::Section;
use crate::units::count;
use grainline_proto::measure::PtpAnalysis;
use serde_json::json;

/// Words the flow's domains, messages and grandmaster. Nothing about them is judged.
pub fn describe(ptp: &PtpAnalysis) -> Finding {
    let domains: Vec<_> = ptp.domains.iter().map(ToString::to_string).collect();
    let messages: Vec<_> = ptp
        .messages
        .iter()
        .map(|(name, &times)| format!("{} {name}", count(times)))
        .collect();
    let grandmaster = ptp
        .grandmaster
        .map(|identity| identity.map(|byte| format!("{byte:02X}")).join("-"));

    let mut section = Section::default();
    section.fact("messages", messages.join(", "));
    if let Some(grandmaster) = &grandmaster {
        section.fact("grandmaster", grandmaster);
    }

    Finding {
        holds: format!("PTP, domain {}", domains.join(", ")),
        section,
        object: json!({
            "kind": "ptp",
            "domains": ptp.domains,
            "messages": ptp.messages,
            "grandmaster": grandmaster,
        }),
        faults: Vec::new(),
    }
}
