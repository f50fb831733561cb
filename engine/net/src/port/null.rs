//! A port that has every packet built, headers and all, and sends none. It shows the engine's own cost.

use super::{Backend, Envelope, PortInfo, SendPort};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::Marking;

/// Packets rotate through this much memory, as they would through the buffers that a card has in flight.
const RING_BYTES: usize = 256 << 10;

pub struct NullOut {
    info: PortInfo,
    ring: Vec<u8>,
    at: usize,
}

impl NullOut {
    pub fn new(marking: Marking) -> Self {
        Self {
            info: PortInfo {
                marking,
                ..PortInfo::of(Backend::Null)
            },
            ring: vec![0; RING_BYTES],
            at: 0,
        }
    }
}

impl SendPort for NullOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        let header = &envelope.headers;
        let total = header.size() + len;
        let start = if self.at + total > RING_BYTES {
            0
        } else {
            self.at
        };
        self.at = (start + total).next_multiple_of(64);
        let mut packet = Scatter::whole(&mut self.ring[start..start + total]);
        header.write(len, packet.take(header.size()));
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        std::hint::black_box(&self.ring);
        true
    }
}
