//! Choosing the best backend that works, and saying why it is not a better one.

use super::ideal::IdealWire;
use super::info::{Backend, PortInfo};
use super::null::NullOut;
use super::outgoing::Outgoing;
use super::send_port::SendPort;
use super::udp::{UdpOut, check_marking};
use super::wire::{WirePort, WireSettings};
use super::xdp::{XdpOut, XdpWire, or_in_copy_mode};
use crate::host::{Link, Load, Route};
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::{HostAddress, Marking};
use grainline_proto::{Result, refuse};
use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::{Mutex, PoisonError};

/// The backend that the user asks for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BackendChoice {
    /// AF_XDP where it works, and otherwise UDP.
    #[default]
    Auto,
    /// AF_XDP, or an error where it does not work.
    Xdp,
    /// Ordinary UDP sockets.
    Udp,
    /// Packets are built and discarded. It cannot receive.
    Null,
}

/// The settings with which ports are opened.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Network {
    /// One interface for each path, or one for both. With none, the routing table decides.
    pub interfaces: Vec<String>,
    /// The backend to use.
    pub backend: BackendChoice,
    /// The VLAN, DSCP and TTL of the packets that are sent.
    pub marking: Marking,
    /// The receiver spins, so it may drive the NIC itself where the NIC is set up for that.
    pub busy_poll: bool,
    /// UDP moves one packet at a time, as a measurement needs.
    pub singly: bool,
    /// The process may also receive on the interfaces that it sends on, and in any order.
    ///
    /// An AF_XDP queue has one socket for both directions. With this set, whichever side binds a
    /// queue gives it the other side's buffers too, which costs a sender 64 MiB.
    pub duplex: bool,
}

impl Network {
    /// The settings for a further core's ports, which must be of the same kind as the `first`'s.
    #[must_use]
    pub fn like(&self, first: &[PortInfo]) -> Self {
        let all_are = |backend| first.iter().all(|port| port.backend == backend);
        let backend = if all_are(Backend::Xdp) {
            BackendChoice::Xdp
        } else if all_are(Backend::Udp) {
            BackendChoice::Udp
        } else {
            self.backend
        };
        Self {
            backend,
            ..self.clone()
        }
    }

    /// The interface that is named for a path, if any. It may be down if another is up.
    pub(super) fn link(&self, path: usize) -> Result<Option<Link>> {
        let Some(name) = self.interfaces.get(path).or(self.interfaces.last()) else {
            return Ok(None);
        };
        let has_spare = self
            .interfaces
            .iter()
            .any(|other| other != name && Link::usable(other).is_ok());

        let link = self.in_place_of(Link::named(name)?)?;
        if has_spare {
            Ok(Some(link))
        } else {
            Link::usable(&link.name).map(Some)
        }
    }

    /// The interface to use for one that is named: its master, if it is a port of a bond or a
    /// bridge. Only AF_XDP can use the port itself, and does where it was asked for by name.
    pub(super) fn in_place_of(&self, named: Link) -> Result<Link> {
        static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

        if self.backend == BackendChoice::Xdp {
            return Ok(named);
        }
        let master = named.outermost()?;
        let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
        if master.index != named.index && said.insert(named.name.clone()) {
            log::warn!(
                "{} is a port of {}, which is used in its place; `backend = xdp` uses the port \
                 itself",
                named.name,
                master.name
            );
        }
        Ok(master)
    }

    /// The route that one path would take to an address, even if its interface is down now.
    pub fn route(&self, path: usize, to: Ipv4Addr) -> Result<Route> {
        let name = self.interfaces.get(path).or(self.interfaces.last());
        let link = name
            .map(|name| self.in_place_of(Link::named(name)?))
            .transpose()?;
        Route::to(to, link.as_ref())
    }

    /// Refuses more interfaces than the stream has paths.
    pub(super) fn check_paths(&self, paths: usize) -> Result<()> {
        let named = self.interfaces.len();
        if named > paths {
            refuse!(
                "{named} interfaces are named, and the stream has {paths} path(s); give an \
                 address for each"
            );
        }
        Ok(())
    }

