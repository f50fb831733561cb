//! The XOR of packets, on the vector unit.

use crate::pixel::{Level, widened};

/// XORs `bytes` into the start of `sum`.
#[inline]
pub fn xor_into(level: Level, sum: &mut [u8], bytes: &[u8]) {
    widened(
        level,
        #[inline(always)]
        || {
            for (sum, byte) in sum.iter_mut().zip(bytes) {
                *sum ^= byte;
            }
        },
    );
}
