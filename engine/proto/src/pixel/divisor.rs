//! Division by multiplying. Each packet needs several, one after another, before its first load can start.

#![cfg_attr(
    not(target_arch = "x86_64"),
    allow(dead_code, reason = "only the vector kernels round")
)]

#[derive(Debug, Clone, Copy)]
pub(crate) struct Divisor {
    pub value: usize,
    reciprocal: u64,
}

impl Divisor {
    pub fn new(value: usize) -> Self {
        Self {
            value,
            reciprocal: (1u64 << 32).div_ceil(value as u64),
        }
    }

    /// Exact while `dividend` times the divisor is below 2³², which holds for any line.
    #[inline(always)]
    pub fn divide(self, dividend: usize) -> usize {
        ((dividend as u64 * self.reciprocal) >> 32) as usize
    }

    #[inline(always)]
    pub fn round_down(self, dividend: usize) -> usize {
        self.divide(dividend) * self.value
    }
}
