//! The two spaces of a line that hold packets, between packed bytes and streams of words.
//!
//! HD interleaves a chroma and a luma stream, and a packet lies within one of them. SD has a single
//! stream, which counts as luma here. Most of a space is blank, so only its used start is touched.

use crate::sdi::raster::Raster;
use crate::sdi::words::{BLANK_CHROMA, BLANK_GROUP, BLANK_LUMA, GROUP_BYTES, pack, unpack};

/// No space of any raster has more words in a stream.
const MAX_WORDS: usize = Raster::MAX_HEAD_BYTES / GROUP_BYTES * 2;

/// A part of a line that may hold packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Space {
    /// HANC: between the end of one line's picture and the start of the next.
    Horizontal,
    /// VANC: where the picture would be, on a line of vertical blanking.
    Vertical,
}

impl Space {
    /// The words that each of its streams holds.
    pub fn words(self, raster: Raster) -> usize {
        let bytes = match self {
            Self::Horizontal => raster.horizontal_bytes(),
            Self::Vertical => raster.active_bytes(),
        };
        bytes / GROUP_BYTES * if raster.is_sd() { 4 } else { 2 }
    }

    /// The horizontal offset of its first word, which RFC 8331 counts from the end of SAV.
    pub fn offset(self, raster: Raster) -> usize {
        // EAV has four words. In HD the line number and the CRC follow it.
        let after_picture = if raster.is_sd() { 4 } else { 8 };
        match self {
            Self::Horizontal => Self::Vertical.words(raster) + after_picture,
            Self::Vertical => 0,
        }
    }
}

/// Gathers the packets of one space, and packs them into the same buffer line after line.
pub struct SpaceWriter {
    /// The words for the luma stream, or for the only stream of SD.
    pub luma: Vec<u16>,
    /// The words for the chroma stream.
    pub chroma: Vec<u16>,
    is_sd: bool,
    /// The groups of the buffer that the last line left other than blank.
    used_groups: usize,
}

impl SpaceWriter {
    /// Makes a writer for a buffer that is blank.
    pub fn new(raster: Raster, space: Space) -> Self {
        Self {
            luma: Vec::with_capacity(space.words(raster)),
            chroma: Vec::with_capacity(space.words(raster)),
            is_sd: raster.is_sd(),
            used_groups: 0,
        }
    }

    /// Moves the gathered words to the start of `out`, and leaves the rest of it blank.
    pub fn flush(&mut self, out: &mut [u8]) {
        let (groups, _) = out.as_chunks_mut();
        let used = if self.is_sd {
            self.pack_sd(groups)
        } else {
            self.pack_hd(groups)
        };

        if used < self.used_groups {
            groups[used..self.used_groups].fill(BLANK_GROUP);
        }
        self.used_groups = used;
        self.luma.clear();
        self.chroma.clear();
    }

    fn pack_sd(&mut self, groups: &mut [[u8; GROUP_BYTES]]) -> usize {
        while !self.luma.len().is_multiple_of(4) {
            self.luma
                .push([BLANK_CHROMA, BLANK_LUMA][self.luma.len() % 2]);
        }

        let (words, _) = self.luma.as_chunks();
        for (group, &words) in groups.iter_mut().zip(words) {
            *group = pack(words);
        }
        words.len()
    }

    fn pack_hd(&mut self, groups: &mut [[u8; GROUP_BYTES]]) -> usize {
        let used = self.luma.len().max(self.chroma.len()).div_ceil(2);
        self.chroma.resize(2 * used, BLANK_CHROMA);
        self.luma.resize(2 * used, BLANK_LUMA);

        let (chroma, _) = self.chroma.as_chunks::<2>();
        let (luma, _) = self.luma.as_chunks::<2>();
        for ((group, chroma), luma) in groups.iter_mut().zip(chroma).zip(luma) {
            *group = pack([chroma[0], luma[0], chroma[1], luma[1]]);
        }
        used
    }
}

/// The words of one stream of a space.
#[derive(Clone, Copy)]
pub struct Stream<'a> {
    /// All its words. A packet may end in some that look blank.
    pub words: &'a [u16],
    /// The number of words after which all are blank.
    pub used: usize,
    /// Whether it is the chroma stream of HD.
    pub is_chroma: bool,
}

/// Unpacks spaces into their streams.
pub struct SpaceReader {
    luma: Vec<u16>,
    chroma: Vec<u16>,
    /// The number of words after which both buffers are blank.
    used: usize,
}

impl SpaceReader {
    /// Makes a reader with room for any raster.
    pub fn new() -> Self {
        Self {
            luma: vec![BLANK_LUMA; MAX_WORDS],
            chroma: vec![BLANK_CHROMA; MAX_WORDS],
            used: 0,
        }
    }

    /// Unpacks the only stream of an SD space.
    pub fn read_sd(&mut self, bytes: &[u8]) -> Stream<'_> {
        let (groups, _) = bytes.as_chunks();
        for (words, &group) in self.luma.as_chunks_mut().0.iter_mut().zip(groups) {
            *words = unpack(group);
        }

        let length = (4 * groups.len()).min(MAX_WORDS);
        self.used = self.used.max(length);
        Stream {
            words: &self.luma[..length],
            used: length,
            is_chroma: false,
        }
    }

    /// Unpacks the luma and the chroma stream of an HD space.
    pub fn read_hd(&mut self, bytes: &[u8]) -> [Stream<'_>; 2] {
        let length = (bytes.len() / GROUP_BYTES * 2).min(MAX_WORDS);
        let (groups, _) = without_blank_end(&bytes[..length / 2 * GROUP_BYTES]).as_chunks();

        let (luma, _) = self.luma.as_chunks_mut();
        let (chroma, _) = self.chroma.as_chunks_mut();
        let mut luma_bits = 0;
        for ((luma, chroma), &group) in luma.iter_mut().zip(chroma).zip(groups) {
            let [cb, first, cr, second] = unpack(group);
            *chroma = [cb, cr];
            *luma = [first, second];
            luma_bits |= first | second;
        }

        let used = 2 * groups.len();
        if used < self.used {
            self.luma[used..self.used].fill(BLANK_LUMA);
            self.chroma[used..self.used].fill(BLANK_CHROMA);
        }
        self.used = used;

        let luma = Stream {
            words: &self.luma[..length],
            used: if luma_bits == BLANK_LUMA { 0 } else { used },
            is_chroma: false,
        };
        let chroma = Stream {
            words: &self.chroma[..length],
            used,
            is_chroma: true,
        };
        [luma, chroma]
    }
}

/// Takes blank groups off the end, many at a time while that is possible.
fn without_blank_end(mut bytes: &[u8]) -> &[u8] {
    const RUN: usize = 16;

    let run = [BLANK_GROUP; RUN];
    while let Some((rest, end)) = bytes.split_last_chunk::<{ RUN * GROUP_BYTES }>()
        && end == run.as_flattened()
    {
        bytes = rest;
    }
    while let Some((rest, &BLANK_GROUP)) = bytes.split_last_chunk() {
        bytes = rest;
    }
    bytes
}
