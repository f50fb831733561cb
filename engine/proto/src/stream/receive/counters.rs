//! What a receiver has seen.

use super::inspect::Mismatch;
use super::paths::PathCounters;
use crate::media::{Identity, Rate, TimeSpan, Timecode};
use crate::wire::sdp::PerFlow;
use std::net::Ipv4Addr;

/// The running totals of one receiver, and the present state of its stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ReceiveCounters {
    /// The frames delivered, damaged ones too.
    pub frames: u64,
    /// The frames delivered with some or all of their picture concealed.
    pub frames_damaged: u64,
    /// The frames lost because no buffer was free.
    pub frames_dropped: u64,
    /// The frames not shown: one joined in the middle, or those of another format.
    pub frames_skipped: u64,
    /// What became of each flow's packets. A flow that is not received has all zeros.
    pub flows: PerFlow<FlowCounters>,
    /// The ANC packets received. One RTP packet may hold several.
    pub anc_packets: u64,
    /// The ANC packets with a wrong parity or checksum.
    pub anc_faulty: u64,
    /// The ANC packets that found no frame, or no room in it.
    pub anc_dropped: u64,
    /// What the video looks like, while it is not in the format that we expect.
    pub mismatch: Option<Mismatch>,
    /// The bytes of one sample of every audio channel, while that is not what we expect.
    pub audio_mismatch: Option<usize>,
    /// The rate of the video's timestamps, while that is not what we expect.
    pub other_rate: Option<Rate>,
    /// The video's rate, once it is known.
    pub rate: Option<Rate>,
    /// What the latest NMOS header extensions said.
    pub identity: Identity,
    /// The timecode of the last frame, or else that of the latest header extensions.
    pub timecode: Option<Timecode>,
}

impl ReceiveCounters {
    /// Returns the counts of this receiver and of the one that took its place, with the state of
    /// the later.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            frames: self.frames + later.frames,
            frames_damaged: self.frames_damaged + later.frames_damaged,
            frames_dropped: self.frames_dropped + later.frames_dropped,
            frames_skipped: self.frames_skipped + later.frames_skipped,
            flows: PerFlow::from_fn(|kind| self.flows[kind].followed_by(later.flows[kind])),
            anc_packets: self.anc_packets + later.anc_packets,
            anc_faulty: self.anc_faulty + later.anc_faulty,
            anc_dropped: self.anc_dropped + later.anc_dropped,
            ..later
        }
    }

    /// Returns one counter, summed over the flows.
    pub fn total(&self, counter: impl Fn(&FlowCounters) -> u64) -> u64 {
        self.flows.iter().map(counter).sum()
    }
}

/// What became of one flow's packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FlowCounters {
    /// The packets of the stream, each counted once.
    pub packets: u64,
    /// The UDP payload bytes of those packets.
    pub bytes: u64,
    /// The packets that no path has brought. It falls again if one turns up.
    pub lost: u64,
    /// The extra copies of packets, other than those that a second path explains.
    pub duplicate: u64,
    /// The packets that came after a later one on the same path.
    pub reordered: u64,
    /// The packets that came after their frame had been delivered.
    pub late: u64,
    /// The packets that could not be parsed, or did not fit the format.
    pub malformed: u64,
    /// The packets from another sender, or of another payload type.
    pub foreign: u64,
    /// The RTCP packets that came to the flow's address. They are ignored.
    pub rtcp: u64,
    /// The times that a new sender took the flow over.
    pub restarts: u64,
    /// The time from the latest timestamp to the arrival of its first packet.
    pub latency: TimeSpan,
    /// The jitter of that latency (RFC 3550 §6.4.1).
    pub jitter: TimeSpan,
    /// The health of each path, if the flow has two.
    pub paths: Option<[PathCounters; 2]>,
    /// The last packet that had the wrong source address or payload type.
    pub last_foreign: Option<ForeignPacket>,
}

impl FlowCounters {
    fn followed_by(self, later: Self) -> Self {
        Self {
            packets: self.packets + later.packets,
            bytes: self.bytes + later.bytes,
            lost: self.lost + later.lost,
            duplicate: self.duplicate + later.duplicate,
            reordered: self.reordered + later.reordered,
            late: self.late + later.late,
            malformed: self.malformed + later.malformed,
            foreign: self.foreign + later.foreign,
            rtcp: self.rtcp + later.rtcp,
            restarts: self.restarts + later.restarts,
            ..later
        }
    }
}

/// A packet that came to a flow's address but is not part of the flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ForeignPacket {
    /// The address that it came from.
    pub source: Ipv4Addr,
    /// Its RTP payload type.
    pub payload_type: u8,
}
