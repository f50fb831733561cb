//! Which pixel groups of a frame have arrived.
//!
//! A frame is whole when every group has come. Counting packets would not tell that, since a
//! sender may cut its frames as it likes, and its segments may overlap.
//!
//! Groups are numbered in the order in which they are sent. While they also arrive in that order,
//! which is nearly always, the coverage is a single number and a packet costs one comparison. The
//! first packet out of order turns it into a bitmap for the rest of the frame.
//!
//! ```text
//! Prefix   ################................   count = 16
//! Bitmap   ################....########....   count = 24, gaps 16..20 and 28..32
//! ```

use std::ops::Range;

const WORD_BITS: usize = u64::BITS as usize;

/// How the groups that have arrived are recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// They are the first `count`, and the bitmap means nothing.
    Prefix,
    /// Each has its bit set.
    Bitmap,
}

/// The set of a frame's pixel groups that have arrived.
pub struct Coverage {
    /// The groups in the frame.
    total: usize,
    /// The groups that have arrived.
    count: usize,
    form: Form,
    bitmap: Vec<u64>,
}

impl Coverage {
    /// Makes an empty coverage for a frame of `total` groups.
    pub fn new(total: usize) -> Self {
        Self {
            total,
            count: 0,
            form: Form::Prefix,
            // Ones, so that every page is touched now and not on the packet path.
            bitmap: vec![u64::MAX; total.div_ceil(WORD_BITS)],
        }
    }

    /// Empties it for another frame.
    pub fn clear(&mut self) {
        self.count = 0;
        self.form = Form::Prefix;
    }

    /// Records that these groups have arrived. Some may have arrived before.
    #[inline]
    pub fn add(&mut self, groups: Range<usize>) {
        if self.form == Form::Prefix && groups.start == self.count {
            self.count = groups.end;
            return;
        }
        self.switch_to_bitmap();
        self.set_bits(groups);
    }

    /// Returns whether every group has arrived.
    pub fn is_complete(&self) -> bool {
        self.count == self.total
    }

    /// Returns how many groups lie before the first that has arrived.
    pub fn missing_at_start(&self) -> usize {
        match self.form {
            Form::Bitmap => self.next_arrived(0),
            Form::Prefix if self.count > 0 => 0,
            Form::Prefix => self.total,
        }
    }

    /// Estimates the packets in the whole frame, given that `packets` have covered this much.
    pub fn estimate_frame_packets(&self, packets: usize) -> usize {
        packets * self.total / self.count.max(1)
    }

    /// Returns the mean groups in a packet, given that `packets` have covered this much.
    pub fn groups_per_packet(&self, packets: usize) -> usize {
        self.count / packets.max(1)
    }

    /// Calls `visit` with each run of groups that has not arrived, in order.
    pub fn for_each_gap(&mut self, mut visit: impl FnMut(Range<usize>)) {
        self.switch_to_bitmap();

        let mut start = self.next_missing(0);
        while start < self.total {
            let end = self.next_arrived(start);
            visit(start..end);
            start = self.next_missing(end);
        }
    }

    /// Returns the first group at or after `from` that has arrived, or else `total`.
    fn next_arrived(&self, from: usize) -> usize {
        self.next_set_bit(from, |word| word)
    }

    /// Returns the first group at or after `from` that is missing, or else `total`.
    fn next_missing(&self, from: usize) -> usize {
        self.next_set_bit(from, |word| !word)
    }

    /// Searches the bitmap a word at a time, with each word seen through `view`.
    fn next_set_bit(&self, from: usize, view: impl Fn(u64) -> u64) -> usize {
        let mut group = from;
        while group < self.total {
            let word = group / WORD_BITS;
            let rest_of_word = view(self.bitmap[word]) >> (group % WORD_BITS);
            if rest_of_word != 0 {
                return (group + rest_of_word.trailing_zeros() as usize).min(self.total);
            }
            group = (word + 1) * WORD_BITS;
        }
        self.total
    }

    fn switch_to_bitmap(&mut self) {
        if self.form == Form::Bitmap {
            return;
        }
        let prefix = 0..self.count;

        self.form = Form::Bitmap;
        self.count = 0;
        self.bitmap.fill(0);
        self.set_bits(prefix);
    }

    /// Sets the bits of these groups a word at a time, and counts those that were clear.
    fn set_bits(&mut self, groups: Range<usize>) {
        let mut group = groups.start;
        while group < groups.end {
            let shift = group % WORD_BITS;
            let width = (groups.end - group).min(WORD_BITS - shift);
            let mask = u64::MAX >> (WORD_BITS - width) << shift;

            let word = &mut self.bitmap[group / WORD_BITS];
            self.count += (mask & !*word).count_ones() as usize;
            *word |= mask;
            group += width;
        }
    }
}
