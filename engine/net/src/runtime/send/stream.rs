//! One stream on a sending packet thread: its frames in, its packets out, and its end.

use super::router::Router;
use super::status::{SendReport, SendStatus};
use super::switch::FlowSwitch;
use super::wire::{WireCounters, WireStream};
use crate::host::clock;
use crate::port::{Account, Mark, Outgoing, Routing, SentNames};
use crate::runtime::ends::Next;
use crate::runtime::feed::Feed;
use crate::runtime::task::{Control, Ending};
use arrayvec::ArrayVec;
use grainline_proto::Error;
use grainline_proto::media::{Frame, SteadyTime, TaiTime, TimeSpan};
use grainline_proto::stream::Sender;
use std::sync::{Arc, Mutex};

/// The time between two polls of a source that did not have its frame.
const SOURCE_POLL_INTERVAL: TimeSpan = TimeSpan::from_micros(100);
/// How long an ending stream waits for its last packets, which never leave if the link is down.
const DRAIN_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);

/// What a packet thread's time is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timebase {
    /// TAI, which the thread waits for.
    Real,
    /// A clock that jumps to whatever is due next, and waits for the sources instead.
    Virtual,
}

/// A feed, its sender and its headers, as the packet thread has them.
pub struct Stream {
    feed: Feed,
    sender: Sender,
    /// The frames that the sender may refer to, oldest first. They go back to the feed, so that
    /// this thread never drops the last reference to anything.
    in_hand: ArrayVec<Frame, { Sender::MAX_FRAMES_IN_HAND }>,
    switch: FlowSwitch,
    /// They last as long as the stream does, even if its router is dropped.
    _names: Arc<Mutex<SentNames>>,
    account: Account,
    timebase: Timebase,
    control: Arc<Control<SendStatus, SendReport>>,
    status: SendStatus,
    /// When the first packet left.
    started: Option<SteadyTime>,
    /// The end of its packets that are not known to have left the ports.
    in_port: Option<Mark>,
    /// The wire pacer's counts when it came.
    wire_before: WireCounters,
    /// More frames may come.
    open: bool,
    /// When it next has something to do.
    next_poll: TaiTime,
    /// Set once it is ending.
    drain_deadline: Option<SteadyTime>,
    error: Option<Error>,
}

impl Stream {
    pub(super) fn new(
        feed: Feed,
        mut sender: Sender,
        router: &Router,
        control: Arc<Control<SendStatus, SendReport>>,
    ) -> Self {
        Self {
            feed,
            switch: FlowSwitch::new(router.routing.clone(), router.changes.clone(), &mut sender),
            sender,
            in_hand: ArrayVec::new(),
            _names: router.names.clone(),
            account: Account::default(),
            control,
            status: SendStatus::default(),
            timebase: Timebase::Real,
            started: None,
            in_port: None,
            wire_before: WireCounters::default(),
            open: true,
            next_poll: TaiTime::EPOCH,
            drain_deadline: None,
            error: None,
        }
    }

    /// The account that its lost packets are counted in.
    pub fn account(&self) -> Account {
        self.account
    }

    /// Puts it on a thread with this timebase, where its lost packets are counted in `account`.
    pub fn join(&mut self, account: Account, timebase: Timebase) {
        self.timebase = timebase;
        self.account = account;
        self.switch.charge_to(account);
    }

    /// When it next has something to do: a packet to build, or a frame to take.
    #[inline]
    pub fn next_poll(&self) -> TaiTime {
        self.next_poll
    }

    /// When its thread must be spinning, or `None` if it can bear being woken late.
    #[inline]
    pub fn spins_from(&self, now: TaiTime) -> Option<TaiTime> {
        self.sender.spins_from(now)
    }

    /// Whether it has built its last packet.
    #[inline]
    pub fn is_spent(&self) -> bool {
        self.next_poll == TaiTime::NEVER
    }

    /// Tells the sender that TAI has been stepped, which changes when everything is due.
    pub fn clock_stepped(&mut self, step: TimeSpan) {
        self.sender.clock_stepped(step);
        self.next_poll = TaiTime::EPOCH;
    }

    /// Takes the frames and builds the packets that are due. Returns whether it built any.
    #[inline]
    pub fn poll(&mut self, now: TaiTime, outgoing: &mut Outgoing) -> bool {
        if !self.take_wanted_frames(now) {
            return false;
        }

        let routing = self.switch.routing(&self.sender);
        let packets = self.sender.poll(now, &mut outgoing.outlet(routing));
        if packets > 0 {
            self.in_port = Some(outgoing.built());
            self.return_sent_frames();
        }

        let next_frame = match self.frame_wanted_at() {
            Some(time) if time <= now => now + SOURCE_POLL_INTERVAL,
            Some(time) => time,
            None => TaiTime::NEVER,
        };
        self.next_poll = next_frame.min(self.sender.next_due().unwrap_or(TaiTime::NEVER));
        packets > 0
    }

    /// Notes that it has just built packets.
    #[inline]
    pub fn note_sent(&mut self, now: SteadyTime) {
        self.status.elapsed = now - *self.started.get_or_insert(now);
    }

    /// Whether some of its packets are not known to have left.
    #[inline]
    pub fn has_packets_in_port(&self) -> bool {
        self.in_port.is_some()
    }

