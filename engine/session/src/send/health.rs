//! Judging a sender by its counts: whether both paths carry it, and whether it keeps its pace.

use crate::watch::Interval;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::runtime::SendStatus;
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::{Pacing, SendCounters};
use grainline_proto::wire::sdp::Pace;

/// The share of frames that must be on time, for a sender to count as keeping its type.
pub const LEAST_ON_TIME: f64 = 0.95;

/// Long enough for a packet thread's counts, which are up to 50 ms old, to have moved.
const INTERVAL: TimeSpan = TimeSpan::from_millis(200);

/// Raises [`Alarm::PathDown`] while a path drops most of the packets that it is given.
pub struct PathHealth {
    interval: Interval,
    /// The counts at the last judgement.
    before: SendStatus,
}

impl PathHealth {
    pub fn new() -> Self {
        Self {
            interval: Interval::starting_later(INTERVAL),
            before: SendStatus::default(),
        }
    }

    /// Call it often, with the counts since the stream started.
    pub fn watch(&mut self, now: SendStatus, alarms: &Alarms) {
        let packets = now.counters.packets - self.before.counters.packets;
        if packets == 0 || !self.interval.is_due() {
            return;
        }

        for path in 0..2 {
            let dropped = now.port_dropped[path] - self.before.port_dropped[path];
            alarms.set(Alarm::PathDown { path: path + 1 }, dropped > packets / 2);
        }
        self.before = now;
    }
}

/// Raises [`Alarm::PacingNotHeld`] while too few frames keep the sender type that is declared.
pub struct PacingHealth {
    alarm: Alarm,
    interval: Interval,
    /// The counts at the last judgement.
    before: SendCounters,
}

impl PacingHealth {
    const INTERVAL: TimeSpan = TimeSpan::from_secs(2);

    pub fn new(declared: Pace, pacing: Pacing) -> Self {
        let advice = match (pacing, declared) {
            (Pacing::Wire, _) => "raise `wire_depth`, or name an isolated core in `cores`",
            (_, Pace::Wide) => "name an isolated core in `cores`, and run `grainline host check`",
            (_, Pace::Narrow | Pace::Linear) => {
                "use `pace = wide` if the receivers take it, an isolated core in `cores`, or \
                 `pacer = wire`"
            }
        };
        Self {
            alarm: Alarm::PacingNotHeld {
                declared: declared.name().to_owned(),
                advice: advice.to_owned(),
            },
            interval: Interval::starting_later(Self::INTERVAL),
            before: SendCounters::default(),
        }
    }

    /// Call it often, with the counts since the stream started.
    pub fn watch(&mut self, now: SendCounters, alarms: &Alarms) {
        if now.frames > self.before.frames && self.interval.is_due() {
            self.judge(now, alarms);
        }
    }

    /// Takes the last counts. A run too short for any judgement so far is judged as a whole.
    pub fn conclude(&mut self, last: SendCounters, alarms: &Alarms) {
        if self.before.frames == 0 && last.frames > 0 {
            self.judge(last, alarms);
        }
    }

    fn judge(&mut self, now: SendCounters, alarms: &Alarms) {
        let frames = now.frames_paced - self.before.frames_paced;
        let on_time = now.frames_on_time - self.before.frames_on_time;
        alarms.set(
            self.alarm.clone(),
            (on_time as f64) < frames as f64 * LEAST_ON_TIME,
        );
        self.before = now;
    }
}
