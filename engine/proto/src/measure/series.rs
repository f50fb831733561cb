//! Summaries of any number of values, in a fixed amount of memory.

use crate::media::{TaiTime, TimeSpan};
use serde::{Deserialize, Serialize};

const BUCKETS: usize = 400;
/// A bucket starts at the power of two of nanoseconds that is just below this.
const FIRST_SPAN: TimeSpan = TimeSpan::from_micros(10);

/// Widens a range to take in `value`. Few values do widen it, so branches beat `min` and `max`.
#[inline(always)]
fn widen<T: PartialOrd>(least: &mut T, most: &mut T, value: T) {
    if value < *least {
        *least = value;
    } else if value > *most {
        *most = value;
    }
}

/// The least, the mean and the greatest of some values. Times are recorded in nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Extent {
    /// The number of values recorded.
    pub count: u64,
    /// The least value, or zero if there is none.
    pub min: f64,
    /// The greatest value, or zero if there is none.
    pub max: f64,
    sum: f64,
}

impl Extent {
    /// Takes in one value.
    #[inline]
    pub fn record(&mut self, value: f64) {
        if self.count == 0 {
            self.min = value;
            self.max = value;
        }
        widen(&mut self.min, &mut self.max, value);
        self.count += 1;
        self.sum += value;
    }

    /// Takes in one time, as nanoseconds.
    #[inline]
    pub(super) fn record_time(&mut self, time: TimeSpan) {
        self.record(time.as_nanos() as f64);
    }

    /// Returns the mean of the values, or zero if there is none.
    pub fn mean(&self) -> f64 {
        self.sum / self.count.max(1) as f64
    }
}

/// How a value varies over time, for plotting.
///
/// Time is cut into a few hundred equal buckets, each of which keeps its least and its greatest
/// value. When a value falls beyond the last bucket, neighbours are merged in pairs and the span of
/// each doubles. So a run of any length fits, and no peak is averaged away.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Series {
    /// The time of the first value.
    start: Option<TaiTime>,
    /// A bucket spans 2 to this power of nanoseconds.
    shift: u8,
    buckets: Vec<Option<Bucket>>,
}

/// The values of one span. It travels between the two ends of a link test as `[least, most]`.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(from = "[f32; 2]", into = "[f32; 2]")]
struct Bucket {
    least: f32,
    most: f32,
}

impl From<[f32; 2]> for Bucket {
    fn from([least, most]: [f32; 2]) -> Self {
        Self { least, most }
    }
}

impl From<Bucket> for [f32; 2] {
    fn from(bucket: Bucket) -> Self {
        [bucket.least, bucket.most]
    }
}

fn merge(first: Option<Bucket>, second: Option<Bucket>) -> Option<Bucket> {
    match (first, second) {
        (Some(first), Some(second)) => Some(Bucket {
            least: first.least.min(second.least),
            most: first.most.max(second.most),
        }),
        _ => first.or(second),
    }
}

/// The values of one span of a [`Series`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    /// When the span starts, counted from the first value.
    pub seconds: f64,
    /// The least value in the span.
    pub least: f64,
    /// The greatest value in the span.
    pub most: f64,
}

impl Default for Series {
    fn default() -> Self {
        Self {
            start: None,
            shift: FIRST_SPAN.as_nanos().ilog2() as u8,
            buckets: vec![None; BUCKETS],
        }
    }
}

impl Series {
    /// Takes in the value at one time. A time before the first value's counts as that time.
    #[inline]
    pub fn record(&mut self, time: TaiTime, value: f64) {
        let start = *self.start.get_or_insert(time);
        let elapsed = time.saturating_since(start).as_nanos().max(0);
        while elapsed >> self.shift >= BUCKETS as i64 {
            self.double_spans();
        }

        let value = value as f32;
        let bucket = self.buckets[(elapsed >> self.shift) as usize].get_or_insert(Bucket {
            least: value,
            most: value,
        });
        widen(&mut bucket.least, &mut bucket.most, value);
    }

    /// Takes in all the values of another series.
    pub(super) fn add(&mut self, other: &Self) {
        let Some(start) = other.start else {
            return;
        };
        for point in other.points() {
            let time = start + TimeSpan::from_secs_f64(point.seconds);
            self.record(time, point.least);
            self.record(time, point.most);
        }
    }

    #[cold]
    fn double_spans(&mut self) {
        for index in 0..BUCKETS / 2 {
            self.buckets[index] = merge(self.buckets[2 * index], self.buckets[2 * index + 1]);
        }
        self.buckets[BUCKETS / 2..].fill(None);
        self.shift += 1;
    }

    /// Returns a point for each span that has any value, in order of time.
    pub fn points(&self) -> impl Iterator<Item = Point> {
        let span_seconds = 2f64.powi(self.shift.into()) / 1e9;

        let buckets = self.buckets.iter().enumerate();
        buckets.filter_map(move |(index, bucket)| {
            bucket.map(|bucket| Point {
                seconds: index as f64 * span_seconds,
                least: bucket.least.into(),
                most: bucket.most.into(),
            })
        })
    }
}
