//! The planar layouts and BGRA with AVX2, in two steps: byte shuffles weave the planes into wire
//! order, and samples of 10 or 12 bits are then closed up.
//!
//! A block is 16 bytes of the first plane with all that belongs to it, and each half of a register
//! holds one. Such a layout can start at any pixel group, so a run's last step overlaps the one
//! before, and there is no ragged end.

use super::cache::{CACHE_LINE, prefetch_frame, prefetch_headers, prefetch_packet};
use super::shuffle::{Half, ZERO_BYTE, both_halves};
use crate::media::{Layout, SampleFormat, Sampling};
use crate::pixel::geometry::Geometry;
use std::arch::x86_64::*;
use std::{array::from_fn, ptr::copy_nonoverlapping};

/// The bytes of the first plane in one step, which is two blocks.
const STEP: usize = 32;

/// The control of `_mm256_permute4x64_epi64` that swaps the middle two quarters. It turns Cb Cb Cr
/// Cr into Cb Cr Cb Cr, so that each half has its own block's chroma, and back again.
const SWAP_MIDDLE: i32 = 0b11_01_10_00;

/// For each output vector, a shuffle of each input vector. The output is the OR of their results.
type Shuffles = [[Half; 3]; 3];

/// A place in each row that a line of pixel groups draws on.
#[derive(Clone, Copy)]
struct Rows {
    /// In the plane of Y or R, or the only one.
    first: *mut u8,
    /// In the plane of Cb or G.
    second: *mut u8,
    /// In the plane of Cr or B.
    third: *mut u8,
    /// In the second row of luma for 4:2:0. Otherwise it is the same as `first`.
    lower: *mut u8,
}

// The shapes of a block, by its 16-byte vectors. They are numbers because a const parameter cannot
// be an enum.

/// One vector of four pixels.
const BGRA: u8 = 0;
/// 4:4:4 or RGB: a vector of each of three planes.
const FULL: u8 = 1;
/// 4:2:2: luma, and Cb with Cr.
const HALF: u8 = 2;
/// 4:2:0: luma, Cb with Cr, and the second row of luma.
const QUARTER: u8 = 3;

/// The vectors in a block.
const fn vectors(shape: u8) -> usize {
    match shape {
        BGRA => 1,
        HALF => 2,
        _ => 3,
    }
}

/// Whether the chroma rows are half as long as the luma's.
const fn is_subsampled(shape: u8) -> bool {
    matches!(shape, HALF | QUARTER)
}

/// The bytes on the wire of one vector.
const fn wire_bytes(shape: u8, depth: usize) -> usize {
    match depth {
        _ if shape == BGRA => 12,
        // Eight samples take as many bytes as each has bits.
        10 | 12 => depth,
        _ => 16,
    }
}

/// The kernel for one planar layout, or for BGRA.
#[derive(Clone)]
pub struct Weave {
    pack: Shuffles,
    unpack: Shuffles,
    shape: u8,
    depth: usize,
    /// The bytes of a pixel group in a row of the first plane.
    group_bytes: usize,
}

/// Calls `$function::<SHAPE, DEPTH>` for a kernel. Samples of 16 bits run as those of 8 do, since
/// the shuffles alone put their bytes in order.
macro_rules! for_layout {
    ($weave:expr, $function:ident $arguments:tt) => {
        match $weave.shape {
            BGRA => $function::<BGRA, 8> $arguments,
            FULL => for_layout!($weave, FULL, $function $arguments),
            HALF => for_layout!($weave, HALF, $function $arguments),
            _ => for_layout!($weave, QUARTER, $function $arguments),
        }
    };
    ($weave:expr, $shape:ident, $function:ident $arguments:tt) => {
        match $weave.depth {
            10 => $function::<$shape, 10> $arguments,
            12 => $function::<$shape, 12> $arguments,
            _ => $function::<$shape, 8> $arguments,
        }
    };
}

