//! What is said of an SDI signal (ST 2022-6), and of a flow of its FEC (ST 2022-5).

use super::finding::Finding;
use super::{ancillary, video};
use crate::report::{Section, Standing, Verdict};
use crate::units::{count, duration};
use grainline_proto::measure::{FlowAnalysis, RepairAnalysis, SdiAnalysis, SdiContents};
use grainline_proto::sdi::Raster;
use grainline_proto::stream::SdiSignal;
use grainline_proto::wire::sdp::{Matrix, RepairStream};
use serde_json::json;

/// Words the signal's format, its pacing, what its raster holds, and what its FEC can do.
pub fn describe(sdi: &SdiAnalysis, flow: &FlowAnalysis) -> Finding {
    let mut found = match &sdi.video {
        Some(analysis) => video::describe(analysis, flow.time_flaw.is_none()),
        None => not_carried(sdi),
    };
    found.holds = format!("ST 2022-6, {}", sdi.codes);

    // Programs that read the JSON know these flows as "other", and tell them by `transport`.
    found.object["kind"] = "other".into();
    found.object["transport"] = "2022-6".into();
    found.object["carried"] = sdi.video.is_some().into();

    add_headers(sdi, &mut found);
    add_stamps(sdi, &mut found);
    add_contents(sdi, flow, &mut found);
    add_fec(sdi, flow, &mut found);
    found
}

fn not_carried(sdi: &SdiAnalysis) -> Finding {
    let mut section = Section {
        badge: Some(Verdict::new(Standing::Neutral, "not judged")),
        ..Section::default()
    };
    section.fact(
        "video",
        format!("{}, which Grainline does not carry", sdi.codes),
    );
    Finding {
        section,
        object: json!({"format": sdi.codes.to_string(), "pacing": "not judged"}),
        ..Finding::default()
    }
}

fn add_headers(sdi: &SdiAnalysis, found: &mut Finding) {
    found.object["packets_malformed"] = sdi.malformed.into();
    found.object["packets_other_format"] = sdi.other_format_packets.into();

    if sdi.malformed > 0 {
        let packets = count(sdi.malformed);
        found.faults.push(format!(
            "has a header or a length that is not ST 2022-6's in {packets} of its packets"
        ));
    }
    if let Some(other) = sdi.other_format {
        let packets = count(sdi.other_format_packets);
        found.faults.push(format!(
            "names another format, {other}, in {packets} of its packets"
        ));
    }
}

fn add_stamps(sdi: &SdiAnalysis, found: &mut Finding) {
    let Some(strays) = sdi.stray_stamps() else {
        return;
    };
    found.object["stray_timestamps"] = json!({
        "late_carries": strays.late_carries,
        "on_last_packet": strays.on_last_packet,
        "elsewhere": strays.elsewhere,
    });

    let kinds = [
        (
            strays.late_carries,
            "too low by 65536, as when the upper half carries late",
        ),
        (strays.on_last_packet, "on the last packet of a frame"),
        (strays.elsewhere, "within a frame"),
    ];
    let words: Vec<_> = kinds
        .into_iter()
        .filter(|&(number, _)| number > 0)
        .map(|(number, kind)| format!("{} {kind}", count(number)))
        .collect();
    if !words.is_empty() {
        found.section.fact("stray stamps", words.join("; "));
    }
}

/// Returns what was read of the raster, if that was found.
pub fn contents_of(sdi: &SdiAnalysis) -> Option<&SdiContents> {
    let contents = sdi.contents.as_ref().ok()?;
    contents.counters.word_offset.map(|_| contents)
}

/// Returns whether enough packets came that a raster must be found in them, if they have one.
pub fn has_a_frame(sdi: &SdiAnalysis, flow: &FlowAnalysis) -> bool {
    let video = sdi.video.as_ref();
    video.is_some_and(|video| flow.count().packets >= video.field_packets[0] as u64)
}

fn add_contents(sdi: &SdiAnalysis, flow: &FlowAnalysis, found: &mut Finding) {
    found.object["raster_read"] = contents_of(sdi).is_some().into();
    let Some(contents) = contents_of(sdi) else {
        if sdi.contents.is_ok() && has_a_frame(sdi, flow) {
            found
                .faults
                .push("has no raster of the format that it names".to_owned());
        }
        return;
    };

    add_raster(sdi, contents, found);
    add_audio(contents, found);

    let data = &contents.ancillary;
    let faulty = contents.counters.embedded.anc_faulty;
    if data.types.is_empty() {
        found.section.fact("ancillary data", "none");
    }
    ancillary::add_types(data, "ancillary data", &mut found.section);
    ancillary::add_timecode(data, &mut found.section);
    found.object["types"] = ancillary::types(data);
    found.object["timecode"] = ancillary::timecode(data);
    found.object["anc_faulty"] = faulty.into();
    if faulty > 0 {
        found.faults.push(format!(
            "has a wrong parity or checksum in {} of its ancillary packets",
            count(faulty)
        ));
    }
}

