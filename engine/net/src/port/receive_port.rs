//! The interface of every port that receives.

use super::info::PortInfo;
use grainline_proto::Result;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::udp::Datagram;

/// How long a thread that shares its core usually sleeps when no packet is waiting.
pub const USUAL_NAP: TimeSpan = TimeSpan::from_micros(100);

/// Where packets arrive. The caller reads each in the port's own buffers.
pub trait ReceivePort: Send {
    /// What the port turned out to be.
    fn info(&self) -> &PortInfo;

    /// Shows `deliver` a batch of datagrams, each with the time of its arrival. It never waits.
    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled>;

    /// How long a thread that shares its core should sleep when nothing is waiting.
    fn nap(&self) -> TimeSpan {
        USUAL_NAP
    }

    /// What it has lost or turned away. Not for the packet path: it may ask the kernel, and
    /// allocate.
    fn drops(&self) -> PortDrops {
        PortDrops::default()
    }
}

/// What one poll of a port found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Polled {
    /// Packets came, and more may be waiting.
    Packets,
    /// Nothing was waiting.
    Idle,
    /// A capture's next packet is from this time, and none is waiting before it.
    Until(TaiTime),
    /// A capture has no more packets.
    End,
}

/// The packets that a receiving port lost or turned away before the receiver saw them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PortDrops {
    /// Those lost for want of room in a ring or a socket's buffer.
    pub overflow: u64,
    /// Not packets: the times that a zero-copy driver found none of the port's buffers free.
    pub starved: u64,
    /// Those from a sender that the source filter does not name.
    pub filtered: u64,
    /// Those that are not readable as UDP.
    pub unreadable: u64,
    /// Those that a capture holds only the start of.
    pub cut_short: u64,
    /// Those on a queue that the NIC's rules should have kept them from.
    pub wrong_queue: u64,
    /// No drop: the packets whose time of arrival is the NIC's own reading.
    pub hardware_stamps: u64,
}

impl PortDrops {
    /// What has been counted since an `earlier` reading of the same counters.
    pub fn since(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            overflow: operation(self.overflow, other.overflow),
            starved: operation(self.starved, other.starved),
            filtered: operation(self.filtered, other.filtered),
            unreadable: operation(self.unreadable, other.unreadable),
            cut_short: operation(self.cut_short, other.cut_short),
            wrong_queue: operation(self.wrong_queue, other.wrong_queue),
            hardware_stamps: operation(self.hardware_stamps, other.hardware_stamps),
        }
    }
}

impl std::iter::Sum for PortDrops {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, drops| {
            sum.combine(drops, u64::saturating_add)
        })
    }
}
