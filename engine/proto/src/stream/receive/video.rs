//! Video (ST 2110-20): pixel groups go from the packet straight into the frame, and frames come out
//! in order, whole or concealed.
//!
//! Every packet says where its pixels go (see `raster.rs`), so it is unpacked as it arrives, in
//! whatever order. What is left to decide is which frame it is part of, and when to stop waiting
//! for the rest of that frame.
//!
//! # Which frame
//!
//! A few frames are *open* at once, since packets are reordered across frame boundaries and one
//! ST 2022-7 path may be frames behind the other. A packet joins the open frame that has its RTP
//! timestamp. The two fields of an interlaced frame have different timestamps, and are paired by
//! being close in time and in sequence. A packet that matches no open frame opens a new one, unless
//! its frame has been closed, in which case it is late.
//!
//! Open frames are kept in the order of their sequence numbers, which a step of the sender's clock
//! leaves alone.
//!
//! # When it closes
//!
//! ```text
//!            last marker, or a
//!            later frame's packet            tick              the deadline passes
//! Arriving -----------------------> Ended ----------> Waiting ---------------------> concealed
//!     |                               |                  |
//!     +-------------------------------+------------------+-------------------------> whole
//!                         every pixel group has arrived
//! ```
//!
//! Only the oldest frame is ever closed, so frames come out in order. It is also closed, ready or
//! not, when a new frame needs its place or another sender takes over.
//!
//! # What comes out
//!
//! - A whole frame is delivered as it is.
//! - A frame with gaps has them filled (see `conceal.rs`), and is marked as damaged.
//! - Frames of which nothing came are replaced by the last picture, so the output keeps its length.
//! - A first frame that we joined midway is skipped, and so are frames of another format (see
//!   `inspect.rs`).
//! - A frame for which no buffer was free is counted as dropped.
//!
//! # Two words
//!
//! *Ticks* are units of the 90 kHz RTP clock, and have nothing to do with [`VideoUnpacker::tick`].
//! A *strike* is a marker that ended another picture than ours. One may be a damaged packet, so it
//! takes two in a row to show another format.

use super::conceal::Concealer;
use super::coverage::Coverage;
use super::inspect::{Inspector, Mismatch};
use super::lane::Arrival;
use super::open_frame::{Extent, OpenFrame, Stage};
use super::raster::{Raster, RowOrigin};
use super::stock::{FrameNeed, FrameStock};
use super::streak::Streak;
use crate::Result;
use crate::media::{
    Allocator, Buffer, Layout, PageKind, Pool, Rate, Shared, SteadyTime, TimeSpan, Unique,
    VIDEO_CLOCK, VideoFormat,
};
use crate::pixel::{Kernel, Level};
use crate::stream::plan::unit_groups;
use crate::wire::{rfc4175::Payload, rtp::Header, sdp::Video};
use std::collections::VecDeque;
use std::ops::RangeInclusive;

/// How long an ended frame waits for reordered packets, on top of the skew between two paths.
const REORDER_TIMEOUT: TimeSpan = TimeSpan::from_millis(5);
/// The most frames that one outage is filled with. The rest count as dropped.
const MAX_REPEATS: i64 = 120;
/// The steps of the timestamp that can be a frame period: from 1000 frames a second down to one.
const FRAME_STEPS: RangeInclusive<i64> = 90..=90_000;
/// The frames in a row that must show another rate before it is reported.
const OTHER_RATE_FRAMES: u64 = 2;

/// How a receiver handles its video.
#[derive(Debug, Clone, Copy)]
pub struct VideoUnpacking {
    /// The instruction set that unpacks the pixels.
    pub level: Level,
    /// The kind of memory that the frames are in.
    pub pages: PageKind,
}

/// A picture that waits to be joined with its audio and ancillary data.
pub struct FinishedPicture {
    /// Its pixels.
    pub buffer: Shared<Buffer>,
    /// Its timestamp.
    pub ticks: i64,
    /// Whether any of it was concealed.
    pub damaged: bool,
    /// How many times it is to be delivered, a frame apart. More than one fills an outage.
    pub showings: i64,
    /// When it began to wait.
    pub waiting_since: Option<SteadyTime>,
}

/// Builds pictures from RFC 4175 payloads.
pub struct VideoUnpacker {
    /// The format that we expect. Its rate is a placeholder until `rate_known`.
    pub format: VideoFormat,
    /// Whether the frame rate was stated, or has been learnt from the timestamps.
    pub rate_known: bool,
    /// The memory layout of the pictures.
    pub layout: Layout,
    /// The pictures that are ready, oldest first. The queue never grows past its first capacity.
    pub finished: VecDeque<FinishedPicture>,
    /// The frames lost because no buffer was free, `finished` was full, or an outage was too long
    /// to fill.
    pub dropped: u64,
    /// The frames not shown: one joined in the middle, or those of another format.
    pub skipped: u64,

