//! Routes and neighbours, as the kernel has them.

use super::{Link, netlink};
use grainline_proto::wire::udp::Mac;
use grainline_proto::{Context, Result, fail, refuse};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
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
        if let Some(link) = through.filter(|link| !link.up) {
            let source = link
                .addresses
                .first()
                .copied()
                .unwrap_or(Ipv4Addr::UNSPECIFIED);
            return Ok(Route {
                link: link.clone(),
                source,
                next_hop: destination,
                local: false,
            });
        }
        let mut request = RouteMessage::default();
        (
            request.header.address_family,
            request.header.destination_prefix_length,
        ) = (AddressFamily::Inet, 32);
        request
            .attributes
            .push(RouteAttribute::Destination(RouteAddress::Inet(destination)));
        request
            .attributes
            .extend(through.map(|link| RouteAttribute::Oif(link.index)));
        let reply = netlink::request(Message::GetRoute(request), 0)
            .map(|replies| replies.into_iter().next());
        let Ok(Some(Message::NewRoute(reply))) = reply else {
            refuse!(
                "there is no route to {destination}; name the interface with --iface, or add a route"
            );
        };
        let (mut index, mut source, mut next_hop) = (0, Ipv4Addr::UNSPECIFIED, destination);
        for attribute in reply.attributes {
            match attribute {
                RouteAttribute::Oif(found) => index = found,
                RouteAttribute::PrefSource(RouteAddress::Inet(found)) => source = found,
                RouteAttribute::Gateway(RouteAddress::Inet(found))
                    if !destination.is_multicast() =>
                {
                    next_hop = found
                }
                _ => {}
            }
        }
        let Some(link) = Link::all()?.into_iter().find(|link| link.index == index) else {
            fail!("the interface towards {destination} has gone");
        };
        if source.is_unspecified() {
            source = link.addresses.first().copied().unwrap_or(source);
        }
        Ok(Route {
            link,
            source,
            next_hop,
            local: reply.header.kind == RouteType::Local,
        })
    }

    /// The Ethernet address of a unicast next hop, if the kernel has one. The kernel never sees AF_XDP's packets, so
    /// it is prompted to ask where it does not know, or has not heard lately.
    pub fn next_mac(&self) -> Result<Option<Mac>> {
        const DISCARD_PORT: u16 = 9;
        // Another port of this machine would not answer its own ARP.
        if let Some(own) = Link::all()?
            .iter()
            .find(|own| own.addresses.contains(&self.next_hop))
        {
            return Ok(Some(own.mac));
        }
        let entry = self.neighbour()?;
        if entry.as_ref().is_none_or(|entry| {
            matches!(
                entry.header.state,
                NeighbourState::Stale | NeighbourState::Failed
            )
        }) {
            let prompt = || {
                let socket =
                    socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
                socket.bind_device(Some(self.link.name.as_bytes()))?;
                socket.send_to(&[], &SocketAddrV4::new(self.next_hop, DISCARD_PORT).into())
            };
            // It fails on a link that is down, where there is no answer to be had.
            _ = prompt();
        }
        Ok(entry
            .into_iter()
            .flat_map(|entry| entry.attributes)
            .find_map(|attribute| match attribute {
                NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok(),
                _ => None,
            }))
    }

    fn neighbour(&self) -> Result<Option<NeighbourMessage>> {
        let replies = netlink::dump(Message::GetNeighbour(NeighbourMessage::default()))
            .or_failed("cannot list neighbours")?;
        let wanted = NeighbourAttribute::Destination(NeighbourAddress::Inet(self.next_hop));
        Ok(replies.into_iter().find_map(|reply| match reply {
            Message::NewNeighbour(entry)
                if entry.header.ifindex == self.link.index
                    && entry.attributes.contains(&wanted) =>
            {
                Some(entry)
            }
            _ => None,
        }))
    }
}
