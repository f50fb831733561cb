//! Routes and neighbours, as the kernel has them.

use super::{Link, clock, netlink};
use crate::media::MILLISECOND;
use crate::wire::udp::Mac;
use crate::{Context, Result, fail, refuse};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use std::net::{Ipv4Addr, SocketAddrV4};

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

    /// The Ethernet address of a unicast next hop. The kernel is made to ask for it if it does not know.
    pub fn next_mac(&self) -> Result<Mac> {
        const DISCARD_PORT: u16 = 9;
        let Self { link, next_hop, .. } = self;
        // Another port of this machine would not answer its own ARP.
        if let Some(own) = Link::all()?.iter().find(|own| own.addresses.contains(next_hop)) {
            return Ok(own.mac);
        }
        for attempt in 0..400 {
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
