//! A receiver's way in: the ports that its flows arrive on, opened as they are first needed.

use super::select::BackendChoice;
use super::xdp::{Claim, XdpIn};
use super::{Backlog, Network, Polled, PortDrops, PortInfo, ReceivePort, UdpIn};
use crate::host::{Link, Load};
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{Description, Path};
use grainline_proto::{Result, refuse};
use grainline_proto::{media::TaiTime, wire::udp::Datagram};

/// A port that only one subscription reads.
pub struct OwnPort {
    /// The ST 2022-7 path that its packets belong to: 0 or 1.
    pub path: usize,
    /// The port itself.
    pub port: Box<dyn ReceivePort>,
}

/// A description's flows, arriving. Dropping it leaves them.
#[derive(Default)]
pub struct Subscription {
    /// Which of the listener's cores its packets reach.
    pub core: usize,
    /// One for each path, or one for both.
    pub infos: Vec<PortInfo>,
    /// Ports that only it reads, each with its path.
    pub own: Vec<OwnPort>,
    /// Ports that were opened for it, and that later subscriptions on its core share.
    pub shared: Vec<Box<dyn ReceivePort>>,
    /// What came before a receiver was ready.
    pub backlog: Backlog,
    claims: Vec<Claim>,
}

impl Subscription {
    /// One port for everything, such as a capture file.
    pub fn of(port: Box<dyn ReceivePort>) -> Self {
        Self {
            infos: vec![port.info().clone()],
            own: vec![OwnPort { path: 0, port }],
            ..Self::default()
        }
    }

    /// Reads a batch from each port, with its path, before any listener has them.
    pub fn poll(&mut self, deliver: &mut dyn FnMut(usize, &Datagram, TaiTime)) -> Result<Polled> {
        let (second, mut polled) = (self.infos.get(1), Polled::Idle);
        let shared = self
            .shared
            .iter_mut()
            .map(|port| (usize::from(second == Some(port.info())), port));
        for (path, port) in shared.chain(self.own.iter_mut().map(|own| (own.path, &mut own.port))) {
            polled = Some(port.poll(&mut |datagram, time| deliver(path, datagram, time))?)
                .filter(|&own| own != Polled::Idle)
                .unwrap_or(polled);
        }
        Ok(polled)
    }

    /// If the backlog overflowed, empties the rings too, so that the stream is joined afresh and not with a gap.
    pub fn skip_stale(&mut self) -> Result<()> {
        let mut polls = 0..if self.backlog.has_overflowed() {
            10_000
        } else {
            0
        };
        while polls.next().is_some() && self.poll(&mut |_, _, _| {})? == Polled::Packets {}
        Ok(())
    }

    /// What its ports have lost or turned away since it was made. Not for the packet path.
    ///
    /// `filtered` and `wrong_queue` count only its own flows' packets. AF_XDP rings are shared by
    /// all the streams on a core, and the kernel does not say whose packet found a ring full. So
    /// `overflow` there counts every stream's, and each subscription that was open at the time
    /// reports it. The same holds for `unreadable` and `hardware_stamps`. A stream's own loss
    /// shows in its sequence numbers.
    pub fn drops(&self) -> PortDrops {
        self.own
            .iter()
            .map(|own| own.port.drops())
            .chain(self.claims.iter().map(Claim::drops))
            .sum()
    }

    /// Whether a card holds steering rules for it, which take a privilege to remove.
    pub fn has_rules(&self) -> bool {
        self.claims.iter().any(Claim::has_rules)
    }
}

/// The receiving side of a process.
pub struct Incoming {
    network: Network,
    cores: usize,
    /// Subscriptions so far, which take the cores in turn.
    count: usize,
}

impl Incoming {
    /// Flows are spread over `cores` where the card can steer them to queues.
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

    pub fn subscribe(&mut self, description: &Description) -> Result<Subscription> {
        if self.network.backend == BackendChoice::Null {
            refuse!(
                "the null port only sends; receive with --backend auto, xdp or udp, or from --pcap"
            );
        }
        let mut links = Vec::new();
        for (index, path) in description.first_paths()?.iter().enumerate() {
            links.push(self.network.link(index)?.map_or_else(
                || Link::receiving(path.destination, &path.sources),
                |link| Ok(Some(link)),
            )?);
        }
        self.network.check_paths(links.len())?;
        let paths = links.len();
        links.dedup_by_key(|link| link.as_ref().map(|link| link.index));
        let mut subscription = Subscription {
            core: self.count % self.cores,
            ..Subscription::default()
        };
        for (index, link) in links.iter().enumerate() {
            let all = description
                .transports()
                .flat_map(|(_, transport)| transport.paths.iter().enumerate());
            let flows: Vec<&Path> = all
                .filter(|path| links.len() == 1 || path.0 == index)
                .map(|path| path.1)
                .collect();
            let (Load { packets, bytes }, copies) = (
                traffic(description, Fit::default()),
                (paths / links.len()) as f64,
            );
            link.iter().try_for_each(|link| {
                link.carry(Load {
                    packets: packets * copies,
                    bytes: bytes * copies,
                })
            })?;
            self.open(&mut subscription, description, &flows, index, link.as_ref())?;
        }
        self.count += 1;
        Ok(subscription)
    }

    fn open(
        &self,
        subscription: &mut Subscription,
        description: &Description,
        flows: &[&Path],
        path: usize,
        link: Option<&Link>,
    ) -> Result<()> {
        // Only the first path is free to choose the core.
        let wanted = (subscription.core, path == 0);
        let is_local = |link: &Link| {
            flows
                .iter()
                .flat_map(|flow| &flow.sources)
                .any(|source| link.addresses.contains(source))
        };
        link.and_then(|link| super::xdp::sent_from_here(flows, link))
            .map_or(Ok(()), Err)?;
        let xdp = self.network.try_xdp(|| match link {
            Some(link) if is_local(link) => {
                refuse!(
                    "the sender is this machine, and only the kernel's stack loops its packets back"
                )
            }
            Some(link) => XdpIn::subscribe(
                link,
                flows,
                description.max_udp(),
                wanted,
                self.network.busy_poll,
            ),
            None => refuse!(
                "it needs one interface, and {} names none; give --iface",
                flows[0].destination.ip()
            ),
        });
        match xdp.map_err(|error| super::xdp::steered_elsewhere(flows, link).unwrap_or(error))? {
            Some((claim, opened)) => {
                subscription.core = claim.core;
                subscription.infos.push(claim.info().clone());
                subscription
                    .shared
                    .extend(opened.map(|port| Box::new(port) as Box<dyn ReceivePort>));
                subscription.claims.push(claim);
            }
            None => {
                super::xdp::steered_elsewhere(flows, link).map_or(Ok(()), Err)?;
                let port = UdpIn::open(flows, description.video_bits_per_second(), link)?;
                let port = if self.network.singly {
                    port.singly()
                } else {
                    port
                };
                port.shortfall()
                    .inspect(|shortfall| log::warn!("{shortfall}"));
                subscription.infos.push(port.info().clone());
                subscription.own.push(OwnPort {
                    path,
                    port: Box::new(port),
                });
            }
        }
        Ok(())
    }
}
