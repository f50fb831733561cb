//! `grainline analyze`, against EBU LIST's stored results, tshark, other senders and a browser.

use grainline_tests::{Lab, Side, browser::Browser, need, sample};
use serde_json::{Value, json};

pub fn of_sample(name: &str) -> Option<Value> {
    Some(
        Lab::offline()
            .run(&format!(
                "grainline analyze {:?} --json",
                sample(&format!("pcap/{name}"))?
            ))
            .json(),
    )
}

#[track_caller]
pub fn assert_has(found: &Value, expected: Value) {
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, value)| assert_eq!(&found[key], value, "{key} of {found}"));
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, within: f64) {
    assert!(
        (found.as_f64().unwrap() - expected).abs() <= within,
        "{found} is not {expected}"
    );
}

#[test]
fn the_real_1080i_capture_gives_lists_results() {
    let ours = need!(of_sample("list_eemebe_t_1080i59.pcap"));
    let stored = need!(sample("pcap/list_eemebe_t_1080i59.expected.json"));
    let flow = &ours["flows"][0];
    let list =
        &serde_json::from_slice::<Value>(&std::fs::read(stored).unwrap()).unwrap()["streams"][0];
    assert_has(
        flow,
        json!({"kind": "video", "format": "1080i59.94", "pacing": "narrow", "packets": 21_600, "packets_lost": 0, "vrx_max": 7, "cmax": 4, "vrx_full": 8}),
    );
    assert_near(&flow["trs_ns"], 7414.815, 0.001);
    for (point, theirs) in [("min", "min"), ("mean", "avg"), ("max", "max")] {
        assert_near(
            &flow["first_packet_us"][point],
            list["media_specific"][format!("{theirs}_tro_ns")]
                .as_f64()
                .unwrap()
                / 1e3,
            0.1,
        );
    }
}

#[test]
fn the_other_captures_give_their_listed_values() {
    let audio = |encoding, channels, time, packets| json!({"kind": "audio", "encoding": encoding, "channels": channels, "packet_time_us": time, "packets": packets, "packets_lost": 0});
    for (name, first) in [
        (
            "cbc_ptp_undesired_mgt_msg.pcapng",
            json!({"kind": "ptp", "domains": [127], "messages": {"Management": 10}}),
        ),
        (
            "list_PTP_clock.pcap",
            json!({"kind": "ptp", "domains": [0], "messages": {"Sync": 2}}),
        ),
        (
            "list_125mbps-JPEGXS.pcap",
            json!({"kind": "other", "holds": "JPEG XS (ST 2110-22)", "packets": 1085, "packets_lost": 0}),
        ),
        (
            "list_2110-40_5994i.pcap",
            json!({"kind": "ancillary", "interlaced": true, "packets_empty": 30, "faults": []}),
        ),
        (
            "list_anc_truncated.pcap",
            json!({"kind": "ancillary", "packets": 100, "packets_cut_short": 100}),
        ),
        (
            "list_anc_with_1of4_invalid_DID_SDID.pcap",
            json!({"parity_errors": 37, "checksum_errors": 20}),
        ),
        (
            "list_anc_with_wrong_2markers_and_2fields.pcap",
            json!({"wrong_markers": 2, "wrong_fields": 4, "checksum_errors": 0}),
        ),
        (
            "list_empty_data_but_valid.pcap",
            json!({"kind": "ancillary", "packets_empty": 50, "faults": []}),
        ),
        (
            "zoo_ST2110-40-Closed_Captions.pcap",
            json!({"types": [{"did": 0x61, "sdid": 1, "name": "CEA-708", "packets": 1799}], "packets_empty": 1800}),
        ),
        ("list_l16_48000_2ch_1ms.pcap", audio("L16", 2, 1000, 10_062)),
        (
            "list_st2110-30_24bit_48khz_1ms_2ch.pcap",
            audio("L24", 2, 1000, 128),
        ),
        ("list_ST2022-7-Audio.pcap", audio("L24", 1, 125, 16_000)),
        (
            "nmos_rtp-audio-l24-2chan.pcap",
            json!({"encoding": "L24", "channels": 2, "packets": 9}),
        ),
        (
            "nmos_rtp-data-st291-anc.pcap",
            json!({"kind": "other", "packets": 1}),
        ),
    ] {
        assert_has(&need!(of_sample(name))["flows"][0], first);
    }
    let types = need!(of_sample("list_anc_with_timecode_CC_AFD.pcap"))["flows"][0]["types"].take();
    assert_eq!(
        types
            .as_array()
            .unwrap()
            .iter()
            .map(|kind| &kind["packets"])
            .collect::<Vec<_>>(),
        [49, 1, 74, 25]
    );
    let pair = need!(of_sample("list_ST2022-7-Audio.pcap"))["pairs"][0].take();
    assert_has(
        &pair,
        json!({"packets_on_both": 15_999, "packets_lost": 0, "skew_us": {"min": 0.0, "mean": 0.023, "max": 0.052}}),
    );
}

