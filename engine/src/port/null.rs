//! A port that has every packet built, headers and all, and sends none. It shows the engine's own cost.

use super::{Backend, PortInfo, SendPort, templates};
use crate::Result;
use crate::media::Nanos;
use crate::stream::Outlet;
use crate::wire::Scatter;
use crate::wire::sdp::{Description, Kind};
use crate::wire::udp::{HEADERS, Template};

/// Packets rotate through this much memory, as they would through the buffers that a card has in flight.
const RING_BYTES: usize = 256 << 10;

pub struct NullOut {
    info: PortInfo,
    templates: [Option<Template>; 3],
    ring: Vec<u8>,
    at: usize,
}

impl NullOut {
    pub fn new(description: &Description) -> Result<Self> {
        let info = PortInfo::of(Backend::Null);
        let templates = templates(description, info.source, |_| Ok([0; 6]))?;
        Ok(Self { info, templates, ring: vec![0; RING_BYTES], at: 0 })
    }
}

impl Outlet for NullOut {
    fn packet(&mut self, flow: Kind, _: Nanos, len: usize) -> Option<Scatter<'_>> {
        let start = if self.at + HEADERS + len > RING_BYTES { 0 } else { self.at };
        self.at = (start + HEADERS + len).next_multiple_of(64);
        let mut packet = Scatter::whole(&mut self.ring[start..start + HEADERS + len]);
        self.templates[flow as usize].as_ref()?.write(len, packet.take(HEADERS));
        Some(packet)
    }

    fn flush(&mut self) -> bool {
        std::hint::black_box(&self.ring);
        true
    }
}

impl SendPort for NullOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }
}
