//! What every flow's sender shares: the RTP header, its NMOS extension, and keeping time.

use super::counters::{FlowSent, SdiSent};
use super::pacer::Pacer;
use super::packer::{Packer, ReadyPacket};
use crate::media::{Frame, GrainDuration, Identity, Rate, TaiTime, TimeSpan};
use crate::stream::outlet::Outlet;
use crate::wire::extension::{Grain, GrainFlags};
use crate::wire::rtp;
use crate::wire::sdp::{Kind, RepairStream, Transport};
use uuid::Uuid;

/// The frames that a lane holds: the one being sent and the next.
pub const DEPTH: usize = 2;
/// The most packets that a lane builds in one poll, and so between two flushes of the outlet.
const MAX_PACKETS_PER_POLL: usize = 64;

/// The window of a flow's next packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextPacket {
    /// Which flow it belongs to.
    pub kind: Kind,
    /// When it may leave.
    pub release: TaiTime,
    /// When it must have left.
    pub deadline: TaiTime,
}

/// A [`Lane`] of any essence. A call covers a batch of packets, so the packer is still inlined.
pub trait AnyLane: Send + Sync {
    /// Returns which flow this is.
    fn kind(&self) -> Kind;

    /// Returns how many frames it holds, up to [`DEPTH`].
    fn frames(&self) -> usize;

    /// Takes a frame that goes out in `slot`. The lane must hold fewer than [`DEPTH`].
    fn admit(&mut self, frame: Frame, slot: i64);

    /// Has the frames that are admitted from now on sent, or not. The lane must have room for one.
    fn switch(&mut self, is_on: bool);

    /// Returns whether its next packet belongs to a frame from before [`AnyLane::switch`].
    fn is_switching(&self) -> bool;

    /// Says that no more frames will come.
    fn finish(&mut self);

    /// Returns the window of the next packet, or `None` if there is none. While it waits for
    /// earlier packets to leave, its release is its due time.
    fn next_packet(&self) -> Option<NextPacket>;

    /// Builds the packets of one frame that may leave at `now`, and returns how many that was.
    ///
    /// Unless `paced`, `now` is not a real time, so nothing counts as late.
    fn poll(&mut self, now: TaiTime, paced: bool, outlet: &mut dyn Outlet) -> u64;

    /// Builds the next packet, which is to leave at `time`, and takes it as having left then.
    /// `port_time` is the same instant on the outlet's timeline. Returns false if the outlet is
    /// full.
    fn send_at(&mut self, time: TaiTime, port_time: TaiTime, outlet: &mut dyn Outlet) -> bool;

    /// Returns its pacer, if it is paced video.
    fn pacer(&self) -> Option<&Pacer>;

    /// Returns the same, to be told of packets that have left.
    fn pacer_mut(&mut self) -> Option<&mut Pacer>;

    /// Returns what it has sent so far.
    fn sent(&self) -> FlowSent;

    /// Returns what has gone into the signal, if that is SDI.
    fn sdi_sent(&self) -> Option<SdiSent>;

    /// Returns the longest that any of its packets waited past its due time.
    fn worst_lateness(&self) -> TimeSpan;
}

/// The ids by which NMOS header extensions name a flow.
#[derive(Clone, Copy)]
struct NmosIds {
    flow: Uuid,
    source: Uuid,
}

/// A frame that waits for the one before it to be sent.
struct QueuedFrame {
    frame: Frame,
    slot: i64,
}

/// Sends one RTP flow, whose payloads come from the packer `P`.
pub struct Lane<P> {
    packer: P,
    kind: Kind,
    /// The frame rate, which gives each slot its time.
    rate: Rate,

    payload_type: u8,
    ssrc: u32,
    /// The next packet's sequence number. The RTP header has the lower half.
    sequence: u32,
    /// The next sequence number of each stream of FEC.
    repair_sequences: [u16; 2],

    /// Set if header extensions are sent.
    ids: Option<NmosIds>,
    /// What the header extensions say of the current frame.
    grain: Option<Grain>,
    /// Whether the ready packet is its frame's first.
    starts_frame: bool,

    /// The current frame's next packet. `None` while there is no current frame.
    ready: Option<ReadyPacket>,
    queued: Option<QueuedFrame>,
    /// No more frames will come.
    finished: bool,
    /// If false, the frames that follow the current one are passed over.
    is_on: bool,
    /// The current frame was admitted before the last switch.
    is_switching: bool,
    /// The other flows are too light to need one.
    pacer: Option<Pacer>,

