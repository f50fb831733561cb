//! Counting packets by their sequence numbers: what is new, what came twice, and what never came.

use crate::media::TimeSpan;

/// No network holds a packet back for this long.
const MAX_DELAY: TimeSpan = TimeSpan::from_millis(250);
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
    /// From before the first that we saw, with this many missing between.
    Early(u64),
    Duplicate,
}

impl Order {
    /// The count of lost packets, once this one has come.
    #[inline]
    pub fn lost_after(self, lost: u64) -> u64 {
        match self {
            Self::Ahead(missing) | Self::Early(missing) => lost + missing,
            Self::Found => lost - 1,
            Self::Duplicate => lost,
        }
    }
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
    /// The first packet of the newest timestamp.
    stamp_start: i64,
    /// The timestamp has changed at least once.
    stepped: bool,
    /// The most packets under one timestamp, and the least step between two, once there has been a step.
    density: Option<(i64, i64)>,
}

impl Tracker {
    pub fn new(two_paths: bool) -> Self {
        let window = if two_paths {
            WINDOW
        } else {
            SINGLE_PATH_WINDOW
        };
        Self {
            seen: vec![0; window as usize / 64],
            window,
            first: 0,
            highest: 0,
            newest: None,
            counts_high: false,
            stamp_start: 0,
            stepped: false,
            density: None,
        }
    }

    pub fn reset(&mut self) {
        self.seen.fill(0);
        (self.newest, self.counts_high, self.stepped, self.density) = (None, false, false, None);
    }

    /// The packets from the first to the highest.
    pub fn length(&self) -> i64 {
        self.highest - self.first + 1
    }

    /// False if a packet's number and time do not go with the stream's, as when a sender has started again under
    /// the same SSRC. It came after this much `silence`.
    #[inline]
    pub fn is_plausible(&self, number: i64, stamp: Stamp, silence: TimeSpan) -> bool {
        let (step, Some(newest)) = (number - self.highest, self.newest) else {
            return true;
        };
        let later = i64::from(stamp.timestamp.wrapping_sub(newest.timestamp) as i32);
        match (step, self.density) {
            (..=0, _) => later <= 0 && silence < MAX_DELAY,
            (1..=64, _) => true,
            // Until the stream's own rate is known, it is at most five packets a microsecond. One of two paths may be far ahead.
            (_, None) => {
                self.window == WINDOW
                    || step
                        <= (silence.max(TimeSpan::ZERO) + TimeSpan::from_millis(5)).as_nanos() / 200
            }
            (_, Some((packets, ticks))) => {
                // A timestamp that leaps ten times as far as the silence, and more, explains no loss.
                let passed = if later > (silence + TimeSpan::from_secs(10)).as_nanos() / 1000 {
                    0
                } else {
                    later.max(0)
                };
                step <= 2 * packets * (passed / ticks + 2)
            }
        }
    }

    /// The packet's unwrapped number, or `None` if it cannot belong to this stream.
    #[inline]
    pub fn place(&self, stamp: Stamp) -> Option<i64> {
        let Some(newest) = self.newest else {
            return Some(self.highest);
        };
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
        (1 - self.window..MAX_JUMP)
            .contains(&step)
            .then_some(self.highest + step)
    }

    #[inline]
    fn measure(&mut self, number: i64, ticks: i32) {
        let start = std::mem::replace(&mut self.stamp_start, number);
        // The first timestamp may have been joined near its end.
        if std::mem::replace(&mut self.stepped, true) && ticks > 0 {
            let (packets, least) = self.density.unwrap_or((0, i64::MAX));
            self.density = Some((packets.max(number - start), least.min(ticks.into())));
        }
    }

    /// Records a packet whose number came from [`Tracker::place`].
    #[inline]
    pub fn record(&mut self, number: i64, stamp: Stamp) -> Order {
        let window = self.window;
        let bit = |number: i64| ((number & (window - 1)) as usize / 64, 1u64 << (number & 63));
        let (word, mask) = bit(number);
        let order = match self.newest {
            None => {
                (self.first, self.stamp_start) = (number, number);
                Order::Ahead(0)
            }
            Some(newest) if number > self.highest => {
                self.counts_high |= stamp.high != newest.high;
                if stamp.timestamp != newest.timestamp {
                    self.measure(
                        number,
                        stamp.timestamp.wrapping_sub(newest.timestamp) as i32,
                    );
                }
                // Forget the lap before, a word at a time.
                let (from, to) = (self.highest.div_euclid(64) + 1, number.div_euclid(64));
                (from..=to)
                    .take(self.seen.len())
                    .for_each(|word| self.seen[bit(word * 64).0] = 0);
                Order::Ahead((number - self.highest - 1) as u64)
            }
            _ if self.seen[word] & mask != 0 || self.highest - number >= window - 64 => {
                return Order::Duplicate;
            }
            _ if number < self.first => {
                Order::Early((std::mem::replace(&mut self.first, number) - number - 1) as u64)
            }
            _ => Order::Found,
        };
        self.seen[word] |= mask;
        if matches!(order, Order::Ahead(_)) {
            (self.highest, self.newest) = (number, Some(stamp));
        }
        order
    }
}
