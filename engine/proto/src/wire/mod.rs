//! What goes on the wire: one file a header. Nothing here panics on what the network sends.

mod big_endian;
pub mod extension;
pub mod mirror;
mod parts;
pub mod rfc4175;
pub mod rfc8331;
pub mod rtp;
pub mod sdp;
pub mod st2022_5;
pub mod st2022_6;
pub mod udp;

pub use parts::{Gather, Scatter};
pub use udp::{EXTENDED_UDP, STANDARD_UDP};
