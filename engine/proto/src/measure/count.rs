//! Loss, reordering and duplicates in one series of sequence numbers.

use crate::media::TaiTime;
use crate::stream::sequence::{Order, Stamp, Tracker};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// Each counted once.
    pub packets: u64,
    pub lost: u64,
    /// Came after one with a higher number.
    pub reordered: u64,
    pub duplicate: u64,
    /// Times that the numbers began again.
    pub restarts: u64,
}

pub struct Counter {
    pub count: Count,
    tracker: Tracker,
    /// The last packet's sender and time.
    last: Option<(u32, TaiTime)>,
}

impl Counter {
    /// A `long` memory tells a duplicate after a million packets, not a hundred thousand.
    pub(super) fn new(long: bool) -> Self {
        Self {
            count: Count::default(),
            tracker: Tracker::new(long),
            last: None,
        }
    }

    /// Returns the unwrapped number of a packet that is new, and whether it is the highest yet.
    #[inline]
    pub(super) fn packet(
        &mut self,
        sender: u32,
        stamp: Stamp,
        time: TaiTime,
    ) -> Option<(i64, bool)> {
        let last = self.last.replace((sender, time));
        let continues = |&number: &i64| {
            last.is_none_or(|last| {
                last.0 == sender && self.tracker.is_plausible(number, stamp, time - last.1)
            })
        };
        let known = self.tracker.place(stamp).filter(continues);
        if known.is_none() {
            self.count.restarts += 1;
            self.tracker.reset();
        }
        let number = known.or_else(|| self.tracker.place(stamp))?;
        let order = self.tracker.record(number, stamp);
        let Count {
            packets,
            lost,
            reordered,
            duplicate,
            ..
        } = &mut self.count;
        if order == Order::Duplicate {
            *duplicate += 1;
            return None;
        }
        let ahead = matches!(order, Order::Ahead(_));
        (*packets, *lost, *reordered) = (
            *packets + 1,
            order.lost_after(*lost),
            *reordered + u64::from(!ahead),
        );
        Some((number, ahead))
    }
}
