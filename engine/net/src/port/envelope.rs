//! What a send port must know of a packet besides its payload.

use super::ledger::Owner;
use grainline_proto::wire::sdp::RepairStream;
use grainline_proto::wire::udp::{Marking, Template};

/// What all the packets of one flow on one path have in common.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Envelope {
    /// The Ethernet, IP and UDP headers, for a port that writes them itself.
    pub headers: Template,
    /// The marking in those headers, for a port that leaves them to the kernel.
    pub marking: Marking,
    /// Who a packet is counted against if it is lost.
    pub owner: Owner,
}

impl Envelope {
    /// Which of the stream's paths its packets take, counted from 0.
    #[inline]
    pub(crate) fn path(&self) -> usize {
        self.owner.path.into()
    }

    /// The envelope of one stream of its packets' FEC.
    pub(crate) fn of_repair(&self, stream: RepairStream) -> Self {
        Self {
            headers: self.headers.above(stream.port_offset()),
            ..*self
        }
    }
}
