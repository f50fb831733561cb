//! The wire as a clock: when each byte that is queued for a link will leave.
//!
//! While a NIC's transmit ring never runs empty, the link sends one byte after another at its own
//! rate, whatever the processor is doing. So a byte's *position*, the count of all bytes before it,
//! gives its time:
//!
//! ```text
//! time = anchor time + (position − anchor position) × time of one byte
//! ```
//!
//! The link's oscillator may be 100 ppm off, and other queues put in bytes that we do not count. So
//! a servo corrects both the anchor and the time of a byte.
//!
//! All that it has to go by is completions: "by now, everything up to this position has left". They
//! come late and in batches, by a delay that varies but is never negative. So within a window of
//! them, the one that seems *least* late is nearest the truth, and only that one is used. What
//! remains is the NIC's shortest delay, which cannot be seen from here. A usual one is taken off, and
//! the schedule leaves room for the rest, by which real packets leave earlier than we think.

use crate::media::{TaiTime, TimeSpan};

/// A window closes once it has lasted this long and has this many completions. They are enough
/// that some are prompt, even after a stall, when refilling the ring delays our reading of them.
const WINDOW: TimeSpan = TimeSpan::from_millis(1);
const WINDOW_SAMPLES: u32 = 48;
/// How late even the promptest completion is taken to be: the NIC's write, the driver's poll, and
/// one turn of our own loop.
const LEAST_DELAY: TimeSpan = TimeSpan::from_micros(5);
/// The windows that pass before the first media packet, in which corrections need not be gentle.
const ACQUIRING_WINDOWS: u32 = 24;
/// The parts of a window's error that go into the anchor and into the rate. Together they are
/// damped a little more than critically, and average the noise of about ten windows.
const PHASE_GAIN: f64 = 0.3;
const RATE_GAIN: f64 = 0.02;
/// The most that the anchor moves, as a part of the time that has passed. Packets that are placed
/// by this clock come closer together by at most as much, which their gate allows for.
const MAX_SLEW: f64 = 0.004;
/// How far the rate may be from the link's nominal one.
const MAX_RATE_ERROR: f64 = 0.02;
/// An error above this is no drift. The link has paused, or other traffic has taken it.
const LOST: TimeSpan = TimeSpan::from_micros(200);

/// What a completion has done to a [`WireClock`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Correction {
    /// Nothing, or so little that no packet's spacing suffers.
    Gentle,
    /// The position had been lost, and the clock has jumped this much later.
    Stepped(TimeSpan),
}

/// Gives the time at which each byte position of one link leaves.
#[derive(Debug, Clone)]
pub struct WireClock {
    nominal_byte_ns: f64,
    byte_ns: f64,
    anchor_position: u64,
    anchor_time: TaiTime,
    window: Window,
    /// The windows that are still to pass before it is locked.
    acquiring: u32,
    /// No window has confirmed it since the last restart or large jump.
    is_guessing: bool,
}

/// The completions since the last correction.
#[derive(Debug, Clone)]
struct Window {
    opened: TaiTime,
    samples: u32,
    /// The least by which any came after its predicted time.
    least_error: TimeSpan,
}

impl Window {
    fn opening_at(opened: TaiTime) -> Self {
        Self {
            opened,
            samples: 0,
            least_error: TimeSpan::MAX,
        }
    }
}

impl WireClock {
    /// A clock for a link of this nominal speed. It needs [`WireClock::restart`] before it is read.
    pub fn new(megabits: u32) -> Self {
        let byte_ns = 8e3 / f64::from(megabits);
        Self {
            nominal_byte_ns: byte_ns,
            byte_ns,
            anchor_position: 0,
            anchor_time: TaiTime::EPOCH,
            window: Window::opening_at(TaiTime::EPOCH),
            acquiring: ACQUIRING_WINDOWS,
            is_guessing: true,
        }
    }

