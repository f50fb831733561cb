//! Every parser of ours as a function of bytes, with good inputs to start from. None may panic,
//! hang or swell.

use crate::sdi_parsers;
use crate::simulation::{START, doubled, format, send, steady, whole_signal};
use grainline_io::{AncTrack, Clip, ClipInput, Next, Source, Track, WavIn, read_text};
use grainline_io::{bus::Notice, record::MxfIn};
use grainline_net::host::ptp_state;
use grainline_net::memory;
use grainline_net::port::{CaptureIn, Polled, ReceivePort};
use grainline_proto::measure::Analyser;
use grainline_proto::media::{Frame, Layout, Rate, TimeSpan, Timecode, VideoFormat};
use grainline_proto::stream::{Hints, Receiver, Survey};
use grainline_proto::wire::sdp::{Description, Origin, Reading, Review, Video};
use grainline_proto::wire::{
    Gather,
    udp::{Datagram, HostAddress},
};
use serde_json::{Value, json};
use std::io::Write;
use std::net::SocketAddrV4;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::LazyLock;

/// One kind of input, and all the code that reads it.
pub struct Parser {
    /// The name by which `tools/fuzz` chooses it.
    pub name: &'static str,
    /// Reads any bytes at all, and panics only if it finds a fault in our code.
    pub parse: fn(&[u8]),
    /// Makes valid inputs, for a fuzzer to start from.
    pub examples: fn() -> Vec<Vec<u8>>,
}

/// Every kind of input that comes from outside the program.
pub const PARSERS: [Parser; 11] = [
    Parser {
        name: "channels",
        parse: grainline_studio::fuzzing::channel_file,
        examples: channel_file_examples,
    },
    Parser {
        name: "staging",
        parse: grainline_studio::fuzzing::staging,
        examples: staging_examples,
    },
    Parser {
        name: "packets",
        parse: packets,
        examples: packet_examples,
    },
    Parser {
        name: "sdi",
        parse: sdi_parsers::stream,
        examples: sdi_parsers::stream_examples,
    },
    Parser {
        name: "blanking",
        parse: sdi_parsers::blanking,
        examples: sdi_parsers::blanking_examples,
    },
    Parser {
        name: "fec",
        parse: sdi_parsers::repair,
        examples: sdi_parsers::repair_examples,
    },
    Parser {
        name: "sdp",
        parse: sdp,
        examples: sdp_examples,
    },
    Parser {
        name: "recordings",
        parse: recordings,
        examples: recording_examples,
    },
    Parser {
        name: "files",
        parse: files,
        examples: file_examples,
    },
    Parser {
        name: "messages",
        parse: messages,
        examples: message_examples,
    },
    Parser {
        name: "names",
        parse: names,
        examples: || {
            [
                "1080psf29.97",
                "10:00:59;29",
                "60000/1001",
                "yuv422p10le",
                "51,ST,U02",
            ]
            .map(Vec::from)
            .into()
        },
    },
];

/// A tiny stream of all three flows, from which the examples are made.
struct Example {
    description: Description,
    /// Each is a whole Ethernet frame.
    packets: Vec<Vec<u8>>,
}

impl Example {
    fn new(description: Description, frames: &[Frame]) -> Self {
        let packets = send(&description, frames)
            .into_iter()
            .map(|packet| packet.ethernet)
            .collect();
        Self {
            description,
            packets,
        }
    }

    /// The packets in the form that [`packets`] reads.
    fn series(&self) -> Vec<u8> {
        let framed =
            |packet: &Vec<u8>| [&(packet.len() as u16).to_be_bytes()[..], &[3], packet].concat();
        self.packets.iter().flat_map(framed).collect()
    }
}

static SIGNAL: LazyLock<Example> = LazyLock::new(|| {
    let (description, frames) = whole_signal(format("24x4i1000"), Layout::V210, 1, 3);
    Example::new(description, &frames)
});

