//! SDI over IP (ST 2022-6 and ST 2022-5) through the program, against the tests' own model.

use grainline_net::port::Packet;
use grainline_tests::sdi::fec::{self, Matrix, Set};
use grainline_tests::sdi::network::{self, COLUMNS, MEDIA, ROWS, only_to};
use grainline_tests::sdi::{Content, Decoder, Raster, Signal, depacketise, words};
use grainline_tests::{Finished, Lab, Side, need, sample};
use nix::sys::signal::Signal as ProcessSignal;
use serde_json::json;
use std::collections::BTreeMap;
use std::net::SocketAddrV4;

/// A description as ST 2022-8 has it, which says nothing of the format.
const SDP: &str = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=SDI\nt=0 0\nm=video 5004 RTP/AVP 98\n\
    c=IN IP4 239.1.1.1/64\na=rtpmap:98 SMPTE2022-6/27000000\na=fmtp:98 TP=2110TPNL\n\
    a=ts-refclk:ptp=IEEE1588-2008:traceable\na=mediaclk:direct=0\n";
const AS_SDI: &str = "--transport 2022-6 --to 239.1.1.1:5004 --sdp s.sdp --pcap s.pcap";

/// Runs `grainline receive` on the model's packets, however it ends.
fn receive(lab: &Lab, packets: &[Packet], options: &str) -> Finished {
    lab.write("model.sdp", SDP);
    lab.write("model.pcap", network::write_capture(packets));
    let command = format!("grainline receive --sdp model.sdp --pcap model.pcap --json {options}");
    lab.start(&command).finish()
}

/// The samples of a WAV file, each at the top of 32 bits.
fn samples(lab: &Lab, name: &str) -> Vec<i32> {
    let file = lab.read(name);
    let data = file.windows(4).position(|tag| tag == b"data").unwrap() + 8;
    let sample = |bytes: &[u8]| i32::from_le_bytes([0, bytes[0], bytes[1], bytes[2]]);
    file[data..].chunks_exact(3).map(sample).collect()
}

fn pictures(contents: &[Content]) -> Vec<u8> {
    Vec::from_iter(contents.iter().map(|content| &content.picture[..])).concat()
}

fn audio(contents: &[Content], channels: usize) -> Vec<i32> {
    contents
        .iter()
        .flat_map(|content| content.interleaved(channels))
        .collect()
}

/// What the model reads in the packets of `s.pcap` that go to one address.
fn decode(lab: &Lab, address: SocketAddrV4) -> Vec<Content> {
    let frames = depacketise(&only_to(
        address,
        &network::read_capture(lab.read("s.pcap")),
    ));
    let mut decoder = Decoder::new(frames[0].raster);
    frames
        .iter()
        .map(|frame| decoder.frame(&frame.words).content)
        .collect()
}

#[test]
fn the_real_frame_is_received_with_no_description_and_sent_again() {
    let lab = Lab::offline();
    let capture = need!(sample("pcap/neo_st2022-6_720p5994.pcap"));
    lab.run(&format!(
        "grainline receive --listen 239.0.0.1:20000 --pcap {capture:?} --to real.pgroup real.wav --json"
    ))
    .assert_keys(json!({
        "transport": "2022-6", "format": "720p59.94", "audio_channels": 8,
        "frames": 1, "frames_damaged": 0, "packets": 2249, "crc_errors": 0,
    }));
    assert_eq!(crc32fast::hash(&lab.read("real.pgroup")), 0xCC81_EF50);
    let real_audio = samples(&lab, "real.wav");
    let first_channel = Vec::from_iter(real_audio.iter().step_by(8).map(|sample| sample >> 8));
    assert_eq!(first_channel.len(), 801);
    assert_eq!(first_channel[..4], [45_792, 84_720, 106_864, 113_872]);

    lab.run(&format!(
        "grainline send --from real.pgroup --format 720p59.94 --audio real.wav {AS_SDI}"
    ));
    let again = decode(&lab, MEDIA);
    assert!(pictures(&again) == lab.read("real.pgroup"));
    assert!(audio(&again, 8)[..800 * 8] == real_audio[..800 * 8]);
}

