//! What all of a process's AF_XDP ports on one interface share: the program, and the flows that it steers.

use super::bind::{Sending, overflows};
use super::explain;
use super::names::Name;
use crate::host::{Ethtool, Link, Namespace, Rules, clock};
use crate::port::{PortDrops, PortInfo, socket};
use grainline_bpf::{Mode, Steering};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Path;
use grainline_proto::{Context, Result, fail};
use std::collections::{HashMap, HashSet, hash_map::Entry};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

struct Flow {
    /// The source filter of each subscription.
    subscribers: Vec<Vec<Ipv4Addr>>,
    core: usize,
    rule: Option<u32>,
    /// Holds the port number and the membership.
    socket: socket2::Socket,
    _name: Option<Name>,
}

/// The control side of one core's receiving port.
pub struct Reader {
    pub info: PortInfo,
    /// The queue that rules send its flows to. `None` if it listens on all.
    pub queue: Option<u32>,
    pub sockets: Vec<OwnedFd>,
    pub unreadable: AtomicU64,
    pub hardware_stamps: AtomicU64,
}

#[derive(Default)]
pub struct State {
    steering: Option<Steering>,
    attached: bool,
    flows: HashMap<SocketAddrV4, Flow>,
    /// By core. A reader lives as long as its port.
    pub readers: HashMap<usize, Weak<Reader>>,
    /// The sending halves of readers' sockets, by queue, since a queue has only one socket.
    pub senders: HashMap<u32, Sending>,
}

impl State {
    /// All that has been counted so far on a reader's sockets, and for these flows.
    pub fn drops(&self, reader: &Reader, flows: &[Path]) -> PortDrops {
        let sockets = reader.sockets.iter().map(AsRawFd::as_raw_fd);
        let mut drops = PortDrops {
            overflow: sockets.map(overflows).sum(),
            unreadable: reader.unreadable.load(Relaxed),
            hardware_stamps: reader.hardware_stamps.load(Relaxed),
            ..PortDrops::default()
        };

        if let Some(steering) = &self.steering {
            // Two flows may share an address, and so its counters.
            let addresses: HashSet<_> = flows.iter().map(|flow| flow.destination).collect();
            for address in addresses {
                let counters = steering.counters(address);
                drops.filtered += counters.filtered;
                drops.wrong_queue += counters.no_socket;
            }
        }
        drops
    }
}

pub struct Device {
    /// Never a VLAN interface, but the one under it.
    pub link: Link,
    pub card: Ethtool,
    /// Whether no other process of ours has the interface.
    pub is_ours: bool,
    namespace: u64,
    state: Mutex<State>,
    _name: Option<Name>,
}

impl Device {
    pub fn of(link: &Link) -> Result<Arc<Self>> {
        static DEVICES: Mutex<Vec<Weak<Device>>> = Mutex::new(Vec::new());
        let link = link.device()?;
        if !link.ethernet {
            fail!("{} is not an Ethernet interface", link.name);
        }
        let namespace = Namespace::current();
        let mut devices = DEVICES
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        devices.retain(|device| device.strong_count() > 0);
        if let Some(known) = devices
            .iter()
            .filter_map(Weak::upgrade)
            .find(|known| (known.namespace, known.link.index) == (namespace, link.index))
        {
            return Ok(known);
        }
        let (card, name) = (
            Ethtool::of(&link.name).or_failed("cannot open a socket")?,
            Name::of_interface(&link),
        );
        let device = Arc::new(Self {
            link,
            card,
            is_ours: name.is_some(),
            namespace,
            state: Mutex::default(),
            _name: name,
        });
        devices.push(Arc::downgrade(&device));
        Ok(device)
    }

