//! A port that keeps its packets, and a faulty network to pass them through, for tests in virtual
//! time.

use super::envelope::Envelope;
use super::info::{Backend, PortInfo};
use super::send_port::SendPort;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::udp::{Datagram, HEADERS};
use grainline_proto::wire::{Gather, Scatter};

/// One packet, as it would be on the wire.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// When it was due to leave, or when it arrives.
    pub time: TaiTime,
    /// The whole Ethernet frame, without its checksum.
    pub ethernet: Vec<u8>,
}

impl Packet {
    /// Its addresses and payload, if it is a UDP datagram.
    pub fn datagram(&self) -> Option<Datagram<'_>> {
        Datagram::from_ethernet(Gather::whole(&self.ethernet))
    }

    /// The UDP payload of a frame that has no VLAN tag.
    pub fn payload(&self) -> &[u8] {
        &self.ethernet[HEADERS..]
    }
}

/// A port that keeps every packet that it is given.
pub struct MemoryOut {
    info: PortInfo,
    /// The packets, in the order in which they were built.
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
        let headers = &envelope.headers;
        let mut ethernet = vec![0; headers.size() + len];
        headers.write(len, &mut ethernet);
        self.packets.push(Packet {
            time: due,
            ethernet,
        });

        let kept = self.packets.last_mut()?;
        Some(Scatter::whole(&mut kept.ethernet[headers.size()..]))
    }

    fn flush(&mut self) -> bool {
        true
    }
}

/// What a network does to packets.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Faults {
    /// The same seed always does the same.
    pub seed: u64,
    /// The chance that a packet is lost.
    pub loss: f64,
    /// The chance that a packet arrives twice.
    pub duplication: f64,
    /// Every packet is delayed by this much.
    pub delay: TimeSpan,
    /// Each is delayed by up to this much more, which reorders those that are closer together.
    pub jitter: TimeSpan,
}

impl Faults {
    /// The packets as they arrive, in the order of their arrival.
    pub fn apply(&self, packets: &[Packet]) -> Vec<Packet> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut arrived = Vec::new();

        for packet in packets {
            if random.f64() < self.loss {
                continue;
            }
            let copies = if random.f64() < self.duplication {
                2
            } else {
                1
            };
            for _ in 0..copies {
                let jitter = TimeSpan::from_nanos(random.i64(0..=self.jitter.as_nanos()));
                arrived.push(Packet {
                    time: packet.time + self.delay + jitter,
                    ethernet: packet.ethernet.clone(),
                });
            }
        }

        arrived.sort_by_key(|packet| packet.time);
        arrived
    }
}
