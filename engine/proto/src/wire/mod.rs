//! What goes on the wire: one file a header. Nothing here panics on what the network sends.

pub mod extension;
mod parts;
pub mod rfc4175;
pub mod rfc8331;
pub mod rtp;
pub mod sdp;
pub mod udp;

pub use parts::{Gather, Scatter};

/// The largest UDP datagram of ST 2110-10, with its 8-byte header.
pub const STANDARD_UDP: usize = 1460;
/// The same for senders and receivers that agree on jumbo frames.
pub const EXTENDED_UDP: usize = 8960;

#[inline]
fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from(be16(bytes, at)) << 16 | u32::from(be16(bytes, at + 2))
}
