//! A receiver's way in: the ports that its flows arrive on, opened as they are first needed.

use super::holdings::{HeldFlows, HeldPath, Holdings};
use super::select::{BackendChoice, Network, load_on_each_link, refuse_stacked};
use super::socket::foreign_address;
use super::subscription::Subscription;
use super::udp::{FlowSocket, UdpIn};
use super::xdp::{Claim, ClaimRequest, or_in_copy_mode, sent_from_here, steered_elsewhere};
use crate::host::{Link, Load, Route};
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{Description, Path};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;
use std::sync::Arc;

/// One address that packets arrive at.
struct FlowOnPath {
    /// Which of the stream's paths it is on, counted from 0.
    path: usize,
    flow: Path,
}

/// What the ports must know of a stream.
struct Demand<'a> {
    /// Every path of every flow, and of its FEC.
    flows: Vec<FlowOnPath>,
    /// The paths of the flow that has the most, which choose the interfaces.
    first_paths: &'a [Path],
    max_udp: usize,
    /// The video's bit rate, or 0 if that is not known.
    bit_rate: f64,
    /// What each path carries, if that is known.
    load: Option<Load>,
}

impl<'a> Demand<'a> {
    fn of(description: &'a Description) -> Result<Self> {
        let mut flows = Vec::new();
        for (_, transport) in description.transports() {
            for (path, own) in transport.paths.iter().enumerate() {
                flows.extend(own.addresses().map(|address| FlowOnPath {
                    path,
                    flow: Path {
                        sources: own.sources.clone(),
                        ..Path::to(address)
                    },
                }));
            }
        }

        Ok(Self {
            flows,
            first_paths: description.first_paths()?,
            max_udp: description.max_udp(),
            bit_rate: description.video_bits_per_second(),
            load: Some(traffic(description, Fit::default())),
        })
    }

    /// The flows that arrive on the interface of `path`, where there are so many `links`.
    fn flows_on(&self, path: usize, links: usize) -> Vec<&Path> {
        let arriving = self
            .flows
            .iter()
            .filter(|own| links == 1 || own.path == path);
        arriving.map(|own| &own.flow).collect()
    }

    /// Refuses a load that is too much for `link`, which is one of so many `links`.
    fn check_room(&self, link: Option<&Link>, links: usize) -> Result<()> {
        match (link, self.load) {
            (Some(link), Some(load)) => {
                link.carry(load_on_each_link(load, self.first_paths.len(), links))
            }
            _ => Ok(()),
        }
    }
}

/// The receiving side of a process, which makes its subscriptions.
pub struct Incoming {
    network: Network,
    cores: usize,
    /// Subscriptions so far, which take the cores in turn.
    count: usize,
}

impl Incoming {
    /// Spreads its subscriptions over `cores`, where the NIC can steer flows to queues.
    pub fn new(network: Network, cores: usize) -> Self {
        Self {
            network,
            cores: cores.max(1),
            count: 0,
        }
    }

    /// For one subscription, which is to reach the core of this number.
    pub fn on_core(network: Network, core: usize) -> Self {
        Self {
            network,
            cores: usize::MAX,
            count: core,
        }
    }

    /// Starts a description's flows arriving. It refuses a stream that is too fast for a link.
    pub fn subscribe(&mut self, description: &Description) -> Result<Subscription> {
        self.check_backend()?;
        self.subscribe_to(&Demand::of(description)?)
    }

    /// Refuses what could not arrive, as far as that is known with no port opened.
    pub fn check(&self, description: Option<&Description>) -> Result<()> {
        self.check_backend()?;
        let Some(description) = description else {
            return Ok(());
        };

        let demand = Demand::of(description)?;
        let links = self.links(demand.first_paths)?;
        for (path, link) in links.iter().enumerate() {
            let flows = demand.flows_on(path, links.len());
            for flow in &flows {
                check_own(flow.destination)?;
                // A unicast socket listens on every interface.
                if let Some(link) = link
                    && self.network.backend != BackendChoice::Udp
                {
                    link.check_reaches(*flow.destination.ip())?;
                }
            }
            if self.network.backend == BackendChoice::Xdp {
                xdp_link(&flows, link.as_ref())
                    .and_then(Link::check_ethernet)
                    .map_err(|error| error.within("`backend = xdp`"))?;
            }
        }
        Ok(())
    }

    /// The interface that a description's first path would arrive on, if that is known.
    pub fn first_link(&self, description: &Description) -> Option<Link> {
        let links = self.links(description.first_paths().ok()?).ok()?;
        links.into_iter().next()?
    }

