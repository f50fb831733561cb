//! Taking the raster of a frame apart, piece by piece, as its packets come.
//!
//! Pixels are unpacked from each piece straight into the picture. Only the blanking is collected,
//! one line at a time, and so is the one [unit](UNIT_BYTES) of pixels that a piece may end in. Once
//! a line has lost bytes, the rest of it is collected too, so that whole pixel groups can stand in
//! for those that were cut.
//!
//! The reader counts its way through the frame, and only checks the timing references. So neither
//! a lost piece nor a damaged reference moves the picture.

use super::blanking::Disembedder;
use super::crc::LineCrc;
use super::raster::{Line, Raster, UNIT_BYTES};
use super::words::GROUP_BYTES;
use crate::pixel::{Level, prefetch_later_packet};
use arrayvec::ArrayVec;
use std::ops::Range;

/// After this many lines in a row with wrong references, the raster is not where we think it is.
const MAX_WRONG_LINES: u32 = 3;
/// More gaps than the longest line has packets.
const MAX_GAPS: usize = 10;

/// Where the pixels of a raster go. `wire` is always whole pixel groups of one row.
pub trait Canvas {
    /// Takes the groups of `row` from `group` on.
    fn unpack(&mut self, row: usize, group: usize, wire: &[u8]);

    /// Fills `wire` with what stands in for those groups, since they were lost.
    fn stand_in(&mut self, row: usize, group: usize, wire: &mut [u8]);
}

/// Reads one frame after another of an SDI signal. It has room for any raster.
pub struct RasterReader {
    /// What is found in the blanking.
    pub disembedder: Disembedder,
    /// The lines that arrived whole, and whose CRC is wrong.
    pub crc_errors: u64,
    /// The lines whose timing references or number are wrong.
    pub timing_errors: u64,

    raster: Raster,
    /// The CRC of the active words since the last SAV.
    crc: LineCrc,
    /// Whether it has had all of those words, and the raster has CRCs to compare it with.
    is_crc_known: bool,
    /// The latest lines in a row whose references were wrong.
    wrong_lines: u32,

    /// The place in the frame of the line being read.
    index: usize,
    line: Line,
    /// The bytes of that line that have been read or lost.
    position: usize,
    /// Those of them that are in the picture already, and the head before those.
    unpacked: usize,
    /// The others, each at its place in the line. Lost ones are zero.
    collected: Vec<u8>,
    gaps: ArrayVec<Range<usize>, MAX_GAPS>,
}

impl RasterReader {
    /// Makes a reader of this raster.
    pub fn new(raster: Raster) -> Self {
        let mut reader = Self {
            disembedder: Disembedder::new(),
            crc_errors: 0,
            timing_errors: 0,
            raster,
            crc: LineCrc::new(Level::best()),
            is_crc_known: false,
            wrong_lines: 0,
            index: 0,
            line: Line::default(),
            position: 0,
            unpacked: 0,
            collected: vec![0; Raster::MAX_HEAD_BYTES + Raster::MAX_ACTIVE_BYTES],
            gaps: ArrayVec::new(),
        };
        reader.tune(raster);
        reader
    }

    /// Forgets the signal, and reads this raster from the next frame on.
    pub fn tune(&mut self, raster: Raster) {
        self.raster = raster;
        self.disembedder.tune(raster);
        self.interrupt();
    }

    /// Notes that the next frame does not follow directly on the last.
    pub fn interrupt(&mut self) {
        self.is_crc_known = false;
        self.wrong_lines = 0;
        self.disembedder.interrupt();
    }

    /// Starts on a frame.
    pub fn begin(&mut self) {
        self.disembedder.begin();
        self.begin_line(0);
    }

    /// Ends a frame, of which no picture may be left to read.
    pub fn finish(&mut self) {
        if self.index < self.raster.lines() {
            self.is_crc_known = false;
        }
        self.disembedder.finish();
    }

