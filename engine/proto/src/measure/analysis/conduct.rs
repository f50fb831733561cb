//! How an RTP flow behaves over time: its silences, its timestamps, and their lag and drift.

use super::cadence::Cadence;
use super::drift::DriftFit;
use super::header::Header;
use super::latency::Latency;
use super::timeline::{Fault, Timeline};
use crate::media::{TaiTime, TimeSpan};

/// A capture's times that step by no more than this are as fine as a pcap file usually has.
const FINE_NANOS: i64 = 1000;
/// No capture's clock ticks more slowly than this. Times that are further apart are real bursts.
const SLOWEST_TICK: TimeSpan = TimeSpan::from_millis(16);

/// Why a capture's times say nothing sure about a flow's timing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeFlaw {
    /// They all lie a multiple of this apart, which is more than packets do.
    Coarse(TimeSpan),
    /// They went back, so many times.
    Backward(u64),
}

/// Follows one flow whose content is known. It is given each packet once.
pub(super) struct Conduct {
    pub latency: Option<Latency>,
    pub drift: DriftFit,
    pub longest_silence: TimeSpan,
    /// The greatest common divisor of the gaps between arrivals, until that is fine enough.
    pub resolution_nanos: i64,
    pub backward_steps: u64,
    cadence: Cadence,
    ticks_per_second: f64,
    /// Whether two packets have had the same time.
    has_shared_time: bool,
    /// A packet of the newest timestamp. For audio, that is the newest packet.
    newest: Option<Header>,
}

impl Conduct {
    pub fn new(cadence: Cadence, ticks_per_second: f64, latency: Option<Latency>) -> Self {
        Self {
            latency,
            drift: DriftFit::default(),
            longest_silence: cadence.longest_silence(),
            resolution_nanos: 0,
            backward_steps: 0,
            cadence,
            ticks_per_second,
            has_shared_time: false,
            newest: None,
        }
    }

    /// Takes in the time from the packet that arrived at `since` to the next.
    #[inline]
    pub fn gap(&mut self, since: TaiTime, gap: TimeSpan, timeline: &mut Timeline) {
        if gap > self.longest_silence {
            timeline.record(Fault::Pause, since, gap.as_nanos());
        } else if gap <= TimeSpan::ZERO {
            self.has_shared_time |= gap == TimeSpan::ZERO;
            self.backward_steps += u64::from(gap < TimeSpan::ZERO);
            return;
        }

        if !(1..=FINE_NANOS).contains(&self.resolution_nanos) {
            self.resolution_nanos = gcd(gap.as_nanos(), self.resolution_nanos);
        }
    }

    /// Forgets the timestamps, since the sender has started again.
    pub fn restart(&mut self) {
        self.newest = None;
        self.drift.restart();
    }

    /// Takes in the packet with the highest number yet, before which `missing` have not come.
    #[inline]
    pub fn packet(&mut self, header: &Header, missing: i64, timeline: &mut Timeline) {
        let is_same_frame = self
            .newest
            .is_some_and(|newest| newest.stamp.timestamp == header.stamp.timestamp);
        if !is_same_frame || self.is_audio() {
            self.new_timestamp(header, missing, timeline);
        }
    }

    fn is_audio(&self) -> bool {
        matches!(self.cadence, Cadence::Audio { .. })
    }

    fn new_timestamp(&mut self, header: &Header, missing: i64, timeline: &mut Timeline) {
        let last = self.newest.replace(*header);
        if let Some(last) = &last {
            self.cadence.check(last, header, missing, timeline);
        }

        // After a loss, or at the capture's start, this may be from the middle of a frame.
        if self.is_audio() || (last.is_some() && missing == 0) {
            self.drift.packet(header, self.ticks_per_second);
            if let Some(latency) = &mut self.latency {
                latency.packet(header, timeline);
            }
        }
    }

    /// Returns whether a clock with this tick has run this flow's packets together.
    pub fn is_blurred_by(&self, tick: TimeSpan) -> bool {
        let spacing = match self.cadence {
            Cadence::Video { packets, .. } => self.cadence.step() / packets,
            Cadence::Audio { .. } => self.cadence.step(),
            Cadence::Ancillary { .. } | Cadence::Unknown => return false,
        };
        self.has_shared_time
            && tick.as_nanos() > FINE_NANOS
            && tick > spacing
            && tick <= SLOWEST_TICK
    }
}

/// Returns the greatest common divisor, which with zero is the other number.
pub(super) fn gcd(mut a: i64, mut b: i64) -> i64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
