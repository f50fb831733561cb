//! Where the packets of a trial were lost.

use crate::units::count;
use grainline_net::runtime::Offered;
use serde::Serialize;
use std::ops::AddAssign;

/// Returns a count of things, such as "1 packet" or "2,000 packets".
pub fn counted(number: u64, thing: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{} {thing}{ending}", count(number))
}

/// Who sets a limit. The first is the one that matters most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Link,
    LineRate,
    /// A round trip's delay grew after the reflector had the packets.
    ReturnOrReflector,
    Receiver,
    Sender,
}

impl Party {
    /// Returns its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Link => "the link",
            Self::LineRate => "the line rate",
            Self::ReturnOrReflector => "the way back or the reflector",
            Self::Receiver => "the receiver",
            Self::Sender => "the sender",
        }
    }

    /// Returns whether a limit that it sets is the link's. Any other is only a floor for that.
    pub fn is_the_link(self) -> bool {
        matches!(self, Self::Link | Self::LineRate)
    }
}

/// Lost packets, by where they were lost.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Loss {
    /// Those that the sending port dropped, or that the sender was too slow to send.
    pub sender: u64,
    /// Those that neither end accounts for.
    pub link: u64,
    /// Those that a receiving NIC or port dropped, for want of room.
    pub receiver: u64,
}

impl Loss {
    /// Shares out what is missing: first to the sender, then to the receiver, and last to the link.
    ///
    /// A port's counters take in other traffic too, so no place is blamed for more than is missing.
    pub fn attribute(offered: &Offered, arrived: u64, dropped_on_arrival: u64) -> Self {
        let missing = offered.packets.saturating_sub(arrived);
        let sender = offered.dropped.min(missing);
        let receiver = dropped_on_arrival.min(missing - sender);

        Self {
            sender: sender + offered.unsent,
            link: missing - sender - receiver,
            receiver,
        }
    }

    /// Returns the packets that were lost anywhere.
    pub fn total(self) -> u64 {
        self.sender + self.link + self.receiver
    }

    /// Says how many were lost in each place.
    pub fn in_words(self) -> String {
        format!(
            "{} in the sender, {} on the link, {} in the receiver",
            count(self.sender),
            count(self.link),
            count(self.receiver)
        )
    }

    /// Names the place to blame, if anything was lost.
    ///
    /// What a sender did not send says nothing against the link. So the sender is blamed only when
    /// all that it did send has arrived.
    pub fn party(self) -> Option<Party> {
        if self.link > self.receiver {
            Some(Party::Link)
        } else if self.receiver > 0 {
            Some(Party::Receiver)
        } else if self.sender > 0 {
            Some(Party::Sender)
        } else {
            None
        }
    }
}

impl AddAssign for Loss {
    fn add_assign(&mut self, other: Self) {
        self.sender += other.sender;
        self.link += other.link;
        self.receiver += other.receiver;
    }
}
