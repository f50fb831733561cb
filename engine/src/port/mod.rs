//! Ports: where packets leave and arrive. Each is a narrow batch interface over AF_XDP, UDP, a capture file or
//! nothing at all.

mod capture;
mod memory;
mod null;
mod select;
mod socket;
mod udp;
mod xdp;

pub use capture::{CaptureIn, CaptureOut};
pub use memory::{Faults, MemoryOut, Packet};
pub use null::NullOut;
pub use select::{Choice, Network};
pub use udp::{UdpIn, UdpOut, Window};

use crate::Result;
use crate::media::{MICROSECOND, Nanos, PageKind};
use crate::stream::{Fit, Outlet};
use crate::wire::sdp::Description;
use crate::wire::udp::{Datagram, Mac, Template};
use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    Xdp,
    Udp,
    Null,
    Capture,
}

/// What a port turned out to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortInfo {
    pub backend: Backend,
    pub interface: Option<String>,
    /// The kernel's own answer.
    pub zero_copy: bool,
    /// What backs the packet buffers of AF_XDP.
    pub pages: Option<PageKind>,
    /// The largest IP packet that it can send.
    pub mtu: usize,
    pub fit: Fit,
    /// Where its packets come from.
    pub source: (Mac, Ipv4Addr),
}

impl PortInfo {
    fn of(backend: Backend) -> Self {
        let source = ([0; 6], Ipv4Addr::LOCALHOST);
        Self { backend, interface: None, zero_copy: false, pages: None, mtu: usize::MAX, fit: Fit::default(), source }
    }
}

pub trait SendPort: Outlet + Send {
    fn info(&self) -> &PortInfo;

    /// Packets that the kernel refused or dropped on the way out.
    fn dropped(&self) -> u64 {
        0
    }

    /// An error if the port can never send again.
    fn check(&mut self) -> Result<()> {
        Ok(())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Polled {
    Packets,
    Idle,
    /// A capture's next packet is from this time, and none is waiting before it.
    Until(Nanos),
    End,
}

/// What a receiving port lost or turned away before the receiver saw it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PortDrops {
    /// For want of room in a ring or a socket's buffer.
    pub overflow: u64,
    /// From a sender that the source filter does not name.
    pub filtered: u64,
    /// Not readable as UDP.
    pub unreadable: u64,
    /// Cut short in a capture.
    pub cut_short: u64,
}

pub trait ReceivePort: Send {
    fn info(&self) -> &PortInfo;

    /// Shows `deliver` a batch of datagrams, each with the TAI time of its arrival. It never waits.
    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, Nanos)) -> Result<Polled>;

    /// How long a thread that shares its core should sleep when nothing is waiting.
    fn nap(&self) -> Nanos {
        100 * MICROSECOND
    }

    /// Not for the packet path: it may ask the kernel, and allocate.
    fn drops(&self) -> PortDrops;
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["xdp", "udp", "null", "pcap"][*self as usize])
    }
}

impl fmt::Display for PortInfo {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(
            ["AF_XDP", "UDP sockets", "null (packets are built and discarded)", "capture file"][self.backend as usize],
        )?;
        if let Some(interface) = &self.interface {
            write!(f, " on {interface}")?;
        }
        match self.pages {
            Some(pages) => {
                write!(f, ", {}, buffers in {pages}", if self.zero_copy { "zero-copy" } else { "copy mode" })
            }
            None => Ok(()),
        }
    }
}

/// The headers of each of a description's flows, indexed by their kind. Each is sent from the port that it goes to.
fn templates(
    description: &Description,
    source: (Mac, Ipv4Addr),
    mut next_mac: impl FnMut(Ipv4Addr) -> Result<Mac>,
) -> Result<[Option<Template>; 3]> {
    let mut templates = [None, None, None];
    for (kind, transport) in description.transports() {
        let (to, from) = (transport.destination, SocketAddrV4::new(source.1, transport.destination.port()));
        templates[kind as usize] = Some(Template::new((source.0, from), (next_mac(*to.ip())?, to)));
    }
    Ok(templates)
}
