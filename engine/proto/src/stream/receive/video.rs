//! Video: pixel groups go from the packet straight into the frame, and frames come out in order, whole or mended.

use super::coverage::Coverage;
use super::lane::Arrival;
use super::raster::Raster;
use crate::Result;
use crate::media::{
    Allocator, Buffer, Layout, PageKind, Pool, Rate, Shared, SteadyTime, TimeSpan, Unique,
    VIDEO_CLOCK, VideoFormat,
};
use crate::pixel::{Kernel, black_groups};
use crate::stream::plan::unit_groups;
use crate::wire::{rfc4175::Payload, sdp::Video};
use std::collections::VecDeque;

/// How long an ended frame waits for its stragglers.
const PATIENCE: TimeSpan = TimeSpan::from_millis(5);
/// The most frames that one outage is filled with. The rest count as dropped.
const MAX_REPEATS: i64 = 120;

struct Open {
    /// `None` if no buffer was free, so that the frame can only be counted.
    buffer: Option<Unique<Buffer>>,
    coverage: Coverage,
    /// The timestamp of each field, once seen.
    ticks: [Option<i64>; 2],
    /// The lowest and highest sequence number seen.
    sequences: (i64, i64),
    packets: usize,
    /// Its marker, or a later frame's packet, has come.
    ended: bool,
    /// It began with what may have been an SDI line, or the middle of a frame.
    doubtful: bool,
    deadline: Option<SteadyTime>,
}

/// A finished picture, to be delivered `count` times, a frame apart.
pub struct Done {
    pub buffer: Shared<Buffer>,
    pub ticks: i64,
    pub damaged: bool,
    pub count: i64,
    /// The tick at which it began to wait for its sound and data.
    pub since: Option<SteadyTime>,
}

/// Buffers serve only the very layout and format that they were made for, since unpacking leaves padding alone.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FrameNeed {
    format: VideoFormat,
    layout: Layout,
    buffers: usize,
}

/// A receiver's frame memory. Making it takes many frame periods, so it can pass to the next receiver.
pub struct FrameStock {
    need: FrameNeed,
    pool: Pool<Buffer>,
    pages: PageKind,
}

pub struct Unpacker {
    pub format: VideoFormat,
    pub rate_known: bool,
    pub layout: Layout,
    pub kernel: Kernel,
    pub raster: Raster,
    pub need: FrameNeed,
    pub pages: PageKind,
    pub done: VecDeque<Done>,
    /// Frames lost because no buffer was free.
    pub dropped: u64,
    /// Frames not shown: one joined in the middle, or those of another format.
    pub skipped: u64,
    pub has_had_whole_frame: bool,
    /// A rate that the timestamps show in place of the stated one, and for how many frames in a row.
    pub other_rate: (Option<Rate>, u64),
    pool: Pool<Buffer>,
    /// Oldest first.
    open: Vec<Open>,
    spare: Vec<Coverage>,
    patience: TimeSpan,
    previous: Option<Shared<Buffer>>,
    /// The timestamps and highest sequence number of the frame closed last.
    closed: Option<([Option<i64>; 2], i64)>,
    /// Packets in the last whole frame, or an estimate until there has been one.
    frame_packets: i64,
    unit_bytes: usize,
    /// The most ticks between the fields of one frame.
    field_gap: i64,
    black: Vec<u8>,
    line: Vec<u8>,
}

