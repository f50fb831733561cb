//! The owner's side of a sending core.

use super::router::Router;
use super::status::Sending;
use super::stream::{Stream, Timebase};
use super::thread::PacketThread;
use super::wire_thread::WireThread;
use crate::host::{Link, Placement, drop_privileges};
use crate::port::{
    Backend, Destinations, Network, Outgoing, PortInfo, WirePort, WireSettings, load_on_each_link,
};
use crate::runtime::feed::Feed;
use crate::runtime::task::Control;
use crate::runtime::worker::{Inbox, Worker};
use grainline_proto::Result;
use grainline_proto::stream::{Fit, Sender, traffic};
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::Marking;
use std::sync::Arc;

/// A packet thread with its ports, which sends any number of streams.
///
/// The ports stay open for as long as this or any of its streams lives.
pub struct Transmitter {
    worker: Arc<Worker<Stream>>,
    ports: Vec<PortInfo>,
    wire: Option<WireSettings>,
}

impl Transmitter {
    /// Starts the thread on its core. A capture file is written in virtual time instead.
    pub fn start(outgoing: Outgoing, placement: Placement) -> Result<Self> {
        if outgoing.ports[0].info().backend == Backend::Capture {
            Self::start_on(outgoing, None)
        } else {
            Self::start_on(outgoing, Some(placement))
        }
    }

    /// Starts the thread on a core, or else in virtual time.
    ///
    /// Without a placement nothing waits for the clock, which jumps to whatever is due next.
    pub fn start_on(outgoing: Outgoing, placement: Option<Placement>) -> Result<Self> {
        let ports = outgoing.infos();
        let spins = !placement.as_ref().is_some_and(Placement::is_crowding);
        let thread = PacketThread::new(outgoing, timebase_of(placement.as_ref()), spins);
        let worker = start_worker(placement, |inbox| thread.run(inbox))?;
        Ok(Self {
            worker,
            ports,
            wire: None,
        })
    }

    /// Starts a thread that paces by the wire. A capture file is written in virtual time.
    pub fn start_wire(
        outgoing: Outgoing<dyn WirePort>,
        settings: WireSettings,
        placement: Placement,
    ) -> Result<Self> {
        let ports = outgoing.infos();
        let placement = (ports[0].backend != Backend::Capture).then_some(placement);
        let thread = WireThread::new(outgoing, settings, timebase_of(placement.as_ref()));
        let worker = start_worker(placement, |inbox| thread.run(inbox))?;
        Ok(Self {
            worker,
            ports,
            wire: Some(settings),
        })
    }

    /// How its links are kept full, if it paces by the wire.
    pub fn wire(&self) -> Option<WireSettings> {
        self.wire
    }

    /// What its ports turned out to be: one for each path, or one for both.
    pub fn ports(&self) -> &[PortInfo] {
        &self.ports
    }

    /// The packet sizes that suit every port.
    pub fn fit(&self) -> Fit {
        Fit {
            equal_sizes: self.ports.iter().any(|port| port.fit.equal_sizes),
            best_udp: self.ports.iter().filter_map(|port| port.fit.best_udp).min(),
        }
    }

    /// Makes the headers for a sender's packets, with the stream's own marking.
    ///
    /// It refuses what is too large or too fast for a port, and a marking that a port cannot give.
    /// It may wait for ARP. Call it from the ports' network namespace.
    pub fn route(
        &self,
        sender: &Sender,
        description: &Description,
        marking: Marking,
    ) -> Result<Router> {
        self.check_room(sender, description)?;
        Router::new(description, &self.ports, marking)
    }

    /// The same for a stream whose flows are switched one by one, with [`Router::redirect`].
    ///
    /// The ports must have room for all of `description`. A flow is sent only to its
    /// `destinations`, and one of those that cannot be reached is no error.
    pub fn route_each(
        &self,
        sender: &Sender,
        description: &Description,
        network: Network,
        destinations: Destinations,
    ) -> Result<Router> {
        self.check_room(sender, description)?;
        Ok(Router::to_each(destinations, &self.ports, network))
    }

    /// Refuses a stream that is too large or too fast for a port.
    fn check_room(&self, sender: &Sender, description: &Description) -> Result<()> {
        let paths = description.first_paths()?.len();
        let load = load_on_each_link(traffic(description, self.fit()), paths, self.ports.len());
        for link in self.links() {
            link.carry(load)?;
        }

        self.links()
            .try_for_each(|link| link.check_mtu(sender.largest_udp()))
    }

    /// Starts sending the feed's frames, with the headers that [`Transmitter::route`] gave.
    pub fn add(&self, feed: Feed, sender: Sender, router: &Router) -> Result<Sending> {
        let control = Control::new();
        let stream = Stream::new(feed, sender, router, control.clone());
        self.worker.add(Box::new(stream), control)
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.ports.iter().filter_map(|port| port.link.as_ref())
    }
}

fn timebase_of(placement: Option<&Placement>) -> Timebase {
    match placement {
        Some(_) => Timebase::Real,
        None => Timebase::Virtual,
    }
}

fn start_worker(
    placement: Option<Placement>,
    run: impl FnOnce(&Inbox<Stream>) + Send + 'static,
) -> Result<Arc<Worker<Stream>>> {
    Worker::start("send", move |inbox| {
        if let Some(placement) = placement {
            placement.enter();
        }
        drop_privileges(false);
        run(inbox);
    })
}
