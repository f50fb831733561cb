//! Senders that are not like ours, that change, or that are faulty.

use super::loss::assert_whole_frames;
use super::receive;
use grainline_net::port::Packet;
use grainline_proto::media::{Layout, Sampling, VideoFormat};
use grainline_proto::stream::{Fit, SdiSignal, Sender};
use grainline_tests::sdi::engine::{self, Reception};
use grainline_tests::sdi::network::edited;
use grainline_tests::sdi::{Content, Encoder, Packetiser, Raster, Signal};
use grainline_tests::simulation::format;

/// Where the payload header starts in an RTP packet.
const PAYLOAD_HEADER: usize = 12;

/// Fails unless the first frames are those of the signal. With an offset, the last is never whole.
#[track_caller]
fn assert_all_but_the_last(signal: &Signal, reception: &Reception, case: &str) {
    let count = signal.contents.len() - 1;
    assert!(
        reception.frames.len() >= count,
        "{case}: {:?}",
        reception.counters
    );
    for (frame, content) in reception.frames.iter().zip(&signal.contents).take(count) {
        frame.assert_is(content, case);
    }
    assert_eq!(
        [reception.sdi.crc_errors, reception.sdi.timing_errors],
        [0; 2],
        "{case}"
    );
}

#[test]
fn the_raster_is_found_at_any_word_offset() {
    // A packet holds 1100.8 words, so some of these put the first EAV across two.
    let small = [1, 2, 3, 4, 5, 7, 1097, 1099, 1100, 1101];
    let large = [1727, 1728, 3300, 5003, 100_001, 540_002, 899_999];
    let cases = [
        ("576i50", [&small[..], &large].concat()),
        ("486i59.94", vec![2, 1717, 450_451]),
        ("720p60", vec![1, 2, 3, 1093, 1098, 3299, 1_200_001]),
    ];

    for (name, offsets) in cases {
        for offset in offsets {
            let signal = Signal::sent_by(name, 2, 3, |_, sender| sender.early_words = offset);
            let reception = receive(&signal, &signal.packets);
            let case = format!("{name} at {offset}");
            assert_all_but_the_last(&signal, &reception, &case);
            assert_eq!(reception.sdi.word_offset, Some(offset), "{case}");
        }
    }
}

#[test]
fn packets_that_open_a_word_after_the_first_eav_lose_nothing() {
    // A word late is a frame early, less that word. The first frame of packets is only a stand-in.
    let offset = Raster::named("720p60").frame_words() - 1;
    let signal = Signal::sent_by("720p60", 2, 4, |_, sender| sender.early_words = offset);
    let reception = receive(&signal, &signal.packets[signal.raster.packets()..]);
    assert_all_but_the_last(&signal, &reception, "a word late");
}

#[test]
fn loss_at_an_odd_offset_spoils_only_what_was_lost() {
    let signal = Signal::sent_by("720p50", 2, 4, |_, sender| sender.early_words = 7);
    let count = signal.raster.packets();
    for lost in [count + 1000, count + 1001, count + 1002] {
        let reception = receive(&signal, &signal.without(|place| place == lost));
        assert_eq!(reception.damage()[..3], [false, true, false]);

        let sent = &signal.contents[1].picture;
        let found = &reception.frames[1].picture;
        let wrong = Vec::from_iter((0..sent.len()).filter(|&at| found[at] != sent[at]));
        assert!(
            wrong[wrong.len() - 1] - wrong[0] < 1376 + 10,
            "packet {lost}"
        );
        assert!(
            wrong
                .iter()
                .all(|&at| found[at] == signal.contents[0].picture[at])
        );
        assert_eq!(reception.sdi.crc_errors, 0);
    }
}

#[test]
fn a_raster_that_moves_is_found_again() {
    for name in ["576i50", "720p60"] {
        let line = Raster::named(name).line_words();
        for (before, after) in [(0, 2), (2, 0), (0, 4), (0, 3 * line), (6, 200_001)] {
            let signal = Signal::sent_by(name, 2, 7, |number, sender| {
                sender.early_words = if number < 2 { before } else { after };
            });
            let reception = receive(&signal, &signal.packets);
            let case = format!("{name} from {before} to {after}");
            assert_eq!(reception.sdi.word_offset, Some(after), "{case}");
            assert!(reception.sdi.relocks >= 1, "{case}");

            // No frame that is out of its place may pass as whole.
            let mut whole = Vec::new();
            for frame in reception.frames.iter().filter(|frame| !frame.is_damaged) {
                let is_same = |content: &Content| content.picture == frame.picture;
                whole.push(signal.contents.iter().position(is_same).expect(&case));
            }
            assert!(
                [0, 1, 4, 5].iter().all(|number| whole.contains(number)),
                "{case}: {whole:?}"
            );
        }
    }
}

