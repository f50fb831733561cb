//! The analyser's findings as a report and as JSON.

use super::Input;
use super::essences::{self, Finding, microseconds};
use crate::report::{Plot, Report, Section, Standing, Verdict};
use crate::summary::{Summary, bit_rate, count, duration};
use grainline_io::encode_png;
use grainline_proto::Result;
use grainline_proto::measure::{Analyser, Content, FlowAnalysis, FlowTiming, Pair, RtpSender};
use grainline_proto::media::TimeSpan;
use serde_json::{Value, json};

/// Flows beyond this many get a row and their JSON, and no section.
const MAX_SECTIONS: usize = 64;

pub fn report(analyser: &Analyser, input: &Input, summary: &mut Summary) -> Result<Report> {
    let (mut overview, mut sections, mut objects, mut faults) =
        (Section::new("Flows"), Vec::new(), Vec::new(), Vec::new());
    overview.row([
        "destination",
        "source",
        "holds",
        "packets",
        "lost",
        "rate",
        "verdict",
    ]);
    let mut paced = Vec::new();
    let mut flows: Vec<_> = analyser.flows.iter().collect();
    flows.sort_by_key(|flow| match flow.content {
        Content::Video(_) => 0,
        Content::Audio(_) => 1,
        Content::Ancillary(_) => 2,
        Content::Ptp(_) => 3,
        Content::Other(_) => 4,
    });
    for flow in flows {
        let mut found = measure(flow)?;
        let verdict = found.section.badge.as_ref().map_or("", |badge| &badge.text);
        let rate = bit_rate(flow.bytes, flow.duration());
        overview.row([
            &flow.destination.to_string(),
            &flow.source.to_string(),
            &found.holds,
            &count(flow.packets),
            &count(flow.count().lost),
            &rate,
            verdict,
        ]);
        paced.extend(matches!(flow.content, Content::Video(_)).then(|| verdict.to_owned()));
        faults.extend(
            (!found.faults.is_empty())
                .then(|| format!("{} {}", flow.destination, found.faults.join(", and "))),
        );
        objects.push(found.object.take());
        sections.extend(
            (sections.len() < MAX_SECTIONS && !found.section.facts.is_empty())
                .then_some(found.section),
        );
    }
    let others = input.packets
        - analyser.unlisted
        - analyser.flows.iter().map(|flow| flow.packets).sum::<u64>();
    let cut: u64 = analyser.flows.iter().map(|flow| flow.cut_short).sum();
    let remarks = [
        (cut, "are cut short, so only their headers are judged"),
        (others, "are not whole UDP over IPv4, and are left out"),
        (
            analyser.unlisted,
            "are of flows beyond the limit, and are left out",
        ),
        (
            input.unseen,
            "more came faster than they could be read, and show as lost: the fault is not their flows'",
        ),
    ];
    let remarks = remarks
        .into_iter()
        .filter(|remark| remark.0 > 0)
        .map(|(packets, text)| format!("; {} {text}", count(packets)));
    overview.fact(
        "packets",
        format!("{}{}", count(input.packets), remarks.collect::<String>()),
    );
    let (pair_sections, pairs): (Vec<_>, Vec<_>) = analyser
        .pairs()
        .map(|pair| two_paths(pair, analyser))
        .unzip();
    overview
        .table
        .truncate(if objects.is_empty() { 0 } else { usize::MAX });
    let verdict = verdict(objects.len(), &faults, paced);
    summary.keys(json!({
        "verdict": verdict.text, "packets": input.packets, "packets_not_udp": others, "packets_unlisted": analyser.unlisted,
        "packets_unseen": input.unseen, "flows": objects, "pairs": pairs,
    }));
    let sections = [overview]
        .into_iter()
        .chain(sections)
        .chain(pair_sections)
        .collect();
    Ok(Report {
        title: format!("Analysis of {}", input.name),
        verdict,
        sections,
    })
}

fn verdict(flows: usize, faults: &[String], mut paced: Vec<String>) -> Verdict {
    paced.sort();
    paced.dedup();
    let all = if flows == 1 {
        "1 flow".to_owned()
    } else {
        format!("{flows} flows")
    };
    match faults {
        _ if flows == 0 => Verdict::new(Standing::Neutral, "No UDP flow was seen.".to_owned()),
        [] if paced.is_empty() => Verdict::new(Standing::Good, format!("No fault in {all}.")),
        [] => Verdict::new(
            Standing::Good,
            format!(
                "No fault in {all}. The video's pacing is {}.",
                paced.join(" and ")
            ),
        ),
        _ => {
            let more = if faults.len() > 3 {
                format!("; and {} more", faults.len() - 3)
            } else {
                String::new()
            };
            Verdict::new(
                Standing::Bad,
                format!(
                    "Faults in {} of {all}: {}{more}.",
                    faults.len(),
                    faults[..faults.len().min(3)].join("; ")
                ),
            )
        }
    }
}

