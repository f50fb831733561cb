//! The next packet of every flow, in the order in which they should take the wire.
//!
//! Of the packets that may leave, the one that must leave soonest goes first. That order meets
//! every deadline if any order can.

use crate::runtime::worker::MAX_STREAMS;
use grainline_proto::media::TaiTime;
use grainline_proto::stream::NextPacket;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A stream has video, audio and ancillary data.
const MAX_FLOWS: usize = 3 * MAX_STREAMS;

/// One flow of one stream, by their places.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowIndex {
    pub stream: u16,
    pub flow: u16,
}

/// A packet that may not leave yet. The first field orders it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Waiting {
    release: TaiTime,
    packet: Released,
}

/// A packet that may leave. The first field orders it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Released {
    deadline: TaiTime,
    flow: FlowIndex,
}

/// Holds at most one packet of each flow. It allocates only when it is made.
pub struct Agenda {
    waiting: BinaryHeap<Reverse<Waiting>>,
    released: BinaryHeap<Reverse<Released>>,
}

impl Agenda {
    pub fn new() -> Self {
        Self {
            waiting: BinaryHeap::with_capacity(MAX_FLOWS),
            released: BinaryHeap::with_capacity(MAX_FLOWS),
        }
    }

    pub fn clear(&mut self) {
        self.waiting.clear();
        self.released.clear();
    }

    /// Enters a flow's next packet.
    #[inline]
    pub fn add(&mut self, flow: FlowIndex, next: NextPacket) {
        let packet = Released {
            deadline: next.deadline,
            flow,
        };
        self.waiting.push(Reverse(Waiting {
            release: next.release,
            packet,
        }));
    }

    /// Takes the flow whose packet should leave at `time`, if any may.
    #[inline]
    pub fn take(&mut self, time: TaiTime) -> Option<FlowIndex> {
        while self.next_release() <= time
            && let Some(Reverse(waiting)) = self.waiting.pop()
        {
            self.released.push(Reverse(waiting.packet));
        }
        self.released.pop().map(|Reverse(packet)| packet.flow)
    }

    /// Returns when the first of the waiting packets may leave.
    #[inline]
    pub fn next_release(&self) -> TaiTime {
        self.waiting
            .peek()
            .map_or(TaiTime::NEVER, |Reverse(waiting)| waiting.release)
    }
}
