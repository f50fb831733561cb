//! Subscribing to flows on an interface: choosing their core, and opening its port if need be.
//!
//! A socket sees one queue, and a NIC may put a flow on any. Where the NIC takes steering rules,
//! each core has a queue of its own, and a rule for each of its flows. Where it does not, one core
//! reads every queue, and all flows go to that core.

use super::device::{Device, Reader, State};
use super::explain::explain;
use super::flows::Target;
use super::nic::{Nic, PROBE_FLOW};
use super::receive::XdpIn;
use super::room;
use super::socket::{Queue, overflows};
use super::starvation::StarvationWatch;
use crate::host::Link;
use crate::port::{Backend, PortDrops, PortInfo};
use grainline_proto::wire::sdp::Path;
use grainline_proto::{Context, Result, fail};
use std::collections::HashMap;
use std::net::SocketAddrV4;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// What a subscription asks of one interface.
pub struct ClaimRequest<'a> {
    /// The interface, which may be a VLAN interface.
    pub link: &'a Link,
    /// The flows to steer. With none, the port is only opened.
    pub flows: &'a [&'a Path],
    /// The largest datagram that is expected.
    pub max_udp: usize,
    /// Whether there must be room for larger ones too, up to the MTU.
    pub takes_any_size: bool,
    /// The listener's core that should get the packets.
    pub core: usize,
    /// Whether no other core will do, since the stream's first path is on that one.
    pub core_is_fixed: bool,
    /// The claim that this one is to replace, whose counts it goes on with.
    pub earlier: Option<&'a Claim>,
    /// See [`Network::busy_poll`](crate::port::Network::busy_poll).
    pub busy_poll: bool,
    /// See [`Network::duplex`](crate::port::Network::duplex).
    pub duplex: bool,
}

/// One subscription's flows on one interface. Dropping it stops steering them.
pub struct Claim {
    reader: Arc<Reader>,
    flows: Vec<Path>,
    /// The counters of the port at the moment of subscribing.
    port_before: PortDrops,
    /// The same for each address of its flows. Two flows may share one, and so its counters.
    flows_before: HashMap<SocketAddrV4, PortDrops>,
    device: Arc<Device>,
}

impl Claim {
    /// Steers the flows to a core's port, which is returned too if it is new.
    pub fn new(request: &ClaimRequest) -> Result<(Self, Option<XdpIn>)> {
        let device = Device::of(request.link)?;
        let flows = with_addresses(request.flows, request.link)?;
        let nic = &device.nic;
        let mut state = device.state();

        let target = choose_target(&state, nic, &flows, request.core);
        if target.core != request.core && request.core_is_fixed {
            fail!(
                "{} is read by another core than the stream's first path",
                request.link.name
            );
        }
        let reader = match state.readers.get(&target.core) {
            Some(open) => open.clone(),
            None => Arc::new(prepare_reader(&mut state, nic, target, request)?),
        };
        if let Some(room) = reader.room {
            if request.takes_any_size {
                room::check_link(request.link, room)?;
            }
            room::check_stream(request.link, request.max_udp, room)?;
        }

        let earlier = request.earlier;
        let port_before = earlier.map_or_else(|| port_drops(&reader), |claim| claim.port_before);
        let before = |address| match earlier.and_then(|claim| claim.flows_before.get(&address)) {
            Some(&drops) => (address, drops),
            None => (address, flow_drops(&state, address)),
        };
        let flows_before = flows.iter().map(|flow| before(flow.destination)).collect();

        state.flows.add(nic, request.link, &flows, target)?;
        // Last, since attaching restarts the driver's rings, and some drivers never look again at
        // one that was empty.
        if let Err(error) = state.flows.attach(nic, reader.info.zero_copy) {
            state.flows.remove(nic, &flows);
            return Err(error);
        }

        // Nothing can fail from here on, so a new port's sockets may leave the pool.
        let mut port = None;
        if state.readers.insert(target.core, reader.clone()).is_none() {
            let halves = state.pool.take_receiving(queues_of(nic, target));
            port = Some(XdpIn::new(halves, reader.clone(), device.clone()));
        }
        drop(state);

        let claim = Self {
            reader,
            flows,
            port_before,
            flows_before,
            device,
        };
        Ok((claim, port))
    }

