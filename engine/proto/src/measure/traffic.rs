//! Test traffic: when each packet is due, what it carries, and what the far end makes of it.

use super::{Count, Counter, Series};
use crate::Result;
use crate::media::{Rate, TaiTime, TimeSpan};
use crate::stream::sequence::Stamp;
use crate::stream::{Distribution, Fit, Meter, Plan, ReadSchedule, Schedule};
use crate::wire::sdp::{Pace, Video};
use serde::{Deserialize, Serialize};

/// What a packet carries. It is the UDP payload of the shortest Ethernet frame.
pub const STAMP_BYTES: usize = 18;
const ENDS_FRAME: u32 = 1 << 31;

#[derive(Debug, Clone, Copy)]
pub enum Cadence {
    /// As fast as the port takes them.
    Unpaced,
    /// This many a second, evenly.
    Even(f64),
    /// As this many senders of a format would send theirs, all on one frame grid.
    Video {
        schedule: Schedule,
        rate: Rate,
        streams: u64,
    },
}

#[derive(Debug, Clone, Copy)]
pub struct Traffic {
    /// Of UDP payload.
    pub bytes: usize,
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
    /// Packets of the mean size that we cut this video into, on its ST 2110-21 schedule.
    pub fn video(video: &Video, fit: Fit, streams: u64) -> Result<Self> {
        let plan = Plan::new(video, false, fit)?;
        let fields = [0, 1].map(|field| plan.field_packets(field));
        let reads = ReadSchedule::new(
            &video.format,
            fields,
            video.pace.unwrap_or(Pace::Linear),
            video.max_udp,
        );
        Ok(Self {
            bytes: plan.mean_payload().max(STAMP_BYTES),
            cadence: Cadence::Video {
                schedule: Schedule::new(reads),
                rate: video.format.rate,
                streams,
            },
        })
    }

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

    /// The packets of a trial of about this length. Video has whole frames.
    pub fn packets_in(&self, duration: TimeSpan) -> u64 {
        match self.cadence {
            Cadence::Video {
                schedule,
                rate,
                streams,
            } => rate.count_in(duration).max(1) as u64 * schedule.reads.packets as u64 * streams,
            _ => (self.packets_per_second() * duration.as_nanos() as f64 / 1e9).ceil() as u64,
        }
    }

    /// When a packet is due, from the trial's start, and whether it ends a frame.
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
                let (own, packets) = (index / streams, schedule.reads.packets as u64);
                Due {
                    after_start: rate.span_of((own / packets) as i64)
                        + schedule.release((own % packets) as usize).offset,
                    ends_frame: (own + 1).is_multiple_of(packets),
                }
            }
        }
    }

    /// From a frame's first due time to its last.
    pub fn frame_span(&self) -> TimeSpan {
        let Cadence::Video { schedule, .. } = self.cadence else {
            return TimeSpan::ZERO;
        };
        schedule.release(schedule.reads.packets - 1).offset - schedule.release(0).offset
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TestPacket {
    pub trial: u16,
    pub index: u32,
    pub due: TaiTime,
    /// How long after that it went to the port.
    pub late: TimeSpan,
    pub ends_frame: bool,
}

impl TestPacket {
    #[inline]
    pub fn write(&self, out: &mut [u8]) {
        let late = self.late.as_nanos().clamp(0, i64::from(ENDS_FRAME - 1)) as u32
            | if self.ends_frame { ENDS_FRAME } else { 0 };
        out[..2].copy_from_slice(&self.trial.to_be_bytes());
        out[2..6].copy_from_slice(&self.index.to_be_bytes());
        out[6..14].copy_from_slice(&self.due.as_nanos().to_be_bytes());
        out[14..STAMP_BYTES].copy_from_slice(&late.to_be_bytes());
    }

    #[inline]
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (trial, rest) = bytes.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (due, rest) = rest.split_first_chunk()?;
        let late = u32::from_be_bytes(*rest.first_chunk()?);
        let (trial, index, due) = (
            u16::from_be_bytes(*trial),
            u32::from_be_bytes(*index),
            TaiTime::from_nanos(i64::from_be_bytes(*due)),
        );
        Some(Self {
            trial,
            index,
            due,
            late: TimeSpan::from_nanos((late & !ENDS_FRAME).into()),
            ends_frame: late & ENDS_FRAME != 0,
        })
    }
}

/// What came of one trial's packets.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Arrivals {
    pub count: Count,
    pub meter: Meter,
    /// From the sender's port to the arrival.
    pub transit: Distribution,
    pub latency_series: Series,
    /// Packets that this end's card, kernel or reflector dropped.
    pub dropped: u64,
    pub hardware_stamps: u64,
}

impl Arrivals {
    pub fn counter() -> Counter {
        Counter::new(true)
    }

    #[inline]
    pub fn packet(
        &mut self,
        counter: &mut Counter,
        packet: &TestPacket,
        frame_span: TimeSpan,
        time: TaiTime,
    ) {
        // No time is given, since a packet of this trial is one however late it comes.
        let stamp = Stamp {
            low: packet.index as u16,
            high: (packet.index >> 16) as u16,
            timestamp: 0,
        };
        let is_new = counter.packet(0, stamp, TaiTime::EPOCH).is_some();
        self.count = counter.count;
        if is_new {
            let latency = self.meter.packet(packet.due, time);
            self.transit.record(latency - packet.late);
            self.latency_series.record(time, latency.as_nanos() as f64);
            if packet.ends_frame {
                self.meter.frame_latency.record(TimeSpan::from_nanos(
                    latency.as_nanos().saturating_add(frame_span.as_nanos()),
                ));
            }
        }
    }
}
