//! The analyser's findings as a whole, as a report and as JSON.

use super::finding::Finding;
use super::gap::{self, Gap, Weight};
use super::input::Input;
use super::timeline::{self, Capture};
use super::verdict::{Gates, Grounds};
use super::{flow, pair, sync};
use crate::report::{Report, Section, Standing};
use crate::summary::Summary;
use crate::units::{bit_rate, count};
use grainline_proto::Result;
use grainline_proto::measure::{Analyser, Content, FlowAnalysis};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::sdp::Description;
use serde_json::json;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddrV4;

/// Flows beyond this many get a row and their JSON, and no section.
const MAX_SECTIONS: usize = 64;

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
/// The report is an overview, what was not judged, the timeline, the offsets, a section for each
/// flow, and one for each pair of paths. `gaps` are those that the caller knows of.
pub fn report(
    analyser: &Analyser,
    input: &Input,
    gaps: Vec<Gap>,
    gates: Gates,
    summary: &mut Summary,
) -> Result<Report> {
    let capture = Capture {
        start: analyser
            .span
            .as_ref()
            .map_or(TaiTime::EPOCH, |span| span.start),
        unseen: input.unseen,
        was_blind: input.was_blind,
    };
    let mut flows = Vec::new();
    for flow in &analyser.flows {
        let found = flow::describe(flow, capture)?;
        flows.push(Described { flow, found });
    }
    flows.sort_by_key(|described| rank(&described.flow.content));
    let pairs: Vec<_> = analyser
        .pairs()
        .map(|pair| pair::describe(pair, analyser, capture))
        .collect();

    let mut grounds = grounds(&flows);
    let mut overview = overview(&flows, analyser, input);
    let absent = absent(analyser);
    for destination in &absent {
        log::warn!("the SDP names {destination}, and no packet went there");
        overview.fact("absent", format!("{destination}, which an SDP names"));
        grounds.flows += 1;
        grounds
            .faults
            .push(format!("{destination} is absent, though an SDP names it"));
    }
    grounds
        .faults
        .extend(pairs.iter().flat_map(|pair| pair.faults.clone()));
    grounds.gaps.splice(
        ..0,
        gap::of_capture(analyser, input).into_iter().chain(gaps),
    );
    grounds.gaps.sort_by_key(|gap| Reverse(gap.weight));

    let conclusion = grounds.conclude(analyser, gates);
    let timeline = timeline::describe(&analyser.flows, capture);
    let offsets = sync::offsets(analyser);
    let mut sections = vec![overview];
    sections.extend(gap_section(&grounds.gaps));
    sections.extend(timeline.section);
    sections.extend(offsets.section);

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
    for found in pairs {
        pair_objects.push(found.object);
        sections.push(found.section);
    }

    summary.missed_limit = conclusion.missed_gate;
    summary.keys(json!({
        "verdict": conclusion.verdict.text,
        "result": conclusion.result,
        "faults": grounds.faults,
        "not_judged": Vec::from_iter(grounds.gaps.iter().map(|gap| &gap.text)),
        "absent": Vec::from_iter(absent.iter().map(ToString::to_string)),
        "packets": input.packets,
        "packets_not_udp": packets_not_udp(analyser, input),
        "packets_filler": input.fillers,
        "packets_unlisted": analyser.unlisted,
        "packets_unseen": input.unseen,
        "packets_unwrapped": input.wrapped,
        "packets_switch_timed": input.stamped,
        "flows": flow_objects,
        "pairs": pair_objects,
        "offsets": offsets.objects,
        "timeline": timeline.objects,
        "timeline_unlisted": timeline.unlisted,
    }));
    Ok(Report {
        title: format!("Analysis of {}", input.name),
        verdict: conclusion.verdict,
        sections,
    })
}

/// Where flows of this content come in the report.
fn rank(content: &Content) -> u8 {
    match content {
        Content::Video(_) | Content::Sdi(_) => 0,
        Content::Audio(_) => 1,
        Content::Ancillary(_) => 2,
        Content::Repair(_) => 3,
        Content::Ptp(_) => 4,
        Content::Other(_) => 5,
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
        let badge = described.found.section.badge.as_ref();
        let mark = badge
            .map(|badge| badge.standing)
            .filter(|standing| matches!(standing, Standing::Bad | Standing::Doubtful));
        section.marked_row(
            mark,
            [
                flow.destination.to_string(),
                flow.source.to_string(),
                described.found.holds.clone(),
                count(flow.packets),
                count(flow.count().lost),
                bit_rate(
                    flow.bytes.saturating_sub(flow.duplicate_bytes),
                    flow.duration(),
                ),
                described.badge().to_owned(),
            ],
        );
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
    let duplicates = analyser.flows.iter().map(|flow| flow.count().duplicate);
    remark(
        duplicates.sum(),
        "are duplicates, as a mirror port makes, and are judged once",
    );
    for (name, &packets) in &input.wrapped {
        remark(packets, &format!("were unwrapped from {name}"));
    }
    remark(input.stamped, "are timed by the switch");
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

/// The addresses that the SDPs name, and to which no RTP packet went.
fn absent(analyser: &Analyser) -> BTreeSet<SocketAddrV4> {
    let was_seen = |destination| {
        let mut flows = analyser.flows.iter();
        flows.any(|flow| {
            flow.destination == destination
                && (flow.sender.is_some() || flow.is_unmeasured || flow.headers_cut > 0)
        })
    };
    // An SDP that has FEC always has its columns, and need not say whether rows are sent.
    let transports = analyser.described.iter().flat_map(Description::transports);
    transports
        .flat_map(|(_, transport)| &transport.paths)
        .flat_map(|path| {
            [path.destination]
                .into_iter()
                .chain(path.repair.first().copied())
        })
        .filter(|&destination| !was_seen(destination))
        .collect()
}

/// Gathers the faults and the gaps of the flows that were seen.
fn grounds(flows: &[Described]) -> Grounds {
    let mut grounds = Grounds {
        flows: flows.len(),
        ..Grounds::default()
    };

    let mut gaps = BTreeMap::<_, Vec<_>>::new();
    for Described { flow, found } in flows {
        if !found.faults.is_empty() {
            let faults = found.faults.join(", and ");
            grounds
                .faults
                .push(format!("{} {faults}", flow.destination));
        }
        if let Some(video) = flow.content.video()
            && let Some(pace) = video.verdict().pace
        {
            grounds.paces.insert(pace.name().to_owned());
        }
        for gap in gap::of_flow(flow) {
            gaps.entry((gap.weight, gap.text))
                .or_default()
                .push(flow.destination);
        }
    }

    for ((weight, text), destinations) in gaps {
        let which = match destinations[..] {
            [only] => only.to_string(),
            _ => format!("{} flows", destinations.len()),
        };
        grounds
            .gaps
            .push(Gap::new(weight, format!("in {which}, {text}")));
    }
    grounds
}

/// Lists every gap, of which the verdict may name only the first few.
fn gap_section(gaps: &[Gap]) -> Option<Section> {
    let mut section = Section::new("Not judged");
    for gap in gaps {
        let label = match gap.weight {
            Weight::Remark => "out of scope",
            Weight::Strict | Weight::Every => "incomplete",
        };
        section.fact(label, &gap.text);
    }
    (!gaps.is_empty()).then_some(section)
}
