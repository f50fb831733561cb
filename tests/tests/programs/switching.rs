//! IS-05 switches, stops and starts one flow of a receiver, and the others go on bit-exact.
//!
//! Two locked devices send pictures, samples and ancillary packets that each say which device made
//! them, and when. One thread sends for both and skips nothing, however late it is. So on any
//! machine, a gap in what the studio has written is the receiver's fault.

use grainline_net::host::clock;
use grainline_net::port::{BackendChoice, Incoming, Network, PortDrops, Subscription};
use grainline_proto::stream::Load;
use grainline_proto::wire::sdp::Description;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::{Value, json};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

const WIDTH: usize = 32;
const HEIGHT: usize = 4;
/// The queues between the studio's processes hold a number of frames, so at a low rate they outlast
/// the stalls of a busy machine.
const FRAME_MILLIS: u64 = 100;
const FRAME_SAMPLES: usize = 48 * FRAME_MILLIS as usize;
const PORT: u16 = 5004;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Device {
    A = 1,
    B = 2,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Flow {
    Video = 1,
    Audio = 2,
    Data = 3,
}

use Device::{A, B};
use Flow::{Audio, Data, Video};

impl Device {
    fn numbered(number: i64) -> Option<Self> {
        [A, B].into_iter().find(|&device| device as i64 == number)
    }

    fn address(self) -> Ipv4Addr {
        match self {
            A => Ipv4Addr::new(192, 0, 2, 1),
            B => Ipv4Addr::new(192, 0, 2, 3),
        }
    }

    fn group(self, flow: Flow) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(239, 1, self as u8, flow as u8), PORT)
    }

    /// Its pictures go here too, so that only their source tells the two devices apart.
    const SHARED_GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 3, 1), PORT);
    /// And its audio goes to the receiver's own address too.
    fn unicast(self) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 2), 5100 + self as u16)
    }
}

/// An SDP of these flows, each at its address, and perhaps from one source only.
fn sdp(flows: &[(Flow, SocketAddrV4)], source: Option<Device>) -> String {
    let mut text = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=test\nt=0 0\n".to_owned();
    for &(flow, to) in flows {
        let (media, format) = match flow {
            Video => (
                "video",
                format!(
                    "raw/90000\na=fmtp:96 sampling=YCbCr-4:2:2; width={WIDTH}; height={HEIGHT}; \
                     exactframerate=10; depth=8; colorimetry=BT709; PM=2110GPM; \
                     SSN=ST2110-20:2017; TP=2110TPW"
                ),
            ),
            Audio => ("audio", "L24/48000/2\na=ptime:1".to_owned()),
            Data => ("video", "smpte291/90000".to_owned()),
        };
        let (ip, port) = (to.ip(), to.port());
        text += &format!("m={media} {port} RTP/AVP 96\nc=IN IP4 {ip}\na=rtpmap:96 {format}\n");
        text += "a=mediaclk:direct=0\n";
        if let Some(device) = source {
            text += &format!("a=source-filter: incl IN IP4 {ip} {}\n", device.address());
        }
    }
    text
}

/// One line of a flat picture, whose luma and Cr count the frames, and whose Cb is its device.
fn video_payload(device: Device, frame: u64, line: u64, sequence: u32) -> Vec<u8> {
    let header = [(sequence >> 16) as u16, 2 * WIDTH as u16, line as u16, 0];
    let pair = [device as u8, frame as u8, (frame >> 8) as u8, frame as u8];
    [
        header.map(u16::to_be_bytes).concat(),
        pair.repeat(WIDTH / 2),
    ]
    .concat()
}

/// The right channel's level is this times the device's number.
const DEVICE_LEVEL: i64 = 1 << 20;
/// The left channel counts the samples up to this, and starts again.
const SAMPLE_CYCLE: i64 = 1 << 22;

