//! Ancillary data (ST 2110-40): ANC packets wait, with their positions, for their frame.
//!
//! A packet belongs to the frame whose time is nearest to its own, since inserters stamp their data
//! some milliseconds to either side. One that comes after its frame has gone is put in the next,
//! because a late caption is better than none.

use super::counters::AncillaryCounters;
use super::lane::Arrival;
use super::timeline::{Expectation, Timeline};
use crate::media::{
    AncPacket, Ancillary, Field, MAX_ANC_PACKETS, Pool, Shared, TaiTime, TimeSpan, VIDEO_CLOCK,
};
use crate::wire::rfc8331::Payload;
use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};

/// The fewest entries in each queue. Past its length the oldest goes, so that nothing is allocated.
const MIN_QUEUE_LENGTH: usize = 8 * MAX_ANC_PACKETS;
/// The queues hold this many packets for each millisecond that they may wait.
const QUEUED_PER_MILLISECOND: usize = 2;
/// How many of the latest fields are searched, so that none is ended twice.
const RECENT_FIELDS: usize = 64;
/// The steps of the timestamp that can be a field's period.
const FIELD_STEPS: RangeInclusive<i64> = 90..=90_000;
/// A packet that comes this long after a field has ended is of another, whatever its timestamp.
const FIELD_GAP: TimeSpan = TimeSpan::from_millis(5);
/// The frames for which a flow that has left one out is taken not to send with every frame.
const SPARSE_FRAMES: u32 = 50;

/// The place of an RTP packet in the stream.
#[derive(Clone, Copy)]
struct Place {
    position: i64,
    sequence: i64,
    field: Field,
}

/// The RTP packet with the highest sequence number.
#[derive(Clone, Copy)]
struct Newest {
    place: Place,
    arrival: TaiTime,
    ends_field: bool,
}

/// An ANC packet, and the place of the RTP packet that brought it.
struct Waiting {
    packet: AncPacket,
    place: Place,
    /// No later packet came before it, so it may go in a later frame than its own.
    is_in_order: bool,
}

/// The positions that belong to one frame.
pub struct FrameSpan {
    positions: Range<i64>,
    /// What is taken off the position of anything that may be a second field's. It is zero for
    /// progressive video.
    field_allowance: i64,
}

impl FrameSpan {
    /// The positions that are nearest to a frame which lasts for `period`.
    pub fn nearest(period: Range<i64>, fields: usize) -> Self {
        let half = (period.end - period.start) / 2;
        Self {
            positions: period.start - half..period.end - half,
            // A second field is stamped half a period on, or for PsF not at all. A quarter puts
            // both well inside the span.
            field_allowance: if fields == 2 { half / 2 } else { 0 },
        }
    }

    /// Just these positions.
    pub fn exactly(positions: Range<i64>) -> Self {
        Self {
            positions,
            field_allowance: 0,
        }
    }

    fn key_of(&self, place: Place) -> i64 {
        match place.field {
            Field::First => place.position,
            Field::Second | Field::None => place.position - self.field_allowance,
        }
    }

    fn contains(&self, place: Place) -> bool {
        self.positions.contains(&self.key_of(place))
    }

    fn is_after(&self, place: Place) -> bool {
        self.key_of(place) < self.positions.start
    }

    fn is_before(&self, place: Place) -> bool {
        self.key_of(place) >= self.positions.end
    }
}

/// Collects the ANC packets of RFC 8331 payloads, and hands them out by position.
pub struct AncillaryUnpacker {
    /// The flow's media time.
    pub timeline: Timeline,
    /// What has become of the ANC packets.
    pub counters: AncillaryCounters,

    /// The ANC packets that no frame has taken, in order of sequence number.
    waiting: VecDeque<Waiting>,
    /// The last RTP packet of each field that has ended, in order of sequence number.
    ended_fields: VecDeque<Place>,
    pool: Pool<Ancillary>,
    newest: Option<Newest>,
    /// The least step of the timestamp so far.
    field_ticks: Option<i64>,
    /// A frame has been taken.
    has_delivered: bool,
    /// The frames that must each have a packet before the flow is taken to send with every one.
    sparse_frames: u32,
}

