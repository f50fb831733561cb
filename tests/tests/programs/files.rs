//! Files, pipes and captures, checked against FFmpeg, GStreamer and tshark.

use grainline_tests::Lab;
use serde_json::json;

/// FFmpeg's moving test picture, with noise so that the low bits count. The output options follow.
pub fn ffmpeg_clip(size: &str, frames: u32, pixels: &str) -> String {
    format!(
        "ffmpeg -v error -y -f lavfi -i \
         testsrc2=s={size}:r=25,noise=alls=40:allf=t,scale=iw+2:ih+2,format=yuv444p16le,scale={size},format={pixels} -frames:v {frames}"
    )
}

#[test]
fn card_layouts_hold_what_ffmpeg_puts_in_them() {
    let lab = Lab::offline();
    for (layout, planar, encode, decode) in [
        ("v210", "yuv422p10le", "-c:v v210", "-f v210"),
        (
            "uyvy422",
            "yuv422p",
            "-pix_fmt uyvy422",
            "-f rawvideo -pix_fmt uyvy422",
        ),
        ("r210", "gbrp10le", "-c:v r210", "-f rawvideo -c:v r210"),
        (
            "pgroup",
            "yuv422p10le",
            "-c:v bitpacked",
            "-f bitpacked -pixel_format yuv422p10le",
        ),
    ] {
        // 1280 leaves v210 rows padded.
        lab.run(&format!(
            "{} {encode} -f rawvideo theirs",
            ffmpeg_clip("1280x32", 2, planar)
        ));
        if layout == "r210" {
            lab.run(&format!(
                "{} -f rawvideo planes",
                ffmpeg_clip("1280x32", 2, planar)
            ));
        } else {
            lab.run(&format!(
                "ffmpeg -v error -y {decode} -video_size 1280x32 -i theirs -pix_fmt {planar} \
                 -f rawvideo planes"
            ));
        }
        lab.run(&format!(
            "grainline copy --from theirs --format 1280x32p25 --layout {layout} \
             --to-layout {planar} --to ours"
        ));
        lab.assert_same("ours", "planes");
        lab.run(&format!(
            "grainline copy --from - --format 1280x32p25 --layout {planar} \
             --to-layout {layout} --to - <planes >ours"
        ));
        lab.assert_same("ours", "theirs");
    }
}

#[test]
fn y4m_goes_both_ways_with_ffmpeg() {
    let lab = Lab::offline();
    for pixels in ["yuv420p", "yuv422p10le", "yuv444p12le", "yuv420p16le"] {
        lab.run(&format!(
            "{} -strict -1 in.y4m; ffmpeg -v error -y -i in.y4m -f rawvideo planes",
            ffmpeg_clip("200x50", 3, pixels)
        ));
        lab.run("grainline send --from in.y4m --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap");
        lab.run(
            "grainline receive --sdp s.sdp --pcap s.pcap --to out.y4m; ffmpeg -v error -y \
             -i out.y4m -f rawvideo back",
        );
        lab.assert_same("back", "planes");
    }
}

#[test]
fn checksums_are_zlibs_and_a_loop_repeats() {
    let lab = Lab::offline();
    lab.run("grainline copy --from zoneplate --format 96x64p25 --frames 3 --to clip.v210");
    lab.run(
        "grainline copy --from clip.v210 --format 96x64p25 --layout v210 --loop --frames 7 \
         --to crc:ours",
    );
    let theirs = lab
        .run(
            "ffmpeg -v error -f v210 -video_size 96x64 -i clip.v210 -c copy -f framehash \
             -hash crc32 -",
        )
        .stdout;
    let theirs: Vec<_> = theirs
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| &line[line.len() - 8..])
        .collect();
    assert!(theirs[0] != theirs[1]);
    assert_eq!(
        lab.text("ours").lines().collect::<Vec<_>>(),
        theirs.iter().copied().cycle().take(7).collect::<Vec<_>>()
    );
}