fn add_raster(sdi: &SdiAnalysis, contents: &SdiContents, found: &mut Finding) {
    let SdiContents {
        counters, frames, ..
    } = contents;
    let has_crc = Raster::named_by(sdi.codes).is_some_and(|raster| !raster.is_sd());

    let crc = if has_crc {
        format!("{} CRC errors", count(counters.crc_errors))
    } else {
        "SD has no line CRC".to_owned()
    };
    found.section.fact(
        "raster",
        format!(
            "{crc}, {} timing errors; a frame starts {} words into its first packet",
            count(counters.timing_errors),
            count(counters.word_offset.unwrap_or(0) as u64),
        ),
    );
    found.section.fact(
        "frames read",
        format!(
            "{} whole, {} damaged, {} lost",
            count(frames.read - frames.damaged),
            count(frames.damaged),
            count(frames.lost)
        ),
    );

    let object = &mut found.object;
    object["crc_errors"] = has_crc.then_some(counters.crc_errors).into();
    object["timing_errors"] = counters.timing_errors.into();
    object["raster_relocks"] = counters.relocks.into();
    object["word_offset"] = counters.word_offset.into();
    object["frames_whole"] = (frames.read - frames.damaged).into();
    object["frames_damaged"] = frames.damaged.into();
    object["frames_lost"] = frames.lost.into();
}

fn add_audio(contents: &SdiContents, found: &mut Finding) {
    let embedded = &contents.counters.embedded;
    let channels = match contents.counters.signal {
        Some(SdiSignal::Carried { channels, .. }) => Some(channels),
        _ => None,
    };

    let text = match channels {
        None => "not known".to_owned(),
        Some(0) => "none".to_owned(),
        Some(channels) => format!(
            "{channels} channels of {} samples; {} packets corrected, {} faulty, {} discontinuities",
            count(embedded.samples),
            count(embedded.audio_corrected),
            count(embedded.audio_faulty),
            count(embedded.audio_discontinuities)
        ),
    };
    found.section.fact("audio", text);

    let object = &mut found.object;
    object["embedded_channels"] = channels.into();
    object["samples"] = embedded.samples.into();
    object["audio_packets_corrected"] = embedded.audio_corrected.into();
    object["audio_packets_faulty"] = embedded.audio_faulty.into();
    object["audio_packets_unsupported"] = embedded.audio_unsupported.into();
    object["audio_discontinuities"] = embedded.audio_discontinuities.into();
}

fn add_fec(sdi: &SdiAnalysis, flow: &FlowAnalysis, found: &mut Finding) {
    found.object["fec"] = sdi.matrix.map(|matrix| matrix.to_string()).into();
    found.object["fec_announced"] = sdi.announces_repair.into();
    if !sdi.has_repair {
        return;
    }

    let mut text = match sdi.matrix {
        Some(matrix) => format!("{matrix}, for a burst of up to {}", matrix.columns),
        None => "rows alone".to_owned(),
    };
    if let Ok(SdiContents { counters, .. }) = &sdi.contents {
        let fec = &counters.fec;
        text += &format!(
            "; it repairs {} packets, and cannot repair {}; a receiver waits up to {}",
            count(fec.repaired),
            count(fec.unrepaired),
            duration(fec.delay)
        );
        found.object["fec_repaired"] = fec.repaired.into();
        found.object["fec_unrepaired"] = fec.unrepaired.into();
        found.object["fec_unusable"] = fec.malformed.into();
        found.object["fec_delay_us"] = fec.delay.as_micros_f64().into();
        if fec.malformed > 0 {
            text += &format!("; {} of its packets are not usable", count(fec.malformed));
        }
    } else if flow.count().lost > 0 {
        text += "; what it repairs is not known";
    }
    found.section.fact("FEC", text);

    if let Some(matrix) = sdi.matrix
        && let Some(raster) = Raster::named_by(sdi.codes)
        && matrix.check(&raster).is_err()
    {
        found.faults.push(format!(
            "has an FEC matrix of {} packets, where ST 2022-6 allows {}",
            matrix.packets(),
            Matrix::most_packets(&raster)
        ));
    }
}

/// Words which part of which signal's matrix a flow of FEC carries.
pub fn describe_repair(repair: &RepairAnalysis) -> Finding {
    let (stream, shape) = match repair.stream {
        RepairStream::Columns => ("columns", format!("{}x{}", repair.offset, repair.count)),
        RepairStream::Rows => ("rows", repair.count.to_string()),
    };
    let protects = repair.protects.map(|media| media.to_string());

    let mut section = Section::default();
    section.fact("FEC", format!("{stream} of {shape} (ST 2022-5)"));
    section.fact(
        "protects",
        protects.as_deref().unwrap_or("no flow that was seen"),
    );

    Finding {
        holds: format!("ST 2022-5, {stream} of {shape}"),
        section,
        object: json!({
            "kind": "other",
            "transport": "2022-5",
            "fec_stream": stream,
            "fec_offset": repair.offset,
            "fec_count": repair.count,
            "protects": protects,
        }),
        ..Finding::default()
    }
}