    sent: FlowSent,
    worst_lateness: TimeSpan,
}

impl<P: Packer> Lane<P> {
    /// Makes a lane for frames at `rate`. The lanes of one sender share the id `device`.
    pub fn new(kind: Kind, transport: &Transport, rate: Rate, device: Uuid, packer: P) -> Self {
        let ids = transport.extensions.map(|_| NmosIds {
            flow: Uuid::new_v4(),
            // Each essence is a source of its own in NMOS.
            source: Uuid::from_u128(device.as_u128() ^ kind as u128),
        });

        Self {
            pacer: None,
            packer,
            kind,
            rate,
            payload_type: transport.payload_type.unwrap_or(kind.usual_payload_type()),
            ssrc: fastrand::u32(..),
            sequence: fastrand::u16(..0x8000).into(),
            repair_sequences: [fastrand::u16(..), fastrand::u16(..)],
            ids,
            grain: None,
            starts_frame: false,
            ready: None,
            queued: None,
            finished: false,
            is_on: true,
            is_switching: false,
            sent: FlowSent::default(),
            worst_lateness: TimeSpan::ZERO,
        }
    }

    /// Has a pacer hold and judge its packets.
    pub fn paced_by(self, pacer: Option<Pacer>) -> Self {
        Self { pacer, ..self }
    }

    /// Returns when the ready packet may be built, or `None` until earlier ones have left.
    #[inline]
    fn release_time(&self, packet: &ReadyPacket) -> Option<TaiTime> {
        match &self.pacer {
            Some(pacer) => pacer.release_time(packet.due),
            None => Some(packet.due),
        }
    }

    /// Moves on to the queued frame, if the current one has been sent.
    fn advance(&mut self) {
        if self.ready.is_none() && self.is_switching {
            // A flow that stops still sends what it had held back for the next frame.
            if !self.is_on {
                self.ready = self.packer.drain();
            }
            self.is_switching = self.ready.is_some();
        }

        if self.ready.is_none()
            && let Some(QueuedFrame { frame, slot }) = self.queued.take()
            && self.is_on
        {
            self.grain = self.ids.map(|ids| self.grain_of(&frame, slot, ids));
            self.starts_frame = true;
            self.ready = self.packer.load(frame, slot);
        }

        if self.ready.is_none() && self.finished {
            self.ready = self.packer.drain();
        }
    }

    /// Describes a frame for the header extensions.
    fn grain_of(&self, frame: &Frame, slot: i64, ids: NmosIds) -> Grain {
        let sync = self.rate.time_of(slot);
        let origin = frame.identity.origin.or(frame.time).unwrap_or(sync);

        Grain {
            identity: Identity {
                flow: Some(ids.flow),
                source: Some(ids.source),
                origin: Some(origin),
                sync: Some(sync),
                duration: Some(GrainDuration {
                    numerator: self.rate.den(),
                    denominator: self.rate.num(),
                }),
            },
            timecode: frame.timecode,
        }
    }

    /// Builds the ready packet, for the outlet to send at `time`. Returns false if that is full.
    #[inline]
    fn send(&mut self, packet: ReadyPacket, time: TaiTime, outlet: &mut dyn Outlet) -> bool {
        if let Some(stream) = self.packer.repair_stream() {
            return self.send_repair(stream, packet, time, outlet);
        }

        // Only the first and the last packet of a frame carry the extension.
        let flags = GrainFlags {
            first: self.starts_frame,
            last: packet.ends_frame,
        };
        let extension = match &self.grain {
            Some(grain) if flags.first || flags.last => Some(grain.write(flags)),
            _ => None,
        };

        let extension_bytes = extension.as_ref().map_or(0, |bytes| bytes.len());
        let len = rtp::HEADER + extension_bytes + packet.payload_bytes;
        // It is used where it lies, since a copy would wait for the stores that made it.
        let Some(out) = &mut outlet.packet(self.kind, time, len) else {
            return false;
        };
        if let Some(pacer) = &mut self.pacer {
            pacer.packet_built(self.packer.deadline(packet.due), packet.ends_frame);
        }

        let header = rtp::Header {
            marker: packet.marker,
            payload_type: self.payload_type,
            sequence: self.sequence as u16,
            timestamp: packet.timestamp,
            ssrc: self.ssrc,
        };
        header.write(extension.is_some(), out.take(rtp::HEADER));
        if let Some(bytes) = &extension {
            out.take(bytes.len()).copy_from_slice(bytes);
        }
        self.ready = self
            .packer
            .write(&header, (self.sequence >> 16) as u16, out);

        self.sequence = self.sequence.wrapping_add(1);
        self.count_sent(len);
        true
    }

