//! What is said of each kind of flow.

use crate::report::{Fact, Plot, Section, Standing, Verdict};
use crate::summary::{count, duration};
use grainline_proto::measure::{
    AncillaryAnalysis, AncillaryType, AudioAnalysis, CaptureClock, Content, Extent, PtpAnalysis,
    TimecodeRange, VideoAnalysis,
};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Pace;
use serde_json::{Value, json};

#[derive(Default)]
pub struct Finding {
    pub holds: String,
    pub section: Section,
    pub object: Value,
    /// Each goes on from the flow's address as a sentence.
    pub faults: Vec<String>,
}

fn figures(extent: &Extent, unit: f64) -> Value {
    json!(
        (extent.count > 0)
            .then(|| json!({"min": extent.min / unit, "mean": extent.mean().round() / unit, "max": extent.max / unit}))
    )
}

pub fn microseconds(extent: &Extent) -> Value {
    figures(extent, 1e3)
}

pub fn times(extent: &Extent) -> String {
    let [min, mean, max] = [extent.min, extent.mean(), extent.max]
        .map(|value| duration(TimeSpan::from_nanos(value.round() as i64)));
    format!("min {min}, mean {mean}, max {max}")
}

/// Its name, and what it means.
fn clock(clock: CaptureClock, unjudged: &str) -> (&'static str, String) {
    match clock {
        CaptureClock::Ptp => (
            "ptp",
            "the capture's, which agrees with the flow's timestamps".to_owned(),
        ),
        CaptureClock::Utc(seconds) => (
            "utc",
            format!("the capture's is UTC, so {seconds} s are added"),
        ),
        CaptureClock::Free => (
            "free",
            format!("the capture's is not the flow's, so {unjudged} cannot be judged"),
        ),
    }
}

pub fn describe(content: &Content) -> Finding {
    match content {
        Content::Video(analysis) => video(analysis),
        Content::Audio(analysis) => audio(analysis),
        Content::Ancillary(analysis) => ancillary(analysis),
        Content::Ptp(analysis) => ptp(analysis),
        Content::Other(name) => Finding {
            holds: name.clone(),
            object: json!({"kind": "other"}),
            ..Finding::default()
        },
    }
}

