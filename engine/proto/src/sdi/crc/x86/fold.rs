//! Folding a line into 120 groups that have the same CRC, with XOR alone.
//!
//! A group moves each stream on by 20 bits, so let y = x^20. The CRC's polynomial divides
//! y^60 + y^16 + y^3 + 1, as a search of the multiples with four terms finds, and so its square,
//! y^120 + y^32 + y^6 + 1. So a message keeps its CRC if any group is removed, and XORed into those
//! 88, 114 and 120 places after it. Doing that to each group in turn leaves only the last 120. Each
//! bit keeps its place within its group, so nothing is unpacked, and both streams are folded at once.

use super::clip;
use crate::sdi::words::GROUP_BYTES;
use std::arch::x86_64::*;

/// The bytes that are left.
pub const FOLDED: usize = 120 * GROUP_BYTES;
/// How far on each byte is XORed. At half these distances, loads wait for the stores before them.
const TAPS: [usize; 3] = [88 * GROUP_BYTES, 114 * GROUP_BYTES, FOLDED];
/// The bytes of a register.
const VECTOR: usize = 32;
/// Room for the zeros before a message, and for a line of 1920 pixels with its EAV.
const CAPACITY: usize = 5440;

/// A message that is folded as it comes, in runs of any length.
#[derive(Debug, Clone)]
#[repr(C, align(32))]
pub struct Fold {
    /// Each byte with all that has been XORed into it. Only the last [`FOLDED`] matter.
    sums: [u8; CAPACITY],
    /// Where the message ends, which is never less than [`FOLDED`].
    end: usize,
}

impl Fold {
    /// An empty message, which has the CRC of any number of zeros.
    pub fn new() -> Self {
        Self {
            sums: [0; CAPACITY],
            end: FOLDED,
        }
    }

    /// Empties the message.
    #[inline]
    pub fn reset(&mut self) {
        self.sums[..FOLDED].fill(0);
        self.end = FOLDED;
    }

    /// Adds bytes to the message.
    #[target_feature(enable = "avx2")]
    pub fn extend(&mut self, groups: &[u8]) {
        for run in groups.chunks(CAPACITY - FOLDED) {
            if self.end + run.len() > CAPACITY {
                self.sums.copy_within(self.end - FOLDED..self.end, 0);
                self.end = FOLDED;
            }

            // A whole register is written, so a run that is shorter goes a byte at a time.
            let misalignment = self.end % VECTOR;
            let sums = &mut self.sums[self.end - FOLDED..self.end + run.len()];
            if run.len() < VECTOR {
                add_bytes(sums, run);
            } else {
                add_vectors(sums, run, VECTOR - misalignment);
            }
            self.end += run.len();
        }
    }

    /// Does the same while it searches them, and takes them back unless they surely have no reserved
    /// code. Returns whether they stay.
    #[target_feature(enable = "avx2")]
    pub fn extend_if_legal(&mut self, groups: &[u8]) -> bool {
        if groups.len() < clip::WINDOW || self.end + groups.len() > CAPACITY {
            return false;
        }
        let sums = &mut self.sums[self.end - FOLDED..self.end + groups.len()];

        // SAFETY: the processor has AVX2, and the search visits only whole registers of the groups.
        let is_legal = !clip::search(groups, |at| unsafe { add_vector(sums, groups, at) });
        if is_legal {
            self.end += groups.len();
        }
        is_legal
    }

    /// Returns the groups that have the CRC of the whole message.
    #[inline]
    pub fn folded(&self) -> [u8; FOLDED] {
        let sums = self.sums[..self.end].last_chunk().expect("the zeros");

        // These groups stay, so what they have added to each other is taken out again.
        let mut folded = *sums;
        for tap in TAPS {
            for (byte, earlier) in folded[tap..].iter_mut().zip(sums) {
                *byte ^= earlier;
            }
        }
        folded
    }
}

/// Writes the sums of a run, after the [`FOLDED`] that `sums` starts with.
#[inline]
fn add_bytes(sums: &mut [u8], run: &[u8]) {
    for (at, byte) in (FOLDED..).zip(run) {
        sums[at] = byte ^ sums[at - TAPS[0]] ^ sums[at - TAPS[1]] ^ sums[at - TAPS[2]];
    }
}

/// The same for a run of a register or more, whose sums are aligned from its byte `aligned` on.
///
/// The first register and the last overlap their neighbours, which only writes some sums twice.
#[inline]
#[target_feature(enable = "avx2")]
fn add_vectors(sums: &mut [u8], run: &[u8], aligned: usize) {
    assert!(run.len() >= VECTOR && sums.len() == FOLDED + run.len());
    let last = run.len() - VECTOR;

    // SAFETY: the processor has AVX2, and no place is beyond `last`.
    unsafe {
        add_vector(sums, run, 0);
        let mut at = aligned;
        while at < last {
            add_vector(sums, run, at);
            at += VECTOR;
        }
        add_vector(sums, run, last);
    }
}

/// Writes the sums of one register of a run.
///
/// # Safety
/// The processor has AVX2, the run has a register at `at`, and `sums` is [`FOLDED`] longer than it.
#[inline(always)]
unsafe fn add_vector(sums: &mut [u8], run: &[u8], at: usize) {
    // SAFETY: as the caller promises. The taps reach back no further than the start of `sums`.
    unsafe {
        let place = sums.as_mut_ptr().add(FOLDED + at);
        let mut sum = _mm256_loadu_si256(run.as_ptr().add(at).cast());
        for tap in TAPS {
            sum = _mm256_xor_si256(sum, _mm256_loadu_si256(place.sub(tap).cast()));
        }
        _mm256_storeu_si256(place.cast(), sum);
    }
}
