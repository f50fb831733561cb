//! Sending through one queue.

use super::bind::{self, Receiving, SEND_RING, Sending, Shape};
use super::device::Device;
use super::{HEADROOM, LINK_HEADER, PAGE};
use crate::host::{Link, Route};
use crate::port::{Envelope, Ledger, Owner, PortInfo, SendPort};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Scatter;

use grainline_proto::wire::udp::{HostAddress, IP_HEADER, MIN_FRAME, Marking};
use grainline_proto::{Result, refuse};
use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use xsk_rs::FrameDesc;

/// Tells the kernel that a packet goes on in the next buffer.
const CONTINUED: u32 = 1;
/// The most buffers in one packet.
const PARTS: usize = 3;
/// What the kernel keeps at the end of the first page, once it has copied a packet for XDP.
const TAILROOM: usize = 320;
/// A veth's peer holds 256 packets. When another core reads them, any more are dropped and reported as sent.
const VETH_WINDOW: usize = 240;

/// Whose packet each sending buffer holds, or last held.
struct BufferOwners {
    owners: Box<[Owner; SEND_RING]>,
    /// The base 2 logarithm of a buffer's size.
    shift: u32,
}

impl BufferOwners {
    fn new(buffer_bytes: usize) -> Self {
        Self {
            owners: Box::new([Owner::default(); SEND_RING]),
            shift: buffer_bytes.ilog2(),
        }
    }

    /// A socket's [`SEND_RING`] buffers are adjacent, so each has a place of its own.
    #[inline]
    fn of(&mut self, buffer: &FrameDesc) -> &mut Owner {
        &mut self.owners[(buffer.addr() >> self.shift) % SEND_RING]
    }
}

pub struct XdpOut {
    socket: Sending,
    /// In zero-copy the queue receives into our buffers, ARP and PTP included.
    _stock: Option<Receiving>,
    info: PortInfo,
    /// Built, and not yet in the ring.
    staged: Vec<FrameDesc>,
    /// Buffers in the ring or with the driver.
    in_flight: usize,
    /// The most that may be.
    window: usize,
    owners: BufferOwners,
    dropped: Ledger,
    gone: bool,

    _device: Arc<Device>,
}

/// The marking of frames that leave by `link`. AF_XDP sends below a VLAN interface, so that
/// interface's tag is ours to write, unless the marking has a tag of its own.
pub fn marking_on(link: &Link, marking: Marking) -> Marking {
    Marking {
        vlan: marking.vlan.or(link.vlan.map(|vlan| vlan.id)),
        ..marking
    }
}

impl XdpOut {
    pub fn open(route: &Route, max_udp: usize, queue: u32, marking: Marking) -> Result<Self> {
        let device = Device::of(&route.link)?;
        let (mut state, queues) = (
            device.state(),
            device.card.queues().unwrap_or(device.link.queues),
        );
        if queue >= queues.max(1) {
            refuse!(
                "{} has {queues} queue(s), and each sending core needs one; add some with `ethtool -L`",
                device.link.name
            );
        }
        let headers = IP_HEADER + LINK_HEADER;
        let (socket, stock) = match state.senders.remove(&queue) {
            Some(socket) => (socket, None),
            None => {
                let buffers = device
                    .card
                    .rings()
                    .map_or(0, |rings| 2 * rings.current.receive as usize)
                    .next_power_of_two()
                    .max(SEND_RING);
                let shape = Shape {
                    queues: queue..queue + 1,
                    buffer_bytes: PAGE,
                    buffers,
                    multi_buffer: max_udp + headers > PAGE - HEADROOM,
                };
                let (mut receiving, socket) = bind::bind(&device, shape)?;
                receiving.stock(0, buffers);
                (socket, Some(receiving))
            }
        };
        let (granted, is_veth) = (socket.granted, device.link.kind.as_deref() == Some("veth"));
        if is_veth {
            // The usual limit is a third of the window, which costs only speed.
            // SAFETY: the socket is open.
            let fd = unsafe { BorrowedFd::borrow_raw(socket.ring.fd().as_raw_fd()) };
            _ = setsockopt(&fd, sockopt::SndBufForce, &(VETH_WINDOW * PAGE));
        }
        if granted.zero_copy {
            // Zero-copy drivers send nothing without a program.
            device.attach(&mut state, true)?;
        }
        drop(state);
        let marking = marking_on(&route.link, marking);
        let mut info = PortInfo {
            source: HostAddress {
                mac: route.link.mac,
                ip: route.source,
            },
            marking,
            ..super::info(&route.link, &granted)
        };
        // In copy mode the kernel's cost is by the page, so a packet should fill its last one.
        let largest = match (granted.multi_buffer, granted.zero_copy) {
            (false, _) => granted.room.min(PAGE - HEADROOM - TAILROOM),
            (true, false) => (PARTS * granted.room).min(2 * PAGE - HEADROOM - TAILROOM),
            (true, true) => PARTS * granted.room,
        };
        info.fit.best_udp = Some(largest - headers);
        Ok(Self {
            socket,
            _stock: stock,
            info,
            staged: Vec::with_capacity(SEND_RING),
            in_flight: 0,
            window: if is_veth { VETH_WINDOW } else { SEND_RING },
            owners: BufferOwners::new(granted.room + HEADROOM),
            dropped: Ledger::default(),
            gone: false,

            _device: device,
        })
    }

