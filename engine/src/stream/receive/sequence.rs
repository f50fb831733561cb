//! Counting packets by their sequence numbers: what is new, what came twice, and what never came.

/// How far back a packet can be told from its duplicate: 150 ms of 4320p120.
const WINDOW: i64 = 1 << 20;
/// A packet from further back than this, on a single path, is from a sender that has started again.
const SINGLE_PATH_WINDOW: i64 = 1 << 17;
/// A jump further ahead than this is a new stream rather than loss.
const MAX_JUMP: i64 = 1 << 26;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// The highest so far, after this many that are missing.
    Ahead(u64),
    /// One that had been counted as missing.
    Found,
    /// From before the first that we saw.
    Early,
    Duplicate,
}

/// What a packet says of its place in the stream.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    pub low: u16,
    /// The upper half, which audio lacks and some video senders leave at zero.
    pub high: u16,
    pub timestamp: u32,
}

pub struct Tracker {
    seen: Vec<u64>,
    window: i64,
    first: i64,
    highest: i64,
    newest: Option<Stamp>,
    /// The upper half has been seen to change, so it can be trusted.
    counts_high: bool,
}

impl Tracker {
    pub fn new(two_paths: bool) -> Self {
        let window = if two_paths { WINDOW } else { SINGLE_PATH_WINDOW };
        Self { seen: vec![0; window as usize / 64], window, first: 0, highest: 0, newest: None, counts_high: false }
    }

    pub fn reset(&mut self) {
        self.seen.fill(0);
        (self.newest, self.counts_high) = (None, false);
    }

    /// The packet's unwrapped number, or `None` if it cannot belong to this stream.
    #[inline]
    pub fn place(&self, stamp: Stamp) -> Option<i64> {
        let Some(newest) = self.newest else { return Some(self.highest) };
        let whole = |stamp: Stamp| u32::from(stamp.high) << 16 | u32::from(stamp.low);
        let later = stamp.timestamp.wrapping_sub(newest.timestamp) as i32;
        let near = i64::from(stamp.low.wrapping_sub(newest.low) as i16);
        let step = match near {
            _ if self.counts_high || stamp.high != newest.high => {
                i64::from(whole(stamp).wrapping_sub(whole(newest)) as i32)
            }
            // Sixteen bits wrap within a few frames, so a later timestamp means a long gap, not an old packet.
            ..=0 if later > 0 => near + 0x1_0000,
            _ => near,
        };
        (1 - self.window..MAX_JUMP).contains(&step).then_some(self.highest + step)
    }

    /// Records a packet whose number came from [`Tracker::place`].
    #[inline]
    pub fn record(&mut self, number: i64, stamp: Stamp) -> Order {
        let window = self.window;
        let bit = |number: i64| ((number & (window - 1)) as usize / 64, 1u64 << (number & 63));
        let (word, mask) = bit(number);
        let order = match self.newest {
            None => {
                self.first = number;
                Order::Ahead(0)
            }
            Some(newest) if number > self.highest => {
                self.counts_high |= stamp.high != newest.high;
                // Forget the lap before, a word at a time.
                let (from, to) = (self.highest.div_euclid(64) + 1, number.div_euclid(64));
                (from..=to).take(self.seen.len()).for_each(|word| self.seen[bit(word * 64).0] = 0);
                Order::Ahead((number - self.highest - 1) as u64)
            }
            _ if self.seen[word] & mask != 0 || self.highest - number >= window - 64 => return Order::Duplicate,
            _ if number < self.first => Order::Early,
            _ => Order::Found,
        };
        self.seen[word] |= mask;
        if matches!(order, Order::Ahead(_)) {
            (self.highest, self.newest) = (number, Some(stamp));
        }
        order
    }
}
