//! From ST 2110 to ST 2022-6, and back.

use super::Source;
use grainline_net::memory;
use grainline_proto::media::{AncPacket, Ancillary, AudioBlock, Field, Frame, Layout, Picture};
use grainline_proto::media::{Shared, Timecode, TimecodeKind};
use grainline_proto::wire::sdp::Description;
use grainline_tests::sdi::{Scan, engine};
use grainline_tests::simulation::{format, pixels, receive_each, send, whole_signal};

const FRAMES: usize = 3;

/// Copies a frame out of the receiver's pools.
fn kept(frame: &Frame) -> Frame {
    let picture = frame.picture.as_ref().unwrap();
    let mut buffer = memory::allocate(picture.bytes().len(), 1)
        .unwrap()
        .remove(0);
    buffer[..picture.bytes().len()].copy_from_slice(picture.bytes());

    Frame {
        picture: Some(Picture {
            buffer: Shared::new(buffer),
            ..*picture
        }),
        audio: frame
            .audio
            .as_ref()
            .map(|block| Shared::new(AudioBlock::clone(block))),
        ancillary: frame
            .ancillary
            .as_ref()
            .map(|data| Shared::new(Ancillary::clone(data))),
        time: None,
        ..frame.clone()
    }
}

/// Sends the frames, and returns those that are received.
fn carried(description: &Description, frames: &[Frame]) -> Vec<Frame> {
    let mut received = Vec::new();
    let packets = send(description, frames);
    let counters = receive_each(description, Layout::V210, &packets, |frame| {
        received.push(kept(frame));
    });
    assert_eq!((received.len(), counters.frames_damaged), (FRAMES, 0));
    received
}

/// Noise, with captions, other ancillary data, and timecode.
fn source_with_timecode(name: &str, channels: usize) -> Source {
    let mut source = Source::new(name, channels, FRAMES, Layout::V210);
    for frame in &mut source.frames {
        let timecode = Timecode::new([10, 0, 0, 0], false).plus(frame.number, format(name).rate);
        let mut packet = AncPacket::of_timecode(timecode, TimecodeKind::Vitc1);
        if source.raster.scan != Scan::Progressive {
            packet.field = Field::First;
        }

        let mut data = Ancillary::clone(frame.ancillary.as_ref().unwrap());
        data.packets.insert(0, packet);
        frame.ancillary = Some(Shared::new(data));
        frame.timecode = Some(timecode);
    }
    source
}

/// A frame's packets without their offsets, which SDI fills in.
fn ancillary_data(frame: &Frame) -> Vec<AncPacket> {
    let anywhere = |packet: &AncPacket| AncPacket {
        offset: AncPacket::ANY_OFFSET,
        ..packet.clone()
    };
    frame
        .ancillary
        .as_ref()
        .unwrap()
        .packets
        .iter()
        .map(anywhere)
        .collect()
}

#[test]
fn picture_audio_captions_and_timecode_come_back_bit_exact() {
    for (name, channels) in [
        ("1080i59.94", 16),
        ("720p50", 2),
        ("1080p59.94", 16),
        ("576i50", 16),
        ("486i59.94", 8),
        ("486i59.94", 16),
    ] {
        let source = source_with_timecode(name, channels);
        let (st2110, _) = whole_signal(format(name), Layout::V210, channels, 0);
        let st2022_6 = engine::description(&source.raster, channels);

        let back = carried(
            &st2110,
            &carried(&st2022_6, &carried(&st2110, &source.frames)),
        );
        for (back, sent) in back.iter().zip(&source.frames) {
            assert!(pixels(back) == pixels(sent), "{name}");
            assert_eq!(ancillary_data(back), ancillary_data(sent), "{name}");
            assert_eq!(back.timecode, sent.timecode, "{name}");
        }

        // ST 2110 cuts the audio by its own cadence, so the last frame may be a sample long or short.
        let sent = source
            .contents
            .iter()
            .flat_map(|content| content.interleaved(channels));
        let sent = Vec::from_iter(sent);
        let back = Vec::from_iter(
            back.iter()
                .flat_map(|frame| frame.audio.as_ref().unwrap().samples.clone()),
        );
        let compared = sent.len() - channels;
        assert!(back.len().abs_diff(sent.len()) <= channels, "{name}");
        assert!(
            back[..compared] == sent[..compared],
            "{name} with {channels} channels"
        );
    }
}
