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
use std::net::{Ipv4Addr, SocketAddrV4};

/// Where a simulated stream's video goes.
const VIDEO_ADDRESS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5004);

/// The time at which every simulation starts, in 2026.
pub const START: TaiTime = TaiTime::from_nanos(1_790_000_000_000_000_000);

/// The steady clock of a simulation, which runs with its media clock.
pub fn steady(time: TaiTime) -> SteadyTime {
    SteadyTime::from_nanos(time.as_nanos())
}

/// Describes one video flow, to 239.1.1.1:5004.
pub fn describe(video: Video) -> Description {
    let transport = Transport::to(VIDEO_ADDRESS);
    Description {
        video: Some(Flow {
            transport,
            essence: video,
        }),
        ..Description::default()
    }
}

/// Parses a format's name, such as `1080p50`.
pub fn format(name: &str) -> VideoFormat {
    name.parse().expect("a format")
}

/// Makes a frame of random pixels, whose number is its seed.
pub fn noise(format: VideoFormat, layout: Layout, seed: u64) -> Frame {
    let kernel = Kernel::new(&format, layout).expect("a layout that fits");
    let mut buffer = memory::allocate(kernel.frame_bytes(), 1)
        .expect("memory")
        .remove(0);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut line = vec![0; kernel.line_groups() * kernel.group_bytes()];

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

/// Makes frames of noise with random audio, captions and timecode, and describes their three flows,
/// with header extensions.
pub fn whole_signal(
    format: VideoFormat,
    layout: Layout,
    channels: usize,
    count: u64,
) -> (Description, Vec<Frame>) {
    let audio = AudioFormat {
        rate: 48_000,
        channels,
        bits: 24,
        order: None,
    };
    let transport = |kind| Transport {
        extensions: Some(extension::Map::usual()),
        ..Transport::beside(&[VIDEO_ADDRESS], kind).expect("a port")
    };
    let description = Description {
        video: Some(Flow {
            transport: transport(Kind::Video),
            essence: Video::of(format),
        }),
        audio: Some(Flow {
            transport: transport(Kind::Audio),
            essence: Audio::of(audio),
        }),
        ancillary: Some(Flow {
            transport: transport(Kind::Ancillary),
            essence: sdp::Ancillary {
                rate: Some(format.rate),
            },
        }),
        ..Description::default()
    };

    let frames = (0..count)
        .map(|number| whole_frame(format, layout, audio, number))
        .collect();
    (description, frames)
}

/// One frame of [`whole_signal`]. Its number is the seed of all that is random in it.
fn whole_frame(format: VideoFormat, layout: Layout, audio: AudioFormat, number: u64) -> Frame {
    let mut random = fastrand::Rng::with_seed(number);
    let sample_count = audio.channels * audio.samples_in(format.rate, number as i64);
    let samples = (0..sample_count).map(|_| random.i32(..) << 8).collect();

    // With two fields, the timecode goes with the first and the captions with the second.
    let [first, second] = if format.fields() == 2 {
        [Field::First, Field::Second]
    } else {
        [Field::None; 2]
    };
    let timecode = Timecode::new([10, 0, 0, 0], false).plus(number, format.rate);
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

    Frame {
        audio: Some(Shared::new(AudioBlock {
            format: audio,
            samples,
        })),
        ancillary: Some(Shared::new(Ancillary { packets })),
        timecode: Some(timecode),
        ..noise(format, layout, number)
    }
}

/// Sends the frames from `now` on, with a clock that jumps to whatever is due next.
pub fn drive(
    sender: &mut Sender,
    frames: impl IntoIterator<Item = Frame>,
    mut now: TaiTime,
    outlet: &mut dyn Outlet,
) {
    let mut frames = frames.into_iter();
    let mut has_more = true;
    loop {
        let wanted = if has_more {
            sender.wants_frame_at()
        } else {
            None
        };
        match (wanted, sender.next_due()) {
            (None, None) => return,
            (Some(wanted), due) if due.is_none_or(|due| wanted <= due) => {
                now = now.max(wanted);
                if let Some(frame) = frames.next() {
                    sender.admit(frame, now);
                } else {
                    has_more = false;
                    sender.finish();
                }
            }
            (_, due) => {
                now = now.max(due.unwrap_or(now));
                sender.poll(now, outlet);
                sender.packets_left(now);
            }
        }
    }
}

/// Sends the frames from [`START`] on, and returns the packets of each path.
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

/// Sends the frames from [`START`] on, and returns the packets of the first path.
pub fn send(description: &Description, frames: &[Frame]) -> Vec<Packet> {
    let [first, _] = send_paths(description, frames);
    first
}

/// Joins ports into a way out, and makes the headers for a description's flows on them.
pub fn through<P: SendPort>(
    ports: impl IntoIterator<Item = P>,
    description: &Description,
) -> (Outgoing<P>, Routing) {
    let outgoing = Outgoing::new(ports.into_iter().map(Box::new).collect());
    let routing = Routing::new(description, &outgoing.infos()).expect("headers");
    (outgoing, routing)
}

/// Makes a way out that builds each packet and keeps none.
pub fn null_port(description: &Description) -> (Outgoing<NullOut>, Routing) {
    through(
        [(); 2].map(|()| NullOut::new(Default::default())),
        description,
    )
}

/// Returns the transport of each of a description's flows, to be changed.
pub(crate) fn transports_of(description: &mut Description) -> impl Iterator<Item = &mut Transport> {
    let transports = [
        description.video.as_mut().map(|flow| &mut flow.transport),
        description.audio.as_mut().map(|flow| &mut flow.transport),
        description
            .ancillary
            .as_mut()
            .map(|flow| &mut flow.transport),
    ];
    transports.into_iter().flatten()
}

/// Gives each flow a second path, to the group 239.2.2.2.
pub fn doubled(mut description: Description) -> Description {
    for transport in transports_of(&mut description) {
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
        if let Some(datagram) = packet.datagram() {
            receiver.packet(&datagram, packet.time);
        }
        while let Some(frame) = receiver.pop() {
            each(&frame);
        }
    }

    receiver.finish(false);
    while let Some(frame) = receiver.pop() {
        each(&frame);
    }
    receiver.counters()
}

/// The bytes of a frame's picture, which it must have.
pub fn pixels(frame: &Frame) -> &[u8] {
    frame.picture.as_ref().expect("a picture").bytes()
}

/// Returns each picture that comes of these packets, with whether it is marked as damaged, and the
/// receiver's counters.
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