impl Unpacker {
    /// `open_frames` may be incomplete at once, and each waits `skew` longer for its stragglers.
    pub fn new(
        video: &Video,
        layout: Layout,
        buffers: usize,
        open_frames: usize,
        skew: TimeSpan,
    ) -> Result<Self> {
        let Video {
            format, rate_known, ..
        } = *video;
        let kernel = Kernel::new(&format, layout)?;
        let black = black_groups(&format, format.line_groups());
        Ok(Self {
            format,
            rate_known,
            layout,
            kernel,
            raster: Raster::new(&format),
            need: FrameNeed {
                format,
                layout,
                buffers,
            },
            pages: PageKind::Ordinary,
            done: VecDeque::with_capacity(2 * buffers + 2),
            dropped: 0,
            skipped: 0,
            has_had_whole_frame: false,
            other_rate: (None, 0),
            pool: Pool::new([]),
            open: Vec::with_capacity(open_frames),
            patience: PATIENCE + skew,
            spare: (0..open_frames)
                .map(|_| Coverage::new(format.lines() * format.line_groups()))
                .collect(),
            previous: None,
            closed: None,
            frame_packets: 0,
            unit_bytes: unit_groups(&format) * format.group().bytes,
            field_gap: format.rate.ticks_at(3, VIDEO_CLOCK) / 4,
            line: black.clone(),
            black,
        })
    }

    pub fn stock(&mut self, used: Option<FrameStock>, allocate: Allocator) -> Result<()> {
        (self.pool, self.pages) = match used.filter(|used| used.need == self.need) {
            Some(used) => (used.pool, used.pages),
            None => {
                let buffers = allocate(self.kernel.frame_bytes(), self.need.buffers)?;
                let pages = buffers[0].pages();
                (Pool::new(buffers), pages)
            }
        };
        Ok(())
    }

    /// Frames that are still in use elsewhere return to it when they are dropped.
    pub fn into_stock(mut self) -> FrameStock {
        self.open
            .into_iter()
            .filter_map(|open| open.buffer)
            .for_each(|buffer| _ = self.pool.share(buffer));
        FrameStock {
            need: self.need,
            pool: self.pool,
            pages: self.pages,
        }
    }

    pub fn has_free_buffer(&self) -> bool {
        self.pool.has_free()
    }

