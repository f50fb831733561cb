//! Timestamps and pacing, as ST 2022-8 has them.

use super::{Source, receive};
use grainline_net::port::Packet;
use grainline_proto::media::{Layout, TimeSpan};
use grainline_proto::wire::sdp::Pace;
use grainline_tests::judge::{SenderType, Stream};
use grainline_tests::modelled_nic::NicModel;
use grainline_tests::sdi::network::{MEDIA, destination, only_to};
use grainline_tests::sdi::{Raster, Rtp, Scan, Signal, engine};
use grainline_tests::simulation::{format, send};
use grainline_tests::wire_rig::{DEPTH, WireRig, link};

const NAMES: [&str; 6] = [
    "486i59.94",
    "576i50",
    "720p50",
    "1080i59.94",
    "1080p50",
    "1080p59.94",
];

fn stream(raster: &Raster, sender: SenderType) -> Stream {
    Stream {
        rows: raster.height() as u32,
        has_two_fields: raster.scan != Scan::Progressive,
        frames: raster.frames.into(),
        seconds: raster.seconds.into(),
        packets: raster.packets() as i128,
        max_udp: 1460,
        sender,
    }
}

/// The default read offset of ST 2022-8, in nanoseconds: the time to fill a narrow buffer.
fn default_offset(stream: &Stream) -> f64 {
    let narrow = Stream {
        sender: SenderType::NarrowLinear,
        ..*stream
    };
    narrow.vrx_full() as f64 * narrow.trs()
}

/// Fails unless the packets of whole frames keep both models of ST 2110-21.
#[track_caller]
fn assert_compliant(stream: &Stream, read_offset: f64, packets: &[Packet], case: &str) {
    let times = Vec::from_iter(packets.iter().map(|packet| packet.time.as_nanos()));
    let findings = stream.judge_at(read_offset, &times);
    assert!(findings.compliant, "{case}: {findings:?}");
}

/// Fails unless each packet has the instant of its first byte, in the period in which it is sent.
#[track_caller]
fn assert_stamped(raster: &Raster, packets: &[Packet]) {
    let first_period = format(raster.name).rate.index_at(packets[0].time);
    for (period, frame) in (first_period..).zip(packets.chunks(raster.packets())) {
        for (index, packet) in frame.iter().enumerate() {
            let expected = raster.packet_ticks(period, index) as u32;
            let error = Rtp::read(packet.payload()).timestamp.wrapping_sub(expected) as i32;

            // A frame's first is exact, and the others may be rounded either way.
            let allowed = i32::from(index > 0);
            assert!(
                error.abs() <= allowed,
                "{}: packet {index} is {error} off",
                raster.name
            );
        }
    }
}

#[test]
fn the_software_pacer_is_narrow_and_linear_and_stamps_every_packet() {
    for (turn, name) in NAMES.into_iter().enumerate() {
        let source = Source::new(name, 2, 1, Layout::Pgroup);
        let mut description = engine::description(&source.raster, 2);
        if turn % 2 == 1 {
            description = engine::sending_fec(description, "10x10+rows");
        }
        let frames = [(); 3].map(|()| source.frames[0].clone());
        let packets = only_to(MEDIA, &send(&description, &frames));

        let stream = stream(&source.raster, SenderType::NarrowLinear);
        assert_eq!(packets.len(), 3 * source.raster.packets());
        assert_compliant(&stream, default_offset(&stream), &packets, name);
        assert_stamped(&source.raster, &packets);
    }
}

#[test]
fn a_wide_sender_and_a_stated_offset_are_kept_too() {
    let source = Source::new("720p50", 0, 2, Layout::Pgroup);
    for (pace, sender, micros) in [
        (Pace::Wide, SenderType::Wide, None),
        (Pace::Wide, SenderType::Wide, Some(900)),
        (Pace::Linear, SenderType::NarrowLinear, Some(700)),
    ] {
        let mut description = engine::description(&source.raster, 0);
        engine::video(&mut description).pace = Some(pace);
        engine::video(&mut description).read_offset = micros.map(TimeSpan::from_micros);
        let packets = send(&description, &source.frames);

        let stream = stream(&source.raster, sender);
        let offset = micros.map_or(default_offset(&stream), |micros| micros as f64 * 1e3);
        assert_compliant(
            &stream,
            offset,
            &packets,
            &format!("{pace:?} at {micros:?}"),
        );
        assert_stamped(&source.raster, &packets);
    }
}

#[test]
fn the_wire_pacer_is_narrow_and_linear_through_stalls() {
    for (name, matrix) in [
        ("576i50", Some("5x4+rows")),
        ("1080i59.94", None),
        ("1080p59.94", Some("10x10+rows")),
    ] {
        let source = Source::new(name, 16, 1, Layout::Pgroup);
        let raster = source.raster;
        let mut description = engine::description(&raster, 16);
        if let Some(matrix) = matrix {
            description = engine::sending_fec(description, matrix);
        }

        let mut rig = WireRig::new(link(10), &[NicModel::with_clock(20.0)]);
        rig.longest_stall = DEPTH / 2;
        rig.add(&description, &source.frames);
        rig.outgoing.ports[0].monitor.recording = Some(Vec::new());
        rig.run(TimeSpan::from_millis(250));

        let mut packets = rig.outgoing.ports[0].monitor.recording.take().unwrap();
        packets.retain(|packet| destination(packet).port() == MEDIA.port());
        let frames = packets.len() / raster.packets();
        packets.truncate(frames * raster.packets());
        assert!(frames >= 2, "{name}");

        let stream = stream(&raster, SenderType::NarrowLinear);
        assert_compliant(&stream, default_offset(&stream), &packets, name);
        assert_stamped(&raster, &packets);
        let counters = rig.streams[0].sender.counters();
        assert_eq!(counters.frames_on_time, frames as u64, "{name}");
    }
}

#[test]
fn a_received_frame_has_the_time_of_its_alignment_point() {
    for name in ["486i59.94", "720p50"] {
        let mut periods = Vec::new();
        let signal = Signal::sent_by(name, 0, 3, |_, sender| periods.push(sender.period));
        let reception = receive(&signal, &signal.packets);

        assert_eq!(reception.frames.len(), 3);
        for (frame, period) in reception.frames.iter().zip(periods) {
            let error = frame.time.unwrap() - format(name).rate.time_of(period);
            assert!(error.abs() < TimeSpan::from_micros(12), "{name}: {error:?}");
        }
    }
}
