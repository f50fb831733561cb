//! Receiving: on the one queue that the card's rules send our flows to, or else on all, since it may use any.

use super::bind::{self, Receiving, Shape};
use super::device::{Device, Reader, State};
use super::{HEADROOM, LINK_HEADER, PAGE, explain};
use crate::host::{Link, Rules};
use crate::port::{Polled, PortDrops, PortInfo, ReceivePort};
use arrayvec::ArrayVec;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::sdp::Path;
use grainline_proto::wire::udp::Datagram;
use grainline_proto::wire::{Gather, STANDARD_UDP};
use grainline_proto::{Context, Result, fail};
use std::net::SocketAddrV4;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use xsk_rs::FrameDesc;

/// 32 ms of 2160p60 at the standard size, and 40 ms at the extended.
const MEMORY: usize = 64 << 20;
/// Cards that round a buffer's size down to whole KiB, and so cut a full packet in two if it is half a page.
const WHOLE_KILOBYTES: [&str; 3] = ["igb", "igc", "ixgbe"];
/// A flow that nobody sends, for trying a rule: its group is kept for documentation (RFC 5771).
const PROBE_FLOW: SocketAddrV4 = SocketAddrV4::new(std::net::Ipv4Addr::new(233, 252, 0, 0), 65_533);
const BATCH: usize = 64;
/// The most buffers that the kernel chains into one packet.
const MAX_PARTS: usize = 18;

pub struct XdpIn {
    sockets: Receiving,
    reader: Arc<Reader>,
    batch: [FrameDesc; BATCH + MAX_PARTS],
    _device: Arc<Device>,
}

/// One subscription's flows on one interface.
pub struct Claim {
    pub core: usize,
    reader: Arc<Reader>,
    flows: Vec<Path>,
    /// The counters of the port and of the flows at the moment of subscribing.
    drops_before: PortDrops,
    device: Arc<Device>,
}

impl Claim {
    pub fn info(&self) -> &PortInfo {
        &self.reader.info
    }

    pub fn has_rules(&self) -> bool {
        self.reader.queue.is_some()
    }

    pub fn drops(&self) -> PortDrops {
        let state = self.device.state();
        state
            .drops(&self.reader, &self.flows)
            .since(self.drops_before)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.device.state();
        self.flows
            .iter()
            .for_each(|flow| self.device.remove_flow(&mut state, flow));
    }
}

impl XdpIn {
    /// Steers the flows to a core's port, which is returned if it is new. `wanted` is the core, and whether
    /// another will do.
    pub fn subscribe(
        link: &Link,
        flows: &[&Path],
        max_udp: usize,
        wanted: (usize, bool),
        busy_poll: bool,
    ) -> Result<(Claim, Option<Self>)> {
        let (device, flows) = (Device::of(link)?, with_addresses(flows, link)?);
        let mut state = device.state();
        state.readers.retain(|_, reader| reader.strong_count() > 0);
        let queues = device.card.queues().unwrap_or(device.link.queues).max(1);
        let steerable = state
            .readers
            .values()
            .find_map(|reader| Some(reader.upgrade()?.queue.is_some()));
        let steerable = steerable.unwrap_or_else(|| {
            queues > 1
                && takes_rules(
                    &device,
                    flows.first().map_or(PROBE_FLOW, |flow| flow.destination),
                )
        });
        let fixed = flows
            .iter()
            .find_map(|flow| Device::core_of(&state, flow.destination));
        // Without rules one core listens on every queue, and with them each needs a queue.
        let full = !steerable || state.readers.len() >= queues as usize;
        let settled = state
            .readers
            .keys()
            .min()
            .copied()
            .filter(|_| full && !state.readers.contains_key(&wanted.0));
        let core = fixed.or(settled).unwrap_or(wanted.0);
        if core != wanted.0 && !wanted.1 {
            fail!(
                "{} is read by another core than the stream's first path",
                link.name
            );
        }
        let (reader, port) = match state.readers.get(&core).and_then(|reader| reader.upgrade()) {
            Some(reader) => (reader, None),
            None => {
                // From the top, since senders take queues from the bottom.
                let taken = |id: &u32| {
                    state
                        .readers
                        .values()
                        .filter_map(|reader| reader.upgrade())
                        .any(|reader| reader.queue == Some(*id))
                };
                let queue = (0..queues)
                    .rev()
                    .find(|id| !taken(id))
                    .filter(|_| steerable);
                let port = Self::open(
                    &device,
                    &mut state,
                    link,
                    queue.map_or(0..queues, |id| id..id + 1),
                    queue,
                    max_udp,
                    busy_poll,
                )?;
                state.readers.insert(core, Arc::downgrade(&port.reader));
                (port.reader.clone(), Some(port))
            }
        };
        let drops_before = state.drops(&reader, &flows);
        let mut added = Vec::new();
        let steered = flows.into_iter().try_for_each(|flow| {
            device
                .add_flow(&mut state, link, &flow, core, reader.queue)
                .map(|()| added.push(flow))
        });
        // Last, since attaching restarts the driver's rings, and some drivers never look again at one that was empty.
        let attached = steered.and_then(|()| device.attach(&mut state, reader.info.zero_copy));
        drop(state);
        let claim = Claim {
            core,
            reader,
            flows: added,
            drops_before,
            device,
        };
        attached.map(|()| (claim, port))
    }

