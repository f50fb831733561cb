//! How many packet buffers a set of sockets gets, and how large they are.

use super::nic::Nic;
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::udp::IP_HEADER;

/// What the kernel keeps free at the start of each buffer.
pub const HEADROOM: usize = 256;
/// The largest buffer that the kernel allows. The smallest is half of it.
pub const PAGE: usize = 4096;
/// An Ethernet header with a VLAN tag.
pub const LINK_HEADER: usize = 18;
/// The buffers of one sending half, and the size of its rings, unless a wire pacer needs more.
pub const SEND_RING: usize = 1024;
/// The most buffers that are read from a queue at once, but for the rest of the last packet.
pub const RECEIVE_BATCH: usize = 64;

/// A receiver's buffers hold 32 ms of 2160p60 at the standard size, and 40 ms at the extended.
const RECEIVE_MEMORY: usize = 64 << 20;
/// The size of a NIC's receive ring where its driver does not say.
const USUAL_RECEIVE_RING: usize = 256;
const STANDARD_MTU: usize = 1500;
/// Drivers that round a buffer's size down to whole KiB, and so cut a full packet in two if the
/// buffer is half a page.
const WHOLE_KILOBYTES: [&str; 3] = ["igb", "igc", "ixgbe"];
/// How many of a duplex receiver's queues can also send. Each costs [`SEND_RING`] buffers.
const DUPLEX_SENDING_HALVES: usize = 4;

/// The sockets to bind, and the memory that they share.
#[derive(Debug, Clone)]
pub struct Shape {
    /// The queues, each of which gets a socket. There is at least one.
    pub queues: Vec<u32>,
    /// How many of the sockets, from the first, get buffers for sending.
    pub sending_halves: usize,
    /// The buffers of each of those, and the size of its rings. A power of two.
    pub send_ring: usize,
    pub buffer_bytes: usize,
    /// The buffers for receiving, over all queues. A power of two.
    pub buffers: usize,
    /// The fewest buffers that keep one queue receiving.
    pub least_per_queue: usize,
    /// Some packets will be larger than one buffer.
    pub multi_buffer: bool,
}

impl Shape {
    /// For receiving media on `queues`.
    pub fn receiving(nic: &Nic, queues: Vec<u32>, max_udp: usize, duplex: bool) -> Self {
        let mtu = nic.link.mtu;
        // One buffer for a whole packet, where a page can be that, since few drivers chain them in
        // zero-copy.
        let needs_page = (PAGE / 2..=PAGE).contains(&(mtu + LINK_HEADER + HEADROOM));
        let is_extended = max_udp > STANDARD_UDP && mtu > STANDARD_MTU;
        let buffer_bytes = if rounds_down(nic) || needs_page || is_extended {
            PAGE
        } else {
            PAGE / 2
        };

        // Every queue's ring in the NIC must be filled, with some over for the one that is busy.
        let least_per_queue = nic.receive_ring().unwrap_or(USUAL_RECEIVE_RING) + 4 * RECEIVE_BATCH;
        let buffers = (RECEIVE_MEMORY / buffer_bytes).max((queues.len() + 1) * least_per_queue);

        let sending_halves = if duplex { DUPLEX_SENDING_HALVES } else { 1 };
        Self {
            sending_halves: sending_halves.min(queues.len()),
            send_ring: SEND_RING,
            queues,
            buffer_bytes,
            buffers: buffers.next_power_of_two(),
            least_per_queue,
            multi_buffer: mtu + LINK_HEADER > buffer_bytes - HEADROOM,
        }
    }

    /// For sending on one queue.
    ///
    /// In zero-copy the queue also receives into our buffers, ARP and PTP included. So even a
    /// sender has enough of them to keep the NIC's ring full.
    pub fn sending(nic: &Nic, queue: u32, max_udp: usize) -> Self {
        let buffers = (2 * nic.receive_ring().unwrap_or(0))
            .next_power_of_two()
            .max(SEND_RING);
        Self {
            queues: vec![queue],
            sending_halves: 1,
            send_ring: SEND_RING,
            buffer_bytes: PAGE,
            buffers,
            least_per_queue: buffers,
            multi_buffer: max_udp + IP_HEADER + LINK_HEADER > PAGE - HEADROOM,
        }
    }

    /// For the wire pacer, whose ring has at least `entries`, a power of two.
    ///
    /// Thousands of its buffers are in flight. They stay in cache better as half pages, so it has
    /// those wherever every frame of the link fits one.
    pub fn sending_deep(nic: &Nic, queue: u32, max_udp: usize, entries: usize) -> Self {
        let is_standard = max_udp <= STANDARD_UDP && nic.link.mtu <= STANDARD_MTU;
        let buffer_bytes = if is_standard && !rounds_down(nic) {
            PAGE / 2
        } else {
            PAGE
        };
        Self {
            send_ring: entries.max(SEND_RING),
            buffer_bytes,
            ..Self::sending(nic, queue, max_udp)
        }
    }

    /// The same memory for a kernel that cannot chain buffers, where a packet gets one whole page.
    pub fn single_buffer(&self) -> Self {
        Self {
            multi_buffer: false,
            buffer_bytes: PAGE,
            buffers: self.buffers * self.buffer_bytes / PAGE,
            ..self.clone()
        }
    }
}

/// Whether the NIC's driver is one of [`WHOLE_KILOBYTES`].
fn rounds_down(nic: &Nic) -> bool {
    let driver = nic.ethtool.driver();
    driver.is_some_and(|driver| WHOLE_KILOBYTES.contains(&&*driver.name))
}
