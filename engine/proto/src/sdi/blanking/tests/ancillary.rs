//! Ancillary data and the payload id.

use super::rig::{Rig, SD_525, SD_625, edit, packets, pcm, raster};
use crate::media::VideoFormat;
use crate::media::{AncPacket, Colorimetry, Field, PixelAspect, Range, Timecode, TimecodeKind};
use crate::sdi::blanking::embedder::Embedder;
use crate::sdi::raster::Raster;

fn data(line: u16, bytes: usize) -> AncPacket {
    AncPacket::new(0x61, 0x01, line, &vec![line as u8; bytes])
}

fn timecode(kind: TimecodeKind) -> AncPacket {
    AncPacket::of_timecode(Timecode::from_bytes([1, 0, 2, 0, 3, 0, 4, 0]), kind)
}

fn round_trip(rig: &mut Rig, packets: &[AncPacket]) -> Vec<AncPacket> {
    let lines = rig.send_with(packets);
    rig.receive(&lines);
    assert!(rig.received == rig.sent);
    rig.ancillary()
}

fn lines_and_offsets(packets: &[AncPacket]) -> Vec<[u16; 2]> {
    packets
        .iter()
        .map(|packet| [packet.line, packet.offset])
        .collect()
}

#[test]
fn packets_keep_their_lines_and_streams() {
    let mut rig = Rig::new(raster("1080i59.94"), pcm(16));
    let sent = [
        data(9, 73),
        data(9, 5),
        timecode(TimecodeKind::Ltc),
        AncPacket {
            chroma: true,
            ..data(12, 255)
        },
        AncPacket {
            offset: 2000,
            ..data(13, 1)
        },
        data(100, 0),
        timecode(TimecodeKind::Vitc2),
    ];
    let received = round_trip(&mut rig, &sent);

    // The timecodes follow the payload id, and four control packets.
    let places = [
        [9, 0],
        [9, 80],
        [10, 1939],
        [12, 0],
        [13, 1928],
        [100, 1928],
        [571, 2000],
    ];
    assert_eq!(lines_and_offsets(&received), places);
    for (received, sent) in received.iter().zip(&sent) {
        assert_eq!(received.words, sent.words);
        assert_eq!(received.chroma, sent.chroma);
        assert_eq!(
            received.field,
            if sent.line < 564 {
                Field::First
            } else {
                Field::Second
            }
        );
    }

    assert_eq!(round_trip(&mut rig, &received), received);
    assert_eq!(round_trip(&mut rig, &[]), []);
    assert_eq!(rig.embedder.counters().anc_packets, 14);
    assert_eq!(rig.embedder.counters().anc_moved, 0);
}

#[test]
fn a_packet_whose_line_cannot_take_it_is_moved_or_else_dropped() {
    let mut rig = Rig::new(raster(SD_625), pcm(16));
    let sent = [
        data(1000, 3),
        // The audio leaves no room in HANC.
        data(100, 60),
        data(8, 3),
        AncPacket {
            field: Field::Second,
            ..data(10, 3)
        },
        data(0x7ff, 3),
    ];
    let received = round_trip(&mut rig, &sent);
    assert_eq!(
        lines_and_offsets(&received),
        [[8, 0], [8, 10], [8, 20], [8, 87], [321, 0]]
    );
    assert_eq!(received[0].words, sent[2].words);
    assert_eq!(rig.embedder.counters().anc_moved, 3);

    // Lines 8 to 22 hold five each.
    assert_eq!(round_trip(&mut rig, &vec![data(9, 255); 130]).len(), 75);
    assert_eq!(rig.embedder.counters().anc_dropped, 55);
}

#[test]
fn packets_that_would_harm_the_raster_are_left_out() {
    let mut rig = Rig::new(raster("720p50"), pcm(2));
    let mut reserved = data(9, 3);
    reserved.words[4] = 0x3ff;
    let mut cut = data(9, 3);
    cut.words.pop();
    let own = [0x41, 0xe7, 0xf4].map(|did| AncPacket::new(did, 1, 10, &[0; 4]));

    assert_eq!(round_trip(&mut rig, &[reserved, cut]), []);
    assert_eq!(round_trip(&mut rig, &own), []);
    assert_eq!(rig.embedder.counters().anc_dropped, 2);
    assert_eq!(rig.embedder.counters().anc_replaced, 3);
}

