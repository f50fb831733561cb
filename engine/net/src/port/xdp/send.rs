//! Sending through one queue.

use super::bind::bind;
use super::device::Device;
use super::nic::PROBE_FLOW;
use super::shape::{HEADROOM, LINK_HEADER, PAGE, SEND_RING, Shape};
use super::socket::{Granted, ReceivingHalf, SendingHalf};
use crate::host::{Link, Route};
use crate::port::{Backend, Envelope, Ledger, Owner, PortInfo, SendPort};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::{HostAddress, IP_HEADER, MIN_FRAME, Marking};
use grainline_proto::{Result, refuse};
use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};
use std::mem::ManuallyDrop;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use xsk_rs::FrameDesc;

/// Tells the kernel that a packet goes on in the next buffer.
const CONTINUED: u32 = 1;
/// The most buffers in one packet.
const MAX_PARTS: usize = 3;
/// What the kernel keeps at the end of the first page, once it has copied a packet for XDP.
const TAILROOM: usize = 320;
/// A veth's peer holds 256 packets. When another core reads them, any more are dropped and
/// reported as sent.
const VETH_WINDOW: usize = 240;
/// The buffers that one system call sends in copy mode.
const KERNEL_BATCH: usize = 32;

/// A sending port on one queue of one interface.
///
/// Packets are built in the socket's buffers and staged. A flush moves them to the send ring, and
/// takes back the buffers that the kernel has finished with. It never waits for those, since
/// completions come late and in batches.
pub struct XdpOut {
    /// It is taken out when the port is dropped, to go back to the pool.
    socket: ManuallyDrop<SendingHalf>,
    /// The other half of a socket that is this port's alone, and not the pool's.
    private_half: Option<ReceivingHalf>,
    info: PortInfo,
    /// Packets that are built, and not yet in the ring.
    staged: Vec<FrameDesc>,
    /// The most buffers that may be in flight.
    window: usize,
    owners: BufferOwners,
    dropped: Ledger,
    /// The interface has been removed.
    gone: bool,
    device: Arc<Device>,
}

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

/// The marking of frames that leave by `link`.
///
/// AF_XDP sends below a VLAN interface, so that interface's tag is ours to write, unless the
/// marking has a tag of its own.
pub fn marking_on(link: &Link, marking: Marking) -> Marking {
    Marking {
        vlan: marking.vlan.or(link.vlan.map(|vlan| vlan.id)),
        ..marking
    }
}

impl XdpOut {
    /// Opens a queue of the route's interface. With `duplex`, a receiver can share it later.
    pub fn open(
        route: &Route,
        queue: u32,
        max_udp: usize,
        marking: Marking,
        duplex: bool,
    ) -> Result<Self> {
        let device = Device::of(&route.link)?;
        let (socket, private_half) = obtain_socket(&device, queue, max_udp, duplex)?;
        let granted = socket.granted;

        let mut window = SEND_RING;
        if device.nic.link.kind.as_deref() == Some("veth") {
            window = VETH_WINDOW;
            // If this is refused, the usual limit is a third of the window, which costs only speed.
            _ = setsockopt(&socket.fd(), sockopt::SndBufForce, &(VETH_WINDOW * PAGE));
        }

        let mut info = PortInfo {
            link: Some(route.link.clone()),
            zero_copy: granted.zero_copy,
            pages: Some(granted.pages),
            marking: marking_on(&route.link, marking),
            source: HostAddress {
                mac: route.link.mac,
                ip: route.source,
            },
            ..PortInfo::of(Backend::Xdp)
        };
        info.fit.best_udp = Some(best_frame_size(granted) - IP_HEADER - LINK_HEADER);

        let port = Self {
            socket: ManuallyDrop::new(socket),
            private_half,
            info,
            staged: Vec::with_capacity(SEND_RING),
            window,
            owners: BufferOwners::new(granted.room + HEADROOM),
            dropped: Ledger::default(),
            gone: false,
            device: device.clone(),
        };
        if granted.zero_copy {
            attach_for_zero_copy(&device, max_udp, duplex)?;
        }
        Ok(port)
    }

    /// Moves as many whole packets to the ring as the window allows. Returns their buffers' count.
    fn submit(&mut self) -> usize {
        let room = self.window - self.socket.in_flight;
        let allowed = &self.staged[..self.staged.len().min(room)];
        let whole = allowed
            .iter()
            .rposition(|buffer| !buffer.has_more_frames())
            .map_or(0, |last| last + 1);

        // SAFETY: the buffers are this memory's, and are not touched again until they are
        // completed.
        let submitted = unsafe { self.socket.ring.produce(&allowed[..whole]) };
        self.staged.drain(..submitted);
        self.socket.in_flight += submitted;
        submitted
    }

