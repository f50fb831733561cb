//! The verdicts of `grainline analyze`, on a clean capture that is spoilt in one known way.

use grainline_tests::Lab;
use serde_json::{Value, json};

const VIDEO: u16 = 5004;
const AUDIO: u16 = 5006;
const DATA: u16 = 5008;
const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1_000_000_000;
/// The ticks in a frame at 50 Hz.
const FRAME: u32 = 1800;
/// Where the RTP header starts in an untagged Ethernet frame.
pub const RTP: usize = 42;

#[derive(Clone)]
pub struct Packet {
    pub nanos: i64,
    pub bytes: Vec<u8>,
}

impl Packet {
    fn port(&self) -> u16 {
        u16::from_be_bytes([self.bytes[36], self.bytes[37]])
    }

    fn timestamp(&self) -> u32 {
        u32::from_be_bytes(self.bytes[RTP + 4..RTP + 8].try_into().unwrap())
    }

    pub fn add_ticks(&mut self, ticks: i32) {
        let timestamp = self.timestamp().wrapping_add_signed(ticks);
        self.bytes[RTP + 4..RTP + 8].copy_from_slice(&timestamp.to_be_bytes());
    }
}

/// What our sender wrote to `s.pcap`, with its SDP as `s.sdp`.
pub struct Clean {
    pub lab: Lab,
    pub packets: Vec<Packet>,
}

impl Clean {
    /// Twenty frames at 50 Hz, with audio and timecode.
    fn new() -> Self {
        Self::of("--format 320x180p50 --audio tone --timecode 10:00:00:00 --frames 20")
    }

    /// Colour bars, sent with these options.
    pub fn of(options: &str) -> Self {
        let lab = Lab::offline();
        lab.run(&format!(
            "grainline send --from bars {options} --to 239.1.1.1:5004 --sdp s.sdp --pcap s.pcap"
        ));

        let file = lab.read("s.pcap");
        let mut rest = &file[24..];
        let mut packets = Vec::new();
        while let Some(header) = rest.split_off(..16) {
            let word = |at: usize| u32::from_le_bytes(header[at..at + 4].try_into().unwrap());
            packets.push(Packet {
                nanos: i64::from(word(0)) * SECOND + i64::from(word(4)),
                bytes: rest.split_off(..word(8) as usize).unwrap().to_vec(),
            });
        }
        Self { lab, packets }
    }

    /// Changes each packet to `port`, given its time in milliseconds. False drops it.
    pub fn with(&self, port: u16, mut change: impl FnMut(&mut Packet, i64) -> bool) -> Vec<Packet> {
        let mut packets = self.packets.clone();
        let start = packets[0].nanos;
        packets.retain_mut(|packet| {
            let millis = (packet.nanos - start) / MILLISECOND;
            packet.port() != port || change(packet, millis)
        });
        packets.sort_by_key(|packet| packet.nanos);
        packets
    }

    pub fn delayed(&self, port: u16, nanos: i64) -> Vec<Packet> {
        self.with(port, |packet, _| {
            packet.nanos += nanos;
            true
        })
    }

    /// The number of the frame that a video packet is of.
    fn frame_of(&self, packet: &Packet) -> u32 {
        let first = self.packets.iter().find(|first| first.port() == VIDEO);
        packet.timestamp().wrapping_sub(first.unwrap().timestamp()) / FRAME
    }

    fn write(&self, packets: &[Packet]) {
        let mut file = self.lab.read("s.pcap")[..24].to_vec();
        for Packet { nanos, bytes } in packets {
            let length = bytes.len() as i64;
            for word in [nanos / SECOND, nanos % SECOND, length, length] {
                file.extend((word as u32).to_le_bytes());
            }
            file.extend(bytes);
        }
        self.lab.write("a.pcap", file);
    }

    pub fn analyse(&self, packets: &[Packet], options: &str) -> Value {
        self.write(packets);
        self.analyse_file("a.pcap", options)
    }

    /// Runs with `--strict`, and checks that the status and the banner go with the result.
    pub fn analyse_file(&self, name: &str, options: &str) -> Value {
        let run = self.lab.run(&format!(
            "grainline analyze {name} --strict --json --html r.html {options} && s=0 || s=$?; echo $s >status"
        ));
        let found = run.json();

        let (status, banner) = if found["result"] == "pass" {
            ("0", "good")
        } else {
            ("3", "bad")
        };
        assert_eq!(self.lab.text("status").trim(), status, "{run}");
        assert!(
            self.lab
                .text("r.html")
                .contains(&format!("id=verdict class={banner}"))
        );
        found
    }
}

