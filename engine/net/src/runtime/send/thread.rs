//! The loop of a sending packet thread.
//!
//! Each round reads the clock once, polls the streams that have something due, flushes the ports,
//! and waits for whatever is due next. Pacing is only as good as that wait, so the thread sleeps
//! through a long one and spins through the end of it.

use super::stream::{SOURCE_POLL_INTERVAL, Stream, Timebase};
use crate::host::clock::{self, Timeline};
use crate::port::{Accounts, Outgoing};
use crate::runtime::worker::{Inbox, MAX_STREAMS};
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};

/// The time between two publications of each stream's status.
const REVIEW_INTERVAL: TimeSpan = TimeSpan::from_millis(50);
/// A thread that sleeps is woken late, so this much at the end of every wait is spent spinning.
const SPIN: TimeSpan = TimeSpan::from_millis(1);
/// The time between two flushes of ports that still hold packets, when nothing else is due.
const FLUSH_INTERVAL: TimeSpan = TimeSpan::from_micros(100);

/// All that a sending packet thread owns.
pub struct PacketThread {
    outgoing: Outgoing,
    /// A stream comes and goes in its box, so that this thread frees nothing.
    #[allow(clippy::vec_box)]
    streams: Vec<Box<Stream>>,
    accounts: Accounts,
    timebase: Timebase,
    now: TaiTime,
    next_review: SteadyTime,
}

/// What one poll of all the streams found.
struct Round {
    /// When any stream next has something to do.
    next_poll: TaiTime,
    /// Some stream built packets.
    any_sent: bool,
    /// Some stream has built its last packet.
    any_spent: bool,
}

impl PacketThread {
    /// Allocates all that the thread will need.
    pub fn new(outgoing: Outgoing, timebase: Timebase) -> Self {
        Self {
            outgoing,
            streams: Vec::with_capacity(MAX_STREAMS),
            accounts: Accounts::default(),
            timebase,
            now: TaiTime::EPOCH,
            next_review: SteadyTime::EPOCH,
        }
    }

    /// Sends the streams that come through the inbox, until that is closed.
    pub fn run(mut self, inbox: &Inbox<Stream>) {
        while let Some(first) = inbox.wait() {
            self.adopt(first);
            // A step of the clock while there was no stream is of no interest, so it is read anew.
            let mut timeline = Timeline::default();
            self.now = self.now.max(timeline.now().time);

            while !self.streams.is_empty() {
                if let Some(stream) = inbox.take() {
                    self.adopt(stream);
                }
                if self.timebase == Timebase::Real {
                    self.read_clock(&mut timeline);
                }
                self.run_round();
            }
        }
    }

    fn adopt(&mut self, mut stream: Box<Stream>) {
        // A worker takes no more streams than there are accounts.
        stream.charge_to(self.accounts.open().unwrap_or_default());
        self.streams.push(stream);
    }

    fn read_clock(&mut self, timeline: &mut Timeline) {
        let reading = timeline.now();
        self.now = reading.time;
        if reading.step != TimeSpan::ZERO {
            for stream in &mut self.streams {
                stream.clock_stepped(reading.step);
            }
        }
    }

    fn run_round(&mut self) {
        let steady = clock::steady();
        let round = self.poll_streams(steady);
        let drained = self.outgoing.flush();

        if steady >= self.next_review || round.any_spent {
            self.next_review = steady + REVIEW_INTERVAL;
            self.review(drained, steady);
        }

        match self.timebase {
            Timebase::Real if !self.streams.is_empty() => self.wait(&round, drained),
            Timebase::Virtual if round.next_poll != TaiTime::NEVER => {
                self.now = self.now.max(round.next_poll);
            }
            Timebase::Real | Timebase::Virtual => {}
        }
    }

    #[inline]
    fn poll_streams(&mut self, steady: SteadyTime) -> Round {
        let mut round = Round {
            next_poll: TaiTime::NEVER,
            any_sent: false,
            any_spent: false,
        };
        for stream in &mut self.streams {
            let is_due = stream.next_poll() <= self.now;
            if is_due && stream.poll(self.now, self.timebase, &mut self.outgoing) {
                stream.note_sent(steady);
                round.any_sent = true;
            }
            round.next_poll = round.next_poll.min(stream.next_poll());
            round.any_spent |= stream.is_spent();
        }
        round
    }

    /// Passes some of the time until the next round is due.
    #[inline]
    fn wait(&self, round: &Round, drained: bool) {
        let wait = round.next_poll.saturating_since(self.now);

        if wait > SPIN && drained {
            sleep((wait - SPIN).min(REVIEW_INTERVAL));
        } else if wait > SPIN {
            sleep(FLUSH_INTERVAL);
        } else if wait <= TimeSpan::ZERO && !drained && !round.any_sent {
            // The port is full, and whoever empties it may share this core.
            std::thread::yield_now();
        } else if wait == SOURCE_POLL_INTERVAL && drained && !self.has_packet_soon() {
            // A stream that only polls for its source's frame need not be woken on time.
            sleep(SOURCE_POLL_INTERVAL);
        } else {
            std::hint::spin_loop();
        }
    }

    /// Whether a packet is due so soon that even a short sleep might make it late.
    fn has_packet_soon(&self) -> bool {
        let soon = self.now + SPIN + SOURCE_POLL_INTERVAL;
        self.streams
            .iter()
            .filter_map(|stream| stream.next_packet_due())
            .any(|due| due <= soon)
    }

    /// Publishes each stream's status, and hands back those that are over.
    fn review(&mut self, drained: bool, steady: SteadyTime) {
        let failure = self.outgoing.check().err();

        // Backwards, so that a removal moves only a stream that has been seen.
        for index in (0..self.streams.len()).rev() {
            let stream = &mut self.streams[index];
            stream.review(&self.outgoing, &failure);
            if stream.is_over(drained, steady) {
                self.accounts.close(stream.account());
                self.streams.swap_remove(index).end();
            }
        }
    }
}

/// A sleep that a new stream or a stop cuts short.
fn sleep(time: TimeSpan) {
    std::thread::park_timeout(time.to_duration());
}
