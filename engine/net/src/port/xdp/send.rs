//! Sending through one queue.

use super::bind::bind;
use super::device::Device;
use super::kick::{KickMode, Kicker};
use super::nic::{Nic, PROBE_FLOW};
use super::shape::{HEADROOM, LINK_HEADER, PAGE, SEND_RING, Shape};
use super::socket::{Granted, ReceivingHalf, SendingHalf, prefer_busy_polling};
use crate::host::{Link, Route, clock};
use crate::port::{Backend, Envelope, Ledger, Owner, PortInfo, Progress, SendPort};
use grainline_proto::media::TaiTime;
use grainline_proto::pixel::prefetch_for_writing;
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
    /// The size of the send ring.
    ring_entries: usize,
    /// How many entries have ever been put in it.
    submitted: u64,
    /// The most buffers that may be in flight.
    window: usize,
    kicker: Kicker,
    owners: BufferOwners,
    dropped: Ledger,
    /// The interface has been removed.
    gone: bool,
    device: Arc<Device>,
}

/// Whose packet each sending buffer holds, or last held.
struct BufferOwners {
    owners: Box<[Owner]>,
    /// The base 2 logarithm of a buffer's size.
    shift: u32,
}

impl BufferOwners {
    fn new(buffers: usize, buffer_bytes: usize) -> Self {
        Self {
            owners: vec![Owner::default(); buffers].into(),
            shift: buffer_bytes.ilog2(),
        }
    }

    /// A socket's buffers are adjacent, and a power of two in number, so each has a place of its own.
    #[inline]
    fn of(&mut self, buffer: &FrameDesc) -> &mut Owner {
        let last = self.owners.len() - 1;
        &mut self.owners[(buffer.addr() >> self.shift) & last]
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
        let port = Self::new(route, marking, device, socket, private_half, SEND_RING);
        if port.info.zero_copy {
            attach_for_zero_copy(&port.device, max_udp, duplex)?;
        }
        Ok(port)
    }

    /// Opens a queue with a socket of its own, whose ring has at least `entries`, a power of two.
    pub(super) fn open_deep(
        route: &Route,
        queue: u32,
        max_udp: usize,
        marking: Marking,
        entries: usize,
    ) -> Result<Self> {
        let device = Device::of(&route.link)?;
        let nic = &device.nic;
        check_queue(nic, queue)?;
        if device.state().pool.has_bound(queue) {
            refuse!(
                "`pacer = wire` needs a queue of {} to itself, and this process already receives \
                 or sends there; give the stream an interface of its own",
                nic.link.name
            );
        }

        let shape = Shape::sending_deep(&nic.buffer_needs(), queue, max_udp, entries);
        let mut bound = bind(nic, &shape).or_else(|error| error.explained(nic))?;
        let socket = bound.sending.remove(0);
        let port = Self::new(
            route,
            marking,
            device,
            socket,
            Some(bound.receiving),
            shape.send_ring,
        );
        if port.info.zero_copy {
            attach_for_zero_copy(&port.device, max_udp, false)?;
            warn_of_late_completions(&port.device.nic);
        }
        Ok(port)
    }

    fn new(
        route: &Route,
        marking: Marking,
        device: Arc<Device>,
        socket: SendingHalf,
        private_half: Option<ReceivingHalf>,
        ring_entries: usize,
    ) -> Self {
        let granted = socket.granted;

        let mut window = ring_entries;
        if device.nic.link.kind.as_deref() == Some("veth") {
            window = VETH_WINDOW;
            // If this is refused, the usual limit is a third of the window, which costs only speed.
            _ = setsockopt(&socket.fd(), sockopt::SndBufForce, &(VETH_WINDOW * PAGE));
        }

        // Where interrupts are deferred, a sender that waited for one would wait for the timer.
        let kick_mode = if !granted.zero_copy {
            KickMode::Copy
        } else if device.nic.link.defers_interrupts() && prefer_busy_polling(socket.fd()) {
            KickMode::BusyPoll
        } else {
            KickMode::Interrupt
        };

        let mut info = PortInfo {
            busy_poll: kick_mode == KickMode::BusyPoll,
            link: Some(route.link.clone()),
            zero_copy: granted.zero_copy,
            pages: Some(granted.pages),
            queue: Some(socket.queue),
            marking: marking_on(&route.link, marking),
            source: HostAddress {
                mac: route.link.mac,
                ip: route.source,
            },
            ..PortInfo::of(Backend::Xdp)
        };
        info.fit.best_udp = Some(best_frame_size(granted) - IP_HEADER - LINK_HEADER);

        Self {
            socket: ManuallyDrop::new(socket),
            private_half,
            info,
            staged: Vec::with_capacity(ring_entries),
            ring_entries,
            submitted: 0,
            window,
            kicker: Kicker::new(kick_mode),
            owners: BufferOwners::new(ring_entries, granted.room + HEADROOM),
            dropped: Ledger::default(),
            gone: false,
            device,
        }
    }

