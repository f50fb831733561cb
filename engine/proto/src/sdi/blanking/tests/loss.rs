//! Audio through loss, wrong bits and garbage.

use super::rig::{Rig, SD_525, SD_625, Spaces, edit, pcm, raster, rasters};
use crate::media::MAX_ANC_PACKETS;
use crate::sdi::blanking::packet;

/// The received samples that are silent. All the others must be in the places they were sent in.
fn silent_samples(rig: &Rig) -> usize {
    assert_eq!(rig.received.len(), rig.sent.len());
    let mut pairs = rig.received.iter().zip(&rig.sent);
    let moved = pairs.position(|(&received, sent)| received != 0 && received != *sent);
    assert_eq!(moved, None);
    rig.received.iter().filter(|&&sample| sample == 0).count()
}

#[test]
fn hd_samples_keep_their_places_through_any_loss() {
    for name in ["720p59.94", "1080i59.94", "1080p50"] {
        let mut rig = Rig::new(raster(name), pcm(8));
        let mut random = fastrand::Rng::with_seed(7);
        rig.pass(|_| {});

        for _ in 0..30 {
            rig.pass(|lines| {
                // Some runs are longer than the block numbers count.
                for longest in [1, 1, 20, 500] {
                    let start = random.usize(..lines.len()).saturating_sub(100);
                    let run = lines[start..].iter_mut().take(random.usize(1..=longest));
                    run.for_each(Spaces::lose);
                }
                if random.bool() {
                    lines.truncate(lines.len() - random.usize(..40));
                }
            });
        }
        rig.pass(|_| {});

        let counters = rig.disembedder.counters();
        assert_eq!(silent_samples(&rig) as u64, 8 * counters.samples_silent);
        assert_eq!(
            counters.samples + counters.samples_silent,
            rig.embedder.counters().samples
        );
        assert!(counters.samples_silent > 1000);
        assert_eq!(counters.audio_discontinuities + counters.audio_faulty, 0);
    }
}

#[test]
fn sd_samples_keep_their_places_through_a_gap() {
    for name in [SD_525, SD_625] {
        let mut rig = Rig::new(raster(name), pcm(8));
        for _ in 0..5 {
            rig.pass(|_| {});
        }

        let end = rig.raster.lines();
        for lost in [
            0..3,
            6..9,
            8..10,
            100..101,
            50..305,
            20..400,
            end - 2..end,
            0..end,
        ] {
            rig.pass(|lines| lines[lost].iter_mut().for_each(Spaces::lose));
            rig.pass(|_| {});
        }
        assert_eq!(
            silent_samples(&rig) as u64,
            8 * rig.disembedder.counters().samples_silent
        );
    }
}

#[test]
fn the_intact_packets_of_a_damaged_line_are_used() {
    for name in ["1080p60", SD_625] {
        let mut rig = Rig::new(raster(name), pcm(8));
        rig.pass(|lines| {
            // The first group's packets end before this, and the second's are cut.
            for line in &mut lines[100..103] {
                line.horizontal[100..].fill(0);
                line.is_damaged = true;
            }
        });

        assert!(silent_samples(&rig) > 0, "{name}");
        assert!(rig.received.iter().step_by(8).all(|&sample| sample != 0));
        assert_eq!(rig.disembedder.counters().audio_faulty, 0);
    }
}

#[test]
fn wrong_bits_are_corrected_in_hd_or_else_silenced() {
    let mut rig = Rig::new(raster("1080i50"), pcm(4));
    rig.pass(|lines| {
        // One line for each word after the flag.
        for word in 3..31 {
            edit(&mut lines[100 + word].horizontal, |words| {
                words[2 * word] ^= 1 << (word % 9)
            });
        }
        edit(&mut lines[300].horizontal, |words| words[2] ^= 0x80);
        edit(&mut lines[200].horizontal, |words| {
            words[2 * 9] ^= 0x10;
            words[2 * 10] ^= 0x11;
        });
    });
    assert_eq!(silent_samples(&rig), 2 * 4);
    assert_eq!(rig.disembedder.counters().audio_corrected, 28);
    assert_eq!(rig.disembedder.counters().audio_faulty, 1);

    let mut rig = Rig::new(raster(SD_625), pcm(4));
    rig.pass(|lines| {
        // A bit of a sample, and then a bit of a channel's number.
        edit(&mut lines[100].horizontal, |words| words[7] ^= 0x10);
        edit(&mut lines[200].horizontal, |words| words[9] ^= 0x04);
    });

    // The four lowest bits come in a packet of their own.
    for sample in rig.sent.iter_mut().chain(&mut rig.received) {
        *sample &= !0xfff;
    }
    assert_eq!(silent_samples(&rig), 2);
    assert_eq!(rig.disembedder.counters().audio_faulty, 2);
}

