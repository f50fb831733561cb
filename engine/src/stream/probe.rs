//! Latency and jitter of a stream whose sender shares our clock and whose schedule we know.

use super::Schedule;
use crate::media::{Nanos, Rate, SECOND, VIDEO_CLOCK};
use hdrhistogram::Histogram;

/// It must see the stream from its first packet. Times run from when a packet was due, so that a stall in the
/// sender is not hidden.
#[derive(Clone)]
pub struct Probe {
    schedule: Schedule,
    rate: Rate,
    first_sequence: Option<i64>,
    /// The last timestamp, and the start of its frame.
    frame: Option<(u32, Nanos)>,
    previous: Option<Nanos>,
    /// From a packet's due time to its arrival, in nanoseconds.
    pub latency: Histogram<u64>,
    /// The change in latency from one packet to the next.
    pub jitter: Histogram<u64>,
}

impl Probe {
    pub fn new(schedule: Schedule, rate: Rate) -> Self {
        // Fixed bounds, so that recording never allocates.
        let histogram = Histogram::new_with_bounds(1, 60 * SECOND as u64, 3).expect("the bounds are valid");
        let (latency, jitter) = (histogram.clone(), histogram);
        Self { schedule, rate, first_sequence: None, frame: None, previous: None, latency, jitter }
    }

    pub(super) fn packet(&mut self, sequence: i64, timestamp: u32, arrival: Nanos) {
        let index =
            (sequence - *self.first_sequence.get_or_insert(sequence)).rem_euclid(self.schedule.reads.packets as i64);
        let start = match self.frame {
            Some((known, start)) if known == timestamp => start,
            _ => {
                // One tick undoes the timestamp's rounding.
                let ticks = Rate::unwrap(timestamp, VIDEO_CLOCK.index_at(arrival)) + 1;
                self.frame.insert((timestamp, self.rate.time_of(VIDEO_CLOCK.ticks_at(ticks, self.rate)))).1
            }
        };
        let latency = arrival - start - self.schedule.release(index as usize).0;
        self.latency.saturating_record(latency.max(0) as u64);
        if let Some(previous) = self.previous.replace(latency) {
            self.jitter.saturating_record(latency.abs_diff(previous));
        }
    }
}