fn audio_payload(device: Device, millisecond: u64) -> Vec<u8> {
    let first = 48 * millisecond as i64;
    (first..first + 48)
        .flat_map(|sample| [sample % SAMPLE_CYCLE, device as i64 * DEVICE_LEVEL])
        .flat_map(|level| level.to_be_bytes().into_iter().skip(5))
        .collect()
}

/// One ancillary packet (RFC 8331), whose words are its device and its frame's number.
fn data_payload(device: Device, frame: u64, sequence: u32) -> Vec<u8> {
    let with_parity = |byte: u8| u128::from(byte) | 0x200 >> (byte.count_ones() % 2);
    let words = [0x50, 1, 3, device as u8, (frame >> 8) as u8, frame as u8].map(with_parity);
    let sum = words.iter().sum::<u128>() & 0x1ff;
    let checksum = sum | (!sum & 0x100) << 1;
    let bits = words.iter().fold(0, |bits, word| bits << 10 | word) << 10 | checksum;

    let line = 9 << 4;
    let header = [(sequence >> 16) as u16, 16, 1 << 8, 0, line, 0];
    let packed = (bits << (128 - 70)).to_be_bytes();
    [&header.map(u16::to_be_bytes).concat(), &packed[..12]].concat()
}

/// What the test tells the devices.
struct Plant {
    frame_millis: u64,
    /// It takes effect at the next frame.
    video_is_off: AtomicBool,
    is_over: AtomicBool,
}

impl Plant {
    fn at(frame_millis: u64) -> Self {
        Self {
            frame_millis,
            video_is_off: AtomicBool::new(false),
            is_over: AtomicBool::new(false),
        }
    }

    /// Sends from one end of the lab's link for as long as `work` runs at the other.
    fn run_beside(&self, lab: &Lab, work: impl FnOnce() + Send) {
        lab.run_at(Side::Sender, "ip addr add 192.0.2.3/24 dev veth0");
        let send = || {
            self.run();
            Ok(())
        };
        let receive = || {
            work();
            Ok(())
        };

        std::thread::scope(|scope| {
            let _ends_plant = EndsPlant(self);
            scope.spawn(|| lab.namespace(Side::Sender).run(send).unwrap());
            lab.namespace(Side::Receiver).run(receive).unwrap();
        });
    }

    /// Sends all the flows of both devices, until it is over.
    fn run(&self) {
        let sockets = [A, B].map(|device| UdpSocket::bind((device.address(), 0)).unwrap());
        let mut sequences = [[0u32; 3]; 2];
        let start = Instant::now();
        let epoch =
            clock::tai().as_nanos() as u64 / 1_000_000 / self.frame_millis * self.frame_millis;
        let line_millis = self.frame_millis / 5;
        let mut has_video = true;

        for millisecond in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            let due = Duration::from_millis(millisecond);
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            let frame = millisecond / self.frame_millis;
            let within = millisecond % self.frame_millis;
            if within == 0 {
                has_video = !self.video_is_off.load(SeqCst);
            }

            for (index, device) in [A, B].into_iter().enumerate() {
                for flow in [Data, Audio, Video] {
                    let sequence = &mut sequences[index][flow as usize - 1];
                    let frame_ticks = 90 * (epoch + millisecond - within);
                    let line = within / line_millis;
                    let (payload, ticks, marker, also_to) = match flow {
                        Video
                            if has_video
                                && within.is_multiple_of(line_millis)
                                && line < HEIGHT as u64 =>
                        {
                            (
                                video_payload(device, frame, line, *sequence),
                                frame_ticks,
                                line + 1 == HEIGHT as u64,
                                Some(Device::SHARED_GROUP),
                            )
                        }
                        Audio => (
                            audio_payload(device, millisecond),
                            48 * (epoch + millisecond),
                            false,
                            Some(device.unicast()),
                        ),
                        Data if within == 0 => (
                            data_payload(device, frame, *sequence),
                            frame_ticks,
                            true,
                            None,
                        ),
                        _ => continue,
                    };

                    let first_word = 0x8060_0000 | u32::from(marker) << 23 | *sequence & 0xffff;
                    let ssrc = 16 * device as u32 + flow as u32;
                    let header = [first_word, ticks as u32, ssrc].map(u32::to_be_bytes);
                    let packet = [header.concat(), payload].concat();
                    *sequence += 1;
                    for to in [device.group(flow)].into_iter().chain(also_to) {
                        sockets[index].send_to(&packet, to).unwrap();
                    }
                }
            }
        }
    }
}

