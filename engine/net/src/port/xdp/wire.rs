//! Sending through one queue that is kept full, for the wire pacer.

use super::send::XdpOut;
use crate::host::Route;
use crate::port::{Envelope, Ledger, PortInfo, SendPort, WirePort, WireSettings, wire_bytes};
use grainline_proto::Result;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::Marking;
use std::collections::VecDeque;
use xsk_rs::FrameDesc;

/// An [`XdpOut`] with a deep ring, fillers, and a count of the bytes that have left.
pub struct XdpWire {
    port: XdpOut,
    /// Every filler is this one buffer, queued again and again.
    filler: FrameDesc,
    filler_bytes: u64,
    /// For each ring entry that has not completed, oldest first, the position that its completion
    /// proves. A driver completes them in order.
    pending: VecDeque<u64>,
    queued: u64,
    completed: u64,
}

impl XdpWire {
    /// Opens a queue of the route's interface, with a socket that no other port shares.
    pub fn open(
        route: &Route,
        queue: u32,
        max_udp: usize,
        marking: Marking,
        settings: &WireSettings,
    ) -> Result<Self> {
        let mut port = XdpOut::open_deep(route, queue, max_udp, marking, settings.ring_frames())?;
        let frame = settings.filler(route.link.mac);
        Ok(Self {
            filler: port.share_buffer(&frame),
            filler_bytes: wire_bytes(frame.len()),
            pending: VecDeque::with_capacity(port.ring_entries()),
            port,
            queued: 0,
            completed: 0,
        })
    }
}

impl SendPort for XdpWire {
    fn info(&self) -> &PortInfo {
        self.port.info()
    }

    fn has_room(&mut self, envelope: &Envelope, len: usize) -> bool {
        let entries = self.port.buffers_for(envelope.headers.size() + len);
        self.port.entries_in_use() + entries <= self.port.ring_entries()
            && self.port.has_room(envelope, len)
    }

    #[inline]
    fn packet(&mut self, envelope: &Envelope, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        if !self.has_room(envelope, len) {
            return None;
        }

        let frame_len = envelope.headers.size() + len;
        for _ in 1..self.port.buffers_for(frame_len) {
            self.pending.push_back(self.queued);
        }
        self.queued += wire_bytes(frame_len);
        self.pending.push_back(self.queued);

        // A buffer comes back only after the whole depth, by when it has left the nearer caches.
        self.port.prefetch_buffer(frame_len);
        self.port.packet(envelope, due, len)
    }

    fn flush(&mut self) -> bool {
        let drained = self.port.flush();
        let newly_completed = self.pending.len() - self.port.entries_in_use();
        if let Some(position) = self.pending.drain(..newly_completed).next_back() {
            self.completed = position;
        }
        drained
    }

    fn dropped(&self) -> Option<&Ledger> {
        self.port.dropped()
    }

    fn is_alive(&mut self) -> bool {
        self.port.is_alive()
    }
}

impl WirePort for XdpWire {
    #[inline]
    fn queue_fillers(&mut self, count: usize) -> usize {
        let count = count.min(self.port.ring_entries() - self.port.entries_in_use());
        for _ in 0..count {
            self.port.stage_shared(self.filler);
            self.queued += self.filler_bytes;
            self.pending.push_back(self.queued);
        }
        count
    }

    fn queued(&self) -> u64 {
        self.queued
    }

    fn completed(&self) -> Option<u64> {
        Some(self.completed)
    }
}
