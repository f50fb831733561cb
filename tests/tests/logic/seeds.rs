//! Sender, faulty network and receiver, all chosen by a seed. `GRAINLINE_SEEDS=N` runs more, and `A..B` just those.

use crate::allocation::calls;
use grainline_net::memory;
use grainline_net::port::{Faults, Packet};
use grainline_proto::media::{
    Frame, Layout, Rate, SampleFormat, Sampling, Scan, TimeSpan, VideoFormat,
};
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::Description;
use grainline_tests::simulation::{doubled, pixels, send_paths, steady, whole_signal};
use std::collections::BTreeSet;

const FRAMES: u64 = 12;

fn stream(random: &mut fastrand::Rng) -> (Description, Vec<Frame>, Layout) {
    let layout = random.choice(Layout::all().collect::<Vec<_>>()).unwrap();
    let SampleFormat { sampling, depth } = layout.sample_format().unwrap_or(SampleFormat {
        sampling: Sampling::Yuv422,
        depth: 12,
    });
    let scan = if sampling == Sampling::Yuv420 {
        Scan::Progressive
    } else {
        random
            .choice([Scan::Progressive, Scan::Interlaced, Scan::Segmented])
            .unwrap()
    };
    let format = VideoFormat::new(
        random.u32(1..500),
        2 * random.u32(2..20),
        scan,
        random.choice(Rate::STANDARD).unwrap(),
    );
    let (mut description, frames) = whole_signal(
        VideoFormat {
            sampling,
            depth,
            ..format
        },
        layout,
        random.usize(1..=8),
        FRAMES,
    );
    description.video.as_mut().unwrap().essence.max_udp = random.usize(300..2000);
    (
        if random.bool() {
            doubled(description)
        } else {
            description
        },
        frames,
        layout,
    )
}

/// Loss, duplication, delay, reordering and an outage.
fn network(random: &mut fastrand::Rng, mut packets: Vec<Packet>) -> Vec<Packet> {
    let start = random.usize(..=packets.len());
    packets.drain(
        start..start + random.usize(..=(packets.len() - start) / 2) * usize::from(random.bool()),
    );
    let (loss, jitter) = (
        random.choice([0.0, 0.001, 0.02, 0.3]).unwrap(),
        random
            .choice([
                TimeSpan::ZERO,
                TimeSpan::from_micros(50),
                TimeSpan::from_millis(3),
                TimeSpan::from_millis(25),
            ])
            .unwrap(),
    );
    Faults {
        seed: random.u64(..),
        loss,
        duplication: random.f64() / 10.0,
        delay: TimeSpan::from_nanos(random.i64(0..12_000_000)),
        jitter,
    }
    .apply(&packets)
}

fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    // The sender draws its SSRCs and first sequence numbers from this.
    fastrand::seed(seed);
    let (description, frames, layout) = stream(&mut random);
    let mut arrived = send_paths(&description, &frames)
        .map(|path| network(&mut random, path))
        .concat();
    arrived.sort_by_key(|packet| packet.time);

    let (mut receiver, mut last_whole) = (
        Receiver::new(&description, layout, 3, memory::allocate_frames).unwrap(),
        None,
    );
    let mut check = |receiver: &mut Receiver| {
        while let Some(frame) = receiver.pop() {
            if !frame.damaged {
                let index = frames
                    .iter()
                    .position(|sent| pixels(sent) == pixels(&frame));
                assert!(
                    index.is_some() && index > last_whole,
                    "a frame called whole is wrong or out of order"
                );
                last_whole = index;
            }
        }
    };
    let allocator_calls = calls(|| {
        for packet in &arrived {
            receiver.tick(steady(packet.time));
            receiver.packet(&packet.datagram().unwrap(), packet.time);
            check(&mut receiver);
        }
        receiver.finish(false);
        check(&mut receiver);
    });
    assert_eq!(allocator_calls, 0, "memory is not fixed");

    let counters = receiver.counters();
    for (kind, flow) in counters.flows.iter().enumerate() {
        let own: Vec<_> = arrived
            .iter()
            .filter(|packet| {
                packet.datagram().unwrap().destination.port() == 5004 + 2 * kind as u16
            })
            .collect();
        let numbers: BTreeSet<_> = own
            .iter()
            .map(|packet| u16::from_be_bytes([packet.payload()[2], packet.payload()[3]]))
            .collect();
        let span = numbers
            .first()
            .zip(numbers.last())
            .map_or(0, |(first, last)| u64::from(last - first) + 1);
        let taken = flow.paths.map_or(flow.packets + flow.duplicate, |paths| {
            paths[0].packets + paths[1].packets
        });
        assert_eq!(
            (taken, flow.packets, flow.packets + flow.lost),
            (own.len() as u64, numbers.len() as u64, span),
            "flow {kind}: {flow:?}"
        );
    }
    assert!(
        counters.frames + counters.frames_dropped <= FRAMES && counters.mismatch.is_none(),
        "{counters:?}"
    );
}

#[test]
fn for_any_seed_every_packet_is_accounted_for_and_no_whole_frame_is_wrong() {
    let seeds = std::env::var("GRAINLINE_SEEDS").unwrap_or("500".to_owned());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        assert!(
            std::panic::catch_unwind(|| run(seed)).is_ok(),
            "seed {seed} fails; run it with GRAINLINE_SEEDS={seed}..{}",
            seed + 1
        );
    }
}
