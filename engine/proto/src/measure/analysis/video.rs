//! ST 2110-21 and ST 2110-10 on a video flow: its bursts, a receiver's buffer, and its times.

use super::{CaptureClock, Header};
use crate::measure::{Counter, Extent, Series};
use crate::media::{Rate, Scan, TaiTime, TimeSpan, VIDEO_CLOCK, VideoFormat};
use crate::stream::{Bucket, Distribution, ReadSchedule};
use crate::wire::sdp::{Pace, Video};
use std::collections::HashMap;

/// A sum with this has no bits left for a fraction.
const NO_FRACTION: f64 = (3u64 << 51) as f64;

/// The buffer of the standard's receiver for one type of sender.
pub struct BufferUse {
    pub pace: Pace,
    pub reads: ReadSchedule,
    /// VRX. On a free clock it is the least that two fields in a row need, wherever the reads fall.
    pub level: Extent,
    pub series: Series,
    /// Packets that came after they were to be read.
    pub late: u64,
    /// On a free clock: how many reads ahead the packets of this field and of the one before were.
    ahead: [Extent; 2],
}

/// Which type of ST 2110-21 sender a video flow behaves as.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verdict {
    /// The strictest type that it keeps to, or `None` if it keeps to none.
    pub pace: Option<Pace>,
    /// The figures that decided it, in words.
    pub reason: String,
}

#[derive(Clone, Copy)]
struct Field {
    timestamp: u32,
    second: bool,
    /// The number of its first packet, if that can be known.
    first: Option<i64>,
    /// Its timestamp, counted from the first field's.
    ticks: i64,
    frame_start: TaiTime,
    began: TaiTime,
}

pub struct VideoAnalysis {
    pub found: Video,
    /// Every format that the packets fit. The first is taken.
    pub candidates: Vec<VideoFormat>,
    /// What its SDP claims.
    pub claimed: Option<Pace>,
    pub clock: CaptureClock,
    pub field_packets: [usize; 2],
    pub fields: u64,
    /// CINST, counting the packet that has just arrived.
    pub bursts: Distribution,
    pub highest_burst: usize,
    pub burst_series: Series,
    /// From a field's place on the grid to its first packet.
    pub first_packet: Extent,
    pub first_packet_series: Series,
    /// From that place to its timestamp, in ticks.
    pub rtp_offset: Extent,
    /// From its timestamp to its first packet.
    pub latency: Extent,
    /// Narrow with and without the half line, linear, and wide.
    buffers: [BufferUse; 4],
    bucket: Bucket,
    first_rows: [u16; 2],
    field: Option<Field>,
}

/// The most packets that any field spans, and the lowest rows, for the first field and the second.
fn shape(headers: &[Header]) -> ([usize; 2], [u16; 2]) {
    let (mut counter, mut spans, mut rows) = (Counter::new(false), HashMap::new(), [u16::MAX; 2]);
    for header in headers {
        let Some((sequence, _)) = counter.packet(header.ssrc, header.stamp, header.time) else {
            continue;
        };
        let field = usize::from(header.second_field);
        let span = spans
            .entry((field, header.stamp.timestamp, counter.count.restarts))
            .or_insert((sequence, sequence));
        (*span, rows[field]) = (
            (span.0.min(sequence), span.1.max(sequence)),
            rows[field].min(header.row),
        );
    }
    let most = |field| {
        spans
            .iter()
            .filter(|entry| entry.0.0 == field)
            .map(|(_, span)| (span.1 - span.0 + 1) as usize)
            .max()
    };
    ([most(0).unwrap_or(1), most(1).unwrap_or(0)], rows)
}

