//! Finding flows that carry the same packets (ST 2022-7), and their skew.

use super::Header;
use crate::measure::{Count, Counter, Extent, Series};
use crate::media::TaiTime;
use crate::stream::sequence::Stamp;
use crate::wire::udp::Datagram;

/// Recent packets of all flows: half a second of UHD.
const SLOTS: usize = 1 << 19;
const MAX_PAIRS: usize = 64;

pub struct Pair {
    /// Their places among the analyser's flows.
    pub flows: [usize; 2],
    /// The time between the two copies of each packet.
    pub skew: Extent,
    /// The same, and below zero where the second came first.
    pub skew_series: Series,
    merged: Counter,
    has_high: bool,
}

impl Pair {
    /// Of both together, from the first packet that came on both.
    pub fn merged(&self) -> Count {
        self.merged.count
    }
}

#[derive(Default)]
pub(super) struct Pairs {
    pub found: Vec<Pair>,
    /// A packet's fingerprint, its flow's place plus one, and its time.
    recent: Vec<(u32, u32, TaiTime)>,
    /// Each flow's pair.
    places: Vec<Option<u8>>,
}

fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Pairs {
    #[inline]
    pub fn packet(&mut self, flow: usize, header: &Header, has_high: bool, datagram: &Datagram) {
        if self.recent.is_empty() {
            self.recent = vec![(0, 0, TaiTime::EPOCH); SLOTS];
        }
        self.places.resize(self.places.len().max(flow + 1), None);
        let words = datagram
            .payload
            .head()
            .as_chunks()
            .0
            .iter()
            .take(4)
            .map(|word| u64::from_ne_bytes(*word));
        let print =
            (words.fold((datagram.payload.len() + datagram.missing) as u64, mix) >> 32) as u32;
        // A frame's packets lie side by side, which keeps this in cache.
        let base = mix(mix(0, header.ssrc.into()), header.stamp.timestamp.into()) >> 40;
        let slot = &mut self.recent[(base as usize + usize::from(header.stamp.low)) % SLOTS];
        let (its_print, other, time) =
            std::mem::replace(slot, (print, flow as u32 + 1, header.time));
        let twin = (other as usize)
            .checked_sub(1)
            .filter(|&other| its_print == print && other != flow);
        if let Some(other) = twin.filter(|&other| {
            self.places[flow].or(self.places[other]).is_none() && self.found.len() < MAX_PAIRS
        }) {
            [flow, other]
                .into_iter()
                .for_each(|index| self.places[index] = Some(self.found.len() as u8));
            let (flows, merged) = ([flow.min(other), flow.max(other)], Counter::new(true));
            self.found.push(Pair {
                flows,
                skew: Extent::default(),
                skew_series: Series::default(),
                merged,
                has_high,
            });
        }
        let Some(pair) = self.places[flow].map(|index| &mut self.found[usize::from(index)]) else {
            return;
        };
        let stamp = Stamp {
            high: if pair.has_high { header.stamp.high } else { 0 },
            ..header.stamp
        };
        pair.merged.packet(header.ssrc, stamp, header.time);
        if twin.is_some_and(|other| pair.flows.contains(&other)) {
            let skew = if flow == pair.flows[1] {
                header.time - time
            } else {
                time - header.time
            };
            pair.skew.record(skew.abs().as_nanos() as f64);
            pair.skew_series.record(header.time, skew.as_nanos() as f64);
        }
    }
}
