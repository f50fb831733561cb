//! One flow's media time: kept continuous through steps of its timestamps, and compared with the
//! times at which its packets arrive.
//!
//! ```text
//! timestamp  + correction  =  position  + offset  =  time in the output
//!              (steps)                    (aligning, and drift)
//! ```
//!
//! All of those count ticks of the flow's own RTP clock. For a flow that is locked to the others
//! and never steps, both additions are zero.
//!
//! A timestamp that leaps ahead may be a *pause*, in which the sender sent nothing, or a *step* of
//! the sender's clock. Arrival tells them apart. After a pause the flow's *delay*, which is arrival
//! less position, is as it was. After a step it would differ by the leap. A step is absorbed into
//! the correction, so that what the flow carries runs on unbroken.

use crate::media::{Rate, TaiTime, TimeSpan};

/// A packet that beats the usual delay by this much is not explained by jitter.
const EARLY: TimeSpan = TimeSpan::from_millis(20);
/// A sender that has skipped ahead may still be this late, if it has stalled again.
const LONGEST_STALL: TimeSpan = TimeSpan::from_secs(2);
/// How far a locked sender's clock may be ahead of ours.
const CLOCK_ERROR: TimeSpan = TimeSpan::from_millis(2);
/// With this many faults in one window, the timestamps are not to be relied on at all.
const IRREGULAR_FAULTS: u32 = 3;

/// Where a flow's next frame or packet should be, going by those before it.
#[derive(Clone, Copy)]
pub struct Expectation {
    /// Its position if the flow runs on, allowing for packets that were lost.
    pub position: i64,
    /// The ticks from its position to the point at which its delay is measured.
    pub length: i64,
    /// The ticks by which it may differ from that without remark.
    pub tolerance: i64,
    /// A position before this would repeat or overlap what has come.
    pub earliest: i64,
    /// Its position after a step, when only the loss that is certain can be allowed for.
    pub after_step: i64,
    /// It is put by its arrival instead, if that is later than `after_step` by more than this.
    pub jitter: TimeSpan,
}

/// The packet of one window that had the least delay.
#[derive(Clone, Copy)]
pub struct Promptest {
    /// Its arrival less its position.
    pub delay: TimeSpan,
    /// Its position.
    pub position: i64,
    /// When it arrived.
    pub arrival: TaiTime,
}

/// What has broken a flow's run of timestamps so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Breaks {
    /// The times that the timestamps leapt over time that really passed.
    pub pauses: u64,
    /// The times that they leapt otherwise.
    pub steps: u64,
    /// The steps at which another sender took over.
    pub restarts: u64,
}

/// Turns one flow's timestamps into positions, and measures its delay.
pub struct Timeline {
    /// The rate of the RTP clock.
    pub clock: Rate,
    /// What to add to a position to get its time in the output.
    pub offset: i64,
    /// The breaks so far.
    pub breaks: Breaks,
    /// The size of the latest step.
    pub last_step: TimeSpan,
    /// The position at which the latest of the restarts came.
    pub restarted_at: i64,
    /// Arrival less timestamp, of the newest frame or packet.
    pub latest_delay: TimeSpan,
    /// The timestamps fail to advance as they should, again and again.
    pub is_irregular: bool,

    correction: i64,
    /// The most by which a new route may add to the delay.
    max_delay: TimeSpan,
    window: Option<Promptest>,
    /// The last window that had a packet, and the one before it.
    closed: [Option<Promptest>; 2],
    /// Whether the window that was closed last had a packet.
    is_fresh: bool,
    window_faults: u32,
}

impl Timeline {
    /// Makes the timeline of a flow that may come up to `max_delay` after the others.
    pub fn new(clock: Rate, max_delay: TimeSpan) -> Self {
        Self {
            clock,
            offset: 0,
            breaks: Breaks::default(),
            last_step: TimeSpan::ZERO,
            restarted_at: i64::MIN,
            latest_delay: TimeSpan::ZERO,
            is_irregular: false,
            correction: 0,
            max_delay: max_delay.max(EARLY * 5),
            window: None,
            closed: [None; 2],
            is_fresh: false,
            window_faults: 0,
        }
    }

    /// Returns the position of the flow's first frame or packet.
    pub fn begin(&self, timestamp: u32, arrival: TaiTime) -> i64 {
        Rate::unwrap(timestamp, self.clock.index_at(arrival))
    }

    /// Returns the position of a timestamp that is taken as it is, and is not far from `near`.
    pub fn position_of(&self, timestamp: u32, near: i64) -> i64 {
        Rate::unwrap(timestamp.wrapping_add(self.correction as u32), near)
    }

    /// Returns the position of the flow's newest frame or packet, and absorbs a step.
    ///
    /// `restart` says that it is the first of another sender.
    pub fn place(
        &mut self,
        timestamp: u32,
        expected: Expectation,
        arrival: TaiTime,
        restart: bool,
    ) -> i64 {
        let stated = self.position_of(timestamp, expected.position);
        let leap = stated - expected.position;
        if leap.abs() <= expected.tolerance {
            return stated;
        }
        if stated >= expected.earliest
            && self.time_has_passed(stated + expected.length, leap, arrival, restart)
        {
            self.breaks.pauses += u64::from(leap > 0);
            return stated;
        }

        let sent = arrival - self.floor().unwrap_or_default();
        let by_arrival = self.clock.index_at(sent) - expected.length;
        let lateness = self.clock.span_of(by_arrival - expected.after_step);
        let jitter = if restart {
            TimeSpan::ZERO
        } else {
            expected.jitter
        };
        let position = if lateness <= jitter {
            expected.after_step
        } else {
            by_arrival
        };

        if restart {
            self.breaks.restarts += 1;
            self.restarted_at = position;
        }
        self.breaks.steps += 1;
        self.last_step = self.clock.span_of(stated - position);
        self.note_fault();
        self.correction = position - self.begin(timestamp, arrival);
        position
    }

