//! Ancillary data: packets wait, with their timestamps, for the frame that they belong to.

use crate::media::{AncPacket, Ancillary, MAX_ANC_PACKETS, Pool, Shared};
use crate::wire::rfc8331::Payload;
use std::collections::VecDeque;
use std::ops::Range;

const WAITING: usize = 8 * MAX_ANC_PACKETS;

pub struct Unpacker {
    waiting: VecDeque<(i64, AncPacket)>,
    /// The timestamps of fields that have ended.
    pub ended: VecDeque<i64>,
    pool: Pool<Ancillary>,
    pub packets: u64,
    /// Packets with a wrong parity or checksum. They are passed on as they came.
    pub faulty: u64,
    /// Packets that found no frame, or no room in it.
    pub dropped: u64,
}

impl Unpacker {
    pub fn new(blocks: usize) -> Self {
        let (waiting, ended) = (VecDeque::with_capacity(WAITING), VecDeque::with_capacity(WAITING));
        Self { waiting, ended, pool: Ancillary::pool(blocks), packets: 0, faulty: 0, dropped: 0 }
    }

    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    pub fn accept(&mut self, ticks: i64, marker: bool, payload: &Payload) {
        // A later timestamp ends a field whose marker was lost.
        let unmarked = self.waiting.back().map(|entry| entry.0).filter(|&last| last != ticks);
        unmarked.into_iter().chain(marker.then_some(ticks)).for_each(|ticks| self.end(ticks));
        for packet in payload.packets() {
            self.packets += 1;
            self.faulty += u64::from(!packet.parity_ok() || !packet.checksum_ok());
            if self.waiting.len() == WAITING {
                self.waiting.pop_front();
                self.dropped += 1;
            }
            self.waiting.push_back((ticks, packet));
        }
    }

    fn end(&mut self, ticks: i64) {
        if self.ended.iter().rev().take(2).all(|&ended| ended != ticks) {
            if self.ended.len() == WAITING {
                self.ended.pop_front();
            }
            self.ended.push_back(ticks);
        }
    }

    /// Ends the last field, whether or not its marker came.
    pub fn finish(&mut self) {
        if let Some(&(ticks, _)) = self.waiting.back() {
            self.end(ticks);
        }
    }

    /// The packets stamped within `ticks`. Those that arrived before them are dropped.
    pub fn take(&mut self, ticks: Range<i64>) -> Option<Shared<Ancillary>> {
        let mut block = self.pool.take()?;
        block.packets.clear();
        let count = self.waiting.iter().rposition(|entry| ticks.contains(&entry.0)).map_or(0, |last| last + 1);
        for (stamp, packet) in self.waiting.drain(..count) {
            self.dropped += u64::from(!(ticks.contains(&stamp) && block.add(packet)));
        }
        Some(self.pool.share(block))
    }
}
