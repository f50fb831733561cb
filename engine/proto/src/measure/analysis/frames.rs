//! How many of a video flow's frames keep to each type of sender.

use crate::wire::sdp::Pace;

/// Frames, each counted under the strictest type of ST 2110-21 that all its packets keep to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FrameCounts {
    /// The frames that are of type N.
    pub narrow: u64,
    /// The frames that are of type NL, and not N.
    pub linear: u64,
    /// The frames that are only of type W.
    pub wide: u64,
    /// The frames that are of no type.
    pub none: u64,
}

impl FrameCounts {
    pub(super) fn count(&mut self, pace: Option<Pace>) {
        match pace {
            Some(Pace::Narrow) => self.narrow += 1,
            Some(Pace::Linear) => self.linear += 1,
            Some(Pace::Wide) => self.wide += 1,
            None => self.none += 1,
        }
    }

    /// Returns the number of frames that were judged.
    pub fn total(&self) -> u64 {
        self.narrow + self.linear + self.wide + self.none
    }

    /// Returns the number of frames that are of this type or a stricter one.
    pub fn at_least(&self, pace: Pace) -> u64 {
        match pace {
            Pace::Narrow => self.narrow,
            Pace::Linear => self.narrow + self.linear,
            Pace::Wide => self.narrow + self.linear + self.wide,
        }
    }
}