impl VideoAnalysis {
    pub(super) fn new(
        found: Video,
        candidates: Vec<VideoFormat>,
        claimed: Option<Pace>,
        headers: &[Header],
        clock: Option<CaptureClock>,
    ) -> Self {
        let ((field_packets, first_rows), format) = (shape(headers), found.format);
        let buffer = |pace, adjust: fn(ReadSchedule) -> ReadSchedule| {
            let mut reads = adjust(ReadSchedule::new(
                &format,
                field_packets,
                pace,
                found.max_udp,
            ));
            reads.offset_ns = found
                .read_offset
                .map_or(reads.offset_ns, |offset| offset.as_nanos() as f64);
            BufferUse {
                pace,
                reads,
                level: Extent::default(),
                series: Series::default(),
                late: 0,
                ahead: Default::default(),
            }
        };
        let [narrow, linear, wide] = Pace::ALL.map(|pace| buffer(pace, |reads| reads));
        Self {
            // A camera stamps a frame when it is exposed, and sends it in a later period.
            clock: clock.unwrap_or_else(|| {
                CaptureClock::of(headers, VIDEO_CLOCK, format.rate.period() * 5 / 2)
            }),
            bucket: Bucket::new(&narrow.reads),
            buffers: [
                narrow,
                buffer(Pace::Narrow, ReadSchedule::without_half_line),
                linear,
                wide,
            ],
            found,
            candidates,
            claimed,
            field_packets,
            fields: 0,
            bursts: Distribution::with_digits(2),
            highest_burst: 0,
            burst_series: Series::default(),
            first_packet: Extent::default(),
            first_packet_series: Series::default(),
            rtp_offset: Extent::default(),
            latency: Extent::default(),
            first_rows,
            field: None,
        }
    }

    /// `ahead` says that no later packet has come before it.
    #[inline]
    pub(super) fn packet(&mut self, header: &Header, sequence: i64, ahead: bool) {
        let (time, burst) = (self.clock.tai(header.time), self.bucket.packet(header.time));
        self.highest_burst = self.highest_burst.max(burst);
        self.bursts.record_count(burst as u64);
        self.burst_series.record(time, burst as f64);
        let is_its = |field: &Field| {
            (field.timestamp, field.second) == (header.stamp.timestamp, header.second_field)
        };
        if ahead && !self.field.as_ref().is_some_and(is_its) {
            self.start_field(header, sequence);
        }
        let Some(Field {
            first: Some(first),
            second,
            frame_start,
            ..
        }) = self.field.filter(is_its)
        else {
            return;
        };
        let Ok(index) = usize::try_from(sequence - first) else {
            return;
        };
        let index = index + if second { self.field_packets[0] } else { 0 };
        for buffer in &mut self.buffers {
            let reads = buffer.reads.reads_until(index, time - frame_start);
            if self.clock == CaptureClock::Free {
                buffer.ahead[0].record(reads);
            } else {
                buffer.late += u64::from(reads < 0.0);
                buffer.record(time, reads);
            }
        }
    }

    fn start_field(&mut self, header: &Header, sequence: i64) {
        self.end_field();
        let (VideoFormat { rate, scan, .. }, second, time) = (
            self.found.format,
            header.second_field,
            self.clock.tai(header.time),
        );
        let is_first = header.starts_row && header.row == self.first_rows[usize::from(second)];
        let following = self.field.and_then(|last| {
            Some(last.first? + self.field_packets[usize::from(last.second)] as i64)
        });
        let within = |first: &i64| {
            (0..self.field_packets[usize::from(second)] as i64).contains(&(sequence - first))
        };
        let first = if is_first {
            Some(sequence)
        } else {
            following.filter(within)
        };
        let half = if second {
            rate.period() / 2
        } else {
            TimeSpan::ZERO
        };
        // Half a frame, in ticks, for a field that has a timestamp of its own.
        let own = |second: bool| {
            if second && scan == Scan::Interlaced {
                45e3 / rate.as_f64()
            } else {
                0.0
            }
        };
        let step = |last: Field| {
            last.ticks + i64::from(header.stamp.timestamp.wrapping_sub(last.timestamp) as i32)
        };
        let ticks = self.field.map_or(own(second) as i64, step) % (1 << 44);
        let slot = match self.clock {
            CaptureClock::Free => {
                ((ticks as f64 - own(second)) * rate.as_f64() / 90e3).round() as i64
            }
            _ => rate.index_at(time - half),
        };
        let frame_start = rate.time_of(slot);
        // The first field's first packet may only seem to be one.
        if is_first && self.field.is_some() && self.clock != CaptureClock::Free {
            let on_grid = rate.doubled().ticks_at(
                2 * slot + i64::from(second && scan == Scan::Interlaced),
                VIDEO_CLOCK,
            );
            self.first_packet
                .record((time - frame_start - half).as_nanos() as f64);
            self.first_packet_series
                .record(time, (time - frame_start - half).as_nanos() as f64);
            self.rtp_offset
                .record((Rate::unwrap(header.stamp.timestamp, on_grid) - on_grid) as f64);
            self.latency
                .record(self.clock.latency(header, VIDEO_CLOCK).as_nanos() as f64);
        }
        self.fields += 1;
        self.field = Some(Field {
            timestamp: header.stamp.timestamp,
            second,
            first,
            ticks,
            frame_start,
            began: time,
        });
    }

