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
const STREAM_FLOWS: usize = 3;
const MAX_FLOWS: usize = STREAM_FLOWS * MAX_STREAMS;

/// One flow of one stream. It is a single number, so that the heaps move it in a register.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowIndex(usize);

impl FlowIndex {
    /// Names a flow by its stream's place, and its own place in that stream.
    pub fn new(stream: usize, flow: usize) -> Self {
        debug_assert!(flow < STREAM_FLOWS);
        Self(stream * STREAM_FLOWS + flow)
    }

    /// Returns its stream's place.
    #[inline]
    pub fn stream(self) -> usize {
        self.0 / STREAM_FLOWS
    }

    /// Returns its place in its stream.
    #[inline]
    pub fn flow(self) -> usize {
        self.0 % STREAM_FLOWS
    }
}

/// A flow's packet, and the time that orders it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    time: TaiTime,
    flow: FlowIndex,
}

/// Holds at most one packet of each flow. It allocates only when it is made.
pub struct Agenda {
    /// The packets that may not leave yet, by their releases.
    waiting: BinaryHeap<Reverse<Entry>>,
    /// The packets that may leave, by their deadlines.
    released: BinaryHeap<Reverse<Entry>>,
    /// The deadline of each flow's packet.
    deadlines: Box<[TaiTime]>,
}

impl Agenda {
    pub fn new() -> Self {
        Self {
            waiting: BinaryHeap::with_capacity(MAX_FLOWS),
            released: BinaryHeap::with_capacity(MAX_FLOWS),
            deadlines: vec![TaiTime::NEVER; MAX_FLOWS].into(),
        }
    }

    pub fn clear(&mut self) {
        self.waiting.clear();
        self.released.clear();
    }

    /// Enters a flow's next packet.
    #[inline]
    pub fn add(&mut self, flow: FlowIndex, next: NextPacket) {
        self.deadlines[flow.0] = next.deadline;
        let time = next.release;
        self.waiting.push(Reverse(Entry { time, flow }));
    }

    /// Takes the flow whose packet should leave at `time`, if any may.
    #[inline]
    pub fn take(&mut self, time: TaiTime) -> Option<FlowIndex> {
        while self.next_release() <= time
            && let Some(Reverse(Entry { flow, .. })) = self.waiting.pop()
        {
            // A packet with no rival need not be ranked.
            if self.released.is_empty() && self.next_release() > time {
                return Some(flow);
            }
            let time = self.deadlines[flow.0];
            self.released.push(Reverse(Entry { time, flow }));
        }
        self.released.pop().map(|Reverse(entry)| entry.flow)
    }

    /// Returns when the first of the waiting packets may leave.
    #[inline]
    pub fn next_release(&self) -> TaiTime {
        self.waiting
            .peek()
            .map_or(TaiTime::NEVER, |Reverse(entry)| entry.time)
    }
}
