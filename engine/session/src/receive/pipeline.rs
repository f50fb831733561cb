//! A receiver's links and their output, through every change of stream.

use super::link::{AfterDraining, Link, LinkEnd, Subscribed};
use super::output::{Inlets, Output, Shape};
use super::streams::Streams;
use super::switch::{Attempt, Joiner, has_every_flow};
use crate::pool::{PortPool, ReceivePorts, Spread};
use crate::spec::{NetworkSpec, ReceiveSpec};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::{Placement, clock};
use grainline_net::memory::allocate_frames;
use grainline_net::port::{Backend, CaptureIn, PortDrops, PortInfo, Subscription};
use grainline_net::runtime::{Fanout, Listener, ReceiveStatus};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::{
    FlowChange, FrameNeed, FrameStock, Load, Probe, Receiver, VideoUnpacking,
};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result};
use std::sync::Arc;

/// Between two looks at links that are delivering their last frames.
const DRAIN_POLL: TimeSpan = TimeSpan::from_micros(200);

/// The running parts of a receiver.
pub struct Pipeline {
    pool: PortPool,
    placement: Placement,
    /// What the subscriptions were made with.
    network: NetworkSpec,
    links: Vec<Link>,
    pub output: Output,
    /// Subscriptions that no link reads: new ones, and those of links that have stopped.
    subscribed: Vec<Subscribed>,
    /// The frame memory of links that have stopped, and what the latest links needed.
    stocks: Vec<FrameStock>,
    frame_need: Option<FrameNeed>,
    /// A probe for the next link, or the one that the last link had.
    pub probe: Option<Box<Probe>>,
    /// What the latest links were connected to, and how.
    pub connection: Option<Connection>,
    /// What they are being switched to.
    incoming: Option<Connection>,
    /// When next to try for flows that a switch could not join.
    next_join: SteadyTime,
    pub ports: Vec<PortInfo>,
    /// The cores and queues of the latest links.
    pub spread: Spread,
    /// Each link's final counts, once the latest links have stopped.
    stopped: Vec<ReceiveStatus>,
    /// The counts of all the links before the latest.
    earlier: ReceiveStatus,
    /// The frames that were lost at the inlets of stages which have been replaced.
    earlier_inlets_dropped: u64,
    /// What the ports of subscriptions that have been left lost or turned away.
    earlier_drops: PortDrops,
}

/// A stream that has been connected.
pub struct Connection {
    pub streams: Streams,
    pub shape: Shape,
    pub unpacking: Option<VideoUnpacking>,
}

impl Connection {
    /// Whether all that lies behind the first link's receiver would serve these streams as it is.
    fn can_become(&self, streams: &Streams, shape: &Shape) -> bool {
        let old = &self.streams;
        let keeps_links = old.division == streams.division
            && old.links[1..] == streams.links[1..]
            && (old.division.is_none() || old.links[0].video == streams.links[0].video);

        let keeps_output = if self.shape.has_stages || shape.has_stages {
            self.shape == *shape
        } else {
            // Pictures of one format stay in the same buffers, and so in the same layout.
            match (self.shape.links[0].video, shape.links[0].video) {
                (Some(old), Some(new)) => old.format != new.format || old.layout == new.layout,
                _ => true,
            }
        };
        keeps_links && keeps_output
    }
}

impl Pipeline {
    pub fn new(spec: &ReceiveSpec, pool: &PortPool, output: Output) -> Result<Self> {
        Ok(Self {
            pool: pool.clone(),
            placement: pool.receiving_core(&spec.network, spec.reception.busy_poll)?,
            network: spec.network.clone(),
            links: Vec::new(),
            output,
            subscribed: Vec::new(),
            stocks: Vec::new(),
            frame_need: None,
            probe: None,
            connection: None,
            incoming: None,
            next_join: SteadyTime::EPOCH,
            ports: Vec::new(),
            spread: Spread::default(),
            stopped: Vec::new(),
            earlier: ReceiveStatus::default(),
            earlier_inlets_dropped: 0,
            earlier_drops: PortDrops::default(),
        })
    }

