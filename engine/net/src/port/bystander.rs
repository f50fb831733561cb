//! What else is arriving, for when our own flows are not.

use crate::host::Link;
use grainline_proto::wire::udp::Datagram;
use grainline_proto::wire::{Gather, rtp};
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, Socket, Type};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::{fmt, os::fd::AsRawFd};

const IPV4: u16 = 0x0800;
const MAX_FLOWS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sighting {
    pub source: Ipv4Addr,
    pub destination: SocketAddrV4,
    pub payload_type: u8,
    interface: Option<usize>,
}

/// RTP flows, with the packets seen of each.
#[derive(Default)]
pub struct Sightings(Vec<(Sighting, u64)>);

impl Sightings {
    pub fn note(&mut self, datagram: &Datagram, interface: Option<usize>) {
        let head = datagram.payload.head();
        if head.len() < rtp::HEADER || head[0] >> 6 != 2 || rtp::is_rtcp(head) {
            return;
        }
        let seen = Sighting {
            source: datagram.source,
            destination: datagram.destination,
            payload_type: head[1] & 0x7f,
            interface,
        };
        match self.0.iter().position(|entry| entry.0 == seen) {
            Some(index) => self.0[index].1 += 1,
            None => self
                .0
                .extend((self.0.len() < MAX_FLOWS).then_some((seen, 1))),
        }
    }

    /// The busiest first. One packet alone may be anything.
    pub fn flows(&self) -> Vec<Sighting> {
        let mut flows = self.0.clone();
        flows.sort_by_key(|entry| std::cmp::Reverse(entry.1));
        flows
            .into_iter()
            .filter(|entry| entry.1 > 1)
            .map(|entry| entry.0)
            .collect()
    }
}

impl fmt::Display for Sighting {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "to {} from {} with payload type {}",
            self.destination, self.source, self.payload_type
        )?;
        let links = self
            .interface
            .and_then(|_| Link::all().ok())
            .unwrap_or_default();
        links
            .iter()
            .find(|link| Some(link.index as usize) == self.interface)
            .map_or(Ok(()), |link| write!(f, " on {}", link.name))
    }
}

/// A packet socket that reads only headers. It slows the kernel's own traffic, so drop it once a stream has come.
pub struct Bystander {
    socket: Socket,
    pub sightings: Sightings,
}

impl Bystander {
    /// `None` without `CAP_NET_RAW`.
    pub fn open() -> Option<Self> {
        let socket = Socket::new(
            Domain::PACKET,
            Type::DGRAM.nonblocking(),
            Some(i32::from(IPV4.to_be()).into()),
        )
        .ok()?;
        Some(Self {
            socket,
            sightings: Sightings::default(),
        })
    }

    /// Looks at some of what has come, without waiting.
    pub fn look(&mut self) {
        let mut headers = [0; 128];
        for _ in 0..256 {
            let Ok((len, from)) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut headers)
            else {
                return;
            };
            if let Some(datagram) = Datagram::from_ether_type(IPV4, Gather::whole(&headers[..len]))
            {
                self.sightings
                    .note(&datagram, from.map(|from| from.ifindex()));
            }
        }
    }
}