/// Ends the plant when a test does, even by a panic.
struct EndsPlant<'a>(&'a Plant);

impl Drop for EndsPlant<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// A picture, a sample or an ancillary packet that is just as its device sent it.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Item {
    device: Device,
    number: i64,
}

/// A stretch of a flow in which each item follows the one before, or in which none is exact.
#[derive(Debug, PartialEq)]
struct Run {
    first: Option<Item>,
    length: usize,
}

impl Run {
    fn device(&self) -> Option<Device> {
        self.first.map(|item| item.device)
    }

    /// The item that would continue it.
    fn next(&self) -> Option<Item> {
        self.first.map(|Item { device, number }| Item {
            device,
            number: (number + self.length as i64) % SAMPLE_CYCLE,
        })
    }
}

/// Cuts a flow into runs, from its first exact item on.
fn runs_of(items: impl Iterator<Item = Option<Item>>) -> Vec<Run> {
    let mut runs = Vec::<Run>::new();
    for item in items.skip_while(Option::is_none) {
        match runs.last_mut() {
            Some(run) if run.next() == item => run.length += 1,
            _ => runs.push(Run {
                first: item,
                length: 1,
            }),
        }
    }
    runs
}

fn read_picture(record: &[u8]) -> Option<Item> {
    let (luma, chroma) = record[b"FRAME\n".len()..].split_at(WIDTH * HEIGHT);
    let (blue, red) = chroma.split_at(chroma.len() / 2);
    let flat = |plane: &[u8]| {
        let is_flat = plane.iter().all(|&level| level == plane[0]);
        is_flat.then_some(i64::from(plane[0]))
    };
    Some(Item {
        device: Device::numbered(flat(blue)?)?,
        number: flat(red)? << 8 | flat(luma)?,
    })
}

fn read_sample(bytes: &[u8]) -> Option<Item> {
    let level =
        |at: usize| i64::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], 0, 0, 0, 0, 0]);
    let is_one_device = level(3) % DEVICE_LEVEL == 0;
    Some(Item {
        device: Device::numbered(level(3) / DEVICE_LEVEL).filter(|_| is_one_device)?,
        number: level(0),
    })
}

fn read_data(line: &Value) -> Option<Item> {
    let word = |index: usize| line["data"][index].as_i64();
    Some(Item {
        device: Device::numbered(word(0)?)?,
        number: word(1)? << 8 | word(2)?,
    })
}

/// A studio whose one channel receives all of device A's flows at first, and writes each to a file.
struct Rig<'a> {
    outcome: Outcome<'a>,
    studio: Studio,
    plant: &'a Plant,
}

impl Rig<'_> {
    fn patch(&self, flow: Flow, mut body: Value) {
        let format = ["video", "audio", "data"][flow as usize - 1];
        let receivers = self.studio.get("x-nmos/node/v1.3/receivers");
        let mut all = receivers.as_array().unwrap().iter();
        let receiver = all.find(|found| found["format"] == format!("urn:x-nmos:format:{format}"));
        let id = receiver.unwrap()["id"].as_str().unwrap();

        body["activation"] = json!({"mode": "activate_immediate"});
        let path = format!("x-nmos/connection/v1.1/single/receivers/{id}/staged");
        let reply = self.studio.ask("PATCH", &path, &body.to_string());
        assert_eq!(reply.status, 200, "{}", reply.body);
    }

    fn connect(&self, flow: Flow, to: SocketAddrV4, source: Option<Device>) {
        let file = json!({"type": "application/sdp", "data": sdp(&[(flow, to)], source)});
        self.patch(flow, json!({"master_enable": true, "transport_file": file}));
    }

    /// Connects a flow to a device's group, and waits until that is what is written.
    fn switch(&self, flow: Flow, device: Device) {
        self.connect(flow, device.group(flow), None);
        self.outcome.await_device(flow, device);
    }

    /// Disables a flow, and waits until its group has been left.
    fn stop(&self, flow: Flow, device: Device) {
        self.patch(flow, json!({"master_enable": false}));
        self.outcome.await_leaving(device.group(flow));
    }

    fn await_alarm(&self, text: &str, is_raised: bool) {
        self.studio.wait_for("in", |channel| {
            channel["alarms"].to_string().contains(text) == is_raised
        });
    }
}

