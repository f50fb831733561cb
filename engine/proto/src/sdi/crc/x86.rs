//! The line CRC and the clipping with AVX2 and carry-less multiplication.
//!
//! A CRC is linear, so it is the XOR of what each piece of the message adds to it. A *piece* here
//! is four words of one stream, and it adds its 40 bits times x to the power of the bits that follow
//! it. Those weights come from a table, so no multiplication waits for another, and the sum is
//! reduced once at the end.
//!
//! A *step* is four groups. Each half of a register takes two of them, as a piece of chroma and a
//! piece of luma.
#![allow(unsafe_code)]

use super::scalar::{self, HIGHEST_CODE, LOWEST_CODE, Remainders, feed};
use crate::pixel::Level;
use std::arch::x86_64::*;

/// The bytes of a step.
const STEP: usize = 20;
/// The steps that the table of weights reaches over, which is a line of 1920 pixels.
const MAX_STEPS: usize = 240;
/// The bits below a word that lies at the top of a 16-bit lane.
const LIFT: i32 = 6;
/// Where a piece starts in its 64-bit lane.
const PIECE_START: i32 = 12;

/// The weights of a step's two pieces of each stream, in the low 64 bits of each half.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Weights([u64; 4]);

/// The weights of the last [`MAX_STEPS`] steps of a message, in the register's own bit order.
static WEIGHTS: [Weights; MAX_STEPS] = {
    let mut table = [Weights([0; 4]); MAX_STEPS];

    // The last piece has x^18, which is the register's taps.
    let mut weight = 0x23000;
    let mut piece = 2 * MAX_STEPS;
    while piece > 0 {
        piece -= 1;
        table[piece / 2].0[piece % 2 * 2] = weight as u64;
        weight = feed(feed(feed(feed(weight, 0), 0), 0), 0);
    }
    table
};

/// Proof that the processor has AVX2 and PCLMULQDQ.
#[derive(Debug, Clone, Copy)]
pub struct Kernel {
    /// It also has VPCLMULQDQ, which multiplies in both halves of a register at once.
    is_wide: bool,
}

impl Kernel {
    /// The fastest kernel that the processor has and `level` allows.
    #[inline]
    pub fn best(level: Level) -> Option<Self> {
        let is_usable = level >= Level::Avx2
            && is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("pclmulqdq");
        is_usable.then(|| Self {
            is_wide: is_x86_feature_detected!("vpclmulqdq"),
        })
    }

    /// Every kernel that the processor can run.
    #[cfg(test)]
    pub fn supported() -> impl Iterator<Item = Self> {
        let best = Self::best(Level::Avx2).into_iter();
        best.flat_map(|best| [best, Self { is_wide: false }])
    }

    /// The twin of [`scalar::update`].
    #[inline]
    pub fn update(self, remainders: &mut Remainders, groups: &[u8]) -> bool {
        let (steps, rest) = groups.as_chunks::<STEP>();
        let mut has_reserved = false;

        for run in steps.chunks(MAX_STEPS) {
            // SAFETY: a kernel is made only where the processor has its instructions.
            has_reserved |= unsafe {
                if self.is_wide {
                    update_wide(remainders, run)
                } else {
                    update_narrow(remainders, run)
                }
            };
        }
        has_reserved | scalar::update(remainders, rest)
    }

    /// The twin of [`scalar::clip`].
    pub fn clip(self, groups: &mut [u8]) -> u64 {
        let (steps, rest) = groups.as_chunks_mut::<STEP>();
        // SAFETY: a kernel is made only where the processor has its instructions.
        unsafe { clip_steps(steps) + scalar::clip(rest) }
    }
}

#[target_feature(enable = "avx2,pclmulqdq,vpclmulqdq")]
fn update_wide(remainders: &mut Remainders, steps: &[[u8; STEP]]) -> bool {
    update_with(remainders, steps, |pieces, weights| {
        [
            _mm256_clmulepi64_epi128::<0>(pieces, weights),
            _mm256_clmulepi64_epi128::<1>(pieces, weights),
        ]
    })
}