/// A capture of these times in microseconds and RTP packets, to 239.1.1.1:5004.
fn capture(packets: impl Iterator<Item = (u32, Vec<u8>)>) -> Vec<u8> {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<u8>>()
    };
    let record = |(time, rtp): (u32, Vec<u8>)| {
        let [high, low] = (rtp.len() as u16 + 28).to_be_bytes();
        let length = rtp.len() as u32 + 28;
        let ip = [
            0x45, 0, high, low, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1, 239, 1, 1, 1,
        ];
        let udp = [5004, 5004, rtp.len() as u16 + 8, 0].map(u16::to_be_bytes);
        [
            &words(&[1000 + time / 1_000_000, time % 1_000_000, length, length])[..],
            &ip,
            udp.as_flattened(),
            &rtp,
        ]
        .concat()
    };
    words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, 101])
        .into_iter()
        .chain(packets.flat_map(record))
        .collect()
}

fn rtp(payload_type: u8, sequence: u32, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    [
        &[0x80, payload_type][..],
        &(sequence as u16).to_be_bytes(),
        &timestamp.to_be_bytes(),
        &[0, 0, 0, 7],
        payload,
    ]
    .concat()
}

#[test]
fn counts_and_jitter_agree_with_tshark() {
    // tshark knows a clock rate only for a static payload type: 10 is L16 stereo at 44.1 kHz.
    let lab = Lab::offline();
    let mut random = fastrand::Rng::with_seed(3);
    let kept = (0..3000).filter(|index| index % 97 != 50);
    lab.write(
        "a.pcap",
        capture(kept.map(|index| {
            (
                index * 44_000_000u32.div_ceil(44_100) + random.u32(..600),
                rtp(10, 64_000 + index, 44 * index, &[0; 176]),
            )
        })),
    );
    let ours = lab.run("grainline analyze a.pcap --json").json();
    let theirs = lab
        .run("tshark -r a.pcap -d udp.port==5004,rtp -q -z rtp,streams")
        .stdout;
    let words: Vec<_> = theirs
        .lines()
        .find(|line| line.contains("239.1.1.1"))
        .unwrap()
        .split_whitespace()
        .collect();
    let at = words.iter().position(|word| word.ends_with("%)")).unwrap();
    let number = |index: usize| words[index].parse::<f64>().unwrap();
    let flow = &ours["flows"][0];
    assert_has(
        flow,
        json!({"packets": number(at - 2) as u64, "packets_lost": number(at - 1) as u64, "sample_rate": 44_100}),
    );
    assert_eq!(flow["packets_lost"], 31);
    assert_near(&flow["jitter_us"]["mean"], 1e3 * number(at + 5), 3.0);
    assert_near(&flow["jitter_us"]["max"], 1e3 * number(at + 6), 3.0);
    assert_near(&flow["delay_factor_us"]["max"], 600.0 + 270.0, 40.0);
}

#[test]
fn st_2022_6_is_recognised_and_rubbish_cannot_swell_it() {
    let lab = Lab::offline();
    let sdi = [&[8, 0, 0, 0, 3, 1, 0x11, 0][..], &[0; 1376]].concat();
    lab.write(
        "sdi.pcap",
        capture((0..500).map(|index| (index * 7, rtp(98, index, index * 200, &sdi)))),
    );
    assert_has(
        &lab.run("grainline analyze - --json <sdi.pcap").json()["flows"][0],
        json!({"kind": "other", "holds": "ST 2022-6, 720p59.94"}),
    );
    let mut many = capture((0..200_000).map(|index| (index, rtp(96, index / 20_000, 0, &[0; 20]))));
    many[24..]
        .chunks_mut(76)
        .enumerate()
        .for_each(|(index, record)| {
            record[38..40].copy_from_slice(&((index % 20_000) as u16).to_be_bytes())
        });
    lab.write("many.pcap", many);
    let found = lab
        .run("ulimit -v 400000; grainline analyze many.pcap --html many.html --json 2>table")
        .json();
    assert_eq!(
        (
            found["flows"].as_array().unwrap().len(),
            &found["packets_unlisted"]
        ),
        (4096, &json!(200_000 - 40_960))
    );
}

