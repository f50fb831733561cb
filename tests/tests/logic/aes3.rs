//! AES3 (ST 2110-31) through a sender, a receiver and the frame synchroniser, in virtual time.

use crate::allocation::calls;
use grainline_net::port::Packet;
use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Layout, Shared, Signal, TimeSpan};
use grainline_proto::stream::{Delays, Essence, Fit, Hints, Sender, Survey, Synchroniser};
use grainline_proto::wire::sdp::{Audio, Description};
use grainline_tests::simulation::{
    START, drive, format, null_port, receive_each, send, whole_signal,
};

const CHANNELS: usize = 4;
const AES3: AudioFormat = AudioFormat {
    rate: 48_000,
    channels: CHANNELS,
    bits: AudioFormat::AES3_BITS,
    order: None,
};
const L24: AudioFormat = AudioFormat { bits: 24, ..AES3 };

/// The flags that mark a block and a frame, and the channel status bit.
const B_F_AND_C: i32 = 0x34;
const AUDIO_PORT: u16 = 5006;

/// A subframe of another maker's device. The two pairs' blocks start at different times, each
/// channel has its own status, and the user, validity and parity bits are noise.
fn foreign_subframe(instant: usize, channel: usize) -> i32 {
    let place = (instant + 50 + 70 * (channel / 2)) % 192;
    let preamble = match (channel % 2, place) {
        (0, 0) => 0x30,
        (0, _) => 0x10,
        _ => 0,
    };
    let status = i32::from(place.is_multiple_of(3 + channel)) << 2;
    let noise = fastrand::Rng::with_seed((instant * CHANNELS + channel) as u64).i32(..);
    noise & !0xf4 | preamble | status
}

/// Eight frames whose audio is in `source`, and the description of sending that as `sent`.
fn signal(
    source: AudioFormat,
    sent: AudioFormat,
    sample: impl Fn(usize, usize) -> i32,
) -> (Description, Vec<Frame>) {
    let (mut description, mut frames) = whole_signal(format("64x8p25"), Layout::V210, CHANNELS, 8);
    description.audio.as_mut().unwrap().essence = Audio::of(sent);

    for (number, frame) in frames.iter_mut().enumerate() {
        let indices = number * 1920 * CHANNELS..(number + 1) * 1920 * CHANNELS;
        let samples = indices
            .map(|index| sample(index / CHANNELS, index % CHANNELS))
            .collect();
        frame.audio = Some(Shared::new(AudioBlock {
            format: source,
            samples,
        }));
    }
    (description, frames)
}

fn is_audio(packet: &Packet) -> bool {
    packet.datagram().unwrap().destination.port() == AUDIO_PORT
}

/// The subframes on the wire, each with its flags moved to the bottom.
fn subframes(packets: &[Packet]) -> Vec<i32> {
    let mut all = Vec::new();
    for packet in packets.iter().filter(|packet| is_audio(packet)) {
        let payload = &packet.ethernet[packet.ethernet.len() - 48 * CHANNELS * 4..];
        all.extend(
            payload
                .chunks(4)
                .map(|word| i32::from_be_bytes([word[1], word[2], word[3], word[0]])),
        );
    }
    all
}

#[test]
fn a_relay_keeps_every_bit_and_fills_a_lost_packet_with_valid_frames() {
    const LOST_PACKET: usize = 100;

    let (description, frames) = signal(AES3, AES3, foreign_subframe);
    let mut packets = send(&description, &frames);
    let audio = packets
        .iter()
        .enumerate()
        .filter(|(_, packet)| is_audio(packet));
    let lost = audio.map(|(index, _)| index).nth(LOST_PACKET).unwrap();
    packets.remove(lost);

    let mut received = Vec::new();
    receive_each(&description, Layout::V210, &packets, |frame| {
        received.push(Frame {
            audio: frame.audio.as_deref().cloned().map(Shared::new),
            ..frames[received.len()].clone()
        });
    });
    let relayed = subframes(&send(&description, &received));

    assert_eq!(relayed.len(), 8 * 1920 * CHANNELS);
    for (index, subframe) in relayed.into_iter().enumerate() {
        let instant = index / CHANNELS;
        let mut expected = foreign_subframe(instant, index % CHANNELS);
        if instant / 48 == LOST_PACKET {
            // Silence within the source's own block and status, where only C needs a parity bit.
            expected &= B_F_AND_C;
            expected |= (expected & 0x04) << 1;
        }
        assert_eq!(subframe, expected, "subframe {index}");
    }
}

