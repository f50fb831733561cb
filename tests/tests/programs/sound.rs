//! Audio, ancillary data and NMOS identity, against other programs and public captures.

use crate::peers::wait_for_port;
use grainline_tests::{Lab, Side, need, sample};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Writes `in.wav`, with other noise in each channel, and its samples as `in.pcm`.
fn make_wav(lab: &Lab, rate: u32, channels: usize, bits: u8, options: &str) {
    let mut samples = vec![0; 4800 * channels * usize::from(bits / 8)];
    fastrand::Rng::with_seed(1).fill(&mut samples);
    lab.write("in.pcm", samples);
    lab.run(&format!(
        "ffmpeg -v error -y -f s{bits}le -ar {rate} -ac {channels} -i in.pcm \
         -c copy {options} in.wav"
    ));
}

fn sdp(to: &str, kind: u8, encoding: &str) -> String {
    let (address, port) = to.split_once(':').unwrap();
    format!("v=0\nc=IN IP4 {address}\nm=audio {port} RTP/AVP {kind}\na=rtpmap:{kind} {encoding}\n")
}

#[test]
fn wav_crosses_in_every_level_of_st_2110_30() {
    let lab = Lab::offline();
    for (rate, channels, bits, options, form, time) in [
        (48_000, 2, 16, "", "", "1"),
        (
            48_000,
            8,
            24,
            "--packet-time 125us",
            "-rf64 always",
            "0.125",
        ),
        (48_000, 64, 24, "", "", "0.125"),
        (96_000, 4, 24, "", "", "1"),
        (96_000, 32, 24, "", "-write_bext 1", "0.125"),
        (48_000, 1, 24, "--nmos-extensions", "", "1"),
    ] {
        make_wav(&lab, rate, channels, bits, form);
        lab.run(&format!(
            "grainline send --from in.wav {options} --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap"
        ));
        let lines = [
            "m=audio 5006 RTP/AVP 97\r".to_owned(),
            format!("L{bits}/{rate}/{channels}\r"),
            format!("a=ptime:{time}\r"),
        ];
        assert!(
            lines.iter().all(|line| lab.text("s.sdp").contains(line)),
            "{}",
            lab.text("s.sdp")
        );
        lab.run(&format!(
            "grainline receive --sdp s.sdp --pcap s.pcap --to out.wav; ffmpeg -v error -y \
             -i out.wav -c copy -f s{bits}le out.pcm"
        ));
        lab.assert_same("out.pcm", "in.pcm");
    }
}

#[test]
fn channels_are_selected_and_ordered_at_either_end() {
    let lab = Lab::offline();
    make_wav(&lab, 48_000, 8, 24, "");
    lab.run(
        "grainline send --from in.wav --select 8,1-3 --channel-order st,dm --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap
         grainline receive --sdp s.sdp --pcap s.pcap --select 4,1 --to out.wav
         ffmpeg -v error -i out.wav -f s24le ours; ffmpeg -v error -i in.wav -af 'pan=stereo|c0=c2|c1=c7' -f s24le theirs",
    );
    lab.assert_same("ours", "theirs");
    assert!(
        lab.text("s.sdp")
            .contains("channel-order=SMPTE2110.(ST,DM)")
    );
}

#[test]
fn gstreamer_and_ffmpeg_play_our_audio_exactly() {
    let lab = need!(Lab::veth(1500));
    // GStreamer would reorder three to eight channels as a surround layout of its own.
    for (channels, bits) in [(2, 24), (2, 16), (10, 24)] {
        make_wav(&lab, 48_000, channels, bits, "");
        let send = "grainline send --from in.wav --packet-time 1ms --to 192.0.2.2:5004";
        lab.run_at(
            Side::Sender,
            &format!(
                "{send} --frames 0 --sdp s.sdp; ffmpeg -v error -y -i in.wav -t 0.05 \
                 -f s{bits}be expected"
            ),
        );
        let ffmpeg = format!(
            "ffmpeg -v error -y -protocol_whitelist file,udp,rtp -probesize 32 -i s.sdp \
             -frames:a 50 -c copy -f s{bits}be got"
        );
        let gstreamer = format!(
            "gst-launch-1.0 -q udpsrc port=5006 num-buffers=50 caps='application/x-rtp,media=audio,clock-rate=48000,\
             encoding-name=L{bits},channels={channels}' ! rtpL{bits}depay ! filesink location=got"
        );
        for player in [ffmpeg, gstreamer] {
            let player = lab.start_at(Side::Receiver, &player);
            wait_for_port(&lab, 5006);
            lab.run_at(Side::Sender, send).assert_says("using AF_XDP");
            player.succeed();
            lab.assert_same("got", "expected");
        }
    }
}