/// What a receiver in the lab has written and joined.
struct Outcome<'a> {
    lab: &'a Lab,
}

impl Outcome<'_> {
    /// What has been written of a flow so far.
    fn runs(&self, flow: Flow) -> Vec<Run> {
        let name = ["got.y4m", "got.wav", "got.jsonl"][flow as usize - 1];
        let bytes = std::fs::read(self.lab.path(name)).unwrap_or_default();
        let find = |text: &[u8]| bytes.windows(text.len()).position(|found| found == text);

        match flow {
            Video => {
                let records = &bytes[find(b"FRAME\n").unwrap_or(bytes.len())..];
                let size = b"FRAME\n".len() + 2 * WIDTH * HEIGHT;
                runs_of(records.chunks_exact(size).map(read_picture))
            }
            Audio => {
                let start = find(b"data").map_or(bytes.len(), |chunk| chunk + 8);
                runs_of(bytes[start..].chunks_exact(6).map(read_sample))
            }
            Data => {
                let lines = serde_json::Deserializer::from_slice(&bytes).into_iter();
                runs_of(lines.map_while(Result::ok).map(|line| read_data(&line)))
            }
        }
    }

    /// Waits until a flow ends in two frames from this device.
    fn await_device(&self, flow: Flow, device: Device) {
        let length = if flow == Audio { 2 * FRAME_SAMPLES } else { 2 };
        eventually(&format!("the {flow:?} of {device:?}"), || {
            let last = self.runs(flow).pop();
            last.is_some_and(|run| run.device() == Some(device) && run.length >= length)
        });
    }

    /// Waits until so many more frames of a flow have been written.
    fn await_frames(&self, flow: Flow, frames: usize) {
        let written = || self.runs(flow).iter().map(|run| run.length).sum::<usize>();
        let wanted = written() + frames * if flow == Audio { FRAME_SAMPLES } else { 1 };
        eventually(&format!("more {flow:?}"), || written() >= wanted);
    }

    fn await_leaving(&self, group: SocketAddrV4) {
        eventually(&format!("{group} to be left"), || !self.has_joined(group));
    }

    fn has_joined(&self, group: SocketAddrV4) -> bool {
        let groups = self.lab.run("ip -4 maddr show dev veth1").stdout;
        let mut words = groups.split_whitespace();
        words.any(|word| word == group.ip().to_string())
    }

    /// Fails unless a flow, up to a moment after now, is exactly what one device sent.
    #[track_caller]
    fn assert_untouched(&self, flow: Flow, device: Device) {
        self.await_frames(flow, 2);
        let runs = self.runs(flow);
        assert!(
            runs.len() == 1 && runs[0].device() == Some(device),
            "{flow:?}: {runs:?}"
        );
    }

    /// Fails unless a flow is from these devices in turn, with nothing lost or doubled between.
    #[track_caller]
    fn assert_clean_cuts(&self, flow: Flow, devices: &[Device]) {
        let runs = self.runs(flow);
        let found: Vec<_> = runs.iter().map(Run::device).collect();
        let number = |item: Option<Item>| item.map(|item| item.number);
        assert!(
            found.iter().copied().eq(devices.iter().copied().map(Some))
                && runs
                    .windows(2)
                    .all(|pair| number(pair[0].next()) == number(pair[1].first)),
            "{flow:?}: {runs:?}"
        );
    }
}