    /// Opens an AF_XDP port if the backend allows one. `None` means that UDP is to be used instead.
    pub(super) fn try_xdp<P>(&self, open: impl FnOnce() -> Result<P>) -> Result<Option<P>> {
        match self.backend {
            BackendChoice::Xdp => match open() {
                Ok(port) => Ok(Some(port)),
                Err(error) => Err(error.within("cannot use AF_XDP")),
            },
            BackendChoice::Auto => match open() {
                Ok(port) => {
                    log::info!("using AF_XDP, the fastest port that works here");
                    Ok(Some(port))
                }
                Err(error) => {
                    log::info!("using UDP, not AF_XDP: {error}");
                    Ok(None)
                }
            },
            BackendChoice::Udp | BackendChoice::Null => Ok(None),
        }
    }

    /// The addresses that each path's packets would come from, with no port opened.
    ///
    /// They are zero for a path that has no route.
    pub fn origins(&self, description: &Description) -> Result<Vec<HostAddress>> {
        let mut origins = Vec::new();
        for (index, path) in description.first_paths()?.iter().enumerate() {
            let link = self.link(index)?;
            origins.push(match Route::to(*path.destination.ip(), link.as_ref()) {
                Ok(route) => HostAddress {
                    mac: route.link.mac,
                    ip: route.source,
                },
                Err(_) => HostAddress::UNSPECIFIED,
            });
        }
        Ok(origins)
    }

    /// [`Network::open_send_ports`] for a description, which is refused if a link is too slow.
    pub fn open_sending(&self, description: &Description, queue: u32) -> Result<Outgoing> {
        let paths = description.first_paths()?.len();
        let routes = self.routes_that_carry(description)?;
        self.open_on_routes(&routes, paths, description.max_udp(), queue)
    }

    /// The interfaces that a description's packets would leave by. The null backend has none.
    pub fn links(&self, description: &Description) -> Result<Vec<Link>> {
        let routes = self.routes_that_carry(description)?;
        Ok(routes.into_iter().map(|route| route.link).collect())
    }

    /// Opens ports for the wire pacer, which only AF_XDP and the null backend can give.
    pub fn open_wire(
        &self,
        description: &Description,
        queue: u32,
        settings: &WireSettings,
    ) -> Result<Outgoing<dyn WirePort>> {
        let mut ports: Vec<Box<dyn WirePort>> = Vec::new();
        if self.backend == BackendChoice::Null {
            let paths = description.first_paths()?.len();
            ports.resize_with(paths, || {
                Box::new(IdealWire::new(NullOut::new(self.marking), settings))
            });
        }
        for route in self.routes_that_carry(description)? {
            self.check_wire_route(&route)?;
            let open =
                || XdpWire::open(&route, queue, description.max_udp(), self.marking, settings);
            let port = or_in_copy_mode(&route.link, open)
                .map_err(|error| error.within("`pacer = wire` needs AF_XDP"))?;
            ports.push(Box::new(port));
        }
        Ok(Outgoing::new(ports))
    }

    /// Refuses a route on which the wire pacer could have no AF_XDP port.
    pub fn check_wire_route(&self, route: &Route) -> Result<()> {
        if self.backend == BackendChoice::Udp || route.local {
            refuse!(
                "`pacer = wire` needs AF_XDP to another machine, since a UDP socket can neither \
                 send fillers nor tell when a packet left; use `pacer = software`"
            );
        }
        Ok(())
    }

    /// The routes to each path's address, or what opening their ports would be sure to refuse.
    pub fn usable_routes(&self, destinations: &[Ipv4Addr]) -> Result<Vec<Route>> {
        let routes = self.routes(destinations)?;
        for route in &routes {
            if self.backend == BackendChoice::Xdp {
                refuse_local(route)
                    .and_then(|()| route.link.check_ethernet())
                    .map_err(|error| error.within("`backend = xdp`"))?;
            } else if self.backend == BackendChoice::Udp || route.local {
                check_marking(&route.link, self.marking)?;
            }
        }
        Ok(routes)
    }

