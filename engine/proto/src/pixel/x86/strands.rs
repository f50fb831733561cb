//! Between a line of v210 and the downscaler's [strands](crate::pixel::strand), with AVX2.
//!
//! A block of v210 is 16 bytes: four words of three samples each, which make six pixels.

use super::cache::prefetch_frame;
use super::shuffle::{Half, ZERO_BYTE, both_halves};
use crate::pixel::level::Level;
use crate::pixel::strand::{FRACTION, STEP_BYTES, STEP_PIXELS, strand_sample};
use std::arch::x86_64::*;

const BLOCK_SAMPLES: usize = 12;
/// The bits of a 16-bit word that a 10-bit sample leaves free.
const SPARE_BITS: usize = 6;

/// How one strand takes its six samples from two blocks.
#[derive(Clone, Copy)]
struct Split {
    /// For each block, a shuffle that brings the two bytes of each wanted sample into its word.
    of_block: [Half; 2],
    /// Multipliers that lift each sample to the top of its word.
    lift: Half,
}

const SPLITS: [Split; 4] = [Split::new(0), Split::new(1), Split::new(2), Split::new(3)];

impl Split {
    const fn new(strand: usize) -> Self {
        let mut of_block = [[ZERO_BYTE; 16]; 2];
        let mut lift = [ZERO_BYTE; 16];

        let mut at = 0;
        while at < 6 {
            let sample = strand_sample(strand, at);
            let block = sample / BLOCK_SAMPLES;
            let bit = sample % BLOCK_SAMPLES / 3 * 32 + sample % 3 * 10;

            of_block[block][2 * at] = (bit / 8) as u8;
            of_block[block][2 * at + 1] = (bit / 8 + 1) as u8;
            lift[2 * at] = 1 << (SPARE_BITS - bit % 8);
            lift[2 * at + 1] = 0;
            at += 1;
        }
        Self { of_block, lift }
    }
}

/// Two shuffles that together bring some of a block's samples into the halves of its 32-bit words.
struct Join {
    of_chroma: Half,
    of_luma: Half,
}

/// Each word's first sample in its low half, and its third in its high half.
const OUTER: Join = Join::new(Some(0), Some(2));
/// Each word's second sample in its low half.
const MIDDLE: Join = Join::new(Some(1), None);

impl Join {
    /// `low` and `high` say which of a word's three samples goes in each of its halves.
    const fn new(low: Option<usize>, high: Option<usize>) -> Self {
        let mut join = Self {
            of_chroma: [ZERO_BYTE; 16],
            of_luma: [ZERO_BYTE; 16],
        };

        let mut half = 0;
        while half < 8 {
            let wanted = if half % 2 == 0 { low } else { high };
            if let Some(within_word) = wanted {
                // In the wire's order, chroma and luma take turns.
                let sample = half / 2 * 3 + within_word;
                let shuffle = if sample % 2 == 0 {
                    &mut join.of_chroma
                } else {
                    &mut join.of_luma
                };
                shuffle[2 * half] = (sample / 2 * 2) as u8;
                shuffle[2 * half + 1] = (sample / 2 * 2 + 1) as u8;
            }
            half += 1;
        }
        join
    }
}

/// Deals a line of v210 to the downscaler's strands. Returns false if that is left to the caller.
pub fn split_strands(level: Level, line: &[u8], strands: [&mut [i16]; 4]) -> bool {
    if level.min(Level::supported()) == Level::Scalar {
        return false;
    }
    // SAFETY: every level above the scalar one has AVX2.
    unsafe { split(line, strands) };
    true
}

/// Makes a line of v210 from 10-bit codes. Returns false if that is left to the caller.
pub fn join_strands(level: Level, chroma: &[i16], luma: &[i16], line: &mut [u8]) -> bool {
    if level.min(Level::supported()) == Level::Scalar {
        return false;
    }
    // SAFETY: every level above the scalar one has AVX2.
    unsafe { join(chroma, luma, line) };
    true
}

/// Deals four blocks a step. Each strand needs room for four samples more than the line gives it.
#[target_feature(enable = "avx2")]
fn split(line: &[u8], strands: [&mut [i16]; 4]) {
    let (steps, _) = line.as_chunks::<STEP_BYTES>();
    let strands = strands.map(|strand| strand[..steps.len() * STEP_PIXELS / 2 + 4].as_mut_ptr());
    // Each half of a register yields six samples, in three 32-bit words. This puts them together.
    let close_up = _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 7, 7);
    let sample_bits = _mm256_set1_epi16(0x3ff << FRACTION);

    for (step, bytes) in steps.iter().enumerate() {
        let from = bytes.as_ptr();
        prefetch_frame(from);

        // The low halves get blocks 0 and 1, and the high halves blocks 2 and 3.
        // SAFETY: the four blocks are the step's 64 bytes.
        let [first, second] = [0, 16].map(|at| unsafe {
            _mm256_loadu2_m128i(from.add(at + 32).cast(), from.add(at).cast())
        });

        for (strand, split) in strands.iter().zip(&SPLITS) {
            let words = _mm256_or_si256(
                _mm256_shuffle_epi8(first, both_halves(&split.of_block[0])),
                _mm256_shuffle_epi8(second, both_halves(&split.of_block[1])),
            );
            let lifted = _mm256_mullo_epi16(words, both_halves(&split.lift));
            let scaled = _mm256_srli_epi16(lifted, SPARE_BITS as i32 - FRACTION as i32);
            let samples =
                _mm256_permutevar8x32_epi32(_mm256_and_si256(scaled, sample_bits), close_up);
            // SAFETY: the strand holds the step's twelve samples, and four more.
            unsafe { _mm256_storeu_si256(strand.add(step * STEP_PIXELS / 2).cast(), samples) };
        }
    }
}

/// Makes two blocks a step. `chroma` and `luma` each need two samples more than the line takes.
#[target_feature(enable = "avx2")]
fn join(chroma: &[i16], luma: &[i16], line: &mut [u8]) {
    let (steps, _) = line.as_chunks_mut::<32>();
    let sources = [chroma, luma].map(|samples| samples[..steps.len() * 12 + 2].as_ptr());

    for (step, bytes) in steps.iter_mut().enumerate() {
        // SAFETY: eight samples are read at each of the step's two blocks, of which the last two
        // are spare.
        let [chroma, luma] = sources.map(|from| unsafe {
            _mm256_loadu2_m128i(from.add(step * 12 + 6).cast(), from.add(step * 12).cast())
        });
        let pick = |join: &Join| {
            _mm256_or_si256(
                _mm256_shuffle_epi8(chroma, both_halves(&join.of_chroma)),
                _mm256_shuffle_epi8(luma, both_halves(&join.of_luma)),
            )
        };

        // The first sample stays at bit 0. The third is at bit 16, and times 16 is at bit 20.
        let outer = _mm256_mullo_epi16(pick(&OUTER), _mm256_set1_epi32(16 << 16 | 1));
        let words = _mm256_or_si256(outer, _mm256_slli_epi32(pick(&MIDDLE), 10));
        // SAFETY: the step is 32 bytes.
        unsafe { _mm256_storeu_si256(bytes.as_mut_ptr().cast(), words) };
    }
}