fn in_studio(backend: &str, test: impl FnOnce(&Rig) + Send) {
    let lab = need!(Lab::veth(1500));
    lab.write(
        "a.sdp",
        sdp(
            &[Video, Audio, Data].map(|flow| (flow, A.group(flow))),
            None,
        ),
    );
    lab.write(
        "s.toml",
        format!(
            "version = 1\n[[channel]]\nname = 'in'\nfrom = 'a.sdp'\niface = 'veth1'\n\
             backend = '{backend}'\nmax_delay = 1000\nto = ['got.y4m', 'got.wav', 'got.jsonl']\n"
        ),
    );

    let plant = Plant::at(FRAME_MILLIS);
    plant.run_beside(&lab, || {
        let mut rig = Rig {
            outcome: Outcome { lab: &lab },
            studio: Studio::start(&lab),
            plant: &plant,
        };
        for flow in [Video, Audio, Data] {
            rig.outcome.await_device(flow, A);
        }
        let port = rig.studio.get("api/channels/in")["receiver"]["port"].to_string();
        assert_eq!(port.contains("AF_XDP"), backend == "xdp", "{port}");

        test(&rig);
        rig.studio.stop();
    });
}

fn switch_each_flow(rig: &Rig) {
    rig.switch(Video, B);
    rig.outcome.await_leaving(A.group(Video));
    assert!(rig.outcome.has_joined(B.group(Video)));
    rig.outcome.assert_untouched(Audio, A);
    rig.outcome.assert_untouched(Data, A);

    for flow in [Data, Audio] {
        rig.switch(flow, B);
        rig.outcome.await_leaving(A.group(flow));
    }
    rig.outcome.await_frames(Video, 2);
    rig.outcome.assert_clean_cuts(Video, &[A, B]);
    rig.outcome.assert_clean_cuts(Data, &[A, B]);

    // The two devices' samples are mixed for a moment, and none is lost.
    let audio = rig.outcome.runs(Audio);
    let [before, fade @ .., after] = &audio[..] else {
        panic!("{audio:?}");
    };
    let fade_length: usize = fade.iter().map(|run| run.length).sum();
    let skipped = after.first.unwrap().number - before.next().unwrap().number;
    assert!((48..=FRAME_SAMPLES).contains(&fade_length), "{audio:?}");
    assert_eq!(skipped, fade_length as i64, "{audio:?}");

    let status = rig.studio.get("api/channels/in");
    assert_eq!(status["receiver"]["packets_lost"], 0, "{status}");
}

#[test]
fn switching_one_flow_loses_nothing_of_any_on_udp() {
    in_studio("udp", switch_each_flow);
}

#[test]
fn switching_one_flow_loses_nothing_of_any_on_af_xdp() {
    in_studio("xdp", switch_each_flow);
}

fn stop_and_start_audio_and_data(rig: &Rig) {
    for flow in [Audio, Data] {
        rig.stop(flow, A);
    }
    rig.outcome.await_frames(Video, 2);
    for flow in [Audio, Data] {
        rig.switch(flow, B);
    }
    rig.outcome.assert_untouched(Video, A);
}

#[test]
fn the_video_is_exact_while_the_other_flows_stop_and_start_on_udp() {
    in_studio("udp", stop_and_start_audio_and_data);
}

#[test]
fn the_video_is_exact_while_the_other_flows_stop_and_start_on_af_xdp() {
    in_studio("xdp", stop_and_start_audio_and_data);
}

