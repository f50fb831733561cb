//! What every essence's sender shares: the RTP header, its extension, and keeping time.

use super::FlowSent;
use crate::media::{Frame, GrainDuration, Identity, Rate, TaiTime, TimeSpan};
use crate::stream::Outlet;
use crate::wire::extension::{Grain, GrainFlags};
use crate::wire::sdp::{Kind, Transport};
use crate::wire::{Scatter, rtp};
use uuid::Uuid;

/// Frames that a lane holds: the one being sent and the next.
pub const DEPTH: usize = 2;
/// The most packets built between two flushes.
const MAX_BATCH: usize = 64;

/// The packet that a packer has ready.
#[derive(Debug, Clone, Copy)]
pub struct Next {
    pub due: TaiTime,
    pub payload_bytes: usize,
    pub timestamp: u32,
    pub marker: bool,
    pub ends_frame: bool,
}

/// The part of a sender that knows one essence.
pub trait Packer: Send + Sync {
    /// Starts on a frame, and returns its first packet.
    fn load(&mut self, frame: Frame, slot: i64) -> Option<Next>;

    /// Writes the ready packet's payload, and returns the frame's next packet.
    fn write(&mut self, sequence_high: u16, out: &mut Scatter) -> Option<Next>;

    /// Returns whatever was held back for a frame that will not come.
    fn drain(&mut self) -> Option<Next> {
        None
    }

    /// For catching up: the least mean time between packets, and the longest burst.
    fn catch_up(&self) -> (TimeSpan, i64) {
        (TimeSpan::ZERO, 0)
    }
}

pub trait AnyLane: Send + Sync {
    fn frames(&self) -> usize;
    fn admit(&mut self, frame: Frame, slot: i64);
    fn finish(&mut self);
    fn next_due(&self) -> Option<TaiTime>;
    fn poll(&mut self, now: TaiTime, paced: bool, outlet: &mut dyn Outlet) -> u64;
    fn kind(&self) -> Kind;
    fn sent(&self) -> FlowSent;
    fn worst_lateness(&self) -> TimeSpan;
}

pub struct Lane<P> {
    packer: P,
    kind: Kind,
    payload_type: u8,
    ssrc: u32,
    sequence: u32,
    rate: Rate,
    /// Our own flow and source ids, if header extensions are sent.
    ids: Option<(Uuid, Uuid)>,
    grain: Option<Grain>,
    starts_frame: bool,
    next: Option<Next>,
    waiting: Option<(Frame, i64)>,
    finished: bool,
    /// No packet leaves before this, which bounds the rate of a late sender.
    gate: TaiTime,
    sent: FlowSent,
    worst_lateness: TimeSpan,
}

impl<P: Packer> Lane<P> {
    pub fn new(kind: Kind, transport: &Transport, rate: Rate, device: Uuid, packer: P) -> Self {
        // Each essence is a source of its own in NMOS.
        let source = Uuid::from_u128(device.as_u128() ^ kind as u128);
        Self {
            packer,
            kind,
            payload_type: transport.payload_type.unwrap_or(kind.usual_payload_type()),
            ssrc: fastrand::u32(..),
            sequence: fastrand::u16(..0x8000).into(),
            rate,
            ids: transport.extensions.map(|_| (Uuid::new_v4(), source)),
            grain: None,
            starts_frame: false,
            next: None,
            waiting: None,
            finished: false,
            gate: TaiTime::EPOCH,
            sent: FlowSent::default(),
            worst_lateness: TimeSpan::ZERO,
        }
    }

    fn reload(&mut self) {
        if self.next.is_none()
            && let Some((frame, slot)) = self.waiting.take()
        {
            self.grain = self.ids.map(|(flow, source)| {
                let sync = self.rate.time_of(slot);
                let origin = frame.identity.origin.or(frame.time).unwrap_or(sync);
                let duration = Some(GrainDuration {
                    numerator: self.rate.den(),
                    denominator: self.rate.num(),
                });
                let identity = Identity {
                    flow: Some(flow),
                    source: Some(source),
                    origin: Some(origin),
                    sync: Some(sync),
                    duration,
                };
                Grain {
                    identity,
                    timecode: frame.timecode,
                }
            });
            self.starts_frame = true;
            self.next = self.packer.load(frame, slot);
        }
        if self.next.is_none() && self.finished {
            self.next = self.packer.drain();
        }
    }

    /// Returns the datagram's size, or `None` if the outlet is full.
    #[inline]
    fn send(&mut self, next: Next, outlet: &mut dyn Outlet) -> Option<usize> {
        let marked = self
            .grain
            .as_ref()
            .filter(|_| self.starts_frame || next.ends_frame);
        let extension = marked.map(|grain| {
            grain.write(GrainFlags {
                first: self.starts_frame,
                last: next.ends_frame,
            })
        });
        let len =
            rtp::HEADER + extension.as_ref().map_or(0, |bytes| bytes.len()) + next.payload_bytes;
        let mut out = outlet.packet(self.kind, next.due, len)?;
        let Self {
            payload_type,
            ssrc,
            sequence,
            ..
        } = *self;
        rtp::Header {
            marker: next.marker,
            payload_type,
            sequence: sequence as u16,
            timestamp: next.timestamp,
            ssrc,
        }
        .write(extension.is_some(), out.take(rtp::HEADER));
        if let Some(bytes) = &extension {
            out.take(bytes.len()).copy_from_slice(bytes);
        }
        self.next = self.packer.write((sequence >> 16) as u16, &mut out);
        (self.sequence, self.starts_frame) = (sequence.wrapping_add(1), false);
        Some(len)
    }
}

impl<P: Packer> AnyLane for Lane<P> {
    fn frames(&self) -> usize {
        usize::from(self.next.is_some()) + usize::from(self.waiting.is_some())
    }

    fn admit(&mut self, frame: Frame, slot: i64) {
        if self.next.is_none() {
            // After a backward step of the clock, the gate would lie in the future.
            self.gate = self.gate.min(self.rate.time_of(slot));
        }
        self.waiting = Some((frame, slot));
        self.reload();
    }

    fn finish(&mut self) {
        self.finished = true;
        self.reload();
    }

    fn next_due(&self) -> Option<TaiTime> {
        self.next.map(|next| next.due.max(self.gate))
    }

    fn poll(&mut self, now: TaiTime, paced: bool, outlet: &mut dyn Outlet) -> u64 {
        let before = self.sent.packets;
        let (spacing, burst) = self.packer.catch_up();
        for _ in 0..MAX_BATCH {
            let Some(next) = self.next.filter(|next| next.due.max(self.gate) <= now) else {
                break;
            };
            let Some(len) = self.send(next, outlet) else {
                break;
            };
            self.sent.packets += 1;
            self.sent.bytes += len as u64;
            if paced {
                self.gate = self.gate.max(now - spacing * burst) + spacing;
                self.worst_lateness = self.worst_lateness.max(now - next.due);
            }
            if self.next.is_none() {
                self.reload();
            }
        }
        self.sent.packets - before
    }

    fn kind(&self) -> Kind {
        self.kind
    }

    fn sent(&self) -> FlowSent {
        self.sent
    }

    fn worst_lateness(&self) -> TimeSpan {
        self.worst_lateness
    }
}
