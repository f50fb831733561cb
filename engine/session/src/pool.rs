//! The ports and packet threads that sessions share, since a NIC's queue has only one socket.

use crate::spec::{NetworkSpec, PacerName, PacingSpec, SendSpec};
use crate::wire;
use grainline_net::host::{Link, Namespace, Placement, Role, clock};
use grainline_net::port::{BackendChoice, Holdings, Incoming, Network, Subscription};
use grainline_net::runtime::{Listener, Transmitter};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::Load;
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::HostAddress;
use grainline_proto::{Result, refuse};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

/// However many sessions ask, the kernel's list of interfaces is read no more often.
const LINKS_MAX_AGE: TimeSpan = TimeSpan::from_millis(200);

/// Opens ports and packet threads as sessions first need them, and shares them among sessions.
///
/// Sessions may come and go in any order. Everything stays open, and XDP programs stay attached,
/// until the pool and all its sessions are dropped. A clone is another handle on the same pool.
#[derive(Clone)]
pub struct PortPool {
    is_shared: bool,
    first_core: usize,
    open: Arc<Mutex<OpenPorts>>,
    links: Arc<Mutex<Option<LinkList>>>,
}

#[derive(Default)]
struct OpenPorts {
    sending: Vec<SendingCore>,
    /// By the core that each is pinned to.
    listeners: BTreeMap<usize, Arc<Listener>>,
}

/// Senders that agree in all of this share a packet thread and its ports.
#[derive(Clone, PartialEq)]
struct SendingKey {
    namespace: u64,
    /// One for each interface, in the order of the paths.
    origins: Vec<HostAddress>,
    backend: BackendChoice,
    cores: Vec<usize>,
    /// The wire pacer's settings, if it is used.
    wire: Option<PacingSpec>,
}

impl SendingKey {
    /// Whether the two would want the same queue of some interface.
    fn competes_with(&self, other: &Self) -> bool {
        let is_ours = |theirs: &HostAddress| self.origins.iter().any(|ours| ours.mac == theirs.mac);
        self.namespace == other.namespace
            && !matches!(other.backend, BackendChoice::Udp | BackendChoice::Null)
            && other.origins.iter().any(is_ours)
    }
}

struct SendingCore {
    key: SendingKey,
    queue: u32,
    ports: SendPorts,
}

/// A packet thread that sends, with its ports.
#[derive(Clone)]
pub(crate) struct SendPorts {
    pub transmitter: Arc<Transmitter>,
    pub placement: Placement,
}

/// A stream's flows arriving, and the packet thread that is to read them.
pub(crate) struct ReceivePorts {
    pub subscription: Subscription,
    pub listener: Arc<Listener>,
}

struct LinkList {
    namespace: u64,
    read_at: SteadyTime,
    links: Vec<Link>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(|poisoned| poisoned.into_inner())
}

impl PortPool {
    /// A pool for any number of sessions. A sender's AF_XDP socket gets memory for receiving too,
    /// in case a receiver comes to its interface later.
    pub fn shared() -> Self {
        Self {
            is_shared: true,
            ..Self::exclusive()
        }
    }

    /// A pool for a process's only session. A sender takes no memory for receiving, and a receiver
    /// that hears nothing may watch all other traffic to say why.
    pub fn exclusive() -> Self {
        Self {
            is_shared: false,
            first_core: 0,
            open: Arc::default(),
            links: Arc::default(),
        }
    }

    /// Skips this many cores at each end of the list, so that the pools of several processes
    /// take different ones.
    #[must_use]
    pub fn skipping_cores(self, first_core: usize) -> Self {
        Self { first_core, ..self }
    }

