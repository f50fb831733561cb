//! Network interfaces, routes and neighbours, as the kernel has them.

use super::{clock, netlink};
use crate::media::MILLISECOND;
use crate::wire::udp::{Mac, multicast_mac};
use crate::{Context, Error, Result, fail, refuse};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: usize,
    pub up: bool,
    pub carrier: bool,
    pub ethernet: bool,
    /// The kind of a virtual interface, such as `veth`.
    pub kind: Option<String>,
    /// The receive queues that exist. The driver may use fewer.
    pub queues: u32,
    pub addresses: Vec<Ipv4Addr>,
}

impl Link {
    pub fn all() -> Result<Vec<Link>> {
        let doing = "cannot list the network interfaces";
        let links = netlink::dump(Message::GetLink(LinkMessage::default())).or_failed(doing)?;
        let links =
            links.into_iter().filter_map(|reply| if let Message::NewLink(link) = reply { Some(link) } else { None });
        let mut links: Vec<Link> = links.map(Self::from_message).collect();
        for reply in netlink::dump(Message::GetAddress(AddressMessage::default())).or_failed(doing)? {
            let Message::NewAddress(message) = reply else { continue };
            let Some(link) = links.iter_mut().find(|link| link.index == message.header.index) else { continue };
            for attribute in message.attributes {
                if let AddressAttribute::Local(IpAddr::V4(address)) = attribute {
                    link.addresses.push(address);
                }
            }
        }
        Ok(links)
    }

    fn from_message(message: LinkMessage) -> Self {
        let mut link = Link {
            index: message.header.index,
            up: message.header.flags.contains(LinkFlags::Up),
            carrier: message.header.flags.contains(LinkFlags::LowerUp),
            ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Link::default()
        };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(bytes) => link.mac = bytes.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => link.mtu = mtu as usize,
                LinkAttribute::NumRxQueues(queues) => link.queues = queues,
                LinkAttribute::LinkInfo(items) => {
                    link.kind = items
                        .iter()
                        .find_map(|item| if let LinkInfo::Kind(kind) = item { Some(kind.to_string()) } else { None });
                }
                _ => {}
            }
        }
        link
    }

    pub fn named(name: &str) -> Result<Link> {
        let all = Self::all()?;
        let names: Vec<_> = all.iter().map(|link| link.name.as_str()).collect();
        let missing = || Error::input(format!("there is no interface {name:?}; this machine has {}", names.join(", ")));
        all.iter().find(|link| link.name == name).cloned().ok_or_else(missing)
    }

    /// The same, and it must be up.
    pub fn usable(name: &str) -> Result<Link> {
        let link = Self::named(name)?;
        if !link.up {
            fail!("the interface {name} is down; bring it up with `ip link set {name} up`");
        }
        Ok(link)
    }

    /// The interface on which packets to `address` arrive, if that is one interface.
    pub fn receiving(address: Ipv4Addr) -> Result<Option<Link>> {
        if address.is_multicast() {
            return Ok(Some(Route::to(address, None)?.link));
        }
        Ok(Self::all()?.into_iter().find(|link| link.addresses.contains(&address)))
    }
}

/// How packets reach an address.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    pub link: Link,
    pub source: Ipv4Addr,
    /// The address itself, or the router on the way to it.
    next_hop: Ipv4Addr,
    /// The address is this machine's own.
    pub local: bool,
}

impl Route {
    pub fn to(destination: Ipv4Addr, through: Option<&Link>) -> Result<Route> {
        let mut request = RouteMessage::default();
        (request.header.address_family, request.header.destination_prefix_length) = (AddressFamily::Inet, 32);
        request.attributes.push(RouteAttribute::Destination(RouteAddress::Inet(destination)));
        request.attributes.extend(through.map(|link| RouteAttribute::Oif(link.index)));
        let reply = netlink::request(Message::GetRoute(request), 0).map(|replies| replies.into_iter().next());
        let Ok(Some(Message::NewRoute(reply))) = reply else {
            refuse!("there is no route to {destination}; name the interface with --iface, or add a route");
        };
        let (mut index, mut source, mut next_hop) = (0, Ipv4Addr::UNSPECIFIED, destination);
        for attribute in reply.attributes {
            match attribute {
                RouteAttribute::Oif(found) => index = found,
                RouteAttribute::PrefSource(RouteAddress::Inet(found)) => source = found,
                RouteAttribute::Gateway(RouteAddress::Inet(found)) if !destination.is_multicast() => next_hop = found,
                _ => {}
            }
        }
        let Some(link) = Link::all()?.into_iter().find(|link| link.index == index) else {
            fail!("the interface towards {destination} has gone");
        };
        if source.is_unspecified() {
            source = link.addresses.first().copied().unwrap_or(source);
        }
        Ok(Route { link, source, next_hop, local: reply.header.kind == RouteType::Local })
    }

    /// The Ethernet address to send to. The kernel is made to ask for it if it does not know.
    pub fn next_mac(&self) -> Result<Mac> {
        const DISCARD_PORT: u16 = 9;
        let Self { link, next_hop, .. } = self;
        if next_hop.is_multicast() {
            return Ok(multicast_mac(*next_hop));
        }
        for attempt in 0..300 {
            if let Some(mac) = self.known_neighbour()? {
                return Ok(mac);
            }
            if attempt == 0 {
                let ask = || {
                    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
                    socket.bind_device(Some(link.name.as_bytes()))?;
                    socket.send_to(&[], &SocketAddrV4::new(*next_hop, DISCARD_PORT).into())
                };
                ask().or_failed(format_args!("cannot reach {next_hop} on {}", link.name))?;
            }
            clock::sleep(10 * MILLISECOND);
        }
        fail!("{next_hop} does not answer ARP on {}; check the address and the cable", link.name)
    }

    fn known_neighbour(&self) -> Result<Option<Mac>> {
        let replies =
            netlink::dump(Message::GetNeighbour(NeighbourMessage::default())).or_failed("cannot list neighbours")?;
        let wanted = NeighbourAttribute::Destination(NeighbourAddress::Inet(self.next_hop));
        Ok(replies.into_iter().find_map(|reply| match reply {
            Message::NewNeighbour(entry)
                if entry.header.ifindex == self.link.index && entry.attributes.contains(&wanted) =>
            {
                entry.attributes.into_iter().find_map(|attribute| match attribute {
                    NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok(),
                    _ => None,
                })
            }
            _ => None,
        }))
    }
}
