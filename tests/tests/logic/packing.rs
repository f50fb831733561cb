//! Any picture, in any packets, through any network.

use grainline_net::memory;
use grainline_net::port::{Faults, Packet};
use grainline_proto::media::{Frame, Layout, Rate, Sampling, Scan, TimeSpan, VideoFormat};
use grainline_proto::pixel::{Converter, black_groups};
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::{Packing, Video};
use grainline_tests::simulation::{describe, format, noise, pixels, receive, receive_each, send};
use proptest::prelude::*;
use proptest::sample::select;

prop_compose! {
    fn stream()(
        layout in select(Layout::all().collect::<Vec<_>>()),
        form in (select(Sampling::ALL.to_vec()), select(VideoFormat::DEPTHS.to_vec())),
        scan in select(vec![Scan::Progressive, Scan::Interlaced, Scan::Segmented]),
        (width, height) in (1..700u32, 2..40u32),
        max_udp in prop_oneof![Just(1460), 110..8960usize],
    ) -> (Video, Layout) {
        let (sampling, depth) = layout.sample_format().map_or(form, |own| (own.sampling, own.depth));
        let (scan, height) = if sampling == Sampling::Yuv420 { (Scan::Progressive, height & !1) } else { (scan, height) };
        let format = VideoFormat { sampling, depth, ..VideoFormat::new(width, height, scan, Rate::whole(50)) };
        (Video { max_udp, ..Video::of(format) }, layout)
    }
}

fn clip(video: &Video, layout: Layout, count: u64) -> Vec<Frame> {
    (0..count)
        .map(|seed| noise(video.format, layout, seed))
        .collect()
}

fn groups(frame: &Frame) -> Vec<u8> {
    Converter::new(Layout::Pgroup)
        .bytes(frame.picture.as_ref().unwrap())
        .unwrap()
        .to_vec()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, failure_persistence: None, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn reordering_and_duplication_change_no_pixel((video, layout) in stream(), seed: u64) {
        let description = describe(video);
let frames = clip(&video, layout, 4);
        let sent = send(&description, &frames);
        prop_assert!(sent.iter().all(|packet| packet.payload().len() + 8 <= video.max_udp));
        let arrived = Faults { seed, duplication: 0.2, jitter: TimeSpan::from_millis(4), ..Faults::default() }.apply(&sent);
        let (pictures, counters) = receive(&description, layout, &arrived);
        let flow = counters.flows.video;
        prop_assert_eq!((flow.packets, flow.duplicate, flow.lost), (sent.len() as u64, (arrived.len() - sent.len()) as u64, 0));
        prop_assert!(pictures == frames.iter().map(|frame| (pixels(frame).to_vec(), false)).collect::<Vec<_>>());
    }

    #[test]
    fn loss_is_counted_and_mended_from_the_frame_before((video, layout) in stream(), seed: u64, loss in 0.0..0.3) {
        let description = describe(video);
let frames = clip(&video, layout, 6);
        let sent = send(&description, &frames);
        let each = sent.len() / 6;
let faults = Faults { seed, loss, duplication: 0.1, jitter: TimeSpan::from_millis(1), delay: TimeSpan::ZERO };
        // The first frame and the last arrive whole, so that the receiver can know of all that is
        // missing.
        let mut arrived = [&sent[..each], &faults.apply(&sent[each..5 * each]), &sent[5 * each..]].concat();
        arrived.sort_by_key(|packet| packet.time);
        let came = |index: usize| arrived.iter().any(|packet| packet.ethernet == sent[index].ethernet);
        let missing: Vec<_> = (0..sent.len()).filter(|&index| !came(index)).collect();
        let mut pictures = Vec::new();
        let counters = receive_each(&description, layout, &arrived, |frame| pictures.push((groups(frame), frame.damaged)));
        prop_assert_eq!((counters.flows.video.lost, pictures.len()), (missing.len() as u64, 6));
        for (index, (picture, damaged)) in pictures.iter().enumerate() {
            prop_assert_eq!(*damaged, missing.iter().any(|packet| packet / each == index));
            let own = groups(&frames[index]);
let size = video.format.group().bytes;
            let before = if *damaged { &pictures[index - 1].0 } else { &own };
            let mut all = picture.chunks(size).zip(own.chunks(size)).zip(before.chunks(size));
            prop_assert!(all.all(|((found, own), before)| found == own || found == before), "frame {}", index);
        }
    }

    #[test]
    fn a_corrupt_packet_never_panics_and_is_accounted_for((video, layout) in stream(), seed: u64) {
        let description = describe(video);
let mut random = fastrand::Rng::with_seed(seed);
        let mut packets = send(&description, &clip(&video, layout, 3));
        for packet in &mut packets {
            let end = packet.ethernet.len().min(42 + 32);
            if random.u8(..4) == 0 {
                packet.ethernet[random.usize(42..end)] = random.u8(..);
            }
        }
        let flow = receive(&description, layout, &packets).1.flows.video;
        prop_assert_eq!(flow.packets + flow.duplicate + flow.malformed + flow.foreign + flow.rtcp, packets.len() as u64);
    }
}