#[test]
fn the_low_byte_of_pcm_is_never_taken_for_flags() {
    let sent = |low_byte: i32| {
        let (description, frames) = signal(L24, AES3, |_, _| 0x1234_5600 | low_byte);
        subframes(&send(&description, &frames))
    };
    assert!(sent(0xff) == sent(0));
}

#[test]
fn sending_aes3_allocates_nothing() {
    let (description, frames) = signal(L24, AES3, foreign_subframe);
    let mut sender = Sender::new(&description, Layout::V210, Fit::default()).unwrap();
    let (mut port, routing) = null_port(&description);
    let run = || {
        drive(
            &mut sender,
            frames.iter().cloned(),
            START,
            &mut port.outlet(&routing),
        )
    };
    assert_eq!(calls(run), 0);
}

#[test]
fn a_survey_knows_aes3_from_pcm_of_the_same_size() {
    let surveyed = |sent: AudioFormat, sample: &dyn Fn(usize, usize) -> i32| {
        let (description, frames) = signal(sent, sent, sample);
        let mut survey = Survey::default();
        for packet in send(&description, &frames)
            .iter()
            .filter(|packet| is_audio(packet))
        {
            survey.packet(&packet.datagram().unwrap(), packet.time);
        }
        match survey.essence(&Hints::default()) {
            Ok(Essence::Audio(audio)) => audio.format,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(surveyed(AES3, &foreign_subframe), AES3);
    assert_eq!(surveyed(AES3, &|_, _| 0), AES3);

    // Four channels of L16 are as large as one pair of AES3. These levels look like F, or B and F.
    let l16 = AudioFormat { bits: 16, ..AES3 };
    assert_eq!(surveyed(l16, &foreign_subframe), l16);
    for level in [0, 0x1000_0000, 0x3000_0000] {
        assert_eq!(
            surveyed(l16, &|_, channel| if channel == 0 { level } else { 0 }),
            l16
        );
    }
}

/// The channels in which a synchroniser that loses a frame gives out words that never came in.
fn channels_mixed_at_a_splice(
    audio: AudioFormat,
    sample: impl Fn(usize, usize) -> i32,
) -> Vec<usize> {
    let (_, frames) = signal(audio, audio, &sample);
    let rate = format("64x8p25").rate;
    let signal = Signal {
        rate,
        video: None,
        audio: Some(audio),
        ancillary: false,
    };
    let mut synchroniser = Synchroniser::new(&signal, TimeSpan::from_millis(1), Delays::default());

    let mut output = Vec::<i32>::new();
    for frame in frames.into_iter().filter(|frame| frame.number != 4) {
        let now = START + rate.span_of(frame.number as i64);
        synchroniser.push(frame, now, &mut |frame| {
            output.extend(&frame.audio.unwrap().samples)
        });
    }
    assert_eq!(synchroniser.counters.repeated, 1);

    let is_mixed = |&channel: &usize| {
        let mut words = output.iter().skip(channel).step_by(CHANNELS).enumerate();
        words.any(|(at, &word)| {
            (0..8).all(|frame| word != sample(frame * 1920 + at % 1920, channel))
        })
    };
    (0..CHANNELS).filter(is_mixed).collect()
}

#[test]
fn the_synchroniser_fades_audio_but_cuts_aes3_and_data() {
    assert_eq!(channels_mixed_at_a_splice(AES3, foreign_subframe), [0; 0]);

    // The second pair has a burst in each frame, in the 20-bit mode that Dolby E uses.
    let with_bursts = |instant: usize, channel: usize| match (instant % 1920, channel) {
        (0..32, 2 | 3) => 0,
        (32, 2) => 0x6f87_2000,
        (32, 3) => 0x54e1_f000,
        _ => foreign_subframe(instant, channel) & !0xfff,
    };
    assert_eq!(channels_mixed_at_a_splice(L24, with_bursts), [0, 1]);
}