static AES3_SIGNAL: LazyLock<Example> = LazyLock::new(|| {
    let (mut description, frames) = whole_signal(format("24x4i1000"), Layout::V210, 2, 3);
    let audio = &mut description.audio.as_mut().expect("audio").essence;
    audio.format = audio.format.as_aes3();
    Example::new(description, &frames)
});

/// A series of Ethernet frames, each after two bytes of length and one of time. The length of it
/// all chooses what the receiver expects.
fn packets(mut bytes: &[u8]) {
    let description = match bytes.len() % 3 {
        0 => SIGNAL.description.clone(),
        1 => doubled(SIGNAL.description.clone()),
        _ => AES3_SIGNAL.description.clone(),
    };
    let mut receiver =
        Receiver::new(&description, Layout::V210, 2, memory::allocate_frames).expect("a receiver");
    let mut survey = Survey::default();
    let mut time = START;
    let mut analyser = Analyser::default();
    analyser.pictures = true;

    while let Some(&[high, low, wait]) = bytes.split_off(..3) {
        let frame = bytes
            .split_off(..usize::from(u16::from_be_bytes([high, low])).min(bytes.len()))
            .unwrap_or_default();
        // As AF_XDP has a packet that is larger than one buffer.
        let (head, tail) = frame.split_at(frame.len().min(160));
        time += TimeSpan::from_millis(i64::from(wait).pow(2)) / 64;
        if let Some(datagram) = Datagram::from_ethernet(Gather::new(head, &[tail])) {
            receiver.packet(&datagram, time);
            survey.packet(&datagram, time);
            analyser.packet(&datagram, time);
        }
        receiver.tick(steady(time));
        assert!(
            std::iter::from_fn(|| receiver.pop()).take(100_000).count() < 100_000,
            "frames without end"
        );
    }

    receiver.finish(false);
    analyser.finish();
    for flow in &analyser.flows {
        if let Some(video) = flow.content.video() {
            drop((video.verdict(), flow.picture()));
        }
    }
    drop((
        receiver.pop(),
        receiver.counters(),
        survey.essence(&Hints::default()),
    ));
}

fn packet_examples() -> Vec<Vec<u8>> {
    let mut examples = vec![SIGNAL.series(), SIGNAL.series(), AES3_SIGNAL.series()];
    for (choice, example) in examples.iter_mut().enumerate() {
        while example.len() % 3 != choice {
            example.push(0);
        }
    }
    examples
}

/// Puts the bytes in a temporary file, in memory if it can, for `read` to open.
fn in_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let mut file = tempfile::NamedTempFile::new_in("/dev/shm")
        .or_else(|_| tempfile::NamedTempFile::new())
        .expect("a file");
    file.write_all(bytes).expect("room for a file");
    read(file.path())
}

fn origin() -> Origin {
    Origin {
        sources: vec![HostAddress {
            mac: [2; 6],
            ip: [192, 0, 2, 1].into(),
        }],
        version: 1,
        ttl: 64,
        drop_frame: false,
        ptp: None,
    }
}

/// What can be read must also survive being written and read again.
fn sdp(bytes: &[u8]) {
    let Ok(text) = in_file(bytes, |path| read_text(path, 1 << 20)) else {
        return;
    };
    drop(Review::of(&text));
    if let Ok(Reading { description, .. }) = Description::read(&text) {
        let again = Description::read(&description.write(&origin()))
            .expect("our own SDP")
            .description;
        assert_eq!(
            again.video.map(|flow| flow.essence.format),
            description.video.map(|flow| flow.essence.format)
        );
    }
}

fn sdp_examples() -> Vec<Vec<u8>> {
    vec![
        SIGNAL.description.write(&origin()).into(),
        doubled(SIGNAL.description.clone()).write(&origin()).into(),
        AES3_SIGNAL.description.write(&origin()).into(),
        sdi_sdp().into(),
    ]
}

