//! One unbroken run of a sender: one signal, on one link or on four.

use super::flows::Flows;
use super::health::{CarrierLosses, PacingHealth, PathFacts, PathHealth};
use super::routes::Routes;
use super::sdi::warn_of_losses;
use super::timing::check_wire_load;
use crate::pool::{PortPool, SendPorts};
use crate::spec::SendSpec;
use crate::watch::Interfaces;
use grainline_io::{Count, Source};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::port::{Backend, PortInfo};
use grainline_net::runtime::{Feed, FeedEnd, Router, SendStatus, Sending};
use grainline_proto::media::Signal;
use grainline_proto::stream::{Sender, VideoPacking};
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Error, Result};
use std::collections::BTreeMap;
use std::iter::zip;
use std::net::SocketAddrV4;

/// What a run can send, and where it does.
pub struct RunLayout {
    /// Each link's signal.
    pub signals: Vec<Signal>,
    /// Every flow of those on every path, whether or not it is on.
    pub whole: Flows,
    /// Where a controller has them sent, in place of the addresses in `whole`.
    pub routes: Option<Routes>,
}

impl RunLayout {
    /// The flows that `spec` makes of each link's signal, or why it cannot.
    pub fn of(spec: &SendSpec, signals: Vec<Signal>) -> Result<Self> {
        let whole = Flows::of_links(&spec.unrouted(), &signals)?;
        Ok(Self {
            routes: Routes::of(spec, &whole, None),
            signals,
            whole,
        })
    }

    /// The flows that are on, or `None` if none is.
    pub fn flows(&self, spec: &SendSpec) -> Option<Flows> {
        match &self.routes {
            Some(routes) => routes.flows(spec, &self.signals),
            None => Some(self.whole.clone()),
        }
    }

    /// Where the first link's flows are meant to go on one path.
    fn addresses_on(&self, path: usize) -> Vec<SocketAddrV4> {
        let address_of = |kind| match &self.routes {
            Some(routes) => *routes.links[0][kind].get(path)?,
            None => Some(
                self.whole.links[0]
                    .transport(kind)?
                    .paths
                    .get(path)?
                    .destination,
            ),
        };
        Kind::ALL.into_iter().filter_map(address_of).collect()
    }
}

/// A run that has passed every check, and has sent nothing yet.
pub struct PreparedRun {
    pub layout: RunLayout,
    links: Vec<PreparedLink>,
}

struct PreparedLink {
    ports: SendPorts,
    source: Box<dyn Source>,
    sender: Sender,
    router: Router,
}

impl PreparedRun {
    /// Fits each link's packets to its ports, and finds their next hops, which may wait for ARP.
    pub fn new(
        sources: Vec<Box<dyn Source>>,
        layout: RunLayout,
        ports: &[SendPorts],
        spec: &SendSpec,
    ) -> Result<Self> {
        let flows = &layout.whole;
        warn_of_losses(&flows.links[0])?;

        let mut links = Vec::new();
        for ((source, description), ports) in sources.into_iter().zip(&flows.links).zip(ports) {
            let transmitter = &ports.transmitter;
            let signal = source.signal();
            let sender = Sender::at_rate(
                description,
                signal.rate,
                signal.layout(),
                transmitter.fit(),
                spec.pacing.pacing(),
            )?;
            let router = match &layout.routes {
                Some(routes) => {
                    let destinations = routes.links[links.len()].clone();
                    transmitter.route_each(&sender, description, spec.network(), destinations)?
                }
                None => transmitter.route(&sender, description, spec.marking.marking())?,
            };
            links.push(PreparedLink {
                ports: ports.clone(),
                source,
                sender,
                router,
            });
        }

        let transmitter = &ports[0].transmitter;
        if let Some(wire) = transmitter.wire() {
            let paths = flows.links[0].first_paths()?.len();
            check_wire_load(
                &flows.links,
                paths.div_ceil(transmitter.ports().len()),
                wire.megabits,
            )?;
        }
        Ok(Self { layout, links })
    }

    /// How a link's video is cut into packets.
    pub fn packing(&self) -> Option<VideoPacking> {
        self.links[0].sender.video()
    }

    /// What judges the video's pacing, if there is paced video.
    fn pacing_health(&self) -> Option<PacingHealth> {
        let pace = self.layout.whole.links[0].video.as_ref()?.essence.pace?;
        Some(PacingHealth::new(pace, self.packing()?.schedule.pacing))
    }

