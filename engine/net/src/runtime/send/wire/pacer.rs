//! Filling the wire: every slot goes to the most urgent packet that may leave, or to a filler.
//!
//! With two paths, each port has a clock of its own. A packet takes the time of whichever queue
//! ends later, and the other is first brought to within one filler of that. A port that comes back,
//! or whose clock jumps, gets only fillers until it is level with the other again.

use super::agenda::{Agenda, FlowIndex};
use super::cursor::{Cursor, Finding};
use crate::port::{Outgoing, Routing, WirePort, WireSettings};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::Sender;
use grainline_proto::wire::sdp::Kind;

/// The most of the wire that is filled between two flushes. It is well under the time by which a
/// sender asks ahead for its next frame.
const SLICE: TimeSpan = TimeSpan::from_micros(100);
/// The least that is worth a flush.
const MIN_SLICE: TimeSpan = TimeSpan::from_micros(20);
/// Two queues that end this close together can take the same packets.
const LEVEL: TimeSpan = TimeSpan::from_micros(3);
/// The wire may be ahead of its clock. Video's schedule allows for that, but another flow's packet
/// may be due at its own timestamp, so it waits this much longer.
const EARLY_MARGIN: TimeSpan = TimeSpan::from_micros(30);

/// A stream as the wire pacer sees it.
pub trait WireStream {
    /// Gives its sender the frames that it wants by `time`. Returns false if the wire must wait for
    /// one, which only a wire in virtual time can.
    fn take_frames(&mut self, time: TaiTime) -> bool;

    /// Returns its sender.
    fn sender(&mut self) -> &mut Sender;

    /// Returns its sender, and the headers of its packets.
    fn sender_and_routing(&mut self) -> (&mut Sender, &Routing);
}

/// What a wire pacer has done, over all its ports.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct WireCounters {
    /// The fillers that were queued.
    pub fillers: u64,
    /// The times that a ring ran empty.
    pub underruns: u64,
    /// The times that the wire was found far from its clock while the ring was full, as after a
    /// PAUSE frame or a burst from another queue.
    pub clock_steps: u64,
}

impl WireCounters {
    /// Returns the totals of these counts and later ones.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            fillers: self.fillers + later.fillers,
            underruns: self.underruns + later.underruns,
            clock_steps: self.clock_steps + later.clock_steps,
        }
    }

    /// Returns what has been counted since `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            fillers: self.fillers - earlier.fillers,
            underruns: self.underruns - earlier.underruns,
            clock_steps: self.clock_steps - earlier.clock_steps,
        }
    }
}

/// Places every flow of one set of ports on the wire. It allocates only when it is made.
pub struct WirePacer {
    depth: TimeSpan,
    /// One for each port.
    cursors: Vec<Cursor>,
    agenda: Agenda,
    /// No media is placed before this.
    held_until: TaiTime,
    /// A clock has jumped, and the senders have yet to be told.
    has_stepped: bool,
    counters: WireCounters,
}

impl WirePacer {
    /// Makes the pacer of `ports` ports, whose links all have these settings.
    pub fn new(settings: WireSettings, ports: usize) -> Self {
        Self {
            depth: settings.depth,
            cursors: (0..ports).map(|_| Cursor::new(&settings)).collect(),
            agenda: Agenda::new(),
            held_until: TaiTime::EPOCH,
            has_stepped: false,
            counters: WireCounters::default(),
        }
    }

    /// Returns its counts so far.
    pub fn counters(&self) -> WireCounters {
        self.counters
    }

    /// Says that the rings are about to run empty on purpose, so that this is no underrun.
    pub fn pause(&mut self) {
        self.cursors.iter_mut().for_each(Cursor::drain);
    }

    /// Says that TAI has been stepped.
    pub fn clock_stepped(&mut self, step: TimeSpan) {
        self.held_until += step;
        for cursor in &mut self.cursors {
            cursor.shift(step);
        }
    }

