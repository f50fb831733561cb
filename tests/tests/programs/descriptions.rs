//! SDP files as other equipment writes them and people save them, through `grainline check`.

use grainline_tests::{Lab, need, sample};
use serde_json::{Value, json};

const CLEAN: &str = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=Caméra 1\nt=0 0\nm=video 5004 RTP/AVP 96\nc=IN IP4 239.1.1.1/64\n\
    a=source-filter: incl IN IP4 239.1.1.1 192.0.2.1\na=rtpmap:96 raw/90000\n\
    a=fmtp:96 sampling=YCbCr-4:2:2; width=1920; height=1080; exactframerate=30000/1001; depth=10; colorimetry=BT709; PM=2110GPM; \
    SSN=ST2110-20:2017; TP=2110TPN; interlace\na=ts-refclk:localmac=02-00-00-00-00-01\na=mediaclk:direct=0\n";

fn streams(lab: &Lab, text: impl AsRef<[u8]>) -> Value {
    lab.write("s.sdp", text);
    let mut streams = lab.run("grainline check s.sdp --json").json()["streams"].take();
    streams
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|stream| stream["line"] = Value::Null);
    streams
}

#[test]
fn every_spelling_and_way_of_saving_reads_alike() {
    let lab = Lab::offline();
    let clean = streams(&lab, CLEAN);
    assert_eq!(
        (&clean[0]["format"], &clean[0]["sources"]),
        (&json!("1080i59.94"), &json!(["192.0.2.1"]))
    );
    lab.run("grainline check s.sdp --strict")
        .assert_says("keeps to ST 2110")
        .assert_says("1.32 Gb/s on the wire, in 112,627 packets a second");
    let edits = [
        (":96 ", ":96  "),
        ("; ", ";"),
        ("interlace", "interlace; "),
        ("filter: incl", "filter:incl"),
        ("raw/", "RAW/"),
        ("BT709", "BT709-2"),
        ("interlace", "interlace=true"),
        ("interlace", "interlace=1"),
        ("o=- 1 1 IN IP4 192.0.2.1\n", ""),
        ("direct=0", "direct=0 rate=48000"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "\n\n"),
        ("\n", " \t\n  "),
        ("; depth", ";\n    depth"),
        ("=1", " = 1"),
        (" ", "\u{a0}"),
        ("30000/1001", "29.97"),
        ("v=0", "\u{feff}v=0"),
    ];
    let texts = edits
        .map(|(old, new)| CLEAN.replace(old, new))
        .into_iter()
        .chain([CLEAN.to_uppercase(), CLEAN.to_lowercase()]);
    let utf16 = |order: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{CLEAN}")
            .encode_utf16()
            .flat_map(order)
            .collect::<Vec<_>>()
    };
    let encoded = [
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, "\u{feff}"),
        utf16(u16::to_le_bytes, ""),
        CLEAN.chars().map(|c| c as u8).collect(),
    ];
    for text in texts.map(String::into_bytes).chain(encoded) {
        assert_eq!(
            streams(&lab, &text),
            clean,
            "{}",
            String::from_utf8_lossy(&text)
        );
    }
    assert_eq!(
        streams(&lab, CLEAN.replace("interlace", "interlace=0"))[0]["format"],
        "1080p29.97"
    );
    assert_eq!(
        streams(&lab, CLEAN.replace(" exactframerate=30000/1001;", ""))[0].get("format"),
        Some(&Value::Null)
    );
    for parameters in ["", "a=fmtp:100\n", "a=fmtp:100 \n"] {
        assert_eq!(
            streams(
                &lab,
                format!(
                    "m=video 5008 RTP/AVP 100\nc=IN IP4 239.1.1.1\n\
                     a=rtpmap:100 smpte291/90000\n{parameters}"
                )
            )[0]["kind"],
            "ancillary"
        );
    }
}