fn stop_and_start_video(rig: &Rig) {
    // First its sender stops, and the last picture is held for as long as the audio goes on.
    rig.plant.video_is_off.store(true, SeqCst);
    eventually("held pictures", || rig.outcome.runs(Video).len() > 3);
    let runs = rig.outcome.runs(Video);
    let last = runs[0].next().map(|item| Item {
        number: item.number - 1,
        ..item
    });
    assert!(runs[1..].iter().all(|run| run.first == last), "{runs:?}");
    rig.plant.video_is_off.store(false, SeqCst);
    rig.outcome.await_device(Video, A);

    rig.outcome.assert_untouched(Audio, A);
    rig.outcome.assert_untouched(Data, A);

    // Audio alone crosses the bus in short blocks, which a busy machine can make a reader miss. So
    // that it is exact is tested with no bus, below.
    rig.stop(Video, A);
    rig.outcome.await_frames(Audio, 2);
    rig.switch(Video, B);
    rig.outcome.await_device(Audio, A);
}

#[test]
fn the_audio_is_exact_while_an_sdp_file_takes_the_video_away_and_gives_another() {
    let lab = need!(Lab::veth(1500));
    let plant = Plant::at(40);
    let describe = |video: Option<Device>| {
        let video = video.map(|device| (Video, device.group(Video)));
        let others = [Audio, Data].map(|flow| (flow, A.group(flow)));
        let flows: Vec<_> = video.into_iter().chain(others).collect();
        let text = sdp(&flows, None).replace("exactframerate=10", "exactframerate=25");
        lab.write("next.sdp", text);
        std::fs::rename(lab.path("next.sdp"), lab.path("s.sdp")).unwrap();
    };

    plant.run_beside(&lab, || {
        let outcome = Outcome { lab: &lab };
        describe(Some(A));
        let receiver = lab.start(
            "grainline receive --sdp s.sdp --iface veth1 --max-delay 1000 --queue 500 \
             --to got.wav got.jsonl --json",
        );
        outcome.await_device(Audio, A);

        describe(None);
        outcome.await_leaving(A.group(Video));
        outcome.await_frames(Audio, 2);
        describe(Some(B));
        eventually("the new group", || outcome.has_joined(B.group(Video)));
        outcome.await_frames(Audio, 4);

        outcome.assert_untouched(Audio, A);
        outcome.assert_untouched(Data, A);
        let report = receiver.interrupt();
        report.assert_keys(json!({"format": "32x4p25", "packets_lost": 0}));
        assert_eq!(report.stderr.matches("listening on").count(), 3, "{report}");
    });
}

#[test]
fn the_audio_goes_on_while_the_video_stops_and_starts_on_udp() {
    in_studio("udp", stop_and_start_video);
}

#[test]
fn the_audio_goes_on_while_the_video_stops_and_starts_on_af_xdp() {
    in_studio("xdp", stop_and_start_video);
}

fn switch_the_source_of_one_group(rig: &Rig) {
    let sources = || {
        let filters = rig.outcome.lab.run("cat /proc/net/mcfilter").stdout;
        [A, B].map(|device| filters.contains(&format!("{:#010x}", device.address().to_bits())))
    };

    rig.connect(Video, Device::SHARED_GROUP, Some(A));
    rig.outcome.await_leaving(A.group(Video));
    assert_eq!(sources(), [true, false]);

    rig.connect(Video, Device::SHARED_GROUP, Some(B));
    rig.outcome.await_device(Video, B);
    eventually("the old source to be left", || sources() == [false, true]);
    rig.outcome.assert_clean_cuts(Video, &[A, B]);
    rig.outcome.assert_untouched(Audio, A);
}

#[test]
fn a_switch_within_one_group_leaves_the_old_source_on_udp() {
    in_studio("udp", switch_the_source_of_one_group);
}

#[test]
fn a_switch_within_one_group_leaves_the_old_source_on_af_xdp() {
    in_studio("xdp", switch_the_source_of_one_group);
}