impl Weave {
    /// The kernel for a planar layout or BGRA, and `None` for any other.
    ///
    /// # Safety
    /// The processor has AVX2.
    pub unsafe fn new(layout: Layout) -> Option<Self> {
        let SampleFormat { sampling, depth } = layout.sample_format()?;
        let shape = match (layout, sampling) {
            (Layout::Bgra, _) => BGRA,
            (Layout::Planar(..), Sampling::Yuv420) => QUARTER,
            (Layout::Planar(..), Sampling::Yuv422) => HALF,
            (Layout::Planar(..), _) => FULL,
            _ => return None,
        };
        let sample_bytes = usize::from(depth).div_ceil(8);
        let woven_bytes = if shape == BGRA {
            12
        } else {
            16 * vectors(shape)
        };

        // Each byte of a block in wire order is traced back to its vector in the frame.
        let order = sampling.order();
        let mut pack = [[[ZERO_BYTE; 16]; 3]; 3];
        let mut unpack = [[[ZERO_BYTE; 16]; 3]; 3];
        for woven in 0..woven_bytes {
            let index = woven / sample_bytes;
            let repeat = index / order.len();
            let sample = order[index % order.len()];
            let vector = match (shape, sample.component) {
                (BGRA, _) => 0,
                (FULL, component) => component,
                (_, 0) => 2 * sample.row,
                _ => 1,
            };
            let place = match (shape, sample.component) {
                (BGRA, component) => repeat * 4 + 2 - component,
                (FULL, _) => repeat,
                (_, 0) => 2 * repeat + sample.column,
                // Cb has the first eight bytes of its vector, and Cr the rest.
                (_, component) => repeat + (component - 1) * 8 / sample_bytes,
            };

            // 16-bit samples are made big-endian here. Those of 10 or 12 bits stay words for now.
            let byte = woven % sample_bytes;
            let at = place * sample_bytes + if depth == 16 { 1 - byte } else { byte };
            pack[woven / 16][vector][woven % 16] = at as u8;
            unpack[vector][woven / 16][at] = (woven % 16) as u8;
        }

        let pixel_bytes = if shape == BGRA { 4 } else { sample_bytes };
        let group_bytes = sampling.group(depth).width * pixel_bytes;
        Some(Self {
            pack,
            unpack,
            shape,
            depth: depth.into(),
            group_bytes,
        })
    }

    /// Whether this many groups make a step.
    #[inline]
    pub fn takes(&self, groups: usize) -> bool {
        groups * self.group_bytes >= STEP
    }

    /// Packs a run of at least one step.
    #[inline]
    pub fn pack(
        &self,
        geometry: &Geometry,
        frame: &[u8],
        line: usize,
        group: usize,
        wire: &mut [u8],
    ) {
        let locate = |bytes| {
            self.locate(
                geometry,
                frame.as_ptr().cast_mut(),
                frame.len(),
                line,
                group,
                bytes,
            )
        };
        // SAFETY: the maker of `self` vouched for AVX2, `locate` checks its rows, and packing only
        // reads them.
        unsafe { for_layout!(self, pack(&self.pack, locate, wire)) }
    }

    /// Unpacks a run of at least one step.
    #[inline]
    pub fn unpack(
        &self,
        geometry: &Geometry,
        wire: &[u8],
        frame: &mut [u8],
        line: usize,
        group: usize,
    ) {
        let start = frame.as_mut_ptr();
        let len = frame.len();
        let locate = |bytes| self.locate(geometry, start, len, line, group, bytes);
        prefetch_headers(wire.as_ptr());
        // SAFETY: as in `pack`.
        unsafe { for_layout!(self, unpack(&self.unpack, locate, wire)) }
    }

    /// Where a run of `bytes` in the first plane starts in each row. Panics if it is short or
    /// leaves the frame.
    #[inline(always)]
    fn locate(
        &self,
        geometry: &Geometry,
        frame: *mut u8,
        len: usize,
        line: usize,
        group: usize,
        bytes: usize,
    ) -> Rows {
        assert!(
            bytes >= STEP && line < geometry.planes[0].rows,
            "a run is too short, or outside the picture"
        );

        let row = |plane: usize, row: usize, halved: bool| {
            let start =
                geometry.planes[plane].row(row) + ((group * self.group_bytes) >> u8::from(halved));
            assert!(
                start + (bytes >> u8::from(halved)) <= len,
                "a run of pixel groups leaves its frame"
            );
            frame.wrapping_add(start)
        };

        // A line of 4:2:0 is two rows of luma.
        let two_rows = self.shape == QUARTER;
        let top = line << u8::from(two_rows);
        let halved = is_subsampled(self.shape);
        Rows {
            lower: row(0, top + usize::from(two_rows), false),
            first: row(0, top, false),
            second: row(1, line, halved),
            third: row(2, line, halved),
        }
    }
}