    /// Has the kernel send what is in the ring. xsk-rs's own wakeup hides the errors that matter.
    fn kick(&mut self) {
        let socket = self.socket.fd().as_raw_fd();
        for _ in 0..=SEND_RING / KERNEL_BATCH {
            // SAFETY: an empty message has no pointer to follow.
            let status = unsafe { libc::send(socket, std::ptr::null(), 0, libc::MSG_DONTWAIT) };
            match Errno::result(status) {
                // The ring holds more than one call sends.
                Err(Errno::EAGAIN) => {}
                Err(Errno::EBUSY) => self.count_refused_packet(),
                Err(Errno::ENXIO | Errno::ENODEV) => {
                    self.gone = true;
                    return;
                }
                _ => return,
            }
        }
    }

    /// Counts the packet that the device has just dropped.
    ///
    /// The kernel stops at such a packet, and completes it as if it had been sent before it
    /// returns. So it is the newest in the completion ring.
    #[cold]
    fn count_refused_packet(&mut self) {
        self.socket.reclaim();
        if let Some(buffer) = self.socket.free.last() {
            self.dropped.record(*self.owners.of(buffer), 1);
        }
    }
}

/// A queue's sending half, and its receiving half too if the socket is not the pool's.
fn obtain_socket(
    device: &Device,
    queue: u32,
    max_udp: usize,
    duplex: bool,
) -> Result<(SendingHalf, Option<ReceivingHalf>)> {
    let nic = &device.nic;
    let queues = nic.queues();
    if queue >= queues {
        refuse!(
            "{} has {queues} queue(s), and each sending core needs one; add some with `ethtool -L`",
            nic.link.name
        );
    }

    let pool = &mut device.state().pool;
    if !pool.has_bound(queue) {
        if !duplex {
            let shape = Shape::sending(nic, queue, max_udp);
            let mut bound = bind(nic, &shape).or_else(|error| error.explained(nic))?;
            return Ok((bound.sending.remove(0), Some(bound.receiving)));
        }
        pool.bind_for_duplex(nic, queue, max_udp)?;
    }
    match pool.take_sending(queue) {
        Some(half) => Ok((half, None)),
        None => nic.queue_is_taken(),
    }
}

/// Attaches the program, without which a zero-copy driver sends nothing.
fn attach_for_zero_copy(device: &Device, max_udp: usize, duplex: bool) -> Result<()> {
    let nic = &device.nic;
    let mut state = device.state();

    // Some drivers look at a new fill ring only when attaching restarts them. So the queues that a
    // later receiver will need are bound now. If that fails, the receiver tries again and says why.
    if duplex && !state.flows.is_attached() && !nic.can_steer(PROBE_FLOW) {
        _ = state
            .pool
            .bind_for_receiving(nic, 0..nic.queues(), max_udp, duplex);
    }
    state.flows.attach(nic, true)
}

/// The largest Ethernet frame that is worth sending.
fn best_frame_size(granted: Granted) -> usize {
    let chained = MAX_PARTS * granted.room;
    if !granted.multi_buffer {
        granted.room.min(PAGE - HEADROOM - TAILROOM)
    } else if granted.zero_copy {
        chained
    } else {
        // In copy mode the kernel's cost is by the page, so a packet should fill its last one.
        chained.min(2 * PAGE - HEADROOM - TAILROOM)
    }
}

impl SendPort for XdpOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn has_room(&mut self, _: &Envelope, _: usize) -> bool {
        self.socket.free.len() >= MAX_PARTS
    }

    #[inline]
    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        let headers = &envelope.headers;
        let SendingHalf {
            free,
            umem,
            granted,
            ..
        } = &mut *self.socket;

        let mut left = (headers.size() + len).max(MIN_FRAME);
        let kept = free.len().checked_sub(left.div_ceil(granted.room))?;
        let first = self.staged.len();
        self.staged.extend(free.drain(kept..));

        let mut parts: [&mut [u8]; MAX_PARTS] = Default::default();
        for (part, buffer) in parts.iter_mut().zip(&mut self.staged[first..]) {
            let bytes = left.min(granted.room);
            left -= bytes;
            buffer.set_options(if left > 0 { CONTINUED } else { 0 });
            *self.owners.of(buffer) = envelope.owner;
            // SAFETY: the buffer came from the free list, so nobody else uses it before `flush`,
            // which cannot be called while the slice is borrowed from us. Its `room` bytes are
            // mapped and initialised.
            *part = unsafe {
                let mut data = umem.data_mut(buffer);
                data.cursor().set_pos(bytes);
                std::slice::from_raw_parts_mut(data.contents_mut().as_mut_ptr(), bytes)
            };
        }

        headers.write(len, parts[0]);
        if let Some(padding) = parts[0].get_mut(headers.size() + len..) {
            padding.fill(0);
        }
        let mut packet = Scatter::new(parts);
        packet.take(headers.size());
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        loop {
            let submitted = self.submit();
            if self.socket.in_flight > 0 {
                if self.socket.ring.needs_wakeup() {
                    self.kick();
                }
                self.socket.reclaim();
            }
            if submitted == 0 || self.staged.is_empty() {
                return self.socket.in_flight == 0 && self.staged.is_empty();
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

impl Drop for XdpOut {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let mut socket = unsafe { ManuallyDrop::take(&mut self.socket) };
        if self.private_half.is_none() {
            socket.free.append(&mut self.staged);
            self.device.state().pool.return_sending(socket);
        }
    }
}
