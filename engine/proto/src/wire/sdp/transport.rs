//! Where a flow's packets go, and how they are labelled.

use super::kind::Kind;
use crate::media::TimeSpan;
use crate::wire::extension;
use crate::{Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};

/// One route by which a flow's packets come.
#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    /// The unicast or multicast address, and the UDP port, that they are sent to.
    pub destination: SocketAddrV4,
    /// The senders to listen to. Empty means any.
    pub sources: Vec<Ipv4Addr>,
    /// Where its FEC packets go (ST 2022-5), from the same senders: the columns, and then the rows.
    pub repair: Vec<SocketAddrV4>,
}

impl Path {
    /// A path on which any sender is listened to, and that has no FEC.
    pub fn to(destination: SocketAddrV4) -> Self {
        Self {
            destination,
            sources: Vec::new(),
            repair: Vec::new(),
        }
    }

    /// Its destination, and those of its FEC.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddrV4> {
        [self.destination]
            .into_iter()
            .chain(self.repair.iter().copied())
    }
}

/// All that an SDP says of a flow apart from its essence.
#[derive(Debug, Clone, PartialEq)]
pub struct Transport {
    /// One path, or two that carry the same packets (ST 2022-7).
    pub paths: Vec<Path>,
    /// The senders that are not listened to, on any path.
    pub excluded_sources: Vec<Ipv4Addr>,
    /// The SSRC of each of two paths, if the SDP says that they differ (RFC 7104).
    pub path_ssrcs: Option<[u32; 2]>,
    /// How long after the first path's copy the second's is sent (RFC 7197).
    pub duplication_delay: TimeSpan,
    /// The RTP payload type. `None` takes any dynamic type.
    pub payload_type: Option<u8>,
    /// What the RTP clock read at the epoch. ST 2110 senders use 0.
    pub clock_offset: u32,
    /// Whether its sender says that its media clock is its own, and is not locked to the reference
    /// (`a=mediaclk:sender`, RFC 7273).
    pub has_own_clock: bool,
    /// The header extensions that the flow declares.
    pub extensions: Option<extension::Map>,
}

impl Transport {
    /// A flow of which only the address is known.
    pub fn to(destination: SocketAddrV4) -> Self {
        Self::along(&[destination])
    }

    /// A flow of which only the address of each path is known.
    pub fn along(destinations: &[SocketAddrV4]) -> Self {
        Self {
            paths: destinations.iter().copied().map(Path::to).collect(),
            excluded_sources: Vec::new(),
            path_ssrcs: None,
            duplication_delay: TimeSpan::ZERO,
            payload_type: None,
            clock_offset: 0,
            has_own_clock: false,
            extensions: None,
        }
    }

    /// Where a flow goes by default, given the video's addresses: two UDP ports further on for each
    /// essence.
    pub fn beside(video: &[SocketAddrV4], kind: Kind) -> Result<Self> {
        let mut destinations = Vec::new();
        for address in video {
            let Some(port) = address.port().checked_add(kind.port_offset()) else {
                refuse!(
                    "the port {} leaves no room for {} above it; use one below 65532",
                    address.port(),
                    kind.name()
                );
            };
            destinations.push(SocketAddrV4::new(*address.ip(), port));
        }
        Ok(Self::along(&destinations))
    }

    /// The first of our destinations that `other` has too. 0.0.0.0 stands for every address.
    pub fn destination_shared_with(&self, other: &Self) -> Option<SocketAddrV4> {
        let overlap = |ours: SocketAddrV4, theirs: SocketAddrV4| {
            let is_any = ours.ip().is_unspecified() || theirs.ip().is_unspecified();
            ours.port() == theirs.port() && (is_any || ours.ip() == theirs.ip())
        };
        self.addresses()
            .find(|&ours| other.addresses().any(|theirs| overlap(ours, theirs)))
    }

    /// Whether any path has FEC.
    pub fn has_repair(&self) -> bool {
        self.paths.iter().any(|path| !path.repair.is_empty())
    }

    /// The addresses of every path, with those of its FEC.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.paths.iter().flat_map(Path::addresses)
    }
}
