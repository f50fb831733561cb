//! Telling a receiver's own stall from loss on the network, in zero-copy.
//!
//! There a packet that finds no buffer is dropped by the NIC, and the socket never hears of it. The
//! socket counts only the times that the driver asked for buffers in vain, which are not packets.
//! The NIC counts packets, but for all its queues together. So its count is taken as the port's
//! only once the port has left the driver without buffers.

use super::socket::empty_fill_rings;
use crate::host::missed_packets;
use std::os::fd::{AsRawFd, OwnedFd};

/// The two counts that a stall leaves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Starved {
    /// The times that the driver found no free buffer.
    pub times: u64,
    /// The packets that the NIC had no room for.
    pub packets: u64,
}

impl Starved {
    /// What has been added since `start`. The NIC is asked only if need be, since that is slow.
    fn since(start: Self, times: u64, packets: impl FnOnce() -> u64) -> Self {
        if times <= start.times {
            return Self::default();
        }
        Self {
            times: times - start.times,
            packets: packets().saturating_sub(start.packets),
        }
    }
}

/// Watches the sockets of one zero-copy port.
pub struct StarvationWatch {
    interface: String,
    start: Starved,
}

impl StarvationWatch {
    /// Starts to count from now.
    pub fn new(interface: &str, sockets: &[OwnedFd]) -> Self {
        Self {
            interface: interface.to_owned(),
            start: Starved {
                times: times_starved(sockets),
                packets: missed_packets(interface),
            },
        }
    }

    /// Reads the counts of the same sockets.
    pub fn read(&self, sockets: &[OwnedFd]) -> Starved {
        let packets = || missed_packets(&self.interface);
        Starved::since(self.start, times_starved(sockets), packets)
    }
}

fn times_starved(sockets: &[OwnedFd]) -> u64 {
    let sockets = sockets.iter().map(AsRawFd::as_raw_fd);
    sockets.map(empty_fill_rings).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In Linux 6.12, `xp_alloc_batch` in net/xdp/xsk_buff_pool.c counts one for each failed call.
    #[test]
    fn the_nics_drops_are_the_ports_only_once_it_has_run_out_of_buffers() {
        let start = Starved {
            times: 2,
            packets: 100,
        };
        assert_eq!(Starved::since(start, 2, || 150), Starved::default());

        let stalled = Starved::since(start, 5, || 9100);
        assert_eq!((stalled.times, stalled.packets), (3, 9000));
    }
}