#[test]
fn a_video_timestamp_and_a_header_extension_are_passed_over() {
    for (clock_code, extension_words) in [(1, 0), (3, 0), (5, 1), (0, 2), (2, 15)] {
        let signal = Signal::sent_by("576i50", 2, 2, |_, sender| {
            sender.clock_code = clock_code;
            sender.extension_words = extension_words;
        });
        let case = format!("CF {clock_code}, Ext {extension_words}");
        receive(&signal, &signal.packets).assert_is(&signal.contents, &case);
    }
}

#[test]
fn timestamps_that_are_wrong_now_and_then_do_no_harm() {
    // The real sender carries into the upper half of its timestamps a packet late.
    let signal = Signal::new("576i50", 2, 4);
    let mut packets = signal.packets.clone();
    for place in [300, 982, 1500, 1963] {
        packets[place] = edited(&packets[place], |rtp| {
            let upper = u16::from_be_bytes([rtp[4], rtp[5]]).wrapping_sub(1);
            rtp[4..6].copy_from_slice(&upper.to_be_bytes());
        });
    }
    receive(&signal, &packets).assert_is(&signal.contents, "late carries");
}

/// Receives two frames of 720p50, after `spoil` has changed the words of the first.
fn receive_spoilt(spoil: impl Fn(&Raster, &mut [u16])) -> Reception {
    let raster = Raster::named("720p50");
    let mut encoder = Encoder::new(raster);
    let mut sender = Packetiser::new(raster);
    let mut frames = [0, 1].map(|number| encoder.frame(&Content::noise(&raster, 2, number)));
    spoil(&raster, &mut frames[0]);

    let packets = frames.map(|words| sender.frame(words)).concat();
    Reception::of(&raster, &engine::description(&raster, 2), &packets)
}

#[test]
fn each_line_with_a_wrong_crc_is_counted() {
    let reception = receive_spoilt(|raster, words| {
        let mut flip =
            |line: usize, place: usize| words[(line - 1) * raster.line_words() + place] ^= 1;
        // Chroma, luma, both streams of one line, a CRC itself, and the frame's last word, which the
        // next frame's first CRC covers.
        flip(100, raster.active_start());
        flip(200, raster.line_words() - 1);
        flip(300, raster.active_start() + 1000);
        flip(300, raster.active_start() + 1001);
        flip(400, 15);
        flip(750, raster.line_words() - 1);
    });
    assert_eq!(
        [reception.sdi.crc_errors, reception.sdi.timing_errors],
        [5, 0]
    );
    assert_eq!(reception.frames.len(), 2);
}

#[test]
fn one_wrong_timing_reference_is_counted_and_does_not_lose_the_raster() {
    let reception = receive_spoilt(|raster, words| words[300 * raster.line_words()] = 0x200);
    assert_eq!([reception.sdi.timing_errors, reception.sdi.relocks], [1, 0]);

    let sent = Content::noise(&Raster::named("720p50"), 2, 0);
    assert!(reception.frames[0].picture == sent.picture);
}

#[test]
fn one_wrong_bit_in_an_audio_packet_is_corrected() {
    let reception = receive_spoilt(|raster, words| {
        // This is the second word of the first channel, in the chroma stream.
        let place = 100 * raster.line_words() + raster.horizontal_start() + 2 * 9;
        words[place] ^= 0x10;
    });
    let sent = Content::noise(&Raster::named("720p50"), 2, 0);
    assert!(reception.frames[0].audio == sent.interleaved(2));
}

#[test]
fn a_sender_that_restarts_is_followed() {
    for (ssrc, sequence, pause) in [
        (7, 100, 0),
        (7, 40_000, 25),
        (0x5D1, 0, 25),
        (0x5D1, 30_000, 2),
    ] {
        let signal = Signal::sent_by("576i50", 2, 7, |number, sender| {
            if number == 2 {
                sender.skip(pause);
                sender.ssrc = ssrc;
                sender.sequence = sequence;
                sender.frame_count = 0;
            }
        });
        let reception = receive(&signal, &signal.packets);
        let case = format!("SSRC {ssrc} from {sequence} after {pause}");

        // A new sender is followed once the old has been silent for 50 ms.
        let kept: &[usize] = match pause {
            0 => &[0, 1, 4, 5, 6],
            _ => &[0, 1, 2, 3, 4, 5, 6],
        };
        assert_whole_frames(&signal, &reception, kept, &case);
    }
}

#[test]
fn another_format_is_named_and_not_shown() {
    let first = Signal::new("576i50", 2, 2);
    let second = Signal::sent_by("720p50", 4, 3, |number, sender| {
        if number == 0 {
            sender.period += 6;
            sender.sequence = sender.sequence.wrapping_add(first.packets.len() as u16);
        }
    });
    let reception = receive(&first, &[&first.packets[..], &second.packets].concat());

    assert_whole_frames(&first, &reception, &[0, 1], "before the change");
    let signal = SdiSignal::Carried {
        format: format("720p50"),
        channels: 4,
    };
    assert_eq!(reception.sdi.signal, Some(signal));
}