impl AncillaryUnpacker {
    /// Makes an unpacker with a pool of `blocks` blocks, whose packets may wait `max_delay`.
    pub fn new(blocks: usize, max_delay: TimeSpan) -> Self {
        let milliseconds = max_delay.to_duration().as_millis() as usize;
        let queue_length = MIN_QUEUE_LENGTH.max(milliseconds * QUEUED_PER_MILLISECOND);
        Self {
            timeline: Timeline::new(VIDEO_CLOCK, max_delay),
            counters: AncillaryCounters::default(),
            waiting: VecDeque::with_capacity(queue_length),
            ended_fields: VecDeque::with_capacity(queue_length),
            pool: Ancillary::pool(blocks),
            newest: None,
            field_ticks: None,
            has_delivered: false,
            sparse_frames: 0,
        }
    }

    /// Returns whether [`AncillaryUnpacker::take`] would find a block.
    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    /// Queues the ANC packets of one RTP packet.
    pub fn accept(&mut self, arrival: Arrival, payload: &Payload) {
        if arrival.restart {
            self.forget_sequence_numbers();
        }
        let is_newest = self
            .newest
            .is_none_or(|newest| arrival.sequence > newest.place.sequence);
        let place = Place {
            position: self.position_of(arrival, payload.field, is_newest),
            sequence: arrival.sequence,
            field: payload.field,
        };

        if is_newest {
            // A later timestamp ends a field whose marker was lost.
            if let Some(last) = self.newest
                && !last.ends_field
                && last.place.position != place.position
            {
                self.end_field(last.place);
            }
            self.timeline.measure(place.position, arrival.time);
            self.newest = Some(Newest {
                place,
                arrival: arrival.time,
                ends_field: arrival.marker,
            });
        }
        if arrival.marker {
            self.end_field(place);
        }

        for packet in payload.packets() {
            self.queue(Waiting {
                packet,
                place,
                is_in_order: is_newest,
            });
        }
    }

    fn position_of(&mut self, arrival: Arrival, field: Field, is_newest: bool) -> i64 {
        let timestamp = arrival.ticks as u32;
        let Some(last) = self.newest else {
            return self.timeline.begin(timestamp, arrival.time);
        };
        let stated = self.timeline.position_of(timestamp, last.place.position);
        let step = stated - last.place.position;

        // The two segments of a PsF frame share a timestamp, and no other two fields do.
        let may_be_segment = last.place.field == Field::First && field == Field::Second;
        let is_stuck =
            last.ends_field && !may_be_segment && arrival.time - last.arrival > FIELD_GAP;
        if !is_newest || (step == 0 && !is_stuck) {
            return stated;
        }
        if FIELD_STEPS.contains(&step) {
            self.field_ticks = Some(self.field_ticks.map_or(step, |least| least.min(step)));
        }

        let field_ticks = self.field_ticks.unwrap_or(1);
        let position = last.place.position + field_ticks;
        let expected = Expectation {
            position,
            length: 0,
            after_step: position,
            tolerance: field_ticks / 2,
            earliest: last.place.position + 1,
            jitter: VIDEO_CLOCK.span_of(field_ticks / 2),
        };
        self.timeline
            .place(timestamp, expected, arrival.time, arrival.restart)
    }

    fn queue(&mut self, new: Waiting) {
        self.counters.packets += 1;
        self.counters.faulty += u64::from(!new.packet.parity_ok() || !new.packet.checksum_ok());

        if self.waiting.len() == self.waiting.capacity() {
            self.waiting.pop_front();
            self.counters.dropped += 1;
        }
        let index = self
            .waiting
            .partition_point(|waiting| waiting.place.sequence <= new.place.sequence);
        self.waiting.insert(index, new);
    }

    /// Makes all that has come sort before anything from a new sender.
    fn forget_sequence_numbers(&mut self) {
        let waiting = self.waiting.iter_mut().map(|waiting| &mut waiting.place);
        let newest = self.newest.as_mut().map(|newest| &mut newest.place);
        for place in waiting.chain(&mut self.ended_fields).chain(newest) {
            place.sequence = i64::MIN;
        }
    }

