//! Making the raster of a frame, piece by piece, in the buffers of the packets that carry it.
//!
//! Pixels are packed from the frame straight into each piece. Only the blanking is made aside, one
//! line at a time, and so is the one [unit](UNIT_BYTES) of pixels that a piece may end in.

use super::blanking::Embedder;
use super::counters::EmbedCounters;
use super::crc::LineCrc;
use super::raster::{Line, Raster, UNIT_BYTES};
use super::words::{self, GROUP_BYTES};
use crate::Result;
use crate::media::{Frame, Layout, Picture};
use crate::pixel::{Kernel, Level};

/// Writes one frame after another as an SDI signal.
pub struct RasterWriter {
    raster: Raster,
    embedder: Embedder,
    pixels: Pixels,

    /// The place in the frame of the line being written.
    index: usize,
    line: Line,
    /// The bytes of that line that have been written.
    written: usize,
    /// That line from its EAV to its SAV.
    head: Vec<u8>,
    /// Its active part, if it is in the vertical blanking.
    vertical: Vec<u8>,
    /// The active part of a line that has neither picture nor data.
    black: Vec<u8>,
    /// The pixels that the last piece ended in.
    unit: [u8; UNIT_BYTES],
}

/// What turns runs of a picture into words that SDI allows.
struct Pixels {
    kernel: Kernel,
    picture: Option<Picture>,
    /// The CRC of the active words since the last SAV.
    crc: LineCrc,
    words_clipped: u64,
}

impl Pixels {
    /// Fills `wire` from the byte `start` of a row.
    #[inline(always)]
    fn pack(&mut self, row: usize, start: usize, wire: &mut [u8]) {
        match &self.picture {
            Some(picture) => self
                .kernel
                .pack(&picture.buffer, row, start / GROUP_BYTES, wire),
            None => words::blank(wire),
        }

        // Equipment would take a reserved code for a timing reference, and lose the picture.
        self.words_clipped += self.crc.clip_and_update(wire);
    }
}

impl RasterWriter {
    /// Makes a writer of pictures that come in `layout`, with what `embedder` puts in the blanking.
    pub fn new(raster: Raster, layout: Layout, embedder: Embedder) -> Result<Self> {
        let blanking = |bytes: usize| words::BLANK_GROUP.repeat(bytes / GROUP_BYTES);
        let black = blanking(raster.active_bytes());

        // The first line's CRC covers the last line of the frame before.
        let mut crc = LineCrc::new(Level::best());
        crc.update(&black);

        Ok(Self {
            raster,
            embedder,
            pixels: Pixels {
                kernel: Kernel::new(&raster.format(), layout)?,
                picture: None,
                crc,
                words_clipped: 0,
            },
            index: raster.lines(),
            line: Line::default(),
            written: 0,
            head: blanking(raster.head_bytes()),
            vertical: black.clone(),
            black,
            unit: [0; UNIT_BYTES],
        })
    }

    /// Returns the instruction set that packs the pixels.
    pub fn level(&self) -> Level {
        self.pixels.kernel.level()
    }

    /// Returns the words of the picture that had a reserved code, and were given the nearest other.
    pub fn words_clipped(&self) -> u64 {
        self.pixels.words_clipped
    }

    /// Returns what has become of the audio and the ancillary data.
    pub fn embedded(&self) -> EmbedCounters {
        self.embedder.counters()
    }

    /// Starts on a frame that goes out in `slot`. One without a picture is black.
    pub fn load(&mut self, frame: Frame, slot: i64) {
        self.embedder.load(&frame, slot);
        self.pixels.picture = frame.picture;
        self.index = 0;
        self.written = 0;
    }

    /// Fills `piece` with the frame's next bytes, and with zeros once there are no more.
    #[inline]
    pub fn write(&mut self, mut piece: &mut [u8]) {
        while !piece.is_empty() && self.index < self.raster.lines() {
            if self.written == 0 {
                self.begin_line();
            }

            let count = match self.written.checked_sub(self.head.len()) {
                None => copy_some(&self.head[self.written..], piece),
                Some(start) => self.write_active(start, piece),
            };
            piece = &mut piece[count..];
            self.written += count;

            if self.written == self.raster.line_bytes() {
                self.end_line();
            }
        }
        piece.fill(0);
    }

    /// Makes the head of the next line, and its active part unless that is picture.
    fn begin_line(&mut self) {
        let raster = &self.raster;
        let crc = &mut self.pixels.crc;
        self.line = raster.line_at(self.index);

        let (start, rest) = self.head.split_at_mut(raster.horizontal_start());
        let (horizontal, sav) = rest.split_at_mut(raster.horizontal_bytes());
        let (opening, crc_words) = start.split_at_mut(raster.opening_bytes());
        raster.opening(self.line).write(opening);
        if !raster.is_sd() {
            crc.update(opening);
            crc_words.copy_from_slice(&crc.words());
        }
        self.embedder.write_horizontal(self.index, horizontal);
        raster.sav(self.line).write(sav);

        crc.reset();
        if self.line.is_blanking {
            self.embedder.write_vertical(self.index, &mut self.vertical);
            crc.update(&self.vertical);
        }
    }

    /// Writes some of the line's active part from its byte `start`, and returns how much.
    #[inline]
    fn write_active(&mut self, start: usize, piece: &mut [u8]) -> usize {
        let Some(row) = self.line.row else {
            // Only SD has active lines without a row, so the CRC need not cover the black.
            let words = if self.line.is_blanking {
                &self.vertical
            } else {
                &self.black
            };
            return copy_some(&words[start..], piece);
        };

        let rest = self.raster.active_bytes() - start;
        let into_unit = start % UNIT_BYTES;
        if into_unit > 0 {
            let unit_end = UNIT_BYTES.min(into_unit + rest);
            return copy_some(&self.unit[into_unit..unit_end], piece);
        }

        let whole = if piece.len() >= rest {
            rest
        } else {
            piece.len() - piece.len() % UNIT_BYTES
        };
        if whole > 0 {
            self.pixels.pack(row, start, &mut piece[..whole]);
            return whole;
        }

        let unit = &mut self.unit[..UNIT_BYTES.min(rest)];
        self.pixels.pack(row, start, unit);
        copy_some(unit, piece)
    }

    fn end_line(&mut self) {
        self.index += 1;
        self.written = 0;
        if self.index == self.raster.lines() {
            self.pixels.picture = None;
            self.embedder.unload();
        }
    }
}

/// Copies as much as fits, and returns how much that was.
#[inline]
fn copy_some(from: &[u8], to: &mut [u8]) -> usize {
    let count = from.len().min(to.len());
    to[..count].copy_from_slice(&from[..count]);
    count
}
