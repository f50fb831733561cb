//! Packets that came before their receiver was made, kept for it.

use grainline_proto::media::TaiTime;
use grainline_proto::wire::Gather;
use grainline_proto::wire::udp::Datagram;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

/// A stream that fills this in a few frames also fills the rings while its receiver is made, so its
/// start is lost either way.
const MAX_BYTES: usize = 32 << 20;

struct Entry {
    path: usize,
    source: Ipv4Addr,
    destination: SocketAddrV4,
    time: TaiTime,
    /// Where its payload is in the backlog's bytes.
    payload: Range<usize>,
}

/// A packet as a backlog gives it back.
pub struct KeptPacket<'a> {
    /// The ST 2022-7 path that it came on: 0 or 1.
    pub path: usize,
    /// Its addresses and its payload.
    pub datagram: Datagram<'a>,
    /// When it arrived.
    pub time: TaiTime,
}

/// Copies of the packets that were read to detect a stream's format, so that its first frames are
/// not lost.
#[derive(Default)]
pub struct Backlog {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// The index of the entry that is to be taken next.
    next: usize,
    overflowed: bool,
}

impl Backlog {
    /// Keeps a copy of a packet. Once there are too many, it gives up all that it has, for good.
    pub fn keep(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let used = self.bytes.len() + self.entries.len() * size_of::<Entry>();
        if self.overflowed || used > MAX_BYTES {
            *self = Self {
                overflowed: true,
                ..Self::default()
            };
            return;
        }

        let start = self.bytes.len();
        let mut payload = datagram.payload;
        payload.read(payload.len(), 1, |_, part| {
            self.bytes.extend_from_slice(part)
        });
        self.entries.push(Entry {
            path,
            source: datagram.source,
            destination: datagram.destination,
            time,
            payload: start..self.bytes.len(),
        });
    }

    /// Whether more came than it could keep, so that it has kept nothing.
    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    /// Whether every packet has been taken.
    pub fn is_empty(&self) -> bool {
        self.next == self.entries.len()
    }

    /// The oldest packet that has not been taken. Nothing is freed, so a packet thread may call it.
    #[inline]
    pub fn take(&mut self) -> Option<KeptPacket<'_>> {
        let entry = self.entries.get(self.next)?;
        self.next += 1;

        Some(KeptPacket {
            path: entry.path,
            datagram: Datagram {
                source: entry.source,
                destination: entry.destination,
                payload: Gather::whole(&self.bytes[entry.payload.clone()]),
                missing: 0,
            },
            time: entry.time,
        })
    }
}
