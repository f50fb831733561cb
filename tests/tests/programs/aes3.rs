//! AES3 (ST 2110-31), with data that FFmpeg makes and decodes, and packets that tshark reads.

use grainline_engine::{Backend, Format, Options, Receiver, Sender};
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually};
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const TO_CAPTURE: &str = "--to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap";
const FROM_CAPTURE: &str = "grainline receive --sdp s.sdp --pcap s.pcap";
const SMALL_PICTURES: &str = "--from bars --format 256x120p25 --frames 8";

/// Writes `in.wav` and `in.pcm`: 320 ms of AC-3 in the bursts of ST 337 on the first pair, and a
/// tone on the second. `in.spdif` has the bursts alone.
fn make_data_and_tone(lab: &Lab) {
    lab.run(
        "ffmpeg -v error -f lavfi -i sine=440:r=48000 -ac 2 -c:a ac3 -frames:a 10 -f spdif in.spdif
         ffmpeg -v error -f s16le -ar 48000 -ac 2 -i in.spdif -f lavfi -i sine=1000:r=48000:d=0.32 \
           -filter_complex '[0][1]amerge,pan=4c|c0=c0|c1=c1|c2=c2|c3=c2' -c:a pcm_s24le in.wav
         ffmpeg -v error -i in.wav -f s24be in.pcm",
    );
}

/// The words of the capture's audio flow, as tshark finds them.
fn words_on_the_wire(lab: &Lab) -> Vec<u32> {
    let hex = lab
        .run("tshark -r s.pcap -d udp.port==5006,rtp -Y udp.port==5006 -T fields -e rtp.payload | tr -d ':\\n'")
        .stdout;
    (0..hex.len())
        .step_by(8)
        .map(|at| u32::from_str_radix(&hex[at..at + 8], 16).unwrap())
        .collect()
}

/// Checks the framing, the parity and the CRC of one channel, and returns the status of each block.
fn channel_status(words: &[u32], channels: usize, channel: usize) -> Vec<Vec<u8>> {
    let own: Vec<u32> = words
        .iter()
        .copied()
        .skip(channel)
        .step_by(channels)
        .collect();
    for (frame, word) in own.iter().enumerate() {
        let is_first = channel.is_multiple_of(2);
        let starts_block = is_first && frame.is_multiple_of(192);
        assert_eq!(
            word >> 28,
            u32::from(starts_block) * 2 + u32::from(is_first),
            "frame {frame}"
        );
        assert_eq!(
            (word << 4).count_ones() % 2,
            0,
            "the parity of frame {frame}"
        );
    }

    let mut blocks = Vec::new();
    for block in own.chunks_exact(192) {
        let bits: Vec<u8> = block.iter().map(|word| (word >> 26 & 1) as u8).collect();
        // A shift register for x⁸ + x⁴ + x³ + x² + 1 ends empty, once the CRC has gone in too.
        let remainder = bits.iter().fold(0xff_u8, |register, bit| {
            (register << 1) ^ (((register >> 7) ^ bit) * 0x1d)
        });
        assert_eq!(remainder, 0, "the CRC");

        let byte = |bits: &[u8]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | bit);
        blocks.push(bits.chunks(8).map(byte).collect());
    }
    assert!(!blocks.is_empty());
    blocks
}

#[test]
fn ac3_is_sent_in_valid_subframes_and_ffmpeg_decodes_what_is_received() {
    let lab = Lab::offline();
    make_data_and_tone(&lab);
    lab.run(&format!(
        "grainline send --from in.wav --audio-encoding aes3 {TO_CAPTURE} --json"
    ))
    .assert_keys(json!({"audio_encoding": "AM824", "audio_channels": 4}));
    assert!(
        lab.text("s.sdp")
            .contains("channel-order=SMPTE2110.(AES3,AES3)\r")
    );

    let words = words_on_the_wire(&lab);
    let data: Vec<u8> = words
        .iter()
        .flat_map(|word| word.to_be_bytes()[1..].to_vec())
        .collect();
    assert!(data == lab.read("in.pcm"));
    // Professional at 48 kHz, and either not audio or without emphasis.
    for (channel, first_byte) in [0x83, 0x83, 0x85, 0x85].into_iter().enumerate() {
        for status in channel_status(&words, 4, channel) {
            assert_eq!(
                status[..5],
                [first_byte, 0, 0x2c, 0, 0],
                "channel {channel}"
            );
        }
    }

    lab.run(&format!("{FROM_CAPTURE} --select 1,2 --to out.wav"))
        .assert_says("not its channel status");
    lab.run(
        "ffmpeg -v error -i out.wav -f s16le out.spdif
         for end in in out; do ffmpeg -v error -f spdif -i $end.spdif -f s16le $end.decoded; done",
    );
    lab.assert_same("out.spdif", "in.spdif");
    lab.assert_same("out.decoded", "in.decoded");

    lab.run(&format!("{FROM_CAPTURE} --select 2,3 --to split.wav"))
        .assert_says("splits a pair of AES3");
}

