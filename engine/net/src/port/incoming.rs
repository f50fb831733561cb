//! A receiver's way in: the ports that its flows arrive on, opened as they are first needed.

use super::receive_port::ReceivePort;
use super::select::{BackendChoice, Network, load_on_each_link};
use super::subscription::{OwnPort, Subscription};
use super::udp::UdpIn;
use super::xdp::{Claim, ClaimRequest, sent_from_here, steered_elsewhere};
use crate::host::{Link, Load};
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{Description, Path};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

/// What the ports must know of a stream.
struct Demand<'a> {
    /// Each flow's paths.
    flows: Vec<&'a [Path]>,
    /// The paths of the flow that has the most, which choose the interfaces.
    first_paths: &'a [Path],
    max_udp: usize,
    /// The video's bit rate, or 0 if that is not known.
    bit_rate: f64,
    /// What each path carries, if that is known.
    load: Option<Load>,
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
        let transports = description.transports();
        self.subscribe_to(&Demand {
            flows: transports
                .map(|(_, transport)| &transport.paths[..])
                .collect(),
            first_paths: description.first_paths()?,
            max_udp: description.max_udp(),
            bit_rate: description.video_bits_per_second(),
            load: Some(traffic(description, Fit::default())),
        })
    }

    /// Starts whatever any sender sends to one address arriving, in datagrams of up to `max_udp`.
    pub fn subscribe_address(
        &mut self,
        address: SocketAddrV4,
        max_udp: usize,
    ) -> Result<Subscription> {
        self.check_backend()?;
        let paths = [Path {
            destination: address,
            sources: Vec::new(),
        }];
        self.subscribe_to(&Demand {
            flows: vec![&paths],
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
        let link = Link::usable(name)?;

        let mut subscription = self.empty_subscription();
        self.claim(&mut subscription, &link, &[], max_udp)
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
            if let (Some(link), Some(load)) = (link, demand.load) {
                link.carry(load_on_each_link(
                    load,
                    demand.first_paths.len(),
                    links.len(),
                ))?;
            }
            let flows: Vec<&Path> = if links.len() == 1 {
                demand.flows.iter().copied().flatten().collect()
            } else {
                demand
                    .flows
                    .iter()
                    .filter_map(|paths| paths.get(path))
                    .collect()
            };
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

        let xdp = self.network.try_xdp(|| {
            let link = xdp_link(flows, link)?;
            self.claim(subscription, link, flows, demand.max_udp)
        });
        if let Ok(Some(())) = xdp {
            return Ok(());
        }

        // Another process's steering is the better reason for a failure, and defeats UDP too.
        if let Some(refusal) = steered_elsewhere(flows, link) {
            return Err(refusal);
        }
        xdp?;

        let mut port = UdpIn::open(flows, demand.bit_rate, link)?;
        if self.network.singly {
            port = port.singly();
        }
        if let Some(shortfall) = port.shortfall() {
            log::warn!("{shortfall}");
        }
        let path = subscription.infos.len();
        subscription.infos.push(port.info().clone());
        subscription.own.push(OwnPort {
            path,
            port: Box::new(port),
        });
        Ok(())
    }

    /// Gives the subscription its next path, on AF_XDP.
    fn claim(
        &self,
        subscription: &mut Subscription,
        link: &Link,
        flows: &[&Path],
        max_udp: usize,
    ) -> Result<()> {
        let (claim, opened) = Claim::new(&ClaimRequest {
            link,
            flows,
            max_udp,
            core: subscription.core,
            core_is_fixed: !subscription.infos.is_empty(),
            busy_poll: self.network.busy_poll,
            duplex: self.network.duplex,
        })?;
        subscription.add_claim(claim, opened);
        Ok(())
    }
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
