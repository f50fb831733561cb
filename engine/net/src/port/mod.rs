//! Ports: where packets leave and arrive. Each is a narrow batch interface over AF_XDP, UDP, a capture file or
//! nothing at all.

mod backlog;
mod bystander;
mod capture;
mod envelope;
mod incoming;
mod ledger;
mod memory;
mod null;
mod outgoing;
mod routing;
mod select;
mod socket;
mod subscription;
mod tap;
mod udp;
mod xdp;

pub use backlog::Backlog;
pub use bystander::{Bystander, Sighting, Sightings};
pub use capture::{CaptureIn, CaptureOut};
pub use envelope::Envelope;
pub use incoming::Incoming;
pub use ledger::{Account, Ledger, Owner};
pub(crate) use ledger::{Accounts, MAX_ACCOUNTS};
pub use memory::{Faults, MemoryOut, Packet};
pub use null::NullOut;
pub use outgoing::Outgoing;
pub use routing::{Routing, SilentHop};
pub use select::{BackendChoice, Network};
pub use subscription::{OwnPort, Subscription};
pub use tap::Tap;
pub use udp::{UdpIn, UdpOut, Window};
pub(crate) use xdp::SentNames;

use crate::host::Link;
use grainline_proto::media::{PageKind, TaiTime, TimeSpan};
use grainline_proto::stream::Fit;
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::{Datagram, HostAddress, Marking};
use grainline_proto::{Error, Result};
use std::{fmt, net::Ipv4Addr};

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
    pub link: Option<Link>,
    /// The kernel's own answer.
    pub zero_copy: bool,
    /// What backs the packet buffers of AF_XDP.
    pub pages: Option<PageKind>,
    /// The queues that it listens on.
    pub queues: usize,
    pub busy_poll: bool,
    /// The marking that it was opened with. A stream may have another.
    pub marking: Marking,
    pub fit: Fit,
    /// Where its packets come from.
    pub source: HostAddress,
}

impl PortInfo {
    pub fn of(backend: Backend) -> Self {
        let (source, marking, fit) = (
            HostAddress {
                mac: [0; 6],
                ip: Ipv4Addr::LOCALHOST,
            },
            Marking::default(),
            Fit::default(),
        );
        Self {
            backend,
            link: None,
            zero_copy: false,
            pages: None,
            queues: 1,
            busy_poll: false,
            marking,
            fit,
            source,
        }
    }

    pub fn interface(&self) -> Option<&str> {
        self.link.as_ref().map(|link| link.name.as_str())
    }
}

pub trait SendPort: Send {
    fn info(&self) -> &PortInfo;

    /// Whether [`SendPort::packet`] would succeed.
    fn has_room(&mut self, _envelope: &Envelope, _len: usize) -> bool {
        true
    }

    /// Room for a UDP payload of exactly `len` bytes, which the caller must fill. `None` means try again later.
    fn packet(&mut self, envelope: &Envelope, due: TaiTime, len: usize) -> Option<Scatter<'_>>;

    /// Starts the packets so far on their way, without waiting. Returns false while some have yet to leave.
    fn flush(&mut self) -> bool;

    /// Packets that the kernel refused or dropped on the way out. `None` if it never does.
    fn dropped(&self) -> Option<&Ledger> {
        None
    }

    /// False once it can never send again.
    fn is_alive(&mut self) -> bool {
        true
    }

    /// Why that is.
    fn failure(&self) -> Error {
        Error::failed(format!(
            "the interface {} has gone",
            self.info().interface().unwrap_or_default()
        ))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Polled {
    Packets,
    Idle,
    /// A capture's next packet is from this time, and none is waiting before it.
    Until(TaiTime),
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
    /// On a queue that the card's rules should have kept them from.
    pub wrong_queue: u64,
    /// No drop: packets whose time of arrival is the card's own reading.
    pub hardware_stamps: u64,
}

impl PortDrops {
    /// What has been counted since an `earlier` reading of the same counters.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            overflow: self.overflow.saturating_sub(earlier.overflow),
            filtered: self.filtered.saturating_sub(earlier.filtered),
            unreadable: self.unreadable.saturating_sub(earlier.unreadable),
            cut_short: self.cut_short.saturating_sub(earlier.cut_short),
            wrong_queue: self.wrong_queue.saturating_sub(earlier.wrong_queue),
            hardware_stamps: self.hardware_stamps.saturating_sub(earlier.hardware_stamps),
        }
    }
}

impl std::iter::Sum for PortDrops {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            overflow: a.overflow + b.overflow,
            filtered: a.filtered + b.filtered,
            unreadable: a.unreadable + b.unreadable,
            cut_short: a.cut_short + b.cut_short,
            wrong_queue: a.wrong_queue + b.wrong_queue,
            hardware_stamps: a.hardware_stamps + b.hardware_stamps,
        })
    }
}

pub trait ReceivePort: Send {
    fn info(&self) -> &PortInfo;

    /// Shows `deliver` a batch of datagrams, each with the TAI time of its arrival. It never waits.
    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled>;

    /// How long a thread that shares its core should sleep when nothing is waiting.
    fn nap(&self) -> TimeSpan {
        TimeSpan::from_micros(100)
    }

    /// Not for the packet path: it may ask the kernel, and allocate.
    fn drops(&self) -> PortDrops {
        PortDrops::default()
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["xdp", "udp", "null", "pcap"][*self as usize])
    }
}

impl fmt::Display for PortInfo {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(
            [
                "AF_XDP",
                "UDP sockets",
                "null (packets are built and discarded)",
                "capture file",
            ][self.backend as usize],
        )?;
        if let Some(interface) = self.interface() {
            write!(f, " on {interface}")?;
        }
        if let Some(pages) = self.pages {
            write!(
                f,
                ", {}, buffers in {pages}",
                if self.zero_copy {
                    "zero-copy"
                } else {
                    "copy mode"
                }
            )?;
        }
        if self.queues > 1 {
            write!(f, ", {} queues", self.queues)?;
        }
        f.write_str(if self.busy_poll { ", busy polling" } else { "" })
    }
}