    /// Returns when the next packet would leave, or `None` if no port takes any.
    #[inline]
    pub fn wire_time<P: WirePort + ?Sized>(&self, outgoing: &Outgoing<P>) -> Option<TaiTime> {
        let ports = self.cursors.iter().zip(&outgoing.ports);
        ports
            .filter(|(cursor, _)| cursor.is_running())
            .map(|(cursor, port)| cursor.time(&**port))
            .max()
    }

    /// Fills one more slice of the wire if the depth has room for it, and flushes the ports.
    /// Returns whether it did fill one.
    ///
    /// Call it again and again, each time with a `now` that was read after the last call.
    pub fn fill<S: WireStream, P: WirePort + ?Sized>(
        &mut self,
        now: TaiTime,
        streams: &mut [S],
        outgoing: &mut Outgoing<P>,
    ) -> bool {
        self.follow_ports(now, outgoing);

        let horizon = now + self.depth;
        let has_filled = match self.wire_time(outgoing) {
            Some(start) if start + MIN_SLICE <= horizon => {
                let end = horizon.min(start + SLICE);
                self.draw_up_agenda(start, end, streams) && self.fill_until(end, streams, outgoing)
            }
            _ => false,
        };

        outgoing.flush();
        for cursor in &mut self.cursors {
            cursor.flushed(now);
        }
        has_filled
    }

    /// Corrects each port's clock, and sets aside a port that has stopped.
    fn follow_ports<P: WirePort + ?Sized>(&mut self, now: TaiTime, outgoing: &mut Outgoing<P>) {
        for (index, port) in outgoing.ports.iter_mut().enumerate() {
            self.follow_port(index, &mut **port, now);
        }
        self.admit_joining_ports(outgoing);

        // A path that has stopped must be set aside before its full ring holds up the other.
        let patience = self.depth / 2;
        let is_silent = |cursor: &Cursor| cursor.silence() > patience;
        let is_sending = |cursor: &Cursor| cursor.is_running() && !is_silent(cursor);
        let can_spare_one = self.cursors.iter().any(is_sending);
        for (index, cursor) in self.cursors.iter_mut().enumerate() {
            let is_real = outgoing.ports[index].completed().is_some();
            if is_real && can_spare_one && is_silent(cursor) {
                cursor.drain();
            }
            outgoing.bypass(index, !cursor.is_running());
        }
    }

    /// Corrects one port's clock, and deals with what that shows.
    fn follow_port<P: WirePort + ?Sized>(&mut self, index: usize, port: &mut P, now: TaiTime) {
        let mut cursors = self.cursors.iter().enumerate();
        let is_other_steady = cursors.any(|(other, cursor)| other != index && cursor.is_steady());
        let cursor = &mut self.cursors[index];
        let was_guessing = cursor.is_guessing();
        let was_draining = cursor.is_draining();

        match cursor.follow(port, now) {
            Finding::Steady => {}
            Finding::Underrun => self.counters.underruns += u64::from(cursor.is_ready()),
            Finding::Stepped(by) => {
                self.counters.clock_steps += u64::from(!was_guessing);
                if is_other_steady && !was_guessing {
                    // One path's trouble must not move the packets of the other.
                    cursor.stand_by();
                } else if cursor.is_running() {
                    // The packets that are queued leave that much later than their gates believe,
                    // so the next ones wait for as long, or they would come too close behind.
                    self.held_until = self.held_until.max(cursor.time(port) + by);
                    self.has_stepped = true;
                }
            }
        }

        if was_draining && cursor.is_running() && cursor.is_guessing() && is_other_steady {
            cursor.stand_by();
        }
    }

    /// Brings each port that stands by a slice nearer to the other path, and lets it take media
    /// once it is level.
    fn admit_joining_ports<P: WirePort + ?Sized>(&mut self, outgoing: &mut Outgoing<P>) {
        if !self.cursors.iter().any(Cursor::is_joining) {
            return;
        }
        let wire_time = self.wire_time(outgoing);

        let ports = self.cursors.iter_mut().zip(&mut outgoing.ports);
        for (cursor, port) in ports.filter(|(cursor, _)| cursor.is_joining()) {
            let Some(wire_time) = wire_time else {
                // With no other path, a rough clock is better than none.
                cursor.join();
                continue;
            };

            let target = wire_time.min(cursor.time(&**port) + SLICE);
            let wanted = cursor.fillers_before(&**port, target);
            self.counters.fillers += port.queue_fillers(wanted) as u64;

            let is_level = (wire_time - cursor.time(&**port)).abs() < LEVEL;
            if is_level && cursor.is_locked() && !cursor.is_guessing() {
                cursor.join();
            }
        }
    }

