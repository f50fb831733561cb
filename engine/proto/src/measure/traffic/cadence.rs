//! When each packet of test traffic is due.

use super::packet::STAMP_BYTES;
use crate::Result;
use crate::media::{Rate, TimeSpan};
use crate::stream::{Fit, Gate, Pacing, Plan, ReadSchedule, Schedule};
use crate::wire::sdp::{Pace, Video};

/// Even packets that are late may go in a burst of as many as are due in this long.
const BURST_SECONDS: f64 = 250e-6;
/// The least CMAX of a narrow sender.
const LEAST_BURST: f64 = 4.0;
/// A burst of even packets is no longer than this, unless CMAX at their rate is.
const USUAL_BURST: f64 = 32.0;
/// A narrow sender's CMAX is its packet rate divided by this (ST 2110-21 §7.1.2).
const CMAX_DIVISOR: f64 = 43_200.0;

/// How the packets of a trial are spread over time.
#[derive(Debug, Clone, Copy)]
pub enum Cadence {
    /// They go as fast as the port takes them.
    Unpaced,
    /// This many go back to back, and then no more.
    Burst(u64),
    /// This many go each second, evenly spaced.
    Even(f64),
    /// They go as several senders of one video format would send theirs, all on one frame grid.
    Video {
        /// When each sender releases the packets of a frame.
        schedule: Schedule,
        /// The frame rate.
        rate: Rate,
        /// The number of senders.
        streams: u64,
    },
}

/// The packets that a trial offers to a link.
#[derive(Debug, Clone, Copy)]
pub struct Traffic {
    /// The bytes of UDP payload in each packet.
    pub bytes: usize,
    /// When the packets are due.
    pub cadence: Cadence,
}

/// When a packet is to be sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Due {
    /// The time from the start of the trial.
    pub after_start: TimeSpan,
    /// Whether it is the last packet of a video frame.
    pub ends_frame: bool,
}

impl Traffic {
    /// Imitates `streams` senders of this video, with packets of the mean size that we cut it into,
    /// on its ST 2110-21 schedule.
    pub fn video(video: &Video, fit: Fit, streams: u64) -> Result<Self> {
        let plan = Plan::new(video, false, fit)?;
        let field_packets = [plan.field_packets(0), plan.field_packets(1)];
        let pace = video.pace.unwrap_or(Pace::Linear);
        let reads = ReadSchedule::new(&video.format, field_packets, pace, video.max_udp);

        Ok(Self {
            bytes: plan.mean_payload().max(STAMP_BYTES),
            cadence: Cadence::Video {
                schedule: Schedule::new(reads, Pacing::Compliant),
                rate: video.format.rate,
                streams,
            },
        })
    }

    /// Returns the mean packet rate, which is infinite for unpaced traffic.
    pub fn packets_per_second(&self) -> f64 {
        match self.cadence {
            Cadence::Unpaced | Cadence::Burst(_) => f64::INFINITY,
            Cadence::Even(rate) => rate,
            Cadence::Video {
                schedule,
                rate,
                streams,
            } => (schedule.reads.packets as u64 * streams) as f64 * rate.as_f64(),
        }
    }

    /// Returns whether its packets have due times.
    pub fn is_paced(&self) -> bool {
        matches!(self.cadence, Cadence::Even(_) | Cadence::Video { .. })
    }

    /// Returns the gate that holds back a late sender of these flows' shares, if they are paced.
    ///
    /// For video it is the sum of the buckets that ST 2110-21 gives each stream. Even packets
    /// may go at `catch_up` times their rate.
    pub fn gate(shares: &[Self], catch_up: f64) -> Option<Gate> {
        let mut drain_rate = 0.0;
        let mut video_burst = 0.0;
        for share in shares {
            match share.cadence {
                Cadence::Unpaced | Cadence::Burst(_) => return None,
                Cadence::Even(rate) => drain_rate += rate * catch_up,
                Cadence::Video {
                    schedule, streams, ..
                } => {
                    drain_rate += streams as f64 * 1e9 / schedule.reads.drain_ns();
                    video_burst += streams as f64 * schedule.reads.max_burst as f64;
                }
            }
        }

        let burst = if video_burst > 0.0 {
            video_burst
        } else {
            let usual = (drain_rate * BURST_SECONDS).clamp(LEAST_BURST, USUAL_BURST);
            usual.max(drain_rate / CMAX_DIVISOR)
        };
        // Rounding up could make the gate slower than the schedule, at millions a second.
        let spacing = TimeSpan::from_nanos((1e9 / drain_rate) as i64);
        Some(Gate::new(spacing, burst as usize))
    }

    /// Returns the part that one of so many `flows` carries, or `None` if it has no stream.
    pub fn share(&self, flow: usize, flows: usize) -> Option<Self> {
        let mut share = *self;
        match &mut share.cadence {
            Cadence::Unpaced => {}
            Cadence::Even(rate) => *rate /= flows as f64,
            Cadence::Burst(count) | Cadence::Video { streams: count, .. } => {
                *count = count.saturating_sub(flow as u64).div_ceil(flows as u64);
                if *count == 0 {
                    return None;
                }
            }
        }
        Some(share)
    }

    /// Returns how long after the first flow's share another's starts, so that together they are
    /// as even as the whole.
    pub fn delay_of(&self, flow: usize) -> TimeSpan {
        match self.cadence {
            Cadence::Even(_) => self.due(flow as u64).after_start,
            Cadence::Unpaced | Cadence::Burst(_) | Cadence::Video { .. } => TimeSpan::ZERO,
        }
    }

    /// Returns the number of packets in a trial of about this length. Video has whole frames.
    pub fn packets_in(&self, duration: TimeSpan) -> u64 {
        match self.cadence {
            Cadence::Video {
                schedule,
                rate,
                streams,
            } => {
                let frames = rate.count_in(duration).max(1) as u64;
                frames * schedule.reads.packets as u64 * streams
            }
            Cadence::Burst(packets) => packets,
            Cadence::Unpaced | Cadence::Even(_) => {
                (self.packets_per_second() * duration.as_nanos() as f64 / 1e9).ceil() as u64
            }
        }
    }

    /// Returns when the packet with this index in the trial is due.
    #[inline]
    pub fn due(&self, index: u64) -> Due {
        match self.cadence {
            Cadence::Unpaced | Cadence::Burst(_) => Due::default(),
            Cadence::Even(rate) => Due {
                after_start: TimeSpan::from_nanos((index as f64 * 1e9 / rate) as i64),
                ends_frame: false,
            },
            Cadence::Video {
                schedule,
                rate,
                streams,
            } => {
                // The streams take turns, a packet each.
                let index_in_stream = index / streams;
                let frame_packets = schedule.reads.packets as u64;
                let frame = index_in_stream / frame_packets;
                let packet = index_in_stream % frame_packets;

                let release = schedule.release(packet as usize);
                Due {
                    after_start: rate.span_of(frame as i64) + release.offset,
                    ends_frame: packet + 1 == frame_packets,
                }
            }
        }
    }

    /// Returns the time from a frame's first due time to its last. It is zero without video.
    pub fn frame_span(&self) -> TimeSpan {
        let Cadence::Video { schedule, .. } = self.cadence else {
            return TimeSpan::ZERO;
        };
        schedule.release(schedule.reads.packets - 1).offset - schedule.release(0).offset
    }
}
