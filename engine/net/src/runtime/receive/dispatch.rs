//! Handing the packets of a shared port to the streams that want them.

use super::stream::{Stream, link_of};
use crate::port::{Polled, ReceivePort};
use crate::runtime::worker::MAX_STREAMS;
use grainline_proto::wire::udp::Datagram;
use std::net::{Ipv4Addr, SocketAddrV4};

/// A stream has up to three flows, each on up to two paths, and twice as many during a switch.
const MAX_DESTINATIONS: usize = 12 * MAX_STREAMS;

/// An address and a UDP port as one number, which is quick to compare.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(u64);

impl Key {
    /// No address has this key.
    const NONE: Self = Self(u64::MAX);

    #[inline]
    fn of(address: SocketAddrV4) -> Self {
        Self(u64::from(address.ip().to_bits()) << u16::BITS | u64::from(address.port()))
    }

    /// The key of a flow that is received on any of the machine's addresses. These sort first.
    #[inline]
    fn any_address(port: u16) -> Self {
        Self::of(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port))
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    destination: Key,
    /// The stream's index among the thread's streams.
    stream: usize,
}

/// The streams that want each destination: a sorted list, which is rebuilt without allocating.
pub struct DispatchTable {
    entries: Vec<Entry>,
}

impl DispatchTable {
    /// An empty table, with room for all that a thread's streams can want.
    pub fn new() -> Self {
        Self {
            entries: Vec::with_capacity(MAX_DESTINATIONS),
        }
    }

    /// Lists these streams. It must be called whenever one is added, removed or switched.
    pub fn rebuild(&mut self, streams: &[Box<Stream>]) {
        self.entries.clear();
        for (index, stream) in streams.iter().enumerate() {
            self.entries
                .extend(stream.destinations().map(|address| Entry {
                    destination: Key::of(address),
                    stream: index,
                }));
        }
        self.entries.sort_unstable();
        self.entries.dedup();
    }

    /// Reads a batch from a shared port into the streams. Returns whether any packet came.
    #[inline]
    pub fn poll(&self, port: &mut dyn ReceivePort, streams: &mut [Box<Stream>]) -> bool {
        let link = link_of(port.info());
        let has_any_address = self
            .entries
            .first()
            .is_some_and(|entry| entry.destination <= Key::any_address(u16::MAX));

        // Packets come in runs of one flow, so the last search is kept.
        let mut last_key = Key::NONE;
        let mut last_found: &[Entry] = &[];
        let mut hand_over = |key: Key, datagram: &Datagram, time| {
            if key != last_key {
                last_key = key;
                last_found = self.find(key);
            }
            for entry in last_found {
                streams[entry.stream].packet_from(link, datagram, time);
            }
        };

        let polled = port.poll(&mut |datagram, time| {
            hand_over(Key::of(datagram.destination), datagram, time);
            if has_any_address {
                hand_over(
                    Key::any_address(datagram.destination.port()),
                    datagram,
                    time,
                );
            }
        });

        if let Err(error) = &polled {
            for stream in streams {
                stream.port_failed(link, error);
            }
        }
        polled == Ok(Polled::Packets)
    }

    #[inline]
    fn find(&self, key: Key) -> &[Entry] {
        let start = self
            .entries
            .partition_point(|entry| entry.destination < key);
        let rest = &self.entries[start..];
        &rest[..rest.partition_point(|entry| entry.destination == key)]
    }
}
