//! Whether a flow is still arriving.

use crate::media::{SteadyTime, TimeSpan};

/// A longer silence is an outage, and no guide to how often a flow sends.
const LONGEST_USUAL: TimeSpan = TimeSpan::from_secs(5);

/// When a flow was last heard, on the steady clock, and whether it has gone missing.
///
/// A flow is *missing* when it is silent and another goes on. When all fall silent together it is
/// the sender or the network that has stopped, and nothing needs to be filled in.
#[derive(Default)]
pub struct Presence {
    /// When it last brought something. Until it has, when we began to expect it.
    pub heard: Option<SteadyTime>,
    /// Whether it is missing now.
    pub is_missing: bool,
    /// The times that it has gone missing.
    pub outages: u64,
    /// The longest silence that it has come back from.
    pub longest_silence: TimeSpan,
    /// The pictures or packets that it had brought at the last look.
    count: u64,
}

impl Presence {
    /// Looks at the `count` of what the flow has brought, and returns whether that has grown.
    pub fn look(&mut self, count: u64, now: SteadyTime) -> bool {
        if count == self.count {
            return false;
        }
        self.longest_silence = self
            .longest_silence
            .max(self.silence(now).min(LONGEST_USUAL));
        self.count = count;
        self.heard = Some(now);
        self.is_missing = false;
        true
    }

    /// Notes that some flow has been heard `now`. This one is missing after `timeout` of that.
    ///
    /// Returns whether it has just gone missing.
    pub fn judge(&mut self, now: SteadyTime, timeout: TimeSpan) -> bool {
        self.heard.get_or_insert(now);
        let has_gone = !self.is_missing && self.silence(now) > timeout;
        self.is_missing |= has_gone;
        self.outages += u64::from(has_gone);
        has_gone
    }

    /// Takes `span` off its silence.
    pub fn excuse(&mut self, span: TimeSpan, now: SteadyTime) {
        if let Some(heard) = &mut self.heard {
            *heard = now.min(*heard + span);
        }
    }

    /// Returns how long it has brought nothing.
    pub fn silence(&self, now: SteadyTime) -> TimeSpan {
        self.heard.map_or(TimeSpan::ZERO, |heard| now - heard)
    }
}
