//! What a sender has done.

use crate::media::TimeSpan;
use crate::sdi::EmbedCounters;
use crate::wire::sdp::PerFlow;

/// The running totals of one sender.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SendCounters {
    /// The frames whose every packet has gone to the outlet.
    pub frames: u64,
    /// The frames that were sent with paced video, which may be switched off while audio goes on.
    pub frames_paced: u64,
    /// Those of them that kept both models of ST 2110-21, by the times at which the sender was
    /// told that their packets had left.
    pub frames_on_time: u64,
    /// The RTP packets of all flows.
    pub packets: u64,
    /// The UDP payload bytes of all flows.
    pub bytes: u64,
    /// The frame periods in which nothing was sent, because the source or the sender was late.
    pub periods_skipped: u64,
    /// The frames of a live source that were not sent, because their period had passed.
    pub frames_dropped: u64,
    /// The longest that any packet waited past its due time.
    pub worst_lateness: TimeSpan,
    /// Each flow's share of `packets` and `bytes`.
    pub flows: PerFlow<FlowSent>,
    /// What went into the SDI signal, if the video flow is one.
    pub sdi: Option<SdiSent>,
}

impl SendCounters {
    /// Returns the counts of this sender together with those of the one that took its place.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            frames: self.frames + later.frames,
            frames_paced: self.frames_paced + later.frames_paced,
            frames_on_time: self.frames_on_time + later.frames_on_time,
            packets: self.packets + later.packets,
            bytes: self.bytes + later.bytes,
            periods_skipped: self.periods_skipped + later.periods_skipped,
            frames_dropped: self.frames_dropped + later.frames_dropped,
            worst_lateness: self.worst_lateness.max(later.worst_lateness),
            flows: PerFlow::from_fn(|kind| FlowSent {
                packets: self.flows[kind].packets + later.flows[kind].packets,
                bytes: self.flows[kind].bytes + later.flows[kind].bytes,
            }),
            sdi: match self.sdi {
                Some(earlier) => Some(earlier.followed_by(later.sdi.unwrap_or_default())),
                None => later.sdi,
            },
        }
    }
}

/// What has gone into an SDI signal (ST 2022-6).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SdiSent {
    /// The words of the picture that had a code which SDI reserves, and were given the nearest other.
    pub words_clipped: u64,
    /// The FEC packets (ST 2022-5). They are among the video flow's packets.
    pub fec_packets: u64,
    /// What became of the audio and the ancillary data.
    pub embedded: EmbedCounters,
}

impl SdiSent {
    fn followed_by(self, later: Self) -> Self {
        Self {
            words_clipped: self.words_clipped + later.words_clipped,
            fec_packets: self.fec_packets + later.fec_packets,
            embedded: self.embedded.followed_by(later.embedded),
        }
    }
}

/// What one flow has sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FlowSent {
    /// The RTP packets, each counted once however many paths carry it.
    pub packets: u64,
    /// The UDP payload bytes of those packets.
    pub bytes: u64,
}
