//! Who sends, and by what clock.

use crate::media::TimeSpan;
use crate::wire::udp::HostAddress;
use std::fmt;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    /// Where each path's packets come from, or both paths'.
    pub sources: Vec<HostAddress>,
    /// Higher in each later description.
    pub version: u64,
    pub ttl: u8,
    pub drop_frame: bool,
    /// `None` for a free-running clock.
    pub ptp: Option<Ptp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    Locked,
    /// It follows a grandmaster, and is not yet steered to it.
    Acquiring,
    /// This machine is the grandmaster.
    Grandmaster,
    /// There is none.
    Searching,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ptp {
    pub grandmaster: [u8; 8],
    pub domain: u8,
    pub lock: Lock,
    /// From the grandmaster.
    pub offset: TimeSpan,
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
        (self.lock != Lock::Searching).then(|| dashed(&self.grandmaster))
    }
}

impl fmt::Display for Ptp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self { domain, offset, .. }, name) = (self, dashed(&self.grandmaster));
        let offset = offset.as_nanos();
        match self.lock {
            Lock::Locked => write!(
                f,
                "PTP locked to {name} in domain {domain}, offset {offset} ns"
            ),
            Lock::Acquiring => write!(
                f,
                "PTP following {name} in domain {domain}, not locked, offset {offset} ns"
            ),
            Lock::Grandmaster => write!(f, "PTP grandmaster {name} in domain {domain}"),
            Lock::Searching => write!(
                f,
                "free-running: ptp4l finds no grandmaster in domain {domain}"
            ),
        }
    }
}
