//! All that both ends of a trial go by.

use super::cadence::{Cadence, Traffic};
use crate::media::{TimeSpan, VideoFormat};

/// A trial with a journal is timed in this many parts, so that a change within it can be seen.
pub const PARTS: usize = 5;

/// One trial.
#[derive(Debug, Clone, Copy)]
pub struct TrialPlan {
    /// The number that its packets carry.
    pub number: u16,
    /// The traffic of all its flows together.
    pub traffic: Traffic,
    /// How many flows share that.
    pub flows: usize,
    /// How long the traffic lasts.
    pub duration: TimeSpan,
    /// How long after that a late sender may go on.
    pub grace: TimeSpan,
    /// How many times their rate even packets may go at, when they are late.
    pub catch_up: f64,
    /// The time from a video frame's first due time to its last.
    pub frame_span: TimeSpan,
    /// The length of the journal's intervals, if one is kept. That needs paced traffic.
    pub interval: Option<TimeSpan>,
    /// The format of the pictures that are packed and unpacked, if any are.
    pub pixels: Option<VideoFormat>,
    /// Whether payloads are checked. Those from the first release cannot be.
    pub is_checked: bool,
}

impl TrialPlan {
    /// The factor β of ST 2110-21, by which a compliant sender may exceed its rate.
    pub const COMPLIANT_CATCH_UP: f64 = 1.1;

    /// Plans a trial of one flow, with checked payloads and nothing else.
    pub fn new(number: u16, traffic: Traffic, duration: TimeSpan) -> Self {
        Self {
            number,
            traffic,
            flows: 1,
            duration,
            grace: TimeSpan::ZERO,
            catch_up: Self::COMPLIANT_CATCH_UP,
            frame_span: traffic.frame_span(),
            interval: None,
            pixels: None,
            is_checked: true,
        }
    }

    /// Returns one flow's traffic, or `None` if it has none.
    pub fn share(&self, flow: usize) -> Option<Traffic> {
        self.traffic.share(flow, self.flows)
    }

    /// Returns the packets that are due on one flow.
    pub fn packets_of(&self, flow: usize) -> u64 {
        let share = self.share(flow);
        share.map_or(0, |share| share.packets_in(self.duration))
    }

    /// Returns the video streams of one flow.
    pub fn streams_of(&self, flow: usize) -> u64 {
        match self.share(flow).map(|share| share.cadence) {
            Some(Cadence::Video { streams, .. }) => streams,
            _ => 0,
        }
    }

    /// Returns the index of a flow's first packet in one interval of the journal.
    ///
    /// Intervals are cut by index, so a packet belongs to the same one however late it comes.
    pub fn first_in(&self, flow: usize, interval: u64) -> u64 {
        let (Some(share), Some(length)) = (self.share(flow), self.interval) else {
            return 0;
        };
        let seconds = interval as f64 * length.as_nanos() as f64 / 1e9;
        (seconds * share.packets_per_second()).round() as u64
    }
}