fn video(video: &VideoAnalysis) -> Finding {
    let (format, grainline_proto::measure::Verdict { pace, reason }, mut section) =
        (video.found.format, video.verdict(), Section::default());
    let (name, buffer) = (
        video.found.rate_known.then(|| format.name()),
        video.buffer(pace.unwrap_or(Pace::Wide)),
    );
    let (reads, pacing) = (buffer.reads, pace.map_or("none", Pace::name));
    let holds = format!(
        "{} {} {}-bit",
        name.clone()
            .unwrap_or(format!("{}x{}", format.width, format.height)),
        format.sampling,
        format.depth
    );
    let others: Vec<_> = video.candidates[1..]
        .iter()
        .map(|other| format!("{} {}-bit", other.sampling, other.depth))
        .collect();
    let doubt = if others.is_empty() {
        String::new()
    } else {
        format!(", or {}, which --sdp would settle", others.join(" or "))
    };
    section.badge = Some(Verdict::new(
        if pace.is_some() {
            Standing::Good
        } else {
            Standing::Bad
        },
        pacing.to_owned(),
    ));
    section.fact(
        "video",
        format!(
            "{holds}{doubt}; {} packets a frame",
            count(reads.packets as u64)
        ),
    );
    section.fact("pacing", &reason);
    section.fact(
        "schedule",
        format!(
            "TRS {:.3} ns, TROFFSET {:.3} µs",
            reads.spacing_ns,
            reads.offset_ns / 1e3
        ),
    );
    let (clock_name, meaning) = clock(
        video.clock,
        "first-packet time, RTP offset, latency and lateness",
    );
    let free = video.clock == CaptureClock::Free;
    let hint = match (free, buffer.late) {
        (true, _) => "; the verdict is on the spacing alone",
        (false, 1..) => "; if it is not locked to PTP, give --clock free",
        _ => "",
    };
    section.fact("clock", meaning + hint);
    if video.first_packet.count > 0 {
        section.fact("first packet", times(&video.first_packet));
        section.fact(
            "RTP offset",
            format!("{} to {} ticks", video.rtp_offset.min, video.rtp_offset.max),
        );
        section.fact(
            "latency",
            format!("{}, from the timestamp", times(&video.latency)),
        );
    }
    let limit = |name: &str, value: usize| format!("{} {name} {value}", buffer.pace.name());
    let waiting = Plot::series("Receiver's buffer, VRX", 1.0, &buffer.series).limit(
        &limit("VRXFULL", reads.max_waiting),
        reads.max_waiting as f64,
    );
    section.plots = vec![
        Plot::percentiles("Bursts, CINST", 1.0, &[("", &video.bursts)])
            .limit(&limit("CMAX", reads.max_burst), reads.max_burst as f64),
        Plot::series("Bursts over time, CINST", 1.0, &video.burst_series)
            .limit(&limit("CMAX", reads.max_burst), reads.max_burst as f64),
        if free {
            waiting
        } else {
            waiting.limit("late below", 0.0)
        },
        Plot::series("First-packet time, µs", 1e3, &video.first_packet_series)
            .limit("TROFFSET", reads.offset_ns / 1e3),
    ];
    let mut faults = Vec::from_iter(
        pace.is_none()
            .then(|| "is not paced as ST 2110-21 asks".to_owned()),
    );
    let broken_claim = video
        .claimed
        .filter(|&claimed| pace.is_some_and(|pace| pace as usize > claimed as usize));
    faults.extend(
        broken_claim.map(|claimed| format!("is {pacing}, and its SDP says {}", claimed.name())),
    );
    let object = json!({
        "kind": "video", "format": name, "sampling": format.sampling.to_string(), "depth": format.depth, "pacing": pacing, "reason": reason,
        "clock": clock_name, "packets_per_frame": reads.packets, "frames": video.fields / format.fields() as u64,
        "trs_ns": reads.spacing_ns, "troffset_us": reads.offset_ns / 1e3, "cinst_max": video.highest_burst, "cmax": reads.max_burst,
        "vrx_min": buffer.level.min as i64, "vrx_max": buffer.level.max as i64, "vrx_full": reads.max_waiting,
        "packets_late": (!free).then_some(buffer.late), "first_packet_us": microseconds(&video.first_packet),
        "rtp_offset_ticks": figures(&video.rtp_offset, 1.0), "latency_us": microseconds(&video.latency),
    });
    Finding {
        holds,
        section,
        object,
        faults,
    }
}

fn audio(audio: &AudioAnalysis) -> Finding {
    let (format, packet_time, mut section) =
        (audio.found.format, audio.packet_time(), Section::default());
    // JT-NM's test plan allows 17 packet times.
    let (limit, (clock_name, meaning)) = (packet_time * 17, clock(audio.clock, "latency"));
    let steady = audio.delay_factor.max <= limit.as_nanos() as f64;
    section.badge = Some(if steady {
        Verdict::new(Standing::Good, "steady".to_owned())
    } else {
        Verdict::new(Standing::Bad, "unsteady".to_owned())
    });
    section.fact(
        "audio",
        format!(
            "{format}, {} samples or {} a packet",
            audio.found.packet_samples,
            duration(packet_time)
        ),
    );
    section.fact(
        "delay factor",
        format!(
            "up to {} in a second, of {} allowed",
            duration(TimeSpan::from_nanos(audio.delay_factor.max as i64)),
            duration(limit)
        ),
    );
    section.fact("clock", meaning);
    section
        .facts
        .extend((audio.latency.count > 0).then(|| Fact {
            label: "latency".to_owned(),
            text: format!("{}, from the timestamp", times(&audio.latency)),
        }));
    section.plots.push(
        Plot::series("Delay factor, µs", 1e3, &audio.delay_series)
            .limit("17 packet times", limit.as_nanos() as f64 / 1e3),
    );
    let object = json!({
        "kind": "audio", "encoding": format!("L{}", format.bits), "channels": format.channels, "sample_rate": format.rate,
        "packet_time_us": (packet_time.as_nanos() + 500) / 1000, "delay_factor_us": microseconds(&audio.delay_factor),
        "clock": clock_name, "latency_us": microseconds(&audio.latency),
    });
    Finding {
        holds: format.to_string(),
        section,
        object,
        faults: Vec::from_iter((!steady).then(|| "has too high a delay factor".to_owned())),
    }
}

