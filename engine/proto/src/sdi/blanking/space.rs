//! The two spaces of a line that hold packets, between packed bytes and streams of words.
//!
//! HD interleaves a chroma and a luma stream, and a packet lies within one of them. SD has a single
//! stream, which counts as luma here. Most of a space is blank, so only its used start is touched.

use crate::sdi::raster::Raster;
use crate::sdi::words::{BLANK_CHROMA, BLANK_GROUP, BLANK_LUMA, GROUP_BYTES, pack, unpack};

/// No space of any raster has more words in a stream.
const MAX_WORDS: usize = Raster::MAX_HEAD_BYTES / GROUP_BYTES * 2;

/// The first eight bytes of two groups are their *head*. This is the lowest bit of its luma words.
const LUMA_PLACES: u64 = 1 << 44 | 1 << 24 | 1 << 4;
const LUMA_IN_HEAD: u64 = LUMA_PLACES * 0x3ff;
const BLANK_LUMA_IN_HEAD: u64 = LUMA_PLACES * BLANK_LUMA as u64;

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
        let (chroma, _) = self.chroma.as_chunks::<2>();

        // Most lines have nothing but audio, which is in chroma.
        if self.luma.is_empty() {
            pack_chroma(chroma, groups);
            return used;
        }

        self.luma.resize(2 * used, BLANK_LUMA);
        let (luma, _) = self.luma.as_chunks::<2>();
        for ((group, chroma), luma) in groups.iter_mut().zip(chroma).zip(luma) {
            *group = pack([chroma[0], luma[0], chroma[1], luma[1]]);
        }
        used
    }
}

/// Packs chroma with blank luma, two groups at a time.
fn pack_chroma(chroma: &[[u16; 2]], groups: &mut [[u8; GROUP_BYTES]]) {
    let (pairs, _) = groups.as_chunks_mut::<2>();
    for (pair, &[[a, b], [c, d]]) in pairs.iter_mut().zip(chroma.as_chunks().0) {
        let [a, b, c, d] = [a, b, c, d].map(u64::from);
        let head = a << 54 | b << 34 | c << 14 | d >> 6 | BLANK_LUMA_IN_HEAD;
        let tail = (d << 10) as u16 | BLANK_LUMA;

        let bytes = pair.as_flattened_mut();
        bytes[..8].copy_from_slice(&head.to_be_bytes());
        bytes[8..].copy_from_slice(&tail.to_be_bytes());
    }

    if let (_, &[[cb, cr]]) = chroma.as_chunks::<2>() {
        groups[chroma.len() - 1] = pack([cb, BLANK_LUMA, cr, BLANK_LUMA]);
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
    /// The number of words after which `chroma` is blank.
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

        let used = 2 * groups.len();
        let has_luma = unpack_chroma(groups, self.chroma.as_chunks_mut().0);
        if used < self.used {
            self.chroma[used..self.used].fill(BLANK_CHROMA);
        }
        self.used = used;

        if has_luma {
            for (luma, &group) in self.luma.as_chunks_mut().0.iter_mut().zip(groups) {
                let [_, first, _, second] = unpack(group);
                *luma = [first, second];
            }
            self.luma[used..length].fill(BLANK_LUMA);
        }

        let luma = Stream {
            words: &self.luma[..length],
            used: if has_luma { used } else { 0 },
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

/// Unpacks chroma, two groups at a time, and returns whether luma may hold a packet.
fn unpack_chroma(groups: &[[u8; GROUP_BYTES]], chroma: &mut [[u16; 2]]) -> bool {
    let (pairs, rest) = groups.as_chunks::<2>();
    let mut heads = 0;
    for (words, pair) in chroma.as_chunks_mut().0.iter_mut().zip(pairs) {
        let [[a, b, c, d, e], [f, g, h, i, j]] = *pair;
        let head = u64::from_be_bytes([a, b, c, d, e, f, g, h]);
        let tail = u32::from_be_bytes([g, h, i, j]);

        let word = |bits: u64| bits as u16 & 0x3ff;
        *words = [
            [word(head >> 54), word(head >> 34)],
            [word(head >> 14), word(u64::from(tail >> 10))],
        ];
        heads |= head;
    }

    if let &[group] = rest {
        let [cb, _, cr, _] = unpack(group);
        chroma[groups.len() - 1] = [cb, cr];
    }

    // A flag has two words of ones side by side, so at least one of them lies in a head.
    heads & LUMA_IN_HEAD & !BLANK_LUMA_IN_HEAD != 0
}

/// Takes runs of blank groups off the end. Less than a run of them may be left.
fn without_blank_end(bytes: &[u8]) -> &[u8] {
    without_blank_runs::<{ 4 * GROUP_BYTES }>(without_blank_runs::<{ 16 * GROUP_BYTES }>(bytes))
}

#[inline]
fn without_blank_runs<const BYTES: usize>(mut bytes: &[u8]) -> &[u8] {
    const BLANK: &[u8] = [BLANK_GROUP; 16].as_flattened();

    // This compiles to a few vector instructions, where `==` would call `memcmp`.
    let differences = |run: &[u8; BYTES]| {
        let pairs = run.iter().zip(BLANK);
        pairs.fold(0, |bits, (byte, blank)| bits | byte ^ blank)
    };
    while let Some((rest, run)) = bytes.split_last_chunk()
        && differences(run) == 0
    {
        bytes = rest;
    }
    bytes
}