fn measure(flow: &FlowAnalysis) -> Result<Finding> {
    let (mut found, counted) = (essences::describe(&flow.content), flow.count());
    found.section.title = format!("{} from {}", flow.destination, flow.source);
    found.section.png = flow.picture().map(|image| encode_png(&image)).transpose()?;
    found
        .faults
        .extend((counted.lost > 0).then(|| format!("lost {} packets", count(counted.lost))));
    if let Some(departure) = &flow.departure {
        found.section.fact("differs", departure);
        found.faults.push("does not match its SDP".to_owned());
    }
    let mut object = json!({
        "destination": flow.destination.to_string(), "source": flow.source.to_string(), "holds": found.holds, "packets": flow.packets,
        "packets_lost": counted.lost, "packets_reordered": counted.reordered, "packets_duplicate": counted.duplicate,
        "packets_cut_short": flow.cut_short, "sender_restarts": counted.restarts, "bytes": flow.bytes, "largest_udp": flow.largest_udp,
        "seconds": flow.duration().as_secs_f64(), "faults": found.faults,
    });
    if let Some((
        RtpSender { ssrc, payload_type },
        FlowTiming {
            gaps,
            jitter_series: jitter,
        },
    )) = flow.sender.zip(flow.timing())
    {
        let [lost, reordered, twice, restarts] = [
            counted.lost,
            counted.reordered,
            counted.duplicate,
            counted.restarts,
        ]
        .map(count);
        found.section.fact("RTP", format!("payload type {payload_type}, SSRC {ssrc:#010x}; {lost} lost, {reordered} reordered, {twice} duplicates, {restarts} restarts"));
        if flow.jitter.count > 0 {
            let [mean, most] = [flow.jitter.mean(), flow.jitter.max]
                .map(|value| duration(TimeSpan::from_nanos(value as i64)));
            found
                .section
                .fact("jitter", format!("mean {mean}, max {most} (RFC 3550)"));
        }
        (object["ssrc"], object["payload_type"], object["jitter_us"]) =
            (ssrc.into(), payload_type.into(), microseconds(&flow.jitter));
        found.section.plots.insert(
            0,
            Plot::percentiles("Gap between packets, µs", 1e3, &[("", gaps)]),
        );
        // A frame's packets share a timestamp, so for video this would show only the frame's length.
        found.section.plots.extend(
            (!matches!(flow.content, Content::Video(_)))
                .then(|| Plot::series("Jitter, µs", 1e3, jitter)),
        );
    }
    object
        .as_object_mut()
        .zip(found.object.as_object_mut())
        .into_iter()
        .for_each(|(common, own)| common.append(own));
    Ok(Finding { object, ..found })
}

fn two_paths(pair: &Pair, analyser: &Analyser) -> (Section, Value) {
    let (flows, lost) = (
        pair.flows.map(|index| &analyser.flows[index]),
        pair.merged().lost,
    );
    let (names, each) = (
        flows.map(|flow| flow.destination.to_string()),
        flows.map(|flow| flow.count().lost),
    );
    let mut section = Section::new(format!(
        "Two paths (ST 2022-7), {} and {}",
        names[0], names[1]
    ));
    let skew = pair.skew.max;
    let class = [(150e3, "D"), (10e6, "A"), (50e6, "B"), (150e6, "C")]
        .into_iter()
        .find(|class| skew <= class.0)
        .map(|class| class.1);
    section.badge = Some(if lost == 0 {
        Verdict::new(Standing::Good, "whole".to_owned())
    } else {
        Verdict::new(Standing::Bad, "loss on both".to_owned())
    });
    section.fact("skew", essences::times(&pair.skew));
    section.fact(
        "receiver",
        class.map_or("no class absorbs that".to_owned(), |class| {
            format!("class {class} absorbs that")
        }),
    );
    section.fact(
        "loss",
        format!(
            "{} on the first, {} on the second, {} on both",
            count(each[0]),
            count(each[1]),
            count(lost)
        ),
    );
    section.plots.push(Plot::series(
        "How much later the second is, µs",
        1e3,
        &pair.skew_series,
    ));
    let object = json!({
        "destinations": names, "packets_on_both": pair.skew.count, "packets_lost_each": each, "packets_lost": lost,
        "skew_us": microseconds(&pair.skew), "class": class,
    });
    (section, object)
}
