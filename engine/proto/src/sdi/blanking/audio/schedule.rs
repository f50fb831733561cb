//! Spreading a frame's samples over its lines.
//!
//! A frame's audio goes wholly into its own raster, so the source chooses which frames of a 1001
//! rate have the extra sample. The position of the next sample is carried from frame to frame, and
//! is moved only as far as it must be for the source's count to fit. It therefore settles on the
//! source's cadence, and from then on every sample is exactly one period after the last.
//!
//! Positions are in units of 1 / (48000 × the rate's denominator) of a frame. A sample period is
//! then the rate's numerator.

use super::group::{EMBEDDED_RATE, SLACK};
use super::hd::ClockPhase;
use crate::sdi::raster::Raster;

/// The line and the clock phase of each sample of a frame.
pub struct Schedule {
    /// The length of a frame.
    frame: i64,
    /// The length of a sample period.
    period: i64,
    /// The first sample's position in the next frame, which is less than a period.
    position: i64,
    /// The slot that follows on from the last.
    next_slot: Option<i64>,
    line_clocks: u32,
    /// The most samples that each line may carry.
    limits: Vec<u8>,
    counts: Vec<u8>,
    phases: Vec<ClockPhase>,
}

impl Schedule {
    /// Makes a schedule. `limit` gives the most samples that the line at an index may carry.
    pub fn new(raster: Raster, limit: impl Fn(usize) -> usize) -> Self {
        let rate = raster.format().rate;
        Self {
            frame: i64::from(EMBEDDED_RATE) * i64::from(rate.den()),
            period: rate.num().into(),
            position: 0,
            next_slot: None,
            line_clocks: raster.samples() as u32,
            limits: (0..raster.lines())
                .map(|index| limit(index) as u8)
                .collect(),
            counts: vec![0; raster.lines()],
            phases: Vec::with_capacity(Self::most_samples(raster)),
        }
    }

    /// The most samples that a frame of this raster is given.
    pub fn most_samples(raster: Raster) -> usize {
        (f64::from(EMBEDDED_RATE) / raster.format().rate.as_f64()).ceil() as usize + SLACK
    }

    /// Plans the frame in `slot`, for which the source has `offered` samples.
    ///
    /// It returns the number that the frame carries, which differs only beyond [`SLACK`].
    pub fn plan(&mut self, slot: i64, offered: usize) -> usize {
        if self.next_slot != Some(slot) {
            // This gives each slot the count that `AudioFormat::samples_in` does.
            let past_sample = slot.rem_euclid(self.period) * self.frame % self.period;
            self.position = self.period - 1 - past_sample;
        }
        self.next_slot = slot.checked_add(1);

        let share = ((self.frame - self.position + self.period - 1) / self.period) as usize;
        let count = if offered + SLACK < share {
            share
        } else {
            offered.min(share + SLACK)
        };

        // The last sample must lie within the frame, and the one after it beyond.
        let length = count as i64 * self.period;
        let earliest = (self.frame - length).max(0);
        let latest = (self.frame - length).min(0) + self.period - 1;
        if earliest <= latest {
            let first = self.position.clamp(earliest, latest);
            self.position = first + length - self.frame;
            self.spread(count, first, length);
        } else {
            self.spread(count, 0, self.frame);
        }
        count
    }

    /// Spaces `count` samples evenly over `length` from `first`. Each goes on the first line that
    /// has room, from the line of its position.
    fn spread(&mut self, count: usize, first: i64, length: i64) {
        self.counts.fill(0);
        self.phases.clear();

        let frame_clocks = i64::from(self.line_clocks) * self.counts.len() as i64;
        let last_line = self.counts.len() - 1;
        let mut line = 0;
        let count = count as i64;
        for sample in 0..count {
            let scaled_position = first * count + sample * length;
            let clock = (scaled_position * frame_clocks / (self.frame * count)) as u32;
            let own_line = (clock / self.line_clocks) as usize;

            line = line.max(own_line);
            while self.counts[line] >= self.limits[line] && line < last_line {
                line += 1;
            }
            self.counts[line] += 1;
            self.phases.push(ClockPhase {
                clocks: (clock % self.line_clocks) as u16,
                is_late: line > own_line,
            });
        }
    }

    /// The samples on the line at `index`.
    pub fn count_on(&self, index: usize) -> usize {
        self.counts[index].into()
    }

    /// The clock phase of each of the frame's samples.
    pub fn phases(&self) -> &[ClockPhase] {
        &self.phases
    }
}
