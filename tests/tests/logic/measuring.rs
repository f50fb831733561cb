//! Faults of known size, measured back in virtual time.

use grainline_net::port::{Faults, MemoryOut, Packet};
use grainline_proto::measure::{
    Analyser, Arrivals, Cadence, CaptureClock, Content, TestPacket, Traffic, VideoAnalysis,
};
use grainline_proto::media::{Layout, TaiTime, TimeSpan, VideoFormat};
use grainline_proto::stream::{Fit, Pacing, Sender};
use grainline_proto::wire::sdp::{Pace, Video};
use grainline_tests::simulation::{
    START, describe, doubled, drive, format, noise, send_paths, through,
};

/// Sends in whole bursts of CMAX, so that the stream is of its own type and of no stricter one.
fn stream(video: Video, frames: u64) -> Vec<Packet> {
    let description = describe(video);
    let rate = video.format.rate;
    let mut sender = Sender::at_rate(
        &description,
        rate,
        Layout::Pgroup,
        Fit::default(),
        Pacing::Burst,
    )
    .unwrap();
    let (mut port, routing) = through([MemoryOut::default()], &description);

    let frames = vec![noise(video.format, Layout::Pgroup, 0); frames as usize];
    drive(&mut sender, frames, START, &mut port.outlet(&routing));
    std::mem::take(&mut port.ports[0].packets)
}

fn analyse<'a>(
    packets: impl IntoIterator<Item = &'a Packet>,
    shift: impl Fn(TaiTime) -> TaiTime,
) -> Analyser {
    let mut analyser = Analyser::default();
    packets
        .into_iter()
        .for_each(|packet| analyser.packet(&packet.datagram().unwrap(), shift(packet.time)));
    analyser.finish();
    analyser
}

fn video(analyser: &Analyser) -> &VideoAnalysis {
    let Content::Video(video) = &analyser.flows[0].content else {
        panic!("it is not found to be video")
    };
    video
}

#[track_caller]
fn assert_near(found: f64, expected: TimeSpan) {
    let expected = expected.as_nanos();
    assert!(
        (found / expected as f64 - 1.0).abs() < 0.05,
        "{found} is not within 5% of {expected}"
    );
}

#[test]
fn every_format_and_pacing_is_found_on_any_clock() {
    let forms = [
        ("1080i59.94", "422", 10),
        ("1080psf25", "422", 8),
        ("720p119.88", "420", 8),
        ("576i50", "422", 12),
        ("2160p60", "422", 10),
    ];
    for ((name, sampling, depth), pace) in forms
        .into_iter()
        .flat_map(|form| Pace::ALL.map(|pace| (form, pace)))
    {
        let format = VideoFormat {
            sampling: sampling.parse().unwrap(),
            depth,
            ..format(name)
        };
        let packets = stream(
            Video {
                pace: Some(pace),
                ..Video::of(format)
            },
            4,
        );
        for (shift, clock) in [
            (TimeSpan::ZERO, CaptureClock::Ptp),
            (TimeSpan::from_secs(-37), CaptureClock::Utc(37)),
            (TimeSpan::from_nanos(12_345_678_901_234), CaptureClock::Free),
        ] {
            let analyser = analyse(&packets, |time| time + shift);
            let found = video(&analyser);
            assert_eq!(
                (found.found.format, found.clock, found.verdict().pace),
                (format, clock, Some(pace)),
                "{}",
                found.verdict().reason
            );
            assert_eq!(found.first_packet.count == 0, clock == CaptureClock::Free);
        }
    }
}

#[test]
fn a_free_clock_still_condemns_frames_that_start_unevenly() {
    let packets = stream(Video::of(format("1080p50")), 4);
    let analyser = analyse(&packets, |time| {
        time + TimeSpan::from_secs(1000)
            + TimeSpan::from_micros(500) * ((time - START).as_nanos() / 20_000_000 % 2)
    });
    assert_eq!(video(&analyser).verdict().pace, Some(Pace::Wide));
}

