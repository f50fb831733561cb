//! The sizes of Ethernet frames, and what they take of a link.

use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::udp::{IP_HEADER, UDP_HEADER};

const ETHERNET_HEADER: usize = 14;
const CHECKSUM: usize = 4;
/// The preamble, and the gap between two frames.
const BETWEEN_FRAMES: usize = 20;

/// What an Ethernet frame holds besides its UDP payload.
pub const FRAMING: usize = ETHERNET_HEADER + IP_HEADER + UDP_HEADER + CHECKSUM;
/// The largest frame at an MTU of 1500.
pub const STANDARD_FRAME: usize = 1518;
/// The frame that holds a datagram of ST 2110's extended size.
pub const JUMBO_FRAME: usize = EXTENDED_UDP - UDP_HEADER + FRAMING;

/// Returns the bits of the wire that one packet with this much UDP payload takes.
pub fn wire_bits(payload: usize) -> f64 {
    8.0 * (payload + FRAMING + BETWEEN_FRAMES) as f64
}

/// Returns the Gb/s on the wire of packets with this much UDP payload.
pub fn gigabits(packets_per_second: f64, payload: usize) -> f64 {
    packets_per_second * wire_bits(payload) / 1e9
}