    /// Enters every flow that has a packet for the slice. Returns false if a source is awaited.
    fn draw_up_agenda<S: WireStream>(
        &mut self,
        start: TaiTime,
        end: TaiTime,
        streams: &mut [S],
    ) -> bool {
        self.agenda.clear();

        let running = || self.cursors.iter().filter(|cursor| cursor.is_running());
        if !running().any(Cursor::is_ready) {
            return true;
        }
        let is_time_in_doubt = self.has_stepped
            || running().any(Cursor::is_guessing)
            || !running().any(Cursor::is_locked);
        self.has_stepped = false;

        for (index, stream) in streams.iter_mut().enumerate() {
            if !stream.take_frames(start) {
                return false;
            }
            let sender = stream.sender();
            if is_time_in_doubt {
                sender.doubt_timing();
            }
            for flow in 0..sender.flow_count() {
                self.enter_next_packet(sender, FlowIndex::new(index, flow), end);
            }
        }
        true
    }

    #[inline]
    fn enter_next_packet(&mut self, sender: &Sender, index: FlowIndex, end: TaiTime) {
        if let Some(mut next) = sender.next_packet(index.flow()) {
            if next.kind != Kind::Video {
                next.release += EARLY_MARGIN;
            }
            next.release = next.release.max(self.held_until);
            if next.release < end {
                self.agenda.add(index, next);
            }
        }
    }

    /// Queues packets and fillers up to `end`. Returns false if a ring was full before that.
    fn fill_until<S: WireStream, P: WirePort + ?Sized>(
        &mut self,
        end: TaiTime,
        streams: &mut [S],
        outgoing: &mut Outgoing<P>,
    ) -> bool {
        while let Some(time) = self.wire_time(outgoing)
            && time < end
        {
            let Some(index) = self.agenda.take(time) else {
                let wanted = self.agenda.next_release().min(end);
                if !self.pad_past(wanted, outgoing) {
                    return false;
                }
                continue;
            };

            if self.cursors.len() > 1 && !self.pad_up_to(time, outgoing) {
                return false;
            }
            let (sender, routing) = streams[index.stream()].sender_and_routing();
            // A flow whose port has no room stays off the agenda until the next slice.
            if sender.send_at(index.flow(), time, &mut outgoing.outlet(routing)) {
                self.enter_next_packet(sender, index, end);
            }
        }
        true
    }

    /// Brings every port to just after `time`. Returns false if a ring is full.
    #[inline]
    fn pad_past<P: WirePort + ?Sized>(
        &mut self,
        time: TaiTime,
        outgoing: &mut Outgoing<P>,
    ) -> bool {
        self.pad(time, 1, outgoing)
    }

    /// Brings every port to within one filler before `time`. Returns false if a ring is full.
    #[inline]
    fn pad_up_to<P: WirePort + ?Sized>(
        &mut self,
        time: TaiTime,
        outgoing: &mut Outgoing<P>,
    ) -> bool {
        self.pad(time, 0, outgoing)
    }

    #[inline]
    fn pad<P: WirePort + ?Sized>(
        &mut self,
        time: TaiTime,
        extra: usize,
        outgoing: &mut Outgoing<P>,
    ) -> bool {
        let mut has_room = true;
        for (cursor, port) in self.cursors.iter().zip(&mut outgoing.ports) {
            if cursor.is_running() {
                let wanted = cursor.fillers_before(&**port, time) + extra;
                let queued = port.queue_fillers(wanted);
                self.counters.fillers += queued as u64;
                has_room &= queued == wanted;
            }
        }
        has_room
    }
}
