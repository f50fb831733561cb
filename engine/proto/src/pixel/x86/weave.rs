//! The planar layouts and BGRA with AVX2, in two steps: byte shuffles weave the planes into wire
//! order, and samples of 10 or 12 bits are then closed up.
//!
//! A block is 16 bytes of the first plane with all that belongs to it, and each half of a register
//! holds one. Such a layout can start at any pixel group, so a run's last step overlaps the one
//! before, and there is no ragged end.

use super::{Geometry, ZERO_BYTE, both_halves, prefetch_at, prefetch_headers, prefetch_packet};
use crate::media::{Layout, Sampling};
use std::arch::x86_64::*;
use std::{array::from_fn, ptr::copy_nonoverlapping};

/// The bytes of the first plane in one step.
const STEP: usize = 32;

/// For each output vector, a shuffle of each input vector.
type Shuffles = [[[u8; 16]; 3]; 3];
/// The first plane's row, the other two planes' rows, and in 4:2:0 the second row of luma.
type Rows = [*mut u8; 4];

/// The shapes, by the vectors of a block.
const BGRA: u8 = 0;
/// Three planes.
const FULL: u8 = 1;
/// Luma, and Cb with Cr.
const HALF: u8 = 2;
/// Luma, Cb with Cr, and the second row of luma.
const QUARTER: u8 = 3;

const fn vectors(shape: u8) -> usize {
    [1, 3, 2, 3][shape as usize]
}

/// The bytes on the wire of one vector.
const fn wire_bytes(shape: u8, depth: usize) -> usize {
    match depth {
        _ if shape == BGRA => 12,
        10 | 12 => depth,
        _ => 16,
    }
}