    /// Does the same for an FEC packet. It is of another flow, which ST 2110-21 does not judge.
    fn send_repair(
        &mut self,
        stream: RepairStream,
        packet: ReadyPacket,
        time: TaiTime,
        outlet: &mut dyn Outlet,
    ) -> bool {
        let len = rtp::HEADER + packet.payload_bytes;
        let Some(out) = &mut outlet.repair_packet(stream, time, len) else {
            return false;
        };

        let sequence = &mut self.repair_sequences[stream as usize];
        let header = rtp::Header {
            marker: false,
            payload_type: RepairStream::PAYLOAD_TYPE,
            sequence: *sequence,
            timestamp: packet.timestamp,
            ssrc: self.ssrc,
        };
        *sequence = sequence.wrapping_add(1);
        header.write(false, out.take(rtp::HEADER));
        self.ready = self.packer.write(&header, 0, out);

        self.count_sent(len);
        true
    }

    /// Counts a packet of `len` bytes, and moves on if it was its frame's last.
    #[inline]
    fn count_sent(&mut self, len: usize) {
        self.starts_frame = false;
        self.sent.packets += 1;
        self.sent.bytes += len as u64;
        if self.ready.is_none() {
            self.advance();
        }
    }
}

impl<P: Packer> AnyLane for Lane<P> {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn frames(&self) -> usize {
        usize::from(self.ready.is_some()) + usize::from(self.queued.is_some())
    }

    fn admit(&mut self, frame: Frame, slot: i64) {
        self.queued = Some(QueuedFrame { frame, slot });
        self.advance();
    }

    fn switch(&mut self, is_on: bool) {
        self.is_on = is_on;
        self.is_switching = true;
        self.advance();
    }

    #[inline]
    fn is_switching(&self) -> bool {
        self.is_switching
    }

    fn finish(&mut self) {
        self.finished = true;
        self.advance();
    }

    #[inline]
    fn next_packet(&self) -> Option<NextPacket> {
        let packet = self.ready.as_ref()?;
        Some(NextPacket {
            kind: self.kind,
            release: self.release_time(packet).unwrap_or(packet.due),
            deadline: self.packer.deadline(packet.due),
        })
    }

    fn poll(&mut self, now: TaiTime, paced: bool, outlet: &mut dyn Outlet) -> u64 {
        let sent_before = self.sent.packets;
        for _ in 0..MAX_PACKETS_PER_POLL {
            let Some(packet) = self.ready else { break };
            let is_released = self.release_time(&packet).is_some_and(|time| time <= now);
            if !is_released || !self.send(packet, packet.due, outlet) {
                break;
            }
            if paced {
                self.worst_lateness = self.worst_lateness.max(now - packet.due);
            }
            // The next frame may have to go elsewhere.
            if self.starts_frame {
                break;
            }
        }
        self.sent.packets - sent_before
    }

    fn send_at(&mut self, time: TaiTime, port_time: TaiTime, outlet: &mut dyn Outlet) -> bool {
        let Some(packet) = self.ready else {
            return false;
        };
        if !self.send(packet, port_time, outlet) {
            return false;
        }
        self.worst_lateness = self.worst_lateness.max(time - packet.due);
        if let Some(pacer) = &mut self.pacer {
            pacer.packets_left(time);
        }
        true
    }

    fn pacer(&self) -> Option<&Pacer> {
        self.pacer.as_ref()
    }

    fn pacer_mut(&mut self) -> Option<&mut Pacer> {
        self.pacer.as_mut()
    }

    fn sent(&self) -> FlowSent {
        self.sent
    }

    fn sdi_sent(&self) -> Option<SdiSent> {
        self.packer.sdi_sent()
    }

    fn worst_lateness(&self) -> TimeSpan {
        self.worst_lateness
    }
}
