//! The time from a flow's timestamps to its arrivals, against its limits.
//!
//! One flow cannot show whether it is late or the capture's clock is wrong. So each is measured on
//! the clock that it is nearest to, and is judged at the end, when all flows have been seen.

use super::clock::CaptureClock;
use super::header::Header;
use super::timeline::{Fault, Timeline};
use crate::measure::series::{Extent, Series};
use crate::media::{Rate, TimeSpan};

/// The limit of JT-NM Tested for video, "unless justified".
const VIDEO_LIMIT: TimeSpan = TimeSpan::from_millis(1);
/// What is allowed beyond a TROFFSET or TSDELAY that justifies more: half a line, and rounding.
const VIDEO_MARGIN: TimeSpan = TimeSpan::from_micros(50);
/// The limits of JT-NM Tested 2022 for audio: on any packet, and on the mean.
const AUDIO_LIMIT_PACKETS: i64 = 20;
const AUDIO_MEAN_LIMIT: TimeSpan = TimeSpan::from_micros(2500);
/// A flow proves the capture's clock if one in this many of its packets has a usual latency.
const PROOF_SHARE: u64 = 10;

/// Limits on latency that take the place of the standard ones.
#[derive(Debug, Clone, Copy, Default)]
pub struct LatencyLimits {
    /// For the first packet of each frame or field of video.
    pub video: Option<TimeSpan>,
    /// For each packet of audio.
    pub audio: Option<TimeSpan>,
    /// For the first packet of each frame or field of ancillary data.
    pub ancillary: Option<TimeSpan>,
}

/// The limits for one flow.
#[derive(Debug, Clone, Copy)]
pub struct LatencyLimit {
    /// The most that any packet may take.
    pub most: TimeSpan,
    /// The most that the mean may be, if that is limited too.
    pub mean: Option<TimeSpan>,
    /// Whether it is one of [`LatencyLimits`], and not the standard one.
    pub is_chosen: bool,
    /// The most that is usual of a sender that shares the capture's clock.
    usual: TimeSpan,
}

impl LatencyLimit {
    fn standard(most: TimeSpan) -> Self {
        Self {
            most,
            mean: None,
            is_chosen: false,
            usual: most,
        }
    }

    /// `justified` is the later of the flow's TROFFSET and its TSDELAY.
    pub(super) fn video(justified: TimeSpan) -> Self {
        Self::standard(VIDEO_LIMIT.max(justified + VIDEO_MARGIN))
    }

    pub(super) fn audio(packet_time: TimeSpan) -> Self {
        // A packet cannot leave before it is full, so long packets need a longer mean.
        let mean = AUDIO_MEAN_LIMIT.max(packet_time * 5 / 2);
        Self {
            mean: Some(mean),
            usual: mean,
            ..Self::standard(packet_time * AUDIO_LIMIT_PACKETS)
        }
    }

    /// Ancillary data may belong to any line of its frame or field, which lasts `period`.
    pub(super) fn ancillary(period: TimeSpan) -> Self {
        Self {
            usual: VIDEO_LIMIT * 2,
            ..Self::standard(period + VIDEO_LIMIT)
        }
    }

    pub(super) fn unless(self, chosen: Option<TimeSpan>) -> Self {
        match chosen {
            Some(most) => Self {
                most,
                mean: None,
                is_chosen: true,
                usual: self.usual.max(most),
            },
            None => self,
        }
    }
}

/// How a flow's timestamps stand to the capture's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    /// The capture's clock is known, and the flow is judged by it.
    Judged,
    /// The capture's clock is known, and the flow's timestamps have nothing to do with it.
    Unlocked,
    /// The two are close, and nothing shows which of them is off.
    Unproven,
    /// The two are not meant to agree, or are far apart with nothing to show which is right.
    Free,
}

/// A flow's latency, in nanoseconds.
pub struct Latency {
    /// Whether the figures can be held against the flow. It is set when the analyser finishes.
    pub lock: Lock,
    /// The time from each timestamp to its first packet.
    pub times: Extent,
    /// That time, over the length of the flow.
    pub series: Series,
    /// What it may be.
    pub limit: LatencyLimit,
    /// The clock that the arrivals are taken to be on, which is free if none is near.
    pub(super) clock: CaptureClock,
    /// Its SDP says that its timestamps are not from PTP.
    pub(super) has_own_clock: bool,
    rtp_clock: Rate,
    /// How early a packet may seem: a tick of rounding, and a microsecond of the capture's.
    rounding: TimeSpan,
    usual_packets: u64,
}

impl Latency {
    pub(super) fn new(clock: CaptureClock, rtp_clock: Rate, limit: LatencyLimit) -> Self {
        Self {
            lock: Lock::Free,
            times: Extent::default(),
            series: Series::default(),
            limit,
            clock,
            has_own_clock: false,
            rtp_clock,
            rounding: rtp_clock.period() + TimeSpan::from_micros(1),
            usual_packets: 0,
        }
    }

    /// Takes in the first packet of a timestamp.
    pub(super) fn packet(&mut self, header: &Header, timeline: &mut Timeline) {
        let latency = self.clock.latency(header, self.rtp_clock);
        self.times.record_time(latency);
        if self.clock == CaptureClock::Free {
            return;
        }

        self.series.record(header.time, latency.as_nanos() as f64);
        self.usual_packets += u64::from((-self.rounding..=self.limit.usual).contains(&latency));
        if latency < -self.rounding {
            timeline.record(Fault::Future, header.time, -latency.as_nanos());
        } else if latency > self.limit.most {
            timeline.record(Fault::Latency, header.time, latency.as_nanos());
        }
    }

    /// Returns the capture's clock, if this flow agrees with it too well for chance.
    pub(super) fn proven_clock(&self) -> Option<CaptureClock> {
        let is_proof =
            self.usual_packets > 0 && self.usual_packets * PROOF_SHARE >= self.times.count;
        is_proof.then_some(self.clock)
    }

    /// Decides `lock`, given what the user or any flow has shown the capture's clock to be.
    pub(super) fn settle(&mut self, capture: Option<CaptureClock>) {
        self.lock = match capture {
            _ if self.has_own_clock => Lock::Free,
            Some(CaptureClock::Free) => Lock::Free,
            Some(clock) if clock == self.clock => Lock::Judged,
            Some(_) => Lock::Unlocked,
            None if self.clock == CaptureClock::Free => Lock::Free,
            None => Lock::Unproven,
        };
    }

    /// Returns how much later this flow arrives than `other`, for the same instant of their media.
    ///
    /// The capture's clock cancels out. It is `None` if their timestamps share no clock.
    pub fn offset_from(&self, other: &Self) -> Option<TimeSpan> {
        let on_capture_clock = |latency: &Self| {
            let mean = TimeSpan::from_nanos(latency.times.mean() as i64);
            (latency.times.count > 0).then(|| mean - latency.clock.behind_tai())
        };
        let offset = on_capture_clock(self)? - on_capture_clock(other)?;
        let near = CaptureClock::near(self.rtp_clock).min(CaptureClock::near(other.rtp_clock));
        (offset.abs() < near).then_some(offset)
    }
}
