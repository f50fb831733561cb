//! The loop of a receiving packet thread.
//!
//! Each round reads a batch from every port, and gives each stream's finished frames to its sinks.
//! With a core of its own the thread then spins. Otherwise it sleeps a little whenever no packet
//! was waiting, and the rings take up the slack.

use super::dispatch::DispatchTable;
use super::stream::Stream;
use crate::host::clock;
use crate::port::{ReceivePort, USUAL_NAP};
use crate::runtime::progress::{self, Activity};
use crate::runtime::worker::{Inbox, MAX_STREAMS};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::sync::Arc;

/// The time between two publications of each stream's status.
const REVIEW_INTERVAL: TimeSpan = TimeSpan::from_millis(50);
/// After this long without a packet a thread sleeps between polls, dedicated core or not.
const QUIET_AFTER: TimeSpan = TimeSpan::from_millis(200);
const QUIET_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(1);
/// The time between two polls of held ports while there is no stream.
const HELD_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(10);
/// While the sinks are behind, they and the thread have a shared core by turns, each for this long.
const SINKS_TURN: TimeSpan = TimeSpan::from_millis(1);

/// Ports on their way to a packet thread, with no stream.
pub type HeldPorts = ArrayQueue<Box<dyn ReceivePort>>;

/// All that a receiving packet thread owns.
pub struct PacketThread {
    /// The ports that its streams have in common. They stay when the streams go.
    shared_ports: Vec<Box<dyn ReceivePort>>,
    /// A stream comes and goes in its box, so that this thread frees nothing.
    #[allow(clippy::vec_box)]
    streams: Vec<Box<Stream>>,
    table: DispatchTable,
    arriving_ports: Arc<HeldPorts>,
    /// Some of the shared ports were given without a stream.
    holds_ports: bool,
    /// It has a core of its own.
    spins: bool,
    next_review: SteadyTime,
    last_packet: SteadyTime,
    /// The sinks get no further turn before this.
    next_yield: SteadyTime,
}

impl PacketThread {
    /// Allocates all that the thread will need.
    pub fn new(arriving_ports: Arc<HeldPorts>, spins: bool) -> Self {
        Self {
            shared_ports: Vec::with_capacity(MAX_STREAMS),
            streams: Vec::with_capacity(MAX_STREAMS),
            table: DispatchTable::new(),
            arriving_ports,
            holds_ports: false,
            spins,
            next_review: SteadyTime::EPOCH,
            last_packet: SteadyTime::EPOCH,
            next_yield: SteadyTime::EPOCH,
        }
    }

    /// Receives the streams that come through the inbox, until that is closed.
    pub fn run(mut self, inbox: &Inbox<Stream>) {
        loop {
            if let Some(stream) = inbox.take() {
                self.adopt(stream);
            }

            if !self.streams.is_empty() {
                self.run_round();
            } else if inbox.is_closed() {
                return;
            } else {
                self.idle();
            }
        }
    }

    fn adopt(&mut self, mut stream: Box<Stream>) {
        self.adopt_held_ports();
        self.shared_ports.extend(stream.take_shared_ports());
        self.streams.push(stream);
        self.table.rebuild(&self.streams);
    }

    fn adopt_held_ports(&mut self) {
        while let Some(port) = self.arriving_ports.pop() {
            self.shared_ports.push(port);
            self.holds_ports = true;
        }
    }

    /// Sleeps while there is no stream, until woken or until the held ports are due to be emptied.
    fn idle(&mut self) {
        self.adopt_held_ports();
        if !self.holds_ports {
            progress::during(Activity::Waiting, std::thread::park);
        } else if !self.poll_shared_ports() {
            // What a departed stream left in the rings must not reach the next one.
            std::thread::park_timeout(HELD_POLL_INTERVAL.to_duration());
        }
    }

    #[inline]
    fn run_round(&mut self) {
        let now = clock::steady();
        let busy = self.poll();

        let is_review_due = now >= self.next_review;
        let mut has_switched = false;
        for stream in &mut self.streams {
            if !busy {
                stream.tick(now);
            }
            stream.deliver();
            has_switched |= stream.poll_switch();
            stream.restock();
            if is_review_due {
                stream.review();
            }
        }
        if has_switched {
            self.table.rebuild(&self.streams);
        }
        if is_review_due {
            self.next_review = now + REVIEW_INTERVAL;
            self.adopt_held_ports();
        }
        self.retire_ended_streams();

        if busy {
            self.last_packet = now;
            self.yield_to_crowded_sinks(now);
        } else if now - self.last_packet > QUIET_AFTER {
            clock::sleep(QUIET_POLL_INTERVAL);
        } else if !self.spins {
            clock::sleep(self.shortest_nap());
        }
    }

    /// Reads from a backlog, or else from every port. Returns whether anything came.
    #[inline]
    fn poll(&mut self) -> bool {
        if self.streams.iter_mut().any(|stream| stream.catch_up()) {
            return true;
        }

        let mut busy = self.poll_shared_ports();
        for stream in &mut self.streams {
            busy |= stream.poll_own_ports();
        }
        busy
    }

    /// Returns whether any packet came.
    fn poll_shared_ports(&mut self) -> bool {
        let mut busy = false;
        for port in &mut self.shared_ports {
            busy |= self.table.poll(port.as_mut(), &mut self.streams);
        }
        busy
    }

    fn retire_ended_streams(&mut self) {
        while let Some(index) = self.streams.iter().position(|stream| stream.is_over()) {
            self.streams.swap_remove(index).end();
            self.table.rebuild(&self.streams);
        }
    }

    /// Back from a stall, the rings hold more frames than the sinks' queues do. On a shared core
    /// the sinks cannot run until we let them.
    #[inline]
    fn yield_to_crowded_sinks(&mut self, now: SteadyTime) {
        if !self.spins
            && now >= self.next_yield
            && self.streams.iter().any(|stream| stream.is_crowded())
        {
            clock::sleep(SINKS_TURN);
            self.next_yield = clock::steady() + SINKS_TURN;
        }
    }

    fn shortest_nap(&self) -> TimeSpan {
        let own = self.streams.iter().flat_map(|stream| stream.own_ports());
        let shared = self.shared_ports.iter().map(Box::as_ref);
        let naps = own
            .map(|port| port.nap())
            .chain(shared.map(|port| port.nap()));
        naps.min().unwrap_or(USUAL_NAP)
    }
}
