//! The line CRC and the clipping with AVX2.
//!
//! A line is made short by [`fold`] as it comes, and [`multiply`] takes the CRC of what is left.
#![allow(unsafe_code)]

mod clip;
mod fold;
mod multiply;
mod step;

use super::scalar::{self, Remainders};
use crate::pixel::Level;
use fold::Fold;
use step::STEP;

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

    /// The twin of [`scalar::clip`].
    #[inline]
    pub fn clip(self, groups: &mut [u8]) -> u64 {
        // SAFETY: a kernel is made only where the processor has its instructions.
        unsafe {
            if !clip::may_have_reserved(groups) {
                return 0;
            }
            let (steps, rest) = groups.as_chunks_mut::<STEP>();
            clip::clip_steps(steps) + scalar::clip(rest)
        }
    }
}

/// The twin of [`Remainders`].
#[derive(Debug, Clone)]
pub struct Crc {
    kernel: Kernel,
    fold: Fold,
}

impl Crc {
    /// A CRC of no words yet.
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            fold: Fold::new(),
        }
    }

    /// Takes in packed groups.
    #[inline]
    pub fn update(&mut self, groups: &[u8]) {
        // SAFETY: a kernel is made only where the processor has its instructions.
        unsafe { self.fold.extend(groups) };
    }

    /// Takes them in if it is sure that they have no reserved code, and returns whether it did.
    #[inline]
    pub fn update_if_legal(&mut self, groups: &[u8]) -> bool {
        // SAFETY: a kernel is made only where the processor has its instructions.
        unsafe { self.fold.extend_if_legal(groups) }
    }

    /// The CRCs of all that has been taken in.
    pub fn remainders(&self) -> Remainders {
        let folded = self.fold.folded();
        // SAFETY: a kernel is made only where the processor has its instructions.
        unsafe {
            if self.kernel.is_wide {
                multiply::crc_wide(&folded)
            } else {
                multiply::crc_narrow(&folded)
            }
        }
    }

    /// Forgets all that has been taken in.
    #[inline]
    pub fn reset(&mut self) {
        self.fold.reset();
    }
}
