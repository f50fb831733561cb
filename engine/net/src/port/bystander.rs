//! What else is arriving, for when our own flows are not.

use crate::host::Link;
use grainline_proto::wire::udp::Datagram;
use grainline_proto::wire::{Gather, rtp};
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, Socket, Type};
use std::cmp::Reverse;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;

const ETHER_TYPE_IPV4: u16 = libc::ETH_P_IP as u16;
const RTP_VERSION: u8 = 2;
/// The payload type's bits in the second byte of an RTP header.
const PAYLOAD_TYPE_MASK: u8 = 0x7f;
/// Flows beyond this many are ignored.
const MAX_FLOWS: usize = 64;
/// Enough of a packet for its IP, UDP and RTP headers.
const HEADER_BYTES: usize = 128;
/// The most packets that one look reads.
const PACKETS_PER_LOOK: usize = 256;

/// An RTP flow that has been seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sighting {
    /// The address of its sender.
    pub source: Ipv4Addr,
    /// The address and UDP port that it is sent to.
    pub destination: SocketAddrV4,
    /// Its RTP payload type.
    pub payload_type: u8,
    /// The index of the interface that it was seen on, unless that was a capture.
    interface: Option<usize>,
}

impl fmt::Display for Sighting {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "to {} from {} with payload type {}",
            self.destination, self.source, self.payload_type
        )?;

        if let Some(index) = self.interface
            && let Ok(links) = Link::all()
            && let Some(link) = links.iter().find(|link| link.index as usize == index)
        {
            write!(f, " on {}", link.name)?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct CountedFlow {
    flow: Sighting,
    packets: u64,
}

/// RTP flows, with the packets seen of each.
#[derive(Default)]
pub struct Sightings {
    seen: Vec<CountedFlow>,
}

impl Sightings {
    /// Counts a datagram if it looks like RTP. `interface` is the index of the one that it came on.
    pub fn note(&mut self, datagram: &Datagram, interface: Option<usize>) {
        let head = datagram.payload.head();
        if head.len() < rtp::HEADER || head[0] >> 6 != RTP_VERSION || rtp::is_rtcp(head) {
            return;
        }

        let flow = Sighting {
            source: datagram.source,
            destination: datagram.destination,
            payload_type: head[1] & PAYLOAD_TYPE_MASK,
            interface,
        };
        if let Some(known) = self.seen.iter_mut().find(|known| known.flow == flow) {
            known.packets += 1;
        } else if self.seen.len() < MAX_FLOWS {
            self.seen.push(CountedFlow { flow, packets: 1 });
        }
    }

    /// The flows, the busiest first. One packet alone may be anything, and is left out.
    pub fn flows(&self) -> Vec<Sighting> {
        let mut seen = self.seen.clone();
        seen.retain(|counted| counted.packets > 1);
        seen.sort_by_key(|counted| Reverse(counted.packets));
        seen.into_iter().map(|counted| counted.flow).collect()
    }
}

/// A packet socket that reads only headers, on every interface.
///
/// It slows the kernel's own traffic, so drop it once a stream has come.
pub struct Bystander {
    socket: Socket,
    /// What it has seen so far.
    pub sightings: Sightings,
}

impl Bystander {
    /// Opens the socket. Returns `None` without `CAP_NET_RAW`.
    pub fn open() -> Option<Self> {
        let protocol = i32::from(ETHER_TYPE_IPV4.to_be()).into();
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol)).ok()?;
        Some(Self {
            socket,
            sightings: Sightings::default(),
        })
    }

    /// Looks at some of what has come, without waiting.
    pub fn look(&mut self) {
        let mut headers = [0; HEADER_BYTES];
        for _ in 0..PACKETS_PER_LOOK {
            let Ok((len, from)) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut headers)
            else {
                return;
            };
            let packet = Gather::whole(&headers[..len]);
            if let Some(datagram) = Datagram::from_ether_type(ETHER_TYPE_IPV4, packet) {
                self.sightings
                    .note(&datagram, from.map(|from| from.ifindex()));
            }
        }
    }
}
