//! Video: pixel groups go from the frame straight into the packet.

use super::lane::{self, Next};
use crate::Result;
use crate::media::{Frame, Layout, Picture, PixelGroup, Scan, TaiTime, TimeSpan, VIDEO_CLOCK};
use crate::pixel::Kernel;
use crate::stream::plan::{Run, unit_groups};
use crate::stream::{Fit, Plan, ReadSchedule, Release, Schedule, VideoPacking};
use crate::wire::Scatter;
use crate::wire::rfc4175::{MAX_ROWS, ROW_HEADER, SEQUENCE_HIGH, Segment};
use crate::wire::sdp::{Flow, Pace, Video};
use arrayvec::ArrayVec;

/// A late sender runs at most this much faster than its schedule.
const CATCH_UP: f64 = 1.5;
/// And in bursts of at most this many packets, or one batch if that is more.
const CATCH_UP_BURST: usize = 32;

pub struct Packer {
    kernel: Kernel,
    layout: Layout,
    plan: Plan,
    schedule: Schedule,
    group: PixelGroup,
    unit_bytes: usize,
    picture: Option<Picture>,
    start: TaiTime,
    timestamps: [u32; 2],
    field: usize,
    /// The ready packet's place in the frame, and its runs.
    index: usize,
    runs: ArrayVec<Run, MAX_ROWS>,
    /// Where the packet after it starts.
    cursor: Run,
    /// When the current batch is released, and where it ends.
    batch: Release,
}

impl Packer {
    pub fn new(flow: &Flow<Video>, layout: Layout, fit: Fit) -> Result<Self> {
        let Video {
            format,
            pace,
            max_udp,
            ..
        } = flow.essence;
        let plan = Plan::new(&flow.essence, flow.transport.extensions.is_some(), fit)?;
        let fields = [plan.field_packets(0), plan.field_packets(1)];
        Ok(Self {
            kernel: Kernel::new(&format, layout)?,
            layout,
            plan,
            schedule: Schedule::new(ReadSchedule::new(
                &format,
                fields,
                pace.unwrap_or(Pace::Linear),
                max_udp,
            )),
            group: format.group(),
            unit_bytes: unit_groups(&format) * format.group().bytes,
            picture: None,
            start: TaiTime::EPOCH,
            timestamps: [0; 2],
            field: 0,
            index: 0,
            runs: ArrayVec::new(),
            cursor: Run::default(),
            batch: Release::default(),
        })
    }

    pub fn summary(&self) -> VideoPacking {
        VideoPacking {
            plan: self.plan,
            schedule: self.schedule,
            level: self.kernel.level(),
        }
    }

    #[inline]
    fn prepare(&mut self) -> Option<Next> {
        let (first_field, packets) = (self.plan.field_packets(0), self.plan.packets());
        if self.index == packets {
            self.picture = None;
            return None;
        }
        if self.index == first_field {
            (self.field, self.cursor) = (1, Run::default());
        }
        if self.index == self.batch.batch_end {
            self.batch = self.schedule.release(self.index);
        }
        self.runs = self.plan.next(self.field, &mut self.cursor);
        let data: usize = self
            .runs
            .iter()
            .map(|run| ROW_HEADER + run.count * self.group.bytes)
            .sum();
        let ends_frame = self.index + 1 == packets;
        // PsF is progressive video, so its marker ends the frame and not the first segment.
        let ends_field =
            self.index + 1 == first_field && self.plan.format().scan == Scan::Interlaced;
        Some(Next {
            due: self.start + self.batch.offset,
            payload_bytes: SEQUENCE_HIGH + data,
            timestamp: self.timestamps[self.field],
            marker: ends_frame || ends_field,
            ends_frame,
        })
    }
}

impl lane::Packer for Packer {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<Next> {
        let format = *self.plan.format();
        let picture = frame.picture?;
        debug_assert!(
            (picture.format, picture.layout) == (format, self.layout),
            "a source changed its signal"
        );
        self.picture = Some(picture);
        let first = format.rate.ticks_at(slot, VIDEO_CLOCK) as u32;
        let second = format.rate.doubled().ticks_at(2 * slot + 1, VIDEO_CLOCK) as u32;
        self.timestamps = [
            first,
            if format.scan == Scan::Interlaced {
                second
            } else {
                first
            },
        ];
        self.start = format.rate.time_of(slot);
        (self.field, self.index, self.cursor, self.batch) =
            (0, 0, Run::default(), Release::default());
        self.prepare()
    }

    #[inline]
    fn write(&mut self, sequence_high: u16, out: &mut Scatter) -> Option<Next> {
        let frame: &[u8] = &self.picture.as_ref()?.buffer;
        let headers = out.take(SEQUENCE_HIGH + self.runs.len() * ROW_HEADER);
        headers[..SEQUENCE_HIGH].copy_from_slice(&sequence_high.to_be_bytes());
        for (index, run) in self.runs.iter().enumerate() {
            let bytes = run.count * self.group.bytes;
            let (row, offset) = (
                (run.line * self.group.rows) as u16,
                (run.group * self.group.width) as u16,
            );
            Segment {
                bytes: bytes as u16,
                second_field: self.field == 1,
                row,
                offset,
            }
            .write(
                index + 1 < self.runs.len(),
                &mut headers[SEQUENCE_HIGH + index * ROW_HEADER..],
            );
            let line = run.line * self.plan.format().fields() + self.field;
            out.fill(bytes, self.unit_bytes, |done, wire| {
                self.kernel.pack(
                    frame,
                    line,
                    run.group
                        + if done == 0 {
                            0
                        } else {
                            done / self.group.bytes
                        },
                    wire,
                );
            });
        }
        self.index += 1;
        self.prepare()
    }

    fn catch_up(&self) -> (TimeSpan, i64) {
        (
            TimeSpan::from_nanos((self.schedule.reads.spacing_ns / CATCH_UP) as i64),
            self.schedule.batch.max(CATCH_UP_BURST) as i64,
        )
    }
}
