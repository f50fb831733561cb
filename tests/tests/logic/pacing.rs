//! ST 2110-21: the standard's two models, on our schedule and on a real sender's.

use grainline_net::memory;
use grainline_net::port::{CaptureIn, Polled, ReceivePort};
use grainline_proto::media::{
    Frame, Layout, Picture, Rate, Scan, Shared, TaiTime, TimeSpan, VIDEO_CLOCK, VideoFormat,
};
use grainline_proto::stream::{
    Fit, Model, Outlet, Pacing, Plan, ReadSchedule, Schedule, Sender, Verdict,
};
use grainline_proto::wire::sdp::{Kind, Pace, Packing, RepairStream, Video};
use grainline_proto::wire::{EXTENDED_UDP, STANDARD_UDP, Scatter, rfc4175, rtp, udp::Datagram};
use grainline_tests::judge::{self, SenderType};
use grainline_tests::simulation::{START, describe, drive, format};
use grainline_tests::{need, sample};

const PACES: [Pace; 3] = [Pace::Narrow, Pace::Linear, Pace::Wide];

/// Runs the engine's own models, which its analyser uses, on the times of whole frames of packets.
fn judge(reads: ReadSchedule, rate: Rate, times: impl IntoIterator<Item = TaiTime>) -> Verdict {
    let mut model = Model::new(reads);
    let mut first = None;
    for (index, time) in times.into_iter().enumerate() {
        let frame = *first.get_or_insert(rate.index_at(time)) + (index / reads.packets) as i64;
        model.packet(time, rate.time_of(frame), index % reads.packets);
    }
    model.verdict()
}

/// The stream as the independent model takes it.
fn standard(format: &VideoFormat, packets: usize, pace: Pace, max_udp: usize) -> judge::Stream {
    judge::Stream {
        rows: format.height,
        has_two_fields: format.scan != Scan::Progressive,
        frames: format.rate.num().into(),
        seconds: format.rate.den().into(),
        packets: packets as i128,
        max_udp: max_udp as i128,
        sender: match pace {
            Pace::Narrow => SenderType::Narrow,
            Pace::Linear => SenderType::NarrowLinear,
            Pace::Wide => SenderType::Wide,
        },
    }
}

fn nanos(times: &[TaiTime]) -> Vec<i64> {
    times.iter().map(|time| time.as_nanos()).collect()
}