#[test]
fn bars_have_the_published_code_values() {
    let lab = Lab::offline();
    // White, yellow, red and blue as Y, Cb, Cr: ITU-R BT.801, SMPTE RP 219, and BT.2111's levels
    // for HDR.
    for (colorimetry, expected) in [
        (
            "bt601",
            [
                [940, 512, 512],
                [840, 64, 585],
                [326, 361, 960],
                [164, 960, 439],
            ],
        ),
        (
            "bt709",
            [
                [940, 512, 512],
                [877, 64, 553],
                [250, 409, 960],
                [127, 960, 471],
            ],
        ),
        (
            "bt2020",
            [
                [940, 512, 512],
                [888, 64, 548],
                [294, 387, 960],
                [116, 960, 476],
            ],
        ),
        (
            "bt2100-hlg",
            [
                [721, 512, 512],
                [682, 176, 539],
                [237, 418, 848],
                [103, 848, 485],
            ],
        ),
        (
            "bt2100-pq",
            [
                [572, 512, 512],
                [542, 252, 533],
                [197, 439, 772],
                [94, 772, 491],
            ],
        ),
    ] {
        lab.run(&format!(
            "grainline copy --from bars --format 640x72p25 --colorimetry {colorimetry} \
             --layout yuv444p10le --frames 1 --to bars"
        ));
        let bytes = lab.read("bars");
        let value = |plane: usize, bar: usize| {
            u16::from_le_bytes(
                [0, 1].map(|byte| bytes[(plane * 640 * 72 + bar * 80 + 40) * 2 + byte]),
            )
        };
        assert_eq!(
            [0, 1, 5, 6].map(|bar| [0, 1, 2].map(|plane| value(plane, bar))),
            expected,
            "{colorimetry}"
        );
    }
}

#[test]
fn ffmpeg_turns_our_bars_into_pure_colours() {
    let lab = Lab::offline();
    for matrix in ["bt601", "bt709", "bt2020"] {
        lab.run(&format!(
            "grainline copy --from bars --format 640x72p25 --colorimetry {matrix} --sampling 444 --frames 1 --to bars.y4m
             ffmpeg -v error -y -i bars.y4m -vf scale=in_color_matrix={matrix}:flags=accurate_rnd+full_chroma_int -pix_fmt rgb24 -f rawvideo rgb"
        ));
        let rgb = lab.read("rgb");
        for (bar, lit) in ["rgb", "rg", "gb", "g", "rb", "r", "b", ""]
            .into_iter()
            .enumerate()
        {
            let near = |(at, primary): (usize, char)| {
                rgb[(bar * 80 + 40) * 3 + at].abs_diff(if lit.contains(primary) { 255 } else { 0 })
                    <= 2
            };
            assert!("rgb".char_indices().all(near), "{matrix} bar {bar}");
        }
    }
}

#[test]
fn gstreamer_unpacks_every_sampling_that_it_knows() {
    let lab = Lab::offline();
    for (layout, sampling, depth, theirs) in [
        ("yuv420p", "YCbCr-4:2:0", 8, "yuv420p"),
        ("yuv422p", "YCbCr-4:2:2", 8, "uyvy422"),
        ("gbrp", "RGB", 8, "rgb24"),
        ("yuv444p", "YCbCr-4:4:4", 8, "yuv444p"),
    ] {
        let convert = if layout == "yuv444p" {
            "! videoconvert ! video/x-raw,format=Y444"
        } else {
            ""
        };
        lab.run(&format!(
            "{} -f rawvideo planes
             ffmpeg -v error -y -f rawvideo -pix_fmt {layout} -video_size 640x48 -i planes -pix_fmt {theirs} -f rawvideo expected
             grainline send --from planes --format 640x48p25 --layout {layout} --to 239.0.0.1:5004 --pcap s.pcap
             gst-launch-1.0 -q filesrc location=s.pcap ! pcapparse ! 'application/x-rtp,media=video,clock-rate=90000,\
             encoding-name=RAW,sampling={sampling},depth=(string){depth},width=(string)640,height=(string)48,payload=96' \
             ! rtpvrawdepay {convert} ! filesink location=found",
            ffmpeg_clip("640x48", 3, layout)
        ));
        lab.assert_same("found", "expected");
    }
}

