//! Routes and neighbours, as the kernel has them.

use super::link::Link;
use super::netlink;
use grainline_proto::wire::udp::Mac;
use grainline_proto::{Context, Result, fail, refuse};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};

/// The UDP port of the service that throws away whatever it is sent.
const DISCARD_PORT: u16 = 9;
/// Loopback has this index in every network namespace.
const LOOPBACK_INDEX: u32 = 1;

/// How packets reach an address.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The interface that they leave by.
    pub link: Link,
    /// The address that they are sent from. It is unspecified if the interface has none.
    pub source: Ipv4Addr,
    /// The address itself, or the router on the way to it.
    next_hop: Ipv4Addr,
    /// Whether the address is this machine's own.
    pub local: bool,
}

impl Route {
    /// Looks up the route to an address, through one interface if that is given.
    pub fn to(destination: Ipv4Addr, through: Option<&Link>) -> Result<Route> {
        if let Some(link) = through {
            link.check_reaches(destination)?;
        }

        // The kernel has no route through an interface that is down, but it may come up later.
        if let Some(link) = through
            && !link.up
        {
            return Ok(Route {
                link: link.clone(),
                source: first_address(link),
                next_hop: destination,
                local: false,
            });
        }

        // The addresses and the routes of a bond's or a bridge's port are its master's.
        if let Some(port) = through
            && let master = port.outermost()?
            && master.index != port.index
        {
            return Ok(Route {
                link: port.clone(),
                ..Self::to(destination, Some(&master))?
            });
        }

        let Some(reply) = ask_kernel(destination, through) else {
            refuse!(
                "there is no route to {destination}; name the interface with `iface`, or add a \
                 route"
            );
        };

        let mut index = 0;
        let mut source = Ipv4Addr::UNSPECIFIED;
        let mut next_hop = destination;
        for attribute in reply.attributes {
            match attribute {
                RouteAttribute::Oif(found) => index = found,
                RouteAttribute::PrefSource(RouteAddress::Inet(found)) => source = found,
                RouteAttribute::Gateway(RouteAddress::Inet(router))
                    if !destination.is_multicast() =>
                {
                    next_hop = router;
                }
                _ => {}
            }
        }

        let Some(link) = Link::with_index(index)? else {
            fail!("the interface towards {destination} has gone");
        };
        if source.is_unspecified() {
            source = first_address(&link);
        }
        Ok(Route {
            link,
            source,
            next_hop,
            local: reply.header.kind == RouteType::Local,
        })
    }

    /// Returns the Ethernet address of a unicast next hop, if the kernel has one.
    ///
    /// The kernel never sees AF_XDP's packets. So it is prompted to ask where it does not know, or
    /// has not heard lately, and a later call finds the answer.
    pub fn next_mac(&self) -> Result<Option<Mac>> {
        // Another interface of this machine would not answer its own ARP.
        if let Some(own) = Link::with_address(self.next_hop)? {
            return Ok(Some(own.mac));
        }

        let link = self.link.outermost()?;
        let neighbour = self.neighbour(&link)?;
        let state = neighbour.as_ref().map(|entry| entry.header.state);
        if let None | Some(NeighbourState::Stale | NeighbourState::Failed) = state {
            // It fails on a link that is down, where there is no answer to be had.
            _ = self.prompt_arp(&link);
        }
        Ok(neighbour.and_then(mac_of))
    }

    /// Finds the next hop in the kernel's table of neighbours.
    fn neighbour(&self, link: &Link) -> Result<Option<NeighbourMessage>> {
        let replies = netlink::dump(Message::GetNeighbour(NeighbourMessage::default()))
            .or_failed("cannot list neighbours")?;

        let wanted = NeighbourAttribute::Destination(NeighbourAddress::Inet(self.next_hop));
        for reply in replies {
            if let Message::NewNeighbour(entry) = reply
                && entry.header.ifindex == link.index
                && entry.attributes.contains(&wanted)
            {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Sends the next hop an empty datagram, for which the kernel must find its Ethernet address.
    fn prompt_arp(&self, link: &Link) -> io::Result<()> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.bind_device(Some(link.name.as_bytes()))?;
        socket.send_to(&[], &SocketAddrV4::new(self.next_hop, DISCARD_PORT).into())?;
        Ok(())
    }
}

impl Link {
    /// Refuses a loopback address on any other interface, for which the kernel would give a route.
    pub(crate) fn check_reaches(&self, address: Ipv4Addr) -> Result<()> {
        if address.is_loopback() && self.index != LOOPBACK_INDEX {
            refuse!(
                "{address} is a loopback address, which {} does not carry; use `iface = lo`, or \
                 another address",
                self.name
            );
        }
        Ok(())
    }

    /// Finds the interface on which a flow arrives, if that is one interface.
    ///
    /// A multicast group arrives by the route to its first source, or else by its own route.
    pub fn receiving(flow: SocketAddrV4, sources: &[Ipv4Addr]) -> Result<Option<Link>> {
        let address = *flow.ip();
        if !address.is_multicast() {
            return Link::with_address(address);
        }

        if let Some(&source) = sources.first()
            && let Ok(route) = Route::to(source, None)
            && !route.local
        {
            return Ok(Some(route.link));
        }
        Ok(Some(Route::to(address, None)?.link))
    }
}

/// Asks what `ip route get` asks.
fn ask_kernel(destination: Ipv4Addr, through: Option<&Link>) -> Option<RouteMessage> {
    let mut request = RouteMessage::default();
    request.header.address_family = AddressFamily::Inet;
    request.header.destination_prefix_length = 32;
    request.attributes = vec![RouteAttribute::Destination(RouteAddress::Inet(destination))];
    if let Some(link) = through {
        request.attributes.push(RouteAttribute::Oif(link.index));
    }

    let replies = netlink::request(Message::GetRoute(request), 0).ok()?;
    match replies.into_iter().next()? {
        Message::NewRoute(reply) => Some(reply),
        _ => None,
    }
}

fn first_address(link: &Link) -> Ipv4Addr {
    let first = link.addresses.first().copied();
    first.unwrap_or(Ipv4Addr::UNSPECIFIED)
}

fn mac_of(neighbour: NeighbourMessage) -> Option<Mac> {
    let mut attributes = neighbour.attributes.into_iter();
    attributes.find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok(),
        _ => None,
    })
}