#[test]
fn what_we_write_passes_the_strict_check_and_a_departure_names_its_line() {
    let lab = Lab::offline();
    for options in [
        "--format 1080psf25 --audio tone --channels 16 --timecode 01:00:00:00 \
         --nmos-extensions --to 239.2.2.2:5004",
        "--format 720p50 --max-udp 8960 --range full",
    ] {
        lab.run(&format!(
            "grainline send --from bars {options} --to 239.1.1.1:5004 --frames 0 \
             --pcap /dev/null --sdp s.sdp; grainline check --strict s.sdp"
        ));
    }
    lab.write(
        "s.sdp",
        CLEAN
            .replace("; TP=2110TPN", "")
            .replace("direct=0", "direct=5"),
    );
    let departures = lab.run("grainline check s.sdp --json").json()["departures"].take();
    assert_eq!(
        departures,
        json!([{"line": 9, "message": "TP is missing (ST 2110-21)"}, {"line": 11, "message": "a=mediaclk must be direct=0 or sender (ST 2110-10)"}])
    );
    lab.start("grainline check --strict s.sdp")
        .finish()
        .assert_fails(3, "2 departures");
}

#[test]
fn every_public_sdp_is_read_or_refused_with_its_cause() {
    let lab = Lab::offline();
    let folder = need!(sample("sdp"));
    // Its exit status, what it must say, and a departure that its source lists.
    let expected = [
        (
            "dynamorse_rfc4175_10bit_1080i50",
            0,
            "1920x1080 at an unstated rate",
            "",
        ),
        ("list_audio_AM824", 2, "channels in pairs", ""),
        ("list_audio_L24", 0, "2-channel L24", ""),
        ("list_single_audio", 0, "16-channel L24", "bytes of sound"),
        ("list_video_jxsv-2160p50", 2, "JPEG XS", ""),
        ("list_video_raw", 0, "1080i120", "folded"),
        ("list_video_smpte291", 0, "ancillary data", ""),
        ("nmos_L24_2chan", 0, "2-channel L24", "a=mediaclk must"),
        (
            "nmos_rfc4175_10bit_1080i50",
            0,
            "1920x1080 at an unstated rate",
            "exactframerate is missing",
        ),
        ("nmos_st2022-6", 0, "SDI (ST 2022-6)", "no a=ts-refclk"),
        ("nmos_st291_anc", 0, "ancillary data", ""),
        ("nmostesting_dummy-sdp", 2, "H264", ""),
        ("parsesdp_ipmx_valid_02_typical", 0, "audio, ", ""),
        (
            "parsesdp_st2110_invalid_04_bad_tsrefclk_gmid",
            0,
            "video, ",
            "8-byte grandmaster",
        ),
        (
            "parsesdp_st2110_invalid_05_missing_sampling",
            2,
            "needs sampling=",
            "",
        ),
        (
            "parsesdp_st2110_invalid_dup_group_type_mismatch",
            0,
            "audio, ",
            "two paths differ",
        ),
        (
            "parsesdp_st2110_valid_03_typical_hd_video",
            0,
            "1080i59.94",
            "",
        ),
        (
            "parsesdp_st2110_valid_06_pathological",
            0,
            "RGB 8-bit",
            "must be m=video",
        ),
        (
            "sdpoker_invalid_aes67-mcast",
            0,
            "8-channel L24",
            "a=source-filter",
        ),
        (
            "sdpoker_invalid_bad-line-format",
            2,
            "needs width=",
            "no space may follow",
        ),
        ("sdpoker_invalid_missing-media", 2, "no m= line", ""),
        (
            "sdpoker_invalid_missing-ts-refclk",
            0,
            "video, ",
            "no a=ts-refclk",
        ),
        (
            "sdpoker_invalid_missing-v0",
            2,
            "needs width=",
            "must be v=0",
        ),
        (
            "sdpoker_invalid_st2022-6",
            0,
            "SDI (ST 2022-6)",
            "a=mediaclk",
        ),
        ("sdpoker_valid_aes67-mcast", 0, "8-channel L24", ""),
        ("sdpoker_valid_rfc7104_sep_dest", 2, "MP2T", ""),
        ("sdpoker_valid_rfc7104_sep_source", 2, "MP2T", ""),
        ("sdpoker_valid_st2022-6", 0, "keeps to ST 2022-8", ""),
        ("sdpoker_valid_st2022-8", 0, "wide pacing", "keeps to"),
        (
            "sdpoker_valid_st2110-10",
            0,
            "the second path",
            "TP is missing",
        ),
        ("sdpoker_valid_st2110-20", 0, "1080i50", ""),
        ("sdpoker_valid_st2110-22", 2, "JPEG XS", ""),
        ("sdpoker_valid_st2110-30", 0, "2-channel L24", ""),
        ("sdpoker_valid_st2110-31", 0, "2-channel AES3", ""),
    ];
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), expected.len());
    let wrong = expected.iter().filter_map(|(name, code, says, departs)| {
        let found = lab
            .start(&format!(
                "grainline check {:?} 2>&1",
                folder.join(format!("{name}.sdp"))
            ))
            .finish();
        (found.code != Some(*code)
            || !found.stdout.contains(says)
            || !found.stdout.contains(departs))
        .then(|| found.to_string())
    });
    assert_eq!(wrong.collect::<String>(), "");
}

