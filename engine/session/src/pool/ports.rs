//! The pool itself, and its receiving side.

use super::balance::{Booking, Bookings};
use super::sending::{SendPorts, Senders};
use super::users::{CoreUser, Share};
use crate::spec::{NetworkSpec, SendSpec};
use grainline_net::host::{Cores, Link, Namespace, Placement, Role, clock};
use grainline_net::port::{Backend, BackendChoice, Holdings, Incoming, Network, Subscription};
use grainline_net::runtime::Listener;
use grainline_proto::Result;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::Load;
use grainline_proto::wire::sdp::Description;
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
    users: Arc<Mutex<Vec<CoreUser>>>,
    open: Arc<Mutex<OpenPorts>>,
    links: Arc<Mutex<Option<LinkList>>>,
}

#[derive(Default)]
struct OpenPorts {
    senders: Senders,
    receiving: Bookings,
    /// Whether any receiver has got AF_XDP.
    receives_by_xdp: bool,
    /// By the core that each is pinned to.
    listeners: BTreeMap<usize, Arc<Listener>>,
}

/// A stream's flows arriving, and the packet thread that is to read them.
pub(crate) struct ReceivePorts {
    pub subscription: Subscription,
    pub listener: Arc<Listener>,
    /// Its place on that thread's core, if the thread is the pool's.
    pub booking: Option<Arc<Booking>>,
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
            users: Arc::default(),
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

    /// Tells the pool of all who use the machine's cores, its own streams included, so that new
    /// streams spread only over their share. Each process must be given the same list.
    pub fn share_cores_among(&self, users: Vec<CoreUser>) {
        *lock(&self.users) = users;
    }

    /// Opens the AF_XDP ports of the one interface in `network`, with no stream on them.
    ///
    /// Attaching a program resets the link of most NICs. Done here, that cannot interrupt a stream
    /// when the first receiver comes. `max_udp` is the largest datagram that is expected.
    pub fn open_interface(&self, network: &NetworkSpec, max_udp: usize) -> Result<()> {
        let placement = self.receiving_core(network, false)?;
        let mut open = lock(&self.open);
        let mut incoming = self.incoming(network.network(), &placement);
        let mut subscription = incoming.open_interface(max_udp)?;
        open.listener_for(&mut subscription, &placement)?
            .hold(subscription)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.is_shared
    }

    fn share(&self, role: Role, network: &NetworkSpec) -> Share {
        Share::of(role, network, &lock(&self.users), self.first_core)
    }

    /// The first core for a receiver's packet thread. With `busy_poll` the thread spins on it.
    pub(crate) fn receiving_core(
        &self,
        network: &NetworkSpec,
        busy_poll: bool,
    ) -> Result<Placement> {
        let nic = network
            .iface
            .first()
            .and_then(|name| Link::named(name).ok());
        let mut places = self.receiving_cores(network, nic.as_ref(), busy_poll)?;
        Ok(places.remove(0))
    }

    fn receiving_cores(
        &self,
        network: &NetworkSpec,
        nic: Option<&Link>,
        busy_poll: bool,
    ) -> Result<Vec<Placement>> {
        let cores = Cores::of(Role::Receive, network.listed_cores(), nic)?;
        let mut places = self.share(Role::Receive, network).places(&cores);
        for place in &mut places {
            place.dedicated |= busy_poll;
        }
        Ok(places)
    }