    /// Whether a description's flows would arrive on the interfaces, the backends and the core of
    /// an earlier subscription.
    pub fn can_follow(&self, earlier: &Holdings, description: &Description) -> bool {
        let Ok(demand) = Demand::of(description) else {
            return false;
        };
        let Ok(links) = self.links(demand.first_paths) else {
            return false;
        };

        let index_of = |link: &Option<Link>| link.as_ref().map(|link| link.index);
        let held_links = earlier.paths.iter().map(|path| index_of(&path.link));
        let can_serve = |(path, held): (usize, &HeldPath)| match &held.flows {
            HeldFlows::Sockets(_) => true,
            HeldFlows::Steered(claim) => {
                let flows = demand.flows_on(path, links.len());
                xdp_link(&flows, links[path].as_ref()).is_ok() && claim.can_reach(&flows)
            }
        };
        held_links.eq(links.iter().map(index_of)) && earlier.paths.iter().enumerate().all(can_serve)
    }

    /// Starts a description's flows arriving on the ports of an earlier subscription, for the same
    /// packet thread to read. The flows that both have are shared, and are not disturbed.
    ///
    /// It refuses flows for which a link has no room `besides` some that it goes on carrying.
    pub fn follow(
        &self,
        earlier: &Holdings,
        description: &Description,
        besides: Load,
    ) -> Result<Subscription> {
        let mut demand = Demand::of(description)?;
        demand.load = demand.load.map(|load| [load, besides].into_iter().sum());

        let mut subscription = Subscription::default();
        for (path, held) in earlier.paths.iter().enumerate() {
            let link = present_link(held);
            let link = link.as_ref();
            let flows = demand.flows_on(path, earlier.paths.len());
            demand.check_room(link, earlier.paths.len())?;
            if let Some(refusal) = link.and_then(|link| sent_from_here(&flows, link)) {
                return Err(refusal);
            }

            match &held.flows {
                HeldFlows::Steered(claim) => {
                    let link = xdp_link(&flows, link)?;
                    self.claim(&mut subscription, link, &flows, demand.max_udp, Some(claim))?;
                }
                HeldFlows::Sockets(sockets) => {
                    if let Some(refusal) = steered_elsewhere(&flows, link) {
                        return Err(refusal);
                    }
                    self.open_sockets(&mut subscription, &demand, &flows, link, sockets)?;
                }
            }
        }
        Ok(subscription)
    }

    /// Starts whatever any sender sends to one address arriving, in datagrams of up to `max_udp`.
    pub fn subscribe_address(
        &mut self,
        address: SocketAddrV4,
        max_udp: usize,
    ) -> Result<Subscription> {
        self.check_backend()?;
        let paths = [Path::to(address)];
        self.subscribe_to(&Demand {
            flows: vec![FlowOnPath {
                path: 0,
                flow: paths[0].clone(),
            }],
            first_paths: &paths,
            max_udp,
            bit_rate: 0.0,
            load: None,
        })
    }

    /// Binds the AF_XDP sockets of the one named interface and attaches the program, with no flow.
    ///
    /// Attaching can reset a link, so a long-running process does it once, before any stream, and
    /// gives the result to [`Listener::hold`](crate::runtime::Listener::hold). It is an error if
    /// AF_XDP cannot be used, whatever the backend may fall back to.
    pub fn open_interface(&mut self, max_udp: usize) -> Result<Subscription> {
        self.check_backend()?;
        if self.network.backend == BackendChoice::Udp {
            refuse!("UDP sockets cannot be opened without a flow; use `backend = auto` or xdp");
        }
        let [name] = &self.network.interfaces[..] else {
            refuse!("a port without a flow needs exactly one interface; give `iface`");
        };
        let link = self.network.in_place_of(Link::usable(name)?)?;

        let mut subscription = self.empty_subscription();
        self.claim(&mut subscription, &link, &[], max_udp, None)
            .map_err(|error| error.within("cannot use AF_XDP"))?;
        self.count += 1;
        Ok(subscription)
    }

    fn check_backend(&self) -> Result<()> {
        if self.network.backend == BackendChoice::Null {
            refuse!(
                "the null port only sends; receive with `backend = auto`, xdp or udp, or from \
                 `pcap`"
            );
        }
        Ok(())
    }

    fn empty_subscription(&self) -> Subscription {
        Subscription {
            core: self.count % self.cores,
            ..Subscription::default()
        }
    }

    fn subscribe_to(&mut self, demand: &Demand) -> Result<Subscription> {
        let links = self.links(demand.first_paths)?;

        let mut subscription = self.empty_subscription();
        for (path, link) in links.iter().enumerate() {
            demand.check_room(link.as_ref(), links.len())?;
            let flows = demand.flows_on(path, links.len());
            self.open_path(&mut subscription, demand, &flows, link.as_ref())?;
        }

        self.count += 1;
        Ok(subscription)
    }

