//! A sender's way out: which port and headers each of its flows takes, on one path or on two (ST 2022-7).

use super::{Backend, PortInfo, SendPort};
use crate::host::{Link, Route, clock};
use arrayvec::ArrayVec;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::Outlet;
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};
use grainline_proto::wire::udp::{Endpoint, Mac, Template, multicast_mac};
use grainline_proto::wire::{EXTENDED_UDP, Scatter};
use grainline_proto::{Result, fail};
use std::net::Ipv4Addr;

/// The headers of one description's flows, indexed by their kind and then their path.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Routing(PerFlow<ArrayVec<Template, 2>>);

/// With one port, both paths take it.
fn port_of(path: usize, ports: usize) -> usize {
    path.min(ports - 1)
}

fn next_mac(port: &PortInfo, to: Ipv4Addr) -> Result<Option<Mac>> {
    match port.backend {
        _ if to.is_multicast() => Ok(Some(multicast_mac(to))),
        Backend::Xdp => Route::to(
            to,
            Some(&Link::named(port.interface().unwrap_or_default())?),
        )?
        .next_mac(),
        // Made up, and locally administered.
        _ => Ok(Some([2, 0, 0, 0, 0, 2])),
    }
}

impl Routing {
    /// This may wait for ARP. One of two paths is enough, and [`Routing::refreshed`] finds the other later.
    pub fn new(description: &Description, ports: &[PortInfo]) -> Result<Self> {
        let (start, paths) = (clock::steady(), description.first_paths()?.len());
        loop {
            let (routing, silent) = Self::resolve(description, ports, None)?;
            let Some((path, address)) = silent.first() else {
                return Ok(routing);
            };
            let name = ports[port_of(*path, ports.len())]
                .interface()
                .unwrap_or_default();
            let has_spare = paths == 2 && silent.iter().all(|other| other.0 == *path);
            match clock::steady() - start {
                waited if waited >= TimeSpan::from_secs(1) && has_spare => {
                    log::warn!(
                        "ALARM: {address} does not answer ARP on {name}, so the stream depends on the other path until it does"
                    );
                    return Ok(routing);
                }
                waited if waited > TimeSpan::from_secs(4) => {
                    fail!(
                        "{address} does not answer ARP on {name}; check the address and the cable"
                    )
                }
                _ => clock::sleep(TimeSpan::from_millis(10)),
            }
        }
    }

    /// New headers, if a next hop has changed. It does not wait.
    pub fn refreshed(&self, description: &Description, ports: &[PortInfo]) -> Option<Self> {
        Self::resolve(description, ports, Some(self))
            .ok()
            .map(|resolved| resolved.0)
            .filter(|new| new != self)
    }

    /// Each flow is sent from the port number that it goes to. Also returns the paths and addresses that are silent.
    fn resolve(
        description: &Description,
        ports: &[PortInfo],
        old: Option<&Self>,
    ) -> Result<(Self, Vec<(usize, Ipv4Addr)>)> {
        let (mut routing, mut silent) = (Self::default(), Vec::new());
        for (kind, transport) in description.transports() {
            for (index, path) in transport.paths.iter().enumerate() {
                let (port, to) = (&ports[port_of(index, ports.len())], path.destination);
                let (from, mac) = (port.source.endpoint(to.port()), next_mac(port, *to.ip())?);
                silent.extend(mac.is_none().then_some((index, *to.ip())));
                let kept = old
                    .filter(|_| mac.is_none())
                    .and_then(|old| old.0[kind].get(index).cloned());
                // A switch drops what is addressed to the port that it came from, and would flood an unknown address.
                routing.0[kind].push(kept.unwrap_or_else(|| {
                    Template::new(
                        from,
                        Endpoint {
                            mac: mac.unwrap_or(from.mac),
                            socket: to,
                        },
                        port.marking,
                    )
                }));
            }
        }
        Ok((routing, silent))
    }
}

/// One port, or one for each path, which any number of senders share.
pub struct Outgoing<P: ?Sized = dyn SendPort> {
    pub ports: Vec<Box<P>>,
    /// A packet for two paths is packed here once, and copied to each.
    scratch: Vec<u8>,
    /// Packets that each path had no room for, while the other had.
    pub missed: [u64; 2],
}

impl<P: SendPort + ?Sized> Outgoing<P> {
    pub fn new(ports: Vec<Box<P>>) -> Self {
        Self {
            ports,
            scratch: vec![0; EXTENDED_UDP],
            missed: [0; 2],
        }
    }

    pub fn infos(&self) -> Vec<PortInfo> {
        self.ports.iter().map(|port| port.info().clone()).collect()
    }

    /// Dropping the outlet completes its last packet.
    pub fn outlet<'a>(&'a mut self, routing: &'a Routing) -> Through<'a, P> {
        Through {
            outgoing: self,
            routing,
            packed: None,
        }
    }

    /// Returns false while any port has packets that have yet to leave.
    pub fn flush(&mut self) -> bool {
        self.ports
            .iter_mut()
            .fold(true, |drained, port| port.flush() & drained)
    }

    /// An error once no path can ever send again.
    pub fn check(&mut self) -> Result<()> {
        if self.ports.iter_mut().any(|port| port.is_alive()) {
            Ok(())
        } else {
            Err(self.ports[0].failure())
        }
    }

    /// Packets that did not leave on each path.
    pub fn dropped(&self) -> [u64; 2] {
        [0, 1].map(|path| self.missed[path] + self.ports.get(path).map_or(0, |port| port.dropped()))
    }
}

pub struct Through<'a, P: SendPort + ?Sized> {
    outgoing: &'a mut Outgoing<P>,
    routing: &'a Routing,
    /// The packet in the scratch buffer: its headers, due time and length.
    packed: Option<(&'a [Template], TaiTime, usize)>,
}

impl<P: SendPort + ?Sized> Through<'_, P> {
    #[inline]
    fn copy_out(&mut self) {
        let Some((headers, due, len)) = self.packed.take() else {
            return;
        };
        let Outgoing {
            ports,
            scratch,
            missed,
        } = self.outgoing;
        for (path, header) in headers.iter().enumerate() {
            let index = port_of(path, ports.len());
            match ports[index].packet(header, due, len) {
                Some(mut room) => room.fill(len, 1, |at, bytes| {
                    bytes.copy_from_slice(&scratch[at..at + bytes.len()])
                }),
                None => missed[path] += 1,
            }
        }
    }
}

impl<P: SendPort + ?Sized> Outlet for Through<'_, P> {
    #[inline]
    fn packet(&mut self, flow: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        self.copy_out();
        let (headers, ports) = (&self.routing.0[flow][..], &mut self.outgoing.ports);
        if let [header] = headers {
            return ports[0].packet(header, due, len);
        }
        // A path that is down must not hold up the other.
        let count = ports.len();
        headers
            .iter()
            .enumerate()
            .any(|(path, header)| ports[port_of(path, count)].has_room(header, len))
            .then_some(())?;
        self.packed = Some((headers, due, len));
        Some(Scatter::whole(&mut self.outgoing.scratch[..len]))
    }
}

impl<P: SendPort + ?Sized> Drop for Through<'_, P> {
    fn drop(&mut self) {
        self.copy_out();
    }
}
