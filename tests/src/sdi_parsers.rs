//! The parsers of ST 2022-6 and ST 2022-5 as functions of bytes, for [`crate::parsers`].

use crate::sdi::fec::Matrix;
use crate::sdi::network::{self, MEDIA};
use crate::sdi::{Content, Encoder, Raster, Rtp, Signal, engine, words};
use crate::simulation::{START, format, steady};
use grainline_net::memory;
use grainline_net::port::Packet;
use grainline_proto::media::{Ancillary, AudioBlock, Layout, TaiTime, TimeSpan};
use grainline_proto::sdi::{self, Disembedder};
use grainline_proto::stream::fec::PacketWindow;
use grainline_proto::stream::{Hints, Receiver, SdiInspector, Survey};
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::Datagram;
use std::sync::LazyLock;

/// A raster of each kind. The first byte of an input chooses one.
const NAMES: [&str; 2] = ["486i59.94", "720p60"];
/// From this first byte up, a stream goes to a whole receiver.
const WHOLE_RECEIVER: u8 = 0xF0;
/// The steps of a script that are played, which keeps one input within a few frames.
const MAX_STEPS: usize = 64;

/// Two good frames with their FEC, in the order of their arrival.
struct Stream {
    description: Description,
    packets: Vec<Packet>,
}

impl Stream {
    fn new(name: &str) -> Self {
        let signal = Signal::sent_by(name, 6, 2, |_, sender| sender.early_words = 2);
        let repairs = Matrix::new(4, 4, true).protect(&signal.packets);
        let mut packets = signal.packets;
        packets.extend(repairs.into_iter().map(|repair| repair.packet));
        packets.sort_by_key(|packet| packet.time);
        Self {
            description: engine::hearing_fec(engine::description(&signal.raster, 6)),
            packets,
        }
    }
}

static STREAMS: LazyLock<[Stream; 2]> = LazyLock::new(|| NAMES.map(Stream::new));

/// Plays a good stream and spoils it, since a frame is far larger than a fuzzer's input. Each step
/// of the script is an action, a number of two bytes, and a value.
fn play(stream: &Stream, script: &[u8], mut deliver: impl FnMut(&Datagram, TaiTime)) {
    let mut time = START;
    let mut next = 0;

    for &[action, high, low, value] in script.as_chunks().0.iter().take(MAX_STEPS) {
        let number = usize::from(u16::from_be_bytes([high, low]));
        let mut count = 1;
        match action % 6 {
            0 => count = usize::from(value),
            1 => next = number,
            2 => time += TimeSpan::from_micros(number as i64 * i64::from(value)),
            _ => {}
        }

        for _ in 0..count {
            let good = &stream.packets[next % stream.packets.len()];
            let spoilt = match action % 6 {
                3 => Some(network::edited(good, |rtp| rtp[number % 32] = value)),
                4 => Some(network::edited(good, |rtp| rtp[number % 1396] ^= value)),
                5 => Some(network::edited(good, |rtp| {
                    rtp.resize(number % 2048, value)
                })),
                _ => None,
            };
            next += 1;
            time += TimeSpan::from_micros(10);
            deliver(
                &spoilt.as_ref().unwrap_or(good).datagram().expect("UDP"),
                time,
            );
        }
    }
}

/// A byte that chooses the raster and the reader, and then a script for [`play`].
///
/// A whole receiver takes far longer to make than a script takes to play, so most inputs go to the
/// inspector, which reads in the same way and keeps no picture.
pub fn stream(bytes: &[u8]) {
    let Some((&choice, script)) = bytes.split_first() else {
        return;
    };
    let stream = &STREAMS[usize::from(choice) % NAMES.len()];
    if choice >= WHOLE_RECEIVER {
        return receive(stream, script);
    }

    let video = stream.description.video.as_ref().expect("video");
    let mut inspector = SdiInspector::new(&video.transport);
    let mut survey = Survey::default();
    play(stream, script, |datagram, time| {
        inspector.packet(0, datagram, time);
        survey.packet(datagram, time);
    });
    inspector.finish(false);
    drop((inspector.counters(), survey.essence(&Hints::default())));
}

fn receive(stream: &Stream, script: &[u8]) {
    let mut receiver = Receiver::new(
        &stream.description,
        Layout::V210,
        2,
        memory::allocate_frames,
    )
    .expect("a receiver");
    play(stream, script, |datagram, time| {
        receiver.packet(datagram, time);
        receiver.tick(steady(time));
        let frames = std::iter::from_fn(|| receiver.pop()).take(100_000).count();
        assert!(frames < 100_000, "frames without end");
    });
    receiver.finish(false);
    drop((receiver.pop(), receiver.counters()));
}

/// Each plays a frame's start, spoils some packets, and jumps to the frame's end.
pub fn stream_examples() -> Vec<Vec<u8>> {
    let example = |choice: usize| {
        let [high, low] = (STREAMS[choice].packets.len() as u16 / 2 - 20).to_be_bytes();
        let script = [
            [0, 0, 0, 40],
            [3, 0, 13, 9],
            [4, 1, 0, 0x55],
            [5, 0, 30, 0],
            [0, 0, 0, 20],
            [1, high, low, 0],
            [0, 0, 0, 60],
            [2, 1, 0, 200],
        ];
        [&[choice as u8], script.as_flattened()].concat()
    };
    vec![example(0), example(1)]
}

