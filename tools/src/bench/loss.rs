//! Where the packets of a trial were lost.

use grainline_net::runtime::Offered;
use serde::Serialize;
use std::ops::AddAssign;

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

    /// Names the place to blame, if anything was lost.
    ///
    /// What a sender did not send says nothing against the link. So the sender is blamed only when
    /// all that it did send has arrived.
    pub fn place(self) -> Option<&'static str> {
        if self.link > self.receiver {
            Some("the link")
        } else if self.receiver > 0 {
            Some("the receiver")
        } else if self.sender > 0 {
            Some("the sender")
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
