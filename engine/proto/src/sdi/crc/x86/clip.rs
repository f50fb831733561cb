//! Finding the reserved codes, and clipping them.

use super::step::{STEP, load_words, store_words};
use crate::sdi::crc::scalar::{HIGHEST_CODE, LOWEST_CODE};
use std::arch::x86_64::*;

/// The bytes of a register.
const VECTOR: usize = 32;
/// The whole groups in a register, as bytes.
const STRIDE: usize = 30;
/// The bytes that are read to search a register's groups: a register, and another a byte later.
pub const WINDOW: usize = VECTOR + 1;

/// For each byte of a run of groups, the bits of it that the word which starts there has. No word
/// starts in a group's fifth byte.
static WORD_BITS: [u8; VECTOR + 4] = {
    let mut masks = [0; VECTOR + 4];
    let mut at = 0;
    while at < masks.len() {
        masks[at] = [0xff, 0x3f, 0x0f, 0x03, 0][at % 5];
        at += 1;
    }
    masks
};

/// Whether whole groups have a reserved code. For a few groups it says that they may.
///
/// A code is reserved if its top eight bits are all the same. Their order does not matter for that,
/// so they are taken from their two bytes by a mask, and nothing is shifted.
#[target_feature(enable = "avx2")]
pub fn may_have_reserved(groups: &[u8]) -> bool {
    search(groups, |_| {})
}

/// The same, with `visit` called for where each register starts. Together they cover the groups.
#[inline]
#[target_feature(enable = "avx2")]
pub fn search(groups: &[u8], mut visit: impl FnMut(usize)) -> bool {
    let Some(last) = groups.last_chunk::<WINDOW>() else {
        return !groups.is_empty();
    };

    let masks = load(&WORD_BITS);
    let mut lowest = _mm256_set1_epi8(-1);
    let mut at = 0;
    while let Some(window) = groups[at..].first_chunk() {
        lowest = _mm256_min_epu8(lowest, top_bits_plus_one(window, masks));
        visit(at);
        at += STRIDE;
    }
    visit(groups.len() - VECTOR);

    // The last window ends with the groups, so it starts at the third byte of one.
    let last_masks = load(&WORD_BITS[2..]);
    has_wrapped(lowest, masks) || has_wrapped(top_bits_plus_one(last, last_masks), last_masks)
}

/// The top eight bits of each word in some order, plus one. That is 0 or 1 for a reserved code.
#[inline]
#[target_feature(enable = "avx2")]
fn top_bits_plus_one(window: &[u8; WINDOW], masks: __m256i) -> __m256i {
    let own = _mm256_and_si256(masks, load(window));
    let next = _mm256_andnot_si256(masks, load(&window[1..]));
    _mm256_add_epi8(_mm256_or_si256(own, next), _mm256_set1_epi8(1))
}

/// Whether any byte where a word starts is 0 or 1.
#[inline]
#[target_feature(enable = "avx2")]
fn has_wrapped(bytes: __m256i, masks: __m256i) -> bool {
    let is_low = _mm256_cmpeq_epi8(_mm256_min_epu8(bytes, _mm256_set1_epi8(1)), bytes);
    _mm256_testz_si256(is_low, masks) == 0
}

#[inline]
#[target_feature(enable = "avx2")]
fn load(bytes: &[u8]) -> __m256i {
    // SAFETY: the slice has the 32 bytes that are read.
    unsafe { _mm256_loadu_si256(bytes[..VECTOR].as_ptr().cast()) }
}

/// Clips whole steps, and returns how many words it changed.
#[target_feature(enable = "avx2")]
pub fn clip_steps(steps: &mut [[u8; STEP]]) -> u64 {
    let lowest = _mm256_set1_epi16(LOWEST_CODE as i16);
    let highest = _mm256_set1_epi16(HIGHEST_CODE as i16);
    let mut changed = 0;

    for step in steps {
        let words = load_words(step);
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