#[test]
fn every_rate_and_packet_time_crosses_with_an_sdp_and_without() {
    let lab = Lab::offline();
    for (rate, channels, option, ptime, rate_bytes) in [
        (48_000, 6, "", "1", [0x85, 0]),
        (48_000, 60, "", "0.12", [0x85, 0]),
        (48_000, 64, "", "0.08", [0x85, 0]),
        (96_000, 2, "--packet-time 0.08", "0.08", [0x05, 0x10]),
        (44_100, 2, "--packet-time 1ms", "1.09", [0x45, 0]),
    ] {
        let mut samples = vec![0; 9600 * channels * 3];
        fastrand::Rng::with_seed(1).fill(&mut samples);
        lab.write("in.pcm", &samples);
        lab.run(&format!(
            "ffmpeg -v error -y -f s24le -ar {rate} -ac {channels} -i in.pcm -c copy in.wav
             grainline send --from in.wav --audio-encoding aes3 {option} {TO_CAPTURE}"
        ));

        let sdp = lab.text("s.sdp");
        assert!(
            sdp.contains(&format!(" AM824/{rate}/{channels}\r")),
            "{sdp}"
        );
        assert!(sdp.contains(&format!("a=ptime:{ptime}\r")), "{sdp}");
        let checked = lab.run("grainline check s.sdp").stdout;
        assert!(
            checked.contains("AES3") && !checked.contains("ptime"),
            "{checked}"
        );

        if channels == 2 {
            let status = &channel_status(&words_on_the_wire(&lab), channels, 1)[0];
            assert_eq!([status[0], status[4]], rate_bytes);
        }
        for stream in ["--sdp s.sdp", "--listen 239.0.0.1:5006"] {
            lab.run(&format!(
                "grainline receive {stream} --pcap s.pcap --to out.wav --json"
            ))
            .assert_keys(
                json!({"audio_encoding": "AM824", "audio_channels": channels, "audio_rate": rate}),
            );
            assert!(
                lab.read("out.wav").ends_with(&samples),
                "{channels} at {rate} by {stream}"
            );
        }
    }
}

#[test]
fn the_analyser_names_aes3_whatever_the_sdp_says() {
    let lab = Lab::offline();
    lab.run(&format!(
        "grainline send --from silence --frames 10 --audio-encoding aes3 {TO_CAPTURE}"
    ));
    lab.write(
        "wrong.sdp",
        lab.text("s.sdp").replace("AM824/48000/2", "L16/48000/4"),
    );

    for option in ["", "--sdp s.sdp"] {
        lab.run(&format!("grainline analyze s.pcap {option}"))
            .assert_says("2-channel AES3");
    }
    lab.start("grainline analyze s.pcap --sdp wrong.sdp")
        .finish()
        .assert_says("2-channel AES3")
        .assert_says("the SDP says 4-channel L16");
}

#[test]
fn recordings_and_a_card_keep_the_data_and_a_proxy_mutes_it() {
    let lab = Lab::live();
    lab.build_card_driver();
    make_data_and_tone(&lab);
    lab.run(&format!(
        "grainline send {SMALL_PICTURES} --audio in.wav --audio-encoding aes3 {TO_CAPTURE}"
    ));

    lab.run(&format!(
        "{FROM_CAPTURE} --to take.mxf take.mov; grainline copy --from take.mxf --to take.wav"
    ))
    .assert_says("take.mxf takes the 24 bits");
    for name in ["take.mxf", "take.mov", "take.wav"] {
        lab.run(&format!(
            "ffmpeg -v error -y -i {name} -c:a pcm_s24be -f s24be out.pcm"
        ));
        lab.assert_same("out.pcm", "in.pcm");
    }

    for (pair, is_silent) in [("1,2", true), ("3,4", false)] {
        let found = lab.run(&format!(
            "mkdir {pair}; {FROM_CAPTURE} --select {pair} --to {pair}/p.mpd
             cat {pair}/p-1-init.m4s {pair}/p-1-1.m4s | ffmpeg -v error -i - -f s16le heard{pair}"
        ));
        let heard = lab.read(&format!("heard{pair}"));
        assert!(!heard.is_empty(), "{found}");
        assert_eq!(heard.iter().all(|&byte| byte == 0), is_silent, "{pair}");
    }

    lab.run(&format!(
        "grainline send --from bars --format 576i50 --frames 8 --audio in.wav --select 1,2 --audio-encoding aes3 {TO_CAPTURE}
         fake-decklink --log card -- {FROM_CAPTURE} --to decklink:0
         ffmpeg -v error -f s16le -ar 48000 -ac 2 -i in.spdif -f s32le expected"
    ));
    lab.assert_same("card/output.pcm", "expected");
}

