//! Placing the audio or the ancillary data against the video, and keeping it there.
//!
//! ST 2110-10 counts every flow's timestamps from the same epoch, so they can be compared as they
//! are. That is done while the two flows' delays are within the limit of each other. Beyond it a
//! flow is either on another clock or too late to wait for, and it is *shifted*: what arrives
//! together is delivered together.
//!
//! In a signal without video, the ancillary data follows the audio in the same way.

use super::drift::Drift;
use super::period::ROUNDING;
use crate::media::TimeSpan;
use crate::stream::receive::timeline::{Breaks, Timeline};

/// The measurement of two delays may differ by this when they are the same.
const MEASUREMENT_ERROR: TimeSpan = TimeSpan::from_millis(2);
/// The drift that is put up with before it is followed. Following it alters audio, so it takes
/// more of flows whose timestamps say that they are locked.
const UNLOCKED_DRIFT: TimeSpan = TimeSpan::from_millis(10);
const LOCKED_DRIFT: TimeSpan = TimeSpan::from_millis(25);
/// A follower that is early delays nothing, and moving it loses what it has brought. So it is left
/// until it is this much earlier than the limit.
const EARLY_ALLOWANCE: TimeSpan = TimeSpan::from_millis(500);
/// The windows in a row for which the lag must be past the limit.
const STRAY_WINDOWS: u32 = 2;
/// Two flows' breaks are taken for one event if they come within this many windows.
const BREAK_WINDOWS: u32 = 2;
/// Video that arrives further than this from real time, as when it is unpaced, shows no drift.
const REAL_TIME_TOLERANCE: f64 = 0.05;

/// What a follower's place rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// Its timestamps, as they were before any step.
    Timestamps,
    /// Its arrival.
    Arrival,
}

/// Chooses the offset that places `own` against `reference`, once both have been heard.
pub fn place(own: &Timeline, reference: &Timeline, limit: TimeSpan) -> Option<(i64, Basis)> {
    let lag = own.delay()? - reference.delay()?;
    if lag.abs() <= limit + MEASUREMENT_ERROR {
        Some((own.offset_by_timestamps(reference), Basis::Timestamps))
    } else {
        Some((own.offset_by_arrival(reference)?, Basis::Arrival))
    }
}

/// Remembers for a few windows that a flow's timestamps have had a break.
#[derive(Default)]
struct RecentBreak {
    seen: Breaks,
    windows_left: u32,
}

impl RecentBreak {
    fn update(&mut self, breaks: Breaks, counts_pauses: bool) {
        let has_stepped = breaks.steps != self.seen.steps;
        let has_paused = breaks.pauses != self.seen.pauses;
        self.windows_left = if has_stepped || (counts_pauses && has_paused) {
            BREAK_WINDOWS
        } else {
            self.windows_left.saturating_sub(1)
        };
        self.seen.steps = breaks.steps;
        self.seen.pauses = breaks.pauses;
    }

    /// Returns whether another sender has taken the flow over since this was last asked.
    fn take_restart(&mut self, breaks: Breaks) -> bool {
        std::mem::replace(&mut self.seen.restarts, breaks.restarts) != breaks.restarts
    }
}

/// Where one flow stands against the video.
pub struct Follower {
    /// `None` until it has been placed.
    pub basis: Option<Basis>,
    /// The times that it has been shifted.
    pub shifts: u64,
    /// How much later than the video it arrived, when it was last shifted.
    pub lag_when_shifted: TimeSpan,
    /// How its clock drifts.
    pub drift: Drift,
    /// Its SDP says that it runs on a clock of its own, so it is no fault that it is shifted.
    pub has_own_clock: bool,

    limit: TimeSpan,
    /// It sends without a pause unless its sender stops.
    is_continuous: bool,
    own_break: RecentBreak,
    video_break: RecentBreak,
    stray_windows: u32,
}

impl Follower {
    /// Makes the follower of a flow that is waited for up to `limit`.
    pub fn new(limit: TimeSpan, has_own_clock: bool, is_continuous: bool) -> Self {
        Self {
            basis: None,
            shifts: 0,
            lag_when_shifted: TimeSpan::ZERO,
            drift: Drift::default(),
            has_own_clock,
            limit,
            is_continuous,
            own_break: RecentBreak::default(),
            video_break: RecentBreak::default(),
            stray_windows: 0,
        }
    }

    /// Places the flow if it has no place yet, or if either flow has a new sender.
    pub fn keep_placed(&mut self, own: &mut Timeline, reference: &Timeline) {
        let own_restart = self.own_break.take_restart(own.breaks);
        let video_restart = self.video_break.take_restart(reference.breaks);
        let is_placed = self.basis.is_some();
        if is_placed && !own_restart && !video_restart {
            return;
        }
        let Some((offset, basis)) = place(own, reference, self.limit) else {
            return;
        };

        // A timeline has put a new sender's first packet by its arrival already.
        if basis == Basis::Timestamps || !is_placed {
            move_to(own, offset);
        }
        self.rest_on(basis, own, reference);
    }

