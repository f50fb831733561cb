//! One request to the kernel's routing service, in the calling thread's network namespace.

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use std::io;

/// Netlink pads each message to a multiple of this.
const ALIGNMENT: usize = 4;

/// Asks for a whole table, such as that of the interfaces, and returns its entries.
pub fn dump(message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
    exchange(message, NLM_F_DUMP)
}

/// Makes one request, waits until it is acknowledged, and returns any replies.
pub fn request(message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
    exchange(message, flags | NLM_F_ACK)
}

fn exchange(message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.connect(&SocketAddr::new(0, 0))?;

    let mut request = NetlinkMessage::from(message);
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    read_replies(&socket)
}

/// Reads until the end of a dump, an acknowledgement or an error.
fn read_replies(socket: &Socket) -> io::Result<Vec<RouteNetlinkMessage>> {
    let mut replies = Vec::new();
    loop {
        let (bytes, _) = socket.recv_from_full()?;

        // A datagram holds several messages, each of which starts with its length.
        let mut rest = &bytes[..];
        while let Some(length) = rest.first_chunk() {
            let length = u32::from_ne_bytes(*length) as usize;

            // A reply that cannot be read, such as an exotic kind of interface, is passed over.
            match NetlinkMessage::deserialize(rest).map(|reply| reply.payload) {
                Ok(NetlinkPayload::InnerMessage(reply)) => replies.push(reply),
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                    return Err(error.to_io());
                }
                Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(replies),
                _ => {}
            }

            let padded = length.next_multiple_of(ALIGNMENT).max(ALIGNMENT);
            rest = rest.get(padded..).unwrap_or_default();
        }
    }
}
