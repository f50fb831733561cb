//! How many packet buffers a set of sockets gets, and how large they are.

use crate::host::buffers::BufferNeeds;
pub use crate::host::buffers::{HEADROOM, PAGE, RECEIVE_BATCH};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::udp::IP_HEADER;

/// An Ethernet header with a VLAN tag.
pub const LINK_HEADER: usize = 18;
/// The buffers of one sending half, and the size of its rings, unless a wire pacer needs more.
pub const SEND_RING: usize = 1024;

const STANDARD_MTU: usize = 1500;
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
    /// Zero-copy is to be tried first.
    pub tries_zero_copy: bool,
}

impl Shape {
    /// For receiving media on `queues`: one shape for each group of them that shares a memory.
    ///
    /// `may_be_zero_copy` is false for a driver that is known to have none.
    pub fn receiving(
        needs: &BufferNeeds,
        queues: &[u32],
        max_udp: usize,
        duplex: bool,
        may_be_zero_copy: bool,
    ) -> Vec<Self> {
        // A copy takes only the buffers that its packet needs, so small ones serve a jumbo link.
        let is_extended = max_udp > STANDARD_UDP && needs.mtu > STANDARD_MTU;
        let buffer_bytes = if is_extended {
            PAGE
        } else if may_be_zero_copy || needs.fits(PAGE) {
            needs.zero_copy_bytes()
        } else {
            PAGE / 2
        };

        let mut halves_left = if duplex { DUPLEX_SENDING_HALVES } else { 1 };
        let mut shapes = Vec::new();
        for group in queues.chunks(needs.group_queues(buffer_bytes)) {
            let sending_halves = halves_left.min(group.len());
            halves_left -= sending_halves;
            shapes.push(Self {
                queues: group.to_vec(),
                sending_halves,
                send_ring: SEND_RING,
                buffer_bytes,
                buffers: needs.group_buffers(buffer_bytes),
                least_per_queue: needs.least_per_queue(),
                multi_buffer: !needs.fits(buffer_bytes),
                tries_zero_copy: true,
            });
        }
        shapes
    }

    /// For sending on one queue.
    ///
    /// In zero-copy the queue also receives into our buffers, ARP and PTP included. So even a
    /// sender has enough of them to keep the NIC's ring full.
    pub fn sending(needs: &BufferNeeds, queue: u32, max_udp: usize) -> Self {
        let buffers = (2 * needs.receive_ring.unwrap_or(0))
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
            tries_zero_copy: true,
        }
    }

    /// For the wire pacer, whose ring has at least `entries`, a power of two.
    ///
    /// Thousands of its buffers are in flight. They stay in cache better as half pages, so it has
    /// those wherever every frame of the link fits one.
    pub fn sending_deep(needs: &BufferNeeds, queue: u32, max_udp: usize, entries: usize) -> Self {
        let buffer_bytes = if max_udp <= STANDARD_UDP {
            needs.zero_copy_bytes()
        } else {
            PAGE
        };
        Self {
            send_ring: entries.max(SEND_RING),
            buffer_bytes,
            ..Self::sending(needs, queue, max_udp)
        }
    }

    /// The same for zero-copy, where even a sender's buffers must take the link's largest frame.
    pub fn for_zero_copy(&self, needs: &BufferNeeds) -> Self {
        Self {
            multi_buffer: !needs.fits(self.buffer_bytes),
            ..self.clone()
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::drivers::Quirks;

    fn needs(driver: &str, mtu: usize, ring: usize) -> BufferNeeds {
        BufferNeeds {
            mtu,
            receive_ring: Some(ring),
            quirks: Quirks::named(driver),
        }
    }

    /// The bytes of a packet that one buffer takes, if the kernel grants zero-copy on a driver that
    /// chains `segments`. After `xp_assign_dev` in net/xdp/xsk_buff_pool.c of Linux 6.12.
    fn granted_room(shape: &Shape, mtu: usize, segments: usize) -> Option<usize> {
        if shape.multi_buffer && segments == 1 {
            return None;
        }
        let (tailroom, chain) = if shape.multi_buffer {
            (320, segments)
        } else {
            (0, 1)
        };
        let room = (shape.buffer_bytes - 256 - tailroom) / 128 * 128;
        (mtu + 26 <= room * chain).then_some(room)
    }

    #[test]
    fn standard_packets_keep_zero_copy_and_one_buffer_at_every_mtu_that_a_driver_allows() {
        for (driver, segments, largest) in
            [("ice", 8, 9702), ("i40e", 8, 9702), ("mlx5_core", 1, 3814)]
        {
            for mtu in 1500..=largest {
                let needs = needs(driver, mtu, 4096);
                for shape in [
                    Shape::receiving(&needs, &[0], STANDARD_UDP, false, true).remove(0),
                    Shape::sending(&needs, 0, STANDARD_UDP),
                    Shape::sending_deep(&needs, 0, STANDARD_UDP, 4096),
                ] {
                    let room = granted_room(&shape.for_zero_copy(&needs), mtu, segments);
                    assert!(room >= Some(1518), "{driver} at {mtu}: {shape:?}");
                }
            }
        }
    }

    /// `xp_create_and_assign_umem` in net/xdp/xsk_buff_pool.c of Linux 6.12 takes up to 120 bytes
    /// for each buffer of the memory, for each queue. The receive and fill rings take 24 more.
    #[test]
    fn many_queues_cost_the_kernel_little_and_host_check_knows_their_memory() {
        let queues = Vec::from_iter(0..64);
        for ring in [256, 1024, 4096, 8160] {
            let needs = needs("ice", 1500, ring);
            let shapes = Shape::receiving(&needs, &queues, STANDARD_UDP, true, true);
            let sum = |of: fn(&Shape) -> usize| shapes.iter().map(of).sum::<usize>();

            assert_eq!(sum(|shape| shape.queues.len()), 64);
            assert_eq!(sum(|shape| shape.sending_halves), 4);
            assert!(sum(|shape| shape.queues.len() * shape.buffers * 144) < 300 << 20);
            assert_eq!(
                sum(|shape| shape.buffers * shape.buffer_bytes),
                needs.receiving_bytes(64)
            );
            for shape in &shapes {
                let held_by_idle_queues = (shape.queues.len() - 1) * shape.least_per_queue;
                assert!(held_by_idle_queues <= shape.buffers / 2, "{shape:?}");
            }
        }
    }
}