    /// Opens the AF_XDP ports of the one interface in `network`, with no stream on them.
    ///
    /// Attaching a program resets the link of most NICs. Done here, that cannot interrupt a stream
    /// when the first receiver comes. `max_udp` is the largest datagram that is expected.
    pub fn open_interface(&self, network: &NetworkSpec, max_udp: usize) -> Result<()> {
        let placement = self.receiving_core(network, false)?;
        let mut open = lock(&self.open);
        let ports = self.incoming(network, &placement).open_interface(max_udp)?;
        let ReceivePorts {
            subscription,
            listener,
        } = open.with_listener(ports, &placement)?;
        listener.hold(subscription)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// The core for a receiver's packet thread. With `busy_poll` the thread spins on it.
    pub(crate) fn receiving_core(
        &self,
        network: &NetworkSpec,
        busy_poll: bool,
    ) -> Result<Placement> {
        let mut placement = Placement::nth(Role::Receive, network.listed_cores(), self.first_core)?;
        placement.dedicated |= busy_poll;
        Ok(placement)
    }

    /// Steers a description's flows to the core of `placement`. If the NIC cannot steer, they go to
    /// the core that already reads their interface.
    pub(crate) fn subscribe(
        &self,
        description: &Description,
        network: &NetworkSpec,
        placement: &Placement,
    ) -> Result<ReceivePorts> {
        let mut open = lock(&self.open);
        let subscription = self.incoming(network, placement).subscribe(description)?;
        open.with_listener(subscription, placement)
    }

    /// Whether [`PortPool::follow`] can bring a description's flows.
    pub(crate) fn can_follow(
        &self,
        earlier: &Holdings,
        description: &Description,
        network: &NetworkSpec,
    ) -> bool {
        Incoming::new(network.network(), 1).can_follow(earlier, description)
    }

    /// Brings a description's flows to the ports and the packet thread of an earlier subscription,
    /// whose links carry the load `besides` meanwhile.
    pub(crate) fn follow(
        &self,
        earlier: &Holdings,
        description: &Description,
        besides: Load,
        network: &NetworkSpec,
    ) -> Result<Subscription> {
        Incoming::new(network.network(), 1).follow(earlier, description, besides)
    }

    fn incoming(&self, network: &NetworkSpec, placement: &Placement) -> Incoming {
        let network = Network {
            busy_poll: placement.dedicated,
            duplex: self.is_shared,
            ..network.network()
        };
        Incoming::on_core(network, placement.core)
    }

    /// The packet thread and ports that reach a description's addresses.
    pub(crate) fn sending(
        &self,
        description: &Description,
        spec: &SendSpec,
        network: Network,
    ) -> Result<SendPorts> {
        let network = Network {
            duplex: self.is_shared,
            ..network
        };
        let mut key = SendingKey {
            namespace: Namespace::current(),
            origins: network.origins(description)?,
            backend: network.backend,
            cores: spec.network.listed_cores().to_vec(),
            // The offset is each stream's own.
            wire: (spec.pacing.pacer == PacerName::Wire).then_some(PacingSpec {
                troff: None,
                ..spec.pacing
            }),
        };
        key.origins.dedup();

        let all = &mut lock(&self.open).sending;
        if let Some(known) = all.iter().find(|core| core.key == key) {
            return Ok(known.ports.clone());
        }

        let clashes = |other: &SendingKey| {
            key.competes_with(other) && (key.wire.is_some() || other.wire.is_some())
        };
        // Ports that no session uses any more give way.
        all.retain(|core| !clashes(&core.key) || Arc::strong_count(&core.ports.transmitter) > 1);
        if network.backend != BackendChoice::Null && all.iter().any(|core| clashes(&core.key)) {
            refuse!(
                "`pacer = wire` places every packet that an interface sends; give all the senders \
                 there the same `pacer`, `wire_depth`, `link_speed`, `filler_to`, `cores` and paths"
            );
        }

        let mut queue = 0;
        while all
            .iter()
            .any(|core| core.queue == queue && key.competes_with(&core.key))
        {
            queue += 1;
        }
        let placement = Placement::nth(Role::Send, &key.cores, self.first_core + all.len())?;
        let transmitter = Arc::new(match &key.wire {
            Some(pacing) => {
                wire::start_transmitter(description, &network, pacing, queue, &placement)?
            }
            None => {
                Transmitter::start(network.open_sending(description, queue)?, placement.clone())?
            }
        });

        let ports = SendPorts {
            transmitter,
            placement,
        };
        all.push(SendingCore {
            key,
            queue,
            ports: ports.clone(),
        });
        Ok(ports)
    }

    /// Lets go of ports that have failed, so that the next sender opens them afresh.
    pub(crate) fn forget(&self, failed: &SendPorts) {
        let all = &mut lock(&self.open).sending;
        all.retain(|core| !Arc::ptr_eq(&core.ports.transmitter, &failed.transmitter));
    }

    /// The interfaces of the calling thread's namespace, as they were a moment ago.
    pub(crate) fn links(&self) -> Result<Vec<Link>> {
        let namespace = Namespace::current();
        let now = clock::steady();

        let mut cached = lock(&self.links);
        if let Some(list) = &*cached
            && list.namespace == namespace
            && now - list.read_at < LINKS_MAX_AGE
        {
            return Ok(list.links.clone());
        }
        let links = Link::all()?;
        *cached = Some(LinkList {
            namespace,
            read_at: now,
            links: links.clone(),
        });
        Ok(links)
    }
}

impl OpenPorts {
    /// Finds or starts the packet thread of the core that a subscription's packets reach.
    fn with_listener(
        &mut self,
        mut subscription: Subscription,
        wanted: &Placement,
    ) -> Result<ReceivePorts> {
        // Each listener here has one thread, whose number within it is zero.
        let core = std::mem::take(&mut subscription.core);

        if let Some(listener) = self.listeners.get(&core) {
            return Ok(ReceivePorts {
                subscription,
                listener: listener.clone(),
            });
        }
        let placement = if core == wanted.core {
            wanted.clone()
        } else {
            Placement::choose(Role::Receive, &[core])?
        };
        let listener = Arc::new(Listener::start([Some(placement)])?);
        self.listeners.insert(core, listener.clone());
        Ok(ReceivePorts {
            subscription,
            listener,
        })
    }
}
