//! The encoder against a plain one, and the window against a plain model of what can be repaired.

use super::{FecEncoder, Malformed, PacketWindow};
use crate::wire::rtp;
use crate::wire::sdp::{Matrix, RepairStream};
use fastrand::Rng;
use std::collections::BTreeSet;

const SLOTS: usize = 16384;

fn matrix(columns: usize, rows: usize, protects_rows: bool) -> Matrix {
    Matrix {
        columns: columns as u16,
        rows: rows as u16,
        protects_rows,
    }
}

/// A stream's packets, with any flags and lengths.
struct Media {
    first: i64,
    packets: Vec<Vec<u8>>,
}

impl Media {
    fn new(random: &mut Rng, first: i64, count: usize) -> Self {
        let packet = |index| {
            let mut bytes = vec![0; rtp::HEADER + random.usize(1..40)];
            random.fill(&mut bytes);
            bytes[0] = 0x80 | bytes[0] & 0x3f;
            bytes[2..4].copy_from_slice(&((first + index as i64) as u16).to_be_bytes());
            bytes[8..12].copy_from_slice(b"ssrc");
            bytes
        };
        let packets = (0..count).map(packet).collect();
        Self { first, packets }
    }

    fn insert(&self, window: &mut PacketWindow<usize>, index: usize) {
        window.insert(self.first + index as i64, &self.packets[index], index);
    }

    /// Whether the window has a packet, which must then be the right one.
    fn is_in(&self, window: &PacketWindow<usize>, index: usize) -> bool {
        let held = window.get(self.first + index as i64);
        held.inspect(|held| assert_eq!(held.bytes, self.packets[index]))
            .is_some()
    }

    /// The repair packet of a set, made without the code under test.
    fn repair(&self, set: &[usize]) -> Vec<u8> {
        let longest = set.iter().map(|&index| self.packets[index].len()).max();
        let mut fec = vec![0; 16 + longest.unwrap() - rtp::HEADER];

        for &index in set {
            let packet = &self.packets[index];
            let length = ((packet.len() - rtp::HEADER) as u16).to_be_bytes();
            let flags = [packet[0] & 0x3f, packet[1], 0, 0];
            let fields = [&flags, &packet[4..8], &length, &[0; 6], &packet[12..]].concat();
            for (sum, byte) in fec.iter_mut().zip(fields) {
                *sum ^= byte;
            }
        }

        let offset = (set[1] - set[0]) as u16;
        fec[2..4].copy_from_slice(&self.packets[set[0]][2..4]);
        fec[12..14].copy_from_slice(&(offset << 6).to_be_bytes());
        fec[14..16].copy_from_slice(&((set.len() as u16) << 6).to_be_bytes());
        [&[0x80, 99, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], &fec[..]].concat()
    }
}

fn set(first: usize, offset: usize, count: usize) -> Vec<usize> {
    (0..count).map(|place| first + place * offset).collect()
}

/// Adds each packet below `limit` that is alone in missing from a set, until no set gains.
fn peel(present: &mut BTreeSet<usize>, sets: &[&Vec<usize>], limit: usize) {
    loop {
        let before = present.len();
        for set in sets {
            let missing: Vec<_> = set.iter().filter(|at| !present.contains(at)).collect();
            if missing.len() == 1 && *missing[0] < limit {
                present.insert(*missing[0]);
            }
        }
        if present.len() == before {
            return;
        }
    }
}

#[test]
fn the_encoder_sends_each_set_in_its_turn() {
    let mut random = Rng::with_seed(1);
    for (width, depth, protects_rows) in [(1, 4, false), (4, 4, true), (5, 7, true), (20, 5, false)]
    {
        let span = width * depth;
        let mut encoder = FecEncoder::new(matrix(width, depth, protects_rows));
        let mut media = Media::new(&mut random, 65_530, 0);
        let expect = |encoder: &mut FecEncoder, media: &Media, stream, set: Vec<usize>| {
            let mut written = [0xff; FecEncoder::PAYLOAD_BYTES];
            assert_eq!(encoder.pending(), Some(stream));
            encoder.write(&mut written);
            assert_eq!(written, media.repair(&set)[rtp::HEADER..]);
        };

        // It ends just after the first column of the third matrix has gone.
        for index in 0..3 * span + 1 {
            let header = rtp::Header {
                marker: random.bool(),
                payload_type: 98,
                sequence: (65_530 + index) as u16,
                timestamp: random.u32(..),
                ssrc: 7,
            };
            let mut packet = vec![0; rtp::HEADER + 1384];
            random.fill(&mut packet);
            header.write(false, &mut packet);
            encoder.protect(&header, &packet[rtp::HEADER..]);
            media.packets.push(packet);

            if protects_rows && (index + 1) % width == 0 {
                let row = set(index + 1 - width, 1, width);
                expect(&mut encoder, &media, RepairStream::Rows, row);
            }
            if index >= span && index % depth == 0 {
                let first = (index / span - 1) * span + index % span / depth;
                let column = set(first, width, depth);
                expect(&mut encoder, &media, RepairStream::Columns, column);
            }
            assert_eq!(encoder.pending(), None);
        }

        encoder.drain();
        for column in 1..width {
            let column = set(2 * span + column, width, depth);
            expect(&mut encoder, &media, RepairStream::Columns, column);
        }
        assert_eq!(encoder.pending(), None);
    }
}

