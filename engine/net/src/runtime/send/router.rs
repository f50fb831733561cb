//! Keeping a stream's headers true while it is sent.

use crate::host::clock;
use crate::port::{Destinations, Network, PortInfo, Routing, SentNames, SilentHop};
use crossbeam::queue::ArrayQueue;
use grainline_proto::Result;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};
use grainline_proto::wire::udp::Marking;
use std::net::SocketAddrV4;
use std::sync::{Arc, Mutex, PoisonError};

/// The time between two readings of the kernel's routes and neighbours.
const REFRESH_INTERVAL: TimeSpan = TimeSpan::from_millis(500);
/// How long a flow stays as it was while its new next hop has yet to answer ARP.
const ARP_GRACE: TimeSpan = TimeSpan::from_millis(250);
/// The time between two readings meanwhile.
const ARP_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(5);

/// A stream's headers, kept true as its flows are moved and its next hops come, go and change.
///
/// Asking the kernel blocks and allocates, so it is done here, on the thread that owns the stream.
/// The packet thread only picks up the result, between two frames.
pub struct Router {
    pub(super) routing: Routing,
    /// The newest routing, until the packet thread has taken it.
    pub(super) changes: Arc<ArrayQueue<Routing>>,
    /// The stream shares these only to keep them alive, and never locks them.
    pub(super) names: Arc<Mutex<SentNames>>,
    ports: Vec<PortInfo>,
    /// The interfaces and the marking of destinations that are yet to come.
    network: Network,
    /// Where the flows should go, if they can be moved one by one.
    wanted: Option<Destinations>,
    /// Until when each flow may wait for ARP before it leaves its old destinations.
    grace_ends: PerFlow<SteadyTime>,
    silent_hops: Vec<SilentHop>,
    unreached: Vec<Unreached>,
    next_refresh: SteadyTime,
}

/// A destination that a flow should be sent to, and is not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Unreached {
    /// Which flow.
    pub flow: Kind,
    /// Where it should go.
    pub address: SocketAddrV4,
    /// Why it does not, and what to do.
    pub cause: String,
    /// Whether the ports could reach it, if only its next hop answered ARP.
    pub has_route: bool,
}

impl Router {
    /// Routes all of a description's flows, or fails. It may wait for ARP.
    pub(super) fn new(
        description: &Description,
        ports: &[PortInfo],
        marking: Marking,
    ) -> Result<Self> {
        let resolved = Routing::marked(description, ports, marking)?;
        let network = Network {
            marking,
            ..Network::default()
        };
        let mut router = Self::without_flows(ports, network);
        router.silent_hops = resolved.silent_hops;
        router.publish(resolved.routing);
        Ok(router)
    }

    /// Routes each flow to those of its destinations that can be reached. It waits a moment for
    /// ARP, so that the flows start together.
    pub(super) fn to_each(wanted: Destinations, ports: &[PortInfo], network: Network) -> Self {
        let mut router = Self::without_flows(ports, network);
        router.redirect(wanted);
        while router.refresh() {
            clock::sleep(ARP_POLL_INTERVAL);
        }
        router
    }

    fn without_flows(ports: &[PortInfo], network: Network) -> Self {
        Self {
            routing: Routing::default(),
            changes: Arc::new(ArrayQueue::new(1)),
            names: Arc::default(),
            ports: ports.to_vec(),
            network,
            wanted: None,
            grace_ends: PerFlow::from_fn(|_| SteadyTime::EPOCH),
            silent_hops: Vec::new(),
            unreached: Vec::new(),
            next_refresh: SteadyTime::EPOCH,
        }
    }

    /// Moves, starts or stops the flows whose destinations differ, and leaves the others alone.
    ///
    /// It never waits for ARP. A destination that cannot be reached is left out until it can, and
    /// is listed in [`Router::unreached`].
    pub fn redirect(&mut self, wanted: Destinations) {
        let grace_end = clock::steady() + ARP_GRACE;
        for flow in Kind::ALL {
            let before = self.wanted.as_ref().map(|before| &before[flow]);
            if before != Some(&wanted[flow]) {
                self.grace_ends[flow] = grace_end;
            }
        }
        self.wanted = Some(wanted);
        self.refresh();
    }

    /// Looks for next hops that have changed, twice a second at most unless a flow is being moved.
    /// It never waits for ARP.
    ///
    /// Call it often, from the stream's network namespace.
    pub fn follow(&mut self) {
        if clock::steady() >= self.next_refresh {
            self.refresh();
        }
    }

    /// Asks the kernel, and passes on what has changed. Returns whether a flow is waiting for ARP.
    fn refresh(&mut self) -> bool {
        let mut routing = self.routing.clone();
        let mut is_waiting = false;
        if let Some(wanted) = self.wanted.clone() {
            self.unreached.clear();
            for flow in Kind::ALL {
                is_waiting |= !self.move_flow(&mut routing, flow, &wanted[flow]);
            }
        }

        // Without a route or an interface there is nothing newer to say, so the headers stay.
        if let Ok(resolved) = routing.resolve(&self.ports) {
            self.silent_hops = resolved.silent_hops;
            routing = resolved.routing;
        }
        if routing != self.routing {
            self.publish(routing);
        }

        let interval = if is_waiting {
            ARP_POLL_INTERVAL
        } else {
            REFRESH_INTERVAL
        };
        self.next_refresh = clock::steady() + interval;
        is_waiting
    }

    /// Gives a flow those of its destinations that can be reached. Returns false, and leaves it as
    /// it is, while one of them may be about to answer ARP.
    fn move_flow(
        &mut self,
        routing: &mut Routing,
        flow: Kind,
        wanted: &[Option<SocketAddrV4>],
    ) -> bool {
        let may_wait = clock::steady() < self.grace_ends[flow];
        let mut is_waiting = false;
        let mut envelopes = Vec::new();

        for (path, &address) in wanted.iter().enumerate() {
            let Some(address) = address else { continue };
            let mut in_use = routing.envelopes(flow).iter();
            let kept = in_use.find(|old| old.path() == path && old.headers.destination == address);
            let reached = match kept {
                Some(envelope) => Ok(Some(envelope.clone())),
                None => Routing::reach(address, path, &self.ports, self.network.marking, || {
                    self.network.route(path, *address.ip())
                }),
            };

            match reached {
                Ok(Some(envelope)) => envelopes.push(envelope),
                Ok(None) if may_wait => is_waiting = true,
                Ok(None) => self.unreached.push(Unreached {
                    flow,
                    address,
                    cause: "it does not answer ARP; check the address and the cable".to_owned(),
                    has_route: true,
                }),
                Err(error) => self.unreached.push(Unreached {
                    flow,
                    address,
                    cause: error.to_string(),
                    has_route: false,
                }),
            }
        }

        if !is_waiting {
            routing.set_envelopes(flow, &envelopes);
        }
        !is_waiting
    }

    fn publish(&mut self, routing: Routing) {
        let names = SentNames::publish(routing.destinations(&self.ports));
        *self.names.lock().unwrap_or_else(PoisonError::into_inner) = names;

        self.changes.force_push(routing.clone());
        self.routing = routing;
    }

    /// The next hops in use that did not answer ARP when [`Router::follow`] last looked.
    ///
    /// Only unicast over AF_XDP has any: for a UDP socket the kernel finds the next hop.
    pub fn silent_hops(&self) -> &[SilentHop] {
        &self.silent_hops
    }

    /// The destinations that are left out for now. They are tried again twice a second.
    pub fn unreached(&self) -> &[Unreached] {
        &self.unreached
    }
}
