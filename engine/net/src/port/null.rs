//! The null backend, which shows the engine's own cost.

use super::envelope::Envelope;
use super::info::{Backend, PortInfo};
use super::send_port::SendPort;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::Marking;

/// Packets rotate through this much memory, as they would through the buffers that a NIC has in
/// flight.
const RING_BYTES: usize = 256 << 10;
const CACHE_LINE: usize = 64;

/// A port that has every packet built, headers and all, and sends none.
pub struct NullOut {
    info: PortInfo,
    ring: Vec<u8>,
    /// Where in the ring the next packet starts, if it fits there.
    at: usize,
}

impl NullOut {
    /// A port whose headers have this marking, unless a stream has its own.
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
        let headers = &envelope.headers;
        let total = headers.size() + len;
        let start = if self.at + total > RING_BYTES {
            0
        } else {
            self.at
        };
        self.at = (start + total).next_multiple_of(CACHE_LINE);

        let mut packet = Scatter::whole(&mut self.ring[start..start + total]);
        headers.write(len, packet.take(headers.size()));
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        // Otherwise the compiler could leave out the work of building what nobody reads.
        std::hint::black_box(&self.ring);
        true
    }
}
