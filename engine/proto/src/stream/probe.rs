//! Timing a video flow whose sender shares our clock and whose schedule we know.
//!
//! A packet does not say when it was due, but that can be worked out. Its timestamp gives the start
//! of its frame, its sequence number gives its place in that frame, and the schedule gives the
//! time from the one to the other.

use super::meter::{Meter, TallyingMeter};
use super::schedule::Schedule;
use crate::media::{Rate, TaiTime, TimeSpan, VIDEO_CLOCK};
use arrayvec::ArrayVec;
use std::ops::Range;

/// The packets that are recorded in one go, so that the meter's counts stay in cache meanwhile.
const BULK: usize = 1024;

/// A frame's RTP timestamp, and the time that it stands for.
#[derive(Clone, Copy)]
struct FrameStart {
    timestamp: u32,
    time: TaiTime,
}

/// Packets that the sender released together.
#[derive(Clone, Default)]
struct Batch {
    sequences: Range<i64>,
    /// When they were due, from the start of their frame.
    offset: TimeSpan,
    ends_frame: bool,
}

#[derive(Clone, Copy)]
struct PacketTimes {
    due: TaiTime,
    arrival: TaiTime,
}

/// Measures the latency of each packet that a receiver takes.
///
/// It must see the stream from its first packet, from which it counts the places in a frame.
#[derive(Clone)]
pub struct Probe {
    schedule: Schedule,
    rate: Rate,
    first_sequence: Option<i64>,
    /// The frame of the last packet.
    frame: Option<FrameStart>,
    /// The batch of the last packet.
    batch: Batch,
    meter: TallyingMeter,
    unrecorded: ArrayVec<PacketTimes, BULK>,
}

impl Probe {
    /// Makes a probe for frames at `rate`, which are sent to `schedule`.
    pub fn new(schedule: Schedule, rate: Rate) -> Self {
        Self {
            schedule,
            rate,
            first_sequence: None,
            frame: None,
            batch: Batch::default(),
            meter: TallyingMeter::default(),
            unrecorded: ArrayVec::new(),
        }
    }

    /// Returns the timing of all packets so far.
    pub fn meter(&mut self) -> &Meter {
        self.record_in_bulk();
        self.meter.read()
    }

    fn record_in_bulk(&mut self) {
        for times in &self.unrecorded {
            self.meter.packet(times.due, times.arrival);
        }
        self.unrecorded.clear();
    }

    /// Times a packet, whose sequence number has been unwrapped.
    #[inline]
    pub(super) fn packet(&mut self, sequence: i64, timestamp: u32, arrival: TaiTime) {
        if !self.batch.sequences.contains(&sequence) {
            self.batch = self.batch_from(sequence);
        }
        let frame_start = self.frame_start(timestamp, arrival);

        if self.unrecorded.is_full() {
            self.record_in_bulk();
        }
        self.unrecorded.push(PacketTimes {
            due: frame_start + self.batch.offset,
            arrival,
        });

        if self.batch.ends_frame && sequence + 1 == self.batch.sequences.end {
            let first_due = frame_start + self.schedule.release(0).offset;
            self.meter.frame(arrival - first_due);
        }
    }

    /// Returns the batch that a packet is in, from that packet on.
    #[inline]
    fn batch_from(&mut self, sequence: i64) -> Batch {
        let frame_packets = self.schedule.reads.packets;
        let first_sequence = *self.first_sequence.get_or_insert(sequence);
        let index = (sequence - first_sequence).rem_euclid(frame_packets as i64) as usize;
        let release = self.schedule.release(index);

        Batch {
            sequences: sequence..sequence + (release.batch_end - index) as i64,
            offset: release.offset,
            ends_frame: release.batch_end == frame_packets,
        }
    }

    /// Returns when the frame with this timestamp started.
    #[inline]
    fn frame_start(&mut self, timestamp: u32, arrival: TaiTime) -> TaiTime {
        if let Some(frame) = self.frame
            && frame.timestamp == timestamp
        {
            return frame.time;
        }

        // One tick undoes the timestamp's rounding.
        let ticks = Rate::unwrap(timestamp, VIDEO_CLOCK.index_at(arrival)) + 1;
        let slot = VIDEO_CLOCK.ticks_at(ticks, self.rate);
        let time = self.rate.time_of(slot);
        self.frame = Some(FrameStart { timestamp, time });
        time
    }
}