#[test]
fn packets_are_found_anywhere_and_faulty_ones_are_passed_on_unless_loss_cut_them() {
    let mut rig = Rig::new(raster("720p50"), pcm(2));
    let mut faulty = data(11, 20);
    faulty.words[5] ^= 1;
    // Its last words look like blanking.
    let ends_blank = (0..=u16::MAX)
        .map(|bytes| AncPacket::new(0x50, 1, 13, &[bytes as u8, (bytes >> 8) as u8, 0, 0, 0, 0]))
        .find(|packet| packet.words.last() == Some(&0x200))
        .map(|packet| AncPacket {
            chroma: true,
            ..packet
        })
        .unwrap();

    let mut lines = rig.send_with(&[
        data(10, 20),
        faulty.clone(),
        data(12, 20),
        ends_blank.clone(),
    ]);
    edit(&mut lines[9].vertical, |words| words.rotate_right(2 * 1001));
    lines[11].vertical[40..].fill(0);
    lines[11].is_damaged = true;
    rig.receive(&lines);

    let received = rig.ancillary();
    assert_eq!(lines_and_offsets(&received), [[10, 1001], [11, 0], [13, 0]]);
    assert_eq!(received[1].words, faulty.words);
    assert_eq!(received[2].words, ends_blank.words);
    assert_eq!(rig.disembedder.counters().anc_faulty, 1);
}

/// Checks the id of `format` on each of `lines`, and that a receiver learns the format from it.
fn check_id(format: VideoFormat, link: Option<u8>, numbers: &[u16], id: u32) {
    let raster = Raster::of(&format).unwrap();
    let mut rig = Rig::new(raster, pcm(2));
    rig.embedder = Embedder::new(raster, None, link).unwrap();
    let lines = rig.send_with(&[]);

    let expected = AncPacket::new(0x41, 0x01, 0, &id.to_be_bytes())
        .words
        .to_vec();
    for (index, line) in lines.iter().enumerate() {
        let has_id = numbers.contains(&raster.line_at(index).number);
        let luma = packets(raster, &line.horizontal, false);
        assert_eq!(luma.first(), has_id.then_some(&expected), "{format}");
        if has_id && !raster.is_sd() {
            assert_eq!(
                packets(raster, &line.horizontal, true) == luma,
                raster.is_3g()
            );
        }
    }

    let plain = Raster::named_by(raster.codes()).unwrap().format();
    rig.receive(&lines);
    assert_eq!(rig.disembedder.described(plain), format);
    rig.receive(&lines[..2]);
    assert_eq!(rig.disembedder.described(plain), format);
}

#[test]
fn the_payload_id_states_the_format() {
    let format = |name| raster(name).format();
    check_id(format("1080i59.94"), None, &[10, 572], 0x8506_0001);
    check_id(format("1080psf25"), None, &[10, 572], 0x8545_0001);
    check_id(format("1080p50"), None, &[10], 0x89c9_0001);
    check_id(format("1080p60"), Some(2), &[10], 0x97cb_0081);
    check_id(format("720p59.94"), None, &[10], 0x84ca_0001);
    check_id(format(SD_525), None, &[13, 276], 0x8106_0001);

    let wide = format(SD_625).with_pixel_aspect(PixelAspect::new(64, 45));
    check_id(wide, None, &[9, 322], 0x8105_8001);

    let full = |name, colorimetry| VideoFormat {
        colorimetry,
        range: Range::Full,
        ..format(name)
    };
    check_id(
        full("1080p50", Colorimetry::Bt2100Pq),
        None,
        &[10],
        0x89e9_2000,
    );
    check_id(
        full("1080p25", Colorimetry::Bt2100Hlg),
        None,
        &[10],
        0x85d5_8003,
    );
    check_id(
        full("1080p25", Colorimetry::Bt2020),
        None,
        &[10],
        0x85c5_8003,
    );
}