    /// Refuses flows that are already steered to different cores, since no core would see them all.
    pub fn check_one_core(link: &Link, flows: &[&Path]) -> Result<()> {
        // An interface that cannot have AF_XDP steers nothing.
        let Ok(device) = Device::of(link) else {
            return Ok(());
        };
        let state = device.state();
        let mut steered = flows
            .iter()
            .filter_map(|flow| Some((flow.destination, state.flows.core_of(flow.destination)?)));

        if let Some((first, core)) = steered.next()
            && let Some((second, other)) = steered.find(|&(_, other)| other != core)
        {
            fail!(
                "other receivers read {first} on core {core} and {second} on core {other}, and one \
                 stream needs both on one; give these receivers the same single core in `cores`"
            );
        }
        Ok(())
    }

    /// The listener's core that gets its packets.
    pub fn core(&self) -> usize {
        self.reader.target.core
    }

    /// What its port turned out to be.
    pub fn info(&self) -> &PortInfo {
        &self.reader.info
    }

    /// Whether one port brings the packets of both.
    pub fn shares_port_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.reader, &other.reader)
    }

    /// Whether the NIC holds steering rules for its flows.
    pub fn has_rules(&self) -> bool {
        self.reader.target.queue.is_some()
    }

    /// What its port, and the program for its flows, have counted since it was made.
    pub fn drops(&self) -> PortDrops {
        let of_port = port_drops(&self.reader).since(self.port_before);
        [of_port, self.drops_of_flows(|_| true)].into_iter().sum()
    }

    /// What the program has counted for those of its flows that `other` does not have.
    pub fn drops_beyond(&self, other: &Self) -> PortDrops {
        self.drops_of_flows(|address| !other.flows_before.contains_key(address))
    }

    fn drops_of_flows(&self, is_counted: impl Fn(&SocketAddrV4) -> bool) -> PortDrops {
        let state = self.device.state();
        self.flows_before
            .iter()
            .filter(|(address, _)| is_counted(address))
            .map(|(&address, &before)| flow_drops(&state, address).since(before))
            .sum()
    }

    /// Whether these flows can come to its core, since no other core has any of them.
    pub fn can_reach(&self, flows: &[&Path]) -> bool {
        let state = self.device.state();
        let mut cores = flows
            .iter()
            .filter_map(|flow| state.flows.core_of(flow.destination));
        cores.all(|core| core == self.core())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.device
            .state()
            .flows
            .remove(&self.device.nic, &self.flows);
    }
}

/// The same flows, with each of the link's own addresses in place of 0.0.0.0.
fn with_addresses(flows: &[&Path], link: &Link) -> Result<Vec<Path>> {
    let mut all = Vec::new();
    for &flow in flows {
        if !flow.destination.ip().is_unspecified() {
            all.push(flow.clone());
            continue;
        }
        if link.addresses.is_empty() {
            fail!("{} has no IPv4 address to receive on", link.name);
        }
        all.extend(link.addresses.iter().map(|&address| Path {
            destination: SocketAddrV4::new(address, flow.destination.port()),
            ..Path::clone(flow)
        }));
    }
    Ok(all)
}

