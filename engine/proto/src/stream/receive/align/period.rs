//! The output's frame periods.

use crate::media::{Rate, VIDEO_CLOCK};
use std::ops::Range;

/// How many ticks or samples rounding may put a timestamp off its true place.
pub const ROUNDING: i64 = 2;

/// The stretch of the output's time that one frame covers.
#[derive(Clone, Copy)]
pub struct FramePeriod {
    /// The frame rate.
    pub rate: Rate,
    /// The frame period, counted from the epoch, in which it starts.
    slot: i64,
    /// The ticks by which it starts after that period does. It is zero for a sender on the grid.
    ticks_off_grid: i64,
}

impl FramePeriod {
    /// The period that starts at `ticks`.
    pub fn starting_at(rate: Rate, ticks: i64) -> Self {
        let on_grid = Self::containing(rate, ticks);
        let off_grid = ticks - on_grid.start();
        if off_grid.abs() <= ROUNDING {
            return on_grid;
        }
        Self {
            ticks_off_grid: off_grid,
            ..on_grid
        }
    }

    /// The period of the epoch's grid that `ticks` is in.
    pub fn containing(rate: Rate, ticks: i64) -> Self {
        Self {
            rate,
            // Timestamps are rounded, so one that is near the grid is taken to be on it.
            slot: VIDEO_CLOCK.ticks_at(ticks + ROUNDING, rate),
            ticks_off_grid: 0,
        }
    }

    /// Returns the period that is `count` later.
    pub fn plus(self, count: i64) -> Self {
        Self {
            slot: self.slot + count,
            ..self
        }
    }

    /// Returns this period or, if `ticks` is in a later one, that.
    pub fn advanced_to(self, ticks: i64) -> Self {
        let later = VIDEO_CLOCK.ticks_at(ticks + ROUNDING - self.start(), self.rate);
        self.plus(later.max(0))
    }

    /// Returns its start, in ticks of the video's clock.
    pub fn start(self) -> i64 {
        self.rate.ticks_at(self.slot, VIDEO_CLOCK) + self.ticks_off_grid
    }

    /// Returns its usual length, in ticks of the video's clock.
    pub fn length(self) -> i64 {
        self.rate.ticks_at(1, VIDEO_CLOCK)
    }

    /// Returns the period in counts of `clock`.
    pub fn on_clock(self, clock: Rate) -> Range<i64> {
        let off_grid = VIDEO_CLOCK.ticks_at(self.ticks_off_grid, clock);
        let start = self.rate.ticks_at(self.slot, clock);
        let end = self.rate.ticks_at(self.slot + 1, clock);
        start + off_grid..end + off_grid
    }
}
