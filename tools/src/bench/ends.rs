//! Opening the port at one end of a link, and describing that end.

use super::spread::Allowance;
use grainline_net::host::{Ethtool, Link, Machine, Placement, Role, Route};
use grainline_net::port::{Incoming, Network, Outgoing, PortInfo, Routing, Subscription, UdpIn};
use grainline_net::runtime::{
    ArrivingFlow, LeavingFlow, ReceivingCore, SendingCore, TrialReceiver, TrialSender,
};
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::Transport;
use grainline_proto::wire::udp::{IP_HEADER, UDP_HEADER};
use grainline_proto::{Result, fail};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};

/// The UDP port of the first flow, where both ends are on this machine.
pub const UDP_PORT: u16 = 5004;
/// A port is opened for datagrams of at least this size, however small the MTU.
const MIN_UDP: usize = 64;

/// One end of a link, as a report names it. The far end sends its own to the near end.
#[derive(Clone, Serialize, Deserialize)]
pub struct End {
    /// The machine that it is on.
    pub machine: Machine,
    /// Its port, in words.
    pub port: String,
    /// The driver of its NIC.
    pub driver: String,
    /// The name of its backend.
    pub backend: String,
    /// Whether AF_XDP runs in zero-copy mode there.
    pub zero_copy: bool,
    /// The core of its first packet thread.
    pub core: usize,
    /// All its packet threads. A far end of the first release names none.
    #[serde(default)]
    pub threads: Vec<Thread>,
    /// Why it uses fewer cores than it was given, if it does.
    #[serde(default)]
    pub fewer_cores: Option<String>,
    /// The most UDP payload that its MTU allows.
    pub largest: usize,
    /// The speed of its link in Mb/s, unless that is virtual.
    pub megabits: Option<u32>,
}

/// What one packet thread carries.
#[derive(Clone, Serialize, Deserialize)]
pub struct Thread {
    /// Its core.
    pub core: usize,
    /// Its queue of the NIC, if it has exactly one.
    pub queue: Option<u32>,
    /// The numbers of its flows.
    pub flows: Vec<usize>,
}

impl End {
    /// Describes an end by its first port. Call it in the port's network namespace.
    fn of(info: &PortInfo, threads: Vec<Thread>, fewer_cores: Option<String>) -> Self {
        if let Some(reason) = &fewer_cores {
            log::warn!("{reason}");
        }
        let link = info.link.as_ref();
        let driver = link.and_then(driver_of);

        Self {
            machine: Machine::this(),
            port: info.to_string(),
            driver: driver.unwrap_or_else(|| "loopback".to_owned()),
            backend: info.backend.to_string(),
            zero_copy: info.zero_copy,
            core: threads[0].core,
            threads,
            fewer_cores,
            largest: largest_udp(link) - UDP_HEADER,
            megabits: link.and_then(Link::megabits),
        }
    }
}

fn driver_of(link: &Link) -> Option<String> {
    let nic = Ethtool::of(&link.device().ok()?.name).ok()?;
    Some(nic.driver()?.name)
}

/// Returns the largest datagram that a link's MTU allows, with its UDP header.
fn largest_udp(link: Option<&Link>) -> usize {
    match link {
        Some(link) => link
            .mtu
            .saturating_sub(IP_HEADER)
            .clamp(MIN_UDP, EXTENDED_UDP),
        None => EXTENDED_UDP,
    }
}

/// Returns the name of the interface that has this address of ours.
pub fn interface_of(address: Ipv4Addr) -> Result<String> {
    match Link::receiving(SocketAddrV4::new(address, UDP_PORT), &[])? {
        Some(link) => Ok(link.name),
        None => fail!("no interface has the address {address}"),
    }
}

/// A sender or a receiver that is ready for trials.
pub struct Opened<T> {
    /// The sender or the receiver.
    pub port: T,
    /// Its description.
    pub end: End,
}

/// Has UDP move one packet at a time, as a measurement needs.
fn unbatched(network: &Network) -> Network {
    Network {
        singly: true,
        ..network.clone()
    }
}

/// The way to a far end.
struct Way {
    network: Network,
    link: Link,
    destination: Ipv4Addr,
}

impl Way {
    fn to(destination: Ipv4Addr, network: &Network) -> Result<Self> {
        let named_link = match network.interfaces.first() {
            Some(name) => Some(Link::usable(name)?),
            None => None,
        };
        Ok(Self {
            network: unbatched(network),
            link: Route::to(destination, named_link.as_ref())?.link,
            destination,
        })
    }

    /// Opens one core's port, for the largest packets that the link allows, and with no flow yet.
    /// The ports that follow are of the same kind.
    fn open(&mut self, queue: u32, placement: Placement) -> Result<SendingCore> {
        let max_udp = largest_udp(Some(&self.link));
        let outgoing = self
            .network
            .open_send_ports(&[self.destination], max_udp, queue)?;
        self.network = self.network.like(&outgoing.infos());

        Ok(SendingCore {
            largest: largest_udp(info_of(&outgoing).link.as_ref()) - UDP_HEADER,
            outgoing,
            flows: Vec::new(),
            placement,
        })
    }
}

fn info_of(outgoing: &Outgoing) -> &PortInfo {
    outgoing.ports[0].info()
}

fn add_flow(core: &mut SendingCore, number: usize, address: SocketAddrV4) -> Result<()> {
    let routing = Routing::to_address(address, &core.outgoing.infos())?;
    core.flows.push(LeavingFlow { number, routing });
    Ok(())
}