pub fn flow(found: &Value, port: u16) -> &Value {
    let mut flows = found["flows"].as_array().unwrap().iter();
    flows
        .find(|flow| flow["destination"] == format!("239.1.1.1:{port}"))
        .unwrap()
}

#[track_caller]
pub fn assert_result(found: &Value, result: &str, words: &str) {
    let verdict = found["verdict"].as_str().unwrap();
    assert!(
        found["result"] == result && verdict.contains(words),
        "{verdict}"
    );
}

/// Checks that the flow to `port` is the only one with faults, and when this one began.
#[track_caller]
fn assert_fault(found: &Value, port: u16, fault: &str, seconds: f64, words: &str) {
    assert_result(found, "fail", words);
    assert_result(
        found,
        "fail",
        &format!("Faults in 1 of 3 flows: 239.1.1.1:{port}"),
    );

    let mut events = found["timeline"].as_array().unwrap().iter();
    let event = events.find(|event| event["fault"] == fault);
    let time = event.and_then(|event| event["seconds"].as_f64());
    assert!(
        time.is_some_and(|time| (time - seconds).abs() < 0.025),
        "{}",
        found["timeline"]
    );
}

#[test]
fn a_wide_sender_may_be_most_of_a_frame_ahead_of_its_troff() {
    let clean = Clean::of("--format 576i50 --pace wide --frames 3");
    let found = clean.analyse_file("s.pcap", "--sdp s.sdp");
    assert_result(&found, "pass", "pacing is wide");
}

#[test]
fn skips_repeats_and_silences_are_faults_with_their_times() {
    let clean = Clean::new();
    assert_result(
        &clean.analyse(&clean.packets, "--sdp s.sdp"),
        "pass",
        "No fault in 3 flows",
    );

    // The sequence numbers stay unbroken.
    for (port, ticks, fault, words) in [
        (VIDEO, 2 * FRAME as i32, "skip", "skips 2 frames"),
        (VIDEO, -(FRAME as i32), "repeat", "repeats"),
        (VIDEO, 500, "uneven_step", "off its frame rate"),
        (AUDIO, 96, "skip", "skips 96 samples"),
        (AUDIO, -48, "repeat", "repeats"),
        (DATA, FRAME as i32, "skip", "skips 1 frame"),
    ] {
        let packets = clean.with(port, |packet, millis| {
            let is_later = if port == VIDEO {
                clean.frame_of(packet) >= 10
            } else {
                millis >= 200
            };
            packet.add_ticks(if is_later { ticks } else { 0 });
            true
        });
        assert_fault(&clean.analyse(&packets, ""), port, fault, 0.2, words);
    }

    for port in [VIDEO, AUDIO, DATA] {
        for (silence, fault, seconds, words) in [
            (0..100, "late_start", 0.1, "starts late"),
            (200..300, "pause", 0.195, "pauses"),
            (200..500, "stop", 0.195, "stops"),
        ] {
            let packets = clean.with(port, |_, millis| !silence.contains(&millis));
            assert_fault(&clean.analyse(&packets, ""), port, fault, seconds, words);
        }
    }
}

