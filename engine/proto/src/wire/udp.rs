//! Ethernet, IPv4 and UDP, for the backends that bypass the kernel's own stack.

use super::big_endian::{be16, be32};
use super::parts::Gather;
use std::net::{Ipv4Addr, SocketAddrV4};

/// The largest UDP datagram of ST 2110-10, with its 8-byte header.
pub const STANDARD_UDP: usize = 1460;
/// The largest UDP datagram between senders and receivers that agree on jumbo frames.
pub const EXTENDED_UDP: usize = 8960;

/// The size of a UDP header.
pub const UDP_HEADER: usize = 8;
/// The size of an IPv4 header with no options.
pub const IP_HEADER: usize = 20;
const ETHERNET_HEADER: usize = 14;
/// All that stands before a UDP payload that we send, but for a VLAN tag.
pub const HEADERS: usize = ETHERNET_HEADER + IP_HEADER + UDP_HEADER;
/// The shortest Ethernet frame, without its checksum.
pub const MIN_FRAME: usize = 60;
const VLAN_TAG: usize = 4;

// EtherTypes.
const IPV4: u16 = 0x0800;
const CUSTOMER_VLAN: u16 = 0x8100;
const SERVICE_VLAN: u16 = 0x88a8;

// Values in an IPv4 header.
const VERSION_4_NO_OPTIONS: u8 = 0x45;
const DONT_FRAGMENT: u16 = 0x4000;
/// The "more fragments" flag and the fragment's offset.
const FRAGMENT_MASK: u16 = 0x3fff;
const UDP: u8 = 17;

/// Where each field lies in an IPv4 header (RFC 791).
mod ip_field {
    use std::ops::Range;

    pub const VERSION_AND_LENGTH: usize = 0;
    pub const TYPE_OF_SERVICE: usize = 1;
    pub const TOTAL_LENGTH: Range<usize> = 2..4;
    pub const FRAGMENT: Range<usize> = 6..8;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: Range<usize> = 10..12;
    pub const SOURCE: Range<usize> = 12..16;
    pub const DESTINATION: Range<usize> = 16..20;
}

/// An Ethernet address.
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

/// The Ethernet address of an IPv4 multicast group: a fixed prefix and the group's low 23 bits.
pub fn multicast_mac(group: Ipv4Addr) -> Mac {
    let [_, b, c, d] = group.octets();
    [0x01, 0x00, 0x5e, b & 0x7f, c, d]
}

/// How packets are marked for the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Marking {
    /// The id of the VLAN to tag them for, if any.
    pub vlan: Option<u16>,
    /// Their differentiated services code point, below 64.
    pub dscp: u8,
    /// Their time to live.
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
    /// The sum of the IP header's 16-bit words, with its length and checksum as zero.
    partial_sum: u32,
    /// Where the packets go.
    pub destination: SocketAddrV4,
}

impl Template {
    /// Builds the Ethernet, IPv4 and UDP headers for packets from `source` to `destination`.
    pub fn new(source: Endpoint, destination: Endpoint, marking: Marking) -> Self {
        let mut ip = [0; IP_HEADER];
        ip[ip_field::VERSION_AND_LENGTH] = VERSION_4_NO_OPTIONS;
        ip[ip_field::TYPE_OF_SERVICE] = marking.dscp << 2;
        ip[ip_field::FRAGMENT].copy_from_slice(&DONT_FRAGMENT.to_be_bytes());
        ip[ip_field::TTL] = marking.ttl;
        ip[ip_field::PROTOCOL] = UDP;
        ip[ip_field::SOURCE].copy_from_slice(&source.socket.ip().octets());
        ip[ip_field::DESTINATION].copy_from_slice(&destination.socket.ip().octets());
        let partial_sum = (0..IP_HEADER / 2)
            .map(|word| u32::from(be16(&ip, 2 * word)))
            .sum();

        let mut headers = Vec::new();
        headers.extend(destination.mac);
        headers.extend(source.mac);
        if let Some(id) = marking.vlan {
            // The tag's priority is the class of the DSCP.
            let priority = u16::from(marking.dscp >> 3);
            headers.extend(CUSTOMER_VLAN.to_be_bytes());
            headers.extend((priority << 13 | id).to_be_bytes());
        }
        headers.extend(IPV4.to_be_bytes());
        headers.extend(ip);
        headers.extend(source.socket.port().to_be_bytes());
        headers.extend(destination.socket.port().to_be_bytes());

        let mut bytes = [0; HEADERS + VLAN_TAG];
        bytes[..headers.len()].copy_from_slice(&headers);
        Self {
            bytes,
            tagged: marking.vlan.is_some(),
            partial_sum,
            destination: destination.socket,
        }
    }