    pub(super) fn end_field(&mut self) {
        let Some(Field { began, .. }) = self.field else {
            return;
        };
        for buffer in self
            .buffers
            .iter_mut()
            .filter(|buffer| buffer.ahead[0].count > 0)
        {
            let [mut both, before] = buffer.ahead;
            buffer.ahead = [Extent::default(), both];
            [before.min, before.max]
                .into_iter()
                .filter(|_| before.count > 0)
                .for_each(|value| both.record(value));
            buffer.record(began, (both.max - both.min).max(1.0));
        }
    }

    /// The buffer for one type of sender. For narrow it is that of the kinder reading of the standard.
    pub fn buffer(&self, pace: Pace) -> &BufferUse {
        let excess = |buffer: &&BufferUse| {
            (
                buffer.late,
                (buffer.level.max as usize).saturating_sub(buffer.reads.max_waiting),
            )
        };
        self.buffers
            .iter()
            .filter(|buffer| buffer.pace == pace)
            .min_by_key(excess)
            .unwrap_or(&self.buffers[0])
    }

    /// Why the flow is not of this type, if it is not.
    pub fn objection(&self, pace: Pace) -> Option<String> {
        let BufferUse {
            reads, level, late, ..
        } = self.buffer(pace);
        if !self.found.rate_known || level.count == 0 {
            return Some("too little of it was seen to judge, which takes two frames".to_owned());
        }
        let causes = [
            (self.highest_burst > reads.max_burst).then(|| {
                format!(
                    "CINST reaches {}, over {}",
                    self.highest_burst, reads.max_burst
                )
            }),
            (level.max > reads.max_waiting as f64)
                .then(|| format!("VRX reaches {}, over {}", level.max, reads.max_waiting)),
            (*late > 0).then(|| {
                format!(
                    "{late} packets come after they are to be read, by up to {:.0} µs",
                    (0.5 - level.min) * reads.spacing_ns / 1e3
                )
            }),
        ];
        Some(causes.into_iter().flatten().collect::<Vec<_>>().join("; "))
            .filter(|text| !text.is_empty())
    }

    /// The strictest type that it keeps to, and the reason.
    pub fn verdict(&self) -> Verdict {
        let not = |pace: Pace| {
            self.objection(pace)
                .map(|cause| format!("not {}: {cause}", pace.name()))
        };
        let Some(pace) = Pace::ALL
            .into_iter()
            .find(|&pace| self.objection(pace).is_none())
        else {
            return Verdict {
                pace: None,
                reason: not(Pace::Wide).unwrap_or_default(),
            };
        };
        let BufferUse { reads, level, .. } = self.buffer(pace);
        let within = format!(
            "CINST is at most {} of {}, and VRX {} of {}",
            self.highest_burst, reads.max_burst, level.max, reads.max_waiting
        );
        Verdict {
            pace: Some(pace),
            reason: not(Pace::Narrow)
                .map_or(within.clone(), |cause| format!("{within}. It is {cause}")),
        }
    }
}

impl BufferUse {
    #[inline]
    fn record(&mut self, time: TaiTime, reads: f64) {
        // Rounded up without a call into the maths library.
        let nearest = (reads + NO_FRACTION) - NO_FRACTION;
        let level = nearest + f64::from(reads > nearest);
        self.level.record(level);
        self.series.record(time, level);
    }
}