#[derive(Clone)]
pub struct Weave {
    pack: Shuffles,
    unpack: Shuffles,
    shape: u8,
    depth: usize,
    /// The bytes of a pixel group in a row of the first plane.
    group_bytes: usize,
}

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
    /// # Safety
    /// The processor has AVX2.
    pub unsafe fn new(layout: Layout) -> Option<Self> {
        let crate::media::SampleFormat { sampling, depth } = layout.sample_format()?;
        let (shape, sample) = match (layout, sampling) {
            (Layout::Bgra, _) => (BGRA, 1),
            (Layout::Planar(..), Sampling::Yuv420) => (QUARTER, usize::from(depth).div_ceil(8)),
            (Layout::Planar(..), Sampling::Yuv422) => (HALF, usize::from(depth).div_ceil(8)),
            (Layout::Planar(..), _) => (FULL, usize::from(depth).div_ceil(8)),
            _ => return None,
        };
        let (mut pack, mut unpack) = ([[[ZERO_BYTE; 16]; 3]; 3], [[[ZERO_BYTE; 16]; 3]; 3]);
        let order = sampling.order();
        for woven in 0..if shape == BGRA {
            12
        } else {
            16 * vectors(shape)
        } {
            let (index, byte) = (woven / sample, woven % sample);
            let (
                block,
                crate::media::WireSample {
                    component,
                    column: dx,
                    row: dy,
                },
            ) = (index / order.len(), order[index % order.len()]);
            let (vector, place) = match (shape, component) {
                (BGRA, _) => (0, block * 4 + 2 - component),
                (FULL, _) => (component, block),
                (_, 0) => (2 * dy, 2 * block + dx),
                _ => (1, block + (component - 1) * 8 / sample),
            };
            let at = place * sample + if depth == 16 { 1 - byte } else { byte };
            pack[woven / 16][vector][woven % 16] = at as u8;
            unpack[vector][woven / 16][at] = (woven % 16) as u8;
        }
        let group_bytes = sampling.group(depth).width * if shape == BGRA { 4 } else { sample };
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

    #[inline]
    pub fn unpack(
        &self,
        geometry: &Geometry,
        wire: &[u8],
        frame: &mut [u8],
        line: usize,
        group: usize,
    ) {
        let (start, len) = (frame.as_mut_ptr(), frame.len());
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
        let (top, halved) = (line << u8::from(self.shape == QUARTER), self.shape >= HALF);
        let lower = row(0, top + usize::from(self.shape == QUARTER), false);
        [
            row(0, top, false),
            row(1, line, halved),
            row(2, line, halved),
            lower,
        ]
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
    let (rows, mut next) = (locate(bytes), 0);
    while next < bytes {
        let at = next.min(bytes - STEP);
        let chroma = if SHAPE >= HALF { at / 2 } else { at };
        let rows: Rows = from_fn(|row| rows[row].wrapping_add([at, chroma, chroma, at][row]));
        rows[..[1, 3, 3, 4][SHAPE as usize]]
            .iter()
            .for_each(|row| prefetch_at(*row));
        step(rows, at * per_block / 16);
        next += STEP;
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn gather<const SHAPE: u8>(inputs: &[__m256i; 3], shuffles: &[[u8; 16]; 3]) -> __m256i {
    let mut all = _mm256_setzero_si256();
    for input in 0..vectors(SHAPE) {
        all = _mm256_or_si256(
            all,
            _mm256_shuffle_epi8(inputs[input], both_halves(&shuffles[input])),
        );
    }
    all
}

/// From 16-bit words to the wire's bits.
#[inline]
#[target_feature(enable = "avx2")]
fn close_up<const DEPTH: usize>(words: __m256i) -> __m256i {
    let masked = _mm256_and_si256(words, _mm256_set1_epi16((1 << DEPTH) - 1));
    let pairs = _mm256_madd_epi16(masked, _mm256_set1_epi32(1 << 16 | 1 << DEPTH));
    let fours = _mm256_or_si256(
        _mm256_mul_epu32(pairs, _mm256_set1_epi64x(1 << 20)),
        _mm256_srli_epi64(pairs, 32),
    );
    match DEPTH {
        10 => _mm256_shuffle_epi8(
            fours,
            both_halves(&[4, 3, 2, 1, 0, 12, 11, 10, 9, 8, 0, 0, 0, 0, 0, 0]),
        ),
        12 => _mm256_shuffle_epi8(
            pairs,
            both_halves(&[2, 1, 0, 6, 5, 4, 10, 9, 8, 14, 13, 12, 0, 0, 0, 0]),
        ),
        _ => words,
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn open_out<const DEPTH: usize>(bits: __m256i) -> __m256i {
    let words = _mm256_shuffle_epi8(
        bits,
        both_halves(&from_fn(|at| (at / 2 * DEPTH / 8 + 1 - at % 2) as u8)),
    );
    let lifts = from_fn(|at| (1u16 << (at / 2 * DEPTH % 8)).to_le_bytes()[at % 2]);
    let lifted = _mm256_mullo_epi16(words, both_halves(&lifts));
    match DEPTH {
        10 => _mm256_srli_epi16(lifted, 6),
        12 => _mm256_srli_epi16(lifted, 4),
        _ => bits,
    }
}

/// # Safety
/// `locate` gives rows in which a run of that many bytes, a step or more, can be read.
#[target_feature(enable = "avx2")]
unsafe fn pack<const SHAPE: u8, const DEPTH: usize>(
    table: &Shuffles,
    locate: impl Fn(usize) -> Rows,
    wire: &mut [u8],
) {
    let (count, size, table, start) = (
        vectors(SHAPE),
        wire_bytes(SHAPE, DEPTH),
        *table,
        wire.as_mut_ptr(),
    );
    // SAFETY: a step lies within the rows and the wire. What a store writes past its vector's
    // bytes, the next one replaces, and the last is exact.
    steps::<SHAPE, DEPTH>(
        locate,
        wire.len(),
        |[first, second, third, lower], at| unsafe {
            let load = |row: *mut u8| _mm256_loadu_si256(row.cast());
            let chroma =
                || _mm256_permute4x64_epi64(_mm256_loadu2_m128i(third.cast(), second.cast()), 0xd8);
            let inputs = match SHAPE {
                BGRA => [load(first); 3],
                FULL => [load(first), load(second), load(third)],
                _ => [load(first), chroma(), load(lower)],
            };
            let mut outputs = inputs;
            for index in 0..count {
                outputs[index] = close_up::<DEPTH>(gather::<SHAPE>(&inputs, &table[index]));
                _mm_storeu_si128(
                    start.add(at + index * size).cast(),
                    _mm256_castsi256_si128(outputs[index]),
                );
            }
            for (index, output) in outputs[..count].iter().enumerate() {
                let (high, to) = (
                    _mm256_extracti128_si256(*output, 1),
                    start.add(at + (count + index) * size),
                );
                copy_nonoverlapping(
                    (&raw const high).cast(),
                    to,
                    if index + 1 < count { 16 } else { size },
                );
            }
        },
    );
}

/// # Safety
/// `locate` gives rows in which a run of that many bytes, a step or more, can be written.
#[target_feature(enable = "avx2")]
unsafe fn unpack<const SHAPE: u8, const DEPTH: usize>(
    table: &Shuffles,
    locate: impl Fn(usize) -> Rows,
    wire: &[u8],
) {
    let (count, size, table) = (vectors(SHAPE), wire_bytes(SHAPE, DEPTH), *table);
    // SAFETY: a step lies within the rows and the wire. Its last vector is read from its end, and
    // shifted down.
    steps::<SHAPE, DEPTH>(
        locate,
        wire.len(),
        |[first, second, third, lower], at| unsafe {
            let from = wire.as_ptr().add(at);
            (0..2 * count * size)
                .step_by(64)
                .for_each(|line| prefetch_packet(from.wrapping_add(line)));
            let ending = _mm_loadu_si128(from.add(2 * count * size - 16).cast());
            let last = match size {
                10 => _mm_srli_si128(ending, 6),
                12 => _mm_srli_si128(ending, 4),
                _ => ending,
            };
            let mut inputs = [_mm256_setzero_si256(); 3];
            for (index, input) in inputs[..count].iter_mut().enumerate() {
                let high = if index + 1 < count {
                    _mm_loadu_si128(from.add((count + index) * size).cast())
                } else {
                    last
                };
                *input = open_out::<DEPTH>(_mm256_set_m128i(
                    high,
                    _mm_loadu_si128(from.add(index * size).cast()),
                ));
            }
            let output = |index: usize| gather::<SHAPE>(&inputs, &table[index]);
            let alpha = _mm256_set1_epi32(if SHAPE == BGRA { 0xff << 24 } else { 0 });
            _mm256_storeu_si256(first.cast(), _mm256_or_si256(output(0), alpha));
            if SHAPE >= HALF {
                _mm256_storeu2_m128i(
                    third.cast(),
                    second.cast(),
                    _mm256_permute4x64_epi64(output(1), 0xd8),
                );
            } else if SHAPE == FULL {
                _mm256_storeu_si256(second.cast(), output(1));
            }
            if count == 3 {
                _mm256_storeu_si256(if SHAPE == FULL { third } else { lower }.cast(), output(2));
            }
        },
    );
}
