//! Choosing the best port that works, and saying why it is not a better one.

use super::{NullOut, Outgoing, SendPort, UdpOut, xdp};
use crate::host::{Link, Load, Route};
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::{HostAddress, Marking};
use grainline_proto::{Result, refuse};
use std::net::Ipv4Addr;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BackendChoice {
    /// AF_XDP where it works, and otherwise UDP.
    #[default]
    Auto,
    Xdp,
    Udp,
    Null,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Network {
    /// One for each path, or one for both. None leaves it to the routing table.
    pub interfaces: Vec<String>,
    pub backend: BackendChoice,
    pub marking: Marking,
    /// The receiver spins, so it may drive the card itself where the card is set up for that.
    pub busy_poll: bool,
    /// UDP moves one packet at a time, as a measurement needs.
    pub singly: bool,
    /// The process may also receive on the interfaces that it sends on, and in any order.
    pub duplex: bool,
}

impl Network {
    pub(super) fn link(&self, path: usize) -> Result<Option<Link>> {
        let Some(name) = self.interfaces.get(path).or(self.interfaces.last()) else {
            return Ok(None);
        };
        let spare = self
            .interfaces
            .iter()
            .any(|other| other != name && Link::usable(other).is_ok());
        let link = if spare {
            Link::named(name)?
        } else {
            Link::usable(name)?
        };
        Ok(Some(link))
    }

    pub(super) fn check_paths(&self, paths: usize) -> Result<()> {
        if self.interfaces.len() > paths {
            refuse!(
                "{} interfaces are named, and the stream has {paths} path(s); give an address for each",
                self.interfaces.len()
            );
        }
        Ok(())
    }

    /// `None` means that UDP is to be used instead.
    pub(super) fn try_xdp<P>(&self, open: impl FnOnce() -> Result<P>) -> Result<Option<P>> {
        match self.backend {
            BackendChoice::Xdp => open()
                .map(Some)
                .map_err(|error| error.within("cannot use AF_XDP")),
            BackendChoice::Auto => Ok(open()
                .inspect(|_| log::info!("using AF_XDP, the fastest port that works here"))
                .inspect_err(|error| log::info!("using UDP, not AF_XDP: {error}"))
                .ok()),
            BackendChoice::Udp | BackendChoice::Null => Ok(None),
        }
    }

    /// The addresses that each path's packets would come from, with no port opened. They are zero without a route.
    pub fn origins(&self, description: &Description) -> Result<Vec<HostAddress>> {
        let origin = |(index, path): (usize, &grainline_proto::wire::sdp::Path)| {
            let route = Route::to(*path.destination.ip(), self.link(index)?.as_ref());
            Ok(route.map_or(
                HostAddress {
                    mac: [0; 6],
                    ip: Ipv4Addr::UNSPECIFIED,
                },
                |route| HostAddress {
                    mac: route.link.mac,
                    ip: route.source,
                },
            ))
        };
        description
            .first_paths()?
            .iter()
            .enumerate()
            .map(origin)
            .collect()
    }

    /// Ports for this description and others like it. Each core that sends takes a `queue` of its own.
    pub fn open_sending(&self, description: &Description, queue: u32) -> Result<Outgoing> {
        let (paths, mut routes) = (description.first_paths()?, Vec::new());
        self.check_paths(paths.len())?;
        for (index, path) in paths.iter().enumerate() {
            let link = self.link(index)?;
            routes.extend(
                (self.backend != BackendChoice::Null)
                    .then(|| Route::to(*path.destination.ip(), link.as_ref()))
                    .transpose()?,
            );
        }
        routes.dedup_by_key(|route| route.link.index);
        if routes.is_empty() {
            return Ok(Outgoing::new(
                paths
                    .iter()
                    .map(|_| Box::new(NullOut::new(self.marking)) as Box<dyn SendPort>)
                    .collect(),
            ));
        }
        // Before a program is attached, which may reset the link.
        let (Load { packets, bytes }, copies) = (
            traffic(description, Fit::default()),
            (paths.len() / routes.len()) as f64,
        );
        routes.iter().try_for_each(|route| {
            route.link.carry(Load {
                packets: packets * copies,
                bytes: bytes * copies,
            })
        })?;
        let open = |route: &Route| -> Result<Box<dyn SendPort>> {
            let xdp = self.try_xdp(|| {
                if route.local {
                    refuse!("the address is this machine's own, and only the kernel's stack delivers to that");
                }
                xdp::XdpOut::open(route, description.max_udp(), queue, self.marking)
            })?;
            Ok(match xdp {
                Some(port) => Box::new(port),
                None if self.singly => Box::new(UdpOut::open(route, self.marking)?.singly()),
                None => Box::new(UdpOut::open(route, self.marking)?),
            })
        };
        routes
            .iter()
            .map(open)
            .collect::<Result<_>>()
            .map(Outgoing::new)
    }
}
