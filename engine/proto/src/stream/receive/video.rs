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

use super::coverage::Coverage;
use super::inspect::{Inspector, Mismatch};
use super::lane::{Arrival, REORDER_TIMEOUT};
use super::open_frame::{Extent, OpenFrame, Stage};
use super::pictures::{Embedded, NewPicture, Pictures, Placing};
use super::raster::{Raster, RowOrigin};
use super::stock::FrameStock;
use crate::media::{Rate, SteadyTime, TimeSpan, VIDEO_CLOCK, VideoFormat};
use crate::pixel::Kernel;
use crate::stream::plan::unit_groups;
use crate::wire::{rfc4175::Payload, rtp::Header};
use std::ops::RangeInclusive;

/// The steps of the timestamp that can be a frame period: from 1000 frames a second down to one.
const FRAME_STEPS: RangeInclusive<i64> = 90..=90_000;

/// Builds pictures from RFC 4175 payloads.
pub struct VideoUnpacker {
    /// The bytes on the wire of one [unit](unit_groups).
    unit_bytes: usize,
    raster: Raster,
    inspector: Inspector,

    /// The open frames, oldest first.
    open: Vec<OpenFrame>,
    /// One for each further frame that may be opened.
    spare_coverage: Vec<Coverage>,
    /// How far apart two paths may be. It is zero with one path.
    skew: TimeSpan,
    /// The frame that was closed last, unless none of this sender's has been.
    last_closed: Option<Extent>,

    /// A whole frame of our format has come.
    has_had_whole_frame: bool,
    /// The packets in the last whole frame. Until there has been one, an estimate or zero.
    frame_packets: i64,
    /// The most ticks between the two fields of one frame: three quarters of its period.
    max_field_gap: i64,
}

impl VideoUnpacker {
    /// Makes an unpacker of this format.
    ///
    /// `open_frames` may be incomplete at once, and each waits `skew` longer for what it lacks.
    pub fn new(format: &VideoFormat, open_frames: usize, skew: TimeSpan) -> Self {
        let frame_groups = format.lines() * format.line_groups();

        Self {
            unit_bytes: unit_groups(format) * format.group().bytes,
            raster: Raster::new(format),
            inspector: Inspector::new(),
            open: Vec::with_capacity(open_frames),
            spare_coverage: (0..open_frames)
                .map(|_| Coverage::new(frame_groups))
                .collect(),
            skew,
            last_closed: None,
            has_had_whole_frame: false,
            frame_packets: 0,
            max_field_gap: format.rate.ticks_at(3, VIDEO_CLOCK) / 4,
        }
    }