/// Calls `step` with each step's place in the rows, and on the wire.
#[inline(always)]
fn steps<const SHAPE: u8, const DEPTH: usize>(
    locate: impl Fn(usize) -> Rows,
    wire_len: usize,
    step: impl Fn(Rows, usize),
) {
    let per_block = vectors(SHAPE) * wire_bytes(SHAPE, DEPTH);
    let bytes = wire_len * 16 / per_block;
    let start = locate(bytes);

    let mut next = 0;
    while next < bytes {
        // The last step moves back, so as to end where the run does.
        let at = next.min(bytes - STEP);
        let chroma = if is_subsampled(SHAPE) { at / 2 } else { at };
        let rows = Rows {
            first: start.first.wrapping_add(at),
            second: start.second.wrapping_add(chroma),
            third: start.third.wrapping_add(chroma),
            lower: start.lower.wrapping_add(at),
        };

        prefetch_frame(rows.first);
        if SHAPE != BGRA {
            prefetch_frame(rows.second);
            prefetch_frame(rows.third);
        }
        if SHAPE == QUARTER {
            prefetch_frame(rows.lower);
        }

        step(rows, at * per_block / 16);
        next += STEP;
    }
}

/// Makes one output vector, from the bytes that its shuffles take from each input.
#[inline]
#[target_feature(enable = "avx2")]
fn gather<const SHAPE: u8>(inputs: &[__m256i; 3], shuffles: &[Half; 3]) -> __m256i {
    let mut all = _mm256_setzero_si256();
    for input in 0..vectors(SHAPE) {
        all = _mm256_or_si256(
            all,
            _mm256_shuffle_epi8(inputs[input], both_halves(&shuffles[input])),
        );
    }
    all
}

/// Closes up the eight 16-bit words of each half into `DEPTH` bytes of the wire's bits. Samples of
/// other depths than 10 and 12 pass unchanged.
#[inline]
#[target_feature(enable = "avx2")]
fn close_up<const DEPTH: usize>(words: __m256i) -> __m256i {
    /// The low five bytes of each 64-bit word, highest first.
    const BYTES_OF_FOURS: Half = [4, 3, 2, 1, 0, 12, 11, 10, 9, 8, 0, 0, 0, 0, 0, 0];
    /// The low three bytes of each 32-bit word, highest first.
    const BYTES_OF_PAIRS: Half = [2, 1, 0, 6, 5, 4, 10, 9, 8, 14, 13, 12, 0, 0, 0, 0];

    // Each 32-bit word becomes `first << DEPTH | second`.
    let masked = _mm256_and_si256(words, _mm256_set1_epi16((1 << DEPTH) - 1));
    let pairs = _mm256_madd_epi16(masked, _mm256_set1_epi32(1 << 16 | 1 << DEPTH));

    match DEPTH {
        10 => {
            // 20 bits do not end on a byte, so each 64-bit word becomes `first << 20 | second`.
            let first = _mm256_mul_epu32(pairs, _mm256_set1_epi64x(1 << 20));
            let fours = _mm256_or_si256(first, _mm256_srli_epi64(pairs, 32));
            _mm256_shuffle_epi8(fours, both_halves(&BYTES_OF_FOURS))
        }
        12 => _mm256_shuffle_epi8(pairs, both_halves(&BYTES_OF_PAIRS)),
        _ => words,
    }
}

/// The inverse of [`close_up`]: from the wire's bits to 16-bit words.
#[inline]
#[target_feature(enable = "avx2")]
fn open_out<const DEPTH: usize>(bits: __m256i) -> __m256i {
    // Each word gets the two bytes that hold its sample, with the earlier as its high byte.
    let windows = from_fn(|at| (at / 2 * DEPTH / 8 + 1 - at % 2) as u8);
    let words = _mm256_shuffle_epi8(bits, both_halves(&windows));

    // Lifting a sample to the top drops the bits before it, and the shift drops those after it.
    let lifts = from_fn(|at| (1u16 << (at / 2 * DEPTH % 8)).to_le_bytes()[at % 2]);
    let lifted = _mm256_mullo_epi16(words, both_halves(&lifts));
    match DEPTH {
        10 => _mm256_srli_epi16(lifted, 6),
        12 => _mm256_srli_epi16(lifted, 4),
        _ => bits,
    }
}