    /// Notes what its place now rests on. Whatever drift was measured is void.
    pub fn rest_on(&mut self, basis: Basis, own: &Timeline, video: &Timeline) {
        if basis == Basis::Arrival {
            self.count_shift(own, video);
        }
        self.basis = Some(basis);
        self.drift = Drift::default();
        self.stray_windows = 0;
    }

    /// Notes that another flow has become the video, and leaves this one where it is.
    pub fn meet(&mut self, video: &Timeline) {
        self.drift.interrupt();
        self.video_break = RecentBreak {
            seen: video.breaks,
            windows_left: 0,
        };
    }

    /// Looks at a `window` that both timelines have just closed, and moves the flow if need be.
    pub fn review(&mut self, own: &mut Timeline, video: &Timeline, window: TimeSpan) {
        self.own_break.update(own.breaks, self.is_continuous);
        self.video_break.update(video.breaks, true);
        let (Some(basis), Some(own_window), Some(video_window)) =
            (self.basis, own.last_window(), video.last_window())
        else {
            self.drift.interrupt();
            return;
        };

        if self.should_relock(basis, own, video) {
            move_to(own, own.offset_by_timestamps(video));
            self.basis = Some(Basis::Timestamps);
            self.own_break.windows_left = 0;
            self.stray_windows = 0;
        }

        let lag = own_window.delay - video_window.delay;
        if is_real_time(video) {
            let is_locked = basis == Basis::Timestamps && !self.has_own_clock;
            let threshold = if is_locked {
                LOCKED_DRIFT
            } else {
                UNLOCKED_DRIFT
            };
            self.drift.observe(lag, window, threshold);
        } else {
            self.drift.interrupt();
        }

        let output_lag = lag - own.clock.span_of(own.offset) + video.clock.span_of(video.offset);
        self.shift_if_astray(own, video, output_lag);
    }

    /// Returns whether the timestamps, which were in doubt, can be gone by.
    fn should_relock(&self, basis: Basis, own: &Timeline, video: &Timeline) -> bool {
        let (Some(own_delay), Some(video_delay)) = (own.delay(), video.delay()) else {
            return false;
        };
        let can_be_trusted = (own_delay - video_delay).abs() <= self.limit
            && !(self.drift.is_followed || own.is_irregular || video.is_irregular);

        // One event in both flows, such as a step of their shared clock, leaves them in step.
        let broke_together = self.own_break.windows_left > 0 && self.video_break.windows_left > 0;
        let was_shifted = basis == Basis::Arrival && !self.has_own_clock;
        can_be_trusted && (broke_together || was_shifted)
    }

    fn shift_if_astray(&mut self, own: &mut Timeline, video: &Timeline, lag: TimeSpan) {
        let allowed = -(self.limit + EARLY_ALLOWANCE)..=self.limit + MEASUREMENT_ERROR;
        self.stray_windows = if allowed.contains(&lag) {
            0
        } else {
            self.stray_windows + 1
        };
        if self.stray_windows >= STRAY_WINDOWS
            && let Some(offset) = own.offset_by_arrival(video)
        {
            self.shift(own, video, offset);
        }
    }

    /// Moves a flow that can no longer be waited for. How fast it drifts is still known.
    pub fn shift(&mut self, own: &mut Timeline, video: &Timeline, offset: i64) {
        own.offset = offset;
        self.basis = Some(Basis::Arrival);
        self.count_shift(own, video);
        self.drift.error = TimeSpan::ZERO;
        self.stray_windows = 0;
    }

    fn count_shift(&mut self, own: &Timeline, video: &Timeline) {
        self.shifts += 1;
        self.lag_when_shifted = own.latest_delay - video.latest_delay;
    }

    /// Moves the flow later by `ticks`, to follow its drift.
    pub fn follow(&mut self, own: &mut Timeline, ticks: i64) {
        let before = own.clock.span_of(own.offset);
        own.offset += ticks;
        self.drift.error -= own.clock.span_of(own.offset) - before;
    }
}

/// Gives a flow a new offset, unless that differs from its own only by rounding.
fn move_to(own: &mut Timeline, offset: i64) {
    if (offset - own.offset).abs() > ROUNDING {
        own.offset = offset;
    }
}

fn is_real_time(flow: &Timeline) -> bool {
    flow.arrival_rate()
        .is_none_or(|rate| (rate / flow.clock.as_f64() - 1.0).abs() < REAL_TIME_TOLERANCE)
}
