//! Receiving on every queue of an interface, since the card may put a flow on any of them.

use super::bind::{Shape, Sockets};
use super::{HEADROOM, LINK_HEADER, PAGE, explain};
use crate::host::Link;
use crate::media::Nanos;
use crate::port::{Polled, PortDrops, PortInfo, ReceivePort, socket};
use crate::wire::sdp::Description;
use crate::wire::udp::Datagram;
use crate::wire::{Gather, STANDARD_UDP};
use crate::{Result, fail};
use arrayvec::ArrayVec;
use grainline_bpf::{Steering, arrival_time};
use std::net::SocketAddrV4;
use xsk_rs::FrameDesc;

/// 32 ms of 2160p60 at the standard size, and 40 ms at the extended.
const MEMORY: usize = 64 << 20;
/// What each queue starts with. A busy one is then given all that is left.
const FIRST_STOCK: usize = 1024;
const BATCH: usize = 64;
/// The most buffers that the kernel chains into one packet.
const MAX_PARTS: usize = 18;

pub struct XdpIn {
    steering: Steering,
    sockets: Sockets,
    info: PortInfo,
    /// Ordinary sockets, which hold the ports and the multicast memberships.
    _claims: Vec<socket2::Socket>,
    batch: [FrameDesc; BATCH + MAX_PARTS],
    unreadable: u64,
}

impl XdpIn {
    pub fn open(description: &Description, link: &Link) -> Result<Self> {
        super::check_link(link)?;
        let mut steering = super::load_program()?;
        let mut claims = Vec::new();
        for (_, transport) in description.transports() {
            // Not shared: steering a flow would take it from any socket that has it.
            claims.push(socket::listen(transport, Some(link), false)?);
            let (address, port) = (*transport.destination.ip(), transport.destination.port());
            let addresses = if address.is_unspecified() { &link.addresses[..] } else { &[address] };
            if addresses.is_empty() {
                fail!("{} has no IPv4 address to receive on", link.name);
            }
            for &address in addresses {
                let added = steering.add_flow(SocketAddrV4::new(address, port), &transport.sources);
                added.map_err(|error| explain("steer the flow", &error))?;
            }
        }
        let extended = description.video.as_ref().is_some_and(|flow| flow.essence.max_udp > STANDARD_UDP);
        let buffer_bytes = if extended && link.mtu > 1500 { PAGE } else { PAGE / 2 };
        let buffers = MEMORY / buffer_bytes;
        let multi_buffer = link.mtu + LINK_HEADER > buffer_bytes - HEADROOM;
        let shape = Shape {
            queues: link.queues.max(1),
            buffer_bytes,
            buffers,
            receive_ring: buffers,
            send_ring: 64,
            multi_buffer,
        };
        let mut sockets = Sockets::bind(link, shape)?;
        let queues = sockets.queues.len();
        let stock = if queues == 1 { buffers } else { FIRST_STOCK.min(sockets.free.len() / queues) };
        for queue in 0..queues {
            sockets.stock(queue, stock);
            steering
                .set_socket(queue as u32, sockets.queues[queue].fd())
                .map_err(|error| explain("steer a queue", &error))?;
        }
        // Last, since attaching restarts the driver's rings, and some drivers never look again at one that was empty.
        super::attach(&mut steering, link, sockets.zero_copy)?;
        let (info, batch) = (super::info(link, &sockets), [FrameDesc::default(); BATCH + MAX_PARTS]);
        Ok(Self { steering, sockets, info, _claims: claims, batch, unreadable: 0 })
    }

    /// Reads whole packets from one queue into `batch`, and returns how many buffers they take.
    fn take(&mut self, queue: usize) -> usize {
        let ring = &mut self.sockets.queues[queue].receive;
        // SAFETY: the descriptors are overwritten with buffers of this memory that the kernel has handed over.
        let mut count = unsafe { ring.consume(&mut self.batch[..BATCH]) };
        while count > 0 && count < self.batch.len() && self.batch[count - 1].has_more_frames() {
            // SAFETY: as above. The kernel publishes all of a packet's buffers at once.
            match unsafe { ring.consume_one(&mut self.batch[count]) } {
                0 => break,
                _ => count += 1,
            }
        }
        count
    }
}

impl ReceivePort for XdpIn {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, Nanos)) -> Result<Polled> {
        let mut polled = Polled::Idle;
        for queue in 0..self.sockets.queues.len() {
            let count = self.take(queue);
            if count > 0 {
                polled = Polled::Packets;
                // SAFETY: the kernel has handed these buffers over, and gets them back only below.
                let bytes = |buffer| unsafe { self.sockets.umem.data(buffer) }.contents();
                for packet in self.batch[..count].split_inclusive(|buffer| !buffer.has_more_frames()) {
                    let (head, rest) = (bytes(&packet[0]), packet[1..].iter().take(MAX_PARTS).map(bytes));
                    let rest: ArrayVec<&[u8], MAX_PARTS> = rest.collect();
                    match Datagram::from_ethernet(Gather::new(head, &rest)) {
                        Some(datagram) => deliver(&datagram, arrival_time(head) as Nanos),
                        None => self.unreadable += 1,
                    }
                }
                self.sockets.free.extend_from_slice(&self.batch[..count]);
                self.sockets.stock(queue, 2 * count);
            }
            let queue = &self.sockets.queues[queue];
            if self.sockets.zero_copy && queue.fill.needs_wakeup() {
                // SAFETY: an empty read has no pointer to follow. It only wakes the driver.
                unsafe { libc::recv(queue.fd(), std::ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
            }
        }
        Ok(polled)
    }

    fn drops(&self) -> PortDrops {
        let statistics = self.sockets.queues.iter().filter_map(|queue| queue.receive.fd().xdp_statistics().ok());
        let overflow: u64 = statistics.map(|counts| counts.rx_dropped() + counts.rx_ring_full()).sum();
        let steering = self.steering.counters();
        PortDrops {
            overflow: overflow + steering.no_socket,
            filtered: steering.filtered,
            unreadable: self.unreadable,
            cut_short: 0,
        }
    }
}