#[test]
fn missing_pixels_and_wrong_markers_are_faults_unless_the_capture_explains_them() {
    const MARKER: u8 = 0x80;
    let clean = Clean::new();
    let in_tenth = |packet: &Packet| packet.port() == VIDEO && clean.frame_of(packet) == 10;

    // One packet is left out, and the later ones are numbered as if it had never been.
    let mut place = 0;
    let short = clean.with(VIDEO, |packet, _| {
        place += u32::from(in_tenth(packet));
        if place > 20 {
            let bytes = &mut packet.bytes;
            let places = [RTP + 12, RTP + 13, RTP + 2, RTP + 3];
            let number = u32::from_be_bytes(places.map(|at| bytes[at])).wrapping_sub(1);
            for (at, byte) in places.into_iter().zip(number.to_be_bytes()) {
                bytes[at] = byte;
            }
        }
        place != 20
    });
    let found = clean.analyse(&short, "--require wide");
    assert_fault(
        &found,
        VIDEO,
        "incomplete_frame",
        0.2,
        "1 frame with pixels missing",
    );
    assert_result(&found, "fail", "--require is not met");

    for marker in [0, MARKER] {
        let packets = clean.with(VIDEO, |packet, _| {
            if in_tenth(packet) {
                packet.bytes[RTP + 1] = packet.bytes[RTP + 1] & !MARKER | marker;
            }
            true
        });
        assert_fault(
            &clean.analyse(&packets, ""),
            VIDEO,
            "marker",
            0.22,
            "1 frame with a missing",
        );
    }

    // The capture cuts two frames, loses one marker, and has another after the next frame's start.
    let mut packets = clean.packets[30..clean.packets.len() - 30].to_vec();
    packets.retain(|packet| packet.port() == VIDEO);
    let ends: Vec<_> = (0..packets.len())
        .filter(|&index| packets[index].bytes[RTP + 1] & MARKER != 0)
        .collect();
    let (before, after) = packets.split_at_mut(ends[5] + 1);
    std::mem::swap(&mut before[ends[5]].bytes, &mut after[0].bytes);
    packets.remove(ends[10]);
    let timeline = clean.analyse(&packets, "")["timeline"].to_string();
    assert!(
        timeline.contains("loss")
            && !timeline.contains("marker")
            && !timeline.contains("incomplete"),
        "{timeline}"
    );
}

#[test]
fn too_little_of_a_flow_or_of_each_packet_is_named() {
    let clean = Clean::new();
    let mut seen = 0;
    let one_packet = clean.with(AUDIO, |_, _| {
        seen += 1;
        seen == 1
    });
    assert_result(
        &clean.analyse(&one_packet, ""),
        "incomplete",
        "too few packets",
    );

    for length in [10, 30, 40] {
        clean
            .lab
            .run(&format!("editcap -s {length} s.pcap snapped.pcap"));
        assert_result(
            &clean.analyse_file("snapped.pcap", ""),
            "incomplete",
            "snap length; capture at least 128",
        );
    }

    // Only the short packet that ends each frame is whole.
    let mut sizes = clean
        .packets
        .iter()
        .filter(|packet| packet.port() == VIDEO)
        .map(|packet| packet.bytes.len());
    let length = sizes.next().unwrap() - 1;
    clean
        .lab
        .run(&format!("editcap -s {length} s.pcap snapped.pcap"));
    for (name, has_picture) in [("s.pcap", true), ("snapped.pcap", false)] {
        clean.analyse_file(name, "");
        assert_eq!(clean.lab.text("r.html").contains("image/png"), has_picture);
    }
}

#[test]
fn a_stop_lasts_until_the_capture_ends() {
    let clean = Clean::new();
    let found = clean.analyse(&clean.with(AUDIO, |_, millis| millis < 100), "");
    let until = found["timeline"][0]["until_seconds"].as_f64().unwrap();
    assert!((until - 0.4).abs() < 0.01, "{until}");
}

#[test]
fn a_path_that_dies_is_a_fault_and_one_that_lags_is_not() {
    let clean = Clean::new();
    let with_second_path = |frames: u32| {
        let mut packets = clean.packets.clone();
        for packet in &clean.packets {
            if packet.port() == VIDEO && clean.frame_of(packet) < frames {
                let mut copy = packet.clone();
                copy.bytes[33] = 2;
                copy.nanos += 60 * MILLISECOND;
                packets.push(copy);
            }
        }
        packets.sort_by_key(|packet| packet.nanos);
        clean.analyse(&packets, "--clock free")
    };

    assert_result(&with_second_path(20), "pass", "No fault in 4 flows");
    assert_result(
        &with_second_path(10),
        "fail",
        "1 of 4 flows: 239.1.1.2:5004 stops",
    );
}

