//! The headers that each of a stream's flows is sent with, on one path or on two (ST 2022-7).

use super::envelope::Envelope;
use super::info::{Backend, PortInfo};
use super::ledger::{Account, Owner};
use super::udp::check_marking;
use super::xdp;
use crate::host::{Link, Route, clock};
use arrayvec::ArrayVec;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};
use grainline_proto::wire::udp::{Endpoint, Mac, Marking, Template, multicast_mac};
use grainline_proto::{Result, fail, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};

/// How long a stream waits for ARP on one path when its other path has answered.
const SPARE_PATH_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);
/// How long it waits when it has no other path.
const ARP_TIMEOUT: TimeSpan = TimeSpan::from_secs(4);
const ARP_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(10);
/// The unicast receiver's address in a capture file: made up, and locally administered.
const MADE_UP_MAC: Mac = [2, 0, 0, 0, 0, 2];

/// Where each flow goes on each of a stream's paths, or `None` where it does not take that path.
pub type Destinations = PerFlow<Vec<Option<SocketAddrV4>>>;

/// The envelopes of one stream's flows, one for each path that each flow takes.
///
/// It owns no memory on the heap, so a packet thread can replace and drop it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Routing {
    flows: PerFlow<ArrayVec<Envelope, 2>>,
}

/// A unicast destination whose next hop does not answer ARP, so that nothing can reach it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SilentHop {
    /// The address that the packets are sent to.
    pub address: Ipv4Addr,
    /// The interface on which the next hop is asked for.
    pub interface: String,
}

/// A routing with the next hops as the kernel knew them at one moment.
pub(crate) struct Resolved {
    pub routing: Routing,
    /// Each silent hop, once.
    pub silent_hops: Vec<SilentHop>,
    /// Whether each path has a silent hop.
    silent_paths: [bool; 2],
}

/// The index of the port that a path takes. With one port, both paths take it.
#[inline]
pub(super) fn port_of(path: usize, ports: usize) -> usize {
    path.min(ports - 1)
}

impl Routing {
    /// The headers for a description's flows, with the marking that each port was opened with.
    ///
    /// This may wait for ARP. It is enough for one of two paths to answer.
    pub fn new(description: &Description, ports: &[PortInfo]) -> Result<Self> {
        let unresolved = Self::unresolved(description, ports, |port| Ok(port.marking))?;
        Ok(unresolved.await_next_hops(ports)?.routing)
    }

    /// The headers for packets to one address, on the first port. They count as [`Kind::Video`].
    ///
    /// This may wait for ARP.
    pub fn to_address(address: SocketAddrV4, ports: &[PortInfo]) -> Result<Self> {
        let mut unresolved = Self::default();
        unresolved.add_path(Kind::Video, address, &ports[0], ports[0].marking);
        Ok(unresolved.await_next_hops(ports)?.routing)
    }

    /// [`Routing::new`] with a stream's own marking, which is refused if a port cannot give it.
    pub(crate) fn marked(
        description: &Description,
        ports: &[PortInfo],
        marking: Marking,
    ) -> Result<Resolved> {
        let unresolved = Self::unresolved(description, ports, |port| marking_on(port, marking))?;
        unresolved.await_next_hops(ports)
    }

    /// Has the loss of any of these flows' packets counted against `account`.
    pub(crate) fn charge_to(&mut self, account: Account) {
        for kind in Kind::ALL {
            for envelope in &mut self.flows[kind] {
                envelope.owner.account = account;
            }
        }
    }

    /// The envelopes of one flow, in the order of their paths.
    #[inline]
    pub(crate) fn envelopes(&self, flow: Kind) -> &[Envelope] {
        &self.flows[flow]
    }

    /// Replaces the envelopes of one flow. There may be none, one or two.
    pub(crate) fn set_envelopes(&mut self, flow: Kind, envelopes: &[Envelope]) {
        self.flows[flow] = envelopes.iter().cloned().collect();
    }