#[test]
fn every_sampling_depth_and_scan_crosses_a_capture_by_its_sdp() {
    let lab = Lab::offline();
    let scans = ["p59.94", "i50", "psf23.98"].into_iter().cycle();
    let forms = ["422", "444", "rgb", "420"]
        .into_iter()
        .flat_map(|sampling| [8, 10, 12, 16].map(|depth| (sampling, depth)));
    for ((sampling, depth), scan) in forms.zip(scans) {
        let scan = if sampling == "420" { "p120" } else { scan };
        let source = format!(
            "--from zoneplate --format 722x100{scan} --sampling {sampling} --depth {depth} \
             --colorimetry hlg --frames 3"
        );
        lab.run(&format!(
            "grainline copy {source} --to crc:sent; grainline send {source} \
             --to 239.0.0.1:5004 --sdp s.sdp --pcap s.pcap"
        ));
        let keys = json!({"frames": 3, "packets_lost": 0, "format": format!("722x100{scan}"), "colorimetry": "BT.2100 HLG", "backend": "pcap"});
        lab.run("grainline receive --sdp s.sdp --pcap s.pcap --to crc:got --json")
            .assert_keys(keys);
        lab.assert_same("got", "sent");
    }
}

#[test]
fn tshark_finds_nothing_wrong() {
    let lab = Lab::offline();
    for options in [
        "--format 1080i50",
        "--format 720p59.94 --packing block",
        "--format 1080p50 --depth 12 --max-udp 8960",
    ] {
        let sent = lab.run(&format!(
            "grainline send --from bars {options} --frames 2 --to 239.0.0.1:5004 \
                 --pcap s.pcap --json"
        ));
        let tshark = "tshark -r s.pcap -d udp.port==5004,rtp -o ip.check_checksum:TRUE";
        assert_eq!(
            lab.run(&format!(
                "{tshark} -Y '_ws.malformed || _ws.expert.severity >= warning'"
            ))
            .stdout,
            ""
        );
        let good = lab.run(&format!(
            "{tshark} -Y 'rtp.p_type == 96 && ip.checksum.status == 1 && eth.dst == \
                 01:00:5e:00:00:01'"
        ));
        assert_eq!(good.stdout.lines().count() as f64, sent.number("packets"));
        lab.run(&format!("{tshark} -q -z rtp,streams"))
            .assert_says(" 0 (0.0%)");
    }
}

#[test]
fn the_sdp_has_what_st_2110_requires() {
    let lab = Lab::offline();
    lab.run(
        "grainline send --from bars --format 1080psf29.97 --colorimetry pq --max-udp 8960 \
         --pace wide --to 127.0.0.1:5004 --frames 0 --sdp s.sdp",
    );
    let sdp = lab.text("s.sdp");
    let format = "a=fmtp:96 sampling=YCbCr-4:2:2; width=1920; height=1080; exactframerate=30000/1001; depth=10; TCS=PQ; \
                  colorimetry=BT2100; PM=2110GPM; SSN=ST2110-20:2017; TP=2110TPW; interlace; segmented; MAXUDP=8960; \
                  TROFF=";
    for line in [
        "m=video 5004 RTP/AVP 96\r\n",
        "a=rtpmap:96 raw/90000\r\n",
        format,
        "; TSMODE=NEW; TSDELAY=",
        "a=mediaclk:direct=0\r\n",
        "a=ts-refclk:",
    ] {
        assert!(sdp.contains(line), "{line} is not in {sdp}");
    }
}
