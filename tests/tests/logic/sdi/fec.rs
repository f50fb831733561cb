//! ST 2022-5, sent by the engine to the model, and by the model to the engine.

use super::loss::{assert_concealed, assert_whole_frames};
use super::{Source, receive};
use grainline_net::port::Packet;
use grainline_proto::media::{Layout, TimeSpan};
use grainline_tests::sdi::engine::{self, Reception};
use grainline_tests::sdi::fec::{self, Matrix, Repair, Set};
use grainline_tests::sdi::network::{COLUMNS, MEDIA, ROWS, destination, edited, only_to};
use grainline_tests::sdi::{Rtp, Signal, depacketise};
use grainline_tests::simulation::send;
use std::collections::BTreeSet;
use std::ops::Range;

/// A signal with its FEC packets.
struct Protected {
    signal: Signal,
    matrix: Matrix,
    repairs: Vec<Repair>,
}

impl Protected {
    /// Four frames of SD, whose sequence number wraps in the second.
    fn new(matrix: Matrix) -> Self {
        Self::of("576i50", 4, matrix, 1 + u8::from(matrix.has_row_fec))
    }

    fn of(name: &str, frames: usize, matrix: Matrix, fec_code: u8) -> Self {
        let signal = Signal::sent_by(name, 2, frames, |number, sender| {
            sender.fec_code = fec_code;
            if number == 0 {
                sender.sequence = 64_000;
            }
        });
        Self {
            repairs: matrix.protect(&signal.packets),
            signal,
            matrix,
        }
    }

    /// The places of the packets of all frames but the first and the last.
    fn middle(&self) -> Range<usize> {
        let count = self.signal.raster.packets();
        count..self.signal.packets.len() - count
    }

    /// All that arrives, in order, when the media packets at the places `lost` do not.
    fn arriving(&self, lost: &BTreeSet<usize>, repairs: &[&Repair]) -> Vec<Packet> {
        let mut packets = self.signal.without(|place| lost.contains(&place));
        packets.extend(repairs.iter().map(|repair| repair.packet.clone()));
        packets.sort_by_key(|packet| packet.time);
        packets
    }

    /// Fails unless the engine repairs exactly what can be repaired with these FEC packets, and
    /// marks every other frame. Returns how many packets stay lost.
    #[track_caller]
    fn assert_repairs(&self, lost: &BTreeSet<usize>, repairs: &[&Repair], case: &str) -> usize {
        let signal = &self.signal;
        let sets = Vec::from_iter(repairs.iter().map(|repair| repair.set));
        let left = fec::unrepairable(lost, &sets);
        let reception = receive(signal, &self.arriving(lost, repairs));
        let case = format!("{case}, {:?}", self.matrix);

        let counters = reception.sdi.fec;
        assert_eq!(
            [
                counters.repaired,
                counters.unrepaired,
                reception.counters.flows.video.lost
            ],
            [lost.len() - left.len(), left.len(), left.len()].map(|count| count as u64),
            "{case}: {lost:?} were lost, and {left:?} cannot be repaired"
        );

        let count = signal.raster.packets();
        assert_eq!(reception.frames.len(), signal.contents.len(), "{case}");
        for (number, frame) in reception.frames.iter().enumerate() {
            if left.iter().any(|place| place / count == number) {
                assert!(frame.is_damaged, "{case}: frame {number} passes as whole");
                assert_concealed(signal, &reception, number, &left, &case);
            } else {
                frame.assert_is(&signal.contents[number], &case);
            }
        }
        left.len()
    }

    /// The same, with every FEC packet.
    #[track_caller]
    fn assert_repairs_with_all(&self, lost: impl IntoIterator<Item = usize>, case: &str) -> usize {
        let repairs = Vec::from_iter(&self.repairs);
        self.assert_repairs(&BTreeSet::from_iter(lost), &repairs, case)
    }