    fn open(
        device: &Arc<Device>,
        state: &mut State,
        link: &Link,
        queues: std::ops::Range<u32>,
        queue: Option<u32>,
        max_udp: usize,
        busy_poll: bool,
    ) -> Result<Self> {
        device.steering(state)?;
        let mtu = device.link.mtu;
        let rounds_down = device
            .card
            .driver()
            .is_some_and(|driver| WHOLE_KILOBYTES.contains(&driver.name.as_str()));
        // One buffer for a whole packet, where a page can be that, since few drivers chain them in zero-copy.
        let needs_page = (PAGE / 2..=PAGE).contains(&(mtu + LINK_HEADER + HEADROOM));
        let buffer_bytes = if rounds_down || needs_page || (max_udp > STANDARD_UDP && mtu > 1500) {
            PAGE
        } else {
            PAGE / 2
        };
        let multi_buffer = mtu + LINK_HEADER > buffer_bytes - HEADROOM;
        // Every queue's ring in the card must be filled, with some over for the one that is busy.
        let least = device
            .card
            .rings()
            .map_or(256, |rings| rings.current.receive as usize)
            + 4 * BATCH;
        let buffers = (MEMORY / buffer_bytes)
            .max((queues.len() + 1) * least)
            .next_power_of_two();
        let (mut sockets, sending) = bind::bind(
            device,
            Shape {
                queues,
                buffer_bytes,
                buffers,
                multi_buffer,
            },
        )?;
        // Half is shared out now. A busy queue is then given all that is left.
        let (count, mut duplicates) = (sockets.queues.len(), Vec::new());
        let stock = if count == 1 {
            sockets.free.len()
        } else {
            least
                .max(sockets.free.len() / count / 2)
                .min(sockets.free.len() / count)
        };
        for index in 0..count {
            sockets.stock(index, stock);
            let (id, socket) = (sockets.queues[index].id, sockets.queues[index].fd());
            device
                .steering(state)?
                .set_socket(id, socket)
                .map_err(|error| explain("steer a queue", &error))?;
            // SAFETY: the socket is open.
            duplicates.push(
                unsafe { BorrowedFd::borrow_raw(socket) }
                    .try_clone_to_owned()
                    .or_failed("cannot keep a socket")?,
            );
        }
        let mut info = PortInfo {
            queues: count,
            ..super::info(link, &sending.granted)
        };
        info.busy_poll = busy_poll
            && info.zero_copy
            && device.link.defers_interrupts()
            && sockets
                .queues
                .iter()
                .all(|queue| queue.prefer_busy_polling(BATCH));
        state.senders.insert(sockets.queues[0].id, sending);
        let reader = Arc::new(Reader {
            info,
            queue,
            sockets: duplicates,
            unreadable: 0.into(),
            hardware_stamps: 0.into(),
        });
        Ok(Self {
            sockets,
            reader,
            batch: [FrameDesc::default(); BATCH + MAX_PARTS],
            _device: device.clone(),
        })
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

    fn read(&self, count: usize, deliver: &mut dyn FnMut(&Datagram, TaiTime)) {
        // SAFETY: the kernel has handed these buffers over, and gets them back only after this.
        let bytes = |buffer| unsafe { self.sockets.umem.data(buffer) }.contents();
        let mut by_hardware = 0;
        for packet in self.batch[..count].split_inclusive(|buffer| !buffer.has_more_frames()) {
            let (head, mut rest) = (bytes(&packet[0]), ArrayVec::<&[u8], MAX_PARTS>::new());
            rest.extend(packet[1..].iter().take(MAX_PARTS).map(bytes));
            let (time, hardware) = grainline_bpf::arrival_time(head);
            by_hardware += u64::from(hardware);
            match &Datagram::from_ethernet(Gather::new(head, &rest)) {
                Some(datagram) => deliver(datagram, TaiTime::from_nanos(time as i64)),
                None => _ = self.reader.unreadable.fetch_add(1, Relaxed),
            }
        }
        self.reader.hardware_stamps.fetch_add(by_hardware, Relaxed);
    }
}

/// The same flows, with each of the link's own addresses in place of 0.0.0.0.
fn with_addresses(flows: &[&Path], link: &Link) -> Result<Vec<Path>> {
    let mut all = Vec::new();
    for flow in flows {
        let addresses = if flow.destination.ip().is_unspecified() {
            &link.addresses[..]
        } else {
            &[*flow.destination.ip()]
        };
        if addresses.is_empty() {
            fail!("{} has no IPv4 address to receive on", link.name);
        }
        all.extend(addresses.iter().map(|&address| Path {
            destination: SocketAddrV4::new(address, flow.destination.port()),
            ..(*flow).clone()
        }));
    }
    Ok(all)
}

/// Only trying one tells: some cards have rules, but not for UDP.
fn takes_rules(device: &Device, flow: SocketAddrV4) -> bool {
    device.is_ours
        && device.card.has_ntuple()
        && device
            .card
            .steer(flow, 0)
            .and_then(|rule| device.card.unsteer(rule))
            .is_ok()
}

impl ReceivePort for XdpIn {
    fn info(&self) -> &PortInfo {
        &self.reader.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let mut polled = Polled::Idle;
        for index in 0..self.sockets.queues.len() {
            let count = self.take(index);
            if count > 0 {
                polled = Polled::Packets;
                self.read(count, deliver);
                self.sockets.free.extend_from_slice(&self.batch[..count]);
                self.sockets.stock(index, 2 * count);
            }
            let (queue, info) = (&self.sockets.queues[index], &self.reader.info);
            if info.zero_copy && (queue.fill.needs_wakeup() || (info.busy_poll && count == 0)) {
                queue.wake();
            }
        }
        Ok(polled)
    }
}
