//! Sound, data and identity beside the picture.

use crate::{allocation::calls, timing::timestamp};
use grainline_net::memory;
use grainline_net::port::Packet;
use grainline_proto::media::{Field, Layout, TimeSpan, Timecode};
use grainline_proto::stream::{Fit, Receiver, Sender};
use grainline_proto::wire::sdp::Kind;
use grainline_tests::simulation::{
    START, drive, format, null_port, receive_each, send, whole_signal,
};

fn of(packets: &[Packet], kind: Kind) -> impl Iterator<Item = &Packet> {
    packets.iter().filter(move |packet| {
        packet.datagram().unwrap().destination.port() == 5004 + 2 * kind as u16
    })
}

#[test]
fn each_frame_arrives_with_its_own_sound_data_and_identity() {
    for (name, channels) in [("64x8i59.94", 2), ("64x8p23.98", 16), ("64x8psf25", 56)] {
        let (description, frames) = whole_signal(format(name), Layout::V210, channels, 12);
        let mut samples = Vec::<i32>::new();
        let mut identities = Vec::new();
        let counters = receive_each(
            &description,
            Layout::V210,
            &send(&description, &frames),
            |frame| {
                let sent = &frames[frame.number as usize];
                let sound = frame.audio.as_ref().unwrap();
                assert!(
                    sound
                        .length()
                        .abs_diff(sent.audio.as_ref().unwrap().length())
                        <= 1,
                    "{name}"
                );
                assert_eq!(
                    (&frame.ancillary, frame.timecode),
                    (&sent.ancillary, sent.timecode),
                    "{name}"
                );
                samples.extend(&sound.samples);
                identities.push(frame.identity);
            },
        );
        let sent: Vec<i32> = frames
            .iter()
            .flat_map(|frame| frame.audio.as_ref().unwrap().samples.clone())
            .collect();
        assert!(
            samples.len().abs_diff(sent.len()) <= channels
                && samples.iter().zip(&sent).all(|(a, b)| a == b),
            "{name}"
        );
        assert_eq!(
            (counters.frames, counters.anc.faulty, counters.anc.dropped),
            (12, 0, 0)
        );
        assert!(
            identities
                .windows(2)
                .all(|pair| pair[0].flow.is_some() && pair[0].flow == pair[1].flow)
        );
        assert!(
            (identities[1].sync.unwrap()
                - identities[0].sync.unwrap()
                - format(name).rate.period())
            .abs()
                <= TimeSpan::from_nanos(1)
        );
    }
}

#[test]
fn a_lost_audio_packet_is_silence_and_nothing_after_it_moves() {
    let (description, frames) = whole_signal(format("64x8p50"), Layout::V210, 2, 3);
    let mut packets = send(&description, &frames);
    // The first of the second frame's twenty.
    let lost = of(&packets, Kind::Audio).nth(20).unwrap().clone();
    packets.retain(|packet| *packet != lost);
    let counters = receive_each(&description, Layout::V210, &packets, |frame| {
        let mut expected = frames[frame.number as usize]
            .audio
            .as_ref()
            .unwrap()
            .samples
            .clone();
        expected[..if frame.number == 1 { 96 } else { 0 }].fill(0);
        assert_eq!(frame.audio.as_ref().unwrap().samples, expected);
    });
    assert_eq!((counters.frames, counters.flows.audio.lost), (3, 1));
}

#[test]
fn video_and_data_of_one_field_have_one_timestamp() {
    for name in ["64x8i59.94", "64x8p59.94"] {
        let (description, frames) = whole_signal(format(name), Layout::V210, 2, 5);
        let packets = send(&description, &frames);
        let marked = |kind| {
            of(&packets, kind)
                .filter(|packet| packet.payload()[1] >> 7 == 1)
                .map(timestamp)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            (marked(Kind::Ancillary), marked(Kind::Video).len()),
            (marked(Kind::Video), 5 * format(name).fields())
        );
        let data = frames[0].ancillary.as_ref().unwrap();
        assert_eq!(
            data.packets
                .iter()
                .any(|packet| packet.field == Field::Second),
            format(name).fields() == 2
        );
        assert_eq!(data.timecode(), Some(Timecode::new([10, 0, 0, 0], false)));
    }
}

#[test]
fn they_allocate_nothing_either() {
    let (description, frames) = whole_signal(format("64x8i59.94"), Layout::V210, 16, 8);
    let mut sender = Sender::new(&description, Layout::V210, Fit::default()).unwrap();
    let (mut port, routing) = null_port(&description);
    assert_eq!(
        calls(|| drive(
            &mut sender,
            frames.iter().cloned(),
            START,
            &mut port.outlet(&routing)
        )),
        0
    );
    let packets = send(&description, &frames);
    let mut receiver =
        Receiver::new(&description, Layout::V210, 2, memory::allocate_frames).unwrap();
    let receive = |packet: &Packet| {
        receiver.packet(&packet.datagram().unwrap(), packet.time);
        receiver.pop();
    };
    assert_eq!(calls(|| packets.iter().for_each(receive)), 0);
    assert!(receiver.counters().frames >= 7);
}
