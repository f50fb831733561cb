//! Ethernet, IPv4 and UDP, for the ports that bypass the kernel's own stack.

use super::{Gather, be16, be32};
use std::net::{Ipv4Addr, SocketAddrV4};

pub const UDP_HEADER: usize = 8;
pub const IP_HEADER: usize = 20;
const ETHERNET_HEADER: usize = 14;
/// All that stands before a UDP payload that we send, but for a VLAN tag.
pub const HEADERS: usize = ETHERNET_HEADER + IP_HEADER + UDP_HEADER;
/// The shortest Ethernet frame, without its checksum.
pub const MIN_FRAME: usize = 60;
const VLAN_TAG: usize = 4;

const IPV4: u16 = 0x0800;
const VLAN_TAGS: [u16; 2] = [0x8100, 0x88a8];
const UDP: u8 = 17;

pub type Mac = [u8; 6];

/// A host's addresses on one link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HostAddress {
    /// The Ethernet address of its NIC.
    pub mac: Mac,
    /// Its IPv4 address.
    pub ip: Ipv4Addr,
}

impl HostAddress {
    /// All zeros, for a host whose addresses are not known.
    pub const UNSPECIFIED: Self = Self {
        mac: [0; 6],
        ip: Ipv4Addr::UNSPECIFIED,
    };

    /// One of the host's UDP ports.
    pub fn endpoint(self, port: u16) -> Endpoint {
        Endpoint {
            mac: self.mac,
            socket: SocketAddrV4::new(self.ip, port),
        }
    }
}

/// One end of a flow, as its packets' headers name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Endpoint {
    /// The Ethernet address: for a destination, that of the group or of the next hop.
    pub mac: Mac,
    /// The IPv4 address and the UDP port.
    pub socket: SocketAddrV4,
}

pub fn multicast_mac(group: Ipv4Addr) -> Mac {
    let [_, b, c, d] = group.octets();
    [0x01, 0x00, 0x5e, b & 0x7f, c, d]
}

/// How packets are marked for the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Marking {
    pub vlan: Option<u16>,
    pub dscp: u8,
    pub ttl: u8,
}

impl Default for Marking {
    fn default() -> Self {
        Self {
            vlan: None,
            dscp: 0,
            ttl: 64,
        }
    }
}

/// The headers of one flow, built once. Only the lengths and the checksum differ between packets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Template {
    bytes: [u8; HEADERS + VLAN_TAG],
    tagged: bool,
    partial_sum: u32,
    pub destination: SocketAddrV4,
}

impl Template {
    pub fn new(
        source: Endpoint,
        destination: Endpoint,
        Marking { vlan, dscp, ttl }: Marking,
    ) -> Self {
        const DONT_FRAGMENT: u8 = 0x40;
        let ip = [
            &[
                0x45,
                dscp << 2,
                0,
                0,
                0,
                0,
                DONT_FRAGMENT,
                0,
                ttl,
                UDP,
                0,
                0,
            ][..],
            &source.socket.ip().octets(),
            &destination.socket.ip().octets(),
        ]
        .concat();
        // The tag's priority is the class of the DSCP.
        let tag =
            vlan.map(|id| [VLAN_TAGS[0], u16::from(dscp >> 3) << 13 | id].map(u16::to_be_bytes));
        // The checksum stays zero, which IPv4 reads as none (RFC 768).
        let ports = [source.socket.port(), destination.socket.port()].map(u16::to_be_bytes);
        let fields = [
            &destination.mac[..],
            &source.mac,
            tag.as_ref().map_or(&[][..], |tag| tag.as_flattened()),
            &IPV4.to_be_bytes(),
            &ip,
            ports.as_flattened(),
        ]
        .concat();
        let bytes = std::array::from_fn(|at| fields.get(at).copied().unwrap_or(0));
        let partial_sum = (0..IP_HEADER / 2)
            .map(|word| u32::from(be16(&ip, 2 * word)))
            .sum();
        Self {
            bytes,
            tagged: vlan.is_some(),
            partial_sum,
            destination: destination.socket,
        }
    }

    #[inline]
    pub fn size(&self) -> usize {
        HEADERS + if self.tagged { VLAN_TAG } else { 0 }
    }

    #[inline]
    pub fn write(&self, payload: usize, out: &mut [u8]) {
        let (udp_length, ip_length) = (
            (payload + UDP_HEADER) as u16,
            (payload + UDP_HEADER + IP_HEADER) as u16,
        );
        let sum = self.partial_sum + u32::from(ip_length);
        let sum = (sum & 0xffff) + (sum >> 16);
        out[..HEADERS].copy_from_slice(&self.bytes[..HEADERS]);
        let ip = &mut out[self.size() - IP_HEADER - UDP_HEADER..self.size()];
        ip[2..4].copy_from_slice(&ip_length.to_be_bytes());
        ip[10..12].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
        ip[24..].copy_from_slice(&(u32::from(udp_length) << 16).to_be_bytes());
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a> {
    pub source: Ipv4Addr,
    pub destination: SocketAddrV4,
    pub payload: Gather<'a>,
    /// Bytes by which the payload is shorter than its header says, as in a capture of headers only.
    pub missing: usize,
}

impl<'a> Datagram<'a> {
    /// `None` for anything but a whole, unfragmented UDP datagram's headers.
    #[inline(always)]
    pub fn from_ethernet(mut frame: Gather<'a>) -> Option<Self> {
        let ether_type = be16(frame.take(ETHERNET_HEADER)?, 12);
        Self::from_ether_type(ether_type, frame)
    }

    #[inline(always)]
    pub fn from_ether_type(mut ether_type: u16, mut rest: Gather<'a>) -> Option<Self> {
        while VLAN_TAGS.contains(&ether_type) {
            ether_type = be16(rest.take(4)?, 2);
        }
        let ip = rest.take(IP_HEADER)?;
        if ether_type != IPV4 || ip[0] >> 4 != 4 || ip[9] != UDP || be16(ip, 6) & 0x3fff != 0 {
            return None;
        }
        rest.take((usize::from(ip[0] & 15) * 4).checked_sub(IP_HEADER)?)?;
        let udp = rest.take(UDP_HEADER)?;
        let length = usize::from(be16(udp, 4)).checked_sub(UDP_HEADER)?;
        let missing = rest
            .limit(length)
            .map_or_else(|| length - rest.len(), |()| 0);
        let destination = SocketAddrV4::new(be32(ip, 16).into(), be16(udp, 2));
        Some(Self {
            source: be32(ip, 12).into(),
            destination,
            payload: rest,
            missing,
        })
    }
}
