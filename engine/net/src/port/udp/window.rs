//! Flow control between two sockets of one process.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Holds a sender back so that it cannot overrun the socket of a receiver in the same process.
pub struct Window {
    limit: usize,
    /// The bytes that have been sent and not yet read.
    in_flight: AtomicUsize,
}

impl Window {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            limit,
            in_flight: AtomicUsize::new(0),
        }
    }

    /// Counts bytes that are about to be sent. Returns false, and counts none, if it is full.
    #[inline]
    pub(super) fn admit(&self, bytes: usize) -> bool {
        if self.in_flight.load(Relaxed) > self.limit {
            return false;
        }
        self.in_flight.fetch_add(bytes, Relaxed);
        true
    }

    /// Forgets bytes that have been read, or that were not sent after all.
    #[inline]
    pub(super) fn release(&self, bytes: usize) {
        // A stranger's packet was never counted, so the count must not wrap.
        let less = |in_flight: usize| Some(in_flight.saturating_sub(bytes));
        _ = self.in_flight.fetch_update(Relaxed, Relaxed, less);
    }
}
