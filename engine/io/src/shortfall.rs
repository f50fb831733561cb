//! Telling a lasting loss of frames, as on an overloaded machine, from a single stall.

use grainline_proto::media::{SteadyTime, TimeSpan};

const WINDOW: TimeSpan = TimeSpan::from_secs(2);
/// A window falls short if it loses more than one frame in so many.
const LOST_SHARE: u64 = 50;
/// A shortfall begins after this many windows in a row that fall short, and ends after as many
/// that do not.
const PERSISTENCE: u32 = 2;

/// Judges whether frames keep being lost.
#[derive(Default)]
pub struct Shortfall {
    window_end: Option<SteadyTime>,
    passed: u64,
    lost: u64,
    is_short: bool,
    /// The windows in a row that have spoken against `is_short`.
    contrary_windows: u32,
}

impl Shortfall {
    /// Counts a frame that has passed, and those that were lost just before it. Returns the new
    /// verdict when a shortfall begins or ends.
    pub fn count(&mut self, lost: u64, now: SteadyTime) -> Option<bool> {
        self.passed += 1;
        self.lost = self.lost.saturating_add(lost);
        if now < *self.window_end.get_or_insert(now + WINDOW) {
            return None;
        }

        let falls_short = self.lost > self.passed / LOST_SHARE;
        self.window_end = Some(now + WINDOW);
        self.passed = 0;
        self.lost = 0;

        if falls_short == self.is_short {
            self.contrary_windows = 0;
            return None;
        }
        self.contrary_windows += 1;
        if self.contrary_windows < PERSISTENCE {
            return None;
        }
        self.contrary_windows = 0;
        self.is_short = falls_short;
        Some(falls_short)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts on 20 s at 25 frames a second, each with the second in which it came.
    fn verdicts(is_lost: impl Fn(i64) -> bool) -> Vec<(i64, bool)> {
        let mut shortfall = Shortfall::default();
        let mut verdicts = Vec::new();
        let mut lost = 0;
        for frame in 0..500 {
            let now = SteadyTime::EPOCH + TimeSpan::from_millis(40 * frame);
            if is_lost(frame) {
                lost += 1;
            } else if let Some(verdict) = shortfall.count(std::mem::take(&mut lost), now) {
                verdicts.push((frame / 25, verdict));
            }
        }
        verdicts
    }

    #[test]
    fn a_lasting_loss_is_a_shortfall_and_one_stall_is_not() {
        assert_eq!(verdicts(|_| false), []);
        assert_eq!(verdicts(|frame| (40..200).contains(&frame)), []);
        assert_eq!(
            verdicts(|frame| frame < 250 && frame % 10 == 5),
            [(4, true), (14, false)]
        );
    }
}