    /// Never taken on a packet thread.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// Bound to the card, so that it can read the card's timestamps, if the card stamps every packet.
    pub fn steering<'a>(&self, state: &'a mut State) -> Result<&'a mut Steering> {
        let load = || {
            let bound = (self.card.timestamp_filter() == Some(1))
                .then(|| Steering::load_for(self.link.index).ok());
            bound
                .flatten()
                .map_or_else(Steering::load, Ok)
                .map_err(|error| {
                    explain("load the steering program, which needs Linux 6.1", &error)
                })
        };
        let steering = state.steering.take().map_or_else(load, Ok)?;
        Ok(state.steering.insert(steering))
    }

    /// Once only, and in the driver if it can. Zero-copy works nowhere else.
    pub fn attach(&self, state: &mut State, zero_copy: bool) -> Result<()> {
        if state.attached {
            return Ok(());
        }
        let (Link { index, name, .. }, steering) = (&self.link, self.steering(state)?);
        let taken = |error: &std::io::Error| {
            matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
        };
        let attached = steering.attach(*index, Mode::Native).or_else(|native| {
            if zero_copy || taken(&native) {
                return Err(native);
            }
            steering.attach(*index, Mode::Generic)?;
            log::info!("{name} has no native XDP ({native}), so the slower generic mode is used");
            Ok(())
        });
        match attached {
            Err(error) if taken(&error) => {
                fail!("{name} has another XDP program attached, which we never replace")
            }
            other => other.map_err(|error| explain("attach the steering program", &error))?,
        }
        state.attached = true;
        self.await_carrier();
        Ok(())
    }

    /// Binding and attaching reset some cards, whose link then takes seconds to come back.
    fn await_carrier(&self) {
        let deadline = clock::steady() + TimeSpan::from_secs(10);
        while self.link.kind.is_none()
            && Link::named(&self.link.name).is_ok_and(|link| link.up && !link.carrier)
            && clock::steady() < deadline
        {
            clock::sleep(TimeSpan::from_millis(20));
        }
    }

    /// The core that has this flow already.
    pub fn core_of(state: &State, flow: SocketAddrV4) -> Option<usize> {
        state.flows.get(&flow).map(|flow| flow.core)
    }

    /// Steers a flow, and joins its group on `link`. With a `queue`, the card gets a rule for it.
    pub fn add_flow(
        &self,
        state: &mut State,
        link: &Link,
        path: &Path,
        core: usize,
        queue: Option<u32>,
    ) -> Result<()> {
        let to = path.destination;
        if let Entry::Vacant(entry) = state.flows.entry(to) {
            // Not shared: steering a flow would take it from any socket that has it.
            let socket = socket::bind(to, Some(link), false)?;
            let rule = queue
                .map(|queue| self.card.steer(to, queue))
                .transpose()
                .or_failed(format_args!("the card takes no rule for {to}"))?;
            entry.insert(Flow {
                subscribers: Vec::new(),
                core,
                rule,
                socket,
                _name: Name::of_steered_flow(to, &self.link),
            });
        }
        let joined = state.flows.get_mut(&to).map_or(Ok(()), |flow| {
            flow.subscribers.push(path.sources.clone());
            socket::join(&flow.socket, path, link)
        });
        joined
            .and_then(|()| self.update(state, to))
            .inspect_err(|_| self.remove_flow(state, path))
    }

    pub fn remove_flow(&self, state: &mut State, path: &Path) {
        let Some(flow) = state.flows.get_mut(&path.destination) else {
            return;
        };
        if let Some(index) = flow
            .subscribers
            .iter()
            .position(|sources| *sources == path.sources)
        {
            flow.subscribers.swap_remove(index);
        }
        if let Err(error) = self.update(state, path.destination) {
            log::warn!("{error}");
        }
    }

    /// Brings the program's map, and the card's rules, into line with a flow's subscribers.
    fn update(&self, state: &mut State, to: SocketAddrV4) -> Result<()> {
        let subscribers = state
            .flows
            .get(&to)
            .map(|flow| flow.subscribers.clone())
            .unwrap_or_default();
        if subscribers.is_empty() {
            state
                .steering
                .iter()
                .for_each(|steering| steering.remove_flow(to));
            let rule = state.flows.remove(&to).and_then(|flow| flow.rule);
            return rule.map_or(Ok(()), |rule| {
                self.card
                    .unsteer(rule)
                    .or_failed(format_args!("cannot remove the card's rule {rule}"))
            });
        }
        let mut sources = if subscribers.iter().any(Vec::is_empty) {
            Vec::new()
        } else {
            subscribers.concat()
        };
        sources.sort();
        sources.dedup();
        self.steering(state)?
            .add_flow(to, &sources)
            .map_err(|error| explain("steer the flow", &error))
    }
}