    /// The interface of each path, or one for both. It is `None` where any interface may serve.
    fn links(&self, paths: &[Path]) -> Result<Vec<Option<Link>>> {
        let mut links = Vec::new();
        for (index, path) in paths.iter().enumerate() {
            links.push(match self.network.link(index)? {
                Some(named) => Some(named),
                None => Link::receiving(path.destination, &path.sources)?,
            });
        }
        self.network.check_paths(paths.len())?;

        links.dedup_by_key(|link| link.as_ref().map(|link| link.index));
        Ok(links)
    }

    /// Gives the subscription its next path, on the best backend that works.
    fn open_path(
        &self,
        subscription: &mut Subscription,
        demand: &Demand,
        flows: &[&Path],
        link: Option<&Link>,
    ) -> Result<()> {
        if let Some(refusal) = link.and_then(|link| sent_from_here(flows, link)) {
            return Err(refusal);
        }

        if let Some(link) = link
            && self.network.backend != BackendChoice::Udp
        {
            Claim::check_one_core(link, flows)?;
        }

        let xdp = self.network.try_xdp(|| {
            let link = xdp_link(flows, link)?;
            self.claim(subscription, link, flows, demand.max_udp, None)
        });
        if let Ok(Some(())) = xdp {
            return Ok(());
        }

        // Another process's steering is the better reason for a failure, and defeats UDP too.
        if let Some(refusal) = steered_elsewhere(flows, link) {
            return Err(refusal);
        }
        xdp?;

        self.open_sockets(subscription, demand, flows, link, &[])
    }

    /// Gives the subscription its next path, on UDP sockets, which may be among the `earlier`.
    fn open_sockets(
        &self,
        subscription: &mut Subscription,
        demand: &Demand,
        flows: &[&Path],
        link: Option<&Link>,
        earlier: &[Arc<FlowSocket>],
    ) -> Result<()> {
        let mut port = UdpIn::sharing(earlier, flows, demand.bit_rate, link)?;
        if self.network.singly {
            port = port.singly();
        }
        if let Some(shortfall) = port.shortfall() {
            log::warn!("{shortfall}");
        }
        subscription.add_sockets(port, link);
        Ok(())
    }

    /// Gives the subscription its next path, on AF_XDP.
    fn claim(
        &self,
        subscription: &mut Subscription,
        link: &Link,
        flows: &[&Path],
        max_udp: usize,
        earlier: Option<&Claim>,
    ) -> Result<()> {
        let is_choosing = self.network.backend == BackendChoice::Auto && earlier.is_none();
        // A bridge passes its packets up once and whole, so generic mode suits it.
        if is_choosing && !link.device()?.is_bridge() {
            refuse_stacked(link)?;
        }

        let request = ClaimRequest {
            link,
            flows,
            max_udp,
            // An SDP may leave MAXUDP out, and a later stream may have larger packets.
            takes_any_size: is_choosing,
            core: earlier.map_or(subscription.core, Claim::core),
            core_is_fixed: earlier.is_some() || !subscription.infos.is_empty(),
            earlier,
            busy_poll: self.network.busy_poll,
            duplex: self.network.duplex,
        };
        let (claim, opened) = or_in_copy_mode(link, || Claim::new(&request))?;
        subscription.add_claim(claim, link, opened);
        Ok(())
    }
}

/// Refuses a unicast address that is not this machine's.
fn check_own(destination: SocketAddrV4) -> Result<()> {
    let ip = *destination.ip();
    let is_for_any = ip.is_multicast() || ip.is_unspecified() || ip.is_broadcast();
    if is_for_any || Route::to(ip, None).is_ok_and(|route| route.local) {
        return Ok(());
    }
    Err(foreign_address(destination))
}

/// A path's interface as it is now, since its addresses may have changed.
fn present_link(path: &HeldPath) -> Option<Link> {
    let known = path.link.as_ref()?;
    Some(Link::named(&known.name).unwrap_or_else(|_| known.clone()))
}

/// The interface on which AF_XDP would see these flows, or the reason why it would not.
fn xdp_link<'a>(flows: &[&Path], link: Option<&'a Link>) -> Result<&'a Link> {
    let Some(link) = link else {
        refuse!(
            "it needs one interface, and {} names none; give `iface`",
            flows[0].destination.ip()
        );
    };
    let mut sources = flows.iter().flat_map(|flow| &flow.sources);
    if sources.any(|source| link.addresses.contains(source)) {
        refuse!("the sender is this machine, and only the kernel's stack loops its packets back");
    }
    Ok(link)
}