#[test]
fn past_a_limit_the_refusal_comes_at_once_and_in_little_memory() {
    let lab = Lab::offline();
    lab.write(
        "wide.sdp",
        CLEAN.replace("width=1920; height=1080", "width=32767; height=32767"),
    );
    lab.write("many.sdp", "m=audio 5004 RTP/AVP 97\n".repeat(300));
    lab.write("long.sdp", "a=x\n".repeat(200_000));
    lab.write("wide.y4m", "YUV4MPEG2 W99999 H99999 F25:1 C444p16\nFRAME\n");
    lab.write(
        "huge.pcap",
        [
            0xa1b2_c3d4u32,
            0x4_0002,
            0,
            0,
            u32::MAX,
            1,
            0,
            0,
            u32::MAX,
            u32::MAX,
        ]
        .map(u32::to_le_bytes)
        .as_flattened(),
    );
    for (command, cause) in [
        (
            "receive --sdp wide.sdp --pcap huge.pcap --to null",
            "each side must be 1 to 16384",
        ),
        ("check many.sdp", "the limit is 256"),
        ("check long.sdp", "more than 4096 lines"),
        ("check /dev/zero", "over the limit of 1048576 bytes"),
        ("copy --from wide.y4m --to null", "each side"),
        (
            "copy --from bars --format 16384x16384p25 --to null",
            "the area at most",
        ),
        (
            "copy --from bars --format 1080p2000 --to null",
            "1 to 1000 frames",
        ),
        ("copy --from tone --channels 65 --to null", "1..=64"),
        (
            "send --from bars --format 4320p1000 --max-udp 200 --to 239.1.1.1:5004 --backend null",
            "packets a second, and the limit",
        ),
        (
            "receive --listen 239.1.1.1:5004 --format 64x8p25 --pcap huge.pcap --to null",
            "no frame arrived",
        ),
    ] {
        // 128 MiB of data, and two seconds of a core.
        lab.start(&format!("ulimit -d 131072 -t 2; grainline {command}"))
            .finish()
            .assert_fails(2, cause);
    }
}

#[test]
fn check_names_an_odd_packet_time_and_a_gzipped_file() {
    let lab = Lab::offline();
    lab.run(
        "grainline send --audio tone --from bars --format 720p50 --frames 0 \
         --to 239.1.1.1:5004 --pcap s.pcap --sdp s.sdp; gzip -k s.sdp",
    );
    lab.run("grainline check --strict s.sdp; sed -i s/ptime:1/ptime:0.7/ s.sdp");
    lab.run("grainline check --strict s.sdp && exit 1 || [ $? = 3 ]")
        .assert_says("none of AES67's packet times");
    lab.run("grainline check s.sdp.gz && exit 1 || [ $? = 2 ]")
        .assert_says("is gzipped");
}
