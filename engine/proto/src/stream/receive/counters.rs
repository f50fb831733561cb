//! What a receiver has seen.

use super::inspect::Mismatch;
use super::paths::PathCounters;
use super::sdi::SdiCounters;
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
    /// Those of them of which no picture came, and which show the last one or black.
    pub frames_filled: u64,
    /// The frames lost because no buffer was free.
    pub frames_dropped: u64,
    /// The frames not shown: one joined in the middle, or those of another format.
    pub frames_skipped: u64,
    /// What became of each flow's packets. A flow that is not received has all zeros.
    pub flows: PerFlow<FlowCounters>,
    /// When each flow arrives, and how it is aligned with the others.
    pub timing: PerFlow<FlowTiming>,
    /// What became of the audio's samples.
    pub samples: SampleCounters,
    /// What became of the ANC packets.
    pub anc: AncillaryCounters,
    /// What is known of the SDI signal, if the video flow is one or has been.
    pub sdi: Option<SdiCounters>,
    /// Whether ST 2022-6 is arriving where ST 2110 video is expected.
    pub is_unexpected_sdi: bool,
    /// What the video looks like, while it is not in the format that we expect.
    pub mismatch: Option<Mismatch>,
    /// The bytes of one sample of every audio channel, while that is not what we expect.
    pub audio_mismatch: Option<usize>,
    /// The rate of the video's timestamps, while that is not what we expect.
    pub other_rate: Option<Rate>,
    /// The rate at which the audio's samples arrive, while that is not what we expect.
    pub other_sample_rate: Option<u32>,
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
            frames_filled: self.frames_filled + later.frames_filled,
            frames_dropped: self.frames_dropped + later.frames_dropped,
            frames_skipped: self.frames_skipped + later.frames_skipped,
            flows: PerFlow::from_fn(|kind| self.flows[kind].followed_by(later.flows[kind])),
            timing: PerFlow::from_fn(|kind| self.timing[kind].followed_by(later.timing[kind])),
            samples: self.samples.followed_by(later.samples),
            anc: self.anc.followed_by(later.anc),
            sdi: match self.sdi {
                Some(earlier) => Some(earlier.followed_by(later.sdi.unwrap_or_default())),
                None => later.sdi,
            },
            ..later
        }
    }

    /// Returns how much later than the video the audio arrives, going by their timestamps.
    pub fn audio_lag(&self) -> Option<TimeSpan> {
        Some(self.timing.audio.delay? - self.timing.video.delay?)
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
    /// The packets that no path has brought, and no FEC has rebuilt. It falls again if one turns up.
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

/// When one flow arrives, and how it is aligned with the others.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FlowTiming {
    /// The least recent time from a timestamp to its arrival, once the flow has been heard. For
    /// audio it is counted from a packet's last sample.
    pub delay: Option<TimeSpan>,
    /// Whether it is silent while another flow goes on.
    pub is_missing: bool,
    /// The times that it has gone missing.
    pub outages: u64,
    /// The times that its timestamps have stepped.
    pub steps: u64,
    /// The size of the latest step.
    pub last_step: TimeSpan,
    /// Whether its timestamps keep failing to advance as they should.
    pub is_irregular: bool,
    /// How much later than its timestamps say it is delivered, while it is aligned by its arrival.
    pub shift: Option<TimeSpan>,
    /// The times that it has been aligned by its arrival.
    pub shifts: u64,
    /// How much later than the video it arrived, the last time that it was.
    pub lag_when_shifted: TimeSpan,
    /// Whether an SDP says that its clock and the video's are not locked.
    pub has_own_clock: bool,
    /// How much faster its clock runs than the video's, in parts a million, once that is followed.
    pub drift_ppm: Option<i32>,
}

impl FlowTiming {
    fn followed_by(self, later: Self) -> Self {
        Self {
            outages: self.outages + later.outages,
            steps: self.steps + later.steps,
            shifts: self.shifts + later.shifts,
            ..later
        }
    }
}

/// What became of the audio, in samples of one channel.
///
/// Every sample that has `arrived` is in time `delivered`, `late` or `skipped`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SampleCounters {
    /// The samples in the flow's packets, each counted once.
    pub arrived: u64,
    /// Those that went into a frame.
    pub delivered: u64,
    /// Those that came after their frame had gone.
    pub late: u64,
    /// Those that had no frame: from before the first or after the last, or passed over when the
    /// flow was moved or replaced.
    pub skipped: u64,
    /// The samples of silence that stand in for ones that had not come.
    pub silent: u64,
    /// The samples that resampling has added to follow drift, or if it is negative taken out.
    pub corrected: i64,
}

impl SampleCounters {
    fn followed_by(self, later: Self) -> Self {
        Self {
            arrived: self.arrived + later.arrived,
            delivered: self.delivered + later.delivered,
            late: self.late + later.late,
            skipped: self.skipped + later.skipped,
            silent: self.silent + later.silent,
            corrected: self.corrected + later.corrected,
        }
    }
}

/// What became of the ANC packets. Each is in time delivered, `dropped` or `skipped`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct AncillaryCounters {
    /// The ANC packets received. One RTP packet may hold several.
    pub packets: u64,
    /// Those with a wrong parity or checksum. They are passed on as they came.
    pub faulty: u64,
    /// Those that came after their frame had gone, and were delivered in the next.
    pub shifted: u64,
    /// Those that found no frame, or no room in it.
    pub dropped: u64,
    /// Those for frames before the first or after the last, or that a switch left to the other flow.
    pub skipped: u64,
}

impl AncillaryCounters {
    fn followed_by(self, later: Self) -> Self {
        Self {
            packets: self.packets + later.packets,
            faulty: self.faulty + later.faulty,
            shifted: self.shifted + later.shifted,
            dropped: self.dropped + later.dropped,
            skipped: self.skipped + later.skipped,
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
