//! Ancillary data (ST 2110-40): ANC packets wait, with their timestamps, for their frame.

use super::lane::Arrival;
use crate::media::{AncPacket, Ancillary, MAX_ANC_PACKETS, Pool, Shared};
use crate::wire::rfc8331::Payload;
use std::collections::VecDeque;
use std::ops::Range;

/// The most entries in each queue. Past that the oldest goes, so that nothing is allocated.
const QUEUE_LENGTH: usize = 8 * MAX_ANC_PACKETS;
/// How many of the latest fields are searched, so that none is ended twice.
const RECENT_FIELDS: usize = 64;

/// The place of an RTP packet in the stream.
#[derive(Clone, Copy)]
struct Position {
    ticks: i64,
    sequence: i64,
}

/// An ANC packet, and the place of the RTP packet that brought it.
struct Waiting {
    packet: AncPacket,
    position: Position,
}

/// Collects the ANC packets of RFC 8331 payloads, and hands them out by timestamp.
pub struct AncillaryUnpacker {
    /// The ANC packets that no frame has taken, in order of sequence number.
    waiting: VecDeque<Waiting>,
    /// The last RTP packet of each field that has ended, in order of sequence number.
    ended_fields: VecDeque<Position>,
    pool: Pool<Ancillary>,

    /// The ANC packets received.
    pub packets: u64,
    /// The ANC packets with a wrong parity or checksum. They are passed on as they came.
    pub faulty: u64,
    /// The ANC packets that found no frame, or no room in it.
    pub dropped: u64,
}

impl AncillaryUnpacker {
    /// Makes an unpacker with a pool of `blocks` blocks.
    pub fn new(blocks: usize) -> Self {
        Self {
            waiting: VecDeque::with_capacity(QUEUE_LENGTH),
            ended_fields: VecDeque::with_capacity(QUEUE_LENGTH),
            pool: Ancillary::pool(blocks),
            packets: 0,
            faulty: 0,
            dropped: 0,
        }
    }

    /// Returns whether [`AncillaryUnpacker::take`] would find a block.
    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    /// Queues the ANC packets of one RTP packet.
    pub fn accept(&mut self, arrival: Arrival, payload: &Payload) {
        let position = Position {
            ticks: arrival.ticks,
            sequence: arrival.sequence,
        };
        if arrival.restart {
            self.forget_sequence_numbers();
        }

        // A later timestamp ends a field whose marker was lost.
        if let Some(last) = self.last_position()
            && last.ticks != position.ticks
            && last.sequence < position.sequence
        {
            self.end_field(last);
        }
        if arrival.marker {
            self.end_field(position);
        }

        for packet in payload.packets() {
            self.packets += 1;
            self.faulty += u64::from(!packet.parity_ok() || !packet.checksum_ok());

            if self.waiting.len() == QUEUE_LENGTH {
                self.waiting.pop_front();
                self.dropped += 1;
            }
            let index = self
                .waiting
                .partition_point(|waiting| waiting.position.sequence <= position.sequence);
            self.waiting.insert(index, Waiting { packet, position });
        }
    }

    /// Makes all that is queued sort before anything from a new sender.
    fn forget_sequence_numbers(&mut self) {
        for waiting in &mut self.waiting {
            waiting.position.sequence = i64::MIN;
        }
        for field in &mut self.ended_fields {
            field.sequence = i64::MIN;
        }
    }

    fn last_position(&self) -> Option<Position> {
        self.waiting.back().map(|waiting| waiting.position)
    }

    /// Notes that a field ended with the RTP packet at `last`, unless it has ended before.
    fn end_field(&mut self, last: Position) {
        let mut recent = self.ended_fields.iter().rev().take(RECENT_FIELDS);
        if recent.any(|field| field.ticks == last.ticks) {
            return;
        }

        if self.ended_fields.len() == QUEUE_LENGTH {
            self.ended_fields.pop_front();
        }
        let index = self
            .ended_fields
            .partition_point(|field| field.sequence <= last.sequence);
        self.ended_fields.insert(index, last);
    }

    /// Removes the oldest field that has ended and returns its timestamp, if that is at least `lag`
    /// ticks from the newest's.
    pub fn next_field(&mut self, lag: i64) -> Option<i64> {
        let oldest = self.ended_fields.front()?.ticks;
        let newest = self.ended_fields.back()?.ticks;
        if (newest - oldest).abs() < lag {
            return None;
        }
        self.ended_fields.pop_front();
        Some(oldest)
    }

    /// Ends the last field, whether or not its marker came.
    pub fn finish(&mut self) {
        if let Some(last) = self.last_position() {
            self.end_field(last);
        }
    }

    /// Returns the ANC packets stamped within `ticks`, or `None` if no block is free.
    ///
    /// Those that were sent before them have missed their frame, and are dropped.
    pub fn take(&mut self, ticks: Range<i64>) -> Option<Shared<Ancillary>> {
        let mut block = self.pool.take()?;
        block.packets.clear();

        let is_wanted = |waiting: &Waiting| ticks.contains(&waiting.position.ticks);
        let count = self
            .waiting
            .iter()
            .rposition(is_wanted)
            .map_or(0, |last| last + 1);
        for waiting in self.waiting.drain(..count) {
            let added = is_wanted(&waiting) && block.add(waiting.packet);
            self.dropped += u64::from(!added);
        }
        Some(self.pool.share(block))
    }
}
