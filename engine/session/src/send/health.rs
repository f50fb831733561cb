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

/// What is known of one path, besides its counts.
#[derive(Clone, Copy, Default)]
pub struct PathFacts {
    /// Whether any flow is meant to go on it.
    pub is_used: bool,
    /// Whether its interface is down or has no carrier.
    pub is_cut: bool,
    /// Whether its next hop is unknown or does not answer, so that it is given no packets.
    pub is_unreached: bool,
}

/// Raises [`Alarm::PathDown`] while one of two paths is cut, or drops most of its packets.
pub struct PathHealth {
    interval: Interval,
    /// The counts at the last judgement.
    before: SendStatus,
    is_dropping: [bool; 2],
}

impl PathHealth {
    pub fn new() -> Self {
        Self {
            interval: Interval::starting_later(INTERVAL),
            before: SendStatus::default(),
            is_dropping: [false; 2],
        }
    }

    /// Call it often, with the counts since the stream started.
    pub fn watch(&mut self, now: SendStatus, paths: [PathFacts; 2], alarms: &Alarms) {
        let packets = now.counters.packets - self.before.counters.packets;
        if packets > 0 && self.interval.is_due() {
            for (index, is_dropping) in self.is_dropping.iter_mut().enumerate() {
                let dropped = now.port_dropped[index] - self.before.port_dropped[index];
                *is_dropping = dropped > packets / 2;
            }
            self.before = now;
        }

        let uses_both = paths.iter().all(|path| path.is_used);
        for (index, path) in paths.iter().enumerate() {
            let is_down = path.is_cut || path.is_unreached || self.is_dropping[index];
            alarms.set(Alarm::PathDown { path: index + 1 }, uses_both && is_down);
        }
    }
}

/// Counts the packets that a UDP socket took while its interface had no carrier. The kernel throws
/// them away, and reports no error.
///
/// Only those between two looks that both found no carrier are counted, so it never counts one
/// that left.
#[derive(Default)]
pub struct CarrierLosses {
    /// For each path that was cut at the last look, the packets that it had taken by then.
    taken: [Option<u64>; 2],
    /// The packets of each path that have been lost in this way.
    lost: [u64; 2],
}

impl CarrierLosses {
    /// Call it after each look at the interfaces, with the ports' own counts.
    pub fn look(&mut self, status: &SendStatus, is_cut: [bool; 2]) {
        for (index, is_cut) in is_cut.into_iter().enumerate() {
            let taken = (status.counters.packets).saturating_sub(status.port_dropped[index]);
            let before = std::mem::replace(&mut self.taken[index], is_cut.then_some(taken));
            if is_cut && let Some(before) = before {
                self.lost[index] += taken.saturating_sub(before);
            }
        }
    }

    /// The ports' own counts, with these losses added.
    pub fn added_to(&self, mut status: SendStatus) -> SendStatus {
        for (dropped, lost) in status.port_dropped.iter_mut().zip(self.lost) {
            *dropped += lost;
        }
        status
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