#[test]
fn live_bursts_from_ffmpeg_and_gstreamer_are_condemned() {
    let lab = need!(Lab::veth(1500));
    let analyser =
        lab.listen("grainline analyze --iface veth1 --seconds 100 --require wide --json");
    lab.run_at(
        Side::Sender,
        "ffmpeg -v error -re -f lavfi -i testsrc2=s=640x360:r=25,format=yuv422p10le -frames:v 6 -c:v bitpacked -f rtp rtp://192.0.2.2:5004
         gst-launch-1.0 -q videotestsrc num-buffers=6 ! video/x-raw,format=UYVP,width=640,height=360,framerate=25/1 ! rtpvrawpay ! udpsink host=192.0.2.2 port=6004",
    );
    analyser.signal(nix::sys::signal::Signal::SIGINT);
    let found = analyser
        .finish()
        .assert_fails(3, "--require is not met")
        .json();
    let videos: Vec<_> = found["flows"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|flow| flow["kind"] == "video")
        .collect();
    assert_eq!(videos.len(), 2, "{found}");
    videos.iter().for_each(|flow| {
        // A sender that moves between cores can have its packets captured out of order.
        let is_in_order = !flow["not_judged"].to_string().contains("backward");
        let pacing = if is_in_order { "none" } else { "not judged" };
        assert_has(
            flow,
            json!({"format": "640x360p25", "pacing": pacing, "packets_lost": 0, "clock": "free"}),
        )
    });
}

#[test]
fn the_report_opens_in_a_browser_with_the_picture_and_keeps_text_as_text() {
    let lab = Lab::offline();
    let name = "'<img src=x onerror=alert(1)>.pcap'";
    lab.run(&format!(
        "grainline send --from bars --format 720p50 --pace wide --audio tone \
         --timecode 10:00:00:00 --frames 5 --to 239.1.1.1:5004 --sdp s.sdp --pcap {name}"
    ));
    lab.run(&format!(
        "sed -i s/TPW/TPN/ s.sdp; grainline analyze {name} --sdp s.sdp --html r.html"
    ));
    let page = Browser::open(&lab, &format!("file://{}", lab.path("r.html").display()))
        .ask("document.body.innerHTML")
        .to_string();
    assert!(
        page.contains("<h1>Analysis of &lt;img src=x")
            && page.matches("<img").count() == 1
            && !page.contains("<script"),
        "{page}"
    );
    assert!(
        page.find("is wide, and its SDP says narrow") < page.find("<svg")
            && page.contains("10:00:00:00 to 10:00:00:02"),
        "{page}"
    );
    // The top of the picture, in eight pixels.
    let bars = lab.run(
        "grep -o 'base64,[^'\\'']*' r.html | cut -c8- | base64 -d | ffmpeg -v error -i - \
         -vf crop=iw:8:0:0,scale=8:1:flags=neighbor -f rawvideo -pix_fmt rgb24 bars",
    );
    let expected = [
        [1, 1, 1],
        [1, 1, 0],
        [0, 1, 1],
        [0, 1, 0],
        [1, 0, 1],
        [1, 0, 0],
        [0, 0, 1],
        [0, 0, 0],
    ];
    assert!(
        lab.read("bars")
            .iter()
            .zip(expected.as_flattened())
            .filter(|(found, on)| found.abs_diff(255 * **on) <= 1)
            .count()
            == 24,
        "{bars}"
    );
}

#[test]
fn batches_of_udp_datagrams_are_cut_apart() {
    let lab = need!(Lab::veth(1500));
    let analyser = lab.listen("grainline analyze --iface veth1 --seconds 100 --json");
    let send = "grainline send --from bars --format 720p25 --frames 4 --pace off --backend udp \
         --to 192.0.2.2:5004 --json";
    let sent = lab.run_at(Side::Sender, send).json();
    let found = analyser.interrupt().json();
    let flow = found["flows"]
        .as_array()
        .unwrap()
        .iter()
        .find(|flow| flow["kind"] == "video")
        .expect("video");
    assert_eq!(
        (&flow["packets"], &flow["packets_lost"]),
        (&sent["packets"], &json!(0))
    );
}
