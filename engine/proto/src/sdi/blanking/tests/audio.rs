//! Audio that comes through whole, and the packets that carry it.

use super::rig::{Rig, SD_525, SD_625, Spaces, edit, packets, pcm, raster, rasters};
use crate::media::{AudioFormat, Frame, aes3};
use crate::sdi::blanking::embedder::Embedder;
use crate::sdi::counters::DisembedCounters;
use crate::sdi::raster::Raster;

#[test]
fn every_raster_carries_its_audio_bit_for_bit() {
    assert_eq!(rasters().len(), 26);
    for raster in rasters() {
        let name = raster.format().name();
        for channels in [1, 6, 12, 16] {
            let mut rig = Rig::new(raster, pcm(channels));
            for _ in 0..3 {
                let share = rig.share();
                assert_eq!(rig.pass(|_| {}), share, "{name}");
            }

            let is_truncated = name == SD_525 && channels > 12;
            assert_eq!(rig.embedder.truncates_audio(), is_truncated);
            assert_eq!(rig.embedder.counters().samples_truncated > 0, is_truncated);
            if is_truncated {
                rig.sent.iter_mut().for_each(|sample| *sample &= !0xfff);
            }
            assert!(rig.received == rig.sent, "{name} with {channels}");
            assert_eq!(rig.disembedder.channels(), channels);

            let clean = DisembedCounters {
                samples: rig.embedder.counters().samples,
                ..DisembedCounters::default()
            };
            assert_eq!(rig.disembedder.counters(), clean, "{name}");
        }
    }
}

/// The luma clock of each sample of the first group, by its packet's line, mpf and phase.
fn clocks(raster: Raster, lines: &[Spaces]) -> Vec<usize> {
    let mut clocks = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        let packets = packets(raster, &line.horizontal, true);
        let audio: Vec<_> = packets.iter().filter(|words| words[0] == 0x2e7).collect();

        let follows_switch = raster.switching_lines().contains(&(index as u16));
        let most = match raster.samples() {
            _ if follows_switch => 0,
            3300.. => 3,
            _ => 2,
        };
        assert!(audio.len() <= most, "line {}", index + 1);

        for words in audio {
            let high = usize::from(words[4]);
            let phase = usize::from(words[3] & 0xff) | (high & 0x0f) << 8 | (high & 0x20) << 7;
            assert!(phase < raster.samples());
            clocks.push((index - (high >> 4 & 1)) * raster.samples() + phase);
        }
    }
    clocks
}

#[test]
fn hd_samples_are_one_period_apart_once_the_cadence_of_the_source_is_found() {
    for raster in rasters().into_iter().filter(|raster| !raster.is_sd()) {
        let rate = raster.format().rate;
        let frame_clocks = raster.samples() * raster.lines();
        let period = frame_clocks as f64 * rate.as_f64() / 48_000.0;

        let mut rig = Rig::new(raster, pcm(2));
        let mut all = Vec::new();
        for index in 0..8 {
            // The source's cadence is out of step with the slots'.
            let frame = rig.noise(rig.format.samples_in(rate, rig.slot + 2));
            let lines = rig.send(&frame);
            if index >= 5 {
                let clocks = clocks(raster, &lines).into_iter();
                all.extend(clocks.map(|clock| (clock + index * frame_clocks) as f64));
            }
        }
        assert!(all.len() >= 3 * 800);
        for pair in all.windows(2) {
            assert!(
                (pair[1] - pair[0] - period).abs() < 1.0,
                "{}",
                raster.format()
            );
        }
    }
}

#[test]
fn a_frame_of_an_odd_length_is_carried_whole_or_else_counted() {
    for name in ["1080p23.98", "720p25", SD_625] {
        let mut rig = Rig::new(raster(name), pcm(16));
        let share = rig.share();
        for length in [share + 16, share - 16, share + 1, share] {
            let frame = rig.noise(length);
            let lines = rig.send(&frame);
            assert_eq!(rig.receive(&lines), length);
        }
        assert!(rig.received == rig.sent, "{name}");

        let frames = [rig.noise(share + 100), rig.noise(10), Frame::default()];
        let lengths = frames.map(|frame| {
            let lines = rig.send(&frame);
            rig.receive(&lines)
        });
        assert_eq!(lengths, [share + 16, share, share]);
        assert_eq!(rig.audio_as(pcm(1)).samples, vec![0; share]);
        assert_eq!(rig.embedder.counters().samples_dropped, 84);
        assert_eq!(
            rig.embedder.counters().samples_silent,
            2 * share as u64 - 10
        );
    }
}

