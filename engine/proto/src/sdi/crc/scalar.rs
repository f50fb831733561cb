//! The line CRC and the clipping, a word at a time.

use crate::sdi::words::{pack, unpack};

/// The lowest code that a picture word may have.
pub const LOWEST_CODE: u16 = 4;
/// The highest code that a picture word may have.
pub const HIGHEST_CODE: u16 = 1019;

/// The running CRCs of a line's two streams.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Remainders {
    pub chroma: u32,
    pub luma: u32,
}

/// Feeds the low ten bits of `word` to the register of x^18 + x^5 + x^4 + 1, from b0 up.
///
/// The register shifts right, and its taps are bits 17, 13 and 12. None of them reaches bit 0
/// within ten shifts, so the ten feedback bits are known at once.
#[inline(always)]
pub const fn feed(register: u32, word: u32) -> u32 {
    let feedback = (register ^ word) & 0x3ff;
    (register >> 10) ^ (feedback << 8) ^ (feedback << 4) ^ (feedback << 3)
}

/// Takes in packed groups.
#[inline]
pub fn update(remainders: &mut Remainders, groups: &[u8]) {
    for group in groups.as_chunks().0 {
        let [cb, y0, cr, y1] = unpack(*group).map(u32::from);
        remainders.chroma = feed(feed(remainders.chroma, cb), cr);
        remainders.luma = feed(feed(remainders.luma, y0), y1);
    }
}

/// Clips packed groups, and returns how many words it changed.
pub fn clip(groups: &mut [u8]) -> u64 {
    let mut changed = 0;
    for group in groups.as_chunks_mut().0 {
        let mut words = unpack(*group);
        for word in &mut words {
            let legal = (*word).clamp(LOWEST_CODE, HIGHEST_CODE);
            changed += u64::from(legal != *word);
            *word = legal;
        }
        *group = pack(words);
    }
    changed
}
