//! A pool's sending side: a packet thread, with a queue of its own, on each core that is used.

use super::balance::{Booking, Bookings};
use super::users::Share;
use crate::spec::{PacerName, PacingSpec, SendSpec};
use crate::wire;
use grainline_net::host::{Cores, Namespace, Placement, Role};
use grainline_net::port::{BackendChoice, Network};
use grainline_net::runtime::Transmitter;
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::HostAddress;
use grainline_proto::{Result, refuse};
use std::sync::Arc;

/// Senders that agree in all of this share packet threads and their ports.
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
    fn of(way: &Description, spec: &SendSpec, network: &Network) -> Result<Self> {
        let mut origins = network.origins(way)?;
        origins.dedup();
        Ok(Self {
            namespace: Namespace::current(),
            origins,
            backend: network.backend,
            cores: spec.network.listed_cores().to_vec(),
            // The offset is each stream's own.
            wire: (spec.pacing.pacer == PacerName::Wire).then_some(PacingSpec {
                troff: None,
                ..spec.pacing
            }),
        })
    }

    /// Whether the two would want the same queue of some interface.
    fn competes_with(&self, other: &Self) -> bool {
        let is_ours = |theirs: &HostAddress| self.origins.iter().any(|ours| ours.mac == theirs.mac);
        self.namespace == other.namespace
            && !matches!(other.backend, BackendChoice::Udp | BackendChoice::Null)
            && other.origins.iter().any(is_ours)
    }
}

/// A packet thread that sends, with its ports.
#[derive(Clone)]
pub(crate) struct SendPorts {
    pub transmitter: Arc<Transmitter>,
    pub placement: Placement,
    /// A stream's place on the thread's core, if the thread is the pool's.
    pub booking: Option<Arc<Booking>>,
}

struct SendingCore {
    key: SendingKey,
    queue: u32,
    transmitter: Arc<Transmitter>,
    placement: Placement,
    /// Why no thread with this key can follow it. A refusal can take seconds, so it is kept.
    is_last_because: Option<String>,
}

/// The sending threads of a pool.
#[derive(Default)]
pub(super) struct Senders {
    threads: Vec<SendingCore>,
    bookings: Bookings,
}

impl Senders {
    /// Finds or starts the least loaded thread whose ports reach the addresses of `way`, and books
    /// `load` on it.
    pub fn ports_for(
        &mut self,
        way: &Description,
        load: &Description,
        spec: &SendSpec,
        network: Network,
        share: &Share,
    ) -> Result<SendPorts> {
        let key = SendingKey::of(way, spec, &network)?;
        self.check_wire_pacer(&key)?;
        let mut places = self.places(&key, way, &network, share)?;
        let are_listed = !key.cores.is_empty();

        let mut hindrance = None;
        let thread = loop {
            let place = self.bookings.choose(&places, are_listed, load).clone();
            if let Some(thread) = self.thread_on(&key, place.core) {
                break thread;
            }
            if self.threads_of(&key).next().is_none() {
                self.start(&key, way, &network, place)?;
            } else if let Err(cause) = self.start_further(&key, way, &network, &place) {
                hindrance = Some(format!("core {} is not used: {cause}", place.core));
                let running = self.threads_of(&key);
                places = running.map(|thread| thread.placement.clone()).collect();
            }
        };

        let transmitter = thread.transmitter.clone();
        let placement = thread.placement.clone();
        Ok(SendPorts {
            booking: Some(self.bookings.book(placement.core, load, hindrance)),
            transmitter,
            placement,
        })
    }

    /// Lets go of a thread whose ports have failed.
    pub fn forget(&mut self, failed: &SendPorts) {
        self.threads
            .retain(|thread| !Arc::ptr_eq(&thread.transmitter, &failed.transmitter));
    }

    fn threads_of(&self, key: &SendingKey) -> impl Iterator<Item = &SendingCore> {
        self.threads.iter().filter(move |thread| thread.key == *key)
    }

