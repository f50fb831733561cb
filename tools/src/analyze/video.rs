//! What is said of an ST 2110-20 flow, and of an SDI signal's pacing. The names of its figures are
//! those of ST 2110-21.

use super::finding::{
    Finding, NANOS_PER_MICRO, clock_meaning, clock_name, figures, microseconds, times,
};
use crate::report::{Plot, Section, Standing, Verdict};
use crate::units::count;
use grainline_proto::measure::{BufferUse, CaptureClock, FrameCounts, VideoAnalysis};
use grainline_proto::wire::sdp::Pace;
use serde_json::{Value, json};

/// What stands in place of the sender type, when the capture cannot show it.
const NOT_JUDGED: &str = "not judged";

/// Words the flow's format and pacing. Unless `is_timed`, the capture's times cannot show pacing.
pub fn describe(video: &VideoAnalysis, is_timed: bool) -> Finding {
    let is_judged = is_timed && video.can_be_judged();
    let mut verdict = video.verdict();
    if !is_timed {
        verdict.pace = None;
        verdict.reason = "the capture's times are not good enough to judge it".to_owned();
    }
    // A flow that is of no sender type is shown against the loosest.
    let buffer = video.buffer(verdict.pace.unwrap_or(Pace::Wide));
    let holds = format_in_words(video);

    let badge = match verdict.pace {
        Some(pace) => Verdict::new(Standing::Good, pace.name()),
        None if is_judged => Verdict::new(Standing::Bad, "none"),
        None => Verdict::new(Standing::Neutral, NOT_JUDGED),
    };
    let mut object = object(video, buffer, &badge.text, &verdict.reason);
    let mut section = Section {
        badge: Some(badge),
        ..Section::default()
    };

    let packets = count(buffer.reads.packets as u64);
    section.fact(
        "video",
        format!("{holds}{}; {packets} packets a frame", other_formats(video)),
    );
    section.fact("pacing", &verdict.reason);
    let frames = if is_judged {
        video.frames
    } else {
        FrameCounts::default()
    };
    add_shares(frames, &mut section, &mut object);
    if is_judged && let Some(pace) = video.pace_with_other_offset() {
        let advice = format!(
            "it would be {} if it were read at another offset; if its SDP has TROFF, give --sdp",
            pace.name()
        );
        section.fact("TROFF", advice);
    }
    add_timing(video, buffer, &mut section);
    section.plots = plots(video, buffer);

    Finding {
        holds,
        section,
        object,
        faults: if is_judged {
            faults(verdict.pace, video.claimed)
        } else {
            Vec::new()
        },
    }
}

/// Adds how many frames keep to each type of sender.
fn add_shares(frames: FrameCounts, section: &mut Section, object: &mut Value) {
    let total = frames.total();
    object["frames_judged"] = total.into();

    let mut shares = Vec::new();
    for (name, number) in [
        ("narrow", frames.narrow),
        ("linear", frames.linear),
        ("wide", frames.wide),
        ("none", frames.none),
    ] {
        object[format!("frames_{name}")] = number.into();
        if number > 0 {
            shares.push(format!("{name} {}", share(number, total)));
        }
    }
    if total > 0 {
        section.fact(
            "frames",
            format!("{} judged: {}", count(total), shares.join(", ")),
        );
    }
}

/// A number with its percentage, which is rounded down so that only all of them make 100%.
fn share(number: u64, total: u64) -> String {
    format!(
        "{} ({}%)",
        count(number),
        (number * 1000 / total) as f64 / 10.0
    )
}

/// The format's usual name, such as 1080p50, which it has only if its rate is known.
fn format_name(video: &VideoAnalysis) -> Option<String> {
    if video.found.rate_known {
        Some(video.found.format.name())
    } else {
        None
    }
}

fn format_in_words(video: &VideoAnalysis) -> String {
    let format = video.found.format;
    let name = format_name(video).unwrap_or_else(|| format!("{}x{}", format.width, format.height));
    format!("{name} {} {}-bit", format.sampling, format.depth)
}

/// The other formats that would give the same packets, as a clause. With none, it is empty.
fn other_formats(video: &VideoAnalysis) -> String {
    let others: Vec<_> = video.candidates[1..]
        .iter()
        .map(|other| format!("{} {}-bit", other.sampling, other.depth))
        .collect();
    if others.is_empty() {
        return String::new();
    }
    format!(", or {}, which --sdp would settle", others.join(" or "))
}