    /// Tries seeded losses: scattered, in bursts, and crowded into one matrix.
    fn assert_repairs_seeded(&self, seeds: Range<u64>) {
        let Matrix { columns, rows, .. } = self.matrix;
        let mut outcomes = BTreeSet::new();
        for seed in seeds {
            let mut random = fastrand::Rng::with_seed(seed);
            let middle = self.middle();
            let start = random.usize(middle.clone());
            let mut lost = BTreeSet::new();
            for _ in 0..random.usize(1..=(columns + rows).min(40)) {
                match seed % 3 {
                    0 => lost.extend([random.usize(middle.clone())]),
                    1 => lost.extend([start + random.usize(..self.matrix.span())]),
                    _ => lost.extend(
                        (random.usize(middle.clone())..).take(random.usize(1..=columns + 1)),
                    ),
                }
            }
            lost.retain(|place| middle.contains(place));

            let fec_loss = [0.0, 0.0, 0.05, 0.3][random.usize(..4)];
            let repairs = Vec::from_iter(self.repairs.iter().filter(|_| random.f64() >= fec_loss));
            let left = self.assert_repairs(&lost, &repairs, &format!("seed {seed}"));
            outcomes.insert(left == 0);
        }
        assert_eq!(
            outcomes.len(),
            2,
            "{:?} must both succeed and fail",
            self.matrix
        );
    }
}

#[test]
fn every_seeded_pattern_that_columns_can_repair_is_repaired_and_no_other_passes() {
    for (columns, rows) in [(1, 4), (10, 10), (7, 33), (100, 5)] {
        Protected::new(Matrix::new(columns, rows, false)).assert_repairs_seeded(0..30);
    }
}

#[test]
fn every_seeded_pattern_that_rows_and_columns_can_repair_is_repaired_and_no_other_passes() {
    for (columns, rows) in [(4, 4), (5, 8), (10, 10), (25, 20)] {
        Protected::new(Matrix::new(columns, rows, true)).assert_repairs_seeded(100..150);
    }
}

#[test]
fn staggered_columns_are_taken_from_their_headers() {
    for (columns, rows, has_row_fec) in [(8, 5, false), (5, 12, false), (6, 6, true)] {
        let matrix = Matrix {
            is_staggered: true,
            ..Matrix::new(columns, rows, has_row_fec)
        };
        Protected::new(matrix).assert_repairs_seeded(200..224);
    }
}

#[test]
fn the_known_patterns_are_repaired_or_given_up() {
    let protected = Protected::new(Matrix::new(10, 10, true));
    let count = protected.signal.raster.packets();
    let staircase = (0..9).flat_map(|step| [1200 + 11 * step, 1201 + 11 * step]);

    for (case, lost, left) in [
        ("nothing", vec![], 0),
        ("a whole row", Vec::from_iter(1210..1220), 0),
        (
            "a whole column",
            Vec::from_iter((1203..1300).step_by(10)),
            0,
        ),
        ("a staircase", Vec::from_iter(staircase), 0),
        ("a square", vec![1211, 1215, 1251, 1255], 4),
        ("two rows", Vec::from_iter(1210..1230), 20),
        (
            "a marker and a frame's first",
            vec![2 * count - 1, 2 * count],
            0,
        ),
        (
            "the wrap of the sequence number",
            Vec::from_iter(1532..1541),
            0,
        ),
        ("the stream's second", vec![1], 0),
        ("the stream's first", vec![0], 0),
    ] {
        assert_eq!(
            protected.assert_repairs_with_all(lost, case),
            left,
            "{case}"
        );
    }
}

#[test]
fn the_last_packets_of_a_stream_are_repaired() {
    // Four frames are whole matrices of this size.
    let protected = Protected::new(Matrix::new(2, 4, false));
    let end = protected.signal.packets.len();
    assert_eq!(
        protected.assert_repairs_with_all(end - 2..end, "the end"),
        0
    );
}