/// Shuffles the planes into wire order, and closes up the samples.
///
/// # Safety
/// `locate` gives rows in which a run of that many bytes, a step or more, can be read.
#[target_feature(enable = "avx2")]
unsafe fn pack<const SHAPE: u8, const DEPTH: usize>(
    table: &Shuffles,
    locate: impl Fn(usize) -> Rows,
    wire: &mut [u8],
) {
    let count = vectors(SHAPE);
    let size = wire_bytes(SHAPE, DEPTH);
    let table = *table;
    let start = wire.as_mut_ptr();

    // SAFETY: a step lies within the rows and the wire. What a store writes past its vector's
    // bytes, the next one replaces, and the last is exact.
    steps::<SHAPE, DEPTH>(locate, wire.len(), |rows, at| unsafe {
        let load = |row: *mut u8| _mm256_loadu_si256(row.cast());
        let inputs = match SHAPE {
            BGRA => [load(rows.first); 3],
            FULL => [load(rows.first), load(rows.second), load(rows.third)],
            _ => {
                let luma = load(rows.first);
                let chroma = _mm256_loadu2_m128i(rows.third.cast(), rows.second.cast());
                [
                    luma,
                    _mm256_permute4x64_epi64(chroma, SWAP_MIDDLE),
                    load(rows.lower),
                ]
            }
        };

        // The first block is the low half of each output.
        let mut outputs = inputs;
        for index in 0..count {
            outputs[index] = close_up::<DEPTH>(gather::<SHAPE>(&inputs, &table[index]));
            let low = _mm256_castsi256_si128(outputs[index]);
            _mm_storeu_si128(start.add(at + index * size).cast(), low);
        }

        // The second block is the high halves.
        for (index, output) in outputs[..count].iter().enumerate() {
            let high = _mm256_extracti128_si256(*output, 1);
            let to = start.add(at + (count + index) * size);
            let bytes = if index + 1 < count { 16 } else { size };
            copy_nonoverlapping((&raw const high).cast(), to, bytes);
        }
    });
}

/// Opens out the wire's samples, and shuffles them to their planes.
///
/// # Safety
/// `locate` gives rows in which a run of that many bytes, a step or more, can be written.
#[target_feature(enable = "avx2")]
unsafe fn unpack<const SHAPE: u8, const DEPTH: usize>(
    table: &Shuffles,
    locate: impl Fn(usize) -> Rows,
    wire: &[u8],
) {
    let count = vectors(SHAPE);
    let size = wire_bytes(SHAPE, DEPTH);
    let table = *table;

    // SAFETY: a step lies within the rows and the wire. Its last vector is read from its end, and
    // shifted down.
    steps::<SHAPE, DEPTH>(locate, wire.len(), |rows, at| unsafe {
        let from = wire.as_ptr().add(at);
        let step_bytes = 2 * count * size;
        for line in (0..step_bytes).step_by(CACHE_LINE) {
            prefetch_packet(from.wrapping_add(line));
        }

        let ending = _mm_loadu_si128(from.add(step_bytes - 16).cast());
        let last = match size {
            10 => _mm_srli_si128(ending, 6),
            12 => _mm_srli_si128(ending, 4),
            _ => ending,
        };

        // The first block goes to the low halves, and the second to the high halves.
        let mut inputs = [_mm256_setzero_si256(); 3];
        for (index, input) in inputs[..count].iter_mut().enumerate() {
            let high = if index + 1 < count {
                _mm_loadu_si128(from.add((count + index) * size).cast())
            } else {
                last
            };
            let low = _mm_loadu_si128(from.add(index * size).cast());
            *input = open_out::<DEPTH>(_mm256_set_m128i(high, low));
        }

        let output = |index: usize| gather::<SHAPE>(&inputs, &table[index]);
        let alpha = _mm256_set1_epi32(if SHAPE == BGRA { 0xff << 24 } else { 0 });
        _mm256_storeu_si256(rows.first.cast(), _mm256_or_si256(output(0), alpha));
        if SHAPE == FULL {
            _mm256_storeu_si256(rows.second.cast(), output(1));
            _mm256_storeu_si256(rows.third.cast(), output(2));
        }
        if is_subsampled(SHAPE) {
            let chroma = _mm256_permute4x64_epi64(output(1), SWAP_MIDDLE);
            _mm256_storeu2_m128i(rows.third.cast(), rows.second.cast(), chroma);
        }
        if SHAPE == QUARTER {
            _mm256_storeu_si256(rows.lower.cast(), output(2));
        }
    });
}