    /// The same headers for the UDP port that is `offset` above, at both ends.
    pub fn above(&self, offset: u16) -> Self {
        let mut other = self.clone();
        let ports = self.size() - UDP_HEADER;
        for at in [ports, ports + 2] {
            let port = be16(&self.bytes, at).wrapping_add(offset);
            other.bytes[at..at + 2].copy_from_slice(&port.to_be_bytes());
        }
        let port = self.destination.port().wrapping_add(offset);
        other.destination.set_port(port);
        other
    }

    /// The bytes that stand before the UDP payload.
    #[inline]
    pub fn size(&self) -> usize {
        HEADERS + if self.tagged { VLAN_TAG } else { 0 }
    }

    /// Writes the headers for a UDP payload of `payload` bytes at the start of `out`.
    #[inline]
    pub fn write(&self, payload: usize, out: &mut [u8]) {
        let udp_length = (payload + UDP_HEADER) as u16;
        let ip_length = (payload + UDP_HEADER + IP_HEADER) as u16;

        // The checksum is the inverse of a sum whose carries are added back in (RFC 791).
        let sum = self.partial_sum + u32::from(ip_length);
        let sum = (sum & 0xffff) + (sum >> 16);
        let checksum = !((sum + (sum >> 16)) as u16);

        // The copy has one length, tagged or not. With a tag it leaves out the last four bytes,
        // which are written below.
        out[..HEADERS].copy_from_slice(&self.bytes[..HEADERS]);
        let ip = &mut out[self.size() - IP_HEADER - UDP_HEADER..self.size()];
        ip[ip_field::TOTAL_LENGTH].copy_from_slice(&ip_length.to_be_bytes());
        ip[ip_field::CHECKSUM].copy_from_slice(&checksum.to_be_bytes());

        // UDP's length, and a checksum of zero, which IPv4 reads as none (RFC 768).
        ip[IP_HEADER + 4..].copy_from_slice(&(u32::from(udp_length) << 16).to_be_bytes());
    }
}

/// A received UDP datagram, read in place.
#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a> {
    /// The sender's address.
    pub source: Ipv4Addr,
    /// The address and the UDP port that it was sent to.
    pub destination: SocketAddrV4,
    /// What follows the UDP header.
    pub payload: Gather<'a>,
    /// Bytes by which the payload is shorter than its header says, as in a capture of headers only.
    pub missing: usize,
}

impl<'a> Datagram<'a> {
    /// Reads an Ethernet frame. It is `None` unless that has all the headers of an unfragmented UDP
    /// datagram over IPv4. Checksums are not checked.
    #[inline(always)]
    pub fn from_ethernet(mut frame: Gather<'a>) -> Option<Self> {
        let ether_type = be16(frame.take(ETHERNET_HEADER)?, 12);
        Self::from_ether_type(ether_type, frame)
    }

    /// Does the same for what follows a link-layer header that named `ether_type`.
    #[inline(always)]
    pub fn from_ether_type(mut ether_type: u16, mut rest: Gather<'a>) -> Option<Self> {
        while matches!(ether_type, CUSTOMER_VLAN | SERVICE_VLAN) {
            ether_type = be16(rest.take(VLAN_TAG)?, 2);
        }

        let ip = rest.take(IP_HEADER)?;
        let version = ip[ip_field::VERSION_AND_LENGTH] >> 4;
        if ether_type != IPV4
            || version != 4
            || ip[ip_field::PROTOCOL] != UDP
            || be16(ip, ip_field::FRAGMENT.start) & FRAGMENT_MASK != 0
        {
            return None;
        }

        // Options are skipped.
        let header_length = usize::from(ip[ip_field::VERSION_AND_LENGTH] & 0x0f) * 4;
        rest.take(header_length.checked_sub(IP_HEADER)?)?;

        // The frame may be padded beyond the datagram, or cut off within it.
        let udp = rest.take(UDP_HEADER)?;
        let length = usize::from(be16(udp, 4)).checked_sub(UDP_HEADER)?;
        let missing = match rest.limit(length) {
            Some(()) => 0,
            None => length - rest.len(),
        };

        let address = be32(ip, ip_field::DESTINATION.start).into();
        Some(Self {
            source: be32(ip, ip_field::SOURCE.start).into(),
            destination: SocketAddrV4::new(address, be16(udp, 2)),
            payload: rest,
            missing,
        })
    }
}
