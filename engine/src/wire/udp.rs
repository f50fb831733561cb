//! Ethernet, IPv4 and UDP, for the ports that bypass the kernel's own stack.

use super::{Gather, be16, be32};
use std::net::{Ipv4Addr, SocketAddrV4};

pub const UDP_HEADER: usize = 8;
pub const IP_HEADER: usize = 20;
const ETHERNET_HEADER: usize = 14;
/// All that stands before a UDP payload that we send.
pub const HEADERS: usize = ETHERNET_HEADER + IP_HEADER + UDP_HEADER;
/// The shortest Ethernet frame, without its checksum.
pub const MIN_FRAME: usize = 60;
pub const TTL: u8 = 64;

const IPV4: u16 = 0x0800;
const VLAN_TAGS: [u16; 2] = [0x8100, 0x88a8];
const UDP: u8 = 17;

pub type Mac = [u8; 6];

pub fn multicast_mac(group: Ipv4Addr) -> Mac {
    let [_, b, c, d] = group.octets();
    [0x01, 0x00, 0x5e, b & 0x7f, c, d]
}

/// The headers of one flow, built once. Only the lengths and the checksum differ between packets.
#[derive(Debug, Clone)]
pub struct Template {
    bytes: [u8; HEADERS],
    partial_sum: u32,
}

impl Template {
    pub fn new(source: (Mac, SocketAddrV4), destination: (Mac, SocketAddrV4)) -> Self {
        const DONT_FRAGMENT: u8 = 0x40;
        let fields: [&[u8]; 9] = [
            &destination.0,
            &source.0,
            &IPV4.to_be_bytes(),
            &[0x45, 0, 0, 0, 0, 0, DONT_FRAGMENT, 0, TTL, UDP, 0, 0],
            &source.1.ip().octets(),
            &destination.1.ip().octets(),
            &source.1.port().to_be_bytes(),
            &destination.1.port().to_be_bytes(),
            // The length, and a checksum of zero, which IPv4 reads as none (RFC 768).
            &[0; 4],
        ];
        let mut bytes = [0; HEADERS];
        bytes.copy_from_slice(&fields.concat());
        let partial_sum = (0..IP_HEADER / 2).map(|word| u32::from(be16(&bytes, ETHERNET_HEADER + 2 * word))).sum();
        Self { bytes, partial_sum }
    }

    #[inline]
    pub fn write(&self, payload: usize, out: &mut [u8]) {
        let (udp_length, ip_length) = ((payload + UDP_HEADER) as u16, (payload + UDP_HEADER + IP_HEADER) as u16);
        let sum = self.partial_sum + u32::from(ip_length);
        let sum = (sum & 0xffff) + (sum >> 16);
        out[..HEADERS].copy_from_slice(&self.bytes);
        out[16..18].copy_from_slice(&ip_length.to_be_bytes());
        out[24..26].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
        out[38..40].copy_from_slice(&udp_length.to_be_bytes());
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a> {
    pub source: Ipv4Addr,
    pub destination: SocketAddrV4,
    pub payload: Gather<'a>,
    /// The payload is shorter than its header says, as in a capture of headers only.
    pub cut_short: bool,
}

impl<'a> Datagram<'a> {
    /// `None` for anything but a whole, unfragmented UDP datagram's headers.
    #[inline]
    pub fn from_ethernet(mut frame: Gather<'a>) -> Option<Self> {
        let ether_type = be16(frame.take(ETHERNET_HEADER)?, 12);
        Self::from_ether_type(ether_type, frame)
    }

    #[inline]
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
        let cut_short = rest.limit(usize::from(be16(udp, 4)).checked_sub(UDP_HEADER)?).is_none();
        let destination = SocketAddrV4::new(be32(ip, 16).into(), be16(udp, 2));
        Some(Self { source: be32(ip, 12).into(), destination, payload: rest, cut_short })
    }
}
