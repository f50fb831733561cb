//! Telling a packet that the snap length has cut within its network headers.

use grainline_proto::wire::udp::{IP_HEADER, UDP_HEADER};

const VLAN_TAG: usize = 4;
/// The bits of an IPv4 header's seventh and eighth bytes that mark a fragment.
const FRAGMENT_MASK: u16 = 0x3fff;
/// The most that follows a tunnel's IP header up to the inner UDP payload: GRE, ERSPAN III with
/// its subheader, tagged Ethernet, IPv4 and UDP.
const TUNNEL_HEADERS: usize = 8 + 20 + 18 + IP_HEADER + UDP_HEADER;

/// Whether a packet in which no datagram was found ends too soon to show one.
pub fn ends_in_headers(mut ether_type: u16, mut packet: &[u8]) -> bool {
    while matches!(ether_type.into(), libc::ETH_P_8021Q | libc::ETH_P_8021AD) {
        let Some((tag, rest)) = packet.split_first_chunk::<VLAN_TAG>() else {
            return true;
        };
        ether_type = u16::from_be_bytes([tag[2], tag[3]]);
        packet = rest;
    }
    if i32::from(ether_type) != libc::ETH_P_IP {
        return false;
    }
    let Some(ip) = packet.first_chunk::<IP_HEADER>() else {
        return true;
    };

    let header_length = usize::from(ip[0] & 0x0f) * 4;
    let sent_length = usize::from(u16::from_be_bytes([ip[2], ip[3]]));
    let is_fragment = u16::from_be_bytes([ip[6], ip[7]]) & FRAGMENT_MASK != 0;
    let may_hold_udp = matches!(ip[9].into(), libc::IPPROTO_UDP | libc::IPPROTO_GRE);
    may_hold_udp && !is_fragment && packet.len() < sent_length.min(header_length + TUNNEL_HEADERS)
}