    /// Subscribes to each link that has no subscription. Its packets wait in the port from now on.
    pub fn subscribe(&mut self, spec: &ReceiveSpec, streams: &Streams) -> Result<()> {
        if self.network != spec.network {
            // A subscription serves only the interfaces that it was made on.
            self.stop_links();
            self.unsubscribe();
            self.placement = self
                .pool
                .receiving_core(&spec.network, spec.reception.busy_poll)?;
            self.network = spec.network.clone();
        }

        for description in &streams.links {
            let is_covered = self.subscribed.iter().any(|idle| idle.covers(description))
                || self.links.iter().any(|link| link.covers(description));
            if !is_covered {
                let ports = self.open_ports(spec, description)?;
                self.add_subscription(description, ports);
            }
        }
        if self.links.is_empty() {
            self.note_cores(streams);
        }
        Ok(())
    }

    /// Notes which cores the links' subscriptions reach, and keeps the sinks off them.
    fn note_cores(&mut self, streams: &Streams) {
        let mut spread = Spread::default();
        let mut placements = Vec::new();
        for description in &streams.links {
            let subscribed = self.subscribed.iter().find(|idle| idle.covers(description));
            if let Some(Subscribed { ports, .. }) = subscribed
                && let Some(booking) = &ports.booking
            {
                spread.add_link(booking, &ports.subscription.infos);
                placements.extend(ports.listener.placement());
            }
        }

        if let Some(&first) = placements.first() {
            let spinning = placements.iter().filter(|place| place.dedicated);
            self.placement = first.clone().beside(spinning.map(|place| place.core));
        }
        self.spread = spread;
    }

    fn open_ports(&self, spec: &ReceiveSpec, description: &Description) -> Result<ReceivePorts> {
        if let Some(path) = &spec.reception.pcap {
            // A file is read as fast as its frames are taken, on no core in particular.
            let subscription = Subscription::of(Box::new(CaptureIn::open(path)?));
            return Ok(ReceivePorts {
                subscription,
                listener: Arc::new(Listener::start([None])?),
                booking: None,
            });
        }
        self.pool
            .subscribe(description, &spec.network, spec.reception.busy_poll)
            .map_err(|error| with_fec_advice(error, description))
    }

    /// Moves the subscription that no link has taken yet to the flows of `description`. Those that
    /// it has already go on undisturbed, and so does its backlog.
    pub fn resubscribe(&mut self, spec: &ReceiveSpec, description: &Description) -> Result<()> {
        let Some(subscribed) = self.subscribed.first_mut() else {
            return Ok(());
        };
        if spec.reception.is_live() && !subscribed.covers(description) {
            let old = &mut subscribed.ports.subscription;
            let mut new = self
                .pool
                .follow(&old.holdings(), description, Load::default(), &spec.network)
                .map_err(|error| with_fec_advice(error, description))?;
            new.backlog = std::mem::take(&mut old.backlog);
            new.shared.append(&mut old.shared);
            *old = new;
        }
        subscribed.description = description.clone();
        Ok(())
    }

    /// Takes a port that the caller has opened as the subscription of `description`.
    pub fn supply(&mut self, description: &Description, subscription: Subscription) -> Result<()> {
        let listener = Arc::new(Listener::start([Some(self.placement.clone())])?);
        self.add_subscription(
            description,
            ReceivePorts {
                subscription,
                listener,
                booking: None,
            },
        );
        Ok(())
    }

    fn add_subscription(&mut self, description: &Description, ports: ReceivePorts) {
        self.ports.clone_from(&ports.subscription.infos);
        self.subscribed.push(Subscribed {
            description: description.clone(),
            ports,
        });
    }

    /// The subscription that no link has taken yet, if there is one.
    pub fn first_subscribed(&mut self) -> Option<&mut Subscribed> {
        self.subscribed.first_mut()
    }

    /// Whether a NIC holds steering rules for the subscriptions that no link has taken yet.
    pub fn has_rules(&self) -> bool {
        self.subscribed
            .iter()
            .any(|idle| idle.ports.subscription.has_rules())
    }

    /// Leaves every flow that no link reads.
    pub fn unsubscribe(&mut self) {
        self.earlier_drops = self.drops();
        self.subscribed.clear();
    }

    /// The same for a capture that is to be read again from its start, and counted afresh.
    pub fn forget_subscriptions(&mut self) {
        self.subscribed.clear();
    }

    /// Forgets what the links have counted, because they misread the stream from its start.
    pub fn forget_counts(&mut self) {
        self.stopped.clear();
        self.earlier = ReceiveStatus::default();
    }

    /// Whether the links are being switched, so that their counts may be of the old flows.
    pub fn is_switching(&self) -> bool {
        self.incoming.is_some()
    }

