//! Ancillary data: packets wait, with their timestamps, for the frame that they belong to.

use super::lane::Arrival;
use crate::media::{AncPacket, Ancillary, MAX_ANC_PACKETS, Pool, Shared};
use crate::wire::rfc8331::Payload;
use std::collections::VecDeque;
use std::ops::Range;

const WAITING: usize = 8 * MAX_ANC_PACKETS;

pub struct Unpacker {
    /// Each with its timestamp and its sequence number, in the order of that.
    waiting: VecDeque<(i64, AncPacket, i64)>,
    /// The same for fields that have ended.
    ended: VecDeque<(i64, i64)>,
    pool: Pool<Ancillary>,
    pub packets: u64,
    /// Packets with a wrong parity or checksum. They are passed on as they came.
    pub faulty: u64,
    /// Packets that found no frame, or no room in it.
    pub dropped: u64,
}

impl Unpacker {
    pub fn new(blocks: usize) -> Self {
        let (waiting, ended) = (
            VecDeque::with_capacity(WAITING),
            VecDeque::with_capacity(WAITING),
        );
        Self {
            waiting,
            ended,
            pool: Ancillary::pool(blocks),
            packets: 0,
            faulty: 0,
            dropped: 0,
        }
    }

    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    pub fn accept(
        &mut self,
        Arrival {
            sequence,
            ticks,
            marker,
            restart,
        }: Arrival,
        payload: &Payload,
    ) {
        if restart {
            self.waiting.iter_mut().for_each(|entry| entry.2 = i64::MIN);
            self.ended.iter_mut().for_each(|entry| entry.1 = i64::MIN);
        }
        // A later timestamp ends a field whose marker was lost.
        let unmarked = self
            .waiting
            .back()
            .map(|entry| (entry.0, entry.2))
            .filter(|last| last.0 != ticks && last.1 < sequence);
        unmarked
            .into_iter()
            .chain(marker.then_some((ticks, sequence)))
            .for_each(|field| self.end(field));
        for packet in payload.packets() {
            self.packets += 1;
            self.faulty += u64::from(!packet.parity_ok() || !packet.checksum_ok());
            if self.waiting.len() == WAITING {
                self.waiting.pop_front();
                self.dropped += 1;
            }
            self.waiting.insert(
                self.waiting.partition_point(|entry| entry.2 <= sequence),
                (ticks, packet, sequence),
            );
        }
    }

    fn end(&mut self, field: (i64, i64)) {
        if self
            .ended
            .iter()
            .rev()
            .take(64)
            .all(|ended| ended.0 != field.0)
        {
            if self.ended.len() == WAITING {
                self.ended.pop_front();
            }
            self.ended.insert(
                self.ended.partition_point(|ended| ended.1 <= field.1),
                field,
            );
        }
    }

    /// The timestamp of the oldest field that ended at least `lag` ticks before the newest.
    pub fn next_field(&mut self, lag: i64) -> Option<i64> {
        let (oldest, newest) = (self.ended.front()?.0, self.ended.back()?.0);
        ((newest - oldest).abs() >= lag)
            .then(|| self.ended.pop_front())
            .map(|_| oldest)
    }

    /// Ends the last field, whether or not its marker came.
    pub fn finish(&mut self) {
        if let Some(&(ticks, _, sequence)) = self.waiting.back() {
            self.end((ticks, sequence));
        }
    }

    /// The packets stamped within `ticks`. Those that arrived before them are dropped.
    pub fn take(&mut self, ticks: Range<i64>) -> Option<Shared<Ancillary>> {
        let mut block = self.pool.take()?;
        block.packets.clear();
        let count = self
            .waiting
            .iter()
            .rposition(|entry| ticks.contains(&entry.0))
            .map_or(0, |last| last + 1);
        for (stamp, packet, _) in self.waiting.drain(..count) {
            self.dropped += u64::from(!(ticks.contains(&stamp) && block.add(packet)));
        }
        Some(self.pool.share(block))
    }
}
