//! How much memory it takes to receive on a NIC's queues through AF_XDP.
//!
//! Queues that share a memory can lend their spare buffers to whichever is busy. But each of them
//! costs the kernel about 140 bytes for every buffer in it, so the cost of one memory for all
//! grows with the square of their number. Queues therefore share in small groups.

use super::drivers::Quirks;
use super::ethtool::Ethtool;
use super::link::Link;

/// What the kernel keeps free at the start of each buffer.
pub const HEADROOM: usize = 256;
/// The largest buffer that the kernel allows. The smallest is half of it.
pub const PAGE: usize = 4096;
/// The most buffers that are read from a queue at once, but for the rest of the last packet.
pub const RECEIVE_BATCH: usize = 64;

/// A group's buffers hold 32 ms of 2160p60 at the standard size, and 40 ms at the extended.
const GROUP_BYTES: usize = 64 << 20;
/// The size of a NIC's receive ring where its driver does not say.
const USUAL_RECEIVE_RING: usize = 256;
/// What the kernel adds to the MTU for zero-copy: an Ethernet header, two tags and a checksum.
const FRAME_OVERHEAD: usize = 26;

/// What the size and number of a NIC's buffers depend on.
#[derive(Debug, Clone, Copy)]
pub struct BufferNeeds {
    pub mtu: usize,
    /// The descriptors in each of its receive rings, if the driver says.
    pub receive_ring: Option<usize>,
    pub quirks: Quirks,
}

impl BufferNeeds {
    pub fn of(link: &Link, nic: &Ethtool) -> Self {
        Self {
            mtu: link.mtu,
            receive_ring: nic.rings().map(|rings| rings.current.receive as usize),
            quirks: Quirks::of(nic),
        }
    }

    /// Whether one buffer of this size holds the link's largest frame.
    ///
    /// Zero-copy goes by this, however small the stream's own packets are.
    pub fn fits(&self, buffer_bytes: usize) -> bool {
        self.mtu + FRAME_OVERHEAD <= buffer_bytes - HEADROOM
    }

    /// The smallest buffer for zero-copy.
    ///
    /// Chained half pages would not do: the kernel leaves 1408 bytes of each, which cuts a
    /// standard packet in two, and Intel's NICs chain only five.
    pub fn zero_copy_bytes(&self) -> usize {
        if self.fits(PAGE / 2) && !self.quirks.rounds_buffers_down {
            PAGE / 2
        } else {
            PAGE
        }
    }

    /// The fewest buffers that keep one queue receiving: its ring's, and a few batches.
    pub fn least_per_queue(&self) -> usize {
        self.receive_ring.unwrap_or(USUAL_RECEIVE_RING) + 4 * RECEIVE_BATCH
    }

    /// The buffers of one group. A power of two.
    pub fn group_buffers(&self, buffer_bytes: usize) -> usize {
        let least = 2 * self.least_per_queue();
        least.max(GROUP_BYTES / buffer_bytes).next_power_of_two()
    }

    /// The most queues in a group. Its idle queues leave the busy one at least half of the buffers.
    pub fn group_queues(&self, buffer_bytes: usize) -> usize {
        1 + self.group_buffers(buffer_bytes) / 2 / self.least_per_queue()
    }

    /// The bytes of buffers for receiving on this many queues.
    pub fn receiving_bytes(&self, queues: usize) -> usize {
        let buffer_bytes = self.zero_copy_bytes();
        let groups = queues.div_ceil(self.group_queues(buffer_bytes));
        groups * self.group_buffers(buffer_bytes) * buffer_bytes
    }
}