    /// What the ports have lost or turned away. It leaves out links that are running.
    pub fn drops(&self) -> PortDrops {
        // Each of four links reads the whole of a capture.
        let is_capture = self
            .ports
            .iter()
            .any(|port| port.backend == Backend::Capture);
        let counted = if is_capture { 1 } else { self.subscribed.len() };
        let subscriptions = self.subscribed.iter().map(|idle| &idle.ports.subscription);
        [
            Subscription::drops_of(subscriptions.take(counted)),
            self.earlier_drops,
        ]
        .into_iter()
        .sum()
    }

    /// Receives `streams` in place of whatever is being received.
    ///
    /// All that is slow is done while the old stream still runs: checking, subscribing, and making
    /// frame memory. Whatever the two streams have in common is taken over, not made again.
    pub fn connect(&mut self, spec: &ReceiveSpec, streams: Streams, alarms: &Alarms) -> Result<()> {
        let _node = self.placement.prefer_memory();
        let shape = self.output.shape(spec, &streams)?;
        let held = self.output.frames_held(spec, &shape, &self.placement)?;
        let mut receivers = self.make_receivers(&streams, &shape, held)?;

        // This can fail only because the old stream holds the address, so it is tried again below.
        let is_subscribed = self.subscribe(spec, &streams).is_ok();
        self.stop_links();
        // A link that was being switched may have ended with other flows than it had.
        if !is_subscribed || self.subscribe(spec, &streams).is_err() {
            self.unsubscribe();
            self.subscribe(spec, &streams)?;
        }

        self.stock(&mut receivers)?;
        receivers[0].probe = self.probe.take();
        let unpacking = receivers[0].video();
        self.output.direct_frames = self.direct_frames();
        self.earlier = self.totals();
        self.stopped.clear();

        let reused = self.output.reuse(&shape);
        let had_stages = self
            .connection
            .as_ref()
            .is_some_and(|old| old.shape.has_stages);
        if had_stages && (reused.is_none() || !shape.has_stages) {
            self.earlier_inlets_dropped += std::mem::take(&mut self.earlier.sink_dropped);
        }

        if let Some(outputs) = reused {
            self.start_links(spec, &streams, &shape, receivers, outputs)?;
        } else {
            // The links start first, so that their frames wait while the stages are built.
            let Inlets { outputs, sources } = Output::inlets(&shape, &self.placement)?;
            self.start_links(spec, &streams, &shape, receivers, outputs)?;
            let started =
                self.output
                    .start_stages(spec, &streams, &shape, sources, &self.placement, alarms);
            if let Err(error) = started {
                self.end_links(AfterDraining::CloseOutput);
                return Err(error);
            }
        }

        self.unsubscribe();
        self.connection = Some(Connection {
            streams,
            shape,
            unpacking,
        });
        Ok(())
    }

    /// Begins to receive `streams` in place of what is being received, if that can be done with no
    /// break in the flows that they have in common. [`Pipeline::poll_switch`] sees it through.
    pub fn switch(&mut self, spec: &ReceiveSpec, streams: &Streams) -> Result<Attempt> {
        let shape = self.output.shape(spec, streams)?;
        let (Some(current), Some(link)) = (&self.connection, self.links.first_mut()) else {
            return Ok(Attempt::Reconnect);
        };
        if link.is_switching() {
            link.hurry_switch();
            return Ok(Attempt::Busy);
        }

        let old = &current.streams.links[0];
        let new = &streams.links[0];
        let mut joiner = Joiner {
            link,
            pool: &self.pool,
            network: &self.network,
        };
        if !current.can_become(streams, &shape) || !joiner.can_reach(new) {
            return Ok(Attempt::Reconnect);
        }

        // Memory comes first, so that no packets pile up in the new flows' ports meanwhile.
        let _node = self.placement.prefer_memory();
        let layout = shape.links[0].layout();
        let held = self.output.frames_held(spec, &shape, &self.placement)?;
        let change = FlowChange::new(old, new, layout, self.frame_need, held + 1, allocate_frames)?;
        let Some(change) = change else {
            return Ok(Attempt::Reconnect);
        };

        let attempt = joiner.begin(old, new, change)?;
        if attempt == Attempt::Begun {
            self.next_join = SteadyTime::EPOCH;
            self.incoming = Some(Connection {
                streams: streams.clone(),
                shape,
                unpacking: None,
            });
        }
        Ok(attempt)
    }

