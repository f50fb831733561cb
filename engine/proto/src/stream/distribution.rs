//! A distribution of times or counts, as an HDR histogram. Recording never allocates.

use crate::media::TimeSpan;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// The longest time that is told apart from longer ones.
const LONGEST: TimeSpan = TimeSpan::from_secs(60);
/// The significant decimal digits that are kept by default.
const DEFAULT_DIGITS: u8 = 3;
/// The highest count that is believed of one stored entry, so that sums cannot overflow.
const MAX_STORED_COUNT: u64 = 1 << 40;

/// How often each value has been seen. The values are times of up to a minute, or small counts.
///
/// It is stored as a list of pairs: a value, which for a time is in nanoseconds, and its count.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Distribution(Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self::with_digits(DEFAULT_DIGITS)
    }
}

impl Distribution {
    /// Makes an empty distribution that keeps this many significant digits, from 0 to 5.
    pub fn with_digits(digits: u8) -> Self {
        let histogram = Histogram::new_with_bounds(1, LONGEST.as_nanos() as u64, digits);
        Self(histogram.expect("the bounds are valid"))
    }

    /// Records a time. One below zero counts as zero.
    #[inline]
    pub fn record(&mut self, value: TimeSpan) {
        self.record_count(value.as_nanos().max(0) as u64);
    }

    /// Records a value that is a count, such as the packets in a burst.
    #[inline]
    pub fn record_count(&mut self, count: u64) {
        self.0.saturating_record(count);
    }

    /// Records that a value was seen `times` times.
    #[inline]
    pub(super) fn record_repeated(&mut self, value: u64, times: u64) {
        self.0.saturating_record_n(value, times);
    }

    /// Records all that `other` holds.
    pub fn add(&mut self, other: &Self) {
        for entry in other.0.iter_recorded() {
            self.record_repeated(entry.value_iterated_to(), entry.count_at_value());
        }
    }

    /// Returns whether nothing has been recorded.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the time at a percentile from 0 to 100.
    pub fn at(&self, percentile: f64) -> TimeSpan {
        TimeSpan::from_nanos(self.count_at(percentile) as i64)
    }

    /// Returns the value at a percentile from 0 to 100, in a distribution of counts.
    pub fn count_at(&self, percentile: f64) -> u64 {
        self.0.value_at_percentile(percentile)
    }

    /// Returns each value less the least. Of latency, that is delay variation (RFC 5481 §4.2).
    pub fn above_least(&self) -> Self {
        let mut entries = Vec::from(self.clone());
        if let Some(&(least, _)) = entries.first() {
            for (value, _) in &mut entries {
                *value -= least;
            }
        }
        entries.into()
    }

    /// Returns the histogram itself, in which times are nanoseconds.
    pub fn histogram(&self) -> &Histogram<u64> {
        &self.0
    }
}

impl From<Distribution> for Vec<(u64, u64)> {
    fn from(distribution: Distribution) -> Self {
        distribution
            .histogram()
            .iter_recorded()
            .map(|entry| (entry.value_iterated_to(), entry.count_at_value()))
            .collect()
    }
}

impl From<Vec<(u64, u64)>> for Distribution {
    fn from(entries: Vec<(u64, u64)>) -> Self {
        let mut distribution = Self::default();
        for (value, count) in entries {
            distribution.record_repeated(value, count.min(MAX_STORED_COUNT));
        }
        distribution
    }
}
