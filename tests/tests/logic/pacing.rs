//! ST 2110-21: the standard's two models, on our schedule and on a real sender's.

use grainline_net::memory;
use grainline_net::port::{CaptureIn, Polled, ReceivePort};
use grainline_proto::media::{
    Frame, Layout, Picture, Rate, Shared, TaiTime, TimeSpan, VIDEO_CLOCK, VideoFormat,
};
use grainline_proto::stream::{Fit, Model, Outlet, Plan, ReadSchedule, Schedule, Sender, Verdict};
use grainline_proto::wire::sdp::{Kind, Pace, Packing, Video};
use grainline_proto::wire::{EXTENDED_UDP, STANDARD_UDP, Scatter, rfc4175, rtp};
use grainline_tests::simulation::{START, describe, drive, format};
use grainline_tests::{need, sample};

const PACES: [Pace; 3] = [Pace::Narrow, Pace::Linear, Pace::Wide];

/// Runs the models on the times of whole frames of packets.
fn judge(reads: ReadSchedule, rate: Rate, times: impl IntoIterator<Item = TaiTime>) -> Verdict {
    let (mut model, mut first) = (Model::new(reads), None);
    for (index, time) in times.into_iter().enumerate() {
        let frame = *first.get_or_insert(rate.index_at(time)) + (index / reads.packets) as i64;
        model.packet(time, rate.time_of(frame), index % reads.packets);
    }
    model.verdict()
}

fn every_format() -> Vec<VideoFormat> {
    let rasters = [
        "480p",
        "576p",
        "720p",
        "1080p",
        "2160p",
        "4096x2160p",
        "4320p",
    ];
    let progressive = rasters
        .into_iter()
        .flat_map(|raster| Rate::STANDARD.map(|rate| format!("{raster}{rate}")));
    let others = [
        "480i59.94",
        "486i59.94",
        "576i50",
        "1080i50",
        "1080i59.94",
        "1080i60",
        "1080psf23.98",
        "1080psf24",
        "1080psf25",
        "1080psf29.97",
        "1080psf30",
    ];
    progressive
        .chain(others.map(String::from))
        .map(|name| format(&name))
        .collect()
}

