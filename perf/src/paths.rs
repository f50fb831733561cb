//! The whole of the sender's work and of the receiver's, with no kernel in the way.

use crate::table::{RING, ROUNDS, Table, Target, compare, memcpy};
use grainline_net::memory;
use grainline_proto::media::{Buffer, Frame, Layout, TaiTime, TimeSpan};
use grainline_proto::stream::{Fit, Receiver, Sender};
use grainline_proto::wire::sdp::{Description, Video};
use grainline_proto::wire::{Gather, udp::Datagram};
use grainline_tests::simulation::{self, START, describe, format, noise, pixels};

/// What AF_XDP gives each packet of the standard size, and where in it the packet starts.
const SLOT: usize = 2048;
const HEADROOM: usize = 256;
/// Ethernet's preamble, checksum and gap.
const FRAMING: usize = 24;

/// Adds the rows of the send path and the receive path.
pub fn run(table: &mut Table) {
    uhd(table);
    eight_k(table);
}

/// Times both paths at 2160p60 beside memcpy, and estimates the cores that a fast NIC needs.
fn uhd(table: &mut Table) {
    let description = describe(Video::of(format("2160p60")));
    let frames: Vec<_> = (0..RING as u64)
        .map(|seed| noise(format("2160p60"), Layout::V210, seed))
        .collect();
    let mut copy = memcpy(pixels(&frames[0]).len());
    let sending = compare(sender(&description, &frames), &mut copy);
    table.timed(
        "whole send path, v210 to finished packets, null port",
        "memcpy",
        sending,
        Some(1.2),
    );

    let mut replay = Replay::new(&description, &frames, 1);
    let receiving = compare(|round| replay.receive(round), &mut copy);
    let packets = (replay.arrivals.len() / RING) as f64;
    let wire_bits = (8 * replay
        .arrivals
        .iter()
        .map(|arrival| arrival.length + FRAMING)
        .sum::<usize>()
        / RING) as f64;
    replay.verify(&frames);
    table.timed(
        "whole receive path, packets in memory to v210",
        "memcpy",
        receiving,
        Some(1.4),
    );
    drop((frames, copy));

    for (path, seconds) in [("send", sending.work), ("receive", receiving.work)] {
        let each = seconds / packets;
        let cores = |gigabits: f64| seconds * gigabits * 1e9 / wire_bits;
        let estimate = format!(
            "{:.2} cores for 25 GbE, {:.2} for 100 GbE",
            cores(25.0),
            cores(100.0)
        );
        table.row(
            &format!("estimate: the {path} path with zero-copy, less the driver"),
            &format!("{:.0} ns a packet", each * 1e9),
            "",
            &estimate,
            None,
        );
    }
}

/// Times the send path at 4320p60, beside the frame period.
fn eight_k(table: &mut Table) {
    let eight_k = format("4320p60");
    let frames: Vec<_> = (0..3)
        .map(|seed| noise(eight_k, Layout::V210, seed))
        .collect();
    let sending = compare(sender(&describe(Video::of(eight_k)), &frames), |_| {});
    let measured = format!("{:.2} ms", sending.work * 1e3);
    let result = format!("{:.0} frames/s", 1.0 / sending.work);
    let target = Some(Target::new("real time", sending.work <= 1.0 / 60.0));
    table.row(
        "whole send path at 4320p60, one core",
        &measured,
        "a frame period, 16.67 ms",
        &result,
        target,
    );
}

/// Sends one frame to the null port at each call, on its schedule in virtual time.
pub fn sender(description: &Description, frames: &[Frame]) -> impl FnMut(usize) {
    let picture = frames[0].picture.as_ref().expect("a picture");
    let mut sender = Sender::new(description, picture.layout, Fit::default()).expect("a sender");
    let (mut port, routing) = simulation::null_port(description);
    move |round| {
        let before = sender.counters().bytes;
        sender.admit(
            frames[round % frames.len()].clone(),
            START.max(sender.wants_frame_at().expect("room")),
        );
        while let Some(due) = sender.next_due() {
            sender.poll(due, &mut port.outlet(&routing));
            sender.packets_left(due);
        }
        assert!(
            sender.counters().bytes - before > picture.format.wire_bytes() as u64,
            "a frame was not sent whole"
        );
    }
}

/// The length of one packet in the ring, and when it arrives.
struct Arrival {
    length: usize,
    time: TaiTime,
}

/// The packets of some frames, laid out as a receive ring holds them. Receiving them verifies the
/// sender too.
pub struct Replay {
    ring: Buffer,
    /// One for each slot of the ring.
    arrivals: Vec<Arrival>,
    frames: usize,
    /// A receiver takes a stream once, so each lap has its own.
    pub receivers: Vec<Receiver>,
    last: Option<Frame>,
}

impl Replay {
    /// Sends the frames into a ring. Each timed round will take `per_round` of them.
    pub fn new(description: &Description, frames: &[Frame], per_round: usize) -> Self {
        let packets = simulation::send(description, frames);
        let mut ring = memory::allocate(packets.len() * SLOT, 1)
            .expect("memory")
            .remove(0);
        for (slot, packet) in ring.chunks_mut(SLOT).zip(&packets) {
            slot[HEADROOM..][..packet.ethernet.len()].copy_from_slice(&packet.ethernet);
        }

        let layout = frames[0].picture.as_ref().expect("a picture").layout;
        let laps = (ROUNDS * per_round).div_ceil(frames.len()) + 1;
        let receivers = (0..laps)
            .map(|_| {
                let mut receiver = Receiver::unstocked(description, layout, 2).expect("a receiver");
                receiver
                    .stock(None, memory::allocate_frames)
                    .expect("memory");
                receiver
            })
            .collect();
        let arrivals = packets
            .iter()
            .map(|packet| Arrival {
                length: packet.ethernet.len(),
                time: packet.time + TimeSpan::from_nanos(fastrand::i64(5_000..50_000)),
            })
            .collect();
        Self {
            ring,
            arrivals,
            frames: frames.len(),
            receivers,
            last: None,
        }
    }

    /// Receives one frame's share of the packets.
    pub fn receive(&mut self, round: usize) {
        let receiver = &mut self.receivers[round / self.frames];
        let index = round % self.frames;
        let bound = |index: usize| self.arrivals.len() * index / self.frames;
        for at in bound(index)..bound(index + 1) {
            let Arrival { length, time } = self.arrivals[at];
            let ethernet = Gather::whole(&self.ring[at * SLOT + HEADROOM..][..length]);
            receiver.packet(
                &Datagram::from_ethernet(ethernet).expect("a datagram"),
                time,
            );
        }

        while let Some(frame) = receiver.pop() {
            assert!(!frame.damaged, "a frame was damaged");
            self.last = Some(frame);
        }
    }

    /// Compares the picture of the last frame that was timed, and those of one more lap.
    pub fn verify(self, frames: &[Frame]) {
        self.verify_by(frames, |got, sent| pixels(got) == pixels(sent));
    }

    /// The same, with `is_same` to compare a frame that was received with the one that was sent.
    pub fn verify_by(mut self, frames: &[Frame], is_same: impl Fn(&Frame, &Frame) -> bool) {
        let last_lap = (self.receivers.len() - 1) * self.frames;
        for round in last_lap..last_lap + self.frames {
            let frame = self.last.as_ref().expect("a frame");
            assert!(
                is_same(frame, &frames[frame.number as usize]),
                "a frame is wrong"
            );
            self.receive(round);
        }
    }
}
