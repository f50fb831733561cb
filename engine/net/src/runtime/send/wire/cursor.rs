//! Where one port's queue ends, in time, and whether that can be trusted.

use crate::port::{WirePort, WireSettings, wire_bytes};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::{Correction, WireClock};

/// A clock locks in milliseconds, unless its ring keeps running empty. Media waits no longer than
/// this for it, since a stream that is late and says so is better than none.
const LOCK_TIMEOUT: TimeSpan = TimeSpan::from_millis(500);

/// What [`Cursor::follow`] found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// Nothing out of the ordinary.
    Steady,
    /// The ring has run empty, so the wire stood idle for a time that is not known.
    Underrun,
    /// The clock was wrong by this much, and has jumped. Above zero, the wire was later than it said.
    Stepped(TimeSpan),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Its ring is never empty, so its clock holds.
    Running,
    /// It is given only fillers, until its clock is confirmed and its queue ends where the other
    /// path's does.
    Joining,
    /// It is given nothing until its ring is empty. Then its clock starts again from a known place.
    Draining,
}

/// Follows the end of one port's queue.
pub struct Cursor {
    clock: WireClock,
    state: State,
    filler_bytes: u64,
    /// The position of the latest completion, and when it was learnt.
    completed: u64,
    completed_at: TaiTime,
    /// The time before the latest flush.
    flushed_at: TaiTime,
    /// When its ring was first filled.
    started_at: Option<TaiTime>,
}

impl Cursor {
    pub fn new(settings: &WireSettings) -> Self {
        Self {
            clock: WireClock::new(settings.megabits),
            state: State::Draining,
            filler_bytes: wire_bytes(settings.filler_len()),
            completed: 0,
            completed_at: TaiTime::EPOCH,
            flushed_at: TaiTime::EPOCH,
            started_at: None,
        }
    }

    /// Whether it takes media.
    #[inline]
    pub fn is_running(&self) -> bool {
        self.state == State::Running
    }

    /// Whether it takes only fillers.
    pub fn is_joining(&self) -> bool {
        self.state == State::Joining
    }

    /// Whether it takes nothing.
    pub fn is_draining(&self) -> bool {
        self.state == State::Draining
    }

    /// Whether it takes media, by a clock that can be trusted.
    pub fn is_steady(&self) -> bool {
        self.is_running() && self.is_locked() && !self.is_guessing()
    }

    /// Whether its clock has settled since the start, so that media can be on time by it.
    pub fn is_locked(&self) -> bool {
        self.clock.is_locked()
    }

    /// Whether its clock is locked, or has been waited for long enough.
    pub fn is_ready(&self) -> bool {
        let is_overdue = |start| self.flushed_at - start > LOCK_TIMEOUT;
        self.is_locked() || self.started_at.is_some_and(is_overdue)
    }

    /// Whether its clock is only a guess, as it is just after an underrun.
    pub fn is_guessing(&self) -> bool {
        self.clock.is_guessing()
    }

    /// Returns when the next frame that is queued on `port` would start to leave.
    #[inline]
    pub fn time<P: WirePort + ?Sized>(&self, port: &P) -> TaiTime {
        self.clock.time_of(port.queued())
    }

    /// Takes in what the last flush learnt. `now` must have been read after that flush.
    pub fn follow<P: WirePort + ?Sized>(&mut self, port: &mut P, now: TaiTime) -> Finding {
        let mut finding = Finding::Steady;
        if !self.is_draining() && self.time(port) < now {
            self.state = State::Draining;
            finding = Finding::Underrun;
        }

        match port.completed() {
            None if !self.is_draining() => {}
            None => {
                port.starts_at(now);
                self.restart(port.queued(), now);
                self.clock.trust();
            }
            Some(completed) if !self.is_draining() => finding = self.observe(completed, now),
            Some(completed) if completed == port.queued() => self.restart(completed, now),
            Some(_) => {}
        }
        finding
    }

    fn restart(&mut self, position: u64, now: TaiTime) {
        self.started_at.get_or_insert(now);
        self.state = State::Running;
        self.completed = position;
        self.completed_at = now;
        self.clock.restart(position, now);
    }

    fn observe(&mut self, completed: u64, now: TaiTime) -> Finding {
        if completed == self.completed {
            return Finding::Steady;
        }
        self.completed = completed;
        self.completed_at = now;

        match self.clock.observe(completed, now) {
            Correction::Gentle => Finding::Steady,
            Correction::Stepped(by) => Finding::Stepped(by),
        }
    }

    /// Notes that its port has been flushed, some time after `now`.
    pub fn flushed(&mut self, now: TaiTime) {
        self.flushed_at = now;
    }

    /// Returns for how long flushes have found no completion. A stall of our own adds nothing.
    pub fn silence(&self) -> TimeSpan {
        self.flushed_at - self.completed_at
    }

    /// Gives the port nothing more until its ring is empty.
    pub fn drain(&mut self) {
        self.state = State::Draining;
    }

    /// Gives the port only fillers, until [`Cursor::join`].
    pub fn stand_by(&mut self) {
        self.state = State::Joining;
    }

    /// Lets a port that was standing by take media.
    pub fn join(&mut self) {
        self.state = State::Running;
    }

    /// Follows TAI onto a timeline that is `step` later.
    pub fn shift(&mut self, step: TimeSpan) {
        self.clock.shift(step);
        self.completed_at += step;
        self.flushed_at += step;
        self.started_at = self.started_at.map(|start| start + step);
    }

    /// Returns how many whole fillers fit between the end of the queue and `time`.
    #[inline]
    pub fn fillers_before<P: WirePort + ?Sized>(&self, port: &P, time: TaiTime) -> usize {
        let gap = time.saturating_since(self.time(port));
        (self.clock.bytes_in(gap) / self.filler_bytes) as usize
    }
}