    /// Takes `position` to leave at about `time`, as when a ring that was empty is filled again.
    /// The rate that has been learnt is kept.
    pub fn restart(&mut self, position: u64, time: TaiTime) {
        self.anchor_position = position;
        self.anchor_time = time;
        self.window = Window::opening_at(time);
        self.is_guessing = true;
    }

    /// Takes it as exact from the start, for a link that exists only as a count of bytes.
    pub fn trust(&mut self) {
        self.acquiring = 0;
        self.is_guessing = false;
    }

    /// Returns whether no completions have yet confirmed its last restart or large jump.
    pub fn is_guessing(&self) -> bool {
        self.is_guessing
    }

    /// Follows TAI onto a timeline that is `step` later.
    pub fn shift(&mut self, step: TimeSpan) {
        self.anchor_time += step;
        self.window.opened += step;
    }

    /// Returns whether it has seen enough completions for media to be placed by it.
    pub fn is_locked(&self) -> bool {
        self.acquiring == 0
    }

    /// Returns when the byte at `position` starts to leave.
    #[inline]
    pub fn time_of(&self, position: u64) -> TaiTime {
        let bytes = position.wrapping_sub(self.anchor_position) as i64;
        self.anchor_time + TimeSpan::from_nanos((bytes as f64 * self.byte_ns) as i64)
    }

    /// Returns how many bytes leave in `span`.
    #[inline]
    pub fn bytes_in(&self, span: TimeSpan) -> u64 {
        (span.as_nanos() as f64 / self.byte_ns) as u64
    }

    /// Takes the news that everything before `position` had left by `now`.
    pub fn observe(&mut self, position: u64, now: TaiTime) -> Correction {
        let error = now - LEAST_DELAY - self.time_of(position);
        self.window.samples += 1;
        self.window.least_error = self.window.least_error.min(error);

        let elapsed = now - self.window.opened;
        if elapsed < WINDOW || self.window.samples < WINDOW_SAMPLES {
            return Correction::Gentle;
        }
        let error = std::mem::replace(&mut self.window, Window::opening_at(now)).least_error;

        // The anchor moves up to here, so that a change of rate acts only on what is to come.
        self.anchor_time = self.time_of(position);
        self.anchor_position = position;

        let was_guessing = std::mem::take(&mut self.is_guessing);
        let was_locked = self.is_locked();
        self.acquiring = self.acquiring.saturating_sub(1);
        if was_guessing || error.abs() > LOST {
            self.anchor_time += error;
            // The window may have seen only a part of what went wrong, so the next must confirm it.
            self.is_guessing = error.abs() > LOST;
            return if was_locked {
                Correction::Stepped(error)
            } else {
                Correction::Gentle
            };
        }
        self.steer(error, elapsed);
        Correction::Gentle
    }

    fn steer(&mut self, error: TimeSpan, elapsed: TimeSpan) {
        let error_ns = error.as_nanos() as f64;
        let elapsed_ns = elapsed.as_nanos() as f64;

        // A window that a stall of ours has stretched may move the anchor no further than any other.
        let max_slew_ns = MAX_SLEW * WINDOW.as_nanos() as f64;
        let slew_ns = error_ns * PHASE_GAIN;
        if self.is_locked() && slew_ns.abs() > max_slew_ns {
            // An offset this large, as after an underrun, says little of the rate.
            self.anchor_time += TimeSpan::from_nanos(max_slew_ns.copysign(slew_ns) as i64);
            let nudge = (max_slew_ns * RATE_GAIN / elapsed_ns).copysign(slew_ns);
            self.adjust_rate(nudge);
            return;
        }
        self.anchor_time += TimeSpan::from_nanos(slew_ns as i64);
        self.adjust_rate(RATE_GAIN * error_ns / elapsed_ns);
    }

    fn adjust_rate(&mut self, fraction: f64) {
        let limit = self.nominal_byte_ns * MAX_RATE_ERROR;
        let adjusted = self.byte_ns * (1.0 + fraction);
        self.byte_ns = adjusted.clamp(self.nominal_byte_ns - limit, self.nominal_byte_ns + limit);
    }
}
