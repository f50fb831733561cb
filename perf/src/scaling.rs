//! What a second path, more flows and ten times the input cost.

use crate::paths::{self, Replay};
use crate::table::{RING, Table, Timing, compare};
use grainline_engine::Result;
use grainline_io::{Next, Source};
use grainline_net::port::{BackendChoice, Network};
use grainline_net::runtime::{Feed, Transmitter};
use grainline_proto::media::{Frame, Layout, Signal};
use grainline_proto::stream::Sender;
use grainline_proto::wire::sdp::{Description, Origin, Review, Video};
use grainline_tests::simulation::{describe, doubled, format, noise};
use std::{hint::black_box, time::Instant};

/// Describes a format's flow, and makes frames of noise for it.
fn clip(name: &str, count: usize) -> (Description, Vec<Frame>) {
    (
        describe(Video::of(format(name))),
        (0..count as u64)
            .map(|seed| noise(format(name), Layout::V210, seed))
            .collect(),
    )
}

/// Adds the rows that show how the cost grows.
pub fn run(table: &mut Table) {
    two_paths(table);
    let (flow, pictures) = clip("1080p60", 64);
    many_flows(table, &flow, &pictures);
    large_picture(table, &flow, &pictures);
    long_sdp(table, &flow);
}

fn two_paths(table: &mut Table) {
    let (single, frames) = clip("2160p60", RING);
    let double = doubled(single.clone());
    // Half a lap apart, so that neither finds the other's frame in cache.
    let mut alone = paths::sender(&single, &frames);
    let timing = compare(paths::sender(&double, &frames), |round| {
        alone(round + RING / 2)
    });
    table.timed(
        "sending 2160p60 on two paths, null ports",
        "one path",
        timing,
        Some(1.6),
    );
}

fn many_flows(table: &mut Table, flow: &Description, pictures: &[Frame]) {
    let rounds: Vec<_> = (0..7)
        .map(|_| [16, 1].map(|flows| seconds_a_frame(flow, pictures, flows)))
        .collect();
    let timing = Timing::of_rounds(&rounds);
    table.timed(
        "a frame of 1080p60, sent as one of 16 flows on one core, null port",
        "one flow",
        timing,
        Some(1.2),
    );
}

fn large_picture(table: &mut Table, flow: &Description, pictures: &[Frame]) {
    let (large, large_frames) = clip("7680x2700p60", 4);
    let mut small = paths::sender(flow, pictures);
    let timing = compare(paths::sender(&large, &large_frames), |round| {
        (0..10).for_each(|part| small(10 * round + part))
    });
    table.timed(
        "sending a picture of ten times 1080p",
        "ten of 1080p",
        timing,
        Some(1.2),
    );

    let mut large = Replay::new(&large, &large_frames, 1);
    let mut small = Replay::new(flow, &pictures[..40], 10);
    let timing = compare(
        |round| large.receive(round),
        |round| (0..10).for_each(|part| small.receive(10 * round + part)),
    );
    large.verify(&large_frames);
    table.timed("receiving it", "ten of 1080p", timing, Some(1.2));
}

fn long_sdp(table: &mut Table, flow: &Description) {
    let text = flow.write(&Origin {
        sources: Vec::new(),
        version: 1,
        ttl: 64,
        drop_frame: false,
        ptp: None,
    });
    let (session, section) = text.split_at(text.find("m=").expect("a stream"));
    let check = |streams: usize| {
        let text = [session, &section.repeat(streams)].concat();
        move || {
            assert_eq!(
                black_box(Review::of(&text))
                    .expect("a review")
                    .streams
                    .len(),
                streams
            )
        }
    };
    let many = check(200);
    let few = check(20);
    table.timed(
        "checking an SDP of 200 streams",
        "ten of 20",
        compare(|_| many(), |_| (0..10).for_each(|_| few())),
        Some(1.2),
    );
}

/// A source of the same frames, over and over.
struct Looping {
    frames: Vec<Frame>,
    count: usize,
}

impl Source for Looping {
    fn signal(&self) -> Signal {
        Signal::of_video(format("1080p60"), Layout::V210)
    }

    fn next(&mut self) -> Result<Next> {
        self.count += 1;
        Ok(Next::Frame(
            self.frames[self.count % self.frames.len()].clone(),
        ))
    }
}

/// The real packet thread, paced in virtual time. The flows share the pictures out, so that all are
/// out of cache.
fn seconds_a_frame(description: &Description, pictures: &[Frame], flows: usize) -> f64 {
    const FRAMES: usize = 960;
    let outgoing = Network {
        backend: BackendChoice::Null,
        ..Network::default()
    }
    .open_sending(description, 0)
    .expect("a port");
    let transmitter = Transmitter::start_on(outgoing, None).expect("a thread");
    let prepare = |own: &[Frame]| {
        let sender = Sender::new(description, Layout::V210, transmitter.fit()).expect("a sender");
        let feed = Feed::start(
            Box::new(Looping {
                frames: own.to_vec(),
                count: 0,
            }),
            Some((FRAMES / flows) as u64),
            None,
        )
        .expect("a thread");
        (
            transmitter
                .route(&sender, description, Default::default())
                .expect("headers"),
            feed,
            sender,
        )
    };
    let prepared: Vec<_> = pictures
        .chunks(pictures.len() / flows)
        .map(prepare)
        .collect();

    let start = Instant::now();
    let tasks: Vec<_> = prepared
        .into_iter()
        .map(|(routing, feed, sender)| transmitter.add(feed, sender, &routing).expect("room"))
        .collect();
    let mut sent = 0;
    for task in tasks {
        sent += task.wait().status.counters.frames;
    }
    assert_eq!(sent, FRAMES as u64);
    start.elapsed().as_secs_f64() / FRAMES as f64
}
