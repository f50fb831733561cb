//! Counting packets by their sequence numbers: what is new, what came twice, and what never came.
//!
//! A [`Tracker`] takes each packet in three steps.
//!
//! 1. [`Tracker::place`] unwraps its sequence number to 64 bits. The RTP header has only 16, which
//!    wrap in 63 ms at 2160p60. RFC 4175 and RFC 8331 put 16 more in the payload, but audio has
//!    none and some video senders leave them at zero, so they are trusted only once they change.
//! 2. [`Tracker::is_plausible`] asks whether that number goes with the packet's timestamp and
//!    arrival. If it does not, the sender has started again, and the jump is not loss.
//! 3. [`Tracker::record`] looks the number up in a window of one bit for each recent packet.
//!
//! ```text
//!                   first                                highest
//!                     v                                     v
//! seen    . . . . . . # # # # # # # . . # # # # # # # # # # # . . . . . .
//!             ^             ^       ^                               ^
//!           Early       Duplicate  Found                          Ahead
//! ```
//!
//! This is also all that ST 2022-7 needs to merge two paths. Both copies of a packet have the same
//! RTP header, so whichever comes second is a duplicate, and a packet that one path lost is found
//! when the other brings it.

use crate::media::TimeSpan;

/// No network holds a packet back for this long.
const MAX_DELAY: TimeSpan = TimeSpan::from_millis(250);
/// How far back a packet can be told from its duplicate on two paths: 150 ms of 4320p120.
const TWO_PATH_WINDOW: i64 = 1 << 20;
/// A packet from further back than this, on a single path, is from a sender that has started again.
const SINGLE_PATH_WINDOW: i64 = 1 << 17;
/// A jump further ahead than this is a new stream rather than loss.
const MAX_JUMP: i64 = 1 << 26;
/// A jump of up to this many packets is always taken for loss.
const SMALL_JUMP: i64 = 64;
/// No stream has its packets closer together than this, which is five packets a microsecond.
const MIN_PACKET_SPACING: TimeSpan = TimeSpan::from_nanos(200);
/// How much longer than the silence that we saw an outage may have lasted.
const SILENCE_MARGIN: TimeSpan = TimeSpan::from_millis(5);
/// Where every packet has its own timestamp, that may be this many packets off its place.
const STAMP_TOLERANCE: f64 = 1024.0;
/// The packets in one word of the window.
const WORD_BITS: i64 = u64::BITS as i64;

/// Where a packet falls among those that came before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// It is the highest so far, and comes after this many that are missing.
    Ahead(u64),
    /// It had been counted as missing.
    Found,
    /// It is from before the first that we saw, with this many missing between.
    Early(u64),
    /// It has come before, or is too old for us to tell.
    Duplicate,
}

impl Order {
    /// Returns the count of lost packets once this one has come, given the count before.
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
    /// The sequence number in the RTP header.
    pub low: u16,
    /// The upper half of that number, which audio lacks and some video senders leave at zero.
    pub high: u16,
    /// The RTP timestamp.
    pub timestamp: u32,
}

impl Stamp {
    /// Returns the sequence number with both its halves.
    #[inline]
    fn extended(self) -> u32 {
        u32::from(self.high) << 16 | u32::from(self.low)
    }

    /// Returns how far the timestamp is after that of `other`. It is negative if it is before.
    #[inline]
    fn ticks_after(self, other: Self) -> i64 {
        i64::from(self.timestamp.wrapping_sub(other.timestamp) as i32)
    }
}

/// One bit for each recent sequence number, in a ring. It is set if that packet has come.
struct Window {
    words: Vec<u64>,
    /// The number of bits, a power of two.
    length: i64,
}

impl Window {
    fn new(length: i64) -> Self {
        Self {
            words: vec![0; (length / WORD_BITS) as usize],
            length,
        }
    }

    #[inline]
    fn word_of(&self, number: i64) -> usize {
        (number & (self.length - 1)) as usize / WORD_BITS as usize
    }

    #[inline]
    fn mask_of(number: i64) -> u64 {
        1 << (number & (WORD_BITS - 1))
    }

    #[inline]
    fn contains(&self, number: i64) -> bool {
        self.words[self.word_of(number)] & Self::mask_of(number) != 0
    }

    #[inline]
    fn insert(&mut self, number: i64) {
        let word = self.word_of(number);
        self.words[word] |= Self::mask_of(number);
    }

