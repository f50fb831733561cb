//! Loss, reordering and duplicates in one series of sequence numbers.

use crate::media::TaiTime;
use crate::stream::sequence::{EvenStamps, Order, Stamp, Tracker};
use serde::{Deserialize, Serialize};

/// What the sequence numbers of a flow say of its delivery.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// The packets that arrived, each counted once.
    pub packets: u64,
    /// The numbers between the lowest and the highest that have not arrived.
    pub lost: u64,
    /// The packets that came after one with a higher number.
    pub reordered: u64,
    /// The further copies of packets that had already arrived.
    pub duplicate: u64,
    /// The times that the numbers began again.
    pub restarts: u64,
}

/// Keeps a [`Count`] of one flow's packets.
pub struct Counter {
    /// The totals so far.
    pub count: Count,
    tracker: Tracker,
    last: Option<LastPacket>,
}

#[derive(Clone, Copy)]
struct LastPacket {
    ssrc: u32,
    time: TaiTime,
}

/// A packet that had not arrived before.
#[derive(Clone, Copy)]
pub(super) struct NewPacket {
    /// Its sequence number, unwrapped.
    pub sequence: i64,
    /// Whether that number is the highest yet.
    pub is_highest: bool,
}

impl Counter {
    /// Makes a counter that can tell a duplicate after a hundred thousand packets.
    pub(super) fn new() -> Self {
        Self::with_tracker(Tracker::new(false))
    }

    /// Makes a counter that can tell a duplicate after a million packets.
    pub(super) fn with_long_memory() -> Self {
        Self::with_tracker(Tracker::new(true))
    }

    fn with_tracker(tracker: Tracker) -> Self {
        Self {
            count: Count::default(),
            tracker,
            last: None,
        }
    }

    /// Expects every packet to have its own timestamp, by which a long loss is told from a restart.
    pub(super) fn expect_even_stamps(&mut self, stamps: EvenStamps) {
        self.tracker.even_stamps = Some(stamps);
    }

    /// Counts one packet. Returns `None` for a duplicate.
    #[inline]
    pub(super) fn packet(&mut self, ssrc: u32, stamp: Stamp, time: TaiTime) -> Option<NewPacket> {
        let continued = self.continued_sequence(ssrc, stamp, time);
        self.last = Some(LastPacket { ssrc, time });

        let sequence = match continued {
            Some(sequence) => sequence,
            None => {
                self.count.restarts += 1;
                self.tracker.reset();
                self.tracker.place(stamp)?
            }
        };

        let order = self.tracker.record(sequence, stamp);
        if order == Order::Duplicate {
            self.count.duplicate += 1;
            return None;
        }

        let is_highest = matches!(order, Order::Ahead(_));
        self.count.packets += 1;
        self.count.lost = order.lost_after(self.count.lost);
        self.count.reordered += u64::from(!is_highest);
        Some(NewPacket {
            sequence,
            is_highest,
        })
    }

    /// Unwraps a packet's number, unless it is from another sender or cannot follow the others.
    #[inline]
    fn continued_sequence(&self, ssrc: u32, stamp: Stamp, time: TaiTime) -> Option<i64> {
        let sequence = self.tracker.place(stamp)?;
        if let Some(last) = self.last
            && (last.ssrc != ssrc || !self.tracker.is_plausible(sequence, stamp, time - last.time))
        {
            return None;
        }
        Some(sequence)
    }
}
