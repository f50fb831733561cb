//! The CRC of a folded line, by carry-less multiplication.
//!
//! A CRC is linear, so it is the XOR of what each piece of the message adds to it. A *piece* here
//! is four words of one stream, and it adds its 40 bits times x to the power of the bits that follow
//! it. Those weights come from a table, so no multiplication waits for another, and the sum is
//! reduced once at the end.

use super::fold::FOLDED;
use super::step::{STEP, halves, load_words};
use crate::sdi::crc::scalar::{Remainders, feed};
use std::arch::x86_64::*;

/// The steps of a folded line.
const STEPS: usize = FOLDED / STEP;
/// Where a piece starts in its 64-bit lane.
const PIECE_START: i32 = 12;

/// The weights of a step's two pieces of each stream, in the low 64 bits of each half.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Weights([u64; 4]);

/// The weights of each step, in the register's own bit order.
static WEIGHTS: [Weights; STEPS] = {
    let mut table = [Weights([0; 4]); STEPS];

    // The last piece has x^18, which is the register's taps.
    let mut weight = 0x23000;
    let mut piece = 2 * STEPS;
    while piece > 0 {
        piece -= 1;
        table[piece / 2].0[piece % 2 * 2] = weight as u64;
        weight = feed(feed(feed(feed(weight, 0), 0), 0), 0);
    }
    table
};

/// Returns the CRCs, multiplying in both halves of a register at once.
#[target_feature(enable = "avx2,pclmulqdq,vpclmulqdq")]
pub fn crc_wide(folded: &[u8; FOLDED]) -> Remainders {
    crc_with(folded, |pieces, weights| {
        [
            _mm256_clmulepi64_epi128::<0>(pieces, weights),
            _mm256_clmulepi64_epi128::<1>(pieces, weights),
        ]
    })
}

/// The same, a half at a time.
#[target_feature(enable = "avx2,pclmulqdq")]
pub fn crc_narrow(folded: &[u8; FOLDED]) -> Remainders {
    crc_with(folded, |pieces, weights| {
        let [first, second] = halves(pieces);
        let [first_weight, second_weight] = halves(weights);
        let chroma = _mm_xor_si128(
            _mm_clmulepi64_si128::<0>(first, first_weight),
            _mm_clmulepi64_si128::<0>(second, second_weight),
        );
        let luma = _mm_xor_si128(
            _mm_clmulepi64_si128::<1>(first, first_weight),
            _mm_clmulepi64_si128::<1>(second, second_weight),
        );
        [_mm256_zextsi128_si256(chroma), _mm256_zextsi128_si256(luma)]
    })
}

/// `multiply` gives the products of a step's chroma and of its luma, each as two halves that are
/// yet to be XORed.
///
/// It has no features of its own, so that it is inlined with `multiply` into a caller that has.
#[inline(always)]
fn crc_with(
    folded: &[u8; FOLDED],
    multiply: impl Fn(__m256i, __m256i) -> [__m256i; 2],
) -> Remainders {
    // SAFETY: both callers have AVX2, and each of the weights is 32 bytes that are so aligned.
    unsafe {
        let load = |weights: &Weights| _mm256_load_si256(weights.0.as_ptr().cast());
        let mut chroma = _mm256_setzero_si256();
        let mut luma = _mm256_setzero_si256();

        for (step, weights) in folded.as_chunks().0.iter().zip(&WEIGHTS) {
            let products = multiply(pieces(load_words(step)), load(weights));
            chroma = _mm256_xor_si256(chroma, products[0]);
            luma = _mm256_xor_si256(luma, products[1]);
        }

        Remainders {
            chroma: reduce(chroma),
            luma: reduce(luma),
        }
    }
}

/// Joins each four words into 40 bits from [`PIECE_START`] up, with the first word lowest.
#[inline]
#[target_feature(enable = "avx2")]
fn pieces(words: __m256i) -> __m256i {
    let pairs = _mm256_madd_epi16(words, _mm256_set1_epi32(1024 << 16 | 1));
    _mm256_sllv_epi32(pairs, _mm256_set1_epi64x(PIECE_START.into()))
}

/// The remainder of a sum of products.
#[inline]
#[target_feature(enable = "avx2")]
fn reduce(products: __m256i) -> u32 {
    let [first, second] = halves(products);
    let sum = _mm_xor_si128(first, second);
    let low = _mm_cvtsi128_si64(sum) as u64;
    let high = _mm_extract_epi64::<1>(sum) as u64;

    // The sum has 57 bits. With a zero before them, they are four words to feed, and 18 bits that
    // are below x^18 already.
    let bits = low >> (PIECE_START - 1) | high << (64 - (PIECE_START - 1));
    let mut register = 0;
    for shift in [0, 10, 20, 30] {
        register = feed(register, (bits >> shift) as u32);
    }
    register ^ (bits >> 40) as u32
}