#[test]
fn a_signal_passes_from_sdi_to_st_2110_and_back_unchanged() {
    let lab = Lab::offline();
    let signal = Signal::new("1080i50", 16, 2);
    let files = |name| format!("{name}.pgroup {name}.wav {name}.jsonl");
    let from = |name| {
        format!("--from {name}.pgroup --format 1080i50 --audio {name}.wav --anc {name}.jsonl")
    };

    receive(&lab, &signal.packets, &format!("--to {}", files("a")))
        .assert_keys(json!({"format": "1080i50", "audio_channels": 16, "frames": 2}));
    lab.run(&format!(
        "grainline send {} --to 239.1.1.1:5004 --sdp b.sdp --pcap b.pcap
         grainline receive --sdp b.sdp --pcap b.pcap --to {}
         grainline send {} {AS_SDI}",
        from("a"),
        files("b"),
        from("b")
    ));

    let back = decode(&lab, MEDIA);
    assert!(pictures(&back) == pictures(&signal.contents));
    assert!(audio(&back, 16) == audio(&signal.contents, 16));
    for (back, sent) in back.iter().zip(&signal.contents) {
        assert_eq!(back.ancillary, sent.ancillary);
    }

    let sdp = lab.text("s.sdp");
    for line in [
        "a=rtpmap:98 SMPTE2022-6/27000000\r",
        "TP=2110TPNL",
        "a=mediaclk:direct=0",
    ] {
        assert!(sdp.contains(line), "{sdp}");
    }
    assert_eq!(sdp.matches("m=").count(), 1, "{sdp}");
}

#[test]
fn uhd_goes_as_four_links_of_3g() {
    let lab = Lab::offline();
    let quarter = |number| Content::noise(&Raster::named("1080p50"), 0, number).picture;
    let whole = [0, 1, 2, 3].map(quarter).concat();
    lab.write("whole.pgroup", &whole);
    let source = "--from whole.pgroup --format 2160p50 --audio tone";
    lab.run(&format!(
        "grainline copy {source} --to sent.wav
         grainline send {source} --split 2si {AS_SDI}
         grainline receive --sdp s.sdp --pcap s.pcap --to back.pgroup back.wav"
    ));
    lab.assert_same("whole.pgroup", "back.pgroup");
    lab.assert_same("sent.wav", "back.wav");

    // Each link has every other pair of pixels of every other row, and says which link it is.
    let row_bytes = 2 * Raster::named("1080p50").row_bytes();
    for link in 0..4 {
        let address = SocketAddrV4::new([239, 1, 1, 1 + link as u8].into(), 5004);
        let content = decode(&lab, address).remove(0);

        let mut expected = Vec::new();
        for row in whole.chunks(row_bytes).skip(link / 2).step_by(2) {
            for pair in row.chunks(5).skip(link % 2).step_by(2) {
                expected.extend_from_slice(pair);
            }
        }
        assert!(content.picture == expected, "link {link}");
        assert_eq!(content.audio.is_empty(), link > 0);

        let [standard, _, _, last] = content.payload_id.unwrap();
        assert_eq!([standard, last >> 6], [0x97, link as u8]);
    }
}

#[test]
fn fec_is_used_whatever_the_description_says_unless_it_is_off() {
    let lab = Lab::offline();
    let signal = Signal::new("576i50", 2, 3);
    let repairs = Matrix::new(10, 5, true).protect(&signal.packets);
    let square = [2011, 2012, 2021, 2022];
    let mut packets =
        signal.without(|place| (1200..1210).contains(&place) || square.contains(&place));
    packets.extend(repairs.into_iter().map(|repair| repair.packet));
    packets.sort_by_key(|packet| packet.time);

    receive(&lab, &packets, "--to got.pgroup").assert_keys(json!({
        "frames": 3, "frames_damaged": 1, "packets_lost": 4,
        "fec": "10x5+rows", "fec_repaired": 10, "fec_unrepaired": 4,
    }));
    assert!(
        lab.read("got.pgroup")
            .starts_with(&pictures(&signal.contents[..2]))
    );

    receive(&lab, &packets, "--to null --fec off")
        .assert_keys(json!({"frames": 3, "frames_damaged": 2, "packets_lost": 14}));
}

