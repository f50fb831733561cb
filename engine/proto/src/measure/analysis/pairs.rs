//! Finding flows that carry the same packets (ST 2022-7), and measuring their skew.
//!
//! Every RTP packet leaves a fingerprint in a table, at a slot that follows from its SSRC,
//! timestamp and sequence number. Its copy on the other path comes to the same slot, and finds the
//! same fingerprint there under another flow. The first such match pairs the two flows, and each
//! match gives one value of their skew.

use super::header::Header;
use crate::measure::count::{Count, Counter};
use crate::measure::series::{Extent, Series};
use crate::media::TaiTime;
use crate::wire::udp::Datagram;

/// The size of the table of recent packets. It holds half a second of UHD.
const SLOTS: usize = 1 << 19;
const MAX_PAIRS: usize = 64;
/// A fingerprint covers a packet's length, and this many 8-byte words from its start.
const FINGERPRINT_WORDS: usize = 4;

/// Two flows that carry the same packets.
pub struct Pair {
    /// Their indices among the analyser's flows, the lower first.
    pub flows: [usize; 2],
    /// The time between the two copies of each packet, in nanoseconds.
    pub skew: Extent,
    /// The skew over time. It is below zero where the second flow's copy came first.
    pub skew_series: Series,
    merged: Counter,
    has_extended_sequence: bool,
}

impl Pair {
    /// Counts the packets of both flows together, from the first that came on both.
    pub fn merged(&self) -> Count {
        self.merged.count
    }
}

/// One slot of the table of recent packets.
#[derive(Clone, Copy, Default)]
struct Sighting {
    fingerprint: u32,
    /// The index of the packet's flow plus one, so that zero is an empty slot.
    flow_number: u32,
    time: TaiTime,
}

/// The earlier copy of a packet, on another flow.
#[derive(Clone, Copy)]
struct Twin {
    flow: usize,
    time: TaiTime,
}

/// The search for pairs among all flows.
#[derive(Default)]
pub(super) struct Pairs {
    pub found: Vec<Pair>,
    /// It is allocated at the first RTP packet.
    recent: Vec<Sighting>,
    /// For each flow, the index of its pair in `found`.
    pair_of_flow: Vec<Option<u8>>,
}

impl Pairs {
    /// Takes in an RTP packet of the flow with this index.
    #[inline]
    pub fn packet(
        &mut self,
        flow: usize,
        header: &Header,
        has_extended_sequence: bool,
        datagram: &Datagram,
    ) {
        if flow >= self.pair_of_flow.len() {
            self.pair_of_flow.resize(flow + 1, None);
        }

        let twin = self.remember(flow, header, datagram);
        if let Some(twin) = twin {
            self.pair_if_free(flow, twin.flow, has_extended_sequence);
        }

        let Some(index) = self.pair_of_flow[flow] else {
            return;
        };
        let pair = &mut self.found[usize::from(index)];

        let mut stamp = header.stamp;
        if !pair.has_extended_sequence {
            stamp.high = 0;
        }
        pair.merged.packet(header.ssrc, stamp, header.time);

        if let Some(twin) = twin
            && pair.flows.contains(&twin.flow)
        {
            let lag = header.time - twin.time;
            let skew = if flow == pair.flows[1] { lag } else { -lag };
            pair.skew.record_time(skew.abs());
            pair.skew_series.record(header.time, skew.as_nanos() as f64);
        }
    }

    /// Puts a packet in the table, and returns the one that it replaces if that is its copy.
    #[inline]
    fn remember(&mut self, flow: usize, header: &Header, datagram: &Datagram) -> Option<Twin> {
        if self.recent.is_empty() {
            self.recent = vec![Sighting::default(); SLOTS];
        }

        // A frame's packets lie side by side, which keeps the table in cache.
        let frame_hash = mix(mix(0, header.ssrc.into()), header.stamp.timestamp.into()) >> 40;
        let slot = (frame_hash as usize + usize::from(header.stamp.low)) % SLOTS;

        let sighting = Sighting {
            fingerprint: fingerprint(datagram),
            flow_number: flow as u32 + 1,
            time: header.time,
        };
        let earlier = std::mem::replace(&mut self.recent[slot], sighting);

        let earlier_flow = (earlier.flow_number as usize).checked_sub(1)?;
        if earlier.fingerprint != sighting.fingerprint || earlier_flow == flow {
            return None;
        }
        Some(Twin {
            flow: earlier_flow,
            time: earlier.time,
        })
    }

    /// Makes a pair of two flows, unless either is in one already.
    fn pair_if_free(&mut self, flow: usize, other: usize, has_extended_sequence: bool) {
        let is_taken = self.pair_of_flow[flow].is_some() || self.pair_of_flow[other].is_some();
        if is_taken || self.found.len() >= MAX_PAIRS {
            return;
        }

        let index = Some(self.found.len() as u8);
        self.pair_of_flow[flow] = index;
        self.pair_of_flow[other] = index;
        self.found.push(Pair {
            flows: [flow.min(other), flow.max(other)],
            skew: Extent::default(),
            skew_series: Series::default(),
            merged: Counter::with_long_memory(),
            has_extended_sequence,
        });
    }
}

#[inline]
fn fingerprint(datagram: &Datagram) -> u32 {
    let (words, _) = datagram.payload.head().as_chunks();

    let mut hash = (datagram.payload.len() + datagram.missing) as u64;
    for word in words.iter().take(FINGERPRINT_WORDS) {
        hash = mix(hash, u64::from_ne_bytes(*word));
    }
    (hash >> 32) as u32
}

/// One step of a multiplicative hash, whose high bits are the best mixed.
fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