/// Adds the facts about when packets came.
fn add_timing(video: &VideoAnalysis, buffer: &BufferUse, section: &mut Section) {
    let spacing = buffer.reads.spacing_ns;
    let offset = buffer.reads.offset_ns / NANOS_PER_MICRO;
    section.fact(
        "schedule",
        format!("TRS {spacing:.3} ns, TROFFSET {offset:.3} µs"),
    );

    let mut clock = clock_meaning(
        video.clock,
        "first-packet time, RTP offset, latency and lateness",
    );
    if video.clock == CaptureClock::Free {
        clock += "; the verdict is on the spacing alone";
    } else if buffer.late > 0 {
        clock += "; if it is not locked to PTP, give --clock free";
    }
    section.fact("clock", clock);

    if video.first_packet.count > 0 {
        let rtp_offset = &video.rtp_offset;
        section.fact("first packet", times(&video.first_packet));
        section.fact(
            "RTP offset",
            format!("{} to {} ticks", rtp_offset.min, rtp_offset.max),
        );
        section.fact(
            "latency",
            format!("{}, from the timestamp", times(&video.latency)),
        );
    }
}

fn plots(video: &VideoAnalysis, buffer: &BufferUse) -> Vec<Plot> {
    let reads = buffer.reads;
    let with_limit = |plot: Plot, name: &str, value: usize| {
        plot.limit(
            &format!("{} {name} {value}", buffer.pace.name()),
            value as f64,
        )
    };

    let bursts = Plot::percentiles("Bursts, CINST", 1.0, &[("", &video.bursts)]);
    let bursts_over_time = Plot::series("Bursts over time, CINST", 1.0, &video.burst_series);

    let mut level = Plot::series("Receiver's buffer, VRX", 1.0, &buffer.series);
    level = with_limit(level, "VRXFULL", reads.max_waiting);
    if video.clock != CaptureClock::Free {
        level = level.limit("late below", 0.0);
    }

    let first_packet = Plot::series(
        "First-packet time, µs",
        NANOS_PER_MICRO,
        &video.first_packet_series,
    );

    vec![
        with_limit(bursts, "CMAX", reads.max_burst),
        with_limit(bursts_over_time, "CMAX", reads.max_burst),
        level,
        first_packet.limit("TROFFSET", reads.offset_ns / NANOS_PER_MICRO),
    ]
}

/// What is wrong with a flow of the `found` sender type, whose SDP says that it is `claimed`.
fn faults(found: Option<Pace>, claimed: Option<Pace>) -> Vec<String> {
    let Some(found) = found else {
        return vec!["is not paced as ST 2110-21 asks".to_owned()];
    };

    match (found, claimed) {
        (Pace::Linear | Pace::Wide, Some(claimed @ Pace::Narrow))
        | (Pace::Wide, Some(claimed @ Pace::Linear)) => {
            vec![format!(
                "is {}, and its SDP says {}",
                found.name(),
                claimed.name()
            )]
        }
        _ => Vec::new(),
    }
}

fn object(video: &VideoAnalysis, buffer: &BufferUse, pacing: &str, reason: &str) -> Value {
    let format = video.found.format;
    let reads = buffer.reads;
    let late = match video.clock {
        CaptureClock::Free => None,
        CaptureClock::Ptp | CaptureClock::Utc(_) => Some(buffer.late),
    };

    json!({
        "kind": "video",
        "format": format_name(video),
        "sampling": format.sampling.to_string(),
        "depth": format.depth,
        "pacing": pacing,
        "reason": reason,
        "clock": clock_name(video.clock),
        "packets_per_frame": reads.packets,
        "frames": video.frames_seen(),
        "trs_ns": reads.spacing_ns,
        "troffset_us": reads.offset_ns / NANOS_PER_MICRO,
        "cinst_max": video.highest_burst,
        "cmax": reads.max_burst,
        "vrx_min": buffer.level.min as i64,
        "vrx_max": buffer.level.max as i64,
        "vrx_full": reads.max_waiting,
        "packets_late": late,
        "first_packet_us": microseconds(&video.first_packet),
        "rtp_offset_ticks": figures(&video.rtp_offset, 1.0),
        "latency_us": microseconds(&video.latency),
    })
}
