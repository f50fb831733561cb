//! Knowing when packets have passed out of our hands, which is when pacing counts them as sent.

use grainline_proto::media::{SteadyTime, TimeSpan};

/// A path that has passed nothing on for this long is not waited for, if the other still does.
const PATIENCE: TimeSpan = TimeSpan::from_millis(2);

/// How far one port has come, in any unit that grows with every packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Progress {
    /// All that has been built in it.
    pub built: u64,
    /// The part of that which the kernel or the driver has taken.
    pub departed: u64,
}

/// A place in the packets of each of two ports.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark(pub(super) [u64; 2]);

impl Mark {
    /// Whether it is at or beyond `other` on both ports.
    #[inline]
    pub fn has_reached(self, other: Self) -> bool {
        self.0[0] >= other.0[0] && self.0[1] >= other.0[1]
    }
}

/// Watches one port for having stopped.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct StopWatch {
    departed: u64,
    /// Since when it has held packets and passed none on.
    held_since: Option<SteadyTime>,
}

impl StopWatch {
    /// Takes the port's progress, and returns whether it has stopped.
    #[inline]
    pub fn has_stopped(&mut self, progress: Progress, now: SteadyTime) -> bool {
        if progress.departed == progress.built || progress.departed != self.departed {
            *self = Self {
                departed: progress.departed,
                held_since: None,
            };
            return false;
        }
        now - *self.held_since.get_or_insert(now) > PATIENCE
    }
}
