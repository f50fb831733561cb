//! Ports whose link is kept full, so that a frame's place in the queue gives the time that it leaves.

use super::send_port::SendPort;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::udp::{MIN_FRAME, Mac};

/// What each frame takes on the wire besides its own bytes: the preamble, the check sequence, and
/// the gap that follows it.
const FRAME_OVERHEAD: usize = 8 + 4 + 12;
/// The EtherType of a filler. IEEE 802 keeps it for local experiments, so no host acts on it.
const FILLER_ETHER_TYPE: u16 = 0x88B5;
/// How long a filler should last. A media packet that falls due waits for up to one of them.
const FILLER_TIME_NS: u32 = 1250;
/// Shorter fillers would cost the NIC too many descriptors, and longer ones need a larger MTU.
const MIN_FILLER: usize = 256;
const MAX_FILLER: usize = 1514;
/// An address that IEEE 802.1Q forbids a bridge to forward.
const RESERVED_ADDRESS: Mac = [0x01, 0x80, 0xC2, 0x00, 0x00, 0x01];

/// Returns the bytes of link time that an Ethernet frame of `len` bytes takes.
#[inline]
pub fn wire_bytes(len: usize) -> u64 {
    (len.max(MIN_FRAME) + FRAME_OVERHEAD) as u64
}

/// Returns whether a frame is a filler, by its EtherType and what follows its header.
///
/// Others may use that EtherType too, but not for frames that say nothing.
pub(super) fn is_filler(ether_type: u16, payload: &[u8]) -> bool {
    // A capture may have kept the check sequence.
    const CHECK_SEQUENCE: usize = 4;

    let body = &payload[..payload.len().saturating_sub(CHECK_SEQUENCE)];
    ether_type == FILLER_ETHER_TYPE && body.iter().all(|&byte| byte == 0)
}

/// Where fillers are addressed, which decides how the switch comes to discard them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum FillerAddress {
    /// Our own MAC. A switch never sends a frame out of the port that it came in by.
    #[default]
    Own,
    /// 01:80:C2:00:00:01, for a NIC whose embedded switch would hand our own MAC's frames back.
    Reserved,
}

/// How a link is kept full.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WireSettings {
    /// The link's nominal speed.
    pub megabits: u32,
    /// How far ahead of the wire frames are queued. It is the longest stall that is survived.
    pub depth: TimeSpan,
    /// Where the fillers are addressed.
    pub filler_address: FillerAddress,
}

impl WireSettings {
    /// Returns the length of every filler, without its check sequence.
    pub fn filler_len(&self) -> usize {
        let bytes = u64::from(self.megabits) * u64::from(FILLER_TIME_NS) / 8000;
        (bytes as usize).clamp(MIN_FILLER, MAX_FILLER)
    }

    /// Returns the filler of a port that has the address `source`.
    pub fn filler(&self, source: Mac) -> Vec<u8> {
        let destination = match self.filler_address {
            FillerAddress::Own => source,
            FillerAddress::Reserved => RESERVED_ADDRESS,
        };
        let mut frame = [&destination[..], &source, &FILLER_ETHER_TYPE.to_be_bytes()].concat();
        frame.resize(self.filler_len(), 0);
        frame
    }

    /// Returns how many frames a port's ring must hold for the whole depth.
    pub fn ring_frames(&self) -> usize {
        // Video packets are no smaller than this. The margin is for audio and ancillary data.
        const VIDEO_FRAME: usize = 1200;
        const MARGIN: f64 = 1.25;

        let bytes = self.depth.as_secs_f64() * f64::from(self.megabits) * 1e6 / 8.0;
        let frames = bytes / self.filler_len().min(VIDEO_FRAME) as f64;
        ((frames * MARGIN) as usize).next_power_of_two()
    }
}

/// A port that sends its frames back to back, in the order that they were queued.
///
/// A *position* is a count of [`wire_bytes`] since the port was opened.
pub trait WirePort: SendPort {
    /// Queues up to `count` fillers behind what is there, and returns how many there was room for.
    fn queue_fillers(&mut self, count: usize) -> usize;

    /// Returns the position at which the next frame would start.
    fn queued(&self) -> u64;

    /// Returns the position up to which the last flush learnt that all frames had left.
    ///
    /// It is `None` for a port with no real link, whose bytes take exactly their nominal time.
    fn completed(&self) -> Option<u64>;

    /// Tells a port with no real link when its next frame starts.
    fn starts_at(&mut self, _time: TaiTime) {}
}
