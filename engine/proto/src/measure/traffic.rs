//! Test traffic: when each packet is due, what it carries, and what the far end makes of it.

use super::count::{Count, Counter};
use super::series::Series;
use crate::Result;
use crate::media::{Rate, TaiTime, TimeSpan};
use crate::stream::sequence::Stamp;
use crate::stream::{Distribution, Fit, Meter, Pacing, Plan, ReadSchedule, Schedule};
use crate::wire::sdp::{Pace, Video};
use serde::{Deserialize, Serialize};

/// The size of a [`TestPacket`]. It is the UDP payload of the shortest Ethernet frame.
pub const STAMP_BYTES: usize = 18;
/// The bit of a test packet's last word that marks the end of a frame. The rest is its lateness.
const ENDS_FRAME: u32 = 1 << 31;

/// How the packets of a trial are spread over time.
#[derive(Debug, Clone, Copy)]
pub enum Cadence {
    /// They go as fast as the port takes them.
    Unpaced,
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
                schedule: Schedule::new(reads, Pacing::Burst),
                rate: video.format.rate,
                streams,
            },
        })
    }

    /// Returns the mean packet rate, which is infinite for unpaced traffic.
    pub fn packets_per_second(&self) -> f64 {
        match self.cadence {
            Cadence::Unpaced => f64::INFINITY,
            Cadence::Even(rate) => rate,
            Cadence::Video {
                schedule,
                rate,
                streams,
            } => (schedule.reads.packets as u64 * streams) as f64 * rate.as_f64(),
        }
    }

    /// Returns the part that one of so many `flows` carries, or `None` if it has no stream.
    pub fn share(&self, flow: usize, flows: usize) -> Option<Self> {
        let mut share = *self;
        match &mut share.cadence {
            Cadence::Unpaced => {}
            Cadence::Even(rate) => *rate /= flows as f64,
            Cadence::Video { streams, .. } => {
                *streams = streams.saturating_sub(flow as u64).div_ceil(flows as u64);
                if *streams == 0 {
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
            Cadence::Unpaced | Cadence::Video { .. } => TimeSpan::ZERO,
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
            Cadence::Unpaced | Cadence::Even(_) => {
                (self.packets_per_second() * duration.as_nanos() as f64 / 1e9).ceil() as u64
            }
        }
    }

    /// Returns when the packet with this index in the trial is due.
    #[inline]
    pub fn due(&self, index: u64) -> Due {
        match self.cadence {
            Cadence::Unpaced => Due::default(),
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

/// What a packet of test traffic says of itself, at the start of its UDP payload.
///
/// The fields are big-endian and in this order, of 2, 4, 8 and 4 bytes. `ends_frame` is the top bit
/// of the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TestPacket {
    /// The number of its trial, which tells it from a straggler of the one before.
    pub trial: u16,
    /// Its place in the trial, from zero.
    pub index: u32,
    /// When it was due to be sent.
    pub due: TaiTime,
    /// How long after it was due it went to the port. At most about two seconds can be written.
    pub late: TimeSpan,
    /// Whether it is the last packet of a video frame.
    pub ends_frame: bool,
}

impl TestPacket {
    /// Writes it to the first [`STAMP_BYTES`] of `out`, which must have that many.
    #[inline]
    pub fn write(&self, out: &mut [u8]) {
        let late = self.late.as_nanos().clamp(0, i64::from(ENDS_FRAME - 1)) as u32;
        let flag = if self.ends_frame { ENDS_FRAME } else { 0 };

        out[..2].copy_from_slice(&self.trial.to_be_bytes());
        out[2..6].copy_from_slice(&self.index.to_be_bytes());
        out[6..14].copy_from_slice(&self.due.as_nanos().to_be_bytes());
        out[14..STAMP_BYTES].copy_from_slice(&(late | flag).to_be_bytes());
    }

    /// Reads it from a UDP payload. Returns `None` if that is too short.
    #[inline]
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (trial, rest) = bytes.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (due, rest) = rest.split_first_chunk()?;
        let last_word = u32::from_be_bytes(*rest.first_chunk()?);

        Some(Self {
            trial: u16::from_be_bytes(*trial),
            index: u32::from_be_bytes(*index),
            due: TaiTime::from_nanos(i64::from_be_bytes(*due)),
            late: TimeSpan::from_nanos((last_word & !ENDS_FRAME).into()),
            ends_frame: last_word & ENDS_FRAME != 0,
        })
    }
}

/// What the receiving end measured of one trial's packets.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Arrivals {
    /// How many arrived, and in what order.
    pub count: Count,
    /// Their latency and jitter, counted from when each was due.
    pub meter: Meter,
    /// The time from the sender's port to the arrival.
    pub transit: Distribution,
    /// Their latency over time, in nanoseconds.
    pub latency_series: Series,
    /// The packets that this end's NIC, kernel or reflector dropped.
    pub dropped: u64,
    /// The packets whose arrival was timed by the NIC's own clock.
    pub hardware_stamps: u64,
}

impl Arrivals {
    /// Makes the counter that [`Arrivals::packet`] needs, for one trial.
    pub fn counter() -> Counter {
        Counter::with_long_memory()
    }

    /// Takes in what was measured of another flow of the same trial.
    pub fn add(&mut self, other: &Self) {
        self.count.packets += other.count.packets;
        self.count.lost += other.count.lost;
        self.count.reordered += other.count.reordered;
        self.count.duplicate += other.count.duplicate;
        self.count.restarts += other.count.restarts;

        self.meter.latency.add(&other.meter.latency);
        self.meter.frame_latency.add(&other.meter.frame_latency);
        self.meter.gap.add(&other.meter.gap);
        self.meter.jitter.add(&other.meter.jitter);
        self.meter.early += other.meter.early;

        self.transit.add(&other.transit);
        self.latency_series.add(&other.latency_series);
        self.dropped += other.dropped;
        self.hardware_stamps += other.hardware_stamps;
    }

    /// Measures a packet that arrived at `time`. `frame_span` is [`Traffic::frame_span`].
    #[inline]
    pub fn packet(
        &mut self,
        counter: &mut Counter,
        packet: &TestPacket,
        frame_span: TimeSpan,
        time: TaiTime,
    ) {
        let stamp = Stamp {
            low: packet.index as u16,
            high: (packet.index >> 16) as u16,
            timestamp: 0,
        };
        // The counter is not told the time, since a packet is of this trial however late it comes.
        let is_new = counter.packet(0, stamp, TaiTime::EPOCH).is_some();
        self.count = counter.count;
        if !is_new {
            return;
        }

        let latency = self.meter.packet(packet.due, time);
        self.transit.record(latency - packet.late);
        self.latency_series.record(time, latency.as_nanos() as f64);

        if packet.ends_frame {
            // The span comes from another machine, so it may be anything.
            let whole = latency.as_nanos().saturating_add(frame_span.as_nanos());
            self.meter.frame_latency.record(TimeSpan::from_nanos(whole));
        }
    }
}