    /// The size of the send ring.
    #[inline]
    pub(super) fn ring_entries(&self) -> usize {
        self.ring_entries
    }

    /// How many entries are staged or in flight.
    #[inline]
    pub(super) fn entries_in_use(&self) -> usize {
        self.staged.len() + self.socket.in_flight
    }

    /// How many buffers a frame of `len` bytes takes.
    #[inline]
    pub(super) fn buffers_for(&self, len: usize) -> usize {
        len.div_ceil(self.socket.granted.room)
    }

    /// Fetches up to `len` bytes of the buffer that will be used after the next.
    #[inline]
    pub(super) fn prefetch_buffer(&self, len: usize) {
        let socket = &*self.socket;
        if let [.., mut buffer, _] = socket.free[..] {
            // SAFETY: the buffer is in the free list, so nobody else uses it.
            let mut data = unsafe { socket.umem.data_mut(&mut buffer) };
            data.cursor().set_pos(len.min(socket.granted.room));
            prefetch_for_writing(data.contents());
        }
    }

    /// Sets one buffer aside for good, with this frame in it. Call it before any packet is built.
    pub(super) fn share_buffer(&mut self, frame: &[u8]) -> FrameDesc {
        let socket = &mut *self.socket;
        let mut buffer = socket.free.pop().expect("a new socket has buffers");
        // SAFETY: the buffer came from the free list, so nobody else uses it.
        let mut data = unsafe { socket.umem.data_mut(&mut buffer) };
        data.cursor().set_pos(frame.len());
        data.contents_mut().copy_from_slice(frame);

        socket.shared_buffer = Some(buffer.addr());
        // Completions of the shared buffer pass through the free list, which must never grow.
        socket.free.reserve(self.ring_entries * 2);
        buffer
    }

    /// Stages the buffer that [`XdpOut::share_buffer`] gave once more.
    #[inline]
    pub(super) fn stage_shared(&mut self, buffer: FrameDesc) {
        self.staged.push(buffer);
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
        self.submitted += submitted as u64;
        submitted
    }

    /// How many entries of the ring the kernel has not taken yet.
    #[inline]
    fn unread(&mut self) -> u64 {
        self.ring_entries as u64 - u64::from(self.socket.ring.nb_free_exact())
    }

    /// Has the kernel send what is in the ring. xsk-rs's own wakeup hides the errors that matter.
    fn kick(&mut self) {
        let socket = self.socket.fd().as_raw_fd();
        for _ in 0..=self.ring_entries / KERNEL_BATCH {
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
        let free_before = self.socket.free.len();
        self.socket.reclaim();
        // A filler frees no buffer, and belongs to no stream.
        if let Some(buffer) = self.socket.free[free_before..].last() {
            self.dropped.record(*self.owners.of(buffer), 1);
        }
    }
}

/// The wire pacer keeps its queue from ever draining, and learns the time from completions.
fn warn_of_late_completions(nic: &Nic) {
    if nic.buffer_needs().quirks.completes_only_when_drained {
        log::warn!(
            "the driver of {} may report packets as sent only when its queue is empty, which \
             `pacer = wire` cannot work with; if the pacing is poor, use `pacer = software`",
            nic.link.name
        );
    }
}

fn check_queue(nic: &Nic, queue: u32) -> Result<()> {
    let queues = nic.queues();
    if queue >= queues {
        refuse!(
            "{} has {queues} queue(s), and each sending core needs one; add some with `ethtool -L`",
            nic.link.name
        );
    }
    Ok(())
}

/// A queue's sending half, and its receiving half too if the socket is not the pool's.
fn obtain_socket(
    device: &Device,
    queue: u32,
    max_udp: usize,
    duplex: bool,
) -> Result<(SendingHalf, Option<ReceivingHalf>)> {
    let nic = &device.nic;
    check_queue(nic, queue)?;

    let pool = &mut device.state().pool;
    if !pool.has_bound(queue) {
        if !duplex {
            let shape = Shape::sending(&nic.buffer_needs(), queue, max_udp);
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
                let is_asked = self.socket.ring.needs_wakeup();
                if self.kicker.is_due(submitted, is_asked, clock::steady) {
                    self.kick();
                    if self.socket.granted.zero_copy
                        && self.unread() > 0
                        && self.kicker.needs_wakeup(submitted, clock::steady)
                    {
                        self.socket.wake();
                    }
                }
                self.socket.reclaim();
            }
            if submitted == 0 || self.staged.is_empty() {
                return self.socket.in_flight == 0 && self.staged.is_empty();
            }
        }
    }

    /// An entry has departed once the kernel has read it from the ring. Its completion would be
    /// surer, but a driver may keep that back for longer than a whole burst is allowed to last.
    fn progress(&mut self) -> Progress {
        let unread = self.unread();
        Progress {
            built: self.submitted + self.staged.len() as u64,
            departed: self.submitted.saturating_sub(unread),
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