/// Lines of blanking. Each is a byte of flags, the lines to pass over, its length in groups of five
/// bytes, and its packed words. The rest of its space is blank.
pub fn blanking(bytes: &[u8]) {
    let Some((&choice, mut bytes)) = bytes.split_first() else {
        return;
    };
    let format = format(NAMES[usize::from(choice) % NAMES.len()]);
    let raster = sdi::Raster::of(&format).expect("a raster");
    let mut disembedder = Disembedder::new();
    disembedder.tune(raster);
    let mut audio = AudioBlock {
        format: engine::pcm(usize::from(choice) / 16 + 1),
        samples: Vec::new(),
    };

    while !bytes.is_empty() {
        disembedder.begin();
        let mut index = 0;
        while let Some(&[flags, passed, groups]) = bytes.split_off(..3) {
            index += usize::from(passed);
            if index >= raster.lines() {
                break;
            }

            let is_damaged = flags & 1 != 0;
            let is_vertical = flags & 2 != 0 && raster.line_at(index).is_blanking;
            let length = if is_vertical {
                raster.active_bytes()
            } else {
                raster.horizontal_bytes()
            };
            let mut space = words::pack(&words::blank(length * 4 / 5));
            let given = (usize::from(groups) * 5).min(length).min(bytes.len());
            space[..given].copy_from_slice(bytes.split_off(..given).unwrap_or_default());

            if is_vertical {
                disembedder.read_vertical(index, &space, is_damaged);
            } else {
                disembedder.read_horizontal(index, &space, is_damaged);
            }
            index += 1;
        }
        if bytes.len() < 3 {
            bytes = &[];
        }

        disembedder.finish();
        disembedder.take_audio(&mut audio);
        assert!(
            audio.samples.len().is_multiple_of(audio.format.channels),
            "a torn sample"
        );

        let mut ancillary = Ancillary::default();
        disembedder.take_ancillary(&mut ancillary);
        _ = (
            ancillary.timecode(),
            disembedder.described(format),
            disembedder.channels(),
        );
    }
}

/// The first lines of a frame, which have every kind of packet.
pub fn blanking_examples() -> Vec<Vec<u8>> {
    let example = |choice: usize| {
        let raster = Raster::named(NAMES[choice]);
        let frame = Encoder::new(raster).frame(&Content::noise(&raster, 6, 0));

        let mut bytes = vec![0x50 + choice as u8];
        for (number, line) in raster
            .line_numbers()
            .zip(frame.chunks(raster.line_words()))
            .take(16)
        {
            let (flags, space) = match number {
                14 => (2, &line[raster.active_start()..]),
                _ => (0, &line[raster.horizontal_start()..]),
            };
            bytes.extend([flags, 0, 64]);
            bytes.extend(words::pack(&space[..256]));
        }
        bytes
    };
    vec![example(0), example(1)]
}

/// Small RTP packets, each after a byte that is odd for FEC, and a byte of length.
pub fn repair(mut bytes: &[u8]) {
    let mut window = PacketWindow::new(16_384);
    while let Some(&[kind, length]) = bytes.split_off(..2) {
        let packet = bytes
            .split_off(..usize::from(length).min(bytes.len()))
            .unwrap_or_default();
        if kind % 2 == 1 {
            _ = window.repair_packet(packet);
        } else if let [_, _, high, low, _, _, _, _, _, _, _, _, ..] = *packet {
            let newest = window.newest().unwrap_or(0);
            let ahead = u16::from_be_bytes([high, low]).wrapping_sub(newest as u16) as i16;
            window.insert(newest + i64::from(ahead), packet, ());
        }
    }

    window.repair_tail();
    let newest = window.newest().unwrap_or(0);
    for sequence in newest - 64..newest + 64 {
        let Some(held) = window.get(sequence) else {
            continue;
        };
        assert_eq!(
            held.bytes[2..4],
            (sequence as u16).to_be_bytes(),
            "a packet out of its place"
        );
    }
    _ = (window.matrix(), window.span());
}

/// Two matrices that lack some packets, over the wrap of the sequence number.
pub fn repair_examples() -> Vec<Vec<u8>> {
    let packet = |index: u8| {
        let rtp = Rtp {
            marker: index == 9,
            payload_type: 98,
            sequence: 65_530_u16.wrapping_add(index.into()),
            timestamp: u32::from(index) * 200,
            ssrc: 1,
            payload: vec![index; 4 + usize::from(index % 3)],
        };
        network::datagram(
            MEDIA,
            START + TimeSpan::from_micros(index.into()),
            &rtp.write(),
        )
    };
    let mut packets = Vec::from_iter((0..32).map(packet));
    let repairs = Matrix::new(4, 4, true).protect(&packets);
    packets.drain(5..10);
    packets.extend(repairs.into_iter().map(|repair| repair.packet));
    packets.sort_by_key(|packet| packet.time);

    let framed = |packet: &Packet| {
        let is_fec = network::destination(packet) != MEDIA;
        [
            &[is_fec.into(), packet.payload().len() as u8],
            packet.payload(),
        ]
        .concat()
    };
    vec![packets.iter().flat_map(framed).collect()]
}