#[test]
fn block_packing_has_1260_bytes_in_every_packet_but_the_last() {
    let video = Video {
        packing: Packing::Block,
        ..Video::of(format("2160p60"))
    };
    let description = describe(video);
    let frames = clip(&video, Layout::V210, 1);
    let packets = send(&description, &frames);
    let data = |payload: &[u8]| payload.len() - 14 - 6 * (1 + usize::from(payload[18] >> 7));
    assert_eq!(packets.len(), 16_458);
    assert!(
        packets[..16_457]
            .iter()
            .all(|packet| data(packet.payload()) == 1260)
    );
    assert!(
        receive(&description, Layout::V210, &packets).0 == [(pixels(&frames[0]).to_vec(), false)]
    );
}

#[test]
fn what_the_first_frame_lacks_is_black() {
    let video = Video::of(format("480x4p50"));
    let description = describe(video);
    let frames = clip(&video, Layout::Pgroup, 1);
    let mut packets = send(&description, &frames);
    let lost = packets.remove(1);
    let (pictures, _) = receive(&description, Layout::Pgroup, &packets);
    let at = packets[0].payload().len() - 14 - 6 * (1 + usize::from(packets[0].payload()[18] >> 7));
    assert_eq!(
        black_groups(&video.format, 1),
        [0x80, 0x04, 0x08, 0x00, 0x40]
    );
    assert!(pictures[0].1 && lost.payload().len() > 1000);
    assert_eq!(
        pictures[0].0[at..at + 1000],
        black_groups(&video.format, 200)
    );
}

#[test]
fn a_receiver_takes_over_the_last_ones_buffers_and_spares_those_in_use() {
    let run = |receiver: &mut Receiver, packets: &[Packet]| {
        packets
            .iter()
            .for_each(|packet| receiver.packet(&packet.datagram().unwrap(), packet.time));
        std::iter::from_fn(|| receiver.pop()).collect::<Vec<_>>()
    };
    let addresses = |frames: &[Frame]| {
        frames
            .iter()
            .map(|frame| pixels(frame).as_ptr())
            .collect::<Vec<_>>()
    };
    let video = Video::of(format("100x40p50"));
    let description = describe(video);
    let frames = clip(&video, Layout::V210, 6);
    let before = send(&description, &frames[..3]);
    let after = send(&description, &frames[3..]);
    // It has three buffers, and stops while it fills the third.
    let mut first = Receiver::new(&description, Layout::V210, 1, memory::allocate_frames).unwrap();
    let mut held = run(&mut first, &before[..before.len() - 1]);
    let known = addresses(&held);
    held.truncate(1);
    first.finish(true);

    let mut second = Receiver::unstocked(&description, Layout::V210, 1).unwrap();
    second
        .stock(first.into_stock(), memory::allocate_frames)
        .unwrap();
    let got = run(&mut second, &after[..after.len() / 3 * 2]);
    assert!(got.iter().map(pixels).eq(frames[3..5].iter().map(pixels)));
    assert!(addresses(&got).contains(&known[1]));
    assert_eq!(pixels(&held[0]), pixels(&frames[0]));
    drop((held, got));

    // Its lines are as long, so the old pixels would show in its padding.
    let video = Video::of(format("98x40p50"));
    let description = describe(video);
    let frames = clip(&video, Layout::V210, 2);
    let mut third = Receiver::unstocked(&description, Layout::V210, 1).unwrap();
    third
        .stock(second.into_stock(), memory::allocate_frames)
        .unwrap();
    assert!(
        run(&mut third, &send(&description, &frames))
            .iter()
            .map(pixels)
            .eq(frames.iter().map(pixels))
    );
}