#[test]
fn aes3_keeps_its_flags_and_pcm_is_given_some() {
    for name in ["1080i50", SD_625] {
        let mut rig = Rig::new(raster(name), pcm(6).as_aes3());
        let mut random = fastrand::Rng::with_seed(3);
        let subframes: Vec<i32> = (0..1920 * 6)
            .map(|place| {
                let preamble = match (place % 2, place / 6 % 192 == 7 + place % 6) {
                    (0, true) => aes3::FRAME_START | aes3::BLOCK_START,
                    (0, false) => aes3::FRAME_START,
                    _ => 0,
                };
                aes3::subframe(random.i32(..), preamble | random.u8(..8))
            })
            .collect();
        let lines = rig.send(&rig.frame_of(subframes.clone()));
        rig.receive(&lines);
        assert!(rig.received == subframes, "{name}");

        let mut rig = Rig::new(raster(name), pcm(2));
        rig.pass(|_| {});
        let status = aes3::ChannelStatus::professional(48_000, false);
        let block = rig.audio_as(pcm(2).as_aes3());
        for (index, frame) in block.samples.chunks(2).enumerate() {
            assert_eq!(
                aes3::flags(frame[0]) & aes3::BLOCK_START != 0,
                index % 192 == 0
            );
            assert_eq!(
                aes3::flags(frame[1]) & aes3::STATUS != 0,
                status.bit(index % 192)
            );
        }

        let narrow = rig.audio_as(AudioFormat { bits: 16, ..pcm(5) });
        assert_eq!(
            narrow.samples[..5],
            [rig.sent[0] & !0xffff, rig.sent[1] & !0xffff, 0, 0, 0]
        );
    }
}

#[test]
fn sd_packets_have_the_layout_of_st_272() {
    let raster = raster(SD_625);
    let mut rig = Rig::new(raster, pcm(4).as_aes3());
    // Z and C, then V, then U, then nothing.
    let sample = [
        0x0000_1534,
        0x8000_0a01_u32 as i32,
        0x0004_0112,
        0x0800_0000,
    ];
    let lines = rig.send(&rig.frame_of(sample.repeat(1920)));

    let first = packets(raster, &lines[0].horizontal, false);
    assert_eq!(first[0][..3], [0x2ff, 0x101, 0x224]);
    let expected = [
        0x209, 0x200, 0x180, 0x203, 0x200, 0x230, 0x204, 0x201, 0x140, 0x206, 0x200, 0x101,
    ];
    assert_eq!(first[0][3..15], expected);
    assert_eq!(first[1][..5], [0x1fe, 0x101, 0x206, 0x2a5, 0x101]);

    for switching in [6, 319] {
        assert!(packets(raster, &lines[switching].horizontal, false).is_empty());
        let control = &packets(raster, &lines[switching + 1].horizontal, false)[0];
        assert_eq!(
            control[..7],
            [0x1ef, 0x200, 0x212, 0x200, 0x200, 0x200, 0x20f]
        );
    }
}

#[test]
fn channels_are_told_by_control_packets_or_by_groups_or_by_sound() {
    let raster = raster("720p50");
    let control_line = 8;
    let blank_luma = |words: &mut [u16]| {
        words
            .iter_mut()
            .skip(1)
            .step_by(2)
            .for_each(|word| *word = 0x040)
    };

    let mut stereo = Rig::new(raster, pcm(2));
    let stereo_lines = stereo.send_with(&[]);
    let control = packets(raster, &stereo_lines[control_line].horizontal, false);
    assert_eq!(control[0][..6], [0x1e3, 0x200, 0x10b, 0x200, 0x200, 0x203]);

    let mut rig = Rig::new(raster, pcm(6));
    rig.pass(|lines| lines[control_line].lose());
    assert_eq!(rig.disembedder.channels(), 6);
    rig.pass(|lines| edit(&mut lines[control_line].horizontal, blank_luma));
    assert_eq!(rig.disembedder.channels(), 8);

    rig.disembedder.tune(raster);
    assert_eq!(rig.disembedder.channels(), 0);
    let silence = rig.send(&Frame::default());
    rig.receive(&silence);
    assert_eq!(rig.disembedder.channels(), 6);
}

#[test]
fn a_raster_without_audio_gives_silence_in_cadence() {
    let raster = raster("1080i59.94");
    let mut rig = Rig::new(raster, pcm(2));
    rig.embedder = Embedder::new(raster, None, None).unwrap();
    let length: usize = (0..10).map(|_| rig.pass(|_| {})).sum();

    assert_eq!(length, 2 * 8008);
    assert!(rig.received.iter().all(|&sample| sample == 0));
    assert_eq!(rig.disembedder.channels(), 0);
    assert_eq!(rig.disembedder.counters(), DisembedCounters::default());
}

#[test]
fn audio_that_sdi_cannot_carry_is_refused() {
    let refusal = |format| {
        Embedder::new(raster(SD_625), Some(format), None)
            .err()
            .unwrap()
    };
    assert!(refusal(pcm(17)).to_string().contains("17 channels"));

    let fast = AudioFormat {
        rate: 96_000,
        ..pcm(2)
    };
    assert!(refusal(fast).to_string().contains("96000 Hz"));
}
