//! A trial as the near end orders it, from which both ends work out the same plan.

use super::ethernet::FRAMING;
use grainline_proto::measure::{Cadence, STAMP_BYTES, Traffic, TrialPlan};
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::stream::Fit;
use grainline_proto::wire::sdp::Video;
use grainline_proto::{Result, refuse};
use grainline_session::spec::PacketSpec;
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// An order may come from another machine, so its numbers are held within these.
const PACKET_RATES: RangeInclusive<f64> = 1e-3..=1e9;
const MAX_STREAMS: u64 = 1 << 20;
const LONGEST: TimeSpan = TimeSpan::from_secs(1_000_000_000);
/// The shortest interval of a journal.
pub const SHORTEST_INTERVAL: TimeSpan = TimeSpan::from_millis(1);

/// The traffic of a trial. `bytes` is the UDP payload of each packet.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    /// As fast as the port takes them.
    FlatOut { bytes: usize },
    /// So many back to back.
    Burst { bytes: usize, packets: u64 },
    /// So many each second.
    Even { bytes: usize, rate: f64 },
    /// Video streams.
    Video { stream: Stream, streams: u64 },
}

/// One video stream, as its sender would send it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stream {
    format: String,
    sampling: String,
    depth: u8,
    packets: PacketSpec,
    fit: Fit,
    /// Whether pictures are packed and unpacked.
    has_pixels: bool,
}

impl Stream {
    /// Describes a stream of this format, on a port with this `fit`.
    pub fn new(format: &VideoFormat, packets: PacketSpec, fit: Fit, has_pixels: bool) -> Self {
        Self {
            format: format.name(),
            sampling: format.sampling.to_string(),
            depth: format.depth,
            packets,
            fit,
            has_pixels,
        }
    }

    fn video(&self) -> Result<Video> {
        let format = VideoFormat {
            sampling: self.sampling.parse()?,
            depth: self.depth,
            ..self.format.parse()?
        };
        format.validate()?;
        Ok(self.packets.video(format))
    }
}

impl Pattern {
    /// Returns its packets and their due times.
    pub fn traffic(&self) -> Result<Traffic> {
        let of = |bytes, cadence| Traffic { bytes, cadence };
        Ok(match *self {
            Self::FlatOut { bytes } => of(bytes, Cadence::Unpaced),
            Self::Burst { bytes, packets } => of(bytes, Cadence::Burst(packets)),
            Self::Even { bytes, rate } => of(bytes, Cadence::Even(rate)),
            Self::Video {
                ref stream,
                streams,
            } => Traffic::video(&stream.video()?, stream.fit, streams.min(MAX_STREAMS))?,
        })
    }

    /// Says what it is, for the status line.
    pub fn label(&self) -> String {
        let frames = |bytes: &usize| format!("{}-byte frames", bytes + FRAMING);
        match self {
            Self::FlatOut { bytes } => format!("{}, flat out", frames(bytes)),
            Self::Burst { bytes, packets } => format!("{}, {packets} in a burst", frames(bytes)),
            Self::Even { bytes, rate } => format!("{}, {rate:.0} a second", frames(bytes)),
            Self::Video { stream, streams } => format!("{streams} × {}", stream.format),
        }
    }
}

/// What is to be offered to the link in one trial.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    /// The traffic.
    pub pattern: Pattern,
    /// How long it lasts.
    pub duration: TimeSpan,
    /// How long after that a late sender may go on.
    pub grace: TimeSpan,
    /// How many times their rate even packets may go at, when they are late.
    pub catch_up: f64,
    /// The length of the journal's intervals, if one is kept.
    pub interval: Option<TimeSpan>,
}

impl Order {
    /// Orders some traffic from a compliant sender, with no journal.
    pub fn new(pattern: Pattern, duration: TimeSpan, grace: TimeSpan) -> Self {
        Self {
            pattern,
            duration,
            grace,
            catch_up: TrialPlan::COMPLIANT_CATCH_UP,
            interval: None,
        }
    }

    /// Works out the plan, for a port that takes up to `largest` bytes of UDP payload.
    pub fn plan(&self, number: u16, flows: usize, largest: usize) -> Result<TrialPlan> {
        let traffic = self.pattern.traffic()?;
        let is_length = |span, shortest| (shortest..=LONGEST).contains(&span);
        let is_sound = (STAMP_BYTES..=largest).contains(&traffic.bytes)
            && (!traffic.is_paced() || PACKET_RATES.contains(&traffic.packets_per_second()))
            && (1.0..=2.0).contains(&self.catch_up)
            && is_length(self.duration, TimeSpan::ZERO)
            && is_length(self.grace, TimeSpan::ZERO)
            && self
                .interval
                .is_none_or(|span| is_length(span, SHORTEST_INTERVAL));
        if !is_sound {
            refuse!(
                "a trial needs frames that fit the MTU, at most 10^9 packets a second, and at most \
                 10^9 seconds; use a lighter or a shorter load"
            );
        }

        let pixels = match &self.pattern {
            Pattern::Video { stream, .. } if stream.has_pixels => Some(stream.video()?.format),
            _ => None,
        };
        Ok(TrialPlan {
            flows,
            grace: self.grace,
            catch_up: self.catch_up,
            interval: self.interval,
            pixels,
            ..TrialPlan::new(number, traffic, self.duration)
        })
    }
}