    /// The routes of a description's paths, which are refused if a link is too slow.
    fn routes_that_carry(&self, description: &Description) -> Result<Vec<Route>> {
        let paths = description.first_paths()?;
        let destinations: Vec<_> = paths.iter().map(|path| *path.destination.ip()).collect();
        let routes = self.routes(&destinations)?;

        // This comes before a program is attached, which may reset the link.
        for route in &routes {
            let load = traffic(description, Fit::default());
            route
                .link
                .carry(load_on_each_link(load, paths.len(), routes.len()))?;
        }
        Ok(routes)
    }

    /// Opens ports for any number of streams, with no stream on them yet.
    ///
    /// `destinations` has one address for each path, and serves only to choose that path's
    /// interface. `max_udp` is the largest datagram that is to be sent. Each core that sends on an
    /// interface takes a `queue` of its own.
    pub fn open_send_ports(
        &self,
        destinations: &[Ipv4Addr],
        max_udp: usize,
        queue: u32,
    ) -> Result<Outgoing> {
        let paths = destinations.len();
        if !(1..=2).contains(&paths) {
            refuse!("a stream has one path or two, not {paths}");
        }
        self.open_on_routes(&self.routes(destinations)?, paths, max_udp, queue)
    }

    /// The route of each path, or one for both on one interface. The null backend has none.
    fn routes(&self, destinations: &[Ipv4Addr]) -> Result<Vec<Route>> {
        self.check_paths(destinations.len())?;

        let mut routes = Vec::new();
        for (path, &destination) in destinations.iter().enumerate() {
            let link = self.link(path)?;
            if self.backend != BackendChoice::Null {
                routes.push(Route::to(destination, link.as_ref())?);
            }
        }
        routes.dedup_by_key(|route| route.link.index);
        Ok(routes)
    }

    fn open_on_routes(
        &self,
        routes: &[Route],
        paths: usize,
        max_udp: usize,
        queue: u32,
    ) -> Result<Outgoing> {
        let mut ports: Vec<Box<dyn SendPort>> = Vec::new();
        if self.backend == BackendChoice::Null {
            ports.resize_with(paths, || Box::new(NullOut::new(self.marking)));
        }
        for route in routes {
            ports.push(self.open_send_port(route, max_udp, queue)?);
        }
        Ok(Outgoing::new(ports))
    }

    fn open_send_port(
        &self,
        route: &Route,
        max_udp: usize,
        queue: u32,
    ) -> Result<Box<dyn SendPort>> {
        let xdp = self.try_xdp(|| {
            refuse_local(route)?;
            // A socket cannot add a tag that its interface does not have.
            let suits_udp = check_marking(&route.link, self.marking).is_ok();
            if self.backend == BackendChoice::Auto && suits_udp {
                refuse_stacked(&route.link)?;
            }
            let open = || XdpOut::open(route, queue, max_udp, self.marking, self.duplex);
            or_in_copy_mode(&route.link, open)
        })?;

        Ok(match xdp {
            Some(port) => Box::new(port),
            None if self.singly => Box::new(UdpOut::open(route, self.marking)?.singly()),
            None => Box::new(UdpOut::open(route, self.marking)?),
        })
    }
}

/// Refuses a route that AF_XDP cannot take.
fn refuse_local(route: &Route) -> Result<()> {
    if route.local {
        refuse!("the address is this machine's own, and only the kernel's stack delivers to that");
    }
    Ok(())
}

/// Refuses a bond, a macvlan or the like, or a VLAN interface on one.
///
/// AF_XDP only copies there, and goes round what the interface does with packets: a bridge, for
/// one, floods them in spite of IGMP snooping.
pub(super) fn refuse_stacked(link: &Link) -> Result<()> {
    let device = link.device()?;
    if device.ethernet && device.is_stacked()? {
        refuse!(
            "{} is stacked on other interfaces, and has no zero-copy",
            device.name
        );
    }
    Ok(())
}

/// What each of `links` carries of a stream that puts `load` on each of its `paths`.
pub(crate) fn load_on_each_link(load: Load, paths: usize, links: usize) -> Load {
    let copies = paths.div_ceil(links) as f64;
    Load {
        packets: load.packets * copies,
        bytes: load.bytes * copies,
    }
}