#[test]
fn a_late_flow_is_blamed_only_when_the_clock_is_known() {
    let clean = Clean::new();

    let late = clean.delayed(VIDEO, 105 * MILLISECOND);
    let found = clean.analyse(&late, "");
    assert_fault(&found, VIDEO, "latency", 0.125, "comes late");
    assert_eq!(flow(&found, VIDEO)["clock"], "ptp");

    let alone: Vec<_> = late
        .into_iter()
        .filter(|packet| packet.port() == VIDEO)
        .collect();
    assert_result(&clean.analyse(&alone, ""), "incomplete", "give --clock");
    assert_result(&clean.analyse(&alone, "--clock ptp"), "fail", "comes late");
    assert_result(&clean.analyse(&alone, "--clock free"), "pass", "Not judged");

    let future = clean.with(VIDEO, |packet, _| {
        packet.add_ticks(900);
        true
    });
    assert_fault(
        &clean.analyse(&future, "--clock ptp"),
        VIDEO,
        "future",
        0.02,
        "in the future",
    );

    let offset = |found: &Value| {
        let mut offsets = found["offsets"].as_array().unwrap().iter();
        let audio = offsets.find(|offset| offset["destination"] == "239.1.1.1:5006");
        audio.unwrap()["offset_us"].as_f64().unwrap()
    };
    let late = clean.delayed(AUDIO, 40 * MILLISECOND);
    let found = clean.analyse(&late, "--clock ptp");
    assert_fault(&found, AUDIO, "latency", 0.04, "latency of up to 41");
    let added = offset(&found) - offset(&clean.analyse(&clean.packets, ""));
    assert!((added - 40_000.0).abs() < 1.0, "{added}");
    assert_result(
        &clean.analyse(&late, "--max-audio-latency 42ms"),
        "pass",
        "",
    );
    assert_result(
        &clean.analyse(&clean.packets, "--max-video-latency 100us"),
        "fail",
        "comes late",
    );

    let unlocked = clean.with(AUDIO, |packet, _| {
        packet.add_ticks(1 << 30);
        true
    });
    assert_result(
        &clean.analyse(&unlocked, ""),
        "fail",
        "5006 has timestamps that are not locked",
    );
    clean
        .lab
        .run("sed '/^m=audio/,/^m=video/s/direct=0/direct=1073741824/' s.sdp >offset.sdp");
    assert_result(&clean.analyse(&unlocked, "--sdp offset.sdp"), "pass", "");
}

#[test]
fn each_frame_is_judged_and_drift_is_measured() {
    let clean = Clean::new();
    let mut burst = None;
    let packets = clean.with(VIDEO, |packet, _| {
        if clean.frame_of(packet) == 7 {
            packet.nanos = *burst.get_or_insert(packet.nanos);
        }
        true
    });
    let found = clean.analyse(&packets, "");
    assert_fault(&found, VIDEO, "pacing", 0.14, "is not paced");
    let video = flow(&found, VIDEO);
    assert_eq!([&video["frames_narrow"], &video["frames_none"]], [19, 1]);

    // The capture's clock runs 50 ppm fast.
    let mut packets = clean.packets.clone();
    for packet in &mut packets {
        packet.nanos += (packet.nanos - clean.packets[0].nanos) / 20_000;
    }
    let found = clean.analyse(&packets, "");
    for port in [VIDEO, AUDIO, DATA] {
        let drift = flow(&found, port)["drift_ppm"].as_f64().unwrap();
        assert!((drift + 50.0).abs() < 0.1, "{drift}");
    }
}

#[test]
fn an_sdp_that_is_not_kept_to_is_a_fault() {
    let clean = Clean::new();
    for (edit, words) in [
        ("s/width=320/width=640/", "5004 does not match its SDP"),
        ("s/ptime:1/ptime:0.125/", "5006 does not match its SDP"),
        (
            "s/AVP 97/AVP 98/; s/:97 /:98 /",
            "5006 does not match its SDP",
        ),
        ("/source-filter/s/192.0.2.1/192.0.2.9/", "Faults in 3 of 3"),
        (
            "s/audio 5006/audio 5008/; s/video 5008/video 5006/",
            "Faults in 2 of 3",
        ),
        ("s/audio 5006/audio 6000/", "239.1.1.1:6000 is absent"),
    ] {
        clean.lab.run(&format!("sed '{edit}' s.sdp >other.sdp"));
        assert_result(
            &clean.analyse_file("s.pcap", "--sdp other.sdp"),
            "fail",
            words,
        );
    }
}