    kernel: Kernel,
    /// The bytes on the wire of one [unit](unit_groups).
    unit_bytes: usize,
    raster: Raster,
    inspector: Inspector,
    concealer: Concealer,
    stock: FrameStock,

    /// The open frames, oldest first.
    open: Vec<OpenFrame>,
    /// One for each further frame that may be opened.
    spare_coverage: Vec<Coverage>,
    /// How far apart two paths may be. It is zero with one path.
    skew: TimeSpan,
    /// The frame that was closed last, unless none of this sender's has been.
    last_closed: Option<Extent>,
    /// The picture that was delivered last, from which losses are concealed.
    last_picture: Option<Shared<Buffer>>,

    /// A whole frame of our format has come.
    has_had_whole_frame: bool,
    /// The packets in the last whole frame. Until there has been one, an estimate or zero.
    frame_packets: i64,
    /// The most ticks between the two fields of one frame: three quarters of its period.
    max_field_gap: i64,
    /// A rate that the timestamps show in place of the stated one.
    other_rate: Streak<Rate>,
}

impl VideoUnpacker {
    /// Makes an unpacker that needs `buffers` frames of memory from [`VideoUnpacker::stock`].
    ///
    /// `open_frames` may be incomplete at once, and each waits `skew` longer for what it lacks.
    pub fn new(
        video: &Video,
        layout: Layout,
        buffers: usize,
        open_frames: usize,
        skew: TimeSpan,
    ) -> Result<Self> {
        let format = video.format;
        let kernel = Kernel::new(&format, layout)?;
        let frame_groups = format.lines() * format.line_groups();

        Ok(Self {
            format,
            rate_known: video.rate_known,
            layout,
            // Each picture may come after an entry that fills an outage.
            finished: VecDeque::with_capacity(2 * buffers + 2),
            dropped: 0,
            skipped: 0,
            kernel,
            unit_bytes: unit_groups(&format) * format.group().bytes,
            raster: Raster::new(&format),
            inspector: Inspector::new(),
            concealer: Concealer::new(&format),
            stock: FrameStock {
                need: FrameNeed {
                    format,
                    layout,
                    buffers,
                },
                pool: Pool::new([]),
                pages: PageKind::Ordinary,
            },
            open: Vec::with_capacity(open_frames),
            spare_coverage: (0..open_frames)
                .map(|_| Coverage::new(frame_groups))
                .collect(),
            skew,
            last_closed: None,
            last_picture: None,
            has_had_whole_frame: false,
            frame_packets: 0,
            max_field_gap: format.rate.ticks_at(3, VIDEO_CLOCK) / 4,
            other_rate: Streak::new(),
        })
    }

    /// Returns the frame memory that it needs.
    pub fn need(&self) -> FrameNeed {
        self.stock.need
    }

    /// Takes over `used` if that meets the need, and otherwise allocates frame memory.
    pub fn stock(&mut self, used: Option<FrameStock>, allocate: Allocator) -> Result<()> {
        let need = self.need();
        // Memory that does not serve is freed before more is asked for.
        if let Some(used) = used.filter(|used| used.need == need) {
            self.stock = used;
            return Ok(());
        }

        let buffers = allocate(self.kernel.frame_bytes(), need.buffers)?;
        self.stock.pages = buffers[0].pages();
        self.stock.pool = Pool::new(buffers);
        Ok(())
    }

    /// Gives up the frame memory. Frames still in use elsewhere return to it when they are dropped.
    pub fn into_stock(mut self) -> FrameStock {
        for frame in self.open {
            if let Some(buffer) = frame.buffer {
                // Sharing a buffer with nobody returns it to the pool.
                self.stock.pool.share(buffer);
            }
        }
        self.stock
    }

    /// Returns whether another frame would find a buffer.
    pub fn has_free_buffer(&self) -> bool {
        self.stock.pool.has_free()
    }

    /// Returns the instructions and the memory that are in use.
    pub fn unpacking(&self) -> VideoUnpacking {
        VideoUnpacking {
            level: self.kernel.level(),
            pages: self.stock.pages,
        }
    }

    /// Returns whether the stream has been in another format from its start.
    ///
    /// That takes two frames or fields, or one if `stream_ended`, since no more will come.
    pub fn is_wrong_format(&self, stream_ended: bool) -> bool {
        let strikes_needed = if stream_ended { 1 } else { 2 };
        self.inspector.strikes >= strikes_needed && !self.has_had_whole_frame
    }

