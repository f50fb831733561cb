//! The analyser's findings as a whole, as a report and as JSON.

use super::finding::Finding;
use super::input::Input;
use super::{flow, pair};
use crate::report::{Report, Section, Standing, Verdict};
use crate::summary::Summary;
use crate::units::{bit_rate, count};
use grainline_proto::Result;
use grainline_proto::measure::{Analyser, Content, FlowAnalysis};
use serde_json::json;
use std::collections::BTreeSet;

/// Flows beyond this many get a row and their JSON, and no section.
const MAX_SECTIONS: usize = 64;
/// The verdict names this many faulty flows, and counts the rest.
const MAX_NAMED_FAULTS: usize = 3;

/// The headings of the overview's table.
const HEADINGS: [&str; 7] = [
    "destination",
    "source",
    "holds",
    "packets",
    "lost",
    "rate",
    "verdict",
];

/// A flow, with what is said of it.
struct Described<'a> {
    flow: &'a FlowAnalysis,
    found: Finding,
}

impl Described<'_> {
    /// The word or two beside the heading of its section. For video, that is the sender type.
    fn badge(&self) -> &str {
        self.found
            .section
            .badge
            .as_ref()
            .map_or("", |badge| &badge.text)
    }
}

/// Makes the report, and puts the same findings in `summary` as JSON.
///
/// The report is an overview, a section for each flow, and a section for each pair of paths.
pub fn report(analyser: &Analyser, input: &Input, summary: &mut Summary) -> Result<Report> {
    let mut flows = Vec::new();
    for flow in &analyser.flows {
        let found = flow::describe(flow)?;
        flows.push(Described { flow, found });
    }
    flows.sort_by_key(|described| rank(&described.flow.content));

    let verdict = verdict(&flows);
    let mut sections = vec![overview(&flows, analyser, input)];

    let mut flow_objects = Vec::new();
    let mut flow_sections = 0;
    for Described { found, .. } in flows {
        flow_objects.push(found.object);
        if flow_sections < MAX_SECTIONS && !found.section.facts.is_empty() {
            sections.push(found.section);
            flow_sections += 1;
        }
    }

    let mut pair_objects = Vec::new();
    for pair in analyser.pairs() {
        let found = pair::describe(pair, analyser);
        pair_objects.push(found.object);
        sections.push(found.section);
    }

    summary.keys(json!({
        "verdict": verdict.text,
        "packets": input.packets,
        "packets_not_udp": packets_not_udp(analyser, input),
        "packets_filler": input.fillers,
        "packets_unlisted": analyser.unlisted,
        "packets_unseen": input.unseen,
        "flows": flow_objects,
        "pairs": pair_objects,
    }));
    Ok(Report {
        title: format!("Analysis of {}", input.name),
        verdict,
        sections,
    })
}

/// Where flows of this content come in the report.
fn rank(content: &Content) -> u8 {
    match content {
        Content::Video(_) => 0,
        Content::Audio(_) => 1,
        Content::Ancillary(_) => 2,
        Content::Ptp(_) => 3,
        Content::Other(_) => 4,
    }
}

fn packets_not_udp(analyser: &Analyser, input: &Input) -> u64 {
    let in_flows: u64 = analyser.flows.iter().map(|flow| flow.packets).sum();
    input
        .packets
        .saturating_sub(input.fillers + analyser.unlisted + in_flows)
}

/// The first section: the count of packets, and a row for each flow.
fn overview(flows: &[Described], analyser: &Analyser, input: &Input) -> Section {
    let mut section = Section::new("Flows");
    section.fact("packets", packets_in_words(analyser, input));

    if !flows.is_empty() {
        section.row(HEADINGS);
    }
    for described in flows {
        let flow = described.flow;
        section.row([
            flow.destination.to_string(),
            flow.source.to_string(),
            described.found.holds.clone(),
            count(flow.packets),
            count(flow.count().lost),
            bit_rate(flow.bytes, flow.duration()),
            described.badge().to_owned(),
        ]);
    }
    section
}

/// The count of packets, with a remark on any that could not be judged in full.
fn packets_in_words(analyser: &Analyser, input: &Input) -> String {
    let mut text = count(input.packets);
    let mut remark = |packets: u64, remark: &str| {
        if packets > 0 {
            text += &format!("; {} {remark}", count(packets));
        }
    };

    let cut_short = analyser.flows.iter().map(|flow| flow.cut_short).sum();
    let not_udp = packets_not_udp(analyser, input);
    remark(cut_short, "are cut short, so only their headers are judged");
    remark(input.fillers, "are a wire pacer's fillers");
    remark(not_udp, "are not whole UDP over IPv4, and are left out");
    remark(
        analyser.unlisted,
        "are of flows beyond the limit, and are left out",
    );
    remark(
        input.unseen,
        "more came faster than they could be read, and show as lost: \
         the fault is not their flows'",
    );
    text
}

/// The conclusion: the first few faults, or else how the video is paced.
fn verdict(flows: &[Described]) -> Verdict {
    let all = match flows.len() {
        0 => return Verdict::new(Standing::Neutral, "No UDP flow was seen."),
        1 => "1 flow".to_owned(),
        many => format!("{many} flows"),
    };

    let mut faults = Vec::new();
    let mut paces = BTreeSet::new();
    for described in flows {
        let Described { flow, found } = described;
        if !found.faults.is_empty() {
            faults.push(format!(
                "{} {}",
                flow.destination,
                found.faults.join(", and ")
            ));
        }
        if let Content::Video(_) = flow.content {
            paces.insert(described.badge());
        }
    }

    if faults.is_empty() {
        let mut text = format!("No fault in {all}.");
        if !paces.is_empty() {
            text += &format!(
                " The video's pacing is {}.",
                Vec::from_iter(paces).join(" and ")
            );
        }
        return Verdict::new(Standing::Good, text);
    }

    let faulty = faults.len();
    if faulty > MAX_NAMED_FAULTS {
        faults.truncate(MAX_NAMED_FAULTS);
        faults.push(format!("and {} more", faulty - MAX_NAMED_FAULTS));
    }
    let text = format!("Faults in {faulty} of {all}: {}.", faults.join("; "));
    Verdict::new(Standing::Bad, text)
}