#[test]
fn the_beep_is_in_the_frame_of_the_flash_and_the_tone_is_1_khz_at_minus_18() {
    let lab = Lab::offline();
    lab.run(
        "grainline send --from lipsync --format 64x36p29.97 --depth 8 --audio-bits 16 --channels 1 --frames 65 --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap
         grainline receive --sdp s.sdp --pcap s.pcap --to got.wav got.raw; ffmpeg -v error -i got.wav -f s16le got.pcm",
    );
    let flashes: Vec<_> = lab
        .read("got.raw")
        .chunks(64 * 36 * 2)
        .enumerate()
        .filter(|frame| frame.1[1] == 235)
        .map(|frame| frame.0)
        .collect();
    let loud = lab
        .read("got.pcm")
        .chunks(2)
        .enumerate()
        .filter(|sample| sample.1 != [0, 0])
        .map(|sample| sample.0 * 10 / 16_016)
        .collect::<Vec<_>>();
    assert_eq!(
        (
            loud.chunk_by(|a, b| a == b)
                .map(|run| run[0])
                .collect::<Vec<_>>(),
            &flashes
        ),
        (vec![0, 30, 60], &vec![0, 30, 60])
    );
    let tone = lab.run(
        "grainline copy --from tone --channels 1 --frames 50 --to tone.wav; ffmpeg -i tone.wav \
         -af astats -f null -",
    );
    tone.assert_says("Peak level dB: -18.0")
        .assert_says("Zero crossings: 2000");
}

#[test]
fn the_public_audio_captures_decode_to_what_tshark_reads_in_them() {
    let lab = Lab::offline();
    for (name, to, kind, encoding, packets) in [
        (
            "list_l16_48000_2ch_1ms",
            "239.31.114.5:5004",
            98,
            "L16/48000/2",
            10_062,
        ),
        (
            "list_st2110-30_24bit_48khz_1ms_2ch",
            "239.30.144.1:50030",
            97,
            "L24/48000/2",
            128,
        ),
        (
            "nmos_rtp-audio-l24-2chan",
            "232.94.193.12:5000",
            102,
            "L24/48000/2",
            9,
        ),
    ] {
        let capture = need!(sample(&format!("pcap/{name}.pcap")));
        let port = &to[to.find(':').unwrap() + 1..];
        let bits = &encoding[1..3];
        lab.write("s.sdp", sdp(to, kind, encoding));
        let received = lab.run(&format!(
            "grainline receive --sdp s.sdp --pcap {capture:?} --to got.wav --json"
        ));
        received.assert_keys(json!({"packets": packets, "packets_lost": 0}));
        let theirs = lab
            .run(&format!(
                "tshark -r {capture:?} -d udp.port=={port},rtp -T fields -e rtp.payload \
                 | tr -d ':\\n'"
            ))
            .stdout;
        let ours = lab
            .run(&format!(
                "ffmpeg -v error -i got.wav -f s{bits}be - | od -An -v -tx1 | tr -d ' \\n'"
            ))
            .stdout;
        assert!(ours == theirs && !ours.is_empty(), "{name}");
    }
}

#[test]
fn the_nmos_captures_give_their_identity() {
    let lab = Lab::offline();
    let audio = need!(sample("pcap/nmos_rtp-audio-l24-2chan.pcap"));
    lab.write("s.sdp", sdp("232.94.193.12:5000", 102, "L24/48000/2"));
    lab.run(&format!(
        "grainline receive --sdp s.sdp --pcap {audio:?} --to null --json"
    ))
    .assert_keys(json!({"nmos": {
        "flow_id": "b9d69df4-a0d6-4b38-8fea-86bcef99b3ac",
        "source_id": "7ad23e98-dbdd-4dce-9dd3-5cce9d5be723",
        "origin_timestamp": "1453891387:480000000",
        "sync_timestamp": "1453891387:480000000",
        "duration": "1920/48000",
    }}));
    // This one's payload is older than RFC 8331, so only its extensions can be read.
    lab.write("s.sdp", sdp("232.134.73.246:5000", 106, "smpte291/90000"));
    let data = need!(sample("pcap/nmos_rtp-data-st291-anc.pcap"));
    let received = lab
        .start(&format!(
            "grainline receive --sdp s.sdp --pcap {data:?} --to null --json"
        ))
        .finish();
    received.assert_keys(
        json!({"timecode": "10:00:18:03", "packets_malformed": 1, "nmos": {
            "flow_id": "db3bd465-2772-484f-8fac-830b0471258b",
            "source_id": "0e635152-e501-4d4e-bb87-9f3fe05eb79a",
            "origin_timestamp": "1476865695:480000000",
            "sync_timestamp": "1476865695:480000000",
            "duration": "1000/25000",
        }}),
    );
}