/// An SDI signal on two paths, each with its FEC.
fn sdi_sdp() -> String {
    let mut description = doubled(SIGNAL.description.clone());
    let video = description.video.as_mut().expect("video");
    video.essence = Video::of_unknown_sdi();
    for path in &mut video.transport.paths {
        path.repair = vec![SocketAddrV4::new(*path.destination.ip(), 7000)];
    }
    description.write(&origin())
}

fn channel_file_examples() -> Vec<Vec<u8>> {
    let many_keys = "version = 1
[network]
cores = [0]
max_udp = 1460
[[channel]]
name = 'a'
from = '239.1.1.1:5004'
iface = ['x0', 'x1']
format = '1080i59.94'
channels = 8
select = [1, 2]
timecode = '10:00:00;00'
delay = 2
to = ['239.1.1.2:5004,239.1.1.3:5004', 'decklink:1', 'crc:sums', 'take.mxf', 'null']
audio_to = '239.1.2.2:5004,239.1.2.3:5004'
packet_time = 0.125
segment = 1.5
[[channel]]
name = 'b'
from = 'bus:a'
idle = 2
split = '2si'
pacer = 'wire'
link_speed = '25G'
iface = 'x2'
to = '239.1.3.1:5004'
";
    [
        many_keys,
        include_str!("../../configs/studio.toml"),
        include_str!("../../configs/gateway.toml"),
        include_str!("../../configs/two-paths.toml"),
    ]
    .map(Vec::from)
    .into()
}

/// Series of IS-05 requests, one to a line.
fn staging_examples() -> Vec<Vec<u8>> {
    let sdp = doubled(SIGNAL.description.clone()).write(&origin());
    let peer = "5709255c-c0ae-4e1e-99a0-e872e83e48e0";
    let leg = json!({"multicast_ip": "239.1.1.9", "source_ip": null, "destination_port": 5010});
    let receiver = [
        json!({"transport_file": {"type": "application/sdp", "data": sdp}, "sender_id": peer}),
        json!({"transport_params": [leg, {"interface_ip": "auto", "rtp_enabled": false}]}),
        json!({"master_enable": true, "activation": {"mode": "activate_immediate"}}),
        json!({"transport_file": {"type": null, "data": null}}),
    ];
    let scheduled = |mode, time| json!({"activation": {"mode": mode, "requested_time": time}});
    let sender = [
        json!({"transport_params": [{"destination_ip": "239.1.1.9", "destination_port": 10}]}),
        json!({"transport_params": [{"source_port": "auto"}], "receiver_id": peer}),
        scheduled("activate_scheduled_relative", "4294967295:999999999"),
        scheduled("activate_scheduled_absolute", "1800000000:0"),
        json!({"activation": {"mode": null}}),
    ];

    let as_lines = |all: &[Value]| Vec::from_iter(all.iter().map(Value::to_string)).join("\n");
    vec![as_lines(&receiver).into(), as_lines(&sender).into()]
}

/// Captures, WAV, Y4M and JSON Lines, each of which tells its own by the first bytes.
fn files(bytes: &[u8]) {
    in_file(bytes, |path| {
        if let Ok(mut capture) = CaptureIn::open(path) {
            while matches!(
                capture.poll(&mut |_, _| {}),
                Ok(Polled::Packets | Polled::Until(_))
            ) {}
        }
        if let Ok(mut audio) = WavIn::open(path, true) {
            for number in 0..3 {
                drop(audio.read(number, 100, &mut Vec::new()));
            }
        }
        drop(AncTrack::open(path, true));

        let Ok(input) = ClipInput::open(path) else {
            return;
        };
        // Larger pictures are within the limits, and only slow the search.
        if let Some(format) = input
            .stated_format()
            .filter(|format| format.wire_bytes() < 1 << 16)
            && let Ok(mut clip) = Clip::new(
                input,
                format,
                Layout::Planar(format.sampling, format.depth),
                false,
                None,
            )
        {
            while matches!(clip.next(), Ok(Next::Frame(_))) {}
        }
    });
}