    /// Moves the newest number from `from` to `to`, and forgets the lap before, a word at a time.
    #[inline]
    fn advance(&mut self, from: i64, to: i64) {
        let entered = from.div_euclid(WORD_BITS) + 1..to.div_euclid(WORD_BITS) + 1;
        for word in entered.take(self.words.len()) {
            let word = self.word_of(word * WORD_BITS);
            self.words[word] = 0;
        }
    }

    /// Returns whether a packet this far behind the newest may have had its word cleared.
    #[inline]
    fn has_forgotten(&self, age: i64) -> bool {
        age >= self.length - WORD_BITS
    }
}

/// The highest packet rate that a stream has shown, in packets for each step of its timestamp.
#[derive(Clone, Copy)]
struct Density {
    /// The most packets under one timestamp.
    packets: i64,
    /// The least step between two timestamps.
    ticks: i64,
}

/// The timestamps of a flow in which every packet has its own.
#[derive(Clone, Copy)]
pub struct EvenStamps {
    /// The ticks from one packet to the next.
    pub ticks: f64,
    /// The time that those take.
    pub spacing: TimeSpan,
}

impl EvenStamps {
    /// Returns whether a step of so many `packets` goes with one of so many `ticks`.
    fn agree(self, packets: i64, ticks: i64) -> bool {
        (ticks as f64 / self.ticks - packets as f64).abs() <= STAMP_TOLERANCE
    }

    /// Returns the step that goes with `ticks`, of those whose low 16 bits are `nearest`'s.
    ///
    /// A small step is believed as it is, since a sender that pauses moves only its timestamps.
    #[inline]
    fn step(self, nearest: i64, ticks: i64) -> i64 {
        if (1..=SMALL_JUMP).contains(&nearest) {
            return nearest;
        }
        let lap = 1 << u16::BITS;
        let laps = ((ticks as f64 / self.ticks - nearest as f64) / lap as f64).round() as i64;
        let step = nearest + laps * lap;
        if self.agree(step, ticks) {
            step
        } else {
            nearest
        }
    }
}

/// Follows the sequence numbers of one sender.
pub struct Tracker {
    seen: Window,
    two_paths: bool,
    /// The lowest unwrapped number that has come.
    first: i64,
    /// The highest unwrapped number that has come.
    highest: i64,
    /// What the packet `highest` said. `None` before the first packet.
    newest: Option<Stamp>,
    /// The upper half of the sequence number has been seen to change, so it can be trusted.
    high_half_counts: bool,

    /// The first packet of the newest timestamp.
    timestamp_start: i64,
    /// The timestamp has changed at least once.
    timestamp_has_stepped: bool,
    /// Known once one timestamp has been seen from its first packet to its last.
    density: Option<Density>,
    /// Set if every packet has its own timestamp, as in ST 2022-6.
    pub even_stamps: Option<EvenStamps>,
}

impl Tracker {
    /// Makes a tracker. With `two_paths` it remembers more, since one path may be far behind.
    pub fn new(two_paths: bool) -> Self {
        let window = if two_paths {
            TWO_PATH_WINDOW
        } else {
            SINGLE_PATH_WINDOW
        };
        Self {
            seen: Window::new(window),
            two_paths,
            first: 0,
            highest: 0,
            newest: None,
            high_half_counts: false,
            timestamp_start: 0,
            timestamp_has_stepped: false,
            density: None,
            even_stamps: None,
        }
    }

    /// Forgets the stream, so that the next packet starts another.
    pub fn reset(&mut self) {
        self.seen.words.fill(0);
        self.newest = None;
        self.high_half_counts = false;
        self.timestamp_has_stepped = false;
        self.density = None;
    }

    /// Returns the packets from the first to the highest, whether or not they came.
    pub fn length(&self) -> i64 {
        self.highest - self.first + 1
    }

    /// Returns the packet's unwrapped number, or `None` if it cannot belong to this stream.
    ///
    /// The first packet of a stream always has a place.
    #[inline]
    pub fn place(&self, stamp: Stamp) -> Option<i64> {
        let Some(newest) = self.newest else {
            return Some(self.highest);
        };

        let step = if self.high_half_counts || stamp.high != newest.high {
            i64::from(stamp.extended().wrapping_sub(newest.extended()) as i32)
        } else {
            let nearest = i64::from(stamp.low.wrapping_sub(newest.low) as i16);
            // Sixteen bits wrap within a few frames, so a number that seems old, under a later
            // timestamp, means a long gap.
            if let Some(even) = self.even_stamps {
                even.step(nearest, stamp.ticks_after(newest))
            } else if nearest <= 0 && stamp.ticks_after(newest) > 0 {
                nearest + (1 << u16::BITS)
            } else {
                nearest
            }
        };

        let in_reach = -self.seen.length < step && step < MAX_JUMP;
        in_reach.then_some(self.highest + step)
    }

