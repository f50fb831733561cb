//! What is said of an ST 2110-40 flow.

use super::finding::Finding;
use crate::report::{Section, Standing, Verdict};
use crate::units::count;
use grainline_proto::measure::{AncillaryAnalysis, AncillaryType};
use serde_json::{Value, json};

/// Words the types of ancillary packet that the flow carried, and its errors.
pub fn describe(data: &AncillaryAnalysis) -> Finding {
    let mut section = Section::default();
    add_contents(data, &mut section);

    let errors = [
        (data.bad_parity, "parity errors"),
        (data.bad_checksums, "wrong checksums"),
        (data.wrong_markers, "wrong markers"),
        (data.wrong_fields(), "wrong field bits"),
        (data.malformed, "malformed packets"),
    ];
    let mut all = Vec::new();
    let mut found = Vec::new();
    for (times, what) in errors {
        let text = format!("{} {what}", count(times));
        if times > 0 {
            found.push(text.clone());
        }
        all.push(text);
    }
    section.fact("errors", all.join(", "));

    let mut faults = Vec::new();
    if found.is_empty() {
        section.badge = Some(Verdict::new(Standing::Good, "valid"));
    } else {
        section.badge = Some(Verdict::new(Standing::Bad, "errors"));
        faults.push(format!("has {}", found.join(", ")));
    }

    Finding {
        holds: "ancillary data".to_owned(),
        section,
        object: object(data),
        faults,
    }
}

fn add_contents(data: &AncillaryAnalysis, section: &mut Section) {
    let scan = if data.is_interlaced() {
        "interlaced"
    } else {
        "progressive, or not stated"
    };
    section.fact("scan", scan);

    add_types(data, "types", section);
    section.fact("empty", format!("{} RTP packets", count(data.empty)));
    add_timecode(data, section);
}

/// Adds a line for each type of packet, under one heading.
pub fn add_types(data: &AncillaryAnalysis, heading: &str, section: &mut Section) {
    for (index, (&kind, &packets)) in data.types.iter().enumerate() {
        let label = if index == 0 { heading } else { "" };
        let AncillaryType { did, sdid } = kind;
        let code = if kind.has_block_numbers() {
            format!("{did:02X}")
        } else {
            format!("{did:02X}/{sdid:02X}")
        };
        section.fact(label, format!("{code} {}: {}", name(kind), count(packets)));
    }
}

/// Adds the first and the last timecode, if there is any.
pub fn add_timecode(data: &AncillaryAnalysis, section: &mut Section) {
    if let Some(range) = &data.timecodes {
        section.fact("timecode", format!("{} to {}", range.first, range.last));
    }
}

fn name(kind: AncillaryType) -> &'static str {
    kind.name().unwrap_or("unknown")
}

/// The types of packet, as JSON.
pub fn types(data: &AncillaryAnalysis) -> Value {
    let mut types = Vec::new();
    for (&kind, packets) in &data.types {
        types.push(json!({
            "did": kind.did,
            "sdid": kind.sdid,
            "name": name(kind),
            "packets": packets,
        }));
    }
    types.into()
}

/// The first and the last timecode, as JSON.
pub fn timecode(data: &AncillaryAnalysis) -> Value {
    let range = data.timecodes.map(|range| {
        json!({
            "first": range.first.to_string(),
            "last": range.last.to_string(),
        })
    });
    range.into()
}

fn object(data: &AncillaryAnalysis) -> Value {
    json!({
        "kind": "ancillary",
        "interlaced": data.is_interlaced(),
        "types": types(data),
        "packets_empty": data.empty,
        "packets_malformed": data.malformed,
        "timecode": timecode(data),
        "parity_errors": data.bad_parity,
        "checksum_errors": data.bad_checksums,
        "wrong_markers": data.wrong_markers,
        "wrong_fields": data.wrong_fields(),
    })
}
