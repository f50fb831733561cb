//! Unpacking and packing a *step* of four groups, two in each half of a register.

use std::arch::x86_64::*;

/// The bytes of a step.
pub const STEP: usize = 20;
/// The bits below a word that lies at the top of a 16-bit lane.
const LIFT: i32 = 6;

/// A step's words. Each half has four of chroma and then four of luma.
#[inline]
#[target_feature(enable = "avx2")]
pub fn load_words(step: &[u8; STEP]) -> __m256i {
    // SAFETY: the step has 16 bytes from its start, and 16 from its fifth byte.
    let bytes = unsafe { _mm256_loadu2_m128i(step[4..].as_ptr().cast(), step.as_ptr().cast()) };

    #[rustfmt::skip]
    let gather = _mm256_setr_epi8(
        1, 0, 3, 2, 6, 5, 8, 7, 2, 1, 4, 3, 7, 6, 9, 8,
        7, 6, 9, 8, 12, 11, 14, 13, 8, 7, 10, 9, 13, 12, 15, 14,
    );

    // Lifting each word to the top of its lane drops the bits above it, and the shift those below.
    let lift = _mm256_broadcastsi128_si256(_mm_setr_epi16(1, 16, 1, 16, 4, 64, 4, 64));
    _mm256_srli_epi16::<LIFT>(_mm256_mullo_epi16(_mm256_shuffle_epi8(bytes, gather), lift))
}

/// Packs words that are in the order of [`load_words`].
#[inline]
#[target_feature(enable = "avx2")]
pub fn store_words(words: __m256i, step: &mut [u8; STEP]) {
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

/// A register's low half and its high half.
#[inline]
#[target_feature(enable = "avx2")]
pub fn halves(register: __m256i) -> [__m128i; 2] {
    [
        _mm256_castsi256_si128(register),
        _mm256_extracti128_si256::<1>(register),
    ]
}