/// Opens a sender of a flow to each address, on as many of its cores as get a queue.
pub fn open_sender(
    addresses: &[SocketAddrV4],
    network: &Network,
    allowance: Allowance,
) -> Result<Opened<TrialSender>> {
    let mut way = Way::to(*addresses[0].ip(), network)?;
    let mut placements = allowance.placements(Role::Send, Some(&way.link))?;
    placements.truncate(addresses.len());

    let mut cores = Vec::new();
    let mut fewer_cores = None;
    for (queue, placement) in (0..).zip(placements) {
        match way.open(queue, placement) {
            Ok(core) => cores.push(core),
            Err(error) if cores.is_empty() => return Err(error),
            Err(error) => {
                fewer_cores = Some(format!("sending uses only {queue} of the cores: {error}"));
                break;
            }
        }
    }

    let count = cores.len();
    for (number, &address) in addresses.iter().enumerate() {
        add_flow(&mut cores[number % count], number, address)?;
    }

    let describe = |core: &SendingCore| Thread {
        core: core.placement.core,
        queue: info_of(&core.outgoing).queue,
        flows: core.flows.iter().map(|flow| flow.number).collect(),
    };
    let threads = cores.iter().map(describe).collect();
    Ok(Opened {
        end: End::of(info_of(&cores[0].outgoing), threads, fewer_cores),
        port: TrialSender { cores },
    })
}

/// Has each of a receiver's cores send its flows back, each to the address with its number.
pub fn add_reflectors(
    receiver: &mut TrialReceiver,
    addresses: &[SocketAddrV4],
    network: &Network,
) -> Result<()> {
    let mut way = Way::to(*addresses[0].ip(), network)?;
    for (queue, core) in (0..).zip(&mut receiver.cores) {
        let mut reflector = way.open(queue, core.placement.clone())?;
        for flow in &core.flows {
            add_flow(&mut reflector, flow.number, addresses[flow.number])?;
        }
        core.reflector = Some(reflector);
    }
    Ok(())
}

/// Opens a receiver of a flow at each address, for the largest packets that its link allows.
pub fn open_receiver(
    addresses: &[SocketAddrV4],
    network: &Network,
    allowance: Allowance,
) -> Result<Opened<TrialReceiver>> {
    let link = match network.interfaces.first() {
        Some(name) if addresses[0].ip().is_multicast() => Some(Link::usable(name)?),
        _ => Link::receiving(addresses[0], &[])?,
    };
    let max_udp = largest_udp(link.as_ref());
    let placements = allowance.placements(Role::Receive, link.as_ref())?;

    let mut network = unbatched(network);
    let mut flows = Vec::new();
    for (number, &address) in addresses.iter().enumerate() {
        let mut incoming = Incoming::on_core(network.clone(), number % placements.len());
        let subscription = incoming.subscribe_address(address, max_udp)?;
        network = network.like(&subscription.infos);
        flows.push(ArrivingFlow {
            number,
            udp_port: address.port(),
            subscription,
        });
    }
    Ok(receiver_of(flows, placements))
}

/// Opens UDP sockets at free ports of loopback. Also returns the addresses that they were given.
pub fn open_loopback_receiver(
    count: usize,
    allowance: Allowance,
) -> Result<(Opened<TrialReceiver>, Vec<SocketAddrV4>)> {
    let any_port = Transport::to(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
    let placements = allowance.placements(Role::Receive, None)?;

    let mut flows = Vec::new();
    let mut addresses = Vec::new();
    for number in 0..count {
        let socket = UdpIn::open(&[&any_port.paths[0]], 0.0, None)?.singly();
        let udp_port = socket.local_port().unwrap_or(UDP_PORT);
        addresses.push(SocketAddrV4::new(Ipv4Addr::LOCALHOST, udp_port));

        let mut subscription = Subscription::of(Box::new(socket));
        subscription.core = number % placements.len();
        flows.push(ArrivingFlow {
            number,
            udp_port,
            subscription,
        });
    }
    Ok((receiver_of(flows, placements), addresses))
}

/// Gives each flow to the core that its packets reach, which is an index into `placements`.
fn receiver_of(mut flows: Vec<ArrivingFlow>, placements: Vec<Placement>) -> Opened<TrialReceiver> {
    let wanted = placements.len().min(flows.len());
    let mut cores = Vec::new();
    for (index, placement) in placements.into_iter().enumerate() {
        let is_its = |flow: &mut ArrivingFlow| flow.subscription.core == index;
        let flows: Vec<_> = flows.extract_if(.., is_its).collect();
        if !flows.is_empty() {
            cores.push(ReceivingCore {
                flows,
                reflector: None,
                placement,
            });
        }
    }

    let describe = |core: &ReceivingCore| Thread {
        core: core.placement.core,
        queue: core.flows[0].subscription.infos[0].queue,
        flows: core.flows.iter().map(|flow| flow.number).collect(),
    };
    let threads = cores.iter().map(describe).collect();
    let fewer_cores = (cores.len() < wanted).then(|| {
        format!(
            "receiving uses only {} of the cores: the NIC cannot steer flows to more queues",
            cores.len()
        )
    });
    Opened {
        end: End::of(
            &cores[0].flows[0].subscription.infos[0],
            threads,
            fewer_cores,
        ),
        port: TrialReceiver { cores },
    }
}
