//! Between a line of v210 and the downscaler's strands, with AVX2.

use super::{ZERO_BYTE, both_halves, prefetch_at};
use crate::pixel::halve::{FRACTION, STEP, strand_sample};
use std::arch::x86_64::*;

/// For each strand: a shuffle of the first and of the second block of six pixels, and what lifts each sample to
/// the top of its word.
const SPLIT: [[[u8; 16]; 3]; 4] = {
    let (mut table, mut index) = ([[[ZERO_BYTE; 16]; 3]; 4], 0);
    while index < 24 {
        let (strand, at) = (index / 6, index % 6);
        let sample = strand_sample(strand, at);
        let (block, bit) = (sample / 12, sample % 12 / 3 * 32 + sample % 3 * 10);
        (
            table[strand][block][2 * at],
            table[strand][block][2 * at + 1],
        ) = ((bit / 8) as u8, (bit / 8 + 1) as u8);
        (table[strand][2][2 * at], table[strand][2][2 * at + 1]) = (1 << (6 - bit % 8), 0);
        index += 1;
    }
    table
};

/// From chroma and from luma: the first and third sample of each word of a block, and the second.
const JOIN: [[[u8; 16]; 2]; 2] = {
    let (mut table, mut sample) = ([[[ZERO_BYTE; 16]; 2]; 2], 0);
    while sample < 12 {
        let (row, at) = (
            &mut table[sample % 3 % 2][sample % 2],
            sample / 3 * 4 + sample % 3 / 2 * 2,
        );
        (row[at], row[at + 1]) = ((sample / 2 * 2) as u8, (sample / 2 * 2 + 1) as u8);
        sample += 1;
    }
    table
};

/// Each strand needs room for four samples more than the line gives it.
#[target_feature(enable = "avx2")]
pub fn split(line: &[u8], strands: [&mut [i16]; 4]) {
    let steps = line.as_chunks::<64>().0;
    let strands = strands.map(|strand| strand[..steps.len() * STEP / 2 + 4].as_mut_ptr());
    let (close_up, kept) = (
        _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 7, 7),
        _mm256_set1_epi16(0x3ff << FRACTION),
    );
    for (step, bytes) in steps.iter().enumerate() {
        let from = bytes.as_ptr();
        prefetch_at(from);
        // SAFETY: the four blocks are the step's 64 bytes.
        let [first, second] = [0, 16].map(|at| unsafe {
            _mm256_loadu2_m128i(from.add(at + 32).cast(), from.add(at).cast())
        });
        for (strand, [of_first, of_second, lift]) in strands.iter().zip(&SPLIT) {
            let words = _mm256_or_si256(
                _mm256_shuffle_epi8(first, both_halves(of_first)),
                _mm256_shuffle_epi8(second, both_halves(of_second)),
            );
            let lifted = _mm256_srli_epi16(
                _mm256_mullo_epi16(words, both_halves(lift)),
                6 - FRACTION as i32,
            );
            let samples = _mm256_permutevar8x32_epi32(_mm256_and_si256(lifted, kept), close_up);
            // SAFETY: the strand holds the step's twelve samples, and four more.
            unsafe { _mm256_storeu_si256(strand.add(step * STEP / 2).cast(), samples) };
        }
    }
}

/// `chroma` and `luma` each need two samples more than the line takes.
#[target_feature(enable = "avx2")]
pub fn join(chroma: &[i16], luma: &[i16], line: &mut [u8]) {
    let steps = line.as_chunks_mut::<32>().0;
    let sources = [chroma, luma].map(|samples| samples[..steps.len() * 12 + 2].as_ptr());
    for (step, bytes) in steps.iter_mut().enumerate() {
        // SAFETY: eight samples are read at each of the step's two blocks, of which the last two are spare.
        let [chroma, luma] = sources.map(|from| unsafe {
            _mm256_loadu2_m128i(from.add(step * 12 + 6).cast(), from.add(step * 12).cast())
        });
        let pick = |[of_chroma, of_luma]: &[[u8; 16]; 2]| {
            _mm256_or_si256(
                _mm256_shuffle_epi8(chroma, both_halves(of_chroma)),
                _mm256_shuffle_epi8(luma, both_halves(of_luma)),
            )
        };
        let outer = _mm256_mullo_epi16(pick(&JOIN[0]), _mm256_set1_epi32(16 << 16 | 1));
        let words = _mm256_or_si256(outer, _mm256_slli_epi32(pick(&JOIN[1]), 10));
        // SAFETY: the step is 32 bytes.
        unsafe { _mm256_storeu_si256(bytes.as_mut_ptr().cast(), words) };
    }
}
