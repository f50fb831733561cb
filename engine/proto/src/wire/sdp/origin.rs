//! Who sends, and by what clock.

use super::transport::Path;
use crate::media::TimeSpan;
use crate::wire::udp::HostAddress;
use std::fmt;

/// What a sender's SDP says of the sender, rather than of its flows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    /// Where each path's packets come from. A single address serves both paths.
    pub sources: Vec<HostAddress>,
    /// The description's version, which is higher in each later one.
    pub version: u64,
    /// The time to live of multicast packets.
    pub ttl: u8,
    /// Whether the timecode in header extensions is drop-frame.
    pub drop_frame: bool,
    /// The state of PTP, or `None` for a free-running clock.
    pub ptp: Option<Ptp>,
}

/// How a machine's media time stands towards a PTP grandmaster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    /// It is steered to a grandmaster.
    Locked,
    /// It follows a grandmaster, and is not yet steered to it.
    Acquiring,
    /// `ptp4l` is locked or is the grandmaster, but media time cannot be measured against it.
    Unverified,
    /// This machine is the grandmaster.
    Grandmaster,
    /// There is no grandmaster.
    Searching,
}

/// The state of a machine's PTP clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ptp {
    /// The grandmaster's clock identity. It means nothing while there is none.
    pub grandmaster: [u8; 8],
    /// The PTP domain's number.
    pub domain: u8,
    /// Whether the clock follows the grandmaster.
    pub lock: Lock,
    /// The clock's offset from the grandmaster.
    pub offset: TimeSpan,
}

impl Origin {
    /// Where this path's packets come from.
    pub(super) fn source(&self, path: usize) -> HostAddress {
        let source = self.sources.get(path).or(self.sources.last());
        source.copied().unwrap_or(HostAddress::UNSPECIFIED)
    }

    /// The same, unless the path names one of our addresses. A flow's only path does so when it
    /// leaves by the second interface.
    pub(super) fn source_of(&self, index: usize, path: &Path) -> HostAddress {
        let mut ours = self.sources.iter().copied();
        ours.find(|source| path.sources == [source.ip])
            .unwrap_or(self.source(index))
    }
}

/// Bytes as RFC 7273 writes them.
pub(super) fn dashed(bytes: &[u8]) -> String {
    bytes
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect::<Vec<_>>()
        .join("-")
}

impl Ptp {
    /// The grandmaster's identity, if there is one.
    pub fn grandmaster(&self) -> Option<String> {
        match self.lock {
            Lock::Searching => None,
            _ => Some(dashed(&self.grandmaster)),
        }
    }
}

impl fmt::Display for Ptp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = dashed(&self.grandmaster);
        let domain = self.domain;
        let offset = self.offset.as_nanos();

        match self.lock {
            Lock::Locked => write!(
                f,
                "PTP locked to {name} in domain {domain}, offset {offset} ns"
            ),
            Lock::Acquiring => write!(
                f,
                "PTP following {name} in domain {domain}, not locked, offset {offset} ns"
            ),
            Lock::Unverified => write!(
                f,
                "PTP following {name} in domain {domain}, lock unverified: the NIC's clock cannot \
                 be read"
            ),
            Lock::Grandmaster => write!(f, "PTP grandmaster {name} in domain {domain}"),
            Lock::Searching => write!(
                f,
                "free-running: ptp4l finds no grandmaster in domain {domain}"
            ),
        }
    }
}
