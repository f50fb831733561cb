//! The latency and jitter of a stream's packets. Recording never allocates.

use super::distribution::Distribution;
use crate::media::{TaiTime, TimeSpan};
use serde::{Deserialize, Serialize};

/// Latency is held within this, about 13 days, so that sums of it cannot overflow.
const MAX_LATENCY: TimeSpan = TimeSpan::from_nanos(1 << 50);
/// Times of fewer nanoseconds than this are the usual ones, which a [`Tally`] counts.
const TALLIED_NANOS: usize = 1 << 16;

/// The timing of one stream.
///
/// Times run from when a packet was due, so that a stall in the sender is not hidden.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Meter {
    /// The time from when each packet was due to its arrival.
    pub latency: Distribution,
    /// The time from when a frame's first packet was due to the arrival of its last.
    pub frame_latency: Distribution,
    /// The time between arrivals.
    pub gap: Distribution,
    /// The running estimate of RFC 3550 §6.4.1, with the due times as timestamps.
    pub jitter: Distribution,
    /// The packets that seem to have arrived before they were due, as between clocks that differ.
    pub early: u64,
    /// The last packet's arrival and latency, which are stored as a pair.
    previous: Option<(TaiTime, TimeSpan)>,
    /// Sixteen times the jitter estimate, in nanoseconds, so that the fraction is not lost.
    smoothed: i64,
}

/// The figures to which each packet adds a value.
#[derive(Clone, Copy)]
enum Figure {
    Latency,
    Gap,
    Jitter,
}

impl Meter {
    /// Records a packet, and returns its latency.
    #[inline]
    pub fn packet(&mut self, due: TaiTime, arrival: TaiTime) -> TimeSpan {
        self.measure(due, arrival, |_, distribution, value| {
            distribution.record(value)
        })
    }

    /// Goes on from another meter's last packet, so that no gap between the two is missed.
    pub(crate) fn follow(&mut self, earlier: &Self) {
        self.previous = earlier.previous;
        self.smoothed = earlier.smoothed;
    }

    /// Computes a packet's figures, and leaves it to `record` to get each into its distribution.
    #[inline(always)]
    fn measure(
        &mut self,
        due: TaiTime,
        arrival: TaiTime,
        mut record: impl FnMut(Figure, &mut Distribution, TimeSpan),
    ) -> TimeSpan {
        let latency = arrival
            .saturating_since(due)
            .clamp(-MAX_LATENCY, MAX_LATENCY);
        record(Figure::Latency, &mut self.latency, latency);
        self.early += u64::from(latency < TimeSpan::ZERO);

        if let Some((last_arrival, last_latency)) = self.previous.replace((arrival, latency)) {
            record(Figure::Gap, &mut self.gap, arrival - last_arrival);

            // The estimate moves a sixteenth of the way to each change of latency, rounded.
            let change = (latency - last_latency).abs().as_nanos();
            self.smoothed += change - ((self.smoothed + 8) >> 4);
            let jitter = TimeSpan::from_nanos(self.smoothed >> 4);
            record(Figure::Jitter, &mut self.jitter, jitter);
        }
        latency
    }
}

/// A byte for each usual time, which counts how often it was seen and not yet recorded.
#[derive(Clone)]
struct Tally {
    counts: Box<[u8; TALLIED_NANOS]>,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            counts: Box::new([0; TALLIED_NANOS]),
        }
    }
}

impl Tally {
    /// Counts a time. Only an unusual time, or a count that overflows, reaches `distribution`.
    #[inline]
    fn record(&mut self, value: TimeSpan, distribution: &mut Distribution) {
        let nanos = value.as_nanos().max(0) as usize;
        let Some(count) = self.counts.get_mut(nanos) else {
            distribution.record(value);
            return;
        };

        *count = count.wrapping_add(1);
        if *count == 0 {
            distribution.record_repeated(nanos as u64, 1 << u8::BITS);
        }
    }

    /// Moves every count into `distribution`.
    fn empty_into(&mut self, distribution: &mut Distribution) {
        for (nanos, count) in self.counts.iter_mut().enumerate() {
            if *count > 0 {
                distribution.record_repeated(nanos as u64, u64::from(*count));
                *count = 0;
            }
        }
    }
}

/// A meter that only counts each usual time until it is read, which is several times cheaper than
/// recording it in a histogram.
#[derive(Clone, Default)]
pub(super) struct TallyingMeter {
    meter: Meter,
    latency: Tally,
    gap: Tally,
    jitter: Tally,
}

impl TallyingMeter {
    /// Records a packet.
    #[inline]
    pub fn packet(&mut self, due: TaiTime, arrival: TaiTime) {
        self.meter
            .measure(due, arrival, |figure, distribution, value| {
                let tally = match figure {
                    Figure::Latency => &mut self.latency,
                    Figure::Gap => &mut self.gap,
                    Figure::Jitter => &mut self.jitter,
                };
                tally.record(value, distribution);
            });
    }

    /// Records the latency of a whole frame.
    pub fn frame(&mut self, latency: TimeSpan) {
        self.meter.frame_latency.record(latency);
    }

    /// Brings the meter up to date, and returns it.
    pub fn read(&mut self) -> &Meter {
        self.latency.empty_into(&mut self.meter.latency);
        self.gap.empty_into(&mut self.meter.gap);
        self.jitter.empty_into(&mut self.meter.jitter);
        &self.meter
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn figures(meter: &Meter) -> [Vec<(u64, u64)>; 3] {
        [&meter.latency, &meter.gap, &meter.jitter].map(|figure| Vec::from(figure.clone()))
    }

    #[test]
    fn tallying_changes_no_figure() {
        let mut plain = Meter::default();
        let mut tallying = TallyingMeter::default();

        for packet in 0..200_000 {
            // Early, usual and long; and often enough the same that a count fills.
            let latency = [-5, 700, 700, packet % 65_537, packet * 31][packet as usize % 5];
            let due = TaiTime::from_nanos(packet * 900);
            let arrival = due + TimeSpan::from_nanos(latency);
            plain.packet(due, arrival);
            tallying.packet(due, arrival);

            if packet % 66_666 == 0 {
                assert_eq!(figures(tallying.read()), figures(&plain));
            }
        }
    }
}
