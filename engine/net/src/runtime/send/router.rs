//! Keeping a stream's headers true while it is sent.

use crate::host::clock;
use crate::port::{PortInfo, Routing, SentNames, SilentHop};
use crossbeam::queue::ArrayQueue;
use grainline_proto::Result;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::Marking;
use std::sync::Arc;

/// The time between two readings of the kernel's routes and neighbours.
const REFRESH_INTERVAL: TimeSpan = TimeSpan::from_millis(500);

/// A stream's headers, kept true as its next hops come, go and change.
///
/// Asking the kernel blocks and allocates, so it is done here, on the thread that owns the stream.
/// The packet thread only picks up the result.
pub struct Router {
    pub(super) routing: Routing,
    /// The newest routing, until the packet thread has taken it.
    pub(super) changes: Arc<ArrayQueue<Routing>>,
    pub(super) names: SentNames,
    ports: Vec<PortInfo>,
    silent_hops: Vec<SilentHop>,
    next_refresh: SteadyTime,
}

impl Router {
    pub(super) fn new(
        description: &Description,
        ports: &[PortInfo],
        marking: Marking,
    ) -> Result<Self> {
        let resolved = Routing::marked(description, ports, marking)?;
        Ok(Self {
            routing: resolved.routing,
            changes: Arc::new(ArrayQueue::new(1)),
            names: SentNames::publish(description, ports),
            ports: ports.to_vec(),
            silent_hops: resolved.silent_hops,
            next_refresh: SteadyTime::EPOCH,
        })
    }

    /// Looks for next hops that have changed, twice a second at most. It never waits for ARP.
    ///
    /// Call it often, from the stream's network namespace.
    pub fn follow(&mut self) {
        let now = clock::steady();
        if now < self.next_refresh {
            return;
        }
        self.next_refresh = now + REFRESH_INTERVAL;

        // Without a route or an interface there is nothing newer to say, so the headers stay.
        let Ok(resolved) = self.routing.resolve(&self.ports) else {
            return;
        };
        self.silent_hops = resolved.silent_hops;
        if resolved.routing != self.routing {
            self.changes.force_push(resolved.routing.clone());
            self.routing = resolved.routing;
        }
    }

    /// The next hops that did not answer ARP when [`Router::follow`] last looked.
    ///
    /// Only unicast over AF_XDP has any: for a UDP socket the kernel finds the next hop.
    pub fn silent_hops(&self) -> &[SilentHop] {
        &self.silent_hops
    }
}