#[test]
fn a_stream_that_we_do_not_carry_is_refused_by_name() {
    for (codes, name) in [
        ([1, 0x21, 0x12, 1], "level B dual link"),
        ([2, 0x20, 0x18, 1], "level B dual stream"),
        ([0, 0x21, 0x18, 2], "4:4:4"),
        ([0, 0x23, 0x1A, 1], "2048x1080p24"),
    ] {
        let signal = Signal::sent_by("576i50", 0, 2, |_, sender| sender.format_codes = codes);
        let reception = receive(&signal, &signal.packets);

        assert_eq!(reception.frames.len(), 0, "{name}");
        let Some(SdiSignal::Refused(found)) = reception.sdi.signal else {
            panic!("{name} is taken for {:?}", reception.sdi.signal);
        };
        assert!(found.to_string().contains(name), "{found}");
    }
}

#[test]
fn a_sender_refuses_what_sdi_cannot_carry() {
    let full_chroma = VideoFormat {
        sampling: "444".parse::<Sampling>().unwrap(),
        ..format("1080p25")
    };
    for (format, channels, cause) in [
        (format("2048x1080p24"), 2, "2048x1080p24"),
        (format("2160p50"), 2, "2160p50"),
        (full_chroma, 2, "4:4:4"),
        (format("1080p25"), 17, "16"),
    ] {
        let mut description = engine::description(&Raster::named("1080p25"), channels);
        engine::video(&mut description).format = format;
        let refusal = Sender::new(&description, Layout::Pgroup, Fit::default()).err();
        let refusal = refusal.expect(cause).to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_malformed_packet_is_counted_and_spoils_only_its_own_frame() {
    let signal = Signal::new("576i50", 2, 3);
    let spoilers: [fn(&mut Vec<u8>); 7] = [
        |rtp| rtp.truncate(PAYLOAD_HEADER),
        |rtp| rtp.truncate(PAYLOAD_HEADER + 7),
        |rtp| rtp.truncate(rtp.len() - 1),
        // An extension, and then a video timestamp, that the packet has no room for.
        |rtp| rtp[PAYLOAD_HEADER] |= 0xF0,
        |rtp| rtp[PAYLOAD_HEADER + 3] |= 0x20,
        // Another FRAME, and another version of RTP.
        |rtp| rtp[PAYLOAD_HEADER + 4] = 0x02,
        |rtp| rtp[0] = 0x40,
    ];

    for (turn, spoil) in spoilers.into_iter().enumerate() {
        let mut packets: Vec<Packet> = signal.packets.clone();
        packets[1500] = edited(&packets[1500], spoil);
        let reception = receive(&signal, &packets);

        let case = format!("spoiler {turn}");
        assert_eq!(reception.counters.flows.video.malformed, 1, "{case}");
        assert_eq!(reception.damage(), [false, true, false], "{case}");
        assert_whole_frames(&signal, &reception, &[0, 2], &case);
    }
}

#[test]
fn a_stray_marker_does_not_end_a_frame() {
    let signal = Signal::new("576i50", 2, 3);
    let mut packets = signal.packets.clone();
    packets[1500] = edited(&packets[1500], |rtp| rtp[1] |= 0x80);
    assert_whole_frames(
        &signal,
        &receive(&signal, &packets),
        &[0, 1, 2],
        "a stray marker",
    );
}

#[test]
fn every_frame_is_accounted_for_when_packets_hold_no_raster() {
    const FRAMES: usize = 7;
    for name in ["576i50", "720p60"] {
        let signal = Signal::new(name, 2, FRAMES);
        let run = signal.packets.len() / FRAMES;

        // Within a frame, two whole frames, across three, and to the end of the stream.
        let cases = [
            (run + 600..run + 700, vec![1]),
            (2 * run..4 * run, vec![2, 3]),
            (2 * run - 200..3 * run + 300, vec![1, 2, 3]),
            (5 * run..FRAMES * run, vec![5, 6]),
        ];
        for (noise, spoilt) in cases {
            let case = format!("{name}, {noise:?}");
            let mut packets = signal.packets.clone();
            for packet in &mut packets[noise] {
                *packet = edited(packet, |bytes| bytes[PAYLOAD_HEADER + 12..].fill(0));
            }

            let reception = receive(&signal, &packets);
            let dropped = reception.counters.frames_dropped as usize;
            assert_eq!(reception.frames.len() + dropped, FRAMES, "{case}");
            assert!(reception.sdi.timing_errors > 20, "{case}");
            for (number, frame) in reception.frames.iter().enumerate() {
                assert_eq!(frame.is_damaged, spoilt.contains(&number), "{case}");
                if !frame.is_damaged {
                    assert!(frame.picture == signal.contents[number].picture, "{case}");
                }
            }
        }
    }
}
