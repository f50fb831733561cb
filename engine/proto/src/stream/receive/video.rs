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
//! - Frames of which nothing came are noted with the next picture, for the aligner to fill in.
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
use super::timeline::{Expectation, Timeline};
use crate::Result;
use crate::media::{
    Buffer, Layout, PageKind, Rate, Shared, SteadyTime, TimeSpan, Unique, VIDEO_CLOCK, VideoFormat,
};
use crate::pixel::{Kernel, Level};
use crate::stream::plan::unit_groups;
use crate::wire::{rfc4175::Payload, rtp::Header, sdp::Video};
use std::collections::VecDeque;
use std::ops::RangeInclusive;

/// How long an ended frame waits for reordered packets, on top of the skew between two paths.
const REORDER_TIMEOUT: TimeSpan = TimeSpan::from_millis(5);
/// The steps of the timestamp that can be a frame period: from 1000 frames a second down to one.
const FRAME_STEPS: RangeInclusive<i64> = 90..=90_000;
/// The frames in a row that must show another rate before it is reported.
const OTHER_RATE_FRAMES: u64 = 2;
/// The same for a rate as near as 59.94 is to 60, which a little jitter may show too.
const NEAR_RATE_FRAMES: u64 = 12;
const NEAR_RATE: f64 = 0.02;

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
    /// Its position on the flow's timeline.
    pub position: i64,
    /// Whether any of it was concealed.
    pub damaged: bool,
    /// The frames since the picture before of which no packet came.
    pub lost_before: i64,
    /// The frames since then that came, but found no buffer.
    pub dropped_before: i64,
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
    /// The pictures that have been finished.
    pub pictures: u64,
    /// The flow's media time.
    pub timeline: Timeline,

    kernel: Kernel,
    /// The bytes on the wire of one [unit](unit_groups).
    unit_bytes: usize,
    raster: Raster,
    inspector: Inspector,
    concealer: Concealer,

    /// The open frames, oldest first.
    open: Vec<OpenFrame>,
    /// One for each further frame that may be opened.
    spare_coverage: Vec<Coverage>,
    /// How far apart two paths may be. It is zero with one path.
    skew: TimeSpan,
    /// The frame that was closed last, unless none of this sender's has been.
    last_closed: Option<Extent>,
    /// The picture that was finished last, from which losses are concealed.
    last_picture: Option<Shared<Buffer>>,
    /// The position of the last frame of our format.
    last_position: Option<i64>,
    /// The frames that have been lost, and those dropped, since the last picture.
    lost_since: i64,
    dropped_since: i64,
    /// Another sender has taken over, and no frame of it has a position yet.
    has_restarted: bool,
    /// How late a frame may be without that showing an outage.
    max_delay: TimeSpan,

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
    /// Makes an unpacker that takes its buffers from a stock of this `need`.
    ///
    /// `open_frames` may be incomplete at once, and each waits `skew` longer for what it lacks.
    pub fn new(
        video: &Video,
        need: FrameNeed,
        open_frames: usize,
        skew: TimeSpan,
        max_delay: TimeSpan,
    ) -> Result<Self> {
        let FrameNeed { format, layout, .. } = need;
        let kernel = Kernel::new(&format, layout)?;
        let frame_groups = format.lines() * format.line_groups();

        Ok(Self {
            format,
            rate_known: video.rate_known,
            layout,
            finished: VecDeque::with_capacity(need.buffers + need.most_added),
            dropped: 0,
            skipped: 0,
            pictures: 0,
            timeline: Timeline::new(VIDEO_CLOCK, max_delay),
            kernel,
            unit_bytes: unit_groups(&format) * format.group().bytes,
            raster: Raster::new(&format),
            inspector: Inspector::new(),
            concealer: Concealer::new(&format),
            open: Vec::with_capacity(open_frames),
            spare_coverage: (0..open_frames)
                .map(|_| Coverage::new(frame_groups))
                .collect(),
            skew,
            last_closed: None,
            last_picture: None,
            last_position: None,
            lost_since: 0,
            dropped_since: 0,
            has_restarted: false,
            max_delay,
            has_had_whole_frame: false,
            frame_packets: 0,
            max_field_gap: format.rate.ticks_at(3, VIDEO_CLOCK) / 4,
            other_rate: Streak::new(),
        })
    }

    /// Returns every buffer that it has to the stock that they came from.
    pub fn release(&mut self, stock: &mut FrameStock) {
        for frame in self.open.drain(..) {
            if let Some(buffer) = frame.buffer {
                // Sharing a buffer with nobody returns it to the pool.
                stock.pool.share(buffer);
            }
            self.spare_coverage.push(frame.coverage);
        }
        self.finished.clear();
        self.last_picture = None;
    }

    /// Forgets the frames that it could not deliver before its first picture.
    pub fn forget_losses(&mut self) {
        self.dropped = 0;
        self.skipped = 0;
        if let Some(first) = self.finished.front_mut() {
            first.lost_before = 0;
            first.dropped_before = 0;
        }
    }

    /// Returns a black picture, or `None` if no buffer is free.
    pub fn black(&self, stock: &mut FrameStock) -> Option<Shared<Buffer>> {
        let mut buffer = stock.pool.take()?;
        self.concealer
            .blacken(&self.kernel, self.format.lines(), &mut buffer);
        Kernel::settle();
        Some(stock.pool.share(buffer))
    }

    /// Returns the instruction set that unpacks the pixels.
    pub fn level(&self) -> Level {
        self.kernel.level()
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
        let found = self.other_rate.repeated(OTHER_RATE_FRAMES)?;
        if (found.as_f64() / self.format.rate.as_f64() - 1.0).abs() > NEAR_RATE {
            return Some(found);
        }
        let lasting = self.other_rate.repeated(NEAR_RATE_FRAMES);
        lasting.filter(|rate| Rate::STANDARD.contains(rate))
    }

    /// Returns the rate of the periods that its pictures take: the stated one, unless they come
    /// plainly faster.
    pub fn period_rate(&self) -> Rate {
        let stated = self.format.rate;
        match self.other_rate() {
            Some(found) if found.as_f64() > stated.as_f64() * (1.0 + NEAR_RATE) => found,
            _ => stated,
        }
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
    pub fn accept(&mut self, stock: &mut FrameStock, arrival: Arrival, payload: &Payload) -> bool {
        if arrival.restart {
            self.close_all(stock);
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
        let Some(index) = found.or_else(|| self.open_frame(stock, field, arrival, payload)) else {
            return false;
        };

        let frame = &mut self.open[index];
        frame.record(field, arrival);
        if arrival.marker && field + 1 == self.format.fields() {
            self.end_frame(index, arrival.sequence, payload);
        }
        self.unpack(index, payload);

        self.close_whole_frames_and(stock, |_| false);
        true
    }

    /// Ends the open frame `index`, whose last field has been marked by the packet `sequence`.
    #[cold]
    fn end_frame(&mut self, index: usize, sequence: i64, payload: &Payload) {
        let frame = &mut self.open[index];
        frame.end();
        let segments = payload.segments().filter(|segment| segment.bytes > 0);
        if segments
            .last()
            .is_some_and(|last| self.raster.ends_field(last))
        {
            frame.extent.final_sequence = Some(sequence);
        }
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
        // What follows the end of a picture is another, even if the timestamp stands still.
        if frame
            .final_sequence
            .is_some_and(|last| arrival.sequence > last)
        {
            return false;
        }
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
    fn open_frame(
        &mut self,
        stock: &mut FrameStock,
        field: usize,
        arrival: Arrival,
        payload: &Payload,
    ) -> Option<usize> {
        if self.has_stray_timestamp(arrival, payload) || self.is_too_late(field, arrival) {
            return None;
        }
        if self.spare_coverage.is_empty() {
            self.close_oldest(stock);
        }

        let coverage = self.spare_coverage.pop()?;
        let mut frame = OpenFrame::new(stock.pool.take(), coverage, arrival);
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

        !self.raster.starts_field(place)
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
    pub fn tick(&mut self, stock: &mut FrameStock, now: SteadyTime) {
        for frame in &mut self.open {
            if frame.stage == Stage::Ended {
                let deadline = now + REORDER_TIMEOUT + self.skew;
                frame.stage = Stage::Waiting { deadline };
            }
        }

        self.close_whole_frames_and(
            stock,
            |frame| matches!(frame.stage, Stage::Waiting { deadline } if now >= deadline),
        );

        for picture in &mut self.finished {
            picture.waiting_since.get_or_insert(now);
        }
    }

    /// Closes every open frame.
    pub fn close_all(&mut self, stock: &mut FrameStock) {
        self.close_whole_frames_and(stock, |_| true);
    }

    /// Closes the frames that the sender has ended, and leaves out one that is still coming.
    pub fn close_ended(&mut self, stock: &mut FrameStock) {
        self.close_whole_frames_and(stock, OpenFrame::has_ended);
    }

    /// Closes the oldest frame for as long as that is ready, or `give_up` says so.
    #[inline]
    fn close_whole_frames_and(
        &mut self,
        stock: &mut FrameStock,
        give_up: impl Fn(&OpenFrame) -> bool,
    ) {
        while let Some(oldest) = self.open.first()
            && (self.is_ready(oldest) || give_up(oldest))
        {
            self.close_oldest(stock);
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
    fn close_oldest(&mut self, stock: &mut FrameStock) {
        let mut frame = self.open.remove(0);
        let previous = self.last_closed.replace(frame.extent);
        let joined_midway = previous.is_none() && frame.was_joined_midway();
        self.has_restarted |= frame.restart;

        // Once the format has been right, one misplaced marker is forgiven.
        let strikes_forgiven = u32::from(self.has_had_whole_frame);
        let is_our_format = self.inspector.strikes <= strikes_forgiven;
        let mut position = None;
        if is_our_format {
            let lost = previous.map_or(0, |previous| self.bridge(&previous, &frame.extent));
            self.learn_frame_packets(&frame);
            if !joined_midway {
                let most = previous.and_then(|last| self.frames_between(&last, &frame.extent));
                position = Some(self.place(&frame, lost, most.unwrap_or(lost)));
            }
        }

        match (frame.buffer.take(), position) {
            (None, _) => {
                self.dropped += 1;
                self.dropped_since += 1;
            }
            (Some(buffer), None) => {
                self.skipped += 1;
                // Sharing a buffer with nobody returns it to the pool.
                stock.pool.share(buffer);
            }
            (Some(buffer), Some(position)) => {
                self.finish_picture(stock, buffer, &mut frame, position);
            }
        }
        self.spare_coverage.push(frame.coverage);
    }

    /// Returns the position of a frame before which the sequence numbers lack `lost` whole frames.
    ///
    /// No more than `most_lost` are counted as lost.
    fn place(&mut self, frame: &OpenFrame, lost: i64, most_lost: i64) -> i64 {
        let rate = self.format.rate;
        let timestamp = frame.extent.start_ticks(&self.format) as u32;
        let period = rate.ticks_at(1, VIDEO_CLOCK);
        let restart = std::mem::take(&mut self.has_restarted);

        let position = match self.last_position {
            None => self.timeline.begin(timestamp, frame.began),
            Some(last) => {
                // What a damaged frame lacks itself may have been taken for one more frame.
                let doubt = i64::from(lost > 0 && !frame.coverage.is_complete());
                let expected = Expectation {
                    position: last + rate.ticks_at(1 + lost, VIDEO_CLOCK),
                    length: 0,
                    tolerance: period / 2 + period * doubt,
                    after_step: last + rate.ticks_at(1 + lost - doubt, VIDEO_CLOCK),
                    earliest: last + period / 8,
                    jitter: self.max_delay,
                };
                let position = self
                    .timeline
                    .place(timestamp, expected, frame.began, restart);

                // Both counts must show a loss. A leap of time alone is a sender that paused.
                let lost_by_time = VIDEO_CLOCK.ticks_at(position - last + period / 2, rate) - 1;
                self.lost_since += lost.min(most_lost).min(lost_by_time).max(0);
                position
            }
        };
        self.timeline.measure(position, frame.began);
        *self.last_position.insert(position)
    }

    fn learn_frame_packets(&mut self, frame: &OpenFrame) {
        if frame.coverage.is_complete() {
            self.has_had_whole_frame = true;
            self.frame_packets = frame.extent.last_sequence - frame.extent.first_sequence + 1;
        } else if !self.has_had_whole_frame {
            self.frame_packets = frame.coverage.estimate_frame_packets(frame.packets) as i64;
        }
    }

    /// Conceals whatever a picture lacks, and queues it.
    fn finish_picture(
        &mut self,
        stock: &mut FrameStock,
        mut buffer: Unique<Buffer>,
        frame: &mut OpenFrame,
        position: i64,
    ) {
        let coverage = &mut frame.coverage;
        let damaged = !coverage.is_complete();
        if damaged {
            let previous = self.last_picture.as_ref().map(|picture| &picture[..]);
            self.concealer
                .conceal(&self.kernel, &self.raster, coverage, previous, &mut buffer);
        }
        // Another thread will read the picture, so the stores that bypass the cache must land.
        Kernel::settle();

        let buffer = stock.pool.share(buffer);
        self.last_picture = Some(buffer.clone());
        self.pictures += 1;
        // The queue must not allocate.
        if self.finished.len() == self.finished.capacity() {
            self.dropped += 1;
            self.dropped_since += 1;
            return;
        }
        self.finished.push_back(FinishedPicture {
            buffer,
            ticks: frame.extent.start_ticks(&self.format),
            position,
            damaged,
            lost_before: std::mem::take(&mut self.lost_since),
            dropped_before: std::mem::take(&mut self.dropped_since),
            waiting_since: None,
        });
    }

    /// Returns how many whole frames the sequence numbers lack between two that were closed one
    /// after the other. If they lack nothing, the step of the timestamps shows the frame rate.
    fn bridge(&mut self, previous: &Extent, next: &Extent) -> i64 {
        let step = next.start_ticks(&self.format) - previous.start_ticks(&self.format);
        let missing_packets = next.first_sequence - previous.last_sequence - 1;
        let lost = self.frames_in(missing_packets);
        let shown_rate = if FRAME_STEPS.contains(&step) {
            Rate::from_step(step as u32)
        } else {
            None
        };

        if !self.rate_known
            && lost == 0
            && let Some(rate) = shown_rate
        {
            self.format.rate = rate;
            self.rate_known = true;
            self.max_field_gap = step * 3 / 4;
        }

        if missing_packets == 0 {
            self.other_rate
                .observe(shown_rate.filter(|&shown| shown != self.format.rate));
        }
        lost.max(0)
    }

    /// Returns how many whole frames lie between two, if the end of the later one has come.
    ///
    /// The gap between them cannot tell, since the end of one frame and the start of another may
    /// add up to a frame's worth of packets.
    fn frames_between(&self, previous: &Extent, next: &Extent) -> Option<i64> {
        if !self.has_had_whole_frame {
            return None;
        }
        let after_first_packet = next.final_sequence? - previous.first_sequence;
        Some(after_first_packet.checked_div(self.frame_packets)? - 1)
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
}
