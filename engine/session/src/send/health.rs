//! Judging a sender's two paths by what leaves on each.

use crate::watch::Interval;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::runtime::SendStatus;
use grainline_proto::media::TimeSpan;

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
