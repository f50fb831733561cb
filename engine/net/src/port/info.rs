//! What a port turned out to be, and how that is said to the user.

use crate::host::Link;
use grainline_proto::media::PageKind;
use grainline_proto::stream::Fit;
use grainline_proto::wire::udp::{HostAddress, Marking};
use std::fmt;
use std::net::Ipv4Addr;

/// What carries a port's packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    /// AF_XDP sockets, which bypass the kernel's stack.
    Xdp,
    /// Ordinary UDP sockets.
    Udp,
    /// Nothing: packets are built and discarded.
    Null,
    /// A capture file.
    Capture,
}

/// What a port turned out to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortInfo {
    /// What carries its packets.
    pub backend: Backend,
    /// Its interface as it was when the port was opened, if it is on one.
    pub link: Option<Link>,
    /// Whether the NIC reads and writes our buffers itself, by the kernel's own answer.
    pub zero_copy: bool,
    /// What backs the packet buffers of AF_XDP.
    pub pages: Option<PageKind>,
    /// How many of the NIC's queues it listens on.
    pub queues: usize,
    /// The one queue of the NIC that it uses, unless it listens on several or is not AF_XDP.
    pub queue: Option<u32>,
    /// Whether its own system calls run the NIC's driver, in place of interrupts.
    pub busy_poll: bool,
    /// The marking that it was opened with. A stream may have another.
    pub marking: Marking,
    /// The packet sizes that suit it.
    pub fit: Fit,
    /// Where the packets that it sends come from.
    pub source: HostAddress,
}

impl PortInfo {
    /// A port of this backend that is on no interface, and has no preferences.
    pub fn of(backend: Backend) -> Self {
        Self {
            backend,
            link: None,
            zero_copy: false,
            pages: None,
            queues: 1,
            queue: None,
            busy_poll: false,
            marking: Marking::default(),
            fit: Fit::default(),
            source: HostAddress {
                mac: [0; 6],
                ip: Ipv4Addr::LOCALHOST,
            },
        }
    }

    /// The name of its interface, if it is on one.
    pub fn interface(&self) -> Option<&str> {
        self.link.as_ref().map(|link| link.name.as_str())
    }
}

/// The short name, as JSON has it.
impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Xdp => "xdp",
            Self::Udp => "udp",
            Self::Null => "null",
            Self::Capture => "pcap",
        })
    }
}

/// One line for the user, such as "AF_XDP on eth0, zero-copy, buffers in …".
impl fmt::Display for PortInfo {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.backend {
            Backend::Xdp => "AF_XDP",
            Backend::Udp => "UDP sockets",
            Backend::Null => "null (packets are built and discarded)",
            Backend::Capture => "capture file",
        })?;

        if let Some(interface) = self.interface() {
            write!(f, " on {interface}")?;
        }
        if let Some(pages) = self.pages {
            let mode = if self.zero_copy {
                "zero-copy"
            } else {
                "copy mode"
            };
            write!(f, ", {mode}, buffers in {pages}")?;
        }
        if self.queues > 1 {
            write!(f, ", {} queues", self.queues)?;
        }
        if self.busy_poll {
            f.write_str(", busy polling")?;
        }
        Ok(())
    }
}