    /// Returns false if a packet's number and time do not go with the stream's, as when a sender
    /// has started again under the same SSRC.
    ///
    /// `number` is from [`Tracker::place`], and `silence` is the time since the last packet.
    #[inline]
    pub fn is_plausible(&self, number: i64, stamp: Stamp, silence: TimeSpan) -> bool {
        let Some(newest) = self.newest else {
            return true;
        };
        let ticks = stamp.ticks_after(newest);

        match (number - self.highest, self.even_stamps) {
            (1..=SMALL_JUMP, _) => true,
            // Timestamps leap where a sender pauses, so they may be further off than the step.
            (step @ ..=0, Some(even)) => {
                let is_old = even.agree(step, ticks) || ticks <= 0;
                is_old && even.spacing * -step < MAX_DELAY && silence < MAX_DELAY
            }
            (jump, Some(even)) => {
                let has_moved_on =
                    even.agree(jump, ticks) || ticks as f64 > jump as f64 * even.ticks;
                has_moved_on && even.spacing * jump < silence.max(TimeSpan::ZERO) * 2 + MAX_DELAY
            }
            // An old packet has an old timestamp, and comes soon after those that overtook it.
            (..=0, None) => ticks <= 0 && silence < MAX_DELAY,
            (jump, None) => self.could_have_lost(jump, ticks, silence),
        }
    }

    /// Returns whether the sender could have sent `packets` while its timestamp moved by `ticks`
    /// and we heard nothing for `silence`.
    #[inline]
    fn could_have_lost(&self, packets: i64, ticks: i64, silence: TimeSpan) -> bool {
        let Some(density) = self.density else {
            // The stream's own rate is not known yet. One of two paths may be far ahead.
            let outage = silence.max(TimeSpan::ZERO) + SILENCE_MARGIN;
            return self.two_paths || packets <= outage.as_nanos() / MIN_PACKET_SPACING.as_nanos();
        };

        // A timestamp that leaps ten times as far as the silence, and more, explains no loss. Media
        // clocks run at under 100 kHz, so a tick for each microsecond is that tenfold leap.
        let most_ticks = (silence + TimeSpan::from_secs(10)).as_nanos() / 1000;
        let elapsed_ticks = if ticks > most_ticks { 0 } else { ticks.max(0) };

        // The gap may take in part of a timestamp at each end. We allow twice what that gives.
        let timestamps = elapsed_ticks / density.ticks + 2;
        packets <= 2 * density.packets * timestamps
    }

    /// Records a packet whose number came from [`Tracker::place`].
    #[inline]
    pub fn record(&mut self, number: i64, stamp: Stamp) -> Order {
        let missing = match self.newest {
            None => {
                self.first = number;
                self.timestamp_start = number;
                0
            }
            Some(newest) if number > self.highest => {
                self.high_half_counts |= stamp.high != newest.high;
                if stamp.timestamp != newest.timestamp && self.even_stamps.is_none() {
                    self.learn_density(number, stamp.ticks_after(newest));
                }
                self.seen.advance(self.highest, number);
                number - self.highest - 1
            }
            Some(_) => return self.record_old(number),
        };

        self.seen.insert(number);
        self.highest = number;
        self.newest = Some(stamp);
        Order::Ahead(missing as u64)
    }

    /// Records a packet that is not the highest so far.
    #[inline]
    fn record_old(&mut self, number: i64) -> Order {
        if self.seen.contains(number) || self.seen.has_forgotten(self.highest - number) {
            return Order::Duplicate;
        }
        self.seen.insert(number);

        if number < self.first {
            let missing = self.first - number - 1;
            self.first = number;
            Order::Early(missing as u64)
        } else {
            Order::Found
        }
    }

    /// Learns from packet `number`, with which the timestamp has moved by `ticks`.
    #[inline]
    fn learn_density(&mut self, number: i64, ticks: i64) {
        let packets = number - self.timestamp_start;
        // The first timestamp may have been joined near its end, so its packets are not counted.
        if self.timestamp_has_stepped && ticks > 0 {
            let density = self.density.get_or_insert(Density { packets, ticks });
            density.packets = density.packets.max(packets);
            density.ticks = density.ticks.min(ticks);
        }

        self.timestamp_start = number;
        self.timestamp_has_stepped = true;
    }
}