fn switch_to_flows_that_cannot_be_had(rig: &Rig) {
    let squatter = UdpSocket::bind(B.unicast()).unwrap();
    rig.connect(Audio, B.unicast(), None);
    rig.await_alarm("the new audio cannot be joined", true);
    assert!(!rig.outcome.has_joined(A.group(Audio)));

    // Another flow can be switched meanwhile.
    rig.switch(Data, B);
    drop(squatter);
    rig.outcome.await_device(Audio, B);
    rig.await_alarm("cannot be joined", false);

    // Nothing is sent to this group, so the next switch comes while the receiver still waits for it.
    let silent = SocketAddrV4::new(Ipv4Addr::new(239, 1, 9, 9), PORT);
    rig.connect(Audio, silent, None);
    eventually("the silent group", || rig.outcome.has_joined(silent));
    rig.switch(Audio, A);
    rig.outcome.await_leaving(silent);

    rig.outcome.assert_untouched(Video, A);
    rig.outcome.assert_clean_cuts(Data, &[A, B]);
}

#[test]
fn a_flow_that_cannot_be_joined_or_is_silent_harms_no_other_on_udp() {
    in_studio("udp", switch_to_flows_that_cannot_be_had);
}

#[test]
fn a_flow_that_cannot_be_joined_or_is_silent_harms_no_other_on_af_xdp() {
    in_studio("xdp", switch_to_flows_that_cannot_be_had);
}

/// Subscribes to video and audio, and then to the same video and other audio. Whatever `send` has
/// made a port drop on the way must be counted once, by `count`.
fn assert_drops_are_counted_once(
    backend: BackendChoice,
    send: fn(&UdpSocket, SocketAddrV4),
    count: fn(PortDrops) -> u64,
    source: Option<Device>,
) {
    let lab = need!(Lab::veth(1500));
    let socket = lab
        .namespace(Side::Sender)
        .run(|| Ok(UdpSocket::bind((A.address(), 0))));
    let socket = socket.unwrap().unwrap();
    let flows = |audio: Device| {
        let text = sdp(
            &[(Video, A.group(Video)), (Audio, audio.group(Audio))],
            source,
        );
        Description::parse(&text).unwrap()
    };
    let network = Network {
        interfaces: vec!["veth1".to_owned()],
        backend,
        ..Network::default()
    };

    let inside = || {
        let mut incoming = Incoming::new(network, 1);
        let old = incoming.subscribe(&flows(A))?;
        let drop_some = |subscription: &Subscription, to| {
            let before = count(subscription.drops());
            eventually("a drop", || {
                send(&socket, to);
                count(subscription.drops()) > before
            });
        };
        drop_some(&old, A.group(Video));
        drop_some(&old, A.group(Audio));

        let new = incoming.follow(&old.holdings(), &flows(B), Load::default())?;
        drop_some(&old, A.group(Video));
        drop_some(&new, B.group(Audio));

        // Packets may still be on their way, so the counts are read until they agree.
        let beyond = |one: &Subscription, other: &Subscription| {
            count(one.holdings().drops_beyond(&other.holdings()))
        };
        eventually("the same total whether the switch is made or not", || {
            count(new.drops()) + beyond(&old, &new) == count(old.drops()) + beyond(&new, &old)
        });
        assert!(beyond(&old, &new) > 0 && beyond(&old, &new) < count(old.drops()));
        Ok(())
    };
    lab.namespace(Side::Receiver).run(inside).unwrap();
}

#[test]
fn a_switch_neither_loses_nor_doubles_what_the_steering_has_filtered() {
    let send_one = |socket: &UdpSocket, to| _ = socket.send_to(&[0; 100], to).unwrap();
    assert_drops_are_counted_once(
        BackendChoice::Xdp,
        send_one,
        |drops| drops.filtered,
        Some(B),
    );
}

#[test]
fn a_switch_neither_loses_nor_doubles_what_sockets_have_had_no_room_for() {
    // Nothing reads the sockets, so some hundreds of these fill one.
    let send_many = |socket: &UdpSocket, to| {
        for _ in 0..100 {
            socket.send_to(&[0; 60_000], to).unwrap();
        }
    };
    assert_drops_are_counted_once(BackendChoice::Udp, send_many, |drops| drops.overflow, None);
}