    /// Leaves the old flows of a switch that has been cut, and joins any that are missing. Returns
    /// whether every flow that is wanted has been joined.
    pub fn poll_switch(&mut self, alarms: &Alarms) -> Result<bool> {
        let Some(link) = self.links.first_mut() else {
            return Ok(false);
        };
        if let Some(outcome) = link.finish_switch()
            && let Some(mut connection) = self.incoming.take()
        {
            connection.unpacking = outcome.unpacking;
            self.frame_need = outcome.frame_need;
            self.connection = Some(connection);
        }

        let Some(latest) = self.incoming.as_ref().or(self.connection.as_ref()) else {
            return Ok(false);
        };
        let wanted = &latest.streams.links[0];
        if has_every_flow(link.description(), wanted) {
            alarms.clear_if(|alarm| matches!(alarm, Alarm::FlowNotJoined { .. }));
            return Ok(true);
        }

        if !link.is_switching() && clock::steady() >= self.next_join {
            let mut joiner = Joiner {
                link,
                pool: &self.pool,
                network: &self.network,
            };
            self.next_join = joiner.join_missing(wanted, alarms)?;
        }
        Ok(false)
    }

    /// What the links are being switched to, or else what they are connected to.
    pub fn latest_connection(&self) -> Option<&Connection> {
        self.incoming.as_ref().or(self.connection.as_ref())
    }

    /// A receiver for each link. It is given frame memory now, unless the old links' will fit.
    fn make_receivers(
        &mut self,
        streams: &Streams,
        shape: &Shape,
        held: usize,
    ) -> Result<Vec<Receiver>> {
        let mut receivers = Vec::new();
        for (description, signal) in streams.links.iter().zip(&shape.links) {
            let mut receiver = Receiver::unstocked(description, signal.layout(), held + 1)?;
            if receiver.frame_need() != self.frame_need {
                receiver.stock(None, allocate_frames)?;
            }
            receivers.push(receiver);
        }
        Ok(receivers)
    }

    /// Gives the old links' frame memory to the receivers that were made without any.
    fn stock(&mut self, receivers: &mut [Receiver]) -> Result<()> {
        for receiver in receivers.iter_mut() {
            if receiver.frame_need() == self.frame_need {
                receiver.stock(self.stocks.pop(), allocate_frames)?;
            }
        }
        self.stocks.clear();
        self.frame_need = receivers[0].frame_need();
        Ok(())
    }

    fn start_links(
        &mut self,
        spec: &ReceiveSpec,
        streams: &Streams,
        shape: &Shape,
        receivers: Vec<Receiver>,
        outputs: Vec<Fanout>,
    ) -> Result<()> {
        // Behind stages it is the frames that come out of them that count.
        let limit = if shape.has_stages {
            None
        } else {
            spec.limits.frames_after(self.earlier.counters.frames)
        };

        for ((description, receiver), output) in streams.links.iter().zip(receivers).zip(outputs) {
            let Some(index) = self
                .subscribed
                .iter()
                .position(|idle| idle.covers(description))
            else {
                return Err(Error::input(
                    "two of the links have the same addresses; each needs its own",
                ));
            };
            let subscribed = self.subscribed.remove(index);
            self.ports.clone_from(&subscribed.ports.subscription.infos);
            self.links
                .push(Link::start(subscribed, receiver, output, limit)?);
        }
        Ok(())
    }

    /// Stops the links, and waits until their last frames have gone to the output.
    pub fn stop_links(&mut self) {
        self.end_links(AfterDraining::KeepOutput);
    }

    fn end_links(&mut self, after: AfterDraining) {
        for link in &mut self.links {
            link.cut_off();
            link.drain(after);
        }
        while !self.links.iter().all(Link::is_drained) {
            clock::sleep(DRAIN_POLL);
        }
        self.collect_links();
    }

    /// Takes over what the links leave, and returns the first of their errors.
    fn collect_links(&mut self) -> Option<Error> {
        self.incoming = None;
        let mut first_error = None;
        for link in std::mem::take(&mut self.links) {
            let LinkEnd {
                status,
                subscribed,
                earlier_drops,
                output,
                stock,
                probe,
                error,
            } = link.end();
            self.stopped.push(status);
            self.subscribed.push(subscribed);
            self.earlier_drops = [self.earlier_drops, earlier_drops].into_iter().sum();
            self.stocks.extend(stock);
            self.probe = self.probe.take().or(probe);
            first_error = first_error.or(error);
            if let Some(output) = output {
                self.output.take_back(output);
            }
        }
        first_error
    }