    /// Steers a description's flows to the core that has least to do. If the NIC cannot steer, they
    /// go to the core that already reads their interface.
    pub(crate) fn subscribe(
        &self,
        description: &Description,
        network: &NetworkSpec,
        busy_poll: bool,
    ) -> Result<ReceivePorts> {
        let nic = Incoming::new(network.network(), 1).first_link(description);
        let places = self.receiving_cores(network, nic.as_ref(), busy_poll)?;
        let are_listed = !network.listed_cores().is_empty();

        let mut open = lock(&self.open);
        let mut place = open.receiving.choose(&places, are_listed, description);
        let mut hindrance = None;
        let mut further = None;
        if place.core != places[0].core {
            // AF_XDP on a busy core is better than UDP on an idle one.
            let mut settings = network.network();
            if open.receives_by_xdp && settings.backend == BackendChoice::Auto {
                settings.backend = BackendChoice::Xdp;
            }
            match self.incoming(settings, place).subscribe(description) {
                Ok(subscription) => further = Some(subscription),
                Err(error) => {
                    hindrance = Some(format!("core {} is not used: {error}", place.core));
                    place = &places[0];
                }
            }
        }
        let mut subscription = match further {
            Some(subscription) => subscription,
            None => self
                .incoming(network.network(), place)
                .subscribe(description)?,
        };

        let core = subscription.core;
        if core != place.core && hindrance.is_none() {
            hindrance = Some(why_not_on(place.core, &subscription));
        }
        Ok(ReceivePorts {
            listener: open.listener_for(&mut subscription, place)?,
            booking: Some(open.receiving.book(core, description, hindrance)),
            subscription,
        })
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

    fn incoming(&self, network: Network, placement: &Placement) -> Incoming {
        let network = Network {
            busy_poll: placement.dedicated,
            duplex: self.is_shared,
            ..network
        };
        Incoming::on_core(network, placement.core)
    }

    /// A packet thread whose ports reach the addresses of `way`, for a stream that is `load`.
    pub(crate) fn sending(
        &self,
        way: &Description,
        load: &Description,
        spec: &SendSpec,
    ) -> Result<SendPorts> {
        let network = Network {
            duplex: self.is_shared,
            ..spec.network()
        };
        let share = self.share(Role::Send, &spec.network);
        let senders = &mut lock(&self.open).senders;
        senders.ports_for(way, load, spec, network, &share)
    }

    /// The first core that a sender would have, whose node its frames should be on.
    pub(crate) fn sending_core(&self, spec: &SendSpec) -> Result<Placement> {
        let route = match spec.flows.to.first() {
            Some(address) => spec.network().route(0, *address.ip()).ok(),
            None => None,
        };
        let nic = route.map(|route| route.link);
        let cores = Cores::of(Role::Send, spec.network.listed_cores(), nic.as_ref())?;
        Ok(cores.nth(self.share(Role::Send, &spec.network).index))
    }

    /// Lets go of ports that have failed, so that the next sender opens them afresh.
    pub(crate) fn forget(&self, failed: &SendPorts) {
        lock(&self.open).senders.forget(failed);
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

/// Says why a subscription's packets reach another core than the one that was asked for.
fn why_not_on(wanted: usize, subscription: &Subscription) -> String {
    let nic = subscription.infos[0].interface().unwrap_or("the NIC");
    let cause = if subscription.has_rules() {
        "has no queue to spare, or already steers these flows elsewhere"
    } else {
        "cannot steer flows to queues, so one core reads them all"
    };
    format!("core {wanted} is not used: {nic} {cause}")
}

impl OpenPorts {
    /// Finds or starts the packet thread of the core that a subscription's packets reach.
    fn listener_for(
        &mut self,
        subscription: &mut Subscription,
        wanted: &Placement,
    ) -> Result<Arc<Listener>> {
        let mut ports = subscription.infos.iter();
        self.receives_by_xdp |= ports.any(|port| port.backend == Backend::Xdp);

        // Each listener here has one thread, whose number within it is zero.
        let core = std::mem::take(&mut subscription.core);
        if let Some(listener) = self.listeners.get(&core) {
            return Ok(listener.clone());
        }

        let placement = if core == wanted.core {
            wanted.clone()
        } else {
            Placement::choose(Role::Receive, &[core])?
        };
        let listener = Arc::new(Listener::start([Some(placement)])?);
        self.listeners.insert(core, listener.clone());
        Ok(listener)
    }
}