    /// Returns the buffers of its open frames to the stock that they came from.
    pub fn release(&mut self, stock: &mut FrameStock) {
        for frame in self.open.drain(..) {
            if let Some(buffer) = frame.buffer {
                // Sharing a buffer with nobody returns it to the pool.
                stock.pool.share(buffer);
            }
            self.spare_coverage.push(frame.coverage);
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
    pub fn accept(
        &mut self,
        pictures: &mut Pictures,
        stock: &mut FrameStock,
        arrival: Arrival,
        payload: &Payload,
    ) -> bool {
        if arrival.restart {
            self.close_all(pictures, stock);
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
        let Some(index) =
            found.or_else(|| self.open_frame(pictures, stock, field, arrival, payload))
        else {
            return false;
        };

        let frame = &mut self.open[index];
        frame.record(field, arrival);
        if arrival.marker && field + 1 == pictures.format.fields() {
            self.end_frame(index, arrival.sequence, payload);
        }
        self.unpack(&pictures.kernel, index, payload);

        self.close_whole_frames_and(pictures, stock, |_| false);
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
    fn unpack(&mut self, kernel: &Kernel, index: usize, payload: &Payload) {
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
                    bytes_done / kernel.group_bytes()
                };
                let group = place.start.group + groups_done;
                kernel.unpack(wire, buffer, place.start.line, group);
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
        pictures: &mut Pictures,
        stock: &mut FrameStock,
        field: usize,
        arrival: Arrival,
        payload: &Payload,
    ) -> Option<usize> {
        if self.has_stray_timestamp(arrival, payload) || self.is_too_late(field, arrival) {
            return None;
        }
        if self.spare_coverage.is_empty() {
            self.close_oldest(pictures, stock);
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
    pub fn tick(&mut self, pictures: &mut Pictures, stock: &mut FrameStock, now: SteadyTime) {
        for frame in &mut self.open {
            if frame.stage == Stage::Ended {
                let deadline = now + REORDER_TIMEOUT + self.skew;
                frame.stage = Stage::Waiting { deadline };
            }
        }

        self.close_whole_frames_and(
            pictures,
            stock,
            |frame| matches!(frame.stage, Stage::Waiting { deadline } if now >= deadline),
        );
    }

    /// Closes every open frame.
    pub fn close_all(&mut self, pictures: &mut Pictures, stock: &mut FrameStock) {
        self.close_whole_frames_and(pictures, stock, |_| true);
    }

    /// Closes the frames that the sender has ended, and leaves out one that is still coming.
    pub fn close_ended(&mut self, pictures: &mut Pictures, stock: &mut FrameStock) {
        self.close_whole_frames_and(pictures, stock, OpenFrame::has_ended);
    }

    /// Closes the oldest frame for as long as that is ready, or `give_up` says so.
    #[inline]
    fn close_whole_frames_and(
        &mut self,
        pictures: &mut Pictures,
        stock: &mut FrameStock,
        give_up: impl Fn(&OpenFrame) -> bool,
    ) {
        while let Some(oldest) = self.open.first()
            && (self.is_ready(oldest) || give_up(oldest))
        {
            self.close_oldest(pictures, stock);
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
    fn close_oldest(&mut self, pictures: &mut Pictures, stock: &mut FrameStock) {
        let mut frame = self.open.remove(0);
        let previous = self.last_closed.replace(frame.extent);
        let joined_midway = previous.is_none() && frame.was_joined_midway();
        pictures.has_restarted |= frame.restart;

        // Once the format has been right, one misplaced marker is forgiven.
        let strikes_forgiven = u32::from(self.has_had_whole_frame);
        let is_our_format = self.inspector.strikes <= strikes_forgiven;
        let mut position = None;
        if is_our_format {
            let lost = previous.map_or(0, |previous| {
                self.bridge(pictures, &previous, &frame.extent)
            });
            self.learn_frame_packets(&frame);
            if !joined_midway {
                let most = previous.and_then(|last| self.frames_between(&last, &frame.extent));
                position = Some(pictures.place(Placing {
                    ticks: frame.extent.start_ticks(&pictures.format),
                    began: frame.began,
                    lost,
                    most_lost: most.unwrap_or(lost),
                    // What a damaged frame lacks itself may have been taken for one more frame.
                    doubt: i64::from(lost > 0 && !frame.coverage.is_complete()),
                }));
            }
        }

        match (frame.buffer.take(), position) {
            (None, _) => pictures.drop_one(),
            (Some(buffer), None) => {
                pictures.skipped += 1;
                // Sharing a buffer with nobody returns it to the pool.
                stock.pool.share(buffer);
            }
            (Some(mut buffer), Some(position)) => {
                let damaged = !frame.coverage.is_complete();
                if damaged {
                    self.conceal(pictures, &mut frame.coverage, &mut buffer);
                }
                let picture = NewPicture {
                    buffer,
                    ticks: frame.extent.start_ticks(&pictures.format),
                    position,
                    damaged,
                    embedded: Embedded::default(),
                };
                pictures.finish(stock, picture);
            }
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

    /// Fills whatever a picture lacks.
    fn conceal(&self, pictures: &mut Pictures, coverage: &mut Coverage, frame: &mut [u8]) {
        let previous = pictures.last.as_ref().map(|picture| &picture[..]);
        pictures
            .concealer
            .conceal(&pictures.kernel, &self.raster, coverage, previous, frame);
    }

    /// Returns how many whole frames the sequence numbers lack between two that were closed one
    /// after the other. If they lack nothing, the step of the timestamps shows the frame rate.
    fn bridge(&mut self, pictures: &mut Pictures, previous: &Extent, next: &Extent) -> i64 {
        let step = next.start_ticks(&pictures.format) - previous.start_ticks(&pictures.format);
        let missing_packets = next.first_sequence - previous.last_sequence - 1;
        let lost = self.frames_in(missing_packets);
        let shown_rate = if FRAME_STEPS.contains(&step) {
            Rate::from_step(step as u32)
        } else {
            None
        };

        if !pictures.rate_known
            && lost == 0
            && let Some(rate) = shown_rate
        {
            pictures.format.rate = rate;
            pictures.rate_known = true;
            self.max_field_gap = step * 3 / 4;
        }

        if missing_packets == 0 {
            pictures
                .shown_rate
                .observe(shown_rate.filter(|&shown| shown != pictures.format.rate));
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
