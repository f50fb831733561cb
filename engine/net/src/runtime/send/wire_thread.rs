//! The loop of a packet thread that paces by the wire. It spins for as long as it has a stream.

use super::roster::Roster;
use super::stream::{Stream, Timebase};
use super::wire::{WirePacer, WireStream};
use crate::host::clock::{self, Timeline};
use crate::port::{Outgoing, WirePort, WireSettings};
use crate::runtime::worker::Inbox;
use grainline_proto::media::{TaiTime, TimeSpan};

/// All that a wire-pacing packet thread owns.
pub struct WireThread {
    outgoing: Outgoing<dyn WirePort>,
    pacer: WirePacer,
    roster: Roster,
    timebase: Timebase,
    depth: TimeSpan,
    now: TaiTime,
    /// A real wire is filled from the start. A capture's begins once there is a packet to send.
    has_begun: bool,
}

impl WireThread {
    /// Allocates all that the thread will need.
    pub fn new(
        outgoing: Outgoing<dyn WirePort>,
        settings: WireSettings,
        timebase: Timebase,
    ) -> Self {
        Self {
            pacer: WirePacer::new(settings, outgoing.ports.len()),
            outgoing,
            roster: Roster::new(timebase),
            timebase,
            depth: settings.depth,
            now: TaiTime::EPOCH,
            has_begun: timebase == Timebase::Real,
        }
    }

    /// Sends the streams that come through the inbox, until that is closed.
    pub fn run(mut self, inbox: &Inbox<Stream>) {
        while let Some(first) = inbox.wait() {
            self.adopt(first);
            let mut timeline = Timeline::default();
            // A capture's wire goes on where it stopped, so that its bytes still tell the time.
            if self.now == TaiTime::EPOCH {
                self.now = timeline.now().time;
            }

            while !self.roster.streams.is_empty() {
                if let Some(stream) = inbox.take() {
                    self.adopt(stream);
                }
                self.read_clock(&mut timeline);
                self.run_round();
            }
            if self.timebase == Timebase::Real {
                self.pacer.pause();
            }
        }
    }

    fn adopt(&mut self, mut stream: Box<Stream>) {
        stream.count_wire_from(self.pacer.counters());
        self.roster.adopt(stream);
    }

    fn read_clock(&mut self, timeline: &mut Timeline) {
        if self.timebase == Timebase::Virtual {
            self.now = self.pacer.wire_time(&self.outgoing).unwrap_or(self.now);
            return;
        }
        let reading = timeline.now();
        self.now = reading.time;
        if reading.step != TimeSpan::ZERO {
            self.pacer.clock_stepped(reading.step);
            self.roster.clock_stepped(reading.step);
        }
    }

    /// Takes the frames that are due, and returns whether any stream then has a packet.
    fn has_packet(&mut self) -> bool {
        let mut streams = self.roster.streams.iter_mut();
        streams.any(|stream| stream.take_frames(self.now) && stream.sender().next_due().is_some())
    }

    fn run_round(&mut self) {
        self.has_begun = self.has_begun || self.has_packet();
        if self.has_begun {
            self.pacer
                .fill(self.now, &mut self.roster.streams, &mut self.outgoing);
        }

        let steady = clock::steady();
        let counters = self.pacer.counters();
        let mut any_spent = false;
        for stream in &mut self.roster.streams {
            stream.note_wire(counters, steady);
            any_spent |= stream.is_spent();
        }

        if any_spent || self.roster.is_review_due(steady) {
            // Fillers keep the ring from draining, so a last packet is given time to leave it.
            let time_to_leave = match self.timebase {
                Timebase::Real => self.depth * 2,
                Timebase::Virtual => TimeSpan::ZERO,
            };
            self.roster.review(&mut self.outgoing, steady, |stream| {
                stream.has_been_quiet_for(time_to_leave, steady)
            });
        }
    }
}