    fn thread_on(&self, key: &SendingKey, core: usize) -> Option<&SendingCore> {
        let mut threads = self.threads.iter();
        threads.find(|thread| thread.key == *key && thread.placement.core == core)
    }

    /// Refuses to have a wire pacer and any other thread on one interface.
    fn check_wire_pacer(&mut self, key: &SendingKey) -> Result<()> {
        if self.threads_of(key).next().is_some() {
            return Ok(());
        }
        let clashes = |thread: &SendingCore| {
            key.competes_with(&thread.key) && (key.wire.is_some() || thread.key.wire.is_some())
        };

        // Ports that no session uses any more give way.
        self.threads
            .retain(|thread| !clashes(thread) || Arc::strong_count(&thread.transmitter) > 1);
        if key.backend != BackendChoice::Null && self.threads.iter().any(clashes) {
            refuse!(
                "`pacer = wire` places every packet that an interface sends; give all the senders \
                 there the same `pacer`, `wire_depth`, `link_speed`, `filler_to`, `cores` and paths"
            );
        }
        Ok(())
    }

    /// The places that this key's threads have or may take. There is at least one.
    fn places(
        &self,
        key: &SendingKey,
        way: &Description,
        network: &Network,
        share: &Share,
    ) -> Result<Vec<Placement>> {
        let route = network.route(0, *way.first_paths()?[0].destination.ip());
        let nic = route.ok().map(|route| route.link);
        let cores = Cores::of(Role::Send, &key.cores, nic.as_ref())?;

        let running = self.threads_of(key);
        let mut places: Vec<_> = running.map(|thread| thread.placement.clone()).collect();
        let is_free = |place: &Placement| {
            let mut threads = self.threads.iter();
            threads.all(|thread| thread.placement.core != place.core)
        };
        places.extend(share.places(&cores).into_iter().filter(is_free));

        if places.is_empty() {
            places.push(cores.nth(share.index + self.threads.len()));
        }
        Ok(places)
    }

    /// Starts one more thread beside those with the same key, or says why it cannot.
    fn start_further(
        &mut self,
        key: &SendingKey,
        way: &Description,
        network: &Network,
        place: &Placement,
    ) -> std::result::Result<(), String> {
        if key.wire.is_some() {
            return Err("`pacer = wire` has one thread for a link".to_owned());
        }
        let Some(last) = self.threads.iter().rposition(|thread| thread.key == *key) else {
            return Ok(());
        };
        if let Some(cause) = &self.threads[last].is_last_because {
            return Err(cause.clone());
        }

        let network = network.like(self.threads[last].transmitter.ports());
        if let Err(error) = self.start(key, way, &network, place.clone()) {
            self.threads[last].is_last_because = Some(error.to_string());
            return Err(error.to_string());
        }
        if place.is_crowding() {
            log::warn!(
                "sending now takes every core, so core {} is shared with the sources and may not \
                 keep time; leave one out of `cores`",
                place.core
            );
        }
        Ok(())
    }

    /// Starts a thread on the lowest queue that is free.
    fn start(
        &mut self,
        key: &SendingKey,
        way: &Description,
        network: &Network,
        placement: Placement,
    ) -> Result<()> {
        let is_taken = |queue| {
            let mut threads = self.threads.iter();
            threads.any(|thread| thread.queue == queue && key.competes_with(&thread.key))
        };
        let mut queue = 0;
        while is_taken(queue) {
            queue += 1;
        }

        let transmitter = match &key.wire {
            Some(pacing) => wire::start_transmitter(way, network, pacing, queue, &placement)?,
            None => Transmitter::start(network.open_sending(way, queue)?, placement.clone())?,
        };
        self.threads.push(SendingCore {
            key: key.clone(),
            queue,
            transmitter: Arc::new(transmitter),
            placement,
            is_last_because: None,
        });
        Ok(())
    }
}