    /// Moves as many whole packets to the ring as the window allows, and returns how many buffers they are.
    fn give(&mut self) -> usize {
        let allowed = &self.staged[..self.staged.len().min(self.window - self.in_flight)];
        let whole = allowed
            .iter()
            .rposition(|buffer| !buffer.has_more_frames())
            .map_or(0, |last| last + 1);
        // SAFETY: the buffers are this memory's, and are not touched again until they are completed.
        let given = unsafe { self.socket.ring.produce(&allowed[..whole]) };
        self.staged.drain(..given);
        self.in_flight += given;
        given
    }

    /// Puts sent buffers on top of the free list, so that the next packets are built in cache.
    fn reclaim(&mut self) {
        let Sending {
            completed, free, ..
        } = &mut self.socket;
        let before = free.len();
        free.resize(before + self.in_flight, FrameDesc::default());
        // SAFETY: only this memory's buffers are ever completed.
        let count = unsafe { completed.consume(&mut free[before..]) };
        free.truncate(before + count);
        self.in_flight -= count;
    }

    /// Counts the packet that the device has just dropped.
    ///
    /// The kernel stops at such a packet, and completes it as if it had been sent before it
    /// returns. So it is the newest in the completion ring.
    #[cold]
    fn count_refused_packet(&mut self) {
        self.reclaim();
        if let Some(buffer) = self.socket.free.last() {
            self.dropped.record(*self.owners.of(buffer), 1);
        }
    }

    /// xsk-rs's own wakeup hides the errors that matter here.
    fn kick(&mut self) {
        // In copy mode one call sends 32 buffers.
        for _ in 0..=SEND_RING / 32 {
            // SAFETY: an empty message has no pointer to follow.
            let status = unsafe {
                libc::send(
                    self.socket.ring.fd().as_raw_fd(),
                    std::ptr::null(),
                    0,
                    libc::MSG_DONTWAIT,
                )
            };
            match Errno::result(status) {
                Err(Errno::EAGAIN) => {}
                Err(Errno::EBUSY) => self.count_refused_packet(),
                other => return self.gone |= matches!(other, Err(Errno::ENXIO | Errno::ENODEV)),
            }
        }
    }
}

impl SendPort for XdpOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn has_room(&mut self, _: &Envelope, _: usize) -> bool {
        self.socket.free.len() >= PARTS
    }

    #[inline]
    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        let header = &envelope.headers;
        let Sending {
            free,
            umem,
            granted,
            ..
        } = &mut self.socket;
        let (mut left, first) = ((header.size() + len).max(MIN_FRAME), self.staged.len());
        let kept = free.len().checked_sub(left.div_ceil(granted.room))?;
        self.staged.extend(free.drain(kept..));
        let mut parts: [&mut [u8]; PARTS] = Default::default();
        for (part, buffer) in parts.iter_mut().zip(&mut self.staged[first..]) {
            let bytes = left.min(granted.room);
            left -= bytes;
            *self.owners.of(buffer) = envelope.owner;
            buffer.set_options(if left > 0 { CONTINUED } else { 0 });
            // SAFETY: the buffer came from the free list, so nobody else uses it before `flush`, which cannot be
            // called while the slice is borrowed from us. Its `room` bytes are mapped and initialised.
            *part = unsafe {
                let mut data = umem.data_mut(buffer);
                data.cursor().set_pos(bytes);
                std::slice::from_raw_parts_mut(data.contents_mut().as_mut_ptr(), bytes)
            };
        }
        header.write(len, parts[0]);
        if let Some(padding) = parts[0].get_mut(header.size() + len..) {
            padding.fill(0);
        }
        let mut packet = Scatter::new(parts);
        packet.take(header.size());
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        loop {
            let given = self.give();
            if self.in_flight > 0 {
                if self.socket.ring.needs_wakeup() {
                    self.kick();
                }
                self.reclaim();
            }
            if given == 0 || self.staged.is_empty() {
                return self.in_flight == 0 && self.staged.is_empty();
            }
        }
    }

    fn dropped(&self) -> Option<&Ledger> {
        Some(&self.dropped)
    }

    fn is_alive(&mut self) -> bool {
        !self.gone
    }
}
