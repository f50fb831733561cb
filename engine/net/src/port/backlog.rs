//! Packets that came before their receiver was made, kept for it.

use grainline_proto::media::TaiTime;
use grainline_proto::wire::{Gather, udp::Datagram};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

/// A stream that fills this in a few frames also fills the rings while its receiver is made, so its start is lost
/// either way.
const MAX_BYTES: usize = 32 << 20;

struct Entry {
    path: usize,
    source: Ipv4Addr,
    destination: SocketAddrV4,
    time: TaiTime,
    bytes: Range<usize>,
}

#[derive(Default)]
pub struct Backlog {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    next: usize,
    overflowed: bool,
}

impl Backlog {
    pub fn keep(
        &mut self,
        path: usize,
        &Datagram {
            source,
            destination,
            mut payload,
            ..
        }: &Datagram,
        time: TaiTime,
    ) {
        if self.overflowed || self.bytes.len() + self.entries.len() * size_of::<Entry>() > MAX_BYTES
        {
            *self = Self {
                overflowed: true,
                ..Self::default()
            };
            return;
        }
        let start = self.bytes.len();
        payload.read(payload.len(), 1, |_, part| {
            self.bytes.extend_from_slice(part)
        });
        self.entries.push(Entry {
            path,
            source,
            destination,
            time,
            bytes: start..self.bytes.len(),
        });
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    pub fn is_empty(&self) -> bool {
        self.next == self.entries.len()
    }

    /// The next packet with its path and time. Nothing is freed.
    pub fn take(&mut self) -> Option<(usize, Datagram<'_>, TaiTime)> {
        let &Entry {
            path,
            source,
            destination,
            time,
            ref bytes,
        } = self.entries.get(self.next)?;
        self.next += 1;
        Some((
            path,
            Datagram {
                source,
                destination,
                payload: Gather::whole(&self.bytes[bytes.clone()]),
                missing: 0,
            },
            time,
        ))
    }
}
