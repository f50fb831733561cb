//! Waiting for things to happen. The timeouts are long, and only turn a hang into a failure.

use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Waits until `condition` holds, and fails after a minute.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    within(1, what, condition);
}

/// Waits until `condition` holds, and fails after so many minutes.
#[track_caller]
pub(crate) fn within(minutes: u64, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed().as_secs() < 60 * minutes,
            "waited {minutes} minute(s) for {what}"
        );
        std::thread::sleep(POLL_INTERVAL);
    }
}
