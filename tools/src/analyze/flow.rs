//! What is said of any flow, around what is said of its content.

use super::finding::{Finding, NANOS_PER_MICRO, microseconds, time};
use super::gap::{self, Weight};
use super::timeline::Capture;
use super::{ancillary, audio, ptp, sdi, sync, video};
use crate::report::{Plot, Section, Standing, Verdict};
use crate::units::count;
use grainline_io::encode_png;
use grainline_proto::Result;
use grainline_proto::measure::{Content, FlowAnalysis, FlowTiming, RtpSender};
use serde_json::{Value, json};

/// Words all that was found about one flow.
pub fn describe(flow: &FlowAnalysis, capture: Capture) -> Result<Finding> {
    let mut found = describe_content(flow);
    found.section.title = format!("{} from {}", flow.destination, flow.source);
    if let Some(image) = flow.picture() {
        found.section.png = Some(encode_png(&image)?);
    }

    found.faults.extend(capture.faults(flow));
    sync::add_latency(flow, &mut found);
    if flow.sender.is_some() {
        sync::add_drift(flow, &mut found);
    }
    if let Some(departure) = &flow.departure {
        found.section.fact("differs", departure);
        found.faults.push("does not match its SDP".to_owned());
    }

    let gaps = gap::of_flow(flow);
    if let Some(badge) = &mut found.section.badge
        && badge.standing == Standing::Good
    {
        if !found.faults.is_empty() {
            *badge = Verdict::new(Standing::Bad, format!("{}, with faults", badge.text));
        } else if gaps.iter().any(|gap| gap.weight > Weight::Remark) {
            *badge = Verdict::new(Standing::Neutral, "not judged in full");
        }
    }
    if !found.faults.is_empty() {
        found.section.fact("faults", found.faults.join("; "));
    }

    let mut object = common_object(flow, &found);
    object["not_judged"] = gaps.into_iter().map(|gap| gap.text).collect();
    if let Some(sender) = flow.sender
        && let Some(timing) = flow.timing()
    {
        add_rtp_facts(flow, sender, &mut found.section);
        add_timing_plots(flow, timing, &mut found.section);
        object["ssrc"] = sender.ssrc.into();
        object["payload_type"] = sender.payload_type.into();
        object["jitter_us"] = microseconds(&flow.jitter);
    }

    // The keys that every flow has come first, and then those of its content.
    if let (Value::Object(common), Value::Object(own)) = (&mut object, &mut found.object) {
        common.append(own);
    }
    Ok(Finding { object, ..found })
}

fn describe_content(flow: &FlowAnalysis) -> Finding {
    let is_timed = flow.time_flaw.is_none();
    match &flow.content {
        Content::Video(analysis) => video::describe(analysis, is_timed),
        Content::Audio(analysis) => audio::describe(analysis, is_timed),
        Content::Ancillary(analysis) => ancillary::describe(analysis),
        Content::Sdi(analysis) => sdi::describe(analysis, flow),
        Content::Repair(analysis) => sdi::describe_repair(analysis),
        Content::Ptp(analysis) => ptp::describe(analysis),
        Content::Other(name) => Finding {
            holds: name.clone(),
            object: json!({"kind": "other"}),
            ..Finding::default()
        },
    }
}

fn common_object(flow: &FlowAnalysis, found: &Finding) -> Value {
    let counted = flow.count();
    json!({
        "destination": flow.destination.to_string(),
        "source": flow.source.to_string(),
        "holds": found.holds,
        "packets": flow.packets,
        "packets_lost": counted.lost,
        "packets_reordered": counted.reordered,
        "packets_duplicate": counted.duplicate,
        "packets_cut_short": flow.cut_short,
        "sender_restarts": counted.restarts,
        "bytes": flow.bytes,
        "largest_udp": flow.largest_udp,
        "seconds": flow.duration().as_secs_f64(),
        "faults": found.faults,
    })
}

fn add_rtp_facts(flow: &FlowAnalysis, sender: RtpSender, section: &mut Section) {
    let counted = flow.count();
    let rtp = format!(
        "payload type {}, SSRC {:#010x}; {} lost, {} reordered, {} duplicates, {} restarts",
        sender.payload_type,
        sender.ssrc,
        count(counted.lost),
        count(counted.reordered),
        count(counted.duplicate),
        count(counted.restarts),
    );
    section.fact("RTP", rtp);

    if flow.jitter.count > 0 {
        let mean = time(flow.jitter.mean());
        let max = time(flow.jitter.max);
        section.fact("jitter", format!("mean {mean}, max {max} (RFC 3550)"));
    }
}

fn add_timing_plots(flow: &FlowAnalysis, timing: FlowTiming, section: &mut Section) {
    let gaps = Plot::percentiles(
        "Gap between packets, µs",
        NANOS_PER_MICRO,
        &[("", timing.gaps)],
    );
    section.plots.insert(0, gaps);

    // A frame's packets share a timestamp, so for video this would show only the frame's length.
    if !matches!(flow.content, Content::Video(_)) {
        let jitter = Plot::series("Jitter, µs", NANOS_PER_MICRO, timing.jitter_series);
        section.plots.push(jitter);
    }
}
