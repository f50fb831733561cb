//! The model against known values and against itself. `real_frame.rs` has it read real packets.

use grainline_tests::sdi::fec::{self, Matrix};
use grainline_tests::sdi::{Decoder, Raster, Signal, depacketise, words};
use std::collections::{BTreeMap, BTreeSet};

#[test]
fn it_has_the_known_sizes_and_codes() {
    for (name, packets, alignment_ticks) in [
        ("486i59.94", 819, 32),
        ("576i50", 982, 24),
        ("720p59.94", 2249, 40),
        ("720p50", 2699, 160),
        ("1080i59.94", 4497, 32),
        ("1080i50", 5397, 192),
        ("1080p59.94", 4497, 16),
        ("1080p50", 5397, 96),
    ] {
        let raster = Raster::named(name);
        assert_eq!(raster.packets(), packets, "{name}");
        assert_eq!(raster.packet_ticks(0, 0), -alignment_ticks, "{name}");
    }
    assert_eq!(Raster::named("1080i59.94").payload_id(), [0x85, 6, 0, 1]);
    assert_eq!(Raster::named("1080p50").payload_id(), [0x89, 0xC9, 0, 1]);

    let start = words::line_start(&Raster::named("720p59.94"), 1);
    let crc = words::line_crc(&words::blank(2560), &start);
    assert_eq!(crc, [0x201, 0x1A5, 0x13C, 0x1B2]);

    for raster in Raster::ALL {
        let mut rows = Vec::from_iter(raster.line_numbers().filter_map(|line| raster.row(line)));
        rows.sort_unstable();
        assert!(rows.into_iter().eq(0..raster.height()), "{}", raster.name);
    }
}

#[test]
fn it_reads_what_it_writes() {
    for name in ["486i59.94", "576i50", "1080i59.94"] {
        let signal = Signal::new(name, 16, 2);
        let mut decoder = Decoder::new(signal.raster);
        let frames = depacketise(&signal.packets);
        assert_eq!(frames.len(), 2);
        for (frame, content) in frames.iter().zip(&signal.contents) {
            assert!(decoder.frame(&frame.words).content == *content, "{name}");
        }
    }
}

#[test]
fn its_fec_rebuilds_what_its_oracle_says_can_be() {
    let media = &Signal::new("576i50", 0, 1).packets[500..620];
    let repairs = Matrix::new(6, 5, true).protect(media);
    let sets = Vec::from_iter(repairs.iter().map(|repair| repair.set));

    // A staircase needs rows and columns in turn, and nothing repairs the corners of a square.
    let lost = BTreeSet::from([30, 31, 37, 38, 44, 45, 60, 62, 72, 74]);
    let square = BTreeSet::from([60, 62, 72, 74]);
    assert_eq!(fec::unrepairable(&lost, &sets), square);

    let all_but = |lost: &BTreeSet<usize>| {
        let kept = (0..media.len()).filter(|place| !lost.contains(place));
        BTreeMap::from_iter(kept.map(|place| (place, media[place].payload().to_vec())))
    };
    let mut arrived = all_but(&lost);
    fec::repair(&mut arrived, &repairs);
    assert!(arrived == all_but(&square));
}
