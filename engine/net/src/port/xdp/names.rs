//! What Grainline's processes tell each other about their AF_XDP ports.
//!
//! The kernel's stack never sees a packet that AF_XDP sends or takes, so a second receiver of such
//! a flow would wait for ever. Each fact is therefore published as a name in the abstract socket
//! namespace. Such a name belongs to one network namespace, and ends when its process does.

use crate::host::Link;
use crate::port::tenure::{Resource, Tenure};
use crate::port::{Backend, PortInfo};
use grainline_proto::Error;
use grainline_proto::wire::sdp::Path;
use nix::errno::Errno;
use nix::sys::socket::{self as sys, AddressFamily, SockFlag, SockType, UnixAddr};
use std::net::SocketAddrV4;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError, Weak};

/// A name that this process has published. Dropping it withdraws the name.
pub struct Name {
    tenure: Tenure,
    _socket: OwnedFd,
}

impl Name {
    /// Says that this process has an interface. `None` if another process has said so.
    pub fn of_interface(device: &Link) -> Option<Self> {
        Self::publish(format!("interface/{}", device.index))
    }

    /// Says that this process steers a flow to its AF_XDP port on `device`.
    pub fn of_steered_flow(flow: SocketAddrV4, device: &Link) -> Option<Self> {
        Self::publish(steered_name(flow, Some(device)))
    }

    /// Says that this process mirrors an interface's steered flows. `None` if another does.
    pub fn of_mirror(device: &Link) -> Option<Self> {
        Self::publish(format!("mirror/{}", device.index))
    }

    fn publish(text: String) -> Option<Self> {
        let socket = unix_socket()?;
        let address = address_of(&text)?;
        let resource = Resource::named(text);
        let bind = || sys::bind(socket.as_raw_fd(), &address);
        let is_taken = |bound: &nix::Result<()>| *bound == Err(Errno::EADDRINUSE);
        resource.retry(bind, is_taken).ok()?;
        Some(Self {
            tenure: resource.held(),
            _socket: socket,
        })
    }

    /// Publishes a name, or shares it if this process has it already.
    fn share(text: String) -> Option<Arc<Self>> {
        static SHARED: Mutex<Vec<Weak<Name>>> = Mutex::new(Vec::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        shared.retain(|name| name.strong_count() > 0);

        let resource = Resource::named(text.as_str());
        for name in shared.iter().filter_map(Weak::upgrade) {
            if *name.tenure.resource() == resource {
                return Some(name);
            }
        }

        let name = Arc::new(Self::publish(text)?);
        shared.push(Arc::downgrade(&name));
        Some(name)
    }
}

/// The names that say which multicast flows a stream sends by AF_XDP, for [`sent_from_here`].
///
/// Streams share a name for the same flow, so it lasts while a stream overlaps its replacement.
#[derive(Default)]
pub struct SentNames {
    _names: Vec<Arc<Name>>,
}

impl SentNames {
    /// Publishes a stream's destinations, each with the port that sends to it.
    pub fn publish<'a>(destinations: impl Iterator<Item = (SocketAddrV4, &'a PortInfo)>) -> Self {
        let mut names = Vec::new();
        for (destination, port) in destinations {
            if port.backend == Backend::Xdp
                && destination.ip().is_multicast()
                && let Some(link) = &port.link
            {
                names.extend(Name::share(sent_name(destination, link)));
            }
        }
        Self { _names: names }
    }
}

/// The refusal of the first of these flows that another process steers away from the kernel.
pub fn steered_elsewhere(flows: &[&Path], link: Option<&Link>) -> Option<Error> {
    let device = link.and_then(|link| link.device().ok());
    let is_steered = |flow| is_published(&steered_name(flow, device.as_ref()));
    // A flow to 0.0.0.0 stands for one to each of this machine's addresses.
    let is_steered_at_any_address = |port| {
        let links = Link::all().unwrap_or_default();
        let mut addresses = links.into_iter().flat_map(|link| link.addresses);
        addresses.any(|address| is_steered(SocketAddrV4::new(address, port)))
    };

    let flow = flows.iter().map(|flow| flow.destination).find(|&flow| {
        is_steered(flow) || (flow.ip().is_unspecified() && is_steered_at_any_address(flow.port()))
    })?;
    Some(Error::failed(format!(
        "another Grainline process already steers {flow} to its AF_XDP port, so this one would \
         never see it; add a sink to that process, or run both with `backend = udp`"
    )))
}

/// The refusal of the first of these flows that leaves by AF_XDP on this very interface, and so
/// never comes back to it.
pub fn sent_from_here(flows: &[&Path], link: &Link) -> Option<Error> {
    let flow = flows
        .iter()
        .find(|flow| is_published(&sent_name(flow.destination, link)))?;
    Some(Error::failed(format!(
        "{} is sent from {} by AF_XDP, which this machine never sees; receive on another \
         interface, or send with `backend = udp`",
        flow.destination, link.name
    )))
}

/// One multicast group on two interfaces is two flows. A unicast address is one wherever it comes.
fn steered_name(flow: SocketAddrV4, device: Option<&Link>) -> String {
    match device {
        Some(device) if flow.ip().is_multicast() => format!("{flow}/{}", device.index),
        _ => format!("{flow}/0"),
    }
}

/// A VLAN interface shares the name with the interface under it.
fn sent_name(flow: SocketAddrV4, link: &Link) -> String {
    let device = link.vlan.map_or(link.index, |vlan| vlan.parent);
    format!("sent/{flow}/{device}")
}

fn is_published(name: &str) -> bool {
    let answers = || match (unix_socket(), address_of(name)) {
        (Some(socket), Some(address)) => sys::connect(socket.as_raw_fd(), &address).is_ok(),
        _ => false,
    };
    Resource::named(name).retry(answers, |&answered| answered)
}

fn unix_socket() -> Option<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC;
    sys::socket(AddressFamily::Unix, SockType::Datagram, flags, None).ok()
}

fn address_of(name: &str) -> Option<UnixAddr> {
    UnixAddr::new_abstract(format!("grainline/{name}").as_bytes()).ok()
}
