//! Video (ST 2110-20): pixel groups go from the frame straight into the packet.
//!
//! The [`Plan`] says which groups each packet holds, and the [`Schedule`] when it leaves. The
//! payload is that of RFC 4175 §4.2:
//!
//! ```text
//! | sequence, upper half | row header | up to two more | pixels of each run, in the same order |
//! ```

use super::packer::{Packer, ReadyPacket};
use crate::Result;
use crate::media::{Frame, Layout, Picture, PixelGroup, Scan, TaiTime, TimeSpan, VIDEO_CLOCK};
use crate::pixel::{Kernel, Level};
use crate::stream::plan::{Cursor, Fit, Plan, Runs, bytes_of, unit_groups};
use crate::stream::schedule::{Pacing, Release, Schedule};
use crate::wire::rfc4175::{ROW_HEADER, SEQUENCE_HIGH, Segment};
use crate::wire::sdp::{Flow, Video};
use crate::wire::{Scatter, rtp};

/// How a sender handles its video.
#[derive(Debug, Clone, Copy)]
pub struct VideoPacking {
    /// How each frame is cut into packets.
    pub plan: Plan,
    /// When those packets leave.
    pub schedule: Schedule,
    /// The instruction set that packs the pixels.
    pub level: Level,
}

/// Cuts pictures into paced RFC 4175 payloads.
pub struct VideoPacker {
    kernel: Kernel,
    layout: Layout,
    plan: Plan,
    schedule: Schedule,
    group: PixelGroup,
    /// The bytes on the wire of one [unit](unit_groups).
    unit_bytes: usize,

    /// The picture being sent.
    picture: Option<Picture>,
    /// When its period starts.
    frame_start: TaiTime,
    /// The time of the ready packet's timestamp, before which it must not leave.
    field_start: TaiTime,
    /// The RTP timestamps of its first field and its second.
    timestamps: [u32; 2],

    /// The ready packet's place in the frame.
    index: usize,
    /// The ready packet's field, 0 or 1.
    field: usize,
    /// The pixels that the ready packet holds.
    runs: Runs,
    /// The release of the batch that the ready packet is in.
    release: Release,
    /// The ready packet's TPR.
    read_time: TaiTime,
    /// Where the packet after it starts.
    cursor: Cursor,
}

impl VideoPacker {
    /// Makes a packer of pictures that come in `layout`.
    pub fn new(flow: &Flow<Video>, layout: Layout, fit: Fit, pacing: Pacing) -> Result<Self> {
        let video = &flow.essence;
        let format = video.format;
        let plan = Plan::new(video, flow.transport.extensions.is_some(), fit)?;

        Ok(Self {
            kernel: Kernel::new(&format, layout)?,
            layout,
            plan,
            schedule: Schedule::of(video, &plan, pacing),
            group: format.group(),
            unit_bytes: unit_groups(&format) * format.group().bytes,
            picture: None,
            frame_start: TaiTime::EPOCH,
            field_start: TaiTime::EPOCH,
            timestamps: [0; 2],
            index: 0,
            field: 0,
            runs: Runs::new(),
            release: Release::default(),
            read_time: TaiTime::EPOCH,
            cursor: Cursor::default(),
        })
    }

    /// Returns what the packer has chosen for its flow.
    pub fn packing(&self) -> VideoPacking {
        VideoPacking {
            plan: self.plan,
            schedule: self.schedule,
            level: self.kernel.level(),
        }
    }

    /// Returns the timestamps of both fields of the frame in `slot`.
    ///
    /// An interlaced second field is stamped half a frame later. The two segments of PsF share one
    /// timestamp (ST 2110-10 §7.6.1).
    fn timestamps_of(&self, slot: i64) -> [u32; 2] {
        let format = self.plan.format();
        let first = format.rate.ticks_at(slot, VIDEO_CLOCK);
        let second = if format.scan == Scan::Interlaced {
            format.rate.doubled().ticks_at(2 * slot + 1, VIDEO_CLOCK)
        } else {
            first
        };
        [first as u32, second as u32]
    }

