//! What the node says of the machine that it runs on: its NICs and its clock.

use crate::lldp::Lldp;
use grainline_net::host::{Link, ptp_state};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Origin, Ptp};
use grainline_proto::wire::udp::HostAddress;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

/// The machine's network interfaces and clock, as they were at the last survey.
pub struct Host {
    links: Vec<Link>,
    /// The state of PTP, or else why the clock is free-running.
    pub clock: Result<Ptp, String>,
    /// What the NICs are plugged into.
    pub lldp: Lldp,
}

impl Host {
    /// Asks the PTP daemon for the state of the clock, which can take a moment.
    pub fn survey(links: Vec<Link>, ptp_socket: Option<&Path>, lldp: Lldp) -> Self {
        Self {
            links,
            clock: ptp_state(ptp_socket),
            lldp,
        }
    }

    /// A machine with no NIC and no PTP, of which nothing has been asked.
    pub fn without_links() -> Self {
        Self {
            links: Vec::new(),
            clock: Err("there is no PTP".to_owned()),
            lldp: Lldp::default(),
        }
    }

    fn link(&self, interface: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == interface)
    }

    /// Returns an interface's MAC address and first IP address, with zeros for what it lacks.
    pub fn address_of(&self, interface: &str) -> HostAddress {
        let Some(link) = self.link(interface) else {
            return HostAddress::UNSPECIFIED;
        };
        let first = link.addresses.first().copied();
        HostAddress {
            mac: link.mac,
            ip: first.unwrap_or(Ipv4Addr::UNSPECIFIED),
        }
    }

    /// Returns whether `address` is one of the interface's own.
    pub fn has_address(&self, interface: &str, address: Ipv4Addr) -> bool {
        self.link(interface)
            .is_some_and(|link| link.addresses.contains(&address))
    }

    /// Returns where other machines reach a server that listens on `listen`.
    pub fn public_address(&self, listen: SocketAddrV4) -> SocketAddrV4 {
        if !listen.ip().is_unspecified() {
            return listen;
        }

        let mut addresses = self.links.iter().flat_map(|link| &link.addresses);
        let external = addresses.find(|address| !address.is_loopback()).copied();
        SocketAddrV4::new(external.unwrap_or(Ipv4Addr::LOCALHOST), listen.port())
    }

    /// Returns the state of PTP, unless the clock is free-running.
    pub fn ptp(&self) -> Option<&Ptp> {
        self.clock.as_ref().ok()
    }

    /// Returns what the SDP of a sender on these interfaces says of its origin.
    pub fn sdp_origin(&self, interfaces: &[String], version: u64, ttl: u8) -> Origin {
        // The offset from the grandmaster would make every copy of an SDP differ.
        let ptp = self.ptp().map(|&ptp| Ptp {
            offset: TimeSpan::ZERO,
            ..ptp
        });
        let sources = interfaces.iter().map(|name| self.address_of(name));

        Origin {
            sources: sources.collect(),
            version,
            ttl,
            drop_frame: false,
            ptp,
        }
    }
}
