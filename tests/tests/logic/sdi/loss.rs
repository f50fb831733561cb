//! Packets that are lost or out of order, with no FEC to make up for them.

use super::receive;
use grainline_net::port::Faults;
use grainline_proto::media::TimeSpan;
use grainline_tests::sdi::engine::Reception;
use grainline_tests::sdi::{MEDIA_BYTES, Signal};
use std::collections::BTreeSet;
use std::ops::Range;

/// Fails unless the picture of frame `number` is as it was sent, but for the pixel groups that the
/// packets at the places `lost` touch. Those must be the picture before's.
#[track_caller]
pub fn assert_concealed(
    signal: &Signal,
    reception: &Reception,
    number: usize,
    lost: &BTreeSet<usize>,
    case: &str,
) {
    let raster = &signal.raster;
    let first_place = number * raster.packets();
    let is_lost = |byte: usize| lost.contains(&(first_place + byte / MEDIA_BYTES));
    let before = &reception.frames[number - 1].picture;
    let sent = &signal.contents[number].picture;
    let found = &reception.frames[number].picture;

    for (index, line) in raster.line_numbers().enumerate() {
        let Some(row) = raster.row(line) else {
            continue;
        };
        let start = (index * raster.line_words() + raster.active_start()) * 5 / 4;
        let bytes = row * raster.row_bytes()..(row + 1) * raster.row_bytes();
        let mut expected = sent[bytes.clone()].to_vec();

        let places =
            first_place + start / MEDIA_BYTES..=first_place + (start + bytes.len()) / MEDIA_BYTES;
        if lost.range(places).next().is_some() {
            for at in (0..bytes.len()).step_by(5) {
                if is_lost(start + at) || is_lost(start + at + 4) {
                    expected[at..at + 5].copy_from_slice(&before[bytes.start + at..][..5]);
                }
            }
        }
        assert!(
            found[bytes] == expected,
            "{case}: row {row} of frame {number}"
        );
    }
}

/// Fails unless each sample of frame `number` is in its place or silent, and few are silent.
#[track_caller]
fn assert_audio_in_place(
    signal: &Signal,
    reception: &Reception,
    number: usize,
    lost: usize,
    case: &str,
) {
    let sent = signal.contents[number].interleaved(signal.channels);
    let found = &reception.frames[number].audio;
    assert_eq!(found.len(), sent.len(), "{case}");

    let wrong = Vec::from_iter((0..sent.len()).filter(|&index| found[index] != sent[index]));
    let moved = wrong.iter().find(|&&index| found[index] != 0);
    assert_eq!(moved, None, "{case}: a sample is out of its place");

    // No packet touches the blanking of more than two lines, of at most four samples each.
    assert!(
        wrong.len() <= lost * 8 * signal.channels,
        "{case}: {} are silent",
        wrong.len()
    );
}

/// Loses runs of packets of the second frame, and fails unless nothing else suffers.
fn assert_only_the_lost_is_missing(signal: &Signal, runs: &[Range<usize>], case: &str) {
    let first_place = signal.raster.packets();
    let lost = BTreeSet::from_iter(
        runs.iter()
            .cloned()
            .flatten()
            .map(|index| first_place + index),
    );
    let reception = receive(signal, &signal.without(|place| lost.contains(&place)));

    assert_eq!(reception.damage(), [false, true, false], "{case}");
    assert_concealed(signal, &reception, 1, &lost, case);
    assert_audio_in_place(signal, &reception, 1, lost.len(), case);
    for number in [0, 2] {
        reception.frames[number].assert_is(&signal.contents[number], case);
    }

    let sent = &signal.contents[1].ancillary;
    assert!(
        reception.frames[1]
            .ancillary
            .iter()
            .all(|packet| sent.contains(packet)),
        "{case}"
    );
    let sdi = reception.sdi;
    assert_eq!(
        reception.counters.flows.video.lost,
        lost.len() as u64,
        "{case}"
    );
    assert_eq!(
        [sdi.crc_errors, sdi.timing_errors, sdi.relocks],
        [0; 3],
        "{case}"
    );
}

#[test]
fn a_lost_packet_is_concealed_and_nothing_else_moves() {
    for name in ["576i50", "720p50"] {
        let signal = Signal::new(name, 8, 3);
        let count = signal.raster.packets();
        for (case, run) in [
            ("the first", 0..1),
            ("the first hundred", 0..100),
            ("one in the picture", 500..501),
            ("a burst", 300..700),
            ("the marker", count - 1..count),
            ("the last hundred", count - 100..count),
            ("all but the ends", 1..count - 1),
        ] {
            assert_only_the_lost_is_missing(&signal, &[run], &format!("{name}, {case}"));
        }
    }
}