enum Arrival<'a> {
    Media(usize),
    Repair(&'a Vec<usize>),
}

/// The sets of three matrices of a random shape, and the packets that they reach over.
fn random_sets(random: &mut Rng) -> (Vec<Vec<usize>>, usize) {
    let width = random.usize(2..8);
    let depth = random.usize(2..6);
    let has_rows = random.u8(..4) != 0;
    let has_columns = !has_rows || random.u8(..8) != 0;
    let stagger = if random.bool() { width } else { 0 };
    let count = 3 * width * depth;

    let mut sets = Vec::new();
    for first in (0..count).step_by(width) {
        if has_rows {
            sets.push(set(first, 1, width));
        }
        if has_columns && first % (width * depth) == 0 {
            let column = |column| set(first + column + column % depth * stagger, width, depth);
            sets.extend((0..width).map(column));
        }
    }
    sets.retain(|set| set.iter().all(|&index| index < count));
    (sets, count)
}

/// Two paths' packets after loss and disorder, with the repair packets early or late.
fn random_arrivals<'a>(random: &mut Rng, sets: &'a [Vec<usize>], count: usize) -> Vec<Arrival<'a>> {
    let loss = random.f64() * 0.6;
    let jitter = random.i64(1..12);
    let lead = random.i64(-100..100);

    let mut timed = Vec::new();
    for _path in 0..random.usize(1..=2) {
        for index in 0..count {
            timed.push((index as i64, Arrival::Media(index)));
        }
        for set in sets {
            timed.push((set[set.len() - 1] as i64 - lead, Arrival::Repair(set)));
        }
    }
    timed.retain(|_| random.f64() >= loss);
    timed.sort_by_cached_key(|(time, _)| time + random.i64(0..jitter));
    timed.into_iter().map(|(_, arrival)| arrival).collect()
}

#[test]
fn exactly_what_the_matrix_can_repair_is_repaired_as_soon_as_it_can_be() {
    let mut window = PacketWindow::new(SLOTS);
    let mut repaired = 0;
    let mut lost = 0;

    for seed in 0..1500 {
        let mut random = Rng::with_seed(seed);
        let (sets, count) = random_sets(&mut random);
        let first = [-30, 0, 65_500, 1 << 40][random.usize(..4)];
        let media = Media::new(&mut random, first, count);
        let held = |window: &_| (0..count).filter(|&at| media.is_in(window, at)).collect();

        window.clear();
        let mut arrived = BTreeSet::new();
        let mut present = BTreeSet::new();
        let mut heard = Vec::new();
        for arrival in random_arrivals(&mut random, &sets, count) {
            match arrival {
                Arrival::Media(index) => {
                    media.insert(&mut window, index);
                    arrived.insert(index);
                    present.insert(index);
                }
                Arrival::Repair(set) => {
                    window.repair_packet(&media.repair(set)).unwrap();
                    heard.push(set);
                }
            }
            peel(&mut present, &heard, arrived.last().copied().unwrap_or(0));
            assert_eq!(present, held(&window), "seed {seed}");
        }

        window.repair_tail();
        peel(&mut present, &heard, count);
        assert_eq!(present, held(&window), "seed {seed}");
        assert_eq!(window.newest(), present.last().map(|&at| first + at as i64));
        for &index in &present {
            let note = window.get(first + index as i64).unwrap().note;
            assert_eq!(note, arrived.get(&index).copied());
        }

        repaired += present.len() - arrived.len();
        lost += count - present.len();
    }
    assert!(repaired > 1000 && lost > 1000, "{repaired} and {lost}");
}