#[test]
fn a_poor_capture_neither_passes_nor_blames_the_flows() {
    let clean = Clean::new();
    let assert_incomplete = |name: &str, words: &str| {
        assert_result(&clean.analyse_file(name, ""), "incomplete", words);
        let gated = clean
            .lab
            .start(&format!("grainline analyze {name} --require wide"));
        gated.finish().assert_fails(3, "the capture cannot show");
    };

    clean
        .lab
        .run("head -c -10 s.pcap >cut.pcap; editcap -s 50 s.pcap snapped.pcap");
    assert_incomplete("cut.pcap", "cut short or damaged");
    assert_incomplete("snapped.pcap", "headers are cut off");

    let mut coarse = clean.packets.clone();
    coarse
        .iter_mut()
        .for_each(|packet| packet.nanos -= packet.nanos % (4 * MILLISECOND));
    clean.write(&coarse);
    assert_incomplete("a.pcap", "only to 4.00 ms");

    let mut stepped = clean.packets.clone();
    stepped[clean.packets.len() / 2..]
        .iter_mut()
        .for_each(|packet| packet.nanos -= 30 * MILLISECOND);
    clean.write(&stepped);
    assert_incomplete("a.pcap", "go backward");

    // A pcapng statistics block says that the capturing program dropped the five that are missing.
    let mut lossy = clean.packets.clone();
    lossy.drain(1000..1005);
    assert_result(&clean.analyse(&lossy, ""), "fail", "lost");
    clean.lab.run("editcap -F pcapng a.pcap dropped.pcapng");
    let statistics = [5, 40, 0, 0, 0, 5 | 8 << 16, 5, 0, 0, 40].map(u32::to_le_bytes);
    let file = [&clean.lab.read("dropped.pcapng"), statistics.as_flattened()].concat();
    clean.lab.write("dropped.pcapng", file);
    assert_incomplete("dropped.pcapng", "itself dropped 5 packets");
}

/// What a report concludes about each flow.
fn conclusions(found: &Value) -> Vec<Value> {
    let keys = [
        "holds",
        "faults",
        "pacing",
        "cinst_max",
        "vrx_max",
        "latency_us",
        "types",
        "frames_narrow",
    ];
    let of_flow = |port| keys.map(|key| flow(found, port)[key].clone());
    [VIDEO, AUDIO, DATA]
        .into_iter()
        .flat_map(of_flow)
        .chain([found["verdict"].clone()])
        .collect()
}

#[test]
fn a_mirror_that_doubles_packets_changes_no_conclusion() {
    let clean = Clean::new();
    let expected = conclusions(&clean.analyse(&clean.packets, ""));

    for lag in [0, 2000, 3 * MILLISECOND] {
        let mut packets = clean.packets.clone();
        for packet in &clean.packets {
            // The copy has been routed to another VLAN.
            let mut copy = packet.clone();
            copy.nanos += lag;
            copy.bytes[22] -= 1;
            copy.bytes.splice(12..12, [0x81, 0, 0, 20]);
            packets.push(copy);
        }
        packets.sort_by_key(|packet| packet.nanos);
        assert_eq!(conclusions(&clean.analyse(&packets, "")), expected);
    }

    clean
        .lab
        .run("mergecap -I none -w two.pcapng s.pcap s.pcap");
    assert_eq!(conclusions(&clean.analyse_file("two.pcapng", "")), expected);
}

/// Wraps a frame in Ethernet and IPv4, and then in the header of this protocol.
fn tunnel(protocol: u8, header: &[u8], frame: &[u8]) -> Vec<u8> {
    let [high, low] = ((20 + header.len() + frame.len()) as u16).to_be_bytes();
    let ip = [
        0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0, 192, 0, 2, 7, 192, 0, 2, 8,
    ];
    [&[2; 12][..], &[8, 0], &ip, header, frame].concat()
}