    /// Returns what the stream looks like, while that is not our format.
    pub fn mismatch(&self, stream_ended: bool) -> Option<Mismatch> {
        let differs = self.inspector.strikes > 1 || self.is_wrong_format(stream_ended);
        differs.then_some(self.inspector.mismatch)
    }

    /// Returns the frame rate that the timestamps show, while that is not the stated one.
    pub fn other_rate(&self) -> Option<Rate> {
        self.other_rate.repeated(OTHER_RATE_FRAMES)
    }

    /// Learns about the stream from a packet, and returns whether it fits the picture.
    #[inline]
    pub fn inspect(&mut self, header: &Header, payload: &Payload) -> bool {
        self.inspector.inspect(&mut self.raster, header, payload)
    }

    /// Returns whether a packet fits the picture, and learns nothing from it.
    #[inline]
    pub fn fits(&self, payload: &Payload) -> bool {
        self.raster.fits(payload)
    }

    /// Unpacks a packet that fits the picture. Returns false if it has no frame to go in: it is
    /// too late, or its timestamp is a stray.
    #[inline]
    pub fn accept(&mut self, arrival: Arrival, payload: &Payload) -> bool {
        if arrival.restart {
            self.close_all();
            self.last_closed = None;
        }

        // No packet mixes fields (ST 2110-20 §6.1.5), so the first segment speaks for all.
        let first_segment = payload.segments().next();
        let field = first_segment.map_or(0, |segment| usize::from(segment.second_field));

        // The newest frame is by far the likeliest, so the search starts there.
        let found = self
            .open
            .iter()
            .rposition(|frame| self.is_part_of(&frame.extent, field, arrival));
        let Some(index) = found.or_else(|| self.open_frame(field, arrival, payload)) else {
            return false;
        };

        let frame = &mut self.open[index];
        frame.record(field, arrival);
        if arrival.marker && field + 1 == self.format.fields() {
            frame.end();
        }
        self.unpack(index, payload);

        self.close_whole_frames();
        true
    }

