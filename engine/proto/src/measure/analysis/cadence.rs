//! How a flow's timestamps should step, which shows what its sender skipped or repeated.

use super::header::Header;
use super::timeline::{Fault, Timeline};
use crate::media::{Rate, Scan, TimeSpan, VIDEO_CLOCK};
use crate::wire::sdp::{Audio, Video};

/// How far a step may be from whole fields. Real senders round each end by a tick of 90 kHz or so.
const ROUNDING_SECONDS: f64 = 3.0 / 90e3;
/// The step that is assumed of ancillary data that has shown none: the longest usual frame.
const LONGEST_FRAME: TimeSpan = TimeSpan::from_millis(42);
/// Audio has paused once it has been silent for this many packet times, and for this long.
const AUDIO_SILENCE_PACKETS: i64 = 20;
const LEAST_AUDIO_SILENCE: TimeSpan = TimeSpan::from_millis(20);
/// The same for a flow whose cadence is not known.
const OTHER_SILENCE: TimeSpan = TimeSpan::from_millis(100);

/// The rule that a flow's timestamps follow.
#[derive(Clone, Copy)]
pub(super) enum Cadence {
    /// Each frame or field is `ticks` of `clock` after the last, and has at least `packets`.
    Video {
        clock: Rate,
        ticks: f64,
        packets: i64,
    },
    /// Each frame or field is about `ticks` after the last, and has at least one packet.
    Ancillary {
        ticks: f64,
    },
    /// Each packet follows on from the samples of the last.
    Audio {
        clock: Rate,
        block_bytes: i64,
        packet_samples: i64,
    },
    Unknown,
}

impl Cadence {
    pub fn of_video(video: &Video, field_packets: [usize; 2], clock: Rate) -> Self {
        if !video.rate_known {
            return Self::Unknown;
        }

        let frame_ticks = clock.as_f64() / video.format.rate.as_f64();
        let [first, second] = field_packets.map(|packets| packets as i64);
        if video.format.scan == Scan::Interlaced && video.sdi.is_none() {
            Self::Video {
                clock,
                ticks: frame_ticks / 2.0,
                packets: first.min(second).max(1),
            }
        } else {
            Self::Video {
                clock,
                ticks: frame_ticks,
                packets: first + second,
            }
        }
    }

    pub fn of_audio(audio: &Audio) -> Self {
        Self::Audio {
            clock: audio.format.clock(),
            block_bytes: audio.format.block_bytes() as i64,
            packet_samples: audio.packet_samples as i64,
        }
    }

    /// Ancillary data does not state its rate, so the median step of its first packets is taken.
    pub fn of_ancillary(headers: &[Header]) -> Self {
        let mut steps: Vec<_> = headers
            .windows(2)
            .map(|pair| pair[1].ticks_since(pair[0].stamp.timestamp))
            .filter(|&step| step > 0)
            .collect();
        steps.sort_unstable();

        match steps.get(steps.len().saturating_sub(1) / 2) {
            Some(&step) => Self::Ancillary { ticks: step.into() },
            None => Self::Unknown,
        }
    }

    /// Returns the time from one timestamp to the next.
    pub fn step(self) -> TimeSpan {
        match self {
            Self::Video { clock, ticks, .. } => clock.span_of(ticks as i64),
            Self::Ancillary { ticks } => VIDEO_CLOCK.span_of(ticks as i64),
            Self::Audio {
                clock,
                packet_samples,
                ..
            } => clock.span_of(packet_samples),
            Self::Unknown => LONGEST_FRAME,
        }
    }

    /// Returns the longest silence that is not yet a pause.
    pub fn longest_silence(self) -> TimeSpan {
        match self {
            Self::Video { .. } => self.step() * 3 / 2,
            Self::Ancillary { .. } => self.step() * 5 / 2,
            Self::Audio { .. } => (self.step() * AUDIO_SILENCE_PACKETS).max(LEAST_AUDIO_SILENCE),
            Self::Unknown => OTHER_SILENCE,
        }
    }

    /// Checks the step from `last` to `header`, between which `missing` packets have not come.
    pub fn check(self, last: &Header, header: &Header, missing: i64, timeline: &mut Timeline) {
        let step = header.ticks_since(last.stamp.timestamp);
        let mut record = |fault, amount| timeline.record(fault, header.time, amount);

        match self {
            Self::Video {
                clock,
                ticks,
                packets,
            } => {
                let rounding = (ROUNDING_SECONDS * clock.as_f64()).round();
                let fields = (f64::from(step) / ticks).round();
                let skipped = fields as i64 - 1 - missing / packets;
                if step < 0 {
                    record(Fault::Repeat, 1);
                } else if skipped > 0 {
                    record(Fault::Skip, skipped);
                } else if (f64::from(step) - fields * ticks).abs() > rounding {
                    record(Fault::UnevenStep, 1);
                }
            }
            Self::Ancillary { ticks } => {
                let skipped = (f64::from(step) / ticks).round() as i64 - 1 - missing;
                if step < 0 {
                    record(Fault::Repeat, 1);
                } else if skipped > 0 {
                    record(Fault::Skip, skipped);
                }
            }
            Self::Audio {
                block_bytes,
                packet_samples,
                ..
            } => {
                let beyond_last = i64::from(step) - i64::from(last.bytes) / block_bytes;
                let skipped = beyond_last - missing * packet_samples;
                if beyond_last < 0 {
                    record(Fault::Repeat, 1);
                } else if skipped > 0 {
                    record(Fault::Skip, skipped);
                }
            }
            Self::Unknown => {}
        }
    }
}