#[test]
fn the_largest_matrices_repair_a_burst_of_a_whole_row() {
    for (name, columns, rows) in [("576i50", 375, 4), ("576i50", 5, 255), ("1080p60", 1020, 5)] {
        let protected = Protected::of(name, 4, Matrix::new(columns, rows, true), 2);
        let start = protected.matrix.span() + 3;
        assert_eq!(
            protected.assert_repairs_with_all(start..start + columns, name),
            0
        );
    }
}

#[test]
fn fec_that_the_media_does_not_announce_is_used() {
    let protected = Protected::of("576i50", 4, Matrix::new(10, 5, true), 0);
    protected.assert_repairs_seeded(300..318);
}

#[test]
fn fec_from_before_an_outage_or_a_restart_rebuilds_nothing_after_it() {
    // SD has no CRC to show a wrong repair. The sequence numbers of the second frame come again in
    // the third, with a packet missing from a column whose own FEC is lost.
    for (frames_lost, ssrc) in [(65, 0x5D1), (5, 0x5D1), (5, 7)] {
        let signal = Signal::sent_by("576i50", 2, 5, |number, sender| {
            sender.fec_code = 1;
            if number == 2 {
                let sequence = sender.sequence;
                sender.skip(frames_lost);
                sender.sequence = sequence.wrapping_sub(500);
                sender.ssrc = ssrc;
            }
        });
        let (before, after) = signal.packets.split_at(2 * signal.raster.packets());
        let matrix = Matrix::new(10, 10, false);
        let mut repairs = matrix.protect(after);
        repairs.retain(|repair| repair.set.first != 205);
        repairs.extend(matrix.protect(before));

        let mut packets = signal.without(|place| place == before.len() + 215);
        packets.extend(repairs.into_iter().map(|repair| repair.packet));
        packets.sort_by_key(|packet| packet.time);
        let reception = receive(&signal, &packets);

        let case = format!("SSRC {ssrc} after {frames_lost} frames");
        assert_whole_frames(&signal, &reception, &[0, 1, 3, 4], &case);
        assert_eq!(reception.sdi.fec.repaired, 0, "{case}");
    }
}

#[test]
fn the_matrix_and_its_delay_are_reported() {
    let protected = Protected::new(Matrix::new(20, 5, true));
    let repairs = Vec::from_iter(&protected.repairs);
    let packets = protected.arriving(&BTreeSet::from([1218, 1219]), &repairs);
    let counters = receive(&protected.signal, &packets).sdi.fec;

    assert_eq!(counters.matrix, Some("20x5+rows".parse().unwrap()));
    assert_eq!(
        [counters.packets, counters.malformed],
        [repairs.len() as u64, 0]
    );

    // The first of the two needs column 18, which follows packet 1390.
    let packet_time = TimeSpan::from_millis(40) / 982;
    assert!(
        (counters.delay - packet_time * 200).abs() < packet_time,
        "{counters:?}"
    );
    assert!(
        (counters.longest_wait - packet_time * 171).abs() < packet_time * 2,
        "{counters:?}"
    );
}

#[test]
fn a_receiver_that_does_not_listen_for_fec_repairs_nothing() {
    let protected = Protected::new(Matrix::new(10, 10, true));
    let raster = &protected.signal.raster;
    let packets = protected.arriving(&BTreeSet::from([1500]), &Vec::from_iter(&protected.repairs));

    let reception = Reception::of(raster, &engine::description(raster, 2), &packets);
    assert_eq!(reception.damage(), [false, true, false, false]);
    assert_eq!(
        [
            reception.counters.flows.video.lost,
            reception.sdi.fec.packets
        ],
        [1, 0]
    );
}

