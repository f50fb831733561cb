//! A capture of one signal, and what separate devices and routes would do to each of its flows.

use super::signal::{SAMPLE_BYTES, Signal};
use crate::captures::{FILE_HEADER, SECOND, records};
use std::ops::RangeBounds;

const MILLISECOND: i64 = SECOND / 1000;

// Where the fields are in an Ethernet frame.
const UDP_PORT: usize = 36;
const SEQUENCE: usize = 44;
const TIMESTAMP: usize = 46;
const SSRC: usize = 50;
const PAYLOAD: usize = 54;
/// RFC 8331's count of ancillary packets.
const ANC_COUNT: usize = PAYLOAD + 4;

/// One of a signal's three flows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// The pictures, on port 5004.
    Video,
    /// The samples, on port 5006.
    Audio,
    /// The captions, on port 5008.
    Ancillary,
}

impl Flow {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Video, Self::Audio, Self::Ancillary];

    /// What reports call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Ancillary => "ancillary",
        }
    }

    pub(super) fn port(self) -> u16 {
        match self {
            Self::Video => 5004,
            Self::Audio => 5006,
            Self::Ancillary => 5008,
        }
    }

    fn ticks_a_millisecond(self) -> i64 {
        match self {
            Self::Video | Self::Ancillary => 90,
            Self::Audio => 48,
        }
    }
}

#[derive(Clone)]
struct Packet {
    flow: Flow,
    /// The place of its content in the signal, in nominal milliseconds. No edit changes it.
    place: usize,
    /// In nanoseconds since the epoch.
    arrival: i64,
    frame: Vec<u8>,
}

impl Packet {
    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.frame[at..at + 4].try_into().unwrap())
    }

    fn set_word(&mut self, at: usize, value: u32) {
        self.frame[at..at + 4].copy_from_slice(&value.to_be_bytes());
    }

    fn set_sequence(&mut self, sequence: u32) {
        let bytes = sequence.to_be_bytes();
        self.frame[SEQUENCE..SEQUENCE + 2].copy_from_slice(&bytes[2..]);
        if self.flow != Flow::Audio {
            self.frame[PAYLOAD..PAYLOAD + 2].copy_from_slice(&bytes[..2]);
        }
    }
}

/// The packets of a signal with their SDP.
///
/// Each edit applies to one flow. Its `span` picks packets by the place of their content in the
/// signal, in nominal milliseconds, so that whole seconds are always between frames.
#[derive(Clone)]
pub struct Capture {
    pub(super) sdp: String,
    file_header: Vec<u8>,
    /// Each flow's are in the order in which they were sent.
    packets: Vec<Packet>,
}

impl Capture {
    pub(super) fn read(file: &[u8], sdp: String, signal: &Signal) -> Self {
        let mut capture = Self {
            sdp,
            file_header: file[..FILE_HEADER].to_vec(),
            packets: Vec::new(),
        };

        let records = records(file);
        for flow in Flow::ALL {
            let port = flow.port().to_be_bytes();
            let second = flow.ticks_a_millisecond() as usize * signal.second_in_millis();
            let mut first_timestamp = None;

            for record in &records {
                if record.data[UDP_PORT..UDP_PORT + 2] != port {
                    continue;
                }
                let mut packet = Packet {
                    flow,
                    place: 0,
                    arrival: record.time,
                    frame: record.data.to_vec(),
                };
                let timestamp = packet.word(TIMESTAMP);
                let ticks = timestamp.wrapping_sub(*first_timestamp.get_or_insert(timestamp));

                // A tick is added, since timestamps are rounded down.
                packet.place = (ticks as usize + 1) * 1000 / second;
                capture.packets.push(packet);
            }

            // The sender starts at a random number, and a test must be the same each time.
            capture.renumber(flow, .., 65_500);
        }
        capture
    }

    /// The capture file, in the order of arrival.
    pub(super) fn file(&self) -> Vec<u8> {
        let mut packets: Vec<_> = self.packets.iter().collect();
        packets.sort_by_key(|packet| packet.arrival);

        let mut file = self.file_header.clone();
        for packet in packets {
            let len = packet.frame.len() as i64;
            for word in [packet.arrival / SECOND, packet.arrival % SECOND, len, len] {
                file.extend((word as u32).to_le_bytes());
            }
            file.extend(&packet.frame);
        }
        file
    }

    fn of(&self, flow: Flow) -> impl Iterator<Item = &Packet> {
        self.packets
            .iter()
            .filter(move |packet| packet.flow == flow)
    }

    /// The RTP packets of a flow.
    pub(super) fn packets(&self, flow: Flow) -> usize {
        self.of(flow).count()
    }

    /// The samples that its packets carry.
    pub(super) fn samples(&self) -> usize {
        let samples = |packet: &Packet| (packet.frame.len() - PAYLOAD) / SAMPLE_BYTES;
        self.of(Flow::Audio).map(samples).sum()
    }

