//! Telling the drift of one flow's clock against another's from changes in the network.
//!
//! Both show as a change in *lag*, the difference between the two flows' delays. Drift is steady
//! and has no bound, and it takes the flows out of step. A new route or a queue changes the lag in
//! a jump, and leaves the timestamps true. So each window's change is compared with the median of
//! the latest few, and only what agrees with that is added up.

use crate::media::TimeSpan;
use arrayvec::ArrayVec;

/// The windows whose median is the trend.
const TREND_WINDOWS: usize = 3;
/// A change that is further than this from the trend is a jump.
const JUMP: TimeSpan = TimeSpan::from_millis(3);
/// The most windows that the rate is averaged over.
const RATE_WINDOWS: u32 = 64;
/// An error is worked off with this time constant, in seconds.
const SETTLING: f64 = 15.0;
/// The most by which that may change the speed. It is a twelfth of a semitone.
const MAX_PULL: f64 = 0.005;
/// A flow that is off by more than this has another sample rate than it states. Its pitch was
/// wrong until it was followed, so its error is worked off with this shorter time constant.
const WRONG_RATE: f64 = 0.02;
const WRONG_RATE_SETTLING: f64 = 1.5;

/// The change of lag over one window.
#[derive(Clone, Copy)]
struct Change {
    lag: TimeSpan,
    window: TimeSpan,
}

/// Measures how far a follower has drifted, and says how to bring it back.
#[derive(Default)]
pub struct Drift {
    /// It has drifted far enough to be followed from now on.
    pub is_followed: bool,
    /// How much later the follower is, through drift alone, than it was first placed.
    pub error: TimeSpan,
    /// The growth of the lag, as a fraction of the time that passes.
    pub rate: f64,

    last_lag: Option<TimeSpan>,
    recent: ArrayVec<Change, TREND_WINDOWS>,
    /// The windows that `rate` is the mean of.
    windows: u32,
}

impl Drift {
    /// Takes the lag at the end of a `window`. It is followed once it has drifted by `threshold`.
    pub fn observe(&mut self, lag: TimeSpan, window: TimeSpan, threshold: TimeSpan) {
        let Some(last_lag) = self.last_lag.replace(lag) else {
            return;
        };
        // The first changes are judged together, once there are enough for a trend.
        let mut unjudged = 0;
        if self.recent.is_full() {
            self.recent.remove(0);
            unjudged = TREND_WINDOWS - 1;
        }
        self.recent.push(Change {
            lag: lag - last_lag,
            window,
        });
        if !self.recent.is_full() {
            return;
        }

        let mut sorted = self.recent.clone();
        sorted.sort_unstable_by_key(|change| change.lag);
        let trend = sorted[TREND_WINDOWS / 2].lag;
        for index in unjudged..TREND_WINDOWS {
            self.add(self.recent[index], trend);
        }
        self.is_followed |= self.error.abs() > threshold;
    }

    fn add(&mut self, change: Change, trend: TimeSpan) {
        let jump = change.lag - trend;
        let is_jump = jump.abs() > JUMP;
        let drifted = if is_jump { trend } else { change.lag };
        self.error += drifted;

        // A queue that has filled slowly, and so looked like drift, may empty at once.
        if is_jump && !self.is_followed {
            let (least, most) = (
                self.error.min(TimeSpan::ZERO),
                self.error.max(TimeSpan::ZERO),
            );
            self.error = (self.error + jump).clamp(least, most);
        }

        self.windows = RATE_WINDOWS.min(self.windows + 1);
        let rate = drifted.as_secs_f64() / change.window.as_secs_f64();
        self.rate += (rate - self.rate) / f64::from(self.windows);
    }

    /// Notes that the next lag cannot be compared with the last.
    pub fn interrupt(&mut self) {
        self.last_lag = None;
    }

    /// Returns how much of the follower's time should go into one unit of the output's.
    pub fn speed(&self) -> f64 {
        let error = self.error.as_secs_f64();
        let pull = if self.rate.abs() > WRONG_RATE {
            (error / WRONG_RATE_SETTLING).clamp(-self.rate.abs(), self.rate.abs())
        } else {
            (error / SETTLING).clamp(-MAX_PULL, MAX_PULL)
        };
        1.0 - self.rate - pull
    }
}
