//! The loop of a packet thread that paces by the processor's clock.
//!
//! Each round reads the clock, polls the streams that have something due, flushes the ports, tells
//! the streams when their packets left, and waits for whatever is due next. A sleeper is woken
//! late, so it spins through the end of a wait for any stream that cannot bear that.

use super::roster::{REVIEW_INTERVAL, Roster};
use super::stream::{Stream, Timebase};
use crate::host::clock::{self, Timeline};
use crate::port::Outgoing;
use crate::runtime::worker::Inbox;
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};

/// A shorter sleep would cost more of the processor than it saves.
const MIN_SLEEP: TimeSpan = TimeSpan::from_micros(10);
/// The time between two flushes of ports that still hold packets, when nothing else is due.
const FLUSH_INTERVAL: TimeSpan = TimeSpan::from_micros(100);

/// All that a sending packet thread owns.
pub struct PacketThread {
    outgoing: Outgoing,
    roster: Roster,
    timebase: Timebase,
    /// It may spin, since the sources have another core.
    spins: bool,
    timeline: Timeline,
    now: TaiTime,
}

/// What one poll of all the streams found.
struct Round {
    /// When any stream next has something to do.
    next_poll: TaiTime,
    /// Some stream built packets.
    any_sent: bool,
    /// Some stream has packets that are not known to have left.
    any_in_port: bool,
    /// Some stream has built its last packet.
    any_spent: bool,
}

impl PacketThread {
    /// Allocates all that the thread will need.
    pub fn new(outgoing: Outgoing, timebase: Timebase, spins: bool) -> Self {
        Self {
            outgoing,
            roster: Roster::new(timebase),
            timebase,
            spins,
            timeline: Timeline::default(),
            now: TaiTime::EPOCH,
        }
    }

    /// Sends the streams that come through the inbox, until that is closed.
    pub fn run(mut self, inbox: &Inbox<Stream>) {
        while let Some(first) = inbox.wait() {
            self.roster.adopt(first);
            // A step of the clock while there was no stream is of no interest, so it is read anew.
            self.timeline = Timeline::default();
            self.now = self.now.max(self.timeline.now().time);

            while !self.roster.streams.is_empty() {
                if let Some(stream) = inbox.take() {
                    self.roster.adopt(stream);
                }
                self.read_clock();
                self.run_round();
            }
        }
    }

    #[inline]
    fn read_clock(&mut self) {
        if self.timebase == Timebase::Virtual {
            return;
        }
        let reading = self.timeline.now();
        self.now = reading.time;
        if reading.step != TimeSpan::ZERO {
            self.roster.clock_stepped(reading.step);
        }
    }

    fn run_round(&mut self) {
        let steady = clock::steady();
        let round = self.poll_streams(steady);
        let drained = self.outgoing.flush();
        if round.any_in_port {
            self.note_departures(steady);
        }

        if round.any_spent || self.roster.is_review_due(steady) {
            self.roster.review(&mut self.outgoing, steady, |_| drained);
        }

        match self.timebase {
            Timebase::Real if !self.roster.streams.is_empty() => self.wait(&round, drained),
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
            any_in_port: false,
            any_spent: false,
        };
        for stream in &mut self.roster.streams {
            let is_due = stream.next_poll() <= self.now;
            if is_due && stream.poll(self.now, &mut self.outgoing) {
                stream.note_sent(steady);
                round.any_sent = true;
            }
            round.next_poll = round.next_poll.min(stream.next_poll());
            round.any_in_port |= stream.has_packets_in_port();
            round.any_spent |= stream.is_spent();
        }
        round
    }

    /// Tells each stream whose packets the ports have passed on that they had left by now.
    #[inline]
    fn note_departures(&mut self, steady: SteadyTime) {
        let departed = self.outgoing.departed(steady);
        // The clock is read last. A stall can then only make the packets seem later than they were.
        self.read_clock();
        for stream in &mut self.roster.streams {
            stream.note_departures(departed, self.now);
        }
    }

    /// Passes some of the time until the next round is due.
    #[inline]
    fn wait(&self, round: &Round, drained: bool) {
        if round.any_sent {
            return;
        }
        if round.next_poll <= self.now && !drained {
            // The port is full, and whoever empties it may share this core.
            return std::thread::yield_now();
        }

        let wake = if self.spins {
            let streams = self.roster.streams.iter();
            streams
                .filter_map(|stream| stream.spins_from(self.now))
                .fold(round.next_poll, TaiTime::min)
        } else {
            round.next_poll.max(self.now + MIN_SLEEP)
        };
        let longest = if drained {
            REVIEW_INTERVAL
        } else {
            FLUSH_INTERVAL
        };
        let sleep = wake.saturating_since(self.now).min(longest);

        if sleep >= MIN_SLEEP {
            // A new stream or a stop cuts this short.
            std::thread::park_timeout(sleep.to_duration());
        } else {
            std::hint::spin_loop();
        }
    }
}