    /// Gives each link to its packet thread, to send up to `limit` frames.
    pub fn start(self, limit: Option<u64>, alarms: &Alarms) -> Result<Run> {
        let pacing_health = self.pacing_health();
        let first = self.links[0].ports.clone();
        let cores = self.links.iter().map(|link| link.ports.placement.core);
        let placement = first.placement.beside(cores);

        let mut links = Vec::new();
        for PreparedLink {
            ports,
            source,
            sender,
            router,
        } in self.links
        {
            let feed = Feed::start(source, limit, Some(placement.clone()))?;
            links.push(Link {
                task: ports.transmitter.add(feed, sender, &router)?,
                core: ports.placement.core,
                router,
            });
        }

        Ok(Run {
            pacing_health,
            links,
            interfaces: Interfaces::of(first.transmitter.ports(), alarms),
            ports: first.transmitter.ports().to_vec(),
            carrier_losses: CarrierLosses::default(),
            path_health: self.layout.whole.has_two_paths().then(PathHealth::new),
            layout: self.layout,
        })
    }
}

/// A run on its packet threads.
pub struct Run {
    pub layout: RunLayout,
    links: Vec<Link>,
    /// The port of each path, or one for both.
    ports: Vec<PortInfo>,
    interfaces: Interfaces,
    carrier_losses: CarrierLosses,
    path_health: Option<PathHealth>,
    pacing_health: Option<PacingHealth>,
}

struct Link {
    task: Sending,
    core: usize,
    router: Router,
}

/// What a run did, and why it ended.
pub struct RunReport {
    pub status: SendStatus,
    /// The frames of a live source that were lost before the packet thread.
    pub source_dropped: u64,
    pub source_counts: Vec<Count>,
    pub end: RunEnd,
}

pub enum RunEnd {
    /// The source ended, the limit was reached, or the run was stopped.
    Done,
    /// The signal changed. Each link's source goes on from there.
    Changed(Vec<Box<dyn Source>>),
    SourceFailed(Error),
    /// The ports can never send again.
    PortFailed(Error),
}

impl Run {
    /// Sends each flow where `spec` now routes it, from the next frame on. Returns false if it
    /// takes another run, because these ports reach none of the addresses.
    pub fn redirect(&mut self, spec: &SendSpec) -> bool {
        let before = self.layout.routes.as_ref();
        let Some(routes) = Routes::of(spec, &self.layout.whole, before) else {
            return false;
        };

        let mut without_route = 0;
        for (Link { router, .. }, destinations) in self.links.iter_mut().zip(&routes.links) {
            router.redirect(destinations.clone());
            let unreached = router.unreached().iter();
            without_route += unreached.filter(|address| !address.has_route).count();
        }

        let needs_other_ports = without_route > 0 && without_route == routes.count();
        self.layout.routes = Some(routes);
        !needs_other_ports
    }

    /// Follows the next hops, and judges the interfaces, the paths and the pacing. Call it often.
    pub fn watch(&mut self, pool: &PortPool, alarms: &Alarms) {
        self.follow_next_hops(alarms);

        // The ports tell when their interfaces have gone, so only the alarms are wanted here.
        let looks = self.interfaces.looks;
        _ = self.interfaces.watch(pool, alarms);

        let status = self.ports_status();
        let paths = [0, 1].map(|path| self.path_facts(path));
        if self.interfaces.looks != looks {
            let is_losing = |path: usize| {
                let is_udp = self
                    .port_of(path)
                    .is_some_and(|own| own.backend == Backend::Udp);
                is_udp && paths[path].is_used && paths[path].is_cut
            };
            let is_losing = [0, 1].map(is_losing);
            self.carrier_losses.look(&status, is_losing);
        }
        match &mut self.path_health {
            Some(health) => health.watch(status, paths, alarms),
            None => alarms.clear_if(|alarm| matches!(alarm, Alarm::PathDown { .. })),
        }
        match &mut self.pacing_health {
            Some(health) => health.watch(status.counters, alarms),
            None => alarms.clear_if(|alarm| matches!(alarm, Alarm::PacingNotHeld { .. })),
        }
    }

    /// Whether no path that is in use has a carrier.
    pub fn is_cut_off(&self) -> bool {
        let paths = [0, 1].map(|path| self.path_facts(path));
        paths.iter().all(|path| path.is_cut || !path.is_used)
    }

    fn port_of(&self, path: usize) -> Option<&PortInfo> {
        self.ports.get(path).or(self.ports.last())
    }

    fn path_facts(&self, path: usize) -> PathFacts {
        let addresses = self.layout.addresses_on(path);
        let router = &self.links[0].router;
        let port = self.port_of(path);
        let interface = port.and_then(|port| port.link.as_ref());

        let is_unreached = |address: &SocketAddrV4| {
            let is_refused = router.unreached().iter().any(|own| own.address == *address);
            let is_silent = router.silent_hops().iter().any(|hop| {
                hop.address == *address.ip()
                    && interface.is_some_and(|own| own.name == hop.interface)
            });
            is_refused || is_silent
        };
        PathFacts {
            is_used: !addresses.is_empty(),
            is_cut: port.is_some_and(|port| self.interfaces.is_down(port)),
            is_unreached: addresses.iter().any(is_unreached),
        }
    }

