//! Every raster, from the engine to the model and from the model to the engine.

use super::{Source, receive};
use grainline_net::port::{MemoryOut, Packet};
use grainline_proto::media::{Frame, Layout, Shared};
use grainline_proto::stream::{Fit, SdiSignal, Sender};
use grainline_tests::sdi::engine::{self, Reception};
use grainline_tests::sdi::{Content, Decoded, Decoder, Encoder, Packetiser, Raster, Signal, Space};
use grainline_tests::sdi::{PacketFrame, depacketise, words};
use grainline_tests::simulation::{self, START, drive, format, pixels, send, through};

/// Channel counts that the rasters take in turn. Both rasters of SD come first, and are full.
const CHANNELS: [usize; 7] = [16, 16, 2, 7, 12, 1, 16];

fn decode_all(raster: Raster, packets: &[Packet]) -> Vec<Decoded> {
    let mut decoder = Decoder::new(raster);
    let decode = |frame: PacketFrame| {
        assert_eq!(frame.raster, raster);
        decoder.frame(&frame.words)
    };
    depacketise(packets).into_iter().map(decode).collect()
}

fn lines_after_switching(raster: &Raster, distance: usize) -> Vec<usize> {
    let lines = raster.switching_lines().iter();
    lines.map(|line| line + distance).collect()
}

/// Fails unless a frame that the engine sent has `content`, and says so in its blanking.
#[track_caller]
fn assert_carries(raster: &Raster, decoded: &Decoded, content: &Content) {
    let name = raster.name;
    let channels = content.audio.len();
    let found = &decoded.content;
    assert!(found.picture == content.picture, "{name}: the picture");
    assert!(
        found.interleaved(channels) == content.interleaved(channels),
        "{name}: the audio"
    );
    assert_eq!(found.ancillary, content.ancillary, "{name}");

    let mut spare = found.audio[channels..].iter().flatten();
    assert!(spare.all(|subframe| subframe.sample == 0), "{name}");
    assert_eq!(
        u32::from(decoded.active_channels),
        (1 << channels) - 1,
        "{name}"
    );
    assert_eq!(
        decoded.control_lines,
        lines_after_switching(raster, 2),
        "{name}"
    );

    let places_in = |space| {
        let packets = decoded
            .payload_ids
            .iter()
            .filter(|packet| packet.space == space);
        Vec::from_iter(packets.map(|packet| packet.line))
    };
    let lines = lines_after_switching(raster, 3);
    assert_eq!(found.payload_id, content.payload_id, "{name}");
    assert_eq!(places_in(Space::HorizontalLuma), lines, "{name}");
    if raster.is_3g() {
        assert_eq!(places_in(Space::HorizontalChroma), lines, "{name}");
    }
}

#[test]
fn the_model_reads_every_raster_that_the_engine_sends() {
    for (turn, raster) in Raster::ALL.into_iter().enumerate() {
        let channels = CHANNELS[turn % CHANNELS.len()];
        let layout = [Layout::V210, Layout::Pgroup][turn % 2];
        let source = Source::new(raster.name, channels, 2, layout);

        let packets = send(&engine::description(&raster, channels), &source.frames);
        let decoded = decode_all(raster, &packets);
        assert_eq!(decoded.len(), 2, "{}", raster.name);
        for (decoded, content) in decoded.iter().zip(&source.contents) {
            assert_carries(&raster, decoded, content);
        }
    }
}

#[test]
fn the_engine_reads_every_raster_that_the_model_sends() {
    for (turn, raster) in Raster::ALL.into_iter().enumerate() {
        let channels = CHANNELS[turn % CHANNELS.len()];
        let signal = Signal::new(raster.name, channels, 2);

        let reception = receive(&signal, &signal.packets);
        reception.assert_is(&signal.contents, raster.name);
        let format = format(raster.name);
        assert_eq!(
            reception.sdi.signal,
            Some(SdiSignal::Carried { format, channels })
        );
    }
}

#[test]
fn every_layout_is_packed_and_unpacked_alike() {
    // Neither a packet nor a row of 1280 pixels is a whole number of v210's blocks.
    let signal = Signal::new("720p60", 0, 1);
    let description = engine::description(&signal.raster, 0);
    let content = &signal.contents[0];

    for layout in [Layout::V210, "yuv422p10le".parse().unwrap()] {
        let frames = [engine::frame(&signal.raster, content, layout)];
        let sent = decode_all(signal.raster, &send(&description, &frames));
        assert!(sent[0].content == *content, "{layout}");

        let (received, _) = simulation::receive(&description, layout, &signal.packets);
        assert!(
            received == [(pixels(&frames[0]).to_vec(), false)],
            "{layout}"
        );
    }
}

#[test]
fn a_picture_of_480_rows_lies_on_lines_23_and_286() {
    let signal = Signal::new("486i59.94", 0, 1);
    let raster = signal.raster;
    let mut description = engine::description(&raster, 0);
    engine::video(&mut description).format = format("480i59.94");
    let rows = raster.row(23).unwrap() * raster.row_bytes()..;
    let cropped = &signal.contents[0].picture[rows.clone()][..480 * raster.row_bytes()];

    let (received, _) = simulation::receive(&description, Layout::Pgroup, &signal.packets);
    assert!(received == [(cropped.to_vec(), false)]);

    let frame = Frame {
        picture: Some(engine::picture(format("480i59.94"), Layout::V210, cropped)),
        ..Frame::default()
    };
    let sent = decode_all(raster, &send(&description, &[frame]));
    assert!(sent[0].content.picture[rows].starts_with(cropped));
}

