//! What all sessions have in common.

use crate::event::Event;
use grainline_proto::media::TimeSpan;

/// How long a session that is set to retry waits after a failure.
pub(crate) const RETRY_DELAY: TimeSpan = TimeSpan::from_secs(1);

/// A running session, as its caller drives it.
pub trait Session {
    /// Does whatever is due, and returns what has happened since the last call.
    ///
    /// Call it every few tens of milliseconds, from the network namespace in which the session was
    /// opened. With nothing to tell it takes about `wait`, asleep unless it has packets to read.
    fn poll(&mut self, wait: TimeSpan) -> Vec<Event>;

    /// Asks for a clean end, and returns at once.
    fn stop(&mut self);

    /// Whether it has ended, so that only its report is left to take.
    fn is_finished(&self) -> bool;
}