#[test]
fn a_jump_in_block_numbers_is_counted_unless_it_was_announced() {
    let mut rig = Rig::new(raster("720p50"), pcm(2));
    rig.pass(|_| {});
    rig.send_with(&[]);
    rig.disembedder.interrupt();
    assert_eq!(rig.pass(|_| {}), 960);
    assert_eq!(rig.disembedder.counters().audio_discontinuities, 0);

    rig.send_with(&[]);
    assert_eq!(rig.pass(|_| {}), 960);
    assert_eq!(rig.disembedder.counters().audio_discontinuities, 1);
    assert_eq!(rig.disembedder.counters().samples_silent, 0);
}

#[test]
fn groups_stay_in_step_when_a_frame_ends_between_them() {
    let mut rig = Rig::new(raster("1080i50"), pcm(8));
    let mut first = rig.send_with(&[]);
    let mut second = rig.send_with(&[]);

    // The second group's last packet moves to the start of the next frame.
    const PACKET: usize = 2 * 31;
    let mut moved = Vec::new();
    edit(&mut first[1124].horizontal, |words| {
        let start = words
            .chunks(PACKET)
            .rposition(|words| words[0] == 0)
            .unwrap()
            * PACKET;
        moved = words[start..][..PACKET].to_vec();
        words.copy_within(start + PACKET..start + 2 * PACKET, start);
    });
    edit(&mut second[0].horizontal, |words| {
        words.rotate_right(PACKET);
        words[..PACKET].copy_from_slice(&moved);
    });

    assert_eq!([rig.receive(&first), rig.receive(&second)], [1919, 1921]);
    assert_eq!(silent_samples(&rig), 0);
}

#[test]
fn garbage_gives_bounded_frames_and_is_recovered_from() {
    let mut random = fastrand::Rng::with_seed(11);
    for raster in rasters() {
        let mut rig = Rig::new(raster, pcm(12));
        for one_in in [1, 3, 30] {
            let length = rig.pass(|lines| {
                for line in lines {
                    if random.usize(..one_in) == 0 {
                        edit(&mut line.horizontal, |words| {
                            scribble(words, raster.is_sd(), &mut random)
                        });
                        line.is_damaged = random.usize(..8) == 0;
                    }
                }
            });
            assert!(length <= 2 * rig.share());
            assert!(rig.ancillary().len() <= MAX_ANC_PACKETS);
        }

        rig.disembedder.interrupt();
        rig.sent.clear();
        rig.received.clear();
        rig.pass(|_| {});
        assert_eq!(silent_samples(&rig), 0);
    }
}

/// Writes packets of random words anywhere. Most are intact, and many pass for audio.
fn scribble(words: &mut [u16], is_sd: bool, random: &mut fastrand::Rng) {
    for _ in 0..3 {
        let did = if random.bool() {
            random.u8(0xe0..)
        } else {
            random.u8(..)
        };
        let count = [0, 4, 24, 24, random.usize(..256)][random.usize(..5)];
        let user: Vec<u16> = (0..count).map(|_| random.u16(..1024)).collect();
        let mut packet = Vec::new();
        packet::append(&mut packet, did, random.u8(..), &user);

        let start = random.usize(..words.len());
        let places = words[start..].iter_mut().step_by(if is_sd { 1 } else { 2 });
        places.zip(packet).for_each(|(place, word)| *place = word);
    }
    words[random.usize(..words.len())] = random.u16(..1024);
}