#[test]
fn fec_that_is_read_before_or_after_its_media_is_used() {
    let protected = Protected::new(Matrix::new(10, 10, false));
    for shift in [-30_000, 200].map(TimeSpan::from_micros) {
        let mut repairs = protected.repairs.clone();
        for repair in &mut repairs {
            repair.packet.time += shift;
        }
        let lost = BTreeSet::from_iter((1500..1510).chain(2200..2205));
        let case = format!("shifted by {shift:?}");
        assert_eq!(
            protected.assert_repairs(&lost, &Vec::from_iter(&repairs), &case),
            0
        );
    }
}

#[test]
fn a_malformed_fec_packet_is_counted_and_repairs_nothing() {
    const FEC_HEADER: usize = 12;
    let protected = Protected::new(Matrix::new(10, 10, false));
    let spoilers: [fn(&mut Vec<u8>); 5] = [
        |rtp| rtp.truncate(FEC_HEADER + 15),
        // E, an Offset of 0, an NA of 0, and a set of a million packets.
        |rtp| rtp[FEC_HEADER] |= 0x80,
        |rtp| rtp[FEC_HEADER + 12..][..2].fill(0),
        |rtp| rtp[FEC_HEADER + 14..][..2].fill(0),
        |rtp| rtp[FEC_HEADER + 12..][..4].copy_from_slice(&[0xFF, 0xC0, 0xFF, 0xC0]),
    ];

    for (turn, spoil) in spoilers.into_iter().enumerate() {
        let mut repairs = protected.repairs.clone();
        let needed = repairs
            .iter_mut()
            .find(|repair| repair.set.first == 1500)
            .unwrap();
        needed.packet = edited(&needed.packet, spoil);

        let packets = protected.arriving(&BTreeSet::from([1510]), &Vec::from_iter(&repairs));
        let reception = receive(&protected.signal, &packets);
        let counters = reception.sdi.fec;
        assert_eq!(
            [counters.malformed, counters.repaired],
            [1, 0],
            "spoiler {turn}"
        );
        assert_eq!(
            reception.damage(),
            [false, true, false, false],
            "spoiler {turn}"
        );
    }
}

#[test]
fn the_engine_sends_the_models_fec_and_in_time() {
    let source = Source::new("576i50", 2, 4, Layout::V210);
    for (text, matrix) in [
        ("1x4", Matrix::new(1, 4, false)),
        ("10x10", Matrix::new(10, 10, false)),
        ("4x4+rows", Matrix::new(4, 4, true)),
        ("5x255+rows", Matrix::new(5, 255, true)),
        ("375x4+rows", Matrix::new(375, 4, true)),
    ] {
        let description = engine::sending_fec(engine::description(&source.raster, 2), text);
        let packets = send(&description, &source.frames);
        let media = only_to(MEDIA, &packets);
        let fec_code = depacketise(&media)[0].header[2] >> 1 & 7;
        assert_eq!(fec_code, 1 + u8::from(matrix.has_row_fec), "{text}");

        let in_whole_matrices = media.len() / matrix.span() * matrix.span();
        for (address, expected) in [
            (COLUMNS, matrix.column_sets(in_whole_matrices)),
            (ROWS, matrix.row_sets(media.len())),
        ] {
            let repairs = only_to(address, &packets);
            assert_eq!(repairs.len(), expected.len(), "{text} to {address}");
            for (turn, (repair, set)) in repairs.iter().zip(expected).enumerate() {
                let rtp = Rtp::read(repair.payload());
                let first_sequence = Rtp::read(repairs[0].payload()).sequence;
                assert_eq!(rtp.sequence, first_sequence.wrapping_add(turn as u16));
                assert_eq!(rtp.payload_type, 99);
                assert!(rtp.payload == set.protect(&media), "{text}: {set:?}");
            }
        }

        // Each follows all that it protects, and comes within two matrices of the first of them.
        let mut sent = 0;
        for packet in &packets {
            if destination(packet) == MEDIA {
                sent += 1;
            } else {
                let set = Set::read(packet, &media);
                assert!(
                    set.last() < sent && sent <= set.first + 2 * matrix.span(),
                    "{text}: {set:?}"
                );
            }
        }
    }
}
