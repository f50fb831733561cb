//! Timing a stream whose sender shares our clock and whose schedule we know.

use super::{Meter, Release, Schedule, meter::TallyingMeter};
use crate::media::{Rate, TaiTime, TimeSpan, VIDEO_CLOCK};
use arrayvec::ArrayVec;
use std::ops::Range;

/// It must see the stream from its first packet.
#[derive(Clone)]
pub struct Probe {
    schedule: Schedule,
    rate: Rate,
    first_sequence: Option<i64>,
    /// The last timestamp, and the start of its frame.
    frame: Option<(u32, TaiTime)>,
    /// The sequence numbers of the last batch, when it is due in its frame, and whether it ends that.
    batch: (Range<i64>, TimeSpan, bool),
    meter: TallyingMeter,
    /// Due and arrival times, which are recorded in bulk, so that the counts stay in cache meanwhile.
    waiting: ArrayVec<(TaiTime, TaiTime), 1024>,
}

impl Probe {
    pub fn new(schedule: Schedule, rate: Rate) -> Self {
        Self {
            schedule,
            rate,
            first_sequence: None,
            frame: None,
            batch: (0..0, TimeSpan::ZERO, false),
            meter: TallyingMeter::default(),
            waiting: ArrayVec::new(),
        }
    }

    pub fn meter(&mut self) -> &Meter {
        self.record_waiting();
        self.meter.read()
    }

    fn record_waiting(&mut self) {
        self.waiting
            .iter()
            .for_each(|&(due, arrival)| self.meter.packet(due, arrival));
        self.waiting.clear();
    }

    #[inline]
    pub(super) fn packet(&mut self, sequence: i64, timestamp: u32, arrival: TaiTime) {
        if !self.batch.0.contains(&sequence) {
            let packets = self.schedule.reads.packets;
            let index = (sequence - *self.first_sequence.get_or_insert(sequence))
                .rem_euclid(packets as i64) as usize;
            let Release {
                offset: due,
                batch_end: end,
            } = self.schedule.release(index);
            self.batch = (
                sequence..sequence + (end - index) as i64,
                due,
                end == packets,
            );
        }
        let start = match self.frame {
            Some((known, start)) if known == timestamp => start,
            _ => {
                // One tick undoes the timestamp's rounding.
                let ticks = Rate::unwrap(timestamp, VIDEO_CLOCK.index_at(arrival)) + 1;
                self.frame
                    .insert((
                        timestamp,
                        self.rate.time_of(VIDEO_CLOCK.ticks_at(ticks, self.rate)),
                    ))
                    .1
            }
        };
        if self.waiting.is_full() {
            self.record_waiting();
        }
        self.waiting.push((start + self.batch.1, arrival));
        if self.batch.2 && sequence + 1 == self.batch.0.end {
            self.meter
                .frame(arrival - start - self.schedule.release(0).offset);
        }
    }
}