fn file_examples() -> Vec<Vec<u8>> {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<u8>>()
    };
    let packet = &SIGNAL.packets[0][..60];
    let len = 60;
    let pcap = [
        &words(&[0xa1b2_3c4d, 0x4_0002, 0, 0, 65_535, 1, 1, 0, len, len])[..],
        packet,
    ]
    .concat();
    let section = words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, u32::MAX, u32::MAX, 28]);
    let interface = words(&[1, 32, 1, 65_535, 0x1_0009, 9, 0, 32]);
    let packet_header = words(&[6, 92, 0, 0, 1, len, len]);
    let pcapng = [
        &section[..],
        &interface,
        &packet_header,
        packet,
        &words(&[92]),
    ]
    .concat();

    let wav = [
        &b"RF64\xff\xff\xff\xffWAVEds64"[..],
        &words(&[28, 0, 0, 12, 0, 0, 0, 0]),
        b"fmt ",
        &words(&[16, 0x2_0001, 48_000, 0, 0x18_0006]),
        b"data\xff\xff\xff\xff123456123456",
    ];
    let y4m = b"YUV4MPEG2 W2 H2 F25:1 It A1:1 C422p10 XCOLORRANGE=FULL\nFRAME\n0123456789abcdef";
    let jsonl = br#"{"version":1,"frame":2,"did":65,"sdid":5,"line":9,"offset":1,"field":1,"stream":1,"data":[68],"words":[577,517,257,580,395]}"#;
    vec![pcap, pcapng, wav.concat(), y4m.to_vec(), jsonl.to_vec()]
}

const RECORDING: &[u8] = include_bytes!("../releases/0.1.0/recordings/take.mxf");

/// Where the recording's description, which is JSON, starts in the file.
fn description_at() -> usize {
    RECORDING
        .windows(12)
        .position(|text| text == b"{\n  \"version")
        .expect("a description")
}

/// The description that MXF and raw recordings share, in place of a real file's own.
fn recordings(bytes: &[u8]) {
    let mut file = RECORDING.to_vec();
    for (old, new) in file[description_at()..]
        .iter_mut()
        .zip(bytes.iter().chain(&[0]))
    {
        *old = *new;
    }
    if let Ok(Some(mut recording)) = in_file(&file, |path| MxfIn::open(path, false)) {
        for _ in 0..3 {
            drop(recording.next());
        }
    }
}

fn recording_examples() -> Vec<Vec<u8>> {
    vec![
        RECORDING[description_at()..]
            .iter()
            .copied()
            .take_while(|&byte| byte != 0)
            .collect(),
    ]
}

/// What other processes on the machine say. A notice of the bus is JSON, and the rest is taken for
/// `ptp4l`'s.
fn messages(bytes: &[u8]) {
    if bytes.starts_with(b"{") {
        bus_notice(bytes)
    } else {
        ptp_replies(bytes)
    }
}

/// A line of JSON, and then the frame's audio and ancillary data.
fn bus_notice(bytes: &[u8]) {
    #[repr(align(4096))]
    struct Pages([u8; 8192]);

    let (text, extras) = bytes.split_at(
        bytes
            .iter()
            .position(|&byte| byte == b'\n')
            .map_or(0, |at| at + 1),
    );
    let Ok(notice) = serde_json::from_slice::<Notice>(text) else {
        return;
    };

    let mut pages = Pages([0; 8192]);
    let length = extras.len().min(pages.0.len());
    pages.0[..length].copy_from_slice(&extras[..length]);
    drop(
        notice
            .timecode
            .map(|bytes| Timecode::from_bytes(bytes).to_string()),
    );
    if let Ok(signal) = notice.signal.signal()
        && let Some(extras) = pages.0.get(..notice.extra_bytes())
    {
        let mut frame = Frame::default();
        notice.read_extras(extras, signal.audio, &mut frame);
        assert!(
            frame
                .audio
                .is_none_or(|audio| audio.samples.len() % audio.format.channels == 0),
            "a torn sample"
        );
    }
}

