//! The wire pacer, its streams and its modelled NICs, run by a thread in virtual time.

use crate::judge::{self, Judge, SenderType, Verdict};
use crate::modelled_nic::{ModelledNic, NicModel, VirtualClock};
use crate::simulation::{doubled, transports_of};
use crossbeam::queue::ArrayQueue;
use grainline_net::port::{FillerAddress, Outgoing, Routing, WireSettings};
use grainline_net::runtime::{FlowSwitch, WirePacer, WireStream};
use grainline_proto::media::{Frame, Scan, TaiTime, TimeSpan};
use grainline_proto::stream::{Fit, Pacing, Sender};
use grainline_proto::wire::sdp::{Description, Kind};
use std::ops::Range;
use std::sync::Arc;

/// How far ahead of the wire the rigs queue.
pub const DEPTH: TimeSpan = TimeSpan::from_millis(2);
/// The time from the end of one stall to the next.
const STALL_GAP_MICROS: Range<i64> = 2_000..40_000;

/// Returns the settings of a link of this speed.
pub fn link(gigabits: u32) -> WireSettings {
    WireSettings {
        megabits: gigabits * 1000,
        depth: DEPTH,
        filler_address: FillerAddress::Own,
    }
}

/// A sender whose source repeats some frames for ever.
pub struct LoopedStream {
    pub description: Description,
    pub sender: Sender,
    switch: FlowSwitch,
    changes: Arc<ArrayQueue<Routing>>,
    frames: Vec<Frame>,
    taken: usize,
}

impl WireStream for LoopedStream {
    fn take_frames(&mut self, time: TaiTime) -> bool {
        while self
            .sender
            .wants_frame_at()
            .is_some_and(|wanted| wanted <= time)
        {
            self.switch.before_frame(&mut self.sender);
            self.sender
                .admit(self.frames[self.taken % self.frames.len()].clone(), time);
            self.taken += 1;
        }
        true
    }

    fn sender(&mut self) -> &mut Sender {
        &mut self.sender
    }

    fn sender_and_routing(&mut self) -> (&mut Sender, &Routing) {
        let routing = self.switch.routing(&self.sender);
        (&mut self.sender, routing)
    }
}

/// One sending thread, with a NIC for each path.
pub struct WireRig {
    pub pacer: WirePacer,
    pub streams: Vec<LoopedStream>,
    pub outgoing: Outgoing<ModelledNic>,
    pub clock: VirtualClock,
    /// How long one turn of the thread's loop takes, besides its work.
    pub turn_nanos: Range<i64>,
    /// The thread is stalled again and again, for up to this long.
    pub longest_stall: TimeSpan,
    next_stall: TaiTime,
    random: fastrand::Rng,
}

impl WireRig {
    /// Makes a rig with no streams, whose thread never stalls.
    pub fn new(settings: WireSettings, nics: &[NicModel]) -> Self {
        let clock = VirtualClock::default();
        let ports = nics.iter().map(|&model| {
            let mut nic = ModelledNic::new(&settings, model, &clock);
            // The thread is busy for a third of its time.
            nic.work_share = 0.33 / nics.len() as f64;
            Box::new(nic)
        });

        Self {
            pacer: WirePacer::new(settings, nics.len()),
            streams: Vec::new(),
            outgoing: Outgoing::new(ports.collect()),
            turn_nanos: 1_000..6_000,
            longest_stall: TimeSpan::ZERO,
            next_stall: clock.now(),
            random: fastrand::Rng::with_seed(nics[0].seed),
            clock,
        }
    }

    /// Adds a stream with narrow video, on every path and in multicast groups of its own.
    pub fn add(&mut self, description: &Description, frames: &[Frame]) {
        let description = self.readdressed(description);
        let picture = frames[0].picture.as_ref().expect("a picture");
        let format = picture.format;
        let mut sender = Sender::at_rate(
            &description,
            format.rate,
            picture.layout,
            Fit::default(),
            Pacing::Wire,
        )
        .expect("a sender");

        let standard = || judge::Stream {
            rows: format.height,
            has_two_fields: format.scan != Scan::Progressive,
            frames: format.rate.num().into(),
            seconds: format.rate.den().into(),
            packets: sender.video().expect("video").plan.packets() as i128,
            max_udp: 1460,
            sender: SenderType::Narrow,
        };
        for (kind, transport) in description.transports() {
            for (path, nic) in transport.paths.iter().zip(&mut self.outgoing.ports) {
                match kind {
                    // The judge reads the timestamps of ST 2110, so a test of SDI records it.
                    Kind::Video if description.sdi().is_some() => {
                        for address in path.addresses() {
                            nic.monitor.time(address, 27_000_000);
                        }
                    }
                    Kind::Video => nic
                        .monitor
                        .judge(path.destination, Judge::new(standard(), None)),
                    Kind::Audio => nic.monitor.time(path.destination, 48_000),
                    Kind::Ancillary => nic.monitor.time(path.destination, 90_000),
                }
            }
        }

        let routing = Routing::new(&description, &self.outgoing.infos()).expect("headers");
        let changes = Arc::new(ArrayQueue::new(1));
        self.streams.push(LoopedStream {
            switch: FlowSwitch::new(routing, changes.clone(), &mut sender),
            changes,
            description,
            sender,
            frames: frames.to_vec(),
            taken: 0,
        });
    }

    /// Has a stream send only these of its flows, to these addresses, from its next frame on.
    pub fn redirect(&self, stream: usize, description: &Description) {
        let routing = Routing::new(description, &self.outgoing.infos()).expect("headers");
        self.streams[stream].changes.force_push(routing);
    }

    /// Gives a description a path for each NIC, and the groups of the next stream.
    fn readdressed(&self, description: &Description) -> Description {
        let mut description = description.clone();
        if self.outgoing.ports.len() == 2 {
            description = doubled(description);
        }

        for transport in transports_of(&mut description) {
            for (index, path) in transport.paths.iter_mut().enumerate() {
                for address in path.repair.iter_mut().chain([&mut path.destination]) {
                    address.set_ip([239, 1, index as u8, self.streams.len() as u8].into());
                }
            }
        }
        description
    }

    /// Runs the thread for this long.
    pub fn run(&mut self, span: TimeSpan) {
        let end = self.clock.now() + span;
        while self.clock.now() < end {
            let mut now = self.clock.now();
            if now >= self.next_stall {
                self.stall();
                // Half of the stalls come after the clock was read, so that the reading is stale.
                if self.random.bool() {
                    now = self.clock.now();
                }
            }

            self.pacer.fill(now, &mut self.streams, &mut self.outgoing);
            self.clock.advance(TimeSpan::from_nanos(
                self.random.i64(self.turn_nanos.clone()),
            ));
        }
    }

    /// Stalls the thread, one time in four for as long as it ever does.
    fn stall(&mut self) {
        let longest_ns = self.longest_stall.as_nanos();
        let stall_ns = self.random.i64(0..=longest_ns * 4 / 3).min(longest_ns);
        self.clock.advance(TimeSpan::from_nanos(stall_ns));
        self.next_stall =
            self.clock.now() + TimeSpan::from_micros(self.random.i64(STALL_GAP_MICROS));
    }

    /// Returns the verdict on each stream's video, as it arrives by one path.
    pub fn verdicts(&self, path: usize) -> Vec<Verdict> {
        self.outgoing.ports[path].monitor.verdicts()
    }
}