#[test]
fn the_schedule_passes_for_every_format() {
    let forms = [
        ("422", 8),
        ("422", 10),
        ("422", 12),
        ("420", 10),
        ("444", 16),
        ("rgb", 12),
    ];
    let sizes = [
        (Packing::General, STANDARD_UDP),
        (Packing::General, EXTENDED_UDP),
        (Packing::Block, STANDARD_UDP),
    ];
    let mut checked = 0;
    for (format, (sampling, depth)) in every_format()
        .into_iter()
        .flat_map(|format| forms.map(|form| (format, form)))
    {
        let format = VideoFormat {
            sampling: sampling.parse().unwrap(),
            depth,
            ..format
        };
        for (packing, max_udp) in sizes.into_iter().filter(|_| format.validate().is_ok()) {
            let plan = Plan::new(
                &Video {
                    packing,
                    max_udp,
                    ..Video::of(format)
                },
                false,
                Fit::default(),
            )
            .unwrap();
            for pace in PACES {
                let reads = ReadSchedule::new(
                    &format,
                    [0, 1].map(|field| plan.field_packets(field)),
                    pace,
                    max_udp,
                );
                let (schedule, first) = (Schedule::new(reads), format.rate.index_at(START));
                let starts = (first..first + 2).map(|frame| format.rate.time_of(frame));
                let times = starts.flat_map(|start| {
                    (0..reads.packets).map(move |index| start + schedule.release(index).offset)
                });
                let verdict = judge(reads, format.rate, times);
                assert!(
                    verdict.compliant,
                    "{format} {packing:?} {max_udp} {pace:?}: {verdict:?} against {reads:?}"
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 5000);
}

/// Keeps only the time of each packet.
struct Times(Vec<TaiTime>, Vec<u8>);

impl Outlet for Times {
    fn packet(&mut self, _: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        self.0.push(due);
        Some(Scatter::whole(&mut self.1[..len]))
    }
}

fn blank(format: VideoFormat) -> Frame {
    let buffer = Shared::new(memory::allocate(format.wire_bytes(), 1).unwrap().remove(0));
    Frame {
        picture: Some(Picture {
            format,
            layout: Layout::Pgroup,
            buffer,
        }),
        ..Frame::default()
    }
}

#[test]
fn the_sender_keeps_the_schedule_in_the_largest_batches() {
    for (name, batches) in [
        ("1080i50", [4, 4, 16]),
        ("720p59.94", [4, 4, 16]),
        ("2160p60", [21, 20, 41]),
    ] {
        for (pace, batch) in PACES.into_iter().zip(batches) {
            let description = describe(Video {
                pace: Some(pace),
                ..Video::of(format(name))
            });
            let mut sender = Sender::new(&description, Layout::Pgroup, Fit::default()).unwrap();
            let mut times = Times(Vec::new(), vec![0; EXTENDED_UDP]);
            drive(&mut sender, vec![blank(format(name)); 4], START, &mut times);
            let reads = sender.video().unwrap().schedule.reads;
            assert_eq!(
                times.0.chunk_by(|a, b| a == b).map(<[_]>::len).max(),
                Some(batch),
                "{name} {pace:?}"
            );
            assert_eq!(
                (batch, sender.counters().worst_lateness),
                (reads.max_burst, TimeSpan::ZERO),
                "{name} {pace:?}"
            );
            assert!(
                judge(reads, format(name).rate, times.0).compliant,
                "{name} {pace:?}"
            );
        }
    }
}

#[test]
fn a_late_sender_catches_up_at_a_bounded_rate_and_tears_no_frame() {
    let format = format("720p50");
    let mut sender =
        Sender::new(&describe(Video::of(format)), Layout::Pgroup, Fit::default()).unwrap();
    let (mut times, reads) = (
        Times(Vec::new(), vec![0; EXTENDED_UDP]),
        sender.video().unwrap().schedule.reads,
    );
    sender.admit(blank(format), START);
    // The thread wakes a second late.
    let woken = START + TimeSpan::from_secs(1);
    let mut now = woken;
    while let Some(due) = sender.next_due() {
        now = now.max(due);
        sender.poll(now, &mut times);
    }
    let speed = reads.packets as f64 * reads.spacing_ns / (now - woken).as_nanos() as f64;
    assert!(
        times.0.len() == reads.packets && (1.4..1.6).contains(&speed),
        "{speed}"
    );
    drive(&mut sender, [blank(format)], now, &mut times);
    let counters = sender.counters();
    assert_eq!((counters.frames, counters.periods_skipped), (2, 49));
    assert!(judge(reads, format.rate, times.0.split_off(reads.packets)).compliant);
}

#[test]
fn the_real_1080i_capture_is_narrow_and_fails_when_shifted() {
    let mut capture = CaptureIn::open(&need!(sample("pcap/list_eemebe_t_1080i59.pcap"))).unwrap();
    let (format, mut packets) = (format("1080i59.94"), Vec::new());
    let mut keep = |datagram: &grainline_proto::wire::udp::Datagram, time| {
        let packet = rtp::Packet::parse(datagram.payload).unwrap();
        packets.push((
            time,
            packet.header.timestamp,
            packet.payload.head()[rfc4175::SEQUENCE_HIGH + 2] >> 7,
        ));
    };
    while capture.poll(&mut keep).unwrap() != Polled::End {}
    assert_eq!((packets.len(), packets[0].2), (21_600, 0));
    assert!(VIDEO_CLOCK.index_at(packets[0].0) as u32 - packets[0].1 < 90);
    let reads = ReadSchedule::new(&format, [2160, 2160], Pace::Narrow, STANDARD_UDP);
    let shifted = |by: TimeSpan| {
        judge(
            reads,
            format.rate,
            packets.iter().map(|packet| packet.0 + by),
        )
    };
    assert!(
        shifted(TimeSpan::ZERO).compliant,
        "{:?}",
        shifted(TimeSpan::ZERO)
    );
    assert!(
        shifted(TimeSpan::from_micros(100)).late > 0
            && !shifted(TimeSpan::from_micros(100)).compliant
    );
    assert!(
        shifted(TimeSpan::from_micros(-100)).waiting > reads.max_waiting
            && !shifted(TimeSpan::from_micros(-100)).compliant
    );
}