#[target_feature(enable = "avx2,pclmulqdq")]
fn update_narrow(remainders: &mut Remainders, steps: &[[u8; STEP]]) -> bool {
    update_with(remainders, steps, |pieces, weights| {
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

/// Takes in from 1 to [`MAX_STEPS`] steps. `multiply` gives the products of a step's chroma and of
/// its luma, each as two halves that are yet to be XORed.
///
/// It has no features of its own, so that it is inlined with `multiply` into a caller that has.
#[inline(always)]
fn update_with(
    remainders: &mut Remainders,
    steps: &[[u8; STEP]],
    multiply: impl Fn(__m256i, __m256i) -> [__m256i; 2],
) -> bool {
    let weights = &WEIGHTS[MAX_STEPS - steps.len()..];

    // SAFETY: both callers have AVX2, and each of the weights is 32 bytes that are so aligned.
    unsafe {
        let load = |weights: &Weights| _mm256_load_si256(weights.0.as_ptr().cast());
        let mut chroma = _mm256_setzero_si256();
        let mut luma = _mm256_setzero_si256();
        let mut lowest = _mm256_set1_epi16(-1);

        for (step, weights) in steps.iter().zip(weights) {
            let lifted = lifted_words(step);
            // Adding 4 wraps the reserved codes round to 0 to 7.
            let wrapped = _mm256_add_epi16(lifted, _mm256_set1_epi16(4 << LIFT));
            lowest = _mm256_min_epu16(lowest, wrapped);

            let products = multiply(pieces(lifted), load(weights));
            chroma = _mm256_xor_si256(chroma, products[0]);
            luma = _mm256_xor_si256(luma, products[1]);
        }

        // What came before counts as if it were XORed into the first piece.
        let earlier = _mm256_setr_epi64x(
            i64::from(remainders.chroma) << PIECE_START,
            i64::from(remainders.luma) << PIECE_START,
            0,
            0,
        );
        let products = multiply(earlier, load(&weights[0]));
        remainders.chroma = reduce(_mm256_xor_si256(chroma, products[0]));
        remainders.luma = reduce(_mm256_xor_si256(luma, products[1]));

        let eighths = _mm256_srli_epi16::<{ LIFT + 3 }>(lowest);
        _mm256_movemask_epi8(_mm256_cmpeq_epi16(eighths, _mm256_setzero_si256())) != 0
    }
}

/// A step's words, each at the top of a 16-bit lane with its neighbour's bits below it. Each half
/// has four of chroma and then four of luma.
#[inline]
#[target_feature(enable = "avx2")]
fn lifted_words(step: &[u8; STEP]) -> __m256i {
    // SAFETY: the step has 16 bytes from its start, and 16 from its fifth byte.
    let bytes = unsafe { _mm256_loadu2_m128i(step[4..].as_ptr().cast(), step.as_ptr().cast()) };

    #[rustfmt::skip]
    let gather = _mm256_setr_epi8(
        1, 0, 3, 2, 6, 5, 8, 7, 2, 1, 4, 3, 7, 6, 9, 8,
        7, 6, 9, 8, 12, 11, 14, 13, 8, 7, 10, 9, 13, 12, 15, 14,
    );
    let lift = _mm256_broadcastsi128_si256(_mm_setr_epi16(1, 16, 1, 16, 4, 64, 4, 64));
    _mm256_mullo_epi16(_mm256_shuffle_epi8(bytes, gather), lift)
}

/// Joins each four words into 40 bits from [`PIECE_START`] up, with the first word lowest.
#[inline]
#[target_feature(enable = "avx2")]
fn pieces(lifted: __m256i) -> __m256i {
    let words = _mm256_srli_epi16::<LIFT>(lifted);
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

#[inline]
#[target_feature(enable = "avx2")]
fn halves(register: __m256i) -> [__m128i; 2] {
    [
        _mm256_castsi256_si128(register),
        _mm256_extracti128_si256::<1>(register),
    ]
}

#[target_feature(enable = "avx2")]
fn clip_steps(steps: &mut [[u8; STEP]]) -> u64 {
    let lowest = _mm256_set1_epi16(LOWEST_CODE as i16);
    let highest = _mm256_set1_epi16(HIGHEST_CODE as i16);
    let mut changed = 0;

    for step in steps {
        let words = _mm256_srli_epi16::<LIFT>(lifted_words(step));
        let legal = _mm256_min_epu16(_mm256_max_epu16(words, lowest), highest);

        // The mask has two bits for each word that stays.
        let staying = _mm256_movemask_epi8(_mm256_cmpeq_epi16(words, legal));
        if staying != -1 {
            changed += u64::from(staying.count_zeros() / 2);
            store_words(legal, step);
        }
    }
    changed
}

/// Packs words that are in the order of [`lifted_words`], but not lifted.
#[inline]
#[target_feature(enable = "avx2")]
fn store_words(words: __m256i, step: &mut [u8; STEP]) {
    let both = _mm256_broadcastsi128_si256;
    let place = both(_mm_setr_epi16(64, 4, 64, 4, 16, 1, 16, 1));
    let placed = _mm256_mullo_epi16(words, place);

    // Most bytes have bits of both streams, so each stream is shuffled alone. -1 gives a zero.
    #[rustfmt::skip]
    let scatter = [
        _mm_setr_epi8(1, 0, 3, 2, -1, 5, 4, 7, 6, -1, -1, -1, -1, -1, -1, -1),
        _mm_setr_epi8(-1, 9, 8, 11, 10, -1, 13, 12, 15, 14, -1, -1, -1, -1, -1, -1),
    ];
    let packed = _mm256_or_si256(
        _mm256_shuffle_epi8(placed, both(scatter[0])),
        _mm256_shuffle_epi8(placed, both(scatter[1])),
    );

    let [first, second] = halves(packed);
    let start = _mm_or_si128(first, _mm_slli_si128::<10>(second));
    let end = _mm_cvtsi128_si32(_mm_srli_si128::<6>(second));
    // SAFETY: the step has the 16 bytes that are written.
    unsafe { _mm_storeu_si128(step.as_mut_ptr().cast(), start) };
    step[16..].copy_from_slice(&end.to_le_bytes());
}
