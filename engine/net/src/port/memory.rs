//! A port that keeps its packets, and a faulty network to pass them through, for tests in virtual time.

use super::{Backend, Envelope, PortInfo, SendPort};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::udp::{Datagram, HEADERS};
use grainline_proto::wire::{Gather, Scatter};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// When it was due to leave, or when it arrives.
    pub time: TaiTime,
    pub ethernet: Vec<u8>,
}

impl Packet {
    pub fn datagram(&self) -> Option<Datagram<'_>> {
        Datagram::from_ethernet(Gather::whole(&self.ethernet))
    }

    /// The UDP payload.
    pub fn payload(&self) -> &[u8] {
        &self.ethernet[HEADERS..]
    }
}

pub struct MemoryOut {
    info: PortInfo,
    pub packets: Vec<Packet>,
}

impl Default for MemoryOut {
    fn default() -> Self {
        Self {
            info: PortInfo::of(Backend::Null),
            packets: Vec::new(),
        }
    }
}

impl SendPort for MemoryOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn packet(&mut self, envelope: &Envelope, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        let header = &envelope.headers;
        let mut ethernet = vec![0; header.size() + len];
        header.write(len, &mut ethernet);
        self.packets.push(Packet {
            time: due,
            ethernet,
        });
        Some(Scatter::whole(
            &mut self.packets.last_mut()?.ethernet[header.size()..],
        ))
    }

    fn flush(&mut self) -> bool {
        true
    }
}

/// What a network does to packets. The same seed always does the same.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Faults {
    pub seed: u64,
    /// The chance that a packet is lost.
    pub loss: f64,
    /// The chance that one arrives twice.
    pub duplication: f64,
    pub delay: TimeSpan,
    /// Each packet is delayed by up to this much more, which reorders those that are closer together.
    pub jitter: TimeSpan,
}

impl Faults {
    /// The packets as they arrive.
    pub fn apply(&self, packets: &[Packet]) -> Vec<Packet> {
        let (mut random, mut arrived) = (fastrand::Rng::with_seed(self.seed), Vec::new());
        for packet in packets {
            let copies = if random.f64() < self.loss {
                0
            } else {
                1 + usize::from(random.f64() < self.duplication)
            };
            let copy = |_| Packet {
                time: packet.time
                    + self.delay
                    + TimeSpan::from_nanos(random.i64(0..=self.jitter.as_nanos())),
                ..packet.clone()
            };
            arrived.extend((0..copies).map(copy));
        }
        arrived.sort_by_key(|packet| packet.time);
        arrived
    }
}
