//! AVX2's byte shuffle, on which its kernels are built.
//!
//! `_mm256_shuffle_epi8` treats a register as two separate halves of 16 bytes. For each byte of the
//! result, a table names the byte of the same half that it is copied from.

use std::arch::x86_64::*;

/// The table of a shuffle of one half, or any other 16 bytes that both halves are given.
pub type Half = [u8; 16];

/// The entry of a shuffle's table that gives a zero, so that the results of several can be ORed.
pub const ZERO_BYTE: u8 = 0x80;

/// A register with the same 16 bytes in each half.
#[inline]
#[target_feature(enable = "avx2")]
pub fn both_halves(bytes: &Half) -> __m256i {
    // SAFETY: it holds the 16 bytes that are read.
    _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) })
}