    /// Returns whether the latest lines show that the raster has moved.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.wrong_lines >= MAX_WRONG_LINES
    }

    /// Reads the frame's next bytes, which must not go beyond its end.
    #[inline]
    pub fn read(&mut self, mut piece: &[u8], canvas: &mut impl Canvas) {
        while !piece.is_empty() {
            let wanted = self.part_end() - self.position;
            let (part, rest) = piece.split_at(wanted.min(piece.len()));
            let is_active = self.position >= self.raster.head_bytes();

            match self.line.row {
                Some(row) if is_active && self.gaps.is_empty() => {
                    self.read_pixels(row, part, canvas)
                }
                _ => {
                    // The kernels fetch the packets that follow only where they themselves read.
                    prefetch_later_packet(part);
                    self.collect(part);
                }
            }
            if is_active && self.is_crc_known {
                self.crc.update(part);
            }

            self.end_part_if_due(canvas);
            piece = rest;
        }
    }

    /// Passes over the frame's next `bytes`, which were lost.
    #[cold]
    pub fn lose(&mut self, mut bytes: usize, canvas: &mut impl Canvas) {
        while bytes > 0 {
            let count = bytes.min(self.part_end() - self.position);
            let gap = self.position..self.position + count;
            self.collected[gap.clone()].fill(0);

            let is_full = self.gaps.is_full();
            match self.gaps.last_mut() {
                Some(last) if last.end == gap.start || is_full => last.end = gap.end,
                _ => self.gaps.push(gap),
            }
            bytes -= count;
            self.position += count;
            self.end_part_if_due(canvas);
        }
    }

    /// Returns where the part of the line ends that is being read: its head, or its active part.
    #[inline]
    fn part_end(&self) -> usize {
        if self.position < self.raster.head_bytes() {
            self.raster.head_bytes()
        } else {
            self.raster.line_bytes()
        }
    }

    #[inline]
    fn collect(&mut self, bytes: &[u8]) {
        self.collected[self.position..][..bytes.len()].copy_from_slice(bytes);
        self.position += bytes.len();
    }

    /// Takes bytes of a row that has lost none: the end of a unit, whole ones, and the start of one.
    #[inline]
    fn read_pixels(&mut self, row: usize, mut bytes: &[u8], canvas: &mut impl Canvas) {
        let waiting = self.position - self.unpacked;
        let unit_end = self.unpacked + UNIT_BYTES;
        if waiting > 0 {
            let (start, rest) = bytes.split_at(bytes.len().min(UNIT_BYTES - waiting));
            self.collect(start);
            if self.position < unit_end {
                return;
            }
            self.unpack_collected(row, unit_end, canvas);
            bytes = rest;
        }

        let ends_line = self.position + bytes.len() == self.raster.line_bytes();
        let left_over = if ends_line {
            0
        } else {
            bytes.len() % UNIT_BYTES
        };
        let (whole, rest) = bytes.split_at(bytes.len() - left_over);
        if !whole.is_empty() {
            canvas.unpack(row, self.group_at(self.unpacked), whole);
            self.position += whole.len();
            self.unpacked = self.position;
        }
        prefetch_later_packet(rest);
        self.collect(rest);
    }

    /// Unpacks the pixels that have been collected, up to the byte `end` of the line.
    #[inline]
    fn unpack_collected(&mut self, row: usize, end: usize, canvas: &mut impl Canvas) {
        let wire = &self.collected[self.unpacked..end];
        canvas.unpack(row, self.group_at(self.unpacked), wire);
        self.unpacked = end;
    }

    /// Returns the pixel group of the row in which a byte of the line lies.
    #[inline]
    fn group_at(&self, position: usize) -> usize {
        (position - self.raster.head_bytes()) / GROUP_BYTES
    }

    #[inline]
    fn end_part_if_due(&mut self, canvas: &mut impl Canvas) {
        if self.position == self.raster.head_bytes() {
            self.end_head();
        } else if self.position == self.raster.line_bytes() {
            self.end_line(canvas);
        }
    }

    fn begin_line(&mut self, index: usize) {
        self.index = index;
        self.line = self.raster.line_at(index);
        self.position = 0;
        self.unpacked = self.raster.head_bytes();
        self.gaps.clear();
    }

    /// Checks the line's references and its CRC, and reads its horizontal blanking.
    fn end_head(&mut self) {
        let raster = &self.raster;
        let head = &self.collected[..raster.head_bytes()];
        let (start, rest) = head.split_at(raster.horizontal_start());
        let horizontal = &rest[..raster.horizontal_bytes()];
        let (opening, crc_words) = start.split_at(raster.opening_bytes());
        let is_damaged = !self.gaps.is_empty();

        if !is_damaged {
            let is_right = raster.has_references(self.line, head);
            self.timing_errors += u64::from(!is_right);
            self.wrong_lines = if is_right { 0 } else { self.wrong_lines + 1 };
        }

        let has_crc_words = self.gaps.first().is_none_or(|gap| gap.start >= start.len());
        if has_crc_words && self.is_crc_known {
            self.crc.update(opening);
            self.crc_errors += u64::from(self.crc.words() != crc_words);
        }
        self.crc.reset();
        self.is_crc_known = !raster.is_sd();

        self.disembedder
            .read_horizontal(self.index, horizontal, is_damaged);
        self.gaps.clear();
    }

    fn end_line(&mut self, canvas: &mut impl Canvas) {
        let active = self.raster.head_bytes()..self.raster.line_bytes();
        let is_damaged = !self.gaps.is_empty();
        if is_damaged {
            self.is_crc_known = false;
        }

        match self.line.row {
            Some(row) if self.unpacked < active.end => {
                self.conceal(row, canvas);
                self.unpack_collected(row, active.end, canvas);
            }
            Some(_) => {}
            None => {
                let words = &self.collected[active];
                if self.line.is_blanking {
                    self.disembedder
                        .read_vertical(self.index, words, is_damaged);
                }
            }
        }
        self.begin_line(self.index + 1);
    }

    /// Replaces every pixel group that a gap touches.
    fn conceal(&mut self, row: usize, canvas: &mut impl Canvas) {
        for gap in &self.gaps {
            let start = gap.start - gap.start % GROUP_BYTES;
            let end = gap.end.next_multiple_of(GROUP_BYTES);
            canvas.stand_in(row, self.group_at(start), &mut self.collected[start..end]);
        }
    }
}
