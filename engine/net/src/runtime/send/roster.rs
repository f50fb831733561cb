//! The streams of one sending packet thread, from their coming to their going.

use super::stream::{Stream, Timebase};
use crate::port::{Accounts, Outgoing, SendPort};
use crate::runtime::worker::MAX_STREAMS;
use grainline_proto::media::{SteadyTime, TimeSpan};

/// The time between two publications of each stream's status.
pub const REVIEW_INTERVAL: TimeSpan = TimeSpan::from_millis(50);

/// The streams that a packet thread has. It allocates only when it is made.
pub struct Roster {
    /// A stream comes and goes in its box, so that this thread frees nothing.
    #[allow(clippy::vec_box)]
    pub streams: Vec<Box<Stream>>,
    accounts: Accounts,
    timebase: Timebase,
    next_review: SteadyTime,
}

impl Roster {
    pub fn new(timebase: Timebase) -> Self {
        Self {
            streams: Vec::with_capacity(MAX_STREAMS),
            accounts: Accounts::default(),
            timebase,
            next_review: SteadyTime::EPOCH,
        }
    }

    pub fn adopt(&mut self, mut stream: Box<Stream>) {
        // A worker takes no more streams than there are accounts.
        stream.join(self.accounts.open().unwrap_or_default(), self.timebase);
        self.streams.push(stream);
    }

    /// Tells every stream that TAI has been stepped.
    pub fn clock_stepped(&mut self, step: TimeSpan) {
        for stream in &mut self.streams {
            stream.clock_stepped(step);
        }
    }

    #[inline]
    pub fn is_review_due(&self, now: SteadyTime) -> bool {
        now >= self.next_review
    }

    /// Publishes each stream's status, and hands back those that are over. `has_left` says whether
    /// all of a stream's packets have left the ports.
    pub fn review<P: SendPort + ?Sized>(
        &mut self,
        outgoing: &mut Outgoing<P>,
        now: SteadyTime,
        has_left: impl Fn(&Stream) -> bool,
    ) {
        self.next_review = now + REVIEW_INTERVAL;
        let failure = outgoing.check().err();

        // Backwards, so that a removal moves only a stream that has been seen.
        for index in (0..self.streams.len()).rev() {
            let stream = &mut self.streams[index];
            stream.review(outgoing.dropped_of(stream.account()), &failure);

            let drained = has_left(stream);
            if stream.is_over(drained, now) {
                self.accounts.close(stream.account());
                self.streams.swap_remove(index).end();
            }
        }
    }
}