    /// Makes packet `index` the ready one, or lets go of the picture if it has no more.
    ///
    /// It is always inlined, since copying its result would wait for all the packet's stores.
    #[inline(always)]
    fn prepare(&mut self) -> Option<ReadyPacket> {
        let frame_packets = self.plan.packets();
        let first_field_packets = self.plan.field_packets(0);

        if self.index == frame_packets {
            self.picture = None;
            return None;
        }
        if self.index == first_field_packets {
            self.field = 1;
            if self.plan.format().scan == Scan::Interlaced {
                self.field_start += self.plan.format().rate.doubled().period();
            }
            self.cursor = Cursor::default();
        }
        if self.index == self.release.batch_end {
            self.release = self.schedule.release(self.index);
        }
        let read_ns = self.schedule.reads.read_ns(self.index);
        self.read_time = self.frame_start + TimeSpan::from_nanos(read_ns as i64);
        self.runs = self.plan.next_packet(self.field, &mut self.cursor);

        let ends_frame = self.index + 1 == frame_packets;
        // PsF is progressive video, so its marker ends the frame and not the first segment.
        let ends_first_field =
            self.index + 1 == first_field_packets && self.plan.format().scan == Scan::Interlaced;

        Some(ReadyPacket {
            due: (self.frame_start + self.release.offset).max(self.field_start),
            payload_bytes: SEQUENCE_HIGH + bytes_of(&self.runs, self.group.bytes),
            timestamp: self.timestamps[self.field],
            marker: ends_frame || ends_first_field,
            ends_frame,
        })
    }
}

impl Packer for VideoPacker {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<ReadyPacket> {
        let format = *self.plan.format();
        let picture = frame.picture?;
        debug_assert!(
            picture.format == format && picture.layout == self.layout,
            "a source changed its signal"
        );

        self.picture = Some(picture);
        self.frame_start = format.rate.time_of(slot);
        self.field_start = self.frame_start;
        self.timestamps = self.timestamps_of(slot);

        self.index = 0;
        self.field = 0;
        self.release = Release::default();
        self.cursor = Cursor::default();
        self.prepare()
    }

    #[inline]
    fn write(
        &mut self,
        _: &rtp::Header,
        sequence_high: u16,
        out: &mut Scatter,
    ) -> Option<ReadyPacket> {
        let frame: &[u8] = &self.picture.as_ref()?.buffer;
        let headers = out.take(SEQUENCE_HIGH + self.runs.len() * ROW_HEADER);
        headers[..SEQUENCE_HIGH].copy_from_slice(&sequence_high.to_be_bytes());

        for (index, run) in self.runs.iter().enumerate() {
            let bytes = run.count * self.group.bytes;
            let segment = Segment {
                bytes: bytes as u16,
                second_field: self.field == 1,
                row: (run.line * self.group.rows) as u16,
                offset: (run.group * self.group.width) as u16,
            };
            let another_follows = index + 1 < self.runs.len();
            let header = &mut headers[SEQUENCE_HIGH + index * ROW_HEADER..];
            segment.write(another_follows, header);

            // In memory, the lines of the two fields alternate.
            let line = self.plan.format().line_in_memory(self.field, run.line);
            out.fill(bytes, self.unit_bytes, |bytes_done, wire| {
                // A run is split only in a packet of several buffers, so we rarely need to divide.
                let groups_done = if bytes_done == 0 {
                    0
                } else {
                    bytes_done / self.group.bytes
                };
                self.kernel.pack(frame, line, run.group + groups_done, wire);
            });
        }

        self.index += 1;
        self.prepare()
    }

    #[inline]
    fn deadline(&self, _due: TaiTime) -> TaiTime {
        self.read_time
    }
}
