//! Which pixel groups of a frame have arrived. While they come in order, that is a single number.

use std::ops::Range;

pub struct Coverage {
    total: usize,
    count: usize,
    /// While true, the groups that have arrived are the first `count`, and `bits` means nothing.
    in_order: bool,
    bits: Vec<u64>,
}

impl Coverage {
    pub fn new(total: usize) -> Self {
        Self {
            total,
            count: 0,
            in_order: true,
            bits: vec![u64::MAX; total.div_ceil(64)],
        }
    }

    pub fn clear(&mut self) {
        (self.count, self.in_order) = (0, true);
    }

    #[inline]
    pub fn add(&mut self, groups: Range<usize>) {
        if self.in_order && groups.start == self.count {
            self.count = groups.end;
            return;
        }
        self.use_bits();
        self.set(groups);
    }

    pub fn is_complete(&self) -> bool {
        self.count == self.total
    }

    /// The groups before the first that has arrived.
    pub fn missing_at_start(&self) -> usize {
        if !self.in_order {
            self.find(0, 0)
        } else if self.count > 0 {
            0
        } else {
            self.total
        }
    }

    /// The packets that would cover the frame, if `packets` have covered this much.
    pub fn scale(&self, packets: usize) -> usize {
        packets * self.total / self.count.max(1)
    }

    /// The mean groups in each of that many packets.
    pub fn groups_in_each(&self, packets: usize) -> usize {
        self.count / packets.max(1)
    }

    /// Calls `missing` with each run of groups that has not arrived.
    pub fn gaps(&mut self, mut missing: impl FnMut(Range<usize>)) {
        self.use_bits();
        let mut start = self.find(0, u64::MAX);
        while start < self.total {
            let end = self.find(start, 0);
            missing(start..end);
            start = self.find(end, u64::MAX);
        }
    }

    /// The first group from `at` on whose bit differs from those of `skip`.
    fn find(&self, mut at: usize, skip: u64) -> usize {
        while at < self.total {
            match (self.bits[at / 64] ^ skip) >> (at % 64) {
                0 => at = (at / 64 + 1) * 64,
                differing => return (at + differing.trailing_zeros() as usize).min(self.total),
            }
        }
        self.total
    }

    fn use_bits(&mut self) {
        if std::mem::take(&mut self.in_order) {
            self.bits.fill(0);
            let arrived = std::mem::take(&mut self.count);
            self.set(0..arrived);
        }
    }

    fn set(&mut self, Range { mut start, end }: Range<usize>) {
        while start < end {
            let width = (end - start).min(64 - start % 64);
            let (word, mask) = (
                &mut self.bits[start / 64],
                u64::MAX >> (64 - width) << (start % 64),
            );
            self.count += (mask & !*word).count_ones() as usize;
            *word |= mask;
            start += width;
        }
    }
}
