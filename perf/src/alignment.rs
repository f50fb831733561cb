//! What it costs a receiver to hold its pictures for audio that is late.

use crate::table::{Table, Target, median};
use grainline_net::memory;
use grainline_net::port::Packet;
use grainline_proto::media::{Frame, Layout, Shared, TimeSpan};
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::{Description, Kind};
use grainline_tests::simulation::{format, pixels, send, steady, whole_signal};
use std::time::{Duration, Instant};

const FORMAT: &str = "1080p50";
const FRAMES: u64 = 40;
const ROUNDS: usize = 9;
/// The packets that a port gives at a time.
const BATCH: usize = 64;
/// Besides the frames of the delay: the one that the audio ends in, and one that is made ahead.
const SPARE_FRAMES: i64 = 2;

/// One run through all the packets.
struct Pass {
    /// The receiver's own time.
    seconds: f64,
    /// The frame buffers that it asked for.
    added: usize,
}

/// Adds a row for each delay of the audio.
pub fn run(table: &mut Table) {
    let (description, frames) = whole_signal(format(FORMAT), Layout::V210, 16, FRAMES);
    let together = send(&description, &frames);

    for milliseconds in [0, 30, 100, 200] {
        let delay = TimeSpan::from_millis(milliseconds);
        let late = with_late_audio(&description, &together, delay);

        let mut added = 0;
        let ratios = (0..ROUNDS).map(|_| {
            let pass = receive(&description, &late, &frames);
            added = pass.added;
            pass.seconds / receive(&description, &together, &frames).seconds
        });
        let ratio = median(ratios.collect());

        let most = match milliseconds {
            0 => 0,
            _ => format(FORMAT).rate.count_in(delay) + SPARE_FRAMES,
        };
        table.row(
            &format!("receiving {FORMAT} with 16 channels that are {milliseconds} ms late"),
            &format!("{ratio:.2} × the time"),
            "with none late",
            &format!("{added} more frames"),
            Some(Target::new(format!("≤ {most}"), added as i64 <= most)),
        );
    }
}

fn with_late_audio(description: &Description, packets: &[Packet], delay: TimeSpan) -> Vec<Packet> {
    let audio = description.transport(Kind::Audio).expect("audio").paths[0].destination;
    let mut packets = packets.to_vec();
    for packet in &mut packets {
        if packet.datagram().expect("a datagram").destination == audio {
            packet.time += delay;
        }
    }
    packets.sort_by_key(|packet| packet.time);
    packets
}

/// Receives the packets as a packet thread would, and checks every picture and sample.
fn receive(description: &Description, packets: &[Packet], sent: &[Frame]) -> Pass {
    let mut receiver = Receiver::unstocked(description, Layout::V210, 2).expect("a receiver");
    receiver.stock(None, memory::allocate).expect("memory");
    let need = receiver.frame_need().expect("video");
    let mut spent = Duration::ZERO;
    let mut added = 0;
    let mut expected = sent.iter();

    for batch in packets.chunks(BATCH) {
        let mut start = Instant::now();
        for packet in batch {
            receiver.packet(&packet.datagram().expect("a datagram"), packet.time);
        }
        receiver.tick(steady(batch[batch.len() - 1].time));
        while let Some(frame) = receiver.pop() {
            spent += start.elapsed();
            let sent = expected.next().expect("no more frames than were sent");
            assert!(pixels(&frame) == pixels(sent) && frame.audio == sent.audio);
            start = Instant::now();
        }
        spent += start.elapsed();

        // Another thread does this in a session.
        for _ in 0..receiver.frames_wanted() {
            let buffer = memory::allocate_one(need.frame_bytes()).expect("memory");
            receiver.add_frame(need, Shared::new(buffer));
            added += 1;
        }
    }

    assert!(expected.next().is_none(), "frames are missing");
    Pass {
        seconds: spent.as_secs_f64(),
        added,
    }
}