fn wrap(kind: &str, Packet { nanos, bytes }: &Packet) -> Vec<u8> {
    let seconds = ((nanos / SECOND) as u32).to_be_bytes();
    let fraction = ((nanos % SECOND) as u32).to_be_bytes();
    let arista = |format: u8, seconds: &[u8]| {
        [
            &bytes[..12],
            &[0xd2, 0x8b, 0, 1, 0, format],
            seconds,
            &fraction,
            &bytes[12..],
        ]
        .concat()
    };
    let erspan_3 = |time: [u8; 4], flags: u8, subheader: &[u8]| {
        let start = [0x10, 0, 0x22, 0xeb, 0, 0, 0, 1, 0x20, 0, 0, 1];
        tunnel(
            47,
            &[&start[..], &time, &[0, 0, 0, flags], subheader].concat(),
            bytes,
        )
    };
    let over_udp = |port: u16, header: [u8; 8]| {
        let udp = [50_000, port, bytes.len() as u16 + 16, 0].map(u16::to_be_bytes);
        tunnel(17, &[udp.as_flattened(), &header].concat(), bytes)
    };

    match kind {
        "Arista 64" => arista(0x10, &seconds),
        "Arista 48" => arista(0x20, &seconds[2..]),
        "ERSPAN I" => tunnel(47, &[0, 0, 0x88, 0xbe], bytes),
        "ERSPAN II" => tunnel(
            47,
            &[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 0, 0, 1, 0, 0, 0, 0],
            bytes,
        ),
        "ERSPAN III" => erspan_3(fraction, 5, &[[5 << 2, 0, 0, 0], seconds].concat()),
        "ERSPAN III, no seconds" => erspan_3(fraction, 4, &[]),
        "ERSPAN III, a counter" => erspan_3(((nanos / 100) as u32).to_be_bytes(), 2, &[]),
        "GRE" => tunnel(47, &[0x20, 0, 0x65, 0x58, 0, 0, 0, 9], bytes),
        "VXLAN" => over_udp(4789, [8, 0, 0, 0, 0, 0, 1, 0]),
        "Geneve" => over_udp(6081, [0, 0, 0x65, 0x58, 0, 0, 1, 0]),
        _ => panic!("{kind}"),
    }
}

#[test]
fn mirrored_packets_are_unwrapped_as_tshark_has_them_and_timed_by_the_switch() {
    let clean = Clean::new();
    let expected = conclusions(&clean.analyse(&clean.packets, ""));
    let mut one_of_each = Vec::new();

    for (kind, is_stamped) in [
        ("Arista 64", true),
        ("Arista 48", true),
        ("ERSPAN I", false),
        ("ERSPAN II", false),
        ("ERSPAN III", true),
        ("ERSPAN III, no seconds", true),
        ("ERSPAN III, a counter", true),
        ("GRE", false),
        ("VXLAN", false),
        ("Geneve", false),
    ] {
        let wrapped = clean.packets.iter().map(|packet| Packet {
            // The way from the switch to the capture bunches the packets.
            nanos: if is_stamped {
                packet.nanos | 0x3f_ffff
            } else {
                packet.nanos
            },
            bytes: wrap(kind, packet),
        });
        let wrapped: Vec<_> = wrapped.collect();
        let found = clean.analyse(&wrapped, "");

        if kind.ends_with("counter") {
            assert!(
                flow(&found, AUDIO)["delay_factor_us"]["max"]
                    .as_f64()
                    .unwrap()
                    < 1.0
            );
        } else {
            assert_eq!(conclusions(&found), expected, "{kind}");
        }
        one_of_each.push(wrapped[0].clone());
    }

    clean.write(&one_of_each);
    let dissected = clean
        .lab
        .run("tshark -r a.pcap -T fields -E occurrence=l -e ip.dst -e udp.dstport");
    let inner = format!("239.1.1.1\t{}\n", clean.packets[0].port());
    assert_eq!(dissected.stdout, inner.repeat(one_of_each.len()));

    let details = clean.lab.run("tshark -r a.pcap -V");
    let fraction = (clean.packets[0].nanos % SECOND).to_string();
    assert!(
        details.stdout.matches(&format!(": {fraction}\n")).count() >= 4,
        "{details}"
    );
}

#[test]
fn block_numbers_do_not_make_types() {
    let clean = Clean::new();
    let mut block = 0;
    let packets = clean.with(DATA, |packet, _| {
        // The first two 10-bit words are the DID and the block number.
        block += 1;
        let words = &mut packet.bytes[RTP + 24..RTP + 28];
        let rest = u32::from_be_bytes(words.try_into().unwrap()) & 0xfff;
        words.copy_from_slice(&(0x2e7 << 22 | block << 12 | rest).to_be_bytes());
        true
    });
    assert_eq!(
        flow(&clean.analyse(&packets, ""), DATA)["types"],
        json!([{"did": 0xe7, "sdid": 0, "name": "embedded audio", "packets": 20}])
    );
}
