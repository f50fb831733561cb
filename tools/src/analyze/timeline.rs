//! The faults that happened at a time: in words, and as one timeline of all flows.

use super::finding::time;
use crate::report::{Section, Standing};
use crate::units::count;
use grainline_proto::measure::{Content, Event, Fault, FlowAnalysis, History};
use grainline_proto::media::{Scan, TaiTime};
use serde_json::{Value, json};

/// The most events in the table, and in the JSON.
const MAX_ROWS: usize = 50;
const MAX_OBJECTS: usize = 1000;

/// What is known of the capture that bears on each flow's faults.
#[derive(Clone, Copy)]
pub struct Capture {
    /// What the report's times count from.
    pub start: TaiTime,
    /// The packets that the capture itself dropped.
    pub unseen: u64,
    /// Whether any number of packets may have been hidden from it.
    pub was_blind: bool,
}

impl Capture {
    fn seconds(self, time: TaiTime) -> f64 {
        (time - self.start).as_secs_f64()
    }

    /// Whether the capture's own drops or blind spot can account for this much loss.
    pub fn explains_loss(self, lost: u64) -> bool {
        self.was_blind || (self.unseen > 0 && lost <= self.unseen)
    }

    /// A flow's faults, without those that the capture's own drops or blind spot may have made.
    pub fn histories(self, flow: &FlowAnalysis) -> impl Iterator<Item = &History> {
        flow.timeline
            .histories()
            .filter(move |history| match history.total.fault {
                Fault::Loss => !self.explains_loss(flow.count().lost),
                Fault::LateStart | Fault::Pause | Fault::Stop | Fault::Restart => {
                    self.unseen == 0 && !self.was_blind
                }
                _ => true,
            })
    }

    /// Words each kind of fault in a flow, with when it first happened.
    ///
    /// Those that are worded with the flow's content are left out.
    pub fn faults(self, flow: &FlowAnalysis) -> Vec<String> {
        let mut faults = Vec::new();
        for History { total, events, .. } in self.histories(flow) {
            let what = in_words(total, flow);
            let when = self.seconds(events.first().map_or(total.time, |first| first.time));
            match total.fault {
                Fault::Pacing | Fault::DelayFactor | Fault::AncillaryError => {}
                Fault::Loss => faults.push(what),
                _ if total.is_single() => faults.push(format!("{what}, at {when:.3} s")),
                _ => faults.push(format!("{what}, first at {when:.3} s")),
            }
        }
        faults
    }
}

/// What the JSON calls a kind of fault.
fn name(fault: Fault) -> &'static str {
    match fault {
        Fault::LateStart => "late_start",
        Fault::Pause => "pause",
        Fault::Stop => "stop",
        Fault::Loss => "loss",
        Fault::Restart => "restart",
        Fault::Skip => "skip",
        Fault::Repeat => "repeat",
        Fault::UnevenStep => "uneven_step",
        Fault::Pacing => "pacing",
        Fault::DelayFactor => "delay_factor",
        Fault::Future => "future",
        Fault::Latency => "latency",
        Fault::AncillaryError => "ancillary_error",
        Fault::Incomplete => "incomplete_frame",
        Fault::Marker => "marker",
        Fault::StrayStamp => "stray_timestamp",
        Fault::Crc => "crc_error",
        Fault::TimingReference => "timing_error",
        Fault::Relock => "raster_relock",
        Fault::EmbeddedAudio => "audio_error",
    }
}

/// Words an event so that it goes on from its flow's address.
fn in_words(event: &Event, flow: &FlowAnalysis) -> String {
    let span = time(event.amount as f64);
    let number = count(event.amount as u64);
    let counted = |noun: &str| match event.amount {
        1 => format!("1 {noun}"),
        _ => format!("{number} {noun}s"),
    };
    let unit = match &flow.content {
        Content::Audio(_) => "sample",
        Content::Video(video) if video.found.format.scan == Scan::Interlaced => "field",
        Content::Ancillary(data) if data.is_interlaced() => "field",
        _ => "frame",
    };

    match event.fault {
        Fault::LateStart => format!("starts late, after {span} of silence"),
        Fault::Pause => format!("pauses for up to {span}"),
        Fault::Stop => format!("stops {span} before the capture ends"),
        Fault::Loss => format!("lost {}", counted("packet")),
        Fault::Restart => format!("has {} of its sender", counted("restart")),
        Fault::Skip => format!("skips {}", counted(unit)),
        Fault::Repeat => format!("repeats or turns back its timestamp {}", counted("time")),
        Fault::UnevenStep => format!("has {} off its frame rate", counted("timestamp")),
        Fault::Pacing => format!("has {} badly paced", counted("frame")),
        Fault::DelayFactor => format!("has a delay factor of {span}"),
        Fault::Future => format!("is stamped up to {span} in the future"),
        Fault::Latency => format!("comes late, with a latency of up to {span}"),
        Fault::AncillaryError => format!("has {}", counted("error")),
        Fault::Incomplete => format!("has {} with pixels missing", counted(unit)),
        Fault::Marker => format!("has {} with a missing or misplaced marker", counted(unit)),
        Fault::StrayStamp => format!("has {}", counted("stray timestamp")),
        Fault::Crc => format!("has {}", counted("CRC error")),
        Fault::TimingReference => format!(
            "has {} with a wrong timing reference or number",
            counted("line")
        ),
        Fault::Relock => format!("moves its raster {}", counted("time")),
        Fault::EmbeddedAudio => format!("has {} in its embedded audio", counted("error")),
    }
}

/// The events of all flows, in order of time.
pub struct Timeline {
    /// Its section of the report, if anything happened.
    pub section: Option<Section>,
    /// The events for the JSON.
    pub objects: Vec<Value>,
    /// How many faults are in none of those.
    pub unlisted: u64,
}

/// Merges the events of all flows.
pub fn describe(flows: &[FlowAnalysis], capture: Capture) -> Timeline {
    let mut events = Vec::new();
    let mut unlisted = 0;
    for flow in flows {
        for history in capture.histories(flow) {
            events.extend(history.events.iter().map(|event| (event, flow)));
            unlisted += history.unlisted;
        }
    }
    events.sort_by_key(|(event, _)| event.time);

    let mut section = Section::new("Timeline of faults");
    section.row(["from", "until", "flow", "fault"]);
    for (event, flow) in events.iter().take(MAX_ROWS) {
        let [from, until] =
            [event.time, event.until].map(|time| format!("{:.3} s", capture.seconds(time)));
        let until = if until == from { String::new() } else { until };
        section.marked_row(
            Some(Standing::Bad),
            [
                from,
                until,
                flow.destination.to_string(),
                in_words(event, flow),
            ],
        );
    }
    let left_out = unlisted + events.len().saturating_sub(MAX_ROWS) as u64;
    if left_out > 0 {
        section.fact("left out", format!("{} more", count(left_out)));
    }

    let objects = events.iter().take(MAX_OBJECTS).map(|(event, flow)| {
        json!({
            "seconds": capture.seconds(event.time),
            "until_seconds": capture.seconds(event.until),
            "destination": flow.destination.to_string(),
            "source": flow.source.to_string(),
            "fault": name(event.fault),
            "text": in_words(event, flow),
        })
    });
    Timeline {
        section: (!events.is_empty()).then_some(section),
        objects: objects.collect(),
        unlisted: unlisted + events.len().saturating_sub(MAX_OBJECTS) as u64,
    }
}
