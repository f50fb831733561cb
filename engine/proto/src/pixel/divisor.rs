//! Division by multiplying. Each packet needs several, one after another, before its first load can
//! start.

#![cfg_attr(
    not(target_arch = "x86_64"),
    allow(dead_code, reason = "only the vector kernels round")
)]

/// A number to divide by, with its reciprocal worked out beforehand.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Divisor {
    /// The number itself.
    pub value: usize,
    /// 2³² divided by the number, rounded up.
    reciprocal: u64,
}

impl Divisor {
    /// Prepares to divide by `value`, which must not be zero.
    pub fn new(value: usize) -> Self {
        Self {
            value,
            reciprocal: (1u64 << 32).div_ceil(value as u64),
        }
    }

    /// The quotient, rounded down. It is exact while `dividend` times the divisor is below 2³²,
    /// which holds for any line.
    #[inline(always)]
    pub fn divide(self, dividend: usize) -> usize {
        ((dividend as u64 * self.reciprocal) >> 32) as usize
    }

    /// The largest multiple of the divisor that does not exceed `dividend`.
    #[inline(always)]
    pub fn round_down(self, dividend: usize) -> usize {
        self.divide(dividend) * self.value
    }
}