    /// Takes the news that the ports' packets up to `departed` had left by `time`.
    #[inline]
    pub fn note_departures(&mut self, departed: Mark, time: TaiTime) {
        if self
            .in_port
            .take_if(|end| departed.has_reached(*end))
            .is_some()
        {
            self.sender.packets_left(time);
        }
    }

    /// Has the wire pacer's counts start from these.
    pub fn count_wire_from(&mut self, counters: WireCounters) {
        self.wire_before = counters;
    }

    /// Brings its status up to date after a round of the wire pacer, which polls no stream.
    #[inline]
    pub fn note_wire(&mut self, counters: WireCounters, now: SteadyTime) {
        self.status.wire = counters.since(self.wire_before);
        if self.sender.next_due().is_some() {
            self.note_sent(now);
        } else if !self.open {
            self.next_poll = TaiTime::NEVER;
        }
    }

    /// Whether it has had no packet to send for at least `span`.
    pub fn has_been_quiet_for(&self, span: TimeSpan, now: SteadyTime) -> bool {
        self.started
            .is_none_or(|started| now - started >= self.status.elapsed + span)
    }

    /// Gives the sender the frames that it wants by `now`. Returns false if time must wait for one.
    #[inline]
    fn take_wanted_frames(&mut self, now: TaiTime) -> bool {
        match self.timebase {
            Timebase::Real => {
                self.take_frames_in_real_time(now);
                true
            }
            Timebase::Virtual => self.take_frames_in_virtual_time(now),
        }
    }

    /// When the sender wants its next frame, if one may come.
    fn frame_wanted_at(&self) -> Option<TaiTime> {
        if self.open {
            self.sender.wants_frame_at()
        } else {
            None
        }
    }

    fn wants_frame(&self, now: TaiTime) -> bool {
        self.frame_wanted_at().is_some_and(|time| time <= now)
    }

    /// The clock does not wait for a late source, so the sender is told to go on without it.
    #[inline]
    fn take_frames_in_real_time(&mut self, now: TaiTime) {
        while self.wants_frame(now) {
            if !self.take_frame(now) {
                self.sender.starve();
                break;
            }
        }
    }

    /// Returns false if the source is late. Virtual time stands still for it, while the other
    /// streams have their turns.
    fn take_frames_in_virtual_time(&mut self, now: TaiTime) -> bool {
        while self.wants_frame(now) {
            // A live source's frames carry real times, which virtual time may have fallen behind.
            let now = if self.feed.is_live() {
                now.max(clock::tai())
            } else {
                now
            };

            if !self.take_frame(now) {
                clock::sleep(SOURCE_POLL_INTERVAL);
                self.next_poll = self.next_poll.min(now);
                return false;
            }
            self.feed.hurry();
        }
        true
    }

    /// Gives the sender the next frame, or the end. Returns false if the source had neither ready.
    fn take_frame(&mut self, now: TaiTime) -> bool {
        let next = if self.control.should_stop() {
            Next::End
        } else {
            self.feed.next()
        };

        match next {
            Next::Frame(frame) => self.admit(frame, now),
            Next::Wait => return false,
            Next::Changed | Next::End => {
                self.open = false;
                self.sender.finish();
            }
        }
        true
    }

    fn admit(&mut self, frame: Frame, now: TaiTime) {
        // The sender has room for a frame, so after this the list has too.
        self.return_sent_frames();
        self.switch.before_frame(&mut self.sender);

        if self.sender.admit(frame.clone(), now) {
            self.in_hand.push(frame);
        } else {
            self.feed.give_back(frame);
        }
        self.return_sent_frames();
    }

    /// Gives the feed the frames that every flow has sent.
    #[inline]
    fn return_sent_frames(&mut self) {
        let in_use = self.sender.frames_in_hand();
        while self.in_hand.len() > in_use {
            self.feed.give_back(self.in_hand.remove(0));
            if self.timebase == Timebase::Virtual {
                self.feed.hurry();
            }
        }
    }

    /// Publishes its status, and notes whether the ports have failed.
    pub fn review(&mut self, port_dropped: [u64; 2], failure: &Option<Error>) {
        self.status.counters = self.sender.counters();
        self.status.port_dropped = port_dropped;
        self.control.publish(self.status);

        self.error.clone_from(failure);
    }

    /// Whether it is time to hand it back. `drained` says that the ports hold no packet.
    pub fn is_over(&mut self, drained: bool, now: SteadyTime) -> bool {
        if self.is_spent() || self.control.should_stop() {
            self.drain_deadline.get_or_insert(now + DRAIN_TIMEOUT);
        }
        let timed_out = self.drain_deadline.is_some_and(|deadline| now > deadline);
        (self.is_spent() && drained) || self.error.is_some() || timed_out
    }

    /// Hands it back to its owner.
    pub fn end(self: Box<Self>) {
        self.control.clone().end(self);
    }
}

impl WireStream for Box<Stream> {
    fn take_frames(&mut self, time: TaiTime) -> bool {
        self.return_sent_frames();
        self.take_wanted_frames(time)
    }

    fn sender(&mut self) -> &mut Sender {
        &mut self.sender
    }

    fn sender_and_routing(&mut self) -> (&mut Sender, &Routing) {
        let Stream { sender, switch, .. } = &mut **self;
        let routing = switch.routing(sender);
        (sender, routing)
    }
}

impl Ending<SendReport> for Stream {
    fn report(self: Box<Self>) -> SendReport {
        SendReport {
            status: self.status,
            source: self.feed.finish(),
            error: self.error,
        }
    }
}