/// Replies, each after a byte of length.
fn ptp_replies(mut bytes: &[u8]) {
    let folder = tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .expect("a folder");
    let path = folder.path().join("ptp4l");
    let server = UnixDatagram::bind(&path).expect("a socket");
    // A client that panics never shuts it down.
    server
        .set_read_timeout(Some(std::time::Duration::from_secs(10)))
        .expect("the socket");

    std::thread::scope(|scope| {
        scope.spawn(|| {
            drop(ptp_state(Some(&path)).map(|ptp| ptp.grandmaster()));
            server
                .shutdown(std::net::Shutdown::Read)
                .expect("the socket");
        });
        // It asks in each domain, and reads one reply. Then it asks six times more, and reads until it
        // has had enough.
        let mut answer = |requests, replies| {
            let asked = (0..requests).map_while(|_| {
                server
                    .recv_from(&mut [0; 64])
                    .ok()
                    .filter(|&(length, _)| length > 0)
            });
            let (_, client) = asked.last()?;
            for _ in 0..replies {
                let length = bytes
                    .split_off_first()
                    .map_or(0, |&length| usize::from(length));
                // It may have had enough already.
                _ = server.send_to_addr(
                    bytes
                        .split_off(..length.min(bytes.len()))
                        .unwrap_or_default(),
                    &client,
                );
            }
            Some(client)
        };
        if let Some(client) = answer(256, 1).and_then(|_| answer(6, 12)) {
            // An empty reply ends its reading.
            _ = server.send_to_addr(&[], &client);
        }
    });
}

fn message_examples() -> Vec<Vec<u8>> {
    let notice = r#"{"version":1,"serial":7,"number":7,"time":1,"timecode":[1,0,2,0,3,0,4,0],
        "identity":IDENTITY,"damaged":false,
        "picture_offset":0,"samples":4,"data_words":10,"signal":{"rate":"25/1","ancillary":true,
        "audio":{"rate":48000,"channels":2,"bits":24},
        "video":{"width":720,"height":576,"scan":"progressive",
        "sampling":"YCbCr-4:2:2","depth":10,"colorimetry":"BT.601",
        "range":"narrow","layout":"v210"}}}"#
        .replace(
            "IDENTITY",
            &serde_json::to_string(&Frame::default().identity).expect("JSON"),
        )
        .replace('\n', "");
    assert!(
        serde_json::from_str::<Notice>(&notice).is_ok_and(|notice| notice.signal.signal().is_ok()),
        "{notice}"
    );
    let data = [2u16, 9, 0, 1, 5, 577, 517, 257, 580, 395].map(u16::to_ne_bytes);
    let reply = |id: u8| [&[86][..], &[0; 48], &[0, 1, 0, 34, 0x20, id], &[9; 32]].concat();
    vec![
        [notice.as_bytes(), b"\n", &[1; 16], data.as_flattened()].concat(),
        [1, 4, 2].map(reply).concat(),
    ]
}

/// Names that a user types: formats, layouts, channel orders, rates and timecodes.
fn names(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let standard = text
        .parse::<VideoFormat>()
        .ok()
        .filter(|format| Rate::STANDARD.contains(&format.rate));
    if let Some(format) = standard {
        assert_eq!(format.name().parse(), Ok(format));
    }

    drop((
        text.parse::<Layout>(),
        SIGNAL
            .description
            .audio
            .clone()
            .expect("audio")
            .essence
            .set_order(&text),
    ));
    for rate in text.parse::<Rate>().into_iter().chain(Rate::STANDARD) {
        drop(
            Timecode::parse(&text, rate)
                .map(|timecode| timecode.plus(bytes.len() as u64 * 99_991, rate).to_string()),
        );
    }
}