/// Chooses where the flows are read, which is on the `wanted` core if that is possible.
fn choose_target(state: &State, nic: &Nic, flows: &[Path], wanted: usize) -> Target {
    // A flow arrives on one queue, so all who want it share that queue's core.
    let cores_of_flows = flows
        .iter()
        .filter_map(|flow| state.flows.core_of(flow.destination));
    for core in cores_of_flows.chain([wanted]) {
        if let Some(reader) = state.readers.get(&core) {
            return reader.target;
        }
    }

    let first_reader = state.readers.values().next();
    let can_steer = match first_reader {
        Some(reader) => reader.target.queue.is_some(),
        None => {
            let probe = flows.first().map_or(PROBE_FLOW, |flow| flow.destination);
            !state.pool.has_joined_queues() && nic.can_steer(probe)
        }
    };

    // Readers take queues from the top, since senders take them from the bottom.
    let is_read = |id| {
        state
            .readers
            .values()
            .any(|reader| reader.target.queue == Some(id))
    };
    let queue = if can_steer {
        (0..nic.queues()).rev().find(|&id| !is_read(id))
    } else {
        None
    };

    match first_reader {
        Some(reader) if queue.is_none() => reader.target,
        _ => Target {
            core: wanted,
            queue,
        },
    }
}

/// The queues that a target's port reads.
fn queues_of(nic: &Nic, target: Target) -> Range<u32> {
    match target.queue {
        Some(id) => id..id + 1,
        None => 0..nic.queues(),
    }
}

/// Readies the sockets of a new port, binding those that the pool lacks. They stay in the pool.
fn prepare_reader(
    state: &mut State,
    nic: &Nic,
    target: Target,
    request: &ClaimRequest,
) -> Result<Reader> {
    let program = state.flows.program(nic)?;
    let queues = queues_of(nic, target);
    state
        .pool
        .bind_for_receiving(nic, queues.clone(), request.max_udp, request.duplex)?;

    let mut halves = state.pool.receiving_on(queues);
    let Some(granted) = halves.first().map(|half| half.granted) else {
        return nic.queue_is_taken();
    };
    for half in &mut halves {
        half.discard_waiting();
    }

    let all_queues = || halves.iter().flat_map(|half| &half.queues);
    let mut sockets = Vec::new();
    for queue in all_queues() {
        program
            .set_socket(queue.id, queue.fd().as_raw_fd())
            .map_err(|error| explain("steer a queue", &error))?;
        sockets.push(
            queue
                .fd()
                .try_clone_to_owned()
                .or_failed("cannot keep a socket")?,
        );
    }

    let zero_copy = halves.iter().all(|half| half.granted.zero_copy);
    let unchained = halves.iter().filter(|half| !half.granted.multi_buffer);
    let room = unchained.map(|half| half.granted.room).min();
    let busy_poll = request.busy_poll
        && zero_copy
        && nic.link.defers_interrupts()
        && all_queues().all(Queue::prefer_busy_polling);
    let info = PortInfo {
        link: Some(request.link.clone()),
        zero_copy,
        pages: Some(granted.pages),
        queues: sockets.len(),
        queue: target.queue.or((sockets.len() == 1).then_some(0)),
        busy_poll,
        ..PortInfo::of(Backend::Xdp)
    };
    Ok(Reader {
        info,
        target,
        room,
        starvation: zero_copy.then(|| StarvationWatch::new(&nic.link.name, &sockets)),
        sockets,
        unreadable: 0.into(),
        hardware_stamps: 0.into(),
    })
}

/// All that has been counted on a reader's sockets.
fn port_drops(reader: &Reader) -> PortDrops {
    let sockets = reader.sockets.iter().map(AsRawFd::as_raw_fd);
    let watch = reader.starvation.as_ref();
    let starved = watch
        .map(|watch| watch.read(&reader.sockets))
        .unwrap_or_default();
    PortDrops {
        overflow: sockets.map(overflows).sum::<u64>() + starved.packets,
        starved: starved.times,
        unreadable: reader.unreadable.load(Relaxed),
        hardware_stamps: reader.hardware_stamps.load(Relaxed),
        ..PortDrops::default()
    }
}

/// All that the program has counted for one address.
fn flow_drops(state: &State, address: SocketAddrV4) -> PortDrops {
    let counters = state.flows.counters(address);
    PortDrops {
        filtered: counters.filtered,
        wrong_queue: counters.no_socket,
        ..PortDrops::default()
    }
}
