//! Sending through one queue.

use super::bind::{Shape, Sockets};
use super::{HEADROOM, LINK_HEADER, PAGE};
use crate::host::Route;
use crate::media::Nanos;
use crate::port::{PortInfo, SendPort, templates};
use crate::stream::Outlet;
use crate::wire::sdp::{Description, Kind};
use crate::wire::udp::{HEADERS, IP_HEADER, MIN_FRAME, Template, UDP_HEADER};
use crate::wire::{STANDARD_UDP, Scatter};
use crate::{Result, fail};
use grainline_bpf::Steering;
use nix::errno::Errno;
use xsk_rs::FrameDesc;

const RING: usize = 1024;
/// Tells the kernel that a packet goes on in the next buffer.
const CONTINUED: u32 = 1;
/// The packet bytes that one buffer holds.
const ROOM: usize = PAGE - HEADROOM;
/// What two pages hold once the kernel has copied a packet for XDP, with its own 320 bytes at the end of the first.
const TWO_PAGES: usize = 2 * PAGE - HEADROOM - 320;
/// What fits one page on the way through a kernel without multi-buffer.
const SINGLE_BUFFER_UDP: usize = 3400;

pub struct XdpOut {
    /// Zero-copy drivers send nothing without a program attached.
    _steering: Option<Steering>,
    sockets: Sockets,
    info: PortInfo,
    templates: [Option<Template>; 3],
    /// Built, and not yet in the ring.
    staged: Vec<FrameDesc>,
    /// Buffers in the ring or with the driver.
    in_flight: usize,
    dropped: u64,
    gone: bool,
}

impl XdpOut {
    pub fn open(description: &Description, route: &Route) -> Result<Self> {
        let link = &route.link;
        super::check_link(link)?;
        let largest = description.video.as_ref().map_or(STANDARD_UDP, |flow| flow.essence.max_udp);
        let multi_buffer = largest + IP_HEADER + LINK_HEADER > ROOM;
        let shape = Shape {
            queues: 1,
            buffer_bytes: PAGE,
            buffers: 2 * RING,
            receive_ring: RING,
            send_ring: RING,
            multi_buffer,
        };
        let mut sockets = Sockets::bind(link, shape)?;
        let source = (link.mac, route.source);
        let templates = templates(description, source, |to| Route::to(to, Some(link))?.next_mac())?;
        // In zero-copy the queue receives into our buffers, ARP and PTP included.
        sockets.stock(0, RING);
        let mut steering = sockets.zero_copy.then(super::load_program).transpose()?;
        if let Some(steering) = &mut steering {
            super::attach(steering, link, true)?;
        }
        let mut info = PortInfo { source, ..super::info(link, &sockets) };
        // In copy mode the kernel's cost is by the page, so a packet should fill its last one.
        info.fit.best_udp = match (sockets.multi_buffer, sockets.zero_copy) {
            (false, _) => multi_buffer.then_some(SINGLE_BUFFER_UDP),
            (true, false) => Some(TWO_PAGES - HEADERS + UDP_HEADER),
            (true, true) => None,
        };
        let staged = Vec::with_capacity(RING);
        Ok(Self { _steering: steering, sockets, info, templates, staged, in_flight: 0, dropped: 0, gone: false })
    }

    /// Puts sent buffers on top of the free list, so that the next packets are built in cache.
    fn reclaim(&mut self) {
        let Sockets { queues, free, .. } = &mut self.sockets;
        let before = free.len();
        free.resize(before + self.in_flight, FrameDesc::default());
        // SAFETY: only this memory's buffers are ever completed.
        let count = unsafe { queues[0].completed.consume(&mut free[before..]) };
        free.truncate(before + count);
        self.in_flight -= count;
    }

    /// xsk-rs's own wakeup hides the errors that matter here.
    fn kick(&mut self) {
        // In copy mode one call sends 32 buffers.
        for _ in 0..=RING / 32 {
            // SAFETY: an empty message has no pointer to follow.
            let status = unsafe { libc::send(self.sockets.queues[0].fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT) };
            match Errno::result(status) {
                Err(Errno::EAGAIN) => {}
                // The device dropped one packet, which is completed as if it had been sent.
                Err(Errno::EBUSY) => self.dropped += 1,
                other => return self.gone |= matches!(other, Err(Errno::ENXIO | Errno::ENODEV)),
            }
        }
    }
}

impl Outlet for XdpOut {
    #[inline]
    fn packet(&mut self, flow: Kind, _: Nanos, len: usize) -> Option<Scatter<'_>> {
        let (mut left, first) = ((HEADERS + len).max(MIN_FRAME), self.staged.len());
        let kept = self.sockets.free.len().checked_sub(left.div_ceil(ROOM))?;
        let template = self.templates[flow as usize].as_ref()?;
        self.staged.extend(self.sockets.free.drain(kept..));
        let mut parts: [&mut [u8]; 3] = Default::default();
        for (part, buffer) in parts.iter_mut().zip(&mut self.staged[first..]) {
            let bytes = left.min(ROOM);
            left -= bytes;
            buffer.set_options(if left > 0 { CONTINUED } else { 0 });
            // SAFETY: the buffer came from the free list, so nobody else uses it before `flush`, which cannot be
            // called while the slice is borrowed from us. Its `ROOM` bytes are mapped and initialised.
            *part = unsafe {
                let mut data = self.sockets.umem.data_mut(buffer);
                data.cursor().set_pos(bytes);
                std::slice::from_raw_parts_mut(data.contents_mut().as_mut_ptr(), bytes)
            };
        }
        template.write(len, parts[0]);
        if let Some(padding) = parts[0].get_mut(HEADERS + len..) {
            padding.fill(0);
        }
        let mut packet = Scatter::new(parts);
        packet.take(HEADERS);
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        // SAFETY: the buffers are this memory's, and are not touched again until they are completed. The ring has
        // room for all that there are.
        if unsafe { self.sockets.queues[0].send.produce(&self.staged) } > 0 {
            self.in_flight += self.staged.len();
            self.staged.clear();
        }
        if self.in_flight > 0 {
            if self.sockets.queues[0].send.needs_wakeup() {
                self.kick();
            }
            self.reclaim();
        }
        self.in_flight == 0 && self.staged.is_empty()
    }
}

impl SendPort for XdpOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn dropped(&self) -> u64 {
        self.dropped
    }

    fn check(&mut self) -> Result<()> {
        if self.gone {
            fail!("the interface {} has gone", self.info.interface.as_deref().unwrap_or_default());
        }
        Ok(())
    }
}