    /// Takes a packet that [`Raster::inspect`] passed. Returns false if its frame has gone.
    #[inline]
    pub fn accept(&mut self, arrival: Arrival, payload: &Payload) -> bool {
        if arrival.restart {
            self.flush();
            self.closed = None;
        }
        let field = payload
            .segments()
            .next()
            .map_or(0, |segment| usize::from(segment.second_field));
        let found = self
            .open
            .iter()
            .rposition(|open| self.belongs((open.ticks, open.sequences.1), field, arrival));
        let Some(index) = found.or_else(|| self.start(field, arrival, payload)) else {
            return false;
        };
        let (open, mut data) = (&mut self.open[index], payload.data);
        (open.ticks[field], open.packets) = (Some(arrival.ticks), open.packets + 1);
        open.sequences = (
            open.sequences.0.min(arrival.sequence),
            open.sequences.1.max(arrival.sequence),
        );
        open.ended |= arrival.marker && field + 1 == self.format.fields();
        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            let Some(place) = self.raster.place(segment) else {
                break;
            };
            open.coverage
                .add(place.position..place.position + place.count);
            let Some(frame) = &mut open.buffer else {
                continue;
            };
            data.read(segment.bytes.into(), self.unit_bytes, |done, wire| {
                let group = place.group
                    + if done == 0 {
                        0
                    } else {
                        done / self.kernel.group_bytes()
                    };
                self.kernel.unpack(wire, frame, place.line, group);
            });
        }
        self.close_while(|_| false);
        true
    }

    /// Whether a packet is part of the frame that has these timestamps and this highest sequence number.
    #[inline]
    fn belongs(
        &self,
        (frame, last): ([Option<i64>; 2], i64),
        field: usize,
        arrival: Arrival,
    ) -> bool {
        match (frame[field], frame[1 - field]) {
            (Some(own), _) => own == arrival.ticks,
            (None, Some(other)) => {
                // The stated rate may be wrong, so the sequence numbers have their say too.
                let sign = if field == 1 { 1 } else { -1 };
                let (ticks, packets) = (
                    sign * (arrival.ticks - other),
                    sign * (arrival.sequence - last),
                );
                let near = self.frame_packets == 0 || packets <= self.frame_packets;
                (field == 1 && packets == 1) || (near && (0..=self.field_gap).contains(&ticks))
            }
            (None, None) => false,
        }
    }

    /// Opens a frame. They are ordered by sequence number, which a step of the sender's clock leaves alone.
    #[cold]
    fn start(&mut self, field: usize, arrival: Arrival, payload: &Payload) -> Option<usize> {
        let gone =
            |closed: (_, i64)| arrival.sequence < closed.1 || self.belongs(closed, field, arrival);
        // A wrong timestamp in the middle of a frame opens no other.
        let inside = |open: &Open| {
            !open.ended && (open.sequences.0..=open.sequences.1 + 1).contains(&arrival.sequence)
        };
        let place = payload
            .segments()
            .next()
            .and_then(|segment| self.raster.place(segment));
        if place.is_some_and(|place| place.group > 0 || place.line > 1)
            && self.open.iter().any(inside)
        {
            return None;
        }
        let full = self.spare.is_empty();
        if self.closed.is_some_and(gone) || (full && arrival.sequence < self.open[0].sequences.0) {
            return None;
        }
        if full {
            self.close_oldest();
        }
        let mut coverage = self.spare.pop()?;
        coverage.clear();
        let index = self
            .open
            .partition_point(|open| open.sequences.0 < arrival.sequence);
        self.open[..index]
            .iter_mut()
            .for_each(|open| open.ended = true);
        let (buffer, sequences, ended) = (
            self.pool.take(),
            (arrival.sequence, arrival.sequence),
            index < self.open.len(),
        );
        let doubtful =
            self.closed.is_none() && self.open.is_empty() && self.raster.is_sdi_numbered();
        self.open.insert(
            index,
            Open {
                buffer,
                coverage,
                ticks: [None; 2],
                sequences,
                packets: 0,
                ended,
                doubtful,
                deadline: None,
            },
        );
        Some(index)
    }

    /// Gives up on frames that have waited long enough. Call it only when no packet is waiting to be read.
    pub fn tick(&mut self, now: SteadyTime) {
        for open in self.open.iter_mut().filter(|open| open.ended) {
            open.deadline.get_or_insert(now + self.patience);
        }
        self.close_while(|open| open.deadline.is_some_and(|deadline| now >= deadline));
        self.done
            .iter_mut()
            .for_each(|done| _ = done.since.get_or_insert(now));
    }

    /// Closes every open frame.
    pub fn flush(&mut self) {
        self.close_while(|_| true);
    }

    /// Closes the frames that the sender has ended, and leaves out one that is still coming.
    pub fn flush_ended(&mut self) {
        self.close_while(|open| open.ended);
    }

    #[inline]
    fn close_while(&mut self, due: impl Fn(&Open) -> bool) {
        while self
            .open
            .first()
            .is_some_and(|open| (open.coverage.is_complete() && self.follows_on(open)) || due(open))
        {
            self.close_oldest();
        }
    }

    /// False while whole frames before this one are missing, which a later path may still bring. The first frame
    /// also waits for its marker, since it may be the top of a taller picture.
    #[inline]
    fn follows_on(&self, open: &Open) -> bool {
        let adjoins =
            |(_, sequence): (_, i64)| open.sequences.0 <= sequence + 1 + self.frame_packets / 2;
        (self.has_had_whole_frame || open.ended)
            && (self.patience == PATIENCE || self.closed.is_none_or(adjoins))
    }

    #[cold]
    fn close_oldest(&mut self) {
        let Open {
            buffer,
            mut coverage,
            ticks,
            sequences,
            packets,
            doubtful,
            ..
        } = self.open.remove(0);
        let (whole, start) = (coverage.is_complete(), self.start_of(ticks));
        // A first frame that lacks only its first packet is damaged, not joined in the middle.
        let late_start = coverage.missing_at_start() > coverage.groups_in_each(packets) * 3 / 2
            || (coverage.missing_at_start() > 0 && packets < 8);
        let joined = self.closed.is_none() && (late_start || (doubtful && !whole));
        let alien = self.raster.strikes > u32::from(self.has_had_whole_frame);
        if let Some((before, sequence)) =
            self.closed.replace((ticks, sequences.1)).filter(|_| !alien)
        {
            self.bridge(self.start_of(before), start, sequences.0 - sequence - 1);
        }
        if whole && !alien {
            (self.has_had_whole_frame, self.frame_packets) = (true, sequences.1 - sequences.0 + 1);
        } else if !self.has_had_whole_frame && !alien {
            self.frame_packets = coverage.scale(packets) as i64;
        }
        match buffer {
            None => self.dropped += 1,
            Some(buffer) if joined || alien => {
                self.skipped += 1;
                self.pool.share(buffer);
            }
            Some(mut buffer) => {
                if !whole {
                    self.conceal(&mut buffer, &mut coverage);
                }
                Kernel::settle();
                let buffer = self.previous.insert(self.pool.share(buffer)).clone();
                self.deliver(Done {
                    buffer,
                    ticks: start,
                    damaged: !whole,
                    count: 1,
                    since: None,
                });
            }
        }
        self.spare.push(coverage);
    }

    fn start_of(&self, ticks: [Option<i64>; 2]) -> i64 {
        ticks[0].unwrap_or_else(|| {
            ticks[1].unwrap_or(0) - self.format.rate.ticks_at(1, VIDEO_CLOCK) / 2
        })
    }

    /// Learns the rate from two frames in a row, or stands the last picture in for frames that were lost whole.
    fn bridge(&mut self, before: i64, now: i64, missing_packets: i64) {
        // An estimate may be a little high.
        let slack = if self.has_had_whole_frame {
            0
        } else {
            self.frame_packets / 4
        };
        let lost = (missing_packets + slack)
            .checked_div(self.frame_packets)
            .unwrap_or(0);
        if !self.rate_known && lost == 0 && (90..=90_000).contains(&(now - before)) {
            self.format.rate = Rate::from_step((now - before) as u32).unwrap_or(self.format.rate);
            (self.rate_known, self.field_gap) = (true, (now - before) * 3 / 4);
        }
        let period = self.format.rate.ticks_at(1, VIDEO_CLOCK);
        if missing_packets == 0 {
            // Timestamps are rounded, so only a plain difference counts.
            let other = Rate::from_step((now - before) as u32)
                .filter(|_| (now - before - period).abs() > period / 50);
            self.other_rate = (
                other,
                if other == self.other_rate.0 {
                    self.other_rate.1 + 1
                } else {
                    1
                },
            );
        }
        let count = lost.min(VIDEO_CLOCK.ticks_at(now - before + period / 2, self.format.rate) - 1);
        if let (Some(buffer), 1..) = (self.previous.clone(), count) {
            self.dropped += (count - MAX_REPEATS).max(0) as u64;
            self.deliver(Done {
                buffer,
                ticks: before + period,
                damaged: true,
                count: count.min(MAX_REPEATS),
                since: None,
            });
        }
    }

    fn deliver(&mut self, done: Done) {
        if self.done.len() < self.done.capacity() {
            self.done.push_back(done);
        } else {
            self.dropped += done.count as u64;
        }
    }

    /// Fills what never came from the frame before, or with black.
    fn conceal(&mut self, frame: &mut [u8], coverage: &mut Coverage) {
        coverage.gaps(|mut gap| {
            while !gap.is_empty() {
                let (line, group) = self.raster.locate(gap.start);
                let count = gap.len().min(self.kernel.line_groups() - group);
                let bytes =
                    group * self.kernel.group_bytes()..(group + count) * self.kernel.group_bytes();
                let mut source = &self.black[bytes.clone()];
                if let Some(previous) = &self.previous {
                    self.kernel
                        .pack(previous, line, group, &mut self.line[bytes.clone()]);
                    source = &self.line[bytes];
                }
                self.kernel.unpack(source, frame, line, group);
                gap.start += count;
            }
        });
    }
}