#[test]
fn the_largest_matrices_repair_a_burst_in_each_for_many_laps() {
    let (width, depth) = (1000, 6);
    let span = width * depth;
    let media = Media::new(&mut Rng::with_seed(2), -5, 25 * span);
    let mut window = PacketWindow::new(SLOTS);
    window.touch();

    for index in 0..media.packets.len() {
        if !(1500..1500 + width).contains(&(index % span)) {
            media.insert(&mut window, index);
        }
        if index >= span && index % depth == 0 {
            let column = set(
                (index / span - 1) * span + index % span / depth,
                width,
                depth,
            );
            window.repair_packet(&media.repair(&column)).unwrap();
            assert!(column.iter().all(|&at| media.is_in(&window, at)));
        }
    }
    assert_eq!(window.span(), span);
}

#[test]
fn nothing_is_rebuilt_from_packets_that_are_not_kept() {
    let media = Media::new(&mut Rng::with_seed(3), 0, SLOTS + 10);
    let row = media.repair(&set(0, 1, 4));
    let mut window = PacketWindow::new(SLOTS);

    window.pass(0);
    for index in [1, 3] {
        media.insert(&mut window, index);
    }
    window.repair_packet(&row).unwrap();
    assert!(!media.is_in(&window, 0) && !media.is_in(&window, 2));

    // Packet 0 is overwritten while the row waits for 2 and 3.
    window.clear();
    for index in [0, 1] {
        media.insert(&mut window, index);
    }
    window.repair_packet(&row).unwrap();
    for index in [SLOTS, 3, 0] {
        media.insert(&mut window, index);
    }
    assert!(media.is_in(&window, SLOTS) && !media.is_in(&window, 2));
    assert_eq!(window.repair_packet(&row), Err(Malformed::OutOfReach));
}

#[test]
fn the_matrix_is_learnt_from_the_headers() {
    let media = Media::new(&mut Rng::with_seed(4), 0, 20);
    let row = media.repair(&set(0, 1, 5));
    let column = media.repair(&set(0, 5, 4));
    let mut window = PacketWindow::<usize>::new(SLOTS);
    assert_eq!(window.matrix(), None);

    window.repair_packet(&row).unwrap();
    assert_eq!(window.matrix(), Some(matrix(1, 5, false)));
    window.repair_packet(&column).unwrap();
    assert_eq!(window.matrix(), Some(matrix(5, 4, true)));

    for _ in 0..10_000 {
        window.repair_packet(&column).unwrap();
    }
    assert_eq!(window.matrix(), Some(matrix(5, 4, false)));
}

#[test]
fn a_bad_repair_packet_is_refused_or_rebuilds_nothing() {
    let media = Media::new(&mut Rng::with_seed(5), 0, 4);
    let row = media.repair(&set(0, 1, 4));
    let changed = |at: usize, bytes: &[u8]| {
        let mut packet = row.clone();
        packet[rtp::HEADER + at..][..bytes.len()].copy_from_slice(bytes);
        packet
    };

    let mut window = PacketWindow::new(SLOTS);
    for index in [0, 1, 3] {
        media.insert(&mut window, index);
    }
    for (packet, outcome) in [
        (row[..20].to_vec(), Err(Malformed::Header)),
        (changed(0, &[0x80]), Err(Malformed::Header)),
        (changed(12, &[0xff, 0, 0xff, 0]), Err(Malformed::Header)),
        (row[..28].to_vec(), Err(Malformed::Length)),
        ([&row, &[0; 1536][..]].concat(), Err(Malformed::Length)),
        (changed(2, &[0x70, 0]), Err(Malformed::OutOfReach)),
        (changed(8, &[0x40]), Ok(())),
    ] {
        assert_eq!(window.repair_packet(&packet), outcome);
        assert!(window.get(2).is_none());
    }

    window.repair_packet(&row).unwrap();
    assert!(media.is_in(&window, 2));
}

#[test]
fn random_packets_never_replace_one_that_arrived() {
    let mut random = Rng::with_seed(6);
    let media = Media::new(&mut random, -20_000, 60_000);
    let mut window = PacketWindow::new(SLOTS);
    let mut index = 0;

    for _ in 0..200_000 {
        let step = [3, 40, 59_000][random.usize(..2001) / 1000];
        index = (index + random.usize(..step)) % 59_000;
        let sequence = media.first + index as i64;
        let real = window.get(sequence).and_then(|held| held.note);

        let members = set(index, random.usize(1..5), random.usize(2..6));
        let mut packet = media.repair(&members);
        if random.bool() {
            let at = random.usize(..packet.len());
            packet[at] = random.u8(..);
        }
        let _ = window.repair_packet(&packet);
        assert_eq!(window.get(sequence).and_then(|held| held.note), real);

        match random.u32(..1000) {
            0 => window.clear(),
            1..10 => window.repair_tail(),
            10..20 => window.pass(sequence),
            _ => media.insert(&mut window, index + random.usize(..5)),
        }
    }
}