/// Has GStreamer protect the media by ST 2022-1, and returns its FEC headers and payloads in the
/// form of ST 2022-5.
fn gstreamers_fec(lab: &Lab, media: &[Packet], matrix: Matrix) -> Vec<Vec<u8>> {
    // Each packet follows its length (RFC 4571). The encoder takes only an SSRC of 0.
    let mut stream = Vec::new();
    for rtp in media.iter().map(Packet::payload) {
        stream.extend(
            [
                &(rtp.len() as u16).to_be_bytes(),
                &rtp[..8],
                &[0; 4],
                &rtp[12..],
            ]
            .concat(),
        );
    }
    lab.write("media.rtp", stream);
    lab.run(&format!(
        "gst-launch-1.0 -q filesrc location=media.rtp ! application/x-rtp-stream ! rtpstreamdepay \
         ! rtpst2022-1-fecenc name=e columns={} rows={} ! fakesink async=false \
         e.fec_0 ! rtpstreampay ! filesink location=columns.rtp async=false \
         e.fec_1 ! rtpstreampay ! filesink location=rows.rtp async=false",
        matrix.columns, matrix.rows
    ));

    let stream = [lab.read("columns.rtp"), lab.read("rows.rtp")].concat();
    let mut rest = &stream[..];
    let mut translated = Vec::new();
    while let Some(&[high, low]) = rest.split_off(..2) {
        let rtp = rest
            .split_off(..usize::from(u16::from_be_bytes([high, low])))
            .unwrap();
        let (old, payload) = rtp[12..].split_at(fec::HEADER);

        // ST 2022-1 recovers P, X and M in the RTP header, and has a byte each for Offset and NA.
        let fields = [
            &[rtp[0] & 0x3F, rtp[1] & 0x80 | old[4] & 0x7F][..],
            &old[..2],
            &old[8..12],
            &old[2..4],
            &[0, 0],
            &(u16::from(old[13]) << 6).to_be_bytes(),
            &(u16::from(old[14]) << 6).to_be_bytes(),
            payload,
        ];
        translated.push(fields.concat());
    }
    translated
}

#[test]
fn our_fec_is_gstreamers_behind_another_header() {
    let lab = Lab::offline();
    lab.run(&format!(
        "grainline send --from zoneplate --format 576i50 --frames 2 --fec 7x5+rows {AS_SDI}"
    ));
    let sdp = lab.text("s.sdp");
    assert!(
        sdp.contains("a=group:FEC-FR") && sdp.contains("SMPTE2022-5-FEC/27000000"),
        "{sdp}"
    );

    let packets = network::read_capture(lab.read("s.pcap"));
    let media = only_to(MEDIA, &packets);
    let mut ours = BTreeMap::new();
    for packet in [only_to(COLUMNS, &packets), only_to(ROWS, &packets)].concat() {
        ours.insert(Set::read(&packet, &media), packet.payload()[12..].to_vec());
    }

    // GStreamer does not send the last matrix's columns when the stream ends.
    let matrix = Matrix::new(7, 5, true);
    let theirs = gstreamers_fec(&lab, &media, matrix);
    assert!(theirs.len() + matrix.columns >= ours.len() && theirs.len() > 600);
    for payload in theirs {
        assert!(
            ours.values().any(|ours| *ours == payload),
            "{:02x?}",
            &payload[..fec::HEADER]
        );
    }
}

#[test]
fn a_change_of_format_is_followed() {
    let lab = Lab::offline();
    let first = Signal::new("576i50", 2, 2);
    let second = Signal::sent_by("720p50", 2, 6, |number, sender| {
        if number == 0 {
            sender.period += 6;
            sender.sequence = sender.sequence.wrapping_add(first.packets.len() as u16);
        }
    });
    let packets = [&first.packets[..], &second.packets].concat();
    receive(&lab, &packets, "--to crc:sums").assert_keys(json!({"format": "720p50"}));

    let sums = lab.text("sums");
    let expected = first.contents.iter().chain(&second.contents[3..]);
    for sum in expected.map(|content| format!("{:08x}", crc32fast::hash(&content.picture))) {
        assert!(sums.contains(&sum), "{sum} is not in {sums}");
    }
}