    /// Keeps the headers true, and has an alarm raised for each address that gets no packets.
    fn follow_next_hops(&mut self, alarms: &Alarms) {
        let mut faults = Vec::new();
        let mut unreached = Vec::new();
        if let Some(routes) = &self.layout.routes {
            unreached.extend_from_slice(&routes.refused);
        }
        for Link { router, .. } in &mut self.links {
            router.follow();
            unreached.extend_from_slice(router.unreached());
            faults.extend(router.silent_hops().iter().map(|hop| Alarm::NextHopSilent {
                address: hop.address,
                interface: hop.interface.clone(),
            }));
        }
        faults.extend(unreached.into_iter().map(|fault| Alarm::FlowNotSent {
            flow: fault.flow,
            address: fault.address,
            cause: fault.cause,
        }));

        alarms.clear_if(|alarm| {
            matches!(
                alarm,
                Alarm::NextHopSilent { .. } | Alarm::FlowNotSent { .. }
            ) && !faults.contains(alarm)
        });
        for alarm in faults {
            alarms.raise(alarm);
        }
    }

    pub fn status(&mut self) -> SendStatus {
        let status = self.ports_status();
        self.carrier_losses.added_to(status)
    }

    fn ports_status(&mut self) -> SendStatus {
        of_all_links(
            self.links
                .iter_mut()
                .map(|link| (link.core, link.task.status())),
        )
    }

    pub fn stop(&self) {
        for link in &self.links {
            link.task.stop();
        }
    }

    pub fn is_finished(&self) -> bool {
        self.links.iter().all(|link| link.task.is_finished())
    }

    /// Waits for every link's end.
    pub fn wait(self, alarms: &Alarms) -> RunReport {
        let cores: Vec<_> = self.links.iter().map(|link| link.core).collect();
        let reports: Vec<_> = self
            .links
            .into_iter()
            .map(|link| link.task.wait())
            .collect();
        let status = of_all_links(zip(cores, reports.iter().map(|report| report.status)));
        let status = self.carrier_losses.added_to(status);
        if let Some(mut health) = self.pacing_health {
            health.conclude(status.counters, alarms);
        }
        let source_dropped = reports[0].source.dropped;
        let source_counts = reports[0].source.tally.clone();

        let link_count = reports.len();
        let mut changed = Vec::new();
        let mut failure = None;
        for report in reports {
            match report.source.end {
                FeedEnd::Changed(source) => changed.push(source),
                FeedEnd::Failed(error) => failure = Some(RunEnd::SourceFailed(error)),
                FeedEnd::Done => {}
            }
            if let Some(error) = report.error {
                failure.get_or_insert(RunEnd::PortFailed(error));
            }
        }

        let end = match failure {
            Some(failure) => failure,
            None if changed.len() == link_count => RunEnd::Changed(changed),
            None => RunEnd::Done,
        };
        RunReport {
            status,
            source_dropped,
            source_counts,
            end,
        }
    }
}

/// The packets of all the links, which carry the same frames in the same time. Each comes with
/// its core.
fn of_all_links(links: impl Iterator<Item = (usize, SendStatus)>) -> SendStatus {
    let links: Vec<_> = links.collect();
    let statuses = || links.iter().map(|&(_, status)| status);
    let first = statuses().next().unwrap_or_default();
    let mut total = statuses().skip(1).fold(first, SendStatus::followed_by);

    // A stall makes the same frames late on all the links of one core. Those that are late on
    // another core may be others, so they are taken to be.
    let mut late_by_core = BTreeMap::<usize, u64>::new();
    for (core, link) in &links {
        let late = (link.counters.frames_paced).saturating_sub(link.counters.frames_on_time);
        let most = late_by_core.entry(*core).or_default();
        *most = late.max(*most);
    }
    let paced = statuses().map(|link| link.counters.frames_paced).min();
    let paced = paced.unwrap_or(0);
    total.counters.frames_paced = paced;
    total.counters.frames_on_time = paced.saturating_sub(late_by_core.values().sum());

    // A frame that any link lacks is not whole.
    let least = |count: fn(SendStatus) -> u64| statuses().map(count).min().unwrap_or(0);
    let most = |count: fn(SendStatus) -> u64| statuses().map(count).max().unwrap_or(0);
    total.counters.frames = least(|link| link.counters.frames);
    total.counters.frames_dropped = most(|link| link.counters.frames_dropped);
    total.counters.periods_skipped = most(|link| link.counters.periods_skipped);
    total.wire = first.wire;
    total.elapsed = first.elapsed;
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_that_are_late_on_different_cores_are_not_taken_to_be_the_same() {
        let on_time = |cores: [usize; 4]| {
            let links = [90, 92, 95, 100].map(|on_time| {
                let mut status = SendStatus::default();
                status.counters.frames_paced = 100;
                status.counters.frames_on_time = on_time;
                status
            });
            of_all_links(zip(cores, links)).counters.frames_on_time
        };
        assert_eq!(on_time([3, 3, 3, 3]), 90);
        assert_eq!(on_time([3, 2, 3, 2]), 82);
    }
}