/// Fails unless the times keep both models, by the independent judge and by the engine's, and the
/// two agree on the limits.
#[track_caller]
fn assert_compliant(standard: judge::Stream, reads: ReadSchedule, rate: Rate, times: &[TaiTime]) {
    let found = standard.judge(&nanos(times));
    assert!(found.compliant, "{found:?} for {standard:?}");

    assert!(
        standard.cmax() == reads.max_burst as i128
            && standard.vrx_full() == reads.max_waiting as i128
            && (standard.trs() - reads.spacing_ns).abs() < 0.001
            && (standard.troffset() - reads.offset_ns).abs() < 0.001,
        "{reads:?} for {standard:?}"
    );
    let verdict = judge(reads, rate, times.iter().copied());
    assert!(verdict.compliant, "{verdict:?} for {standard:?}");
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

/// Judges two frames of the schedule for each sender type.
fn check_schedule(video: &Video) {
    let Video {
        format, max_udp, ..
    } = *video;
    let plan = Plan::new(video, false, Fit::default()).unwrap();
    let field_packets = [0, 1].map(|field| plan.field_packets(field));
    let first = format.rate.index_at(START);

    let pacings = [Pacing::Compliant, Pacing::Burst, Pacing::Wire];
    for (pace, pacing) in PACES
        .into_iter()
        .flat_map(|pace| pacings.map(|pacing| (pace, pacing)))
    {
        let reads = ReadSchedule::new(&format, field_packets, pace, max_udp);
        let schedule = Schedule::new(reads, pacing);
        let mut times = Vec::new();
        for frame in first..first + 2 {
            let start = format.rate.time_of(frame);
            times.extend((0..plan.packets()).map(|index| start + schedule.release(index).offset));
        }
        let standard = standard(&format, plan.packets(), pace, max_udp);
        assert_compliant(standard, reads, format.rate, &times);
    }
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
    for raster in every_format() {
        for (sampling, depth) in forms {
            let format = VideoFormat {
                sampling: sampling.parse().unwrap(),
                depth,
                ..raster
            };
            if format.validate().is_err() {
                continue;
            }
            for (packing, max_udp) in sizes {
                check_schedule(&Video {
                    packing,
                    max_udp,
                    ..Video::of(format)
                });
                checked += PACES.len();
            }
        }
    }
    assert!(checked > 5000);
}

/// An outlet that keeps only the time of each packet.
#[derive(Default)]
struct Times {
    due: Vec<TaiTime>,
    scratch: Vec<u8>,
}

impl Outlet for Times {
    fn repair_packet(&mut self, _: RepairStream, _: TaiTime, _: usize) -> Option<Scatter<'_>> {
        unreachable!("ST 2110 has no FEC")
    }

    fn packet(&mut self, _: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        self.due.push(due);
        self.scratch.resize(len, 0);
        Some(Scatter::whole(&mut self.scratch))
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
fn the_sender_keeps_the_schedule_in_batches_of_half_of_cmax() {
    for (name, batches) in [
        ("1080i50", [2, 2, 8]),
        ("486i59.94", [2, 2, 8]),
        ("576i50", [2, 2, 8]),
        ("576p50", [2, 2, 8]),
        ("720p50", [2, 2, 8]),
        ("720p59.94", [2, 2, 8]),
        ("2160p60", [10, 10, 20]),
    ] {
        for (pace, batch) in PACES.into_iter().zip(batches) {
            let description = describe(Video {
                pace: Some(pace),
                ..Video::of(format(name))
            });
            let mut sender = Sender::new(&description, Layout::Pgroup, Fit::default()).unwrap();
            let mut times = Times::default();
            drive(&mut sender, vec![blank(format(name)); 4], START, &mut times);
            let reads = sender.video().unwrap().schedule.reads;
            assert_eq!(
                times.due.chunk_by(|a, b| a == b).map(<[_]>::len).max(),
                Some(batch),
                "{name} {pace:?}"
            );
            assert_eq!(
                (batch, sender.counters().worst_lateness),
                (reads.max_burst / 2, TimeSpan::ZERO),
                "{name} {pace:?}"
            );
            let standard = standard(&format(name), times.due.len() / 4, pace, STANDARD_UDP);
            assert_compliant(standard, reads, format(name).rate, &times.due);
        }
    }
}

#[test]
fn a_late_sender_catches_up_at_a_bounded_rate_and_tears_no_frame() {
    let format = format("720p50");
    let mut sender =
        Sender::new(&describe(Video::of(format)), Layout::Pgroup, Fit::default()).unwrap();
    let mut times = Times::default();
    let reads = sender.video().unwrap().schedule.reads;
    sender.admit(blank(format), START);
    // The thread wakes a second late.
    let woken = START + TimeSpan::from_secs(1);
    let mut now = woken;
    while let Some(due) = sender.next_due() {
        now = now.max(due);
        sender.poll(now, &mut times);
        sender.packets_left(now);
    }
    let speed = reads.packets as f64 * reads.spacing_ns / (now - woken).as_nanos() as f64;
    assert!(
        times.due.len() == reads.packets && (1.03..1.1).contains(&speed),
        "{speed}"
    );
    drive(&mut sender, [blank(format)], now, &mut times);
    let counters = sender.counters();
    assert_eq!((counters.frames, counters.periods_skipped), (2, 49));
    let standard = standard(&format, reads.packets, Pace::Narrow, STANDARD_UDP);
    assert_compliant(standard, reads, format.rate, &times.due[reads.packets..]);
}

#[test]
fn the_real_1080i_capture_is_narrow_and_fails_when_shifted() {
    let mut capture = CaptureIn::open(&need!(sample("pcap/list_eemebe_t_1080i59.pcap"))).unwrap();
    let format = format("1080i59.94");
    let mut times = Vec::new();
    let mut keep = |datagram: &Datagram, time| {
        if times.is_empty() {
            // The capture starts with a first field, whose timestamp is within 1 ms of its clock.
            let packet = rtp::Packet::parse(datagram.payload).unwrap();
            assert_eq!(packet.payload.head()[rfc4175::SEQUENCE_HIGH + 2] >> 7, 0);
            assert!(VIDEO_CLOCK.index_at(time) as u32 - packet.header.timestamp < 90);
        }
        times.push(time);
    };
    while capture.poll(&mut keep).unwrap() != Polled::End {}
    assert_eq!(times.len(), 21_600);

    let reads = ReadSchedule::new(&format, [2160, 2160], Pace::Narrow, STANDARD_UDP);
    let standard = standard(&format, 4320, Pace::Narrow, STANDARD_UDP);
    assert_compliant(standard, reads, format.rate, &times);

    let shifted = |micros| {
        let shift = TimeSpan::from_micros(micros);
        let times: Vec<_> = times.iter().map(|&time| time + shift).collect();
        (
            standard.judge(&nanos(&times)),
            judge(reads, format.rate, times),
        )
    };
    let (independent, own) = shifted(100);
    assert!(independent.late > 0 && !independent.compliant);
    assert!(own.late > 0 && !own.compliant);

    let (independent, own) = shifted(-100);
    assert!(independent.vrx > standard.vrx_full() && !independent.compliant);
    assert!(own.waiting > reads.max_waiting && !own.compliant);
}