#[test]
fn the_audio_clock_runs_evenly_from_frame_to_frame() {
    for (name, count) in [("720p59.94", 11), ("1080i50", 3)] {
        let source = Source::new(name, 2, count, Layout::Pgroup);
        let raster = source.raster;
        let packets = send(&engine::description(&raster, 2), &source.frames);

        let frame_clocks = (raster.samples * raster.lines) as i64;
        let step = frame_clocks * raster.frames / (48_000 * raster.seconds);
        let mut clocks = Vec::new();
        for (number, decoded) in (0..).zip(decode_all(raster, &packets)) {
            clocks.extend(
                decoded
                    .audio_clocks
                    .iter()
                    .map(|clock| number * frame_clocks + clock),
            );
        }

        // Where a frame has 800 samples or 801, the sender needs five to learn the source's cadence.
        let settled = &clocks[clocks.len() / 2..];
        for pair in settled.windows(2) {
            assert!(
                (step..=step + 1).contains(&(pair[1] - pair[0])),
                "{name}: {pair:?}"
            );
        }
    }
}

#[test]
fn the_flags_of_aes3_pass_both_ways() {
    for name in ["576i50", "720p50"] {
        let mut source = Source::new(name, 6, 2, Layout::Pgroup);
        let raster = source.raster;
        let mut description = engine::description(&raster, 6);
        engine::embedded(&mut description).audio = Some(engine::pcm(6).as_aes3());
        for (frame, content) in source.frames.iter_mut().zip(&source.contents) {
            frame.audio = Some(Shared::new(engine::aes3_block(content)));
        }

        let sent = decode_all(raster, &send(&description, &source.frames));
        let received = Reception::of(&raster, &description, &Signal::new(name, 6, 2).packets);
        for (number, content) in source.contents.iter().enumerate() {
            assert!(sent[number].content.audio[..6] == content.audio, "{name}");
            assert!(
                received.frames[number].audio == engine::aes3_block(content).samples,
                "{name}"
            );
        }
    }
}

#[test]
fn pcm_is_sent_with_professional_channel_status() {
    for name in ["486i59.94", "720p50"] {
        let source = Source::new(name, 2, 2, Layout::Pgroup);
        let packets = send(&engine::description(&source.raster, 2), &source.frames);
        let frames = decode_all(source.raster, &packets);
        let channel = Vec::from_iter(frames.iter().flat_map(|frame| &frame.content.audio[0]));

        let first = channel.iter().position(|subframe| subframe.starts_block);
        let blocks = channel[first.expect("a block")..].chunks_exact(192);
        assert!(blocks.len() >= 9);
        for block in blocks {
            assert!(block[0].starts_block && block[0].status, "{name}");
            assert!(
                block[1..].iter().all(|subframe| !subframe.starts_block),
                "{name}"
            );
            let crc = block.iter().fold(0xFF_u8, |register, subframe| {
                (register >> 1) ^ (((register & 1) ^ u8::from(subframe.status)) * 0xB8)
            });
            assert_eq!(crc, 0, "{name}");
        }
    }
}

#[test]
fn sd_audio_of_20_bits_needs_no_control_packets_and_no_payload_id() {
    let raster = Raster::named("576i50");
    let mut content = Content::noise(&raster, 4, 0);
    content.payload_id = None;
    for subframe in content.audio.iter_mut().flatten() {
        subframe.sample &= !0xF;
    }

    let mut encoder = Encoder::new(raster);
    encoder.has_control_packets = false;
    encoder.has_extended_packets = false;
    let packets = Packetiser::new(raster).frame(encoder.frame(&content));
    let reception = Reception::of(&raster, &engine::description(&raster, 4), &packets);
    reception.assert_is(&[content], "20 bits");
}

#[test]
fn reserved_codes_in_a_picture_are_clipped_and_counted() {
    for name in ["576i50", "720p60"] {
        let raster = Raster::named(name);
        let frames = [simulation::noise(format(name), Layout::Pgroup, 1)];
        let description = engine::description(&raster, 0);
        let (mut ports, routing) = through([MemoryOut::default()], &description);
        let mut sender = Sender::new(&description, Layout::Pgroup, Fit::default()).unwrap();
        drive(
            &mut sender,
            frames.clone(),
            START,
            &mut ports.outlet(&routing),
        );

        let given = words::unpack(pixels(&frames[0]));
        let legal = Vec::from_iter(given.iter().map(|&word| word.clamp(4, 1019)));
        let sent = decode_all(raster, &ports.ports[0].packets);
        assert!(sent[0].content.picture == words::pack(&legal), "{name}");

        let changed = given
            .iter()
            .zip(&legal)
            .filter(|(given, legal)| given != legal);
        assert_eq!(
            sender.counters().sdi.unwrap().words_clipped,
            changed.count() as u64
        );
    }
}