#[test]
fn what_is_not_carried_is_refused_by_name() {
    let lab = Lab::offline();
    for (codes, name) in [
        ([1, 0x21, 0x12, 1], "level B"),
        ([0, 0x21, 0x18, 2], "4:4:4"),
        ([0, 0x23, 0x1A, 1], "2048x1080p24"),
    ] {
        let signal = Signal::sent_by("576i50", 0, 1, |_, sender| sender.format_codes = codes);
        receive(&lab, &signal.packets, "--to null").assert_fails(2, name);
    }

    for (options, cause) in [
        ("--format 2048x1080p24", "2048x1080p24"),
        ("--format 1080p25 --sampling 444", "4:4:4"),
        ("--format 2160p50", "split"),
        ("--format 576i50 --fec 40x40", "1500"),
        ("--format 576i50 --audio tone --channels 18", "16"),
        ("--format 576i50 --audio tone --audio-rate 96000", "48"),
    ] {
        lab.start(&format!(
            "grainline send --from bars --frames 1 {options} {AS_SDI}"
        ))
        .finish()
        .assert_fails(2, cause);
    }
}

#[test]
fn crc_errors_are_reported() {
    let lab = Lab::offline();
    let mut packets = Signal::new("720p60", 0, 1).packets;

    // A line is 4125 bytes, of which the last 3200 are picture, so these are in two lines' pictures.
    for place in [302, 602] {
        packets[place] = network::edited(&packets[place], |rtp| {
            rtp[100..110].copy_from_slice(&words::pack(&[0x155; 8]));
        });
    }
    receive(&lab, &packets, "--to null").assert_keys(json!({"frames": 1, "crc_errors": 2}));
}

#[test]
fn packets_that_a_live_link_drops_are_repaired() {
    let lab = need!(Lab::veth(1500));
    let source = "--from zoneplate --format 576i50 --audio tone";
    let send = format!(
        "grainline send {source} --transport 2022-6 --fec 10x5+rows --pace off --backend udp \
         --to 192.0.2.2:5004"
    );
    lab.run(&format!(
        "grainline copy {source} --frames 3 --to crc:sent sent.wav"
    ));
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));

    // Five packets in a row are dropped from each 200. The filter must not see them in batches.
    lab.run_at(Side::Sender, "ethtool -K veth0 tx-udp-segmentation off");
    lab.run_at(
        Side::Receiver,
        "nft 'add table t; add chain t c { type filter hook input priority 0; }
              add rule t c udp dport 5004 numgen inc mod 200 { 150-154 } drop'",
    );
    let receiver = lab.listen(
        "exec grainline receive --sdp s.sdp --backend udp --frames 3 --to crc:got got.wav --json",
    );

    // The whole stream waits in the receiver's sockets, so that no stall of either end can matter.
    receiver.signal(ProcessSignal::SIGSTOP);
    lab.run_at(Side::Sender, &format!("{send} --frames 3"));
    receiver.signal(ProcessSignal::SIGCONT);

    receiver.succeed().assert_keys(json!({
        "frames": 3, "frames_damaged": 0, "packets_lost": 0, "fec_repaired": 70,
    }));
    lab.assert_same("got", "sent");
    lab.assert_same("got.wav", "sent.wav");
}

#[test]
fn a_receiver_that_expects_st_2110_changes_over_on_af_xdp() {
    let lab = need!(Lab::veth(1500));
    let receiver = lab.listen(
        "grainline receive --listen 192.0.2.2:5004 --format 576i50 --backend xdp --frames 2 \
         --to null --json",
    );
    let _sender = lab.start_at(
        Side::Sender,
        "exec grainline send --from bars --format 576i50 --audio tone --channels 6 \
         --transport 2022-6 --pace wide --backend udp --to 192.0.2.2:5004",
    );
    receiver.succeed().assert_keys(json!({
        "transport": "2022-6", "backend": "xdp", "frames": 2, "packets_malformed": 0,
    }));
}

#[test]
fn what_a_raster_cannot_carry_is_warned_of() {
    let lab = Lab::offline();
    for (options, warning) in [
        ("--format 576i50 --range full", "cannot state"),
        ("--format 486i59.94 --audio tone --channels 14", "20 bits"),
    ] {
        lab.run(&format!(
            "grainline send --from bars --frames 1 {options} {AS_SDI}"
        ))
        .assert_says(warning);
    }
}

#[test]
fn a_capture_of_four_links_waits_for_a_slow_source() {
    let lab = Lab::offline();
    lab.run(&format!(
        "(for frame in 1 2 3; do head -c 20736000 /dev/zero; sleep 0.2; done) | grainline send \
         --from - --layout pgroup --format 2160p50 --split 2si --json {AS_SDI}"
    ))
    .assert_keys(json!({"frames": 3, "periods_skipped": 0}));
}