    /// Notes that a field ended with the RTP packet at `last`, unless it has ended before.
    fn end_field(&mut self, last: Place) {
        let mut recent = self.ended_fields.iter().rev().take(RECENT_FIELDS);
        if recent.any(|field| field.position == last.position) {
            return;
        }

        if self.ended_fields.len() == self.ended_fields.capacity() {
            self.ended_fields.pop_front();
        }
        let index = self
            .ended_fields
            .partition_point(|field| field.sequence <= last.sequence);
        self.ended_fields.insert(index, last);
    }

    /// Returns the position of the oldest field that has ended, if that is at least `lag` ticks
    /// from the newest's.
    pub fn next_field(&self, lag: i64) -> Option<i64> {
        let oldest = self.ended_fields.front()?.position;
        let newest = self.ended_fields.back()?.position;
        ((newest - oldest).abs() >= lag).then_some(oldest)
    }

    /// Ends the last field, whether or not its marker came.
    pub fn finish(&mut self) {
        if let Some(last) = self.newest
            && !last.ends_field
        {
            self.end_field(last.place);
        }
    }

    /// Returns the position of the newest RTP packet.
    pub fn newest(&self) -> Option<i64> {
        self.newest.map(|newest| newest.place.position)
    }

    /// Returns how many ANC packets wait.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Returns the position of the first ANC packet that belongs to this frame or a later one,
    /// less any allowance for its field.
    pub fn first_from(&self, span: &FrameSpan) -> Option<i64> {
        let places = self.waiting.iter().map(|waiting| waiting.place);
        let unspent = places.filter(|&place| !span.is_after(place));
        unspent.map(|place| span.key_of(place)).min()
    }

    /// Returns whether the sender has sent all that it will for a frame.
    pub fn has_all_of(&self, span: &FrameSpan) -> bool {
        let Some(Newest {
            place, ends_field, ..
        }) = self.newest
        else {
            return false;
        };

        let middle = span.positions.start.midpoint(span.positions.end);
        let is_last_field = span.field_allowance == 0
            || place.field == Field::Second
            || place.position >= middle + span.field_allowance;
        span.is_before(place) || (span.contains(place) && ends_field && is_last_field)
    }

    /// Returns whether the flow leaves frames out, so that a frame's data may never come.
    pub fn is_sparse(&self) -> bool {
        self.sparse_frames > 0
    }

    /// Returns the ANC packets of a frame, or `None` if no block is free.
    ///
    /// Those that have missed their own frame come too, unless they are out of order or from before
    /// the first frame.
    pub fn take(&mut self, span: FrameSpan) -> Option<Shared<Ancillary>> {
        let mut block = self.pool.take()?;
        block.packets.clear();

        let is_due = |waiting: &Waiting| !span.is_before(waiting.place);
        let count = self
            .waiting
            .iter()
            .rposition(is_due)
            .map_or(0, |last| last + 1);
        for waiting in self.waiting.drain(..count) {
            let is_own = span.contains(waiting.place);
            // A timecode would be wrong in any frame but its own.
            let is_shifted = !is_own && waiting.is_in_order && !waiting.packet.is_timecode();
            if !is_own && !self.has_delivered {
                self.counters.skipped += 1;
            } else if (is_own || is_shifted) && block.add(waiting.packet) {
                self.counters.shifted += u64::from(is_shifted);
            } else {
                self.counters.dropped += 1;
            }
        }

        let was_sent = self.ended_fields.iter().any(|&field| span.contains(field));
        self.ended_fields.retain(|&field| span.is_before(field));
        self.sparse_frames = if was_sent {
            self.sparse_frames.saturating_sub(1)
        } else {
            SPARSE_FRAMES
        };
        self.has_delivered = true;
        Some(self.pool.share(block))
    }

    /// Skips the packets of earlier frames, which another flow has served.
    pub fn skip_before(&mut self, span: &FrameSpan) {
        let before = self.waiting.len();
        self.waiting.retain(|waiting| !span.is_after(waiting.place));
        self.counters.skipped += (before - self.waiting.len()) as u64;
    }
}