#[test]
fn extensions_go_only_on_request_and_tshark_reads_them() {
    let lab = Lab::offline();
    let send = "grainline send --from bars --format 640x8p29.97 --timecode '10:00:59;29' \
         --frames 2 --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap";
    let tshark = "tshark -r s.pcap -d udp.port==5004,rtp -Y 'udp.port == 5004 && rtp.ext == 1' \
         -T fields -e rtp.ext.rfc5285.id";
    assert_eq!(lab.run(&format!("{send} >&2; {tshark}")).stdout, "");
    assert_eq!(
        lab.run(&format!("{send} --nmos-extensions >&2; {tshark}"))
            .stdout,
        "1,2,3,4,5,7,9\n5\n".repeat(2)
    );
    assert!(
        lab.text("s.sdp")
            .contains("a=extmap:2 urn:ietf:params:rtp-hdrext:smpte-tc 3003@90000/30/drop\r")
    );
    lab.run("grainline receive --sdp s.sdp --pcap s.pcap --anc none --to null --json")
        .assert_keys(json!({"timecode": "10:01:00;02"}));
}

fn records(lab: &Lab, name: &str) -> Vec<Value> {
    lab.text(name)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn the_public_ancillary_captures_give_their_listed_values_and_pass_on_unchanged() {
    let lab = Lab::offline();
    for (name, to, expected, bad) in [
        (
            "list_2110-40_5994i",
            "239.40.144.1:50040",
            "60/60 45, 61/01 15",
            (0, 0),
        ),
        (
            "list_anc_with_timecode_CC_AFD",
            "239.0.1.20:20000",
            "41/05 49, 41/07 1, 60/60 74, 61/01 25",
            (0, 0),
        ),
        (
            "list_anc_with_wrong_2markers_and_2fields",
            "239.0.1.20:20000",
            "41/05 49, 41/07 1, 60/60 74, 61/01 25",
            (0, 0),
        ),
        (
            "list_anc_with_1of4_invalid_DID_SDID",
            "239.0.1.20:20000",
            "01/01 37, 41/05 24, 41/07 1, 61/01 13",
            (37, 20),
        ),
        (
            "zoo_ST2110-40-Closed_Captions",
            "239.1.40.1:5000",
            "61/01 1799",
            (0, 0),
        ),
        ("list_empty_data_but_valid", "239.100.1.2:50040", "", (0, 0)),
    ] {
        let capture = need!(sample(&format!("pcap/{name}.pcap")));
        lab.write("s.sdp", sdp(to, 100, "smpte291/90000"));
        lab.run(&format!(
            "grainline receive --sdp s.sdp --pcap {capture:?} --to got.jsonl --json"
        ))
        .assert_keys(json!({"packets_malformed": 0}));
        let got = records(&lab, "got.jsonl");
        let mut counts = BTreeMap::new();
        for record in &got {
            *counts
                .entry(format!(
                    "{:02x}/{:02x}",
                    record["did"].as_u64().unwrap(),
                    record["sdid"].as_u64().unwrap()
                ))
                .or_insert(0) += 1;
        }
        let failing = |key| got.iter().filter(|record| record[key] == false).count();
        let counts: Vec<_> = counts
            .iter()
            .map(|(kind, count)| format!("{kind} {count}"))
            .collect();
        assert_eq!(
            (
                counts.join(", ").as_str(),
                (failing("parity_ok"), failing("checksum_ok"))
            ),
            (expected, bad),
            "{name}"
        );

        let frames = got
            .last()
            .map_or(1, |last| last["frame"].as_u64().unwrap() + 1);
        lab.run(&format!(
            "grainline send --from bars --format 64x8p59.94 --anc got.jsonl --frames {frames} --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap
             grainline receive --sdp s.sdp --pcap s.pcap --to again.jsonl"
        ));
        let progressive = got.into_iter().map(|mut record| {
            record["field"] = 0.into();
            record
        });
        assert_eq!(
            records(&lab, "again.jsonl"),
            progressive.collect::<Vec<_>>(),
            "{name}"
        );
    }
}

#[test]
fn bad_sound_and_data_are_named() {
    let lab = Lab::offline();
    lab.run("ffmpeg -v error -f lavfi -i sine=d=0.1:r=22050 slow.wav");
    lab.write(
        "bad.jsonl",
        "{\"did\":\"0x41\",\"sdid\":5.0,\"line\":9,\"data\":[]},\n\
         {\"did\":65,\"sdid\":5,\"line\":9999,\"data\":[]}\n",
    );
    lab.write("cut.wav", &lab.read("slow.wav")[..30]);
    for (options, cause) in [
        ("--audio cut.wav", "cut short"),
        (
            "--audio tone --channels 16 --packet-time 1ms",
            "shorter --packet-time",
        ),
        ("--audio tone --select 3", "channels 1 to 2"),
        ("--audio tone --channel-order 51", "needs 6 channels"),
        ("--audio tone --audio-to 239.0.0.1:5004", "both at"),
        ("--anc bad.jsonl", "line 2: line is 9999"),
        ("--timecode '10:00:00;00'", "drop-frame"),
        ("--audio-delay 10", "there is none here"),
    ] {
        lab.start(&format!(
            "grainline send --from bars --format 64x8p25 --frames 1 --to 239.0.0.1:5004 \
             --pcap s.pcap {options}"
        ))
        .finish()
        .assert_fails(2, cause);
    }
}