    /// Lets go of the stream, its stages and its memory. The sinks stay open.
    pub fn disconnect(&mut self) {
        self.stop_links();
        self.output.close_stages();
        self.unsubscribe();
        self.stocks.clear();
    }

    /// Asks the links to stop while their stream goes on. [`Pipeline::advance`] tells when they have.
    pub fn cut_off(&self) {
        self.links.iter().for_each(Link::cut_off);
    }

    /// The same for a stream that has fallen silent.
    pub fn conclude(&self) {
        self.links.iter().for_each(Link::conclude);
    }

    /// Whether the packet threads still read every link.
    pub fn is_receiving(&self) -> bool {
        !self.links.is_empty() && self.links.iter().all(Link::is_receiving)
    }

    /// Moves the ending of links and stages on, without waiting. Once every frame has reached the
    /// sinks, it returns how the links ended.
    pub fn advance(&mut self, is_live: bool) -> Option<Result<()>> {
        let has_stages = self
            .connection
            .as_ref()
            .is_some_and(|current| current.shape.has_stages);
        let after = if has_stages {
            AfterDraining::CloseOutput
        } else {
            AfterDraining::KeepOutput
        };

        // A live link stops only for a fault, which ends the stream. In a capture, one link's
        // packets may run out before the others'.
        if is_live && !self.is_receiving() {
            self.cut_off();
        }
        if self.output.stages_have_ended() {
            self.cut_off();
            self.output.close_stages();
        }
        for link in self.links.iter_mut().filter(|link| !link.is_receiving()) {
            link.drain(after);
        }

        if self.output.has_stages() || !self.links.iter().all(Link::is_drained) {
            return None;
        }
        Some(self.collect_links().map_or(Ok(()), Err))
    }

    /// The counts of each of the latest links.
    pub fn link_statuses(&mut self) -> Vec<ReceiveStatus> {
        let running = self.links.iter_mut().map(Link::status);
        self.stopped.iter().copied().chain(running).collect()
    }

    /// The frames that have been lost because a sink or a stage was too slow.
    pub fn sink_dropped(&mut self) -> u64 {
        let at_links = self.totals().sink_dropped;
        let behind_stages = self
            .connection
            .as_ref()
            .is_some_and(|current| current.shape.has_stages);
        if behind_stages {
            self.earlier_inlets_dropped + at_links + self.output.sink_dropped()
        } else {
            self.earlier_inlets_dropped + at_links
        }
    }

    /// The frames that have gone to the sinks through no stage, since the start.
    pub fn direct_frames(&mut self) -> u64 {
        let is_direct = self
            .connection
            .as_ref()
            .is_some_and(|current| !current.shape.has_stages);
        let latest = self.totals().counters.frames - self.earlier.counters.frames;
        self.output.direct_frames + if is_direct { latest } else { 0 }
    }

    /// The counts since the start.
    pub fn totals(&mut self) -> ReceiveStatus {
        match of_all_links(&self.link_statuses()) {
            Some(latest) => self.earlier.followed_by(latest),
            None => self.earlier,
        }
    }
}

/// Adds the fix to an error that is about one of the addresses at which FEC is listened for.
fn with_fec_advice(error: Error, description: &Description) -> Error {
    let paths = description
        .transports()
        .flat_map(|(_, transport)| &transport.paths);
    let mut addresses = paths.flat_map(|path| &path.repair);
    if addresses.any(|address| error.to_string().contains(&address.to_string())) {
        error.within("listening for FEC, which `fec = off` leaves out")
    } else {
        error
    }
}

/// The counts of links that carry the same frames at the same time, or `None` if there is no link.
pub fn of_all_links(links: &[ReceiveStatus]) -> Option<ReceiveStatus> {
    // Packets add up. The state is the first link's, which has the audio and the data too.
    let mut total = links
        .iter()
        .rev()
        .copied()
        .reduce(ReceiveStatus::followed_by)?;

    let most = |count: fn(&ReceiveStatus) -> u64| links.iter().map(count).max().unwrap_or(0);
    total.counters.frames = most(|link| link.counters.frames);
    total.counters.frames_damaged = most(|link| link.counters.frames_damaged);
    total.counters.frames_dropped = most(|link| link.counters.frames_dropped);
    total.counters.frames_skipped = most(|link| link.counters.frames_skipped);
    total.sink_dropped = most(|link| link.sink_dropped);
    total.elapsed = links.iter().map(|link| link.elapsed).max()?;
    total.counters.mismatch = links.iter().find_map(|link| link.counters.mismatch);
    Some(total)
}