fn ancillary(data: &AncillaryAnalysis) -> Finding {
    let (mut section, name) = (Section::default(), |kind: AncillaryType| {
        kind.name().unwrap_or("unknown")
    });
    section.fact(
        "scan",
        if data.is_interlaced() {
            "interlaced"
        } else {
            "progressive, or not stated"
        },
    );
    for (index, (&kind, &packets)) in data.types.iter().enumerate() {
        section.fact(
            if index == 0 { "types" } else { "" },
            format!(
                "{:02X}/{:02X} {}: {}",
                kind.did,
                kind.sdid,
                name(kind),
                count(packets)
            ),
        );
    }
    section.fact("empty", format!("{} RTP packets", count(data.empty)));
    section
        .facts
        .extend(data.timecodes.map(|TimecodeRange { first, last }| Fact {
            label: "timecode".to_owned(),
            text: format!("{first} to {last}"),
        }));
    let errors = [
        (data.bad_parity, "parity errors"),
        (data.bad_checksums, "wrong checksums"),
        (data.wrong_markers, "wrong markers"),
        (data.wrong_fields(), "wrong field bits"),
        (data.malformed, "malformed packets"),
    ];
    let listed = |all: bool| {
        errors
            .iter()
            .filter(|error| all || error.0 > 0)
            .map(|(times, what)| format!("{} {what}", count(*times)))
            .collect::<Vec<_>>()
    };
    section.fact("errors", listed(true).join(", "));
    let faults = Vec::from_iter(
        Some(listed(false))
            .filter(|found| !found.is_empty())
            .map(|found| format!("has {}", found.join(", "))),
    );
    section.badge = Some(if faults.is_empty() {
        Verdict::new(Standing::Good, "valid".to_owned())
    } else {
        Verdict::new(Standing::Bad, "errors".to_owned())
    });
    let types: Vec<_> = data
        .types
        .iter()
        .map(|(&kind, packets)| json!({"did": kind.did, "sdid": kind.sdid, "name": name(kind), "packets": packets}))
        .collect();
    let object = json!({
        "kind": "ancillary", "interlaced": data.is_interlaced(), "types": types, "packets_empty": data.empty, "packets_malformed": data.malformed,
        "timecode": data.timecodes.map(|TimecodeRange { first, last }| json!({"first": first.to_string(), "last": last.to_string()})),
        "parity_errors": data.bad_parity, "checksum_errors": data.bad_checksums, "wrong_markers": data.wrong_markers, "wrong_fields": data.wrong_fields(),
    });
    Finding {
        holds: "ancillary data".to_owned(),
        section,
        object,
        faults,
    }
}

fn ptp(ptp: &PtpAnalysis) -> Finding {
    let (mut section, domains) = (
        Section::default(),
        ptp.domains
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(", "),
    );
    let grandmaster = ptp
        .grandmaster
        .map(|bytes| bytes.map(|byte| format!("{byte:02X}")).join("-"));
    section.fact(
        "messages",
        ptp.messages
            .iter()
            .map(|(name, times)| format!("{} {name}", count(*times)))
            .collect::<Vec<_>>()
            .join(", "),
    );
    section.facts.extend(grandmaster.clone().map(|name| Fact {
        label: "grandmaster".to_owned(),
        text: name,
    }));
    let object = json!({"kind": "ptp", "domains": ptp.domains, "messages": ptp.messages, "grandmaster": grandmaster});
    Finding {
        holds: format!("PTP, domain {domains}"),
        section,
        object,
        faults: Vec::new(),
    }
}