    /// Returns whether a packet arrived when its `position` says, although that is `leap` on.
    fn time_has_passed(&self, position: i64, leap: i64, arrival: TaiTime, restart: bool) -> bool {
        let Some(floor) = self.floor() else {
            return true;
        };
        let delay = arrival - self.clock.time_of(position);
        let change = delay - floor;
        let leap = self.clock.span_of(leap);
        if change >= TimeSpan::ZERO {
            let most = if restart {
                self.max_delay
            } else if leap < TimeSpan::ZERO {
                // It has not come as far as the lost packets would have brought it.
                EARLY.max(-leap / 2)
            } else {
                LONGEST_STALL
            };
            return change <= most;
        }

        // A locked sender that has fallen behind skips ahead, and is then prompter than it was.
        let has_caught_up =
            self.correction == 0 && delay >= -CLOCK_ERROR && floor <= self.max_delay;
        has_caught_up || -change <= EARLY.min(leap.abs() / 2)
    }

    /// Moves this and all later positions by a few `ticks`, for a timestamp that is slightly off.
    pub fn nudge(&mut self, ticks: i64) {
        self.correction += ticks;
    }

    /// Counts a timestamp that did not advance as it should.
    pub fn note_fault(&mut self) {
        self.window_faults = self.window_faults.saturating_add(1);
        self.is_irregular |= self.window_faults >= IRREGULAR_FAULTS;
    }

    /// Notes that what has this position arrived at this time.
    pub fn measure(&mut self, position: i64, arrival: TaiTime) {
        let delay = arrival - self.clock.time_of(position);
        self.latest_delay = delay + self.clock.span_of(self.stepped());
        if self.window.is_none_or(|least| delay < least.delay) {
            self.window = Some(Promptest {
                delay,
                position,
                arrival,
            });
        }
    }

    /// Ends one window of measurement. All of a signal's flows must do so together.
    pub fn close_window(&mut self) {
        self.is_fresh = self.window.is_some();
        if self.is_fresh {
            self.closed = [self.window.take(), self.closed[0]];
            self.is_irregular &= self.window_faults > 0;
        }
        self.window_faults = 0;
    }

    /// Returns the promptest packet of the window that was closed last, if that had any.
    pub fn last_window(&self) -> Option<Promptest> {
        if self.is_fresh { self.closed[0] } else { None }
    }

    /// Returns the ticks a second at which the flow arrived, between its last two windows.
    pub fn arrival_rate(&self) -> Option<f64> {
        let (later, earlier) = (self.last_window()?, self.closed[1]?);
        let elapsed = (later.arrival - earlier.arrival).as_secs_f64();
        (elapsed > 0.0).then(|| (later.position - earlier.position) as f64 / elapsed)
    }

    /// Returns the least recent delay of a position. Queues only ever add to it.
    fn floor(&self) -> Option<TimeSpan> {
        let recent = [self.window, self.closed[0]].into_iter().flatten();
        recent.map(|promptest| promptest.delay).min()
    }

    /// Returns position less timestamp. Irregular timestamps are taken to have begun rightly.
    fn stepped(&self) -> i64 {
        if self.is_irregular {
            0
        } else {
            self.correction
        }
    }

    /// Returns arrival less timestamp, once the flow has been heard.
    pub fn delay(&self) -> Option<TimeSpan> {
        Some(self.floor()? + self.clock.span_of(self.stepped()))
    }

    /// Returns arrival less time in the output, once the flow has been heard.
    pub fn output_delay(&self) -> Option<TimeSpan> {
        Some(self.floor()? - self.clock.span_of(self.offset))
    }

    /// Returns time in the output less timestamp.
    pub fn displacement(&self) -> TimeSpan {
        self.clock.span_of(self.stepped() + self.offset)
    }

    /// Returns the time that the timestamp of a recent position states.
    pub fn stated_time(&self, position: i64) -> TaiTime {
        self.clock.time_of(position - self.correction)
    }

    /// Returns the offset that puts equal timestamps of this flow and of `other` together.
    pub fn offset_by_timestamps(&self, other: &Self) -> i64 {
        let displacement = other.stepped() + other.offset;
        other.clock.ticks_at(displacement, self.clock) - self.stepped()
    }

    /// Returns the offset that puts its newest packet with what `other` brought at that time. It
    /// suits a flow whose delay has just grown, which its least recent delay does not yet show.
    pub fn offset_by_latest_arrival(&self, other: &Self) -> Option<i64> {
        Some(
            self.clock
                .count_in(self.latest_delay - other.output_delay()?)
                - self.stepped(),
        )
    }

    /// Returns the offset that puts together what arrives together, once both have been heard.
    pub fn offset_by_arrival(&self, other: &Self) -> Option<i64> {
        Some(self.clock.count_in(self.floor()? - other.output_delay()?))
    }
}
