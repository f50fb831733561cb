//! Saying why a receiver has no frames, or the wrong ones.

use super::streams::Streams;
use crate::event::listed;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::port::{
    Bystander, CaptureIn, Polled, PortDrops, ReceivePort, Sighting, Sightings,
};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::{ForeignPacket, ReceiveCounters};
use grainline_proto::{Result, refuse};
use std::path::{Path, PathBuf};

/// How long none of the stream's packets may arrive before we say what does.
const SILENCE: TimeSpan = TimeSpan::from_secs(3);
/// The most batches that are read from the start of a capture, to see which flows it has.
const CAPTURE_POLLS: usize = 200_000;
/// The most other flows that a message lists.
const LISTED_FLOWS: usize = 4;

/// Looks for what comes instead of a stream.
pub struct Diagnosis {
    capture: Option<PathBuf>,
    /// Watches all other traffic, until the stream's first packet.
    bystander: Option<Bystander>,
    /// When to raise the alarm, once.
    alarm_at: Option<SteadyTime>,
}

impl Diagnosis {
    /// With `watch_others` it needs the privileges that the ports did.
    pub fn new(capture: Option<PathBuf>, watch_others: bool) -> Self {
        let is_live = capture.is_none();
        Self {
            capture,
            bystander: if is_live && watch_others {
                Bystander::open()
            } else {
                None
            },
            alarm_at: is_live.then(|| clock::steady() + SILENCE),
        }
    }

    /// Call it often, with the counts since the stream was connected.
    pub fn watch(&mut self, streams: &Streams, counters: &ReceiveCounters, alarms: &Alarms) {
        if counters.total(|flow| flow.packets) > 0 {
            self.bystander = None;
            self.alarm_at = None;
            alarms.clear_if(|alarm| matches!(alarm, Alarm::NoFrames { .. }));
        }
        if let Some(bystander) = &mut self.bystander {
            bystander.look();
        }

        if self.alarm_at.is_some_and(|time| clock::steady() > time)
            && let Some(seen) = self.seen(streams, counters, &PortDrops::default())
        {
            self.alarm_at = None;
            alarms.raise(Alarm::NoFrames { seen });
        }
    }

    /// Says what came instead, at the end of a session that had no frame. For a capture file that
    /// is an error, and for a live stream a warning.
    pub fn explain_silence(
        &mut self,
        streams: &Streams,
        counters: &ReceiveCounters,
        drops: &PortDrops,
    ) -> Result<()> {
        if let Some(bystander) = &mut self.bystander {
            bystander.look();
        }
        let nothing = if self.capture.is_none() && self.bystander.is_none() {
            "no packet came; with cap_net_raw, other ports would be watched too"
        } else {
            "no RTP packet came, to any port"
        };
        let seen = self
            .seen(streams, counters, drops)
            .unwrap_or(nothing.to_owned());

        let message = format!(
            "no frame arrived on {}: {seen}",
            listed(&streams.addresses())
        );
        if self.capture.is_some() {
            refuse!("{message}");
        }
        log::warn!("{message}");
        Ok(())
    }

    /// What came instead of frames, if anything did, from the nearest miss to the furthest.
    fn seen(
        &self,
        streams: &Streams,
        counters: &ReceiveCounters,
        drops: &PortDrops,
    ) -> Option<String> {
        let malformed = counters.total(|flow| flow.malformed);
        if malformed > 0 && drops.cut_short > 0 {
            return Some(format!(
                "{} packets are cut short; capture whole packets",
                drops.cut_short
            ));
        }
        if malformed > 0 && streams.links[0].sdi().is_some() {
            return Some(format!(
                "{malformed} packets came that are not ST 2022-6; check the SDP"
            ));
        }
        if malformed > 0 {
            let signal = streams.links[0].signal(None);
            return Some(format!(
                "{malformed} packets came that do not fit {signal}; check the format"
            ));
        }
        if counters.sdi.is_some_and(|sdi| sdi.timing_errors > 0) {
            return Some(
                "the packets hold no raster of the format that they name; check the sender"
                    .to_owned(),
            );
        }
        if counters.total(|flow| flow.packets) > 0 {
            return Some("only a part of one came".to_owned());
        }
        if let Some(ForeignPacket {
            source,
            payload_type,
        }) = counters.flows.iter().find_map(|flow| flow.last_foreign)
        {
            return Some(format!(
                "packets came from {source} with payload type {payload_type}, which the SDP does not name"
            ));
        }

        let others: Vec<_> = self
            .other_flows()
            .iter()
            .take(LISTED_FLOWS)
            .map(ToString::to_string)
            .collect();
        if !others.is_empty() {
            let cut = if drops.cut_short > 0 {
                ", cut short in the capture"
            } else {
                ""
            };
            return Some(format!(
                "instead there were packets {}{cut}; check the port, the source filter and `iface`",
                others.join(", and ")
            ));
        }
        (drops.filtered > 0).then(|| {
            format!(
                "{} packets came from a sender that the source filter does not name",
                drops.filtered
            )
        })
    }

    fn other_flows(&self) -> Vec<Sighting> {
        match (&self.capture, &self.bystander) {
            (Some(path), _) => flows_in(path),
            (None, Some(bystander)) => bystander.sightings.flows(),
            (None, None) => Vec::new(),
        }
    }
}

/// The flows at the start of a capture. A pipe cannot be read a second time.
fn flows_in(path: &Path) -> Vec<Sighting> {
    let mut sightings = Sightings::default();
    if path.is_file()
        && let Ok(mut capture) = CaptureIn::open(path)
    {
        for _ in 0..CAPTURE_POLLS {
            let polled = capture.poll(&mut |datagram, _| sightings.note(datagram, None));
            if matches!(polled, Ok(Polled::End) | Err(_)) {
                break;
            }
        }
    }
    sightings.flows()
}

/// Fails if the stream ended in another format than was expected. Another rate is only an alarm.
pub fn check_format(streams: &Streams, counters: &ReceiveCounters) -> Result<()> {
    let first = &streams.links[0];
    if let (Some(mismatch), Some(flow)) = (counters.mismatch, &first.video) {
        refuse!(
            "the stream does not match its format, {}: {mismatch}; correct the SDP or the options, \
             or use `listen` with no format",
            flow.essence.format
        );
    }
    if let (Some(block), Some(flow)) = (counters.audio_mismatch, &first.audio) {
        let format = flow.essence.format;
        refuse!(
            "the sound does not match its format, {format}: it has {block} bytes for each instant, \
             not {}; correct the SDP or the options",
            format.block_bytes()
        );
    }
    Ok(())
}
