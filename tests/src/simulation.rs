//! A sender and a receiver in virtual time.

use grainline_net::memory;
use grainline_net::port::{MemoryOut, NullOut, Outgoing, Packet, Routing, SendPort};
use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, AudioFormat, Field, Timecode, TimecodeKind,
};
use grainline_proto::media::{Frame, Layout, Picture, Shared, SteadyTime, TaiTime, VideoFormat};
use grainline_proto::pixel::Kernel;
use grainline_proto::stream::{Fit, Outlet, ReceiveCounters, Receiver, Sender};
use grainline_proto::wire::extension;
use grainline_proto::wire::sdp::{self, Audio, Description, Flow, Kind, Transport, Video};

/// A time in 2026.
pub const START: TaiTime = TaiTime::from_nanos(1_790_000_000_000_000_000);

/// The steady clock of a simulation, which runs with its media clock.
pub fn steady(time: TaiTime) -> SteadyTime {
    SteadyTime::from_nanos(time.as_nanos())
}

pub fn describe(video: Video) -> Description {
    let transport = Transport::to("239.1.1.1:5004".parse().expect("an address"));
    Description {
        video: Some(Flow {
            transport,
            essence: video,
        }),
        ..Description::default()
    }
}

pub fn format(name: &str) -> VideoFormat {
    name.parse().expect("a format")
}

/// A frame of random pixels.
pub fn noise(format: VideoFormat, layout: Layout, seed: u64) -> Frame {
    let kernel = Kernel::new(&format, layout).expect("a layout that fits");
    let mut buffer = memory::allocate(kernel.frame_bytes(), 1)
        .expect("memory")
        .remove(0);
    let (mut random, mut line) = (
        fastrand::Rng::with_seed(seed),
        vec![0; kernel.line_groups() * kernel.group_bytes()],
    );
    for row in 0..format.lines() {
        random.fill(&mut line);
        kernel.unpack(&line, &mut buffer, row, 0);
    }
    Kernel::settle();
    Frame {
        number: seed,
        picture: Some(Picture {
            format,
            layout,
            buffer: Shared::new(buffer),
        }),
        ..Frame::default()
    }
}

/// Frames of noise with random sound, captions and timecode, and their three flows with header extensions.
pub fn whole_signal(
    format: VideoFormat,
    layout: Layout,
    channels: usize,
    count: u64,
) -> (Description, Vec<Frame>) {
    let (audio, mut description) = (
        AudioFormat {
            rate: 48_000,
            channels,
            bits: 24,
        },
        describe(Video::of(format)),
    );
    let transport = |kind| {
        let beside = Transport::beside(&["239.1.1.1:5004".parse().expect("an address")], kind)
            .expect("a port");
        Transport {
            extensions: Some(extension::Map::usual()),
            ..beside
        }
    };
    description
        .video
        .iter_mut()
        .for_each(|flow| flow.transport = transport(Kind::Video));
    description.audio = Some(Flow {
        transport: transport(Kind::Audio),
        essence: Audio::of(audio),
    });
    description.ancillary = Some(Flow {
        transport: transport(Kind::Ancillary),
        essence: sdp::Ancillary {
            rate: Some(format.rate),
        },
    });
    let frame = |number: u64| {
        let mut random = fastrand::Rng::with_seed(number);
        let samples = (0..channels * audio.samples_in(format.rate, number as i64))
            .map(|_| random.i32(..) << 8)
            .collect();
        let timecode = Timecode::new([10, 0, 0, 0], false).plus(number, format.rate);
        let [first, second] = if format.fields() == 2 {
            [Field::First, Field::Second]
        } else {
            [Field::None; 2]
        };
        let captions = AncPacket::new(0x61, 1, 572, &[(); 73].map(|()| random.u8(..)));
        let packets = vec![
            AncPacket {
                field: first,
                ..AncPacket::of_timecode(timecode, TimecodeKind::Vitc1)
            },
            AncPacket {
                field: second,
                ..captions
            },
        ];
        let (sound, ancillary) = (
            Some(Shared::new(AudioBlock {
                format: audio,
                samples,
            })),
            Some(Shared::new(Ancillary { packets })),
        );
        Frame {
            audio: sound,
            ancillary,
            timecode: Some(timecode),
            ..noise(format, layout, number)
        }
    };
    (description, (0..count).map(frame).collect())
}

