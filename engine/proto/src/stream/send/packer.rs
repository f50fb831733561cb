//! The interface between a lane and the code that knows one essence.

use super::counters::SdiSent;
use crate::media::{Frame, TaiTime, TimeSpan};
use crate::wire::sdp::RepairStream;
use crate::wire::{Scatter, rtp};

/// How late we let audio and ancillary data be, where they compete with video: the shortest usual
/// packet time of ST 2110-30.
const LIGHT_FLOW_TOLERANCE: TimeSpan = TimeSpan::from_micros(125);

/// A packet that a packer is ready to write: all that is needed to schedule it and make room.
#[derive(Debug, Clone, Copy)]
pub struct ReadyPacket {
    /// When it should leave.
    pub due: TaiTime,
    /// The size of its RTP payload.
    pub payload_bytes: usize,
    /// Its RTP timestamp.
    pub timestamp: u32,
    /// Its RTP marker bit.
    pub marker: bool,
    /// Whether it is the last that this frame makes.
    pub ends_frame: bool,
}

/// Cuts one essence of each frame into RTP payloads.
///
/// A packer works one packet ahead. It describes the next packet first, and writes it only once
/// the packet is due and has a buffer, so the media goes straight from the frame to that buffer.
pub trait Packer: Send + Sync {
    /// Starts on a frame that goes out in `slot`, and returns its first packet if it has any.
    fn load(&mut self, frame: Frame, slot: i64) -> Option<ReadyPacket>;

    /// Writes the ready packet's payload, and returns the frame's next packet if there is one.
    ///
    /// `header` is the packet's own, and `sequence_high` the upper half of its 32-bit sequence number.
    fn write(
        &mut self,
        header: &rtp::Header,
        sequence_high: u16,
        out: &mut Scatter,
    ) -> Option<ReadyPacket>;

    /// Returns whatever was held back for a frame that will not come.
    fn drain(&mut self) -> Option<ReadyPacket> {
        None
    }

    /// Returns when the ready packet, which is `due`, must have left.
    fn deadline(&self, due: TaiTime) -> TaiTime {
        due + LIGHT_FLOW_TOLERANCE
    }

    /// Returns the stream that the ready packet is of, if it is FEC and not media.
    #[inline]
    fn repair_stream(&self) -> Option<RepairStream> {
        None
    }

    /// Returns what has gone into the signal, if that is SDI.
    fn sdi_sent(&self) -> Option<SdiSent> {
        None
    }
}
