//! `receive --listen` with no format, and what it says when nothing, or the wrong thing, arrives.

use crate::files::ffmpeg_clip;
use grainline_tests::{Lab, Side, need, sample};
use serde_json::json;

const LISTEN: &str = "grainline receive --pcap s.pcap --json --listen 239.0.0.1:5004";

#[test]
fn the_format_is_found_wherever_the_stream_can_tell() {
    let lab = Lab::offline();
    for (format, options, told) in [
        ("2160p59.94", "", ""),
        ("1080i59.94", "--packing block", ""),
        ("1080psf23.98", "--depth 8", ""),
        ("720p50", "--max-udp 8960", ""),
        ("486i59.94", "--depth 16", ""),
        ("1000x200p119.88", "", ""),
        ("1080p25", "--sampling 420", ""),
        ("576p50", "--sampling rgb --depth 12", "--sampling rgb"),
        ("576p50", "--depth 12", "--depth 12"),
    ] {
        let source = format!("--from ramp --format {format} {options} --frames 3");
        lab.run(&format!(
            "grainline send {source} --to 239.0.0.1:5004 --pcap s.pcap --sdp s.sdp; \
             grainline receive --sdp s.sdp --pcap s.pcap --to crc:sent"
        ));
        lab.run(&format!("{LISTEN} {told} --to crc:got"))
            .assert_keys(json!({"format": format}))
            .assert_says(&format!("is {format} "));
        lab.assert_same("got", "sent");
    }
    lab.start(&format!("{LISTEN} --to null"))
        .finish()
        .assert_fails(
            2,
            "give --sampling 422 --depth 12 (576p50), or --sampling 444 --depth 8",
        );
}

#[test]
fn sound_and_data_are_found_too_and_jpeg_xs_is_refused() {
    let lab = Lab::offline();
    for (name, address, sink, expected) in [
        (
            "list_l16_48000_2ch_1ms",
            "239.31.114.5:5004",
            "a.wav",
            json!({"audio_channels": 2, "audio_bits": 16, "audio_rate": 48_000}),
        ),
        (
            "list_st2110-30_24bit_48khz_1ms_2ch",
            "239.30.144.1:50030",
            "null",
            json!({"audio_channels": 2, "audio_bits": 24, "packets": 128}),
        ),
        (
            "list_2110-40_5994i",
            "239.40.144.1:50040",
            "a.jsonl",
            json!({"anc_packets": 60}),
        ),
    ] {
        let capture = need!(sample(&format!("pcap/{name}.pcap")));
        lab.run(&format!(
            "grainline receive --pcap {capture:?} --listen {address} --to {sink} --json"
        ))
        .assert_keys(expected);
    }
    for (name, address, cause) in [
        ("list_125mbps-JPEGXS", "224.2.1.1:20000", "JPEG XS"),
        ("list_eemebe_t_1080i59", "239.0.1.2:50000", "cut short"),
    ] {
        let capture = need!(sample(&format!("pcap/{name}.pcap")));
        lab.start(&format!(
            "grainline receive --pcap {capture:?} --listen {address} --to null"
        ))
        .finish()
        .assert_fails(2, cause);
    }
}

#[test]
fn live_streams_are_found_with_no_frame_lost() {
    let lab = need!(Lab::veth(1500));
    lab.run(&format!(
        "{} -c:v v210 -f rawvideo clip.v210",
        ffmpeg_clip("640x48", 8, "yuv422p10le")
    ));
    let receiver =
        lab.listen("grainline receive --listen 192.0.2.2:5004 --frames 8 --to got.v210 --json");
    lab.run_at(
        Side::Sender,
        "ffmpeg -v error -re -f v210 -video_size 640x48 -i clip.v210 -c:v bitpacked \
         -f rtp rtp://192.0.2.2:5004",
    );
    receiver
        .succeed()
        .assert_keys(json!({"format": "640x48p25", "packets_lost": 0}));
    lab.assert_same("got.v210", "clip.v210");

    let source = "--from bars --format 640x48p50 --audio tone --channels 5 --timecode 01:00:00:00 \
         --frames 30";
    let receiver = lab.listen(
        "grainline receive --listen 192.0.2.2:5004 --frames 30 --to crc:got got.wav got.jsonl",
    );
    lab.run_at(
        Side::Sender,
        &format!(
            "grainline send {source} --to 192.0.2.2:5004; grainline copy {source} \
             --to crc:sent sent.wav sent.jsonl"
        ),
    );
    receiver.succeed().assert_says("5-channel L24");
    ["", ".wav", ".jsonl"]
        .iter()
        .for_each(|kind| lab.assert_same(&format!("got{kind}"), &format!("sent{kind}")));
}