#[test]
fn what_aes3_cannot_be_is_refused_with_the_fix() {
    let lab = Lab::offline();
    for (options, cause) in [
        (
            "--audio-encoding aes3 --channels 3",
            "make the number even with --select",
        ),
        (
            "--audio-encoding aes3 --packet-time 250us",
            "choose 1ms, 125us or 83us",
        ),
        (
            "--audio-encoding aes3 --channels 8 --packet-time 1ms",
            "a shorter --packet-time",
        ),
        ("--channel-order AES3", "add --audio-encoding aes3"),
        ("--audio-bits 32", "it must have 16 or 24"),
    ] {
        lab.start(&format!(
            "grainline send --from tone --frames 1 {options} {TO_CAPTURE}"
        ))
        .finish()
        .assert_fails(2, cause);
    }

    lab.run(&format!("grainline send {SMALL_PICTURES} --audio tone --audio-rate 96000 --audio-encoding aes3 {TO_CAPTURE}"));
    lab.start(&format!("{FROM_CAPTURE} --codec dnxhr --to take.mxf"))
        .finish()
        .assert_fails(2, "would destroy any data");

    lab.write("s.sdp", lab.text("s.sdp").replace("ptime:1", "ptime:0.25"));
    lab.run("grainline check s.sdp")
        .assert_says("a=ptime must be 1, 0.12 or 0.08");
}

/// A subframe that no sender would make of its own accord, at this place in a frame of video. The
/// second pair opens a burst of data in each frame.
fn marked_subframe(instant: usize, channel: usize) -> i32 {
    let data = match (instant, channel) {
        (0..2, _) => 0,
        (2, 2) => 0x6f87_2000,
        (2, 3) => 0x54e1_f000,
        _ => ((instant * 4 + channel) << 16) as i32,
    };
    let preamble = match (channel % 2, instant % 192) {
        (0, 7) => 0x30,
        (0, _) => 0x10,
        _ => 0,
    };
    data | preamble | ((instant + channel) % 16) as i32
}

/// Sets its flag when it is dropped, so that a failed test still ends its sender.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Waits for a frame whose audio is the second pair of [`marked_subframe`], less what `mask` hides.
fn await_second_pair(mut receiver: Receiver, mask: i32) {
    let expected: Vec<i32> = (0..2 * 1920)
        .map(|index| marked_subframe(index / 2, 2 + index % 2) & mask)
        .collect();
    eventually("a frame of the second pair", || {
        let frame = receiver.receive(Duration::from_millis(100)).unwrap();
        frame.is_some_and(|frame| frame.sound() == expected)
    });
}

#[test]
fn a_studio_relays_an_applications_subframes_and_describes_them() {
    let lab = Lab::live();
    let format = Format::new("64x8p25", "v210").unwrap();
    let plain = Options::default().backend(Backend::Udp);
    let aes3 = plain.clone().aes3();
    let address = |port: u16| [std::net::SocketAddrV4::new([127, 0, 0, 1].into(), port)];

    let mut sender = Sender::open(format, &address(5704), &aes3.clone().sound(4)).unwrap();
    lab.write("in.sdp", sender.sdp());
    lab.write(
        "s.toml",
        r#"version = 1
        [[channel]]
        name = "relay"
        from = "in.sdp"
        select = "3,4"
        to = "127.0.0.1:5714"
        delay = 3
        [[channel]]
        name = "pcm"
        from = "bus:relay"
        audio_encoding = "pcm"
        to = "127.0.0.1:5724"
        "#,
    );
    let mut studio = Studio::start(&lab);

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _done = SetOnDrop(&is_done);
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let mut draft = sender.draft().unwrap();
                for (index, sample) in draft.sound().iter_mut().enumerate() {
                    *sample = marked_subframe(index / 4, index % 4);
                }
                draft.send().unwrap();
            }
        });

        studio.wait_for("relay", |channel| {
            channel["data_channels"] == json!([1, 2])
                && channel["levels_db"] == json!([-90.0, -90.0])
        });
        eventually("both flows", || {
            let flows = studio.get("x-nmos/node/v1.3/flows");
            let has = |label: &str, media_type: &str| {
                let mut all = flows.as_array().unwrap().iter();
                all.any(|flow| {
                    flow["label"] == label
                        && flow["media_type"] == media_type
                        && flow["bit_depth"] == 24
                })
            };
            has("relay audio", "audio/AM824") && has("pcm audio", "audio/L24")
        });
        assert!(
            studio
                .get("x-nmos/node/v1.3/receivers")
                .to_string()
                .contains("audio/AM824")
        );

        let listen = |port, options: &Options| {
            Receiver::listen(format, &address(port), &options.clone().sound(2)).unwrap()
        };
        await_second_pair(listen(5714, &aes3), !0);
        await_second_pair(listen(5724, &plain), !0xff);

        // An application that does not ask for the flags never sees them.
        let sdp = studio
            .ask("GET", "api/channels/relay/senders/1/sdp", "")
            .body;
        await_second_pair(Receiver::from_sdp(&sdp, "v210", &plain).unwrap(), !0xff);
    });
    studio.stop();
}