    /// Every address that is sent to, with the port that it is sent from.
    pub(crate) fn destinations<'a>(
        &'a self,
        ports: &'a [PortInfo],
    ) -> impl Iterator<Item = (SocketAddrV4, &'a PortInfo)> {
        let envelopes = self.flows.iter().flatten();
        envelopes.map(|envelope| {
            let port = &ports[port_of(envelope.path(), ports.len())];
            (envelope.headers.destination, port)
        })
    }

    /// Makes the envelope for one more destination of a stream that is being sent, without waiting.
    /// It refuses an address whose `route` is by another interface than the port's.
    ///
    /// It is `None` while the next hop does not answer ARP. That is asked for a UDP socket too,
    /// since the kernel would hold such packets in the buffer that all the flows share.
    pub(crate) fn reach(
        to: SocketAddrV4,
        path: usize,
        ports: &[PortInfo],
        marking: Marking,
        route: impl FnOnce() -> Result<Route>,
    ) -> Result<Option<Envelope>> {
        let port = &ports[port_of(path, ports.len())];
        let marking = marking_on(port, marking)?;
        let next_hop = match port.interface() {
            Some(interface) => next_mac_by(&route()?, interface, *to.ip())?,
            None => next_mac(port, *to.ip())?,
        };

        Ok(next_hop.map(|mac| Envelope {
            headers: headers(port, mac, to, marking),
            marking,
            owner: Owner {
                account: Account::default(),
                path: path as u8,
            },
        }))
    }

    fn unresolved(
        description: &Description,
        ports: &[PortInfo],
        marking_of: impl Fn(&PortInfo) -> Result<Marking>,
    ) -> Result<Self> {
        // This refuses a description that has no flow.
        description.first_paths()?;

        let mut routing = Self::default();
        for (kind, transport) in description.transports() {
            for (index, path) in transport.paths.iter().enumerate() {
                let port = &ports[port_of(index, ports.len())];
                routing.add_path(kind, path.destination, port, marking_of(port)?);
            }
        }
        Ok(routing)
    }

    /// Gives a flow its next path, whose next hop is not yet known.
    fn add_path(&mut self, flow: Kind, to: SocketAddrV4, port: &PortInfo, marking: Marking) {
        // Until the next hop answers, the frames are addressed to ourselves. A switch drops what
        // is addressed to the port that it came from, and would flood an unknown address.
        let headers = headers(port, port.source.mac, to, marking);
        let owner = Owner {
            account: Account::default(),
            path: self.flows[flow].len() as u8,
        };
        self.flows[flow].push(Envelope {
            headers,
            marking,
            owner,
        });
    }

    /// Asks for the next hops until all answer, or until those of one path of two have.
    fn await_next_hops(&self, ports: &[PortInfo]) -> Result<Resolved> {
        let start = clock::steady();
        let has_two_paths = self.flows.iter().any(ArrayVec::is_full);

        loop {
            let resolved = self.resolve(ports)?;
            let Some(SilentHop { address, interface }) = resolved.silent_hops.first() else {
                return Ok(resolved);
            };

            let waited = clock::steady() - start;
            let has_spare_path = has_two_paths && resolved.silent_paths.contains(&false);
            if has_spare_path && waited >= SPARE_PATH_TIMEOUT {
                return Ok(resolved);
            }
            if waited > ARP_TIMEOUT {
                fail!(
                    "{address} does not answer ARP on {interface}; check the address and the cable"
                );
            }
            clock::sleep(ARP_POLL_INTERVAL);
        }
    }

    /// Looks up every next hop, without waiting. A silent one keeps the headers that it has.
    pub(crate) fn resolve(&self, ports: &[PortInfo]) -> Result<Resolved> {
        let mut resolved = Resolved {
            routing: self.clone(),
            silent_hops: Vec::new(),
            silent_paths: [false; 2],
        };

        for kind in Kind::ALL {
            for envelope in &mut resolved.routing.flows[kind] {
                let path = envelope.path();
                let port = &ports[port_of(path, ports.len())];
                let to = envelope.headers.destination;
                if let Some(mac) = next_mac(port, *to.ip())? {
                    envelope.headers = headers(port, mac, to, envelope.marking);
                    continue;
                }

                let hop = SilentHop {
                    address: *to.ip(),
                    interface: port.interface().unwrap_or_default().to_owned(),
                };
                if !resolved.silent_hops.contains(&hop) {
                    resolved.silent_hops.push(hop);
                }
                resolved.silent_paths[path] = true;
            }
        }
        Ok(resolved)
    }
}

/// Each flow is sent from the UDP port number that it goes to.
fn headers(port: &PortInfo, next_hop: Mac, to: SocketAddrV4, marking: Marking) -> Template {
    let destination = Endpoint {
        mac: next_hop,
        socket: to,
    };
    Template::new(port.source.endpoint(to.port()), destination, marking)
}

/// The Ethernet address for packets to `to`, or `None` while the next hop does not answer ARP.
fn next_mac(port: &PortInfo, to: Ipv4Addr) -> Result<Option<Mac>> {
    if to.is_multicast() {
        return Ok(Some(multicast_mac(to)));
    }
    match port.backend {
        Backend::Xdp => {
            let link = Link::named(port.interface().unwrap_or_default())?;
            Route::to(to, Some(&link))?.next_mac()
        }
        Backend::Udp | Backend::Null | Backend::Capture => Ok(Some(MADE_UP_MAC)),
    }
}

/// The same on any backend, by a route that must leave by `interface`.
fn next_mac_by(route: &Route, interface: &str, to: Ipv4Addr) -> Result<Option<Mac>> {
    if route.link.name != interface {
        refuse!(
            "the route to it is by {}, and the other flows leave by {interface}; use another address",
            route.link.name
        );
    }

    if to.is_multicast() {
        Ok(Some(multicast_mac(to)))
    } else if route.link.ethernet {
        route.next_mac()
    } else {
        Ok(Some(MADE_UP_MAC))
    }
}

/// What a stream's marking becomes on one port.
fn marking_on(port: &PortInfo, marking: Marking) -> Result<Marking> {
    match (port.backend, &port.link) {
        (Backend::Xdp, Some(link)) => Ok(xdp::marking_on(link, marking)),
        (Backend::Udp, Some(link)) => {
            check_marking(link, marking)?;
            Ok(marking)
        }
        _ => Ok(marking),
    }
}
