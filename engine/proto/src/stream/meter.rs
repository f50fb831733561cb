//! Latency and jitter, as HDR histograms. Recording never allocates.

use crate::media::{TaiTime, TimeSpan};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Times of up to a minute, or small counts. What is below zero counts as zero.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Distribution(Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self::with_digits(3)
    }
}

impl Distribution {
    pub fn with_digits(digits: u8) -> Self {
        Self(
            Histogram::new_with_bounds(1, TimeSpan::from_secs(60).as_nanos() as u64, digits)
                .expect("the bounds are valid"),
        )
    }

    #[inline]
    pub fn record(&mut self, value: TimeSpan) {
        self.record_count(value.as_nanos().max(0) as u64);
    }

    #[inline]
    pub fn record_count(&mut self, count: u64) {
        self.0.saturating_record(count);
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter_recorded().for_each(|entry| {
            self.0
                .saturating_record_n(entry.value_iterated_to(), entry.count_at_value())
        });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn at(&self, percentile: f64) -> TimeSpan {
        TimeSpan::from_nanos(self.count_at(percentile) as i64)
    }

    pub fn count_at(&self, percentile: f64) -> u64 {
        self.0.value_at_percentile(percentile)
    }

    /// Each value less the least: of latency, that is delay variation (RFC 5481 §4.2).
    pub fn above_least(&self) -> Self {
        let entries = Vec::from(self.clone());
        entries
            .iter()
            .map(|&(value, count)| (value - entries[0].0, count))
            .collect::<Vec<_>>()
            .into()
    }

    pub fn histogram(&self) -> &Histogram<u64> {
        &self.0
    }
}

impl From<Distribution> for Vec<(u64, u64)> {
    fn from(all: Distribution) -> Self {
        all.0
            .iter_recorded()
            .map(|entry| (entry.value_iterated_to(), entry.count_at_value()))
            .collect()
    }
}

impl From<Vec<(u64, u64)>> for Distribution {
    fn from(entries: Vec<(u64, u64)>) -> Self {
        let mut all = Self::default();
        entries
            .into_iter()
            .for_each(|(value, count)| all.0.saturating_record_n(value, count.min(1 << 40)));
        all
    }
}

/// Latency is held within this, about 13 days, so that sums of it cannot overflow.
const MAX_LATENCY: TimeSpan = TimeSpan::from_nanos(1 << 50);

/// Times run from when a packet was due, so that a stall in the sender is not hidden.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Meter {
    pub latency: Distribution,
    /// From when a frame's first packet was due to the arrival of its last.
    pub frame_latency: Distribution,
    /// Between arrivals.
    pub gap: Distribution,
    /// The running estimate of RFC 3550 §6.4.1, with the due times as timestamps.
    pub jitter: Distribution,
    /// Packets that seem to have arrived before they were due, as they do between clocks that differ.
    pub early: u64,
    /// The last packet's arrival and latency.
    previous: Option<(TaiTime, TimeSpan)>,
    /// Sixteen times the estimate.
    smoothed: i64,
}

impl Meter {
    /// Returns the latency.
    #[inline]
    pub fn packet(&mut self, due: TaiTime, arrival: TaiTime) -> TimeSpan {
        self.packet_through(due, arrival, |_, all, value| all.record(value))
    }

    #[inline(always)]
    fn packet_through(
        &mut self,
        due: TaiTime,
        arrival: TaiTime,
        mut record: impl FnMut(usize, &mut Distribution, TimeSpan),
    ) -> TimeSpan {
        let latency = arrival
            .saturating_since(due)
            .clamp(-MAX_LATENCY, MAX_LATENCY);
        record(0, &mut self.latency, latency);
        self.early += u64::from(latency < TimeSpan::ZERO);
        if let Some((before, its_latency)) = self.previous.replace((arrival, latency)) {
            self.smoothed += (latency - its_latency).abs().as_nanos() - ((self.smoothed + 8) >> 4);
            record(1, &mut self.gap, arrival - before);
            record(
                2,
                &mut self.jitter,
                TimeSpan::from_nanos(self.smoothed >> 4),
            );
        }
        latency
    }
}

/// The times below this, in nanoseconds, are the usual ones.
const TALLIED: usize = 1 << 16;

/// A meter that only counts each usual time, which is several times cheaper than a histogram, until it is read.
#[derive(Clone)]
pub(super) struct TallyingMeter {
    meter: Meter,
    /// Latency, gap and jitter.
    counts: Vec<[u8; TALLIED]>,
}

impl Default for TallyingMeter {
    fn default() -> Self {
        Self {
            meter: Meter::default(),
            counts: vec![[0; TALLIED]; 3],
        }
    }
}

impl TallyingMeter {
    #[inline]
    pub fn packet(&mut self, due: TaiTime, arrival: TaiTime) {
        self.meter
            .packet_through(due, arrival, |which, all, value| {
                let Some(count) = self.counts[which].get_mut(value.as_nanos().max(0) as usize)
                else {
                    return all.record(value);
                };
                *count = count.wrapping_add(1);
                if *count == 0 {
                    all.0
                        .saturating_record_n(value.as_nanos().max(0) as u64, 1 << u8::BITS);
                }
            });
    }

    pub fn frame(&mut self, latency: TimeSpan) {
        self.meter.frame_latency.record(latency);
    }

    pub fn read(&mut self) -> &Meter {
        let Meter {
            latency,
            gap,
            jitter,
            ..
        } = &mut self.meter;
        for (all, counts) in [latency, gap, jitter].into_iter().zip(&mut self.counts) {
            for (value, count) in (0..).zip(counts).filter(|entry| *entry.1 > 0) {
                all.0
                    .saturating_record_n(value, std::mem::take(count).into());
            }
        }
        &self.meter
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tallying_changes_no_figure() {
        let (mut plain, mut tallying) = (Meter::default(), TallyingMeter::default());
        for packet in 0..200_000 {
            // Early, usual and long; and often enough the same that a count fills.
            let latency = [-5, 700, 700, packet % 65_537, packet * 31][packet as usize % 5];
            let due = TaiTime::from_nanos(packet * 900);
            let arrival = due + TimeSpan::from_nanos(latency);
            plain.packet(due, arrival);
            tallying.packet(due, arrival);
            if packet % 66_666 == 0 {
                let all = |meter: &Meter| {
                    [&meter.latency, &meter.gap, &meter.jitter].map(|all| Vec::from(all.clone()))
                };
                assert_eq!(all(tallying.read()), all(&plain));
            }
        }
    }
}