    /// The captions that its packets carry.
    pub(super) fn captions(&self) -> usize {
        let captions = |packet: &Packet| usize::from(packet.frame[ANC_COUNT]);
        self.of(Flow::Ancillary).map(captions).sum()
    }

    fn edit(
        &mut self,
        flow: Flow,
        span: impl RangeBounds<usize>,
        change: impl FnMut(&mut Packet),
    ) -> &mut Self {
        let is_picked = |packet: &&mut Packet| packet.flow == flow && span.contains(&packet.place);
        self.packets.iter_mut().filter(is_picked).for_each(change);
        self
    }

    /// Makes packets arrive later, with the timestamps that they had.
    pub fn delay(&mut self, flow: Flow, span: impl RangeBounds<usize>, millis: i64) -> &mut Self {
        self.edit(flow, span, |packet| packet.arrival += millis * MILLISECOND)
    }

    /// Delays each packet by a random time up to this, and keeps their order.
    pub fn jitter(&mut self, flow: Flow, millis: i64) -> &mut Self {
        let mut random = fastrand::Rng::with_seed(flow.port().into());
        let mut latest = 0;
        self.edit(flow, .., |packet| {
            latest = latest.max(packet.arrival + random.i64(0..millis * MILLISECOND));
            packet.arrival = latest;
        })
    }

    /// Holds packets back until the last of them is due, as a sender does that stalls.
    pub fn stall(&mut self, flow: Flow, span: impl RangeBounds<usize> + Clone) -> &mut Self {
        let mut last = 0;
        self.edit(flow, span.clone(), |packet| last = packet.arrival)
            .edit(flow, span, |packet| packet.arrival = last)
    }

    /// Makes the sender's clock slow by so many parts in a million, or fast if that is negative.
    pub fn slow_clock(&mut self, flow: Flow, ppm: i64) -> &mut Self {
        let mut first = None;
        self.edit(flow, .., |packet| {
            let elapsed = packet.arrival - *first.get_or_insert(packet.arrival);
            packet.arrival += elapsed * ppm / 1_000_000;
        })
    }

    /// Adds to timestamps, and leaves the times of arrival.
    pub fn step(&mut self, flow: Flow, span: impl RangeBounds<usize>, millis: i64) -> &mut Self {
        let ticks = (millis * flow.ticks_a_millisecond()) as u32;
        self.edit(flow, span, |packet| {
            packet.set_word(TIMESTAMP, packet.word(TIMESTAMP).wrapping_add(ticks));
        })
    }

    /// Gives packets the timestamp of the first of them.
    pub fn freeze(&mut self, flow: Flow, span: impl RangeBounds<usize>) -> &mut Self {
        let mut first = None;
        self.edit(flow, span, |packet| {
            packet.set_word(TIMESTAMP, *first.get_or_insert(packet.word(TIMESTAMP)));
        })
    }

    /// Takes packets out, which leaves a gap in the sequence numbers.
    pub fn lose(&mut self, flow: Flow, span: impl RangeBounds<usize>) -> &mut Self {
        self.packets
            .retain(|packet| packet.flow != flow || !span.contains(&packet.place));
        self
    }

    /// Takes packets out as if they had never been sent, with no gap in the sequence numbers.
    pub fn omit(&mut self, flow: Flow, span: impl RangeBounds<usize>) -> &mut Self {
        self.lose(flow, span).renumber(flow, .., 65_500)
    }

    /// Gives packets another SSRC and other sequence numbers, as a sender does that has restarted.
    pub fn restart(&mut self, flow: Flow, span: impl RangeBounds<usize> + Clone) -> &mut Self {
        self.edit(flow, span.clone(), |packet| {
            packet.set_word(SSRC, !packet.word(SSRC));
        })
        .renumber(flow, span, 20_000)
    }

    fn renumber(&mut self, flow: Flow, span: impl RangeBounds<usize>, first: u32) -> &mut Self {
        let mut sequence = first;
        self.edit(flow, span, |packet| {
            packet.set_sequence(sequence);
            sequence += 1;
        })
    }

    /// Takes a flow out of both the capture and the SDP.
    pub fn remove(&mut self, flow: Flow) -> &mut Self {
        self.sdp = self.sdp.replace(self.section(flow), "");
        self.lose(flow, ..)
    }

    /// Replaces some text in a flow's part of the SDP.
    #[track_caller]
    pub fn describe(&mut self, flow: Flow, old: &str, new: &str) -> &mut Self {
        let section = self.section(flow);
        assert!(section.contains(old), "{old:?} is not in {section}");
        self.sdp = self.sdp.replace(section, &section.replace(old, new));
        self
    }

    /// A flow's part of the SDP, from the line end before its `m=` to its own last line end.
    fn section(&self, flow: Flow) -> &str {
        let port = self.sdp.find(&format!(" {} RTP/AVP", flow.port()));
        let start = self.sdp[..port.expect("the flow")].rfind("\r\n").unwrap();
        let rest = self.sdp[start..].trim_end();
        let len = rest[1..].find("\r\nm=").map_or(rest.len(), |at| at + 1);
        &rest[..len]
    }
}