    /// Writes a packet's pixels into the open frame `index`, and adds them to its coverage.
    #[inline(always)]
    fn unpack(&mut self, index: usize, payload: &Payload) {
        let frame = &mut self.open[index];
        let mut data = payload.data;

        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            let Some(place) = self.raster.place(segment) else {
                break;
            };
            frame
                .coverage
                .add(place.position..place.position + place.count);
            let Some(buffer) = &mut frame.buffer else {
                continue;
            };

            data.read(segment.bytes.into(), self.unit_bytes, |bytes_done, wire| {
                // A segment is split only in a packet of several buffers, so we rarely divide.
                let groups_done = if bytes_done == 0 {
                    0
                } else {
                    bytes_done / self.kernel.group_bytes()
                };
                let group = place.start.group + groups_done;
                self.kernel.unpack(wire, buffer, place.start.line, group);
            });
        }
    }

    /// Returns whether a packet of field 0 or field 1 is part of the frame that has this extent.
    #[inline]
    fn is_part_of(&self, frame: &Extent, field: usize, arrival: Arrival) -> bool {
        if let Some(ticks) = frame.field_ticks[field] {
            return ticks == arrival.ticks;
        }
        let Some(other_field_ticks) = frame.field_ticks[1 - field] else {
            return false;
        };

        // Only the frame's other field has been seen. Measure from first field to second.
        let is_second_field = field == 1;
        let direction = if is_second_field { 1 } else { -1 };
        let ticks_apart = direction * (arrival.ticks - other_field_ticks);
        let packets_apart = direction * (arrival.sequence - frame.last_sequence);

        // The stated rate may be wrong, so the sequence numbers have their say too.
        let follows_directly = is_second_field && packets_apart == 1;
        let near_in_sequence = self.frame_packets == 0 || packets_apart <= self.frame_packets;
        let near_in_time = (0..=self.max_field_gap).contains(&ticks_apart);
        follows_directly || (near_in_sequence && near_in_time)
    }

    /// Opens a frame for a packet that is part of no open one, and returns its index in `open`.
    ///
    /// Returns `None` if the packet must not have a frame.
    #[cold]
    fn open_frame(&mut self, field: usize, arrival: Arrival, payload: &Payload) -> Option<usize> {
        if self.has_stray_timestamp(arrival, payload) || self.is_too_late(field, arrival) {
            return None;
        }
        if self.spare_coverage.is_empty() {
            self.close_oldest();
        }

        let coverage = self.spare_coverage.pop()?;
        let mut frame = OpenFrame::new(self.stock.pool.take(), coverage, arrival.sequence);
        // Some senders number rows as SDI lines, so that a frame starts at row 21, say. One that
        // numbers from zero looks the same if we happen to join it at that row.
        let is_first = self.last_closed.is_none() && self.open.is_empty();
        frame.start_is_doubtful = is_first && self.raster.row_origin() == RowOrigin::SdiLine;

        // The sender has finished every frame but the newest, whether or not its marker came.
        let index = self
            .open
            .partition_point(|open| open.extent.first_sequence < arrival.sequence);
        for earlier in &mut self.open[..index] {
            earlier.end();
        }
        if index < self.open.len() {
            frame.end();
        }

        self.open.insert(index, frame);
        Some(index)
    }

    /// Returns whether a packet is from the middle of an arriving frame, by its sequence number and
    /// its row, so that its timestamp must be wrong.
    fn has_stray_timestamp(&self, arrival: Arrival, payload: &Payload) -> bool {
        let first_segment = payload.segments().next();
        let Some(place) = first_segment.and_then(|segment| self.raster.place(segment)) else {
            return false;
        };

        // Lines 0 and 1 are the tops of the two fields.
        let is_mid_picture = place.start.group > 0 || place.start.line > 1;
        is_mid_picture
            && self
                .open
                .iter()
                .any(|frame| frame.is_arriving_at(arrival.sequence))
    }

    /// Returns whether a packet's frame has been closed, or is older than all we have room for.
    fn is_too_late(&self, field: usize, arrival: Arrival) -> bool {
        if let Some(closed) = &self.last_closed
            && (arrival.sequence < closed.last_sequence || self.is_part_of(closed, field, arrival))
        {
            return true;
        }
        self.spare_coverage.is_empty() && arrival.sequence < self.open[0].extent.first_sequence
    }

    /// Gives up on frames that have waited long enough. Call it only when no packet is waiting to
    /// be read.
    pub fn tick(&mut self, now: SteadyTime) {
        for frame in &mut self.open {
            if frame.stage == Stage::Ended {
                let deadline = now + REORDER_TIMEOUT + self.skew;
                frame.stage = Stage::Waiting { deadline };
            }
        }

        self.close_whole_frames_and(
            |frame| matches!(frame.stage, Stage::Waiting { deadline } if now >= deadline),
        );

        for picture in &mut self.finished {
            picture.waiting_since.get_or_insert(now);
        }
    }

    /// Closes every open frame.
    pub fn close_all(&mut self) {
        self.close_whole_frames_and(|_| true);
    }

    /// Closes the frames that the sender has ended, and leaves out one that is still coming.
    pub fn close_ended(&mut self) {
        self.close_whole_frames_and(OpenFrame::has_ended);
    }

    #[inline]
    fn close_whole_frames(&mut self) {
        self.close_whole_frames_and(|_| false);
    }

    /// Closes the oldest frame for as long as that is ready, or `give_up` says so.
    #[inline]
    fn close_whole_frames_and(&mut self, give_up: impl Fn(&OpenFrame) -> bool) {
        while let Some(oldest) = self.open.first()
            && (self.is_ready(oldest) || give_up(oldest))
        {
            self.close_oldest();
        }
    }

    /// Returns whether the oldest frame is whole, and there is nothing more to wait for.
    #[inline]
    fn is_ready(&self, frame: &OpenFrame) -> bool {
        if !frame.coverage.is_complete() {
            return false;
        }
        // The first frame waits for its marker, since it may be the top of a taller picture.
        if !self.has_had_whole_frame && !frame.has_ended() {
            return false;
        }

        // If whole frames are missing before this one, the slower path may still bring them. A gap
        // of under half a frame is only the end of the last one and the start of this.
        match self.last_closed {
            Some(closed) if self.skew != TimeSpan::ZERO => {
                let missing_packets = frame.extent.first_sequence - closed.last_sequence - 1;
                missing_packets <= self.frame_packets / 2
            }
            _ => true,
        }
    }

    /// Closes the oldest open frame, and delivers, skips or drops it.
    #[cold]
    fn close_oldest(&mut self) {
        let mut frame = self.open.remove(0);
        let ticks = frame.extent.start_ticks(self.format.rate);
        let previous = self.last_closed.replace(frame.extent);
        let joined_midway = previous.is_none() && frame.was_joined_midway();

        // Once the format has been right, one misplaced marker is forgiven.
        let strikes_forgiven = u32::from(self.has_had_whole_frame);
        let is_our_format = self.inspector.strikes <= strikes_forgiven;
        if is_our_format {
            if let Some(previous) = previous {
                self.bridge(&previous, &frame.extent);
            }
            self.learn_frame_packets(&frame);
        }

        match frame.buffer {
            None => self.dropped += 1,
            Some(buffer) if joined_midway || !is_our_format => {
                self.skipped += 1;
                // Sharing a buffer with nobody returns it to the pool.
                self.stock.pool.share(buffer);
            }
            Some(buffer) => self.finish_picture(buffer, &mut frame.coverage, ticks),
        }
        self.spare_coverage.push(frame.coverage);
    }

    fn learn_frame_packets(&mut self, frame: &OpenFrame) {
        if frame.coverage.is_complete() {
            self.has_had_whole_frame = true;
            self.frame_packets = frame.extent.last_sequence - frame.extent.first_sequence + 1;
        } else if !self.has_had_whole_frame {
            self.frame_packets = frame.coverage.estimate_frame_packets(frame.packets) as i64;
        }
    }

    /// Conceals whatever a picture lacks, and delivers it.
    fn finish_picture(&mut self, mut buffer: Unique<Buffer>, coverage: &mut Coverage, ticks: i64) {
        let damaged = !coverage.is_complete();
        if damaged {
            let previous = self.last_picture.as_ref().map(|picture| &picture[..]);
            self.concealer
                .conceal(&self.kernel, &self.raster, coverage, previous, &mut buffer);
        }
        // Another thread will read the picture, so the stores that bypass the cache must land.
        Kernel::settle();

        let buffer = self.stock.pool.share(buffer);
        self.last_picture = Some(buffer.clone());
        self.deliver(FinishedPicture {
            buffer,
            ticks,
            damaged,
            showings: 1,
            waiting_since: None,
        });
    }

    /// Looks at what lies between two frames that were closed one after the other.
    ///
    /// If nothing does, the step of their timestamps shows the frame rate. If whole frames were
    /// lost there, the last picture stands in for them.
    fn bridge(&mut self, previous: &Extent, next: &Extent) {
        let previous_ticks = previous.start_ticks(self.format.rate);
        let step = next.start_ticks(self.format.rate) - previous_ticks;
        let missing_packets = next.first_sequence - previous.last_sequence - 1;
        let lost_by_sequence = self.frames_in(missing_packets);

        if !self.rate_known && lost_by_sequence == 0 && FRAME_STEPS.contains(&step) {
            self.format.rate = Rate::from_step(step as u32).unwrap_or(self.format.rate);
            self.rate_known = true;
            self.max_field_gap = step * 3 / 4;
        }
        let period = self.format.rate.ticks_at(1, VIDEO_CLOCK);

        if missing_packets == 0 {
            // Timestamps are rounded, so only a difference of over 2% counts.
            let differs = (step - period).abs() > period / 50;
            let other_rate = if differs {
                Rate::from_step(step as u32)
            } else {
                None
            };
            self.other_rate.observe(other_rate);
        }

        // Both counts must show the loss. A leap of the timestamp alone is a sender that paused or
        // whose clock was stepped.
        let periods_in_step = VIDEO_CLOCK.ticks_at(step + period / 2, self.format.rate);
        let lost_by_time = periods_in_step - 1;
        let lost = lost_by_sequence.min(lost_by_time);
        if lost > 0 {
            self.repeat_last_picture(previous_ticks + period, lost);
        }
    }

    /// Returns how many whole frames this many packets make, or zero if we cannot tell yet.
    fn frames_in(&self, packets: i64) -> i64 {
        // An estimate of the packets in a frame may be a little high, and a quarter covers that.
        let slack = if self.has_had_whole_frame {
            0
        } else {
            self.frame_packets / 4
        };
        (packets + slack)
            .checked_div(self.frame_packets)
            .unwrap_or(0)
    }

    /// Delivers the last picture again for `count` lost frames, the first of which had `ticks`.
    fn repeat_last_picture(&mut self, ticks: i64, count: i64) {
        let Some(buffer) = self.last_picture.clone() else {
            return;
        };
        let showings = count.min(MAX_REPEATS);
        self.dropped += (count - showings) as u64;

        self.deliver(FinishedPicture {
            buffer,
            ticks,
            damaged: true,
            showings,
            waiting_since: None,
        });
    }

    /// Queues a picture, or drops it if the queue would have to allocate.
    fn deliver(&mut self, picture: FinishedPicture) {
        if self.finished.len() < self.finished.capacity() {
            self.finished.push_back(picture);
        } else {
            self.dropped += picture.showings as u64;
        }
    }
}