#[test]
fn when_nothing_arrives_it_says_what_was_seen_instead() {
    let lab = need!(Lab::veth(1500));
    let send = "grainline send --from bars --format 64x48p50 --iface veth0 --to";
    lab.run_at(
        Side::Sender,
        &format!("{send} 239.1.1.1:5004 --frames 0 --sdp s.sdp"),
    );
    let _sender = lab.start_at(Side::Sender, &format!("{send} 239.1.1.1:5004"));
    for (edit, seen) in [
        (
            "s/video 5004/video 5006/",
            "instead there were packets to 239.1.1.1:5004 from 192.0.2.1 with payload type 96 \
             on veth1",
        ),
        ("s/192.0.2.1/192.0.2.9/", "to 239.1.1.1:5004 from 192.0.2.1"),
        (
            "s/\\b96\\b/112/",
            "with payload type 96, which the SDP does not name",
        ),
    ] {
        for backend in ["xdp", "udp"] {
            let receive = format!(
                "sed '{edit}' s.sdp >other.sdp; grainline receive --sdp other.sdp \
                 --iface veth1 --backend {backend} --idle 0.7 --to null"
            );
            lab.run_at(Side::Receiver, &receive).assert_says(seen);
        }
    }
}

#[test]
fn sound_that_does_not_match_its_sdp_is_reported() {
    let lab = Lab::offline();
    lab.run(
        "grainline send --from tone --channels 8 --frames 9 --to 239.0.0.1:5004 \
         --pcap s.pcap --sdp s.sdp; sed -i 's|48000/8|48000/2|' s.sdp",
    );
    lab.start("grainline receive --sdp s.sdp --pcap s.pcap --to a.wav")
        .finish()
        .assert_fails(2, "it has 24 bytes for each instant, not 6");
}

#[test]
fn the_summary_shows_how_a_format_was_read() {
    for (typed, read) in [
        ("2160p5994", "2160p59.94"),
        ("UHD60", "2160p60"),
        ("1080i25", "1080i50"),
    ] {
        Lab::offline()
            .run(&format!(
                "grainline copy --from bars --format {typed} --frames 0 --to null"
            ))
            .assert_says(&format!("{typed} is read as {read}"));
    }
}

#[test]
fn every_form_of_capture_reads_alike() {
    let lab = Lab::offline();
    lab.run(
        "grainline send --from zoneplate --format 320x48p25 --frames 3 --to 239.0.0.1:5004 --pcap ns.pcap --sdp s.sdp
         grainline receive --sdp s.sdp --pcap ns.pcap --to crc:sent
         editcap -F pcap ns.pcap us.pcap; editcap -F pcapng ns.pcap ng.pcapng; gzip -k ng.pcapng us.pcap; editcap -C 14 -T rawip ns.pcap raw.pcapng",
    );
    // The other byte order, and each form of Linux's cooked header.
    let plain = lab.read("ns.pcap");
    for (name, link, header) in [
        ("big.pcap", 1u32, &plain[40..54]),
        ("sll.pcap", 113, &[&[0; 14][..], &[8, 0]].concat()),
        ("sll2.pcap", 276, &[&[8, 0][..], &[0; 18]].concat()),
    ] {
        let mut rest = &plain[24..];
        let mut bytes = [0xa1b2_3c4d, 0x2_0004, 0, 0, 65_535, link]
            .map(u32::to_be_bytes)
            .concat();
        while let Some(record) = rest.split_off(..16) {
            let [seconds, nanoseconds, len] =
                [0, 4, 8].map(|at| u32::from_le_bytes(record[at..at + 4].try_into().unwrap()));
            let packet = [header, &rest.split_off(..len as usize).unwrap()[14..]].concat();
            bytes.extend(
                [
                    seconds,
                    nanoseconds,
                    packet.len() as u32,
                    packet.len() as u32,
                ]
                .map(u32::to_be_bytes)
                .concat()
                .into_iter()
                .chain(packet),
            );
        }
        lab.write(name, bytes);
    }
    for name in [
        "us.pcap",
        "ng.pcapng",
        "ng.pcapng.gz",
        "us.pcap.gz",
        "raw.pcapng",
        "big.pcap",
        "sll.pcap",
        "sll2.pcap",
        "<(cat ns.pcap)",
    ] {
        lab.run(&format!(
            "grainline receive --sdp s.sdp --pcap {name} --to crc:got"
        ));
        lab.assert_same("got", "sent");
    }
    for name in ["ns.pcap", "ng.pcapng"] {
        let cut = lab.run(&format!(
            "head -c -100 {name} >cut; grainline receive --sdp s.sdp --pcap cut --to crc:got --json"
        ));
        cut.assert_keys(json!({"frames": 3, "frames_damaged": 1}))
            .assert_says("cut short");
    }
}
