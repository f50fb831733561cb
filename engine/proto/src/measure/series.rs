//! Summaries of any number of values in a fixed room.

use crate::media::{TaiTime, TimeSpan};
use serde::{Deserialize, Serialize};

const BUCKETS: usize = 400;

/// Few values are records, so this is faster than `min` and `max`.
#[inline(always)]
fn widen<T: PartialOrd>(least: &mut T, most: &mut T, value: T) {
    if value < *least {
        *least = value;
    } else if value > *most {
        *most = value;
    }
}

/// The least, the mean and the most.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Extent {
    pub count: u64,
    pub min: f64,
    pub max: f64,
    sum: f64,
}

impl Extent {
    #[inline]
    pub fn record(&mut self, value: f64) {
        if self.count == 0 {
            (self.min, self.max) = (value, value);
        }
        widen(&mut self.min, &mut self.max, value);
        (self.count, self.sum) = (self.count + 1, self.sum + value);
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.count.max(1) as f64
    }
}

/// The least and the most in each of a few hundred equal spans of time, which grow as it goes on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Series {
    start: Option<TaiTime>,
    /// A span is 2 to this power of nanoseconds.
    shift: u8,
    buckets: Vec<Option<(f32, f32)>>,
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
            shift: TimeSpan::from_micros(10).as_nanos().ilog2() as u8,
            buckets: vec![None; BUCKETS],
        }
    }
}

fn join(a: Option<(f32, f32)>, b: Option<(f32, f32)>) -> Option<(f32, f32)> {
    a.zip(b)
        .map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)))
        .or(a)
        .or(b)
}

impl Series {
    #[inline]
    pub fn record(&mut self, time: TaiTime, value: f64) {
        let since = time
            .saturating_since(*self.start.get_or_insert(time))
            .as_nanos()
            .max(0);
        while since >> self.shift >= BUCKETS as i64 {
            self.double_spans();
        }
        let value = value as f32;
        let (least, most) =
            self.buckets[(since >> self.shift) as usize].get_or_insert((value, value));
        widen(least, most, value);
    }

    #[cold]
    fn double_spans(&mut self) {
        (0..BUCKETS / 2).for_each(|index| {
            self.buckets[index] = join(self.buckets[2 * index], self.buckets[2 * index + 1])
        });
        self.buckets[BUCKETS / 2..].fill(None);
        self.shift += 1;
    }

    /// Seconds from the first value, with the least and the most then.
    pub fn points(&self) -> impl Iterator<Item = Point> {
        let span = 2f64.powi(self.shift.into()) / 1e9;
        let point = move |(index, bucket): (usize, &Option<(f32, f32)>)| {
            bucket.map(|(low, high)| Point {
                seconds: index as f64 * span,
                least: low.into(),
                most: high.into(),
            })
        };
        self.buckets.iter().enumerate().filter_map(point)
    }
}