/// Sends the frames from `now` on, with a clock that jumps to whatever is due next.
pub fn drive(
    sender: &mut Sender,
    frames: impl IntoIterator<Item = Frame>,
    mut now: TaiTime,
    outlet: &mut dyn Outlet,
) {
    let (mut frames, mut open) = (frames.into_iter(), true);
    loop {
        match (sender.wants_frame_at().filter(|_| open), sender.next_due()) {
            (None, None) => return,
            (Some(wanted), due) if due.is_none_or(|due| wanted <= due) => {
                now = now.max(wanted);
                open = frames
                    .next()
                    .map(|frame| sender.admit(frame, now))
                    .is_some();
                if !open {
                    sender.finish();
                }
            }
            (_, due) => {
                now = now.max(due.unwrap_or(now));
                sender.poll(now, outlet);
            }
        }
    }
}

/// The packets of each path.
pub fn send_paths(description: &Description, frames: &[Frame]) -> [Vec<Packet>; 2] {
    let layout = frames[0]
        .picture
        .as_ref()
        .map_or(Layout::Pgroup, |picture| picture.layout);
    let (mut ports, routing) = through([(); 2].map(|()| MemoryOut::default()), description);
    let mut sender = Sender::new(description, layout, Fit::default()).expect("a sender");
    drive(
        &mut sender,
        frames.to_vec(),
        START,
        &mut ports.outlet(&routing),
    );
    [0, 1].map(|path| std::mem::take(&mut ports.ports[path].packets))
}

pub fn send(description: &Description, frames: &[Frame]) -> Vec<Packet> {
    let [first, _] = send_paths(description, frames);
    first
}

pub fn through<P: SendPort>(
    ports: impl IntoIterator<Item = P>,
    description: &Description,
) -> (Outgoing<P>, Routing) {
    let outgoing = Outgoing::new(ports.into_iter().map(Box::new).collect());
    let routing = Routing::new(description, &outgoing.infos()).expect("headers");
    (outgoing, routing)
}

pub fn null_port(description: &Description) -> (Outgoing<NullOut>, Routing) {
    through(
        [(); 2].map(|()| NullOut::new(Default::default())),
        description,
    )
}

/// The same flows, with a second path to another group.
pub fn doubled(mut description: Description) -> Description {
    let Description {
        video,
        audio,
        ancillary,
        ..
    } = &mut description;
    let transports = [
        video.as_mut().map(|f| &mut f.transport),
        audio.as_mut().map(|f| &mut f.transport),
        ancillary.as_mut().map(|f| &mut f.transport),
    ];
    for transport in transports.into_iter().flatten() {
        transport.paths.push(transport.paths[0].clone());
        transport.paths[1].destination.set_ip([239, 2, 2, 2].into());
    }
    description
}

/// Shows `each` the frames that come of these packets.
pub fn receive_each(
    description: &Description,
    layout: Layout,
    packets: &[Packet],
    mut each: impl FnMut(&Frame),
) -> ReceiveCounters {
    let mut receiver =
        Receiver::new(description, layout, 4, memory::allocate_frames).expect("a receiver");
    for packet in packets {
        receiver.tick(steady(packet.time));
        packet
            .datagram()
            .inspect(|datagram| receiver.packet(datagram, packet.time));
        std::iter::from_fn(|| receiver.pop()).for_each(|frame| each(&frame));
    }
    receiver.finish(false);
    std::iter::from_fn(|| receiver.pop()).for_each(|frame| each(&frame));
    receiver.counters()
}

pub fn pixels(frame: &Frame) -> &[u8] {
    frame.picture.as_ref().expect("a picture").bytes()
}

/// Each picture that comes of these packets, and whether it is marked as damaged.
pub fn receive(
    description: &Description,
    layout: Layout,
    packets: &[Packet],
) -> (Vec<(Vec<u8>, bool)>, ReceiveCounters) {
    let mut pictures = Vec::new();
    let counters = receive_each(description, layout, packets, |frame| {
        pictures.push((pixels(frame).to_vec(), frame.damaged))
    });
    (pictures, counters)
}