#[test]
fn the_analyser_measures_loss_reordering_duplicates_delay_and_skew_back() {
    let description = doubled(describe(Video::of(format("720p50"))));
    let frame = noise(format("720p50"), Layout::Pgroup, 0);
    let [mut first, second] = send_paths(&description, &vec![frame; 6]);
    let clean = video(&analyse(&first, |time| time)).latency.mean();
    assert_near(
        video(&analyse(&first, |time| time + TimeSpan::from_micros(300)))
            .latency
            .mean()
            - clean,
        TimeSpan::from_micros(300),
    );
    (0..11).for_each(|index| first.swap(100 + 700 * index, 101 + 700 * index));
    (0..5).for_each(|index| first.insert(300 + 900 * index, first[299 + 900 * index].clone()));
    (0..7).for_each(|index| drop(first.remove(50 + 1000 * index)));
    let mut both = [
        first,
        Faults {
            delay: TimeSpan::from_millis(2),
            ..Faults::default()
        }
        .apply(&second),
    ]
    .concat();
    let mut latest = TaiTime::EPOCH;
    let mut order: Vec<_> = both
        .drain(..)
        .map(|packet| (packet.datagram().unwrap().destination, packet))
        .collect();
    // The swapped packets keep their places, whatever their times.
    let lead = order[0].0;
    order
        .iter_mut()
        .filter(|entry| entry.0 == lead)
        .for_each(|entry| {
            latest = entry.1.time.max(latest);
            entry.1.time = latest;
        });
    order.sort_by_key(|entry| entry.1.time);
    let analyser = analyse(order.iter().map(|entry| &entry.1), |time| time);
    let count = analyser.flows[0].count();
    let pair = analyser.pairs().next().unwrap();
    assert_eq!(
        (
            count.lost,
            count.reordered,
            count.duplicate,
            analyser.flows[1].count().lost,
            pair.merged().lost
        ),
        (7, 11, 5, 0, 0)
    );
    assert_near(pair.skew.mean(), TimeSpan::from_millis(2));
}

#[test]
fn a_link_test_measures_them_back_too_and_hides_no_stall() {
    let traffic = Traffic {
        bytes: 100,
        cadence: Cadence::Even(2000.0),
    };
    let mut random = fastrand::Rng::with_seed(1);
    let delay = TimeSpan::from_micros(400);
    let spread = TimeSpan::from_micros(300);
    let mut packets: Vec<_> = (0..100_000)
        .map(|index| TestPacket {
            trial: 1,
            index,
            due: START + traffic.due(index.into()).after_start,
            late: TimeSpan::ZERO,
            ends_frame: false,
        })
        .map(|packet| {
            (
                packet,
                packet.due + delay + TimeSpan::from_nanos(random.i64(0..spread.as_nanos())),
            )
        })
        .collect();
    let measure = |packets: &[(TestPacket, TaiTime)]| {
        let mut arrivals = Arrivals::default();
        let mut counter = Arrivals::counter();
        packets.iter().for_each(|(packet, time)| {
            arrivals.packet(&mut counter, packet, TimeSpan::ZERO, *time);
        });
        arrivals
    };
    let meter = measure(&packets).meter;
    assert_near(meter.latency.at(0.0).as_nanos() as f64, delay);
    assert_near(meter.latency.at(50.0).as_nanos() as f64, delay + spread / 2);
    assert_near(
        meter.latency.above_least().at(100.0).as_nanos() as f64,
        spread,
    );
    // Two even draws differ by a third of their range.
    assert_near(meter.jitter.at(50.0).as_nanos() as f64, spread / 3);
    assert_near(
        meter.gap.at(50.0).as_nanos() as f64,
        TimeSpan::from_micros(500),
    );

    (0..9).for_each(|index| packets.swap(10_000 * index + 1, 10_000 * index + 2));
    packets.drain(65_530..65_543);
    // The sender stops for a second, which is 2% of the run.
    let resumed = packets[70_000].0.due + TimeSpan::from_secs(1);
    packets[70_000..]
        .iter_mut()
        .for_each(|entry| entry.1 = entry.1.max(resumed));
    let arrivals = measure(&packets);
    assert_eq!(
        (
            arrivals.count.lost,
            arrivals.count.reordered,
            arrivals.count.duplicate
        ),
        (13, 9, 0)
    );
    assert_near(
        arrivals.meter.latency.at(99.0).as_nanos() as f64,
        TimeSpan::from_millis(500),
    );
}
