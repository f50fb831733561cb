//! Opening the port at one end of a link, and describing that end.

use crate::args::NetworkOptions;
use grainline_net::host::{Ethtool, Link, Machine, Placement, Role, Route};
use grainline_net::port::{Incoming, Network, PortInfo, Routing, Subscription, UdpIn};
use grainline_net::runtime::{TrialReceiver, TrialSender};
use grainline_proto::Result;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::Transport;
use grainline_proto::wire::udp::{IP_HEADER, UDP_HEADER};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};

/// The UDP port of the test traffic, where both ends are on this machine.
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
    /// The core of its packet thread.
    pub core: usize,
    /// The most UDP payload that its MTU allows.
    pub largest: usize,
    /// The speed of its link in Mb/s, unless that is virtual.
    pub megabits: Option<u32>,
}

impl End {
    /// Describes a port. Call it in the port's network namespace.
    fn of(info: &PortInfo, core: usize) -> Self {
        let link = info.link.as_ref();
        let driver = link.and_then(driver_of);

        Self {
            machine: Machine::this(),
            port: info.to_string(),
            driver: driver.unwrap_or_else(|| "loopback".to_owned()),
            backend: info.backend.to_string(),
            zero_copy: info.zero_copy,
            core,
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

/// Opens a port that sends to `address`, for the largest packets that its link allows.
pub fn open_sender(
    address: SocketAddrV4,
    network: &Network,
    options: &NetworkOptions,
) -> Result<Opened<TrialSender>> {
    let named_link = match network.interfaces.first() {
        Some(name) => Some(Link::usable(name)?),
        None => None,
    };
    let route = Route::to(*address.ip(), named_link.as_ref())?;
    let max_udp = largest_udp(Some(&route.link));
    let placement = options.placement(Role::Send)?;

    let outgoing = unbatched(network).open_send_ports(&[*address.ip()], max_udp, 0)?;
    let infos = outgoing.infos();
    let routing = Routing::to_address(address, &infos)?;

    let end = End::of(&infos[0], placement.core);
    let port = TrialSender {
        outgoing,
        routing,
        largest: end.largest,
        placement,
    };
    Ok(Opened { port, end })
}

/// Opens a port that receives at `address`, for the largest packets that its link allows.
pub fn open_receiver(
    address: SocketAddrV4,
    network: &Network,
    options: &NetworkOptions,
) -> Result<Opened<TrialReceiver>> {
    let max_udp = largest_udp(Link::receiving(address, &[])?.as_ref());
    let placement = options.placement(Role::Receive)?;

    let mut incoming = Incoming::new(unbatched(network), 1);
    let subscription = incoming.subscribe_address(address, max_udp)?;
    Ok(receiver_of(subscription, placement))
}

/// Opens a UDP socket at any free port of loopback. Also returns the address that it was given.
pub fn open_loopback_receiver(
    options: &NetworkOptions,
) -> Result<(Opened<TrialReceiver>, SocketAddrV4)> {
    let any_port = Transport::to(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
    let socket = UdpIn::open(&[&any_port.paths[0]], 0.0, None)?.singly();
    let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, socket.local_port().unwrap_or(UDP_PORT));

    let subscription = Subscription::of(Box::new(socket));
    let placement = options.placement(Role::Receive)?;
    Ok((receiver_of(subscription, placement), address))
}

fn receiver_of(subscription: Subscription, placement: Placement) -> Opened<TrialReceiver> {
    Opened {
        end: End::of(&subscription.infos[0], placement.core),
        port: TrialReceiver {
            subscription,
            placement,
        },
    }
}