#[test]
fn scattered_losses_move_nothing_in_hd() {
    let signal = Signal::new("720p60", 16, 3);
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut run = || {
            let start = random.usize(..signal.raster.packets() - 20);
            start..start + [1, 1, 2, 20][random.usize(..4)]
        };
        let runs = [(); 30].map(|()| run());
        assert_only_the_lost_is_missing(&signal, &runs, &format!("seed {seed}"));
    }
}

#[test]
fn a_burst_over_the_end_of_a_frame_damages_two() {
    let signal = Signal::new("720p50", 2, 4);
    let boundary = 2 * signal.raster.packets();
    let lost = BTreeSet::from_iter(boundary - 200..boundary + 200);
    let reception = receive(&signal, &signal.without(|place| lost.contains(&place)));

    assert_eq!(reception.damage(), [false, true, true, false]);
    for number in [1, 2] {
        assert_concealed(&signal, &reception, number, &lost, "a burst");
        assert_audio_in_place(&signal, &reception, number, 200, "a burst");
    }
    reception.frames[3].assert_is(&signal.contents[3], "after the burst");
}

/// Fails unless the frames that are marked as whole are exactly these of the signal.
#[track_caller]
pub fn assert_whole_frames(signal: &Signal, reception: &Reception, numbers: &[usize], case: &str) {
    let whole = Vec::from_iter(reception.frames.iter().filter(|frame| !frame.is_damaged));
    assert_eq!(
        whole.len(),
        numbers.len(),
        "{case}: {:?}",
        reception.counters
    );
    for (frame, &number) in whole.into_iter().zip(numbers) {
        frame.assert_is(&signal.contents[number], &format!("{case}, frame {number}"));
    }
}

#[test]
fn the_raster_is_kept_over_outages_of_any_length() {
    // 67 frames are a little more than the 65536 packets of the sequence number, and FRCount wraps
    // after 256. The RTP timestamp wraps after 3977.
    for frames in [1, 2, 33, 34, 66, 67, 256, 4000] {
        let signal = Signal::sent_by("576i50", 2, 5, |number, sender| {
            if number == 2 {
                sender.skip(frames);
            }
        });
        let case = format!("{frames} frames");
        let reception = receive(&signal, &signal.packets);
        assert_whole_frames(&signal, &reception, &[0, 1, 2, 3, 4], &case);
        if frames < 3000 {
            let lost = (frames * signal.raster.packets()) as u64;
            assert_eq!(reception.counters.flows.video.lost, lost, "{case}");
        }

        // The outage starts and ends at the same place in a frame, whose halves must not be joined.
        let count = signal.raster.packets();
        let outage = count + 500..2 * count + 500;
        let reception = receive(&signal, &signal.without(|place| outage.contains(&place)));
        assert_whole_frames(
            &signal,
            &reception,
            &[0, 3, 4],
            &format!("{case}, from mid-frame"),
        );
    }
}

#[test]
fn an_outage_of_exactly_the_sequence_numbers_wrap_is_noticed() {
    // After 66 frames and 724 packets, the next sequence number is the one that is expected.
    let signal = Signal::sent_by("576i50", 2, 5, |number, sender| {
        if number == 2 {
            sender.skip(65);
        }
    });
    let count = signal.raster.packets();
    let outage = count + 100..2 * count + 824;
    assert_eq!(outage.len() + 65 * count, 1 << 16);

    let reception = receive(&signal, &signal.without(|place| outage.contains(&place)));
    assert_whole_frames(&signal, &reception, &[0, 3, 4], "65536 packets");
}

#[test]
fn a_frame_that_is_joined_in_the_middle_is_not_shown() {
    for name in ["486i59.94", "720p50"] {
        let signal = Signal::new(name, 2, 3);
        for first in [200, 500, signal.raster.packets() - 1] {
            let reception = receive(&signal, &signal.packets[first..]);
            reception.assert_is(&signal.contents[1..], &format!("{name} from {first}"));
        }
    }
}

#[test]
fn reordered_and_repeated_packets_do_no_harm() {
    for (name, jitter_micros) in [("576i50", 300), ("720p50", 50), ("720p50", 500)] {
        let signal = Signal::new(name, 4, 3);
        for seed in 0..3 {
            let faults = Faults {
                seed,
                duplication: 0.02,
                jitter: TimeSpan::from_micros(jitter_micros),
                ..Faults::default()
            };
            let reception = receive(&signal, &faults.apply(&signal.packets));
            reception.assert_is(&signal.contents, &format!("{name}, {faults:?}"));

            let video = reception.counters.flows.video;
            assert!(video.reordered > 100 && video.duplicate > 10, "{video:?}");
        }
    }
}
