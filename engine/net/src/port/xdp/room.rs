//! Whether a receiver's packets fit its sockets' buffers.
//!
//! Before Linux 6.6 a socket cannot chain buffers, and the kernel drops any packet that is larger
//! than one (6.1, net/xdp/xsk.c, `__xsk_rcv`).

use super::shape::LINK_HEADER;
use crate::host::Link;
use grainline_proto::wire::udp::IP_HEADER;
use grainline_proto::{Result, refuse};

/// What a driver puts in a packet's first page, beside its headroom and the kernel's own notes.
/// Linux 6.1 gives a socket only that page, even if its buffer would hold more.
const FIRST_PAGE: usize = 3520;

/// Refuses a link that can carry frames of more than `room` bytes.
pub fn check_link(link: &Link, room: usize) -> Result<()> {
    if link.mtu + LINK_HEADER > room.min(FIRST_PAGE) {
        refuse!(
            "{} has an MTU of {}, and AF_XDP needs Linux 6.6 to receive packets of that size",
            link.name,
            link.mtu
        );
    }
    Ok(())
}

/// Refuses a stream whose datagrams may not fit in frames of `room` bytes.
pub fn check_stream(link: &Link, max_udp: usize, room: usize) -> Result<()> {
    let largest = max_udp.min(link.mtu.saturating_sub(IP_HEADER));
    if largest + IP_HEADER + LINK_HEADER > room {
        let fitting = room.min(FIRST_PAGE) - IP_HEADER - LINK_HEADER;
        refuse!(
            "datagrams may have up to {largest} bytes, and before Linux 6.6 it has room for {fitting}; \
             use `backend = udp`, or give `max_udp` if the stream's are smaller"
        );
    }
    Ok(())
}
