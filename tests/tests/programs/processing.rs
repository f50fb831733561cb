//! Our own processing against FFmpeg's, and every example filter on its pixels.

use grainline_tests::{Lab, Side, need};
use serde_json::json;
use std::{f64::consts::PI, fs};

fn samples(lab: &Lab, name: &str) -> Vec<f64> {
    lab.read(name)
        .as_chunks()
        .0
        .iter()
        .map(|&pair| u16::from_le_bytes(pair).into())
        .collect()
}

#[test]
fn the_downscaled_zone_plate_aliases_no_more_than_ffmpegs_lanczos_on_any_kernel() {
    let lab = Lab::offline();
    let from = "--from plate.v210 --format 2160p60";
    lab.run(&format!(
        "grainline copy --from zoneplate --format 2160p60 --frames 1 --to plate.v210
         for level in avx512 avx2 scalar; do GRAINLINE_SIMD=$level grainline copy {from} --downscale --to-layout yuv422p10le --to $level; done
         ffmpeg -v error -f v210 -s 3840x2160 -i plate.v210 -vf scale=1920:1080:flags=lanczos+accurate_rnd -f rawvideo theirs"
    ));
    ["avx512", "avx2"]
        .into_iter()
        .for_each(|level| lab.assert_same(level, "scalar"));
    // Over the top half, away from the frame count. A ring of radius r has r / 1920 cycles in each
    // pixel out.
    let error = |name: &str, wanted: fn(f64, f64) -> Option<f64>| {
        let luma = samples(&lab, name);
        let each = (8..540)
            .flat_map(|y| (8..1912).map(move |x| (x, y)))
            .filter_map(|(x, y)| {
                let ideal = wanted(
                    (2.0 * x as f64 + 0.5 - 1920.0).abs(),
                    (2.0 * y as f64 + 0.5 - 1080.0).abs(),
                )?;
                Some((luma[y * 1920 + x] - 502.0 - 438.0 * ideal).powi(2))
            });
        each.fold((0.0, 0.0), |(sum, count), error| (sum + error, count + 1.0))
            .0
            .sqrt()
    };
    let aliases = |dx: f64, dy: f64| (dx.max(dy) > 960.0).then_some(0.0);
    let passes =
        |dx: f64, dy: f64| (dx.max(dy) < 480.0).then(|| (PI * (dx * dx + dy * dy) / 3840.0).cos());
    assert!(
        error("scalar", aliases) <= error("theirs", aliases),
        "{} against {}",
        error("scalar", aliases),
        error("theirs", aliases)
    );
    assert!(
        error("scalar", passes) <= 1.5 * error("theirs", passes),
        "{} against {}",
        error("scalar", passes),
        error("theirs", passes)
    );
    lab.run(
        "grainline copy --from bars --format 2160p60 --frames 1 --downscale \
         --to-layout yuv422p10le --to a; grainline copy --from bars --format 1080p60 \
         --layout yuv422p10le --frames 1 --to b",
    );
    let ours = samples(&lab, "a");
    let drawn = samples(&lab, "b");
    for (plane, width) in [(0, 1920), (1920 * 1080, 960), (2880 * 1080, 960)] {
        (0..8)
            .map(|bar| plane + width * (2 * bar + 1) / 16)
            .chain([plane, plane + width - 1])
            .for_each(|at| assert_eq!(ours[at], drawn[at]));
    }
}

#[test]
fn split_puts_each_pixel_on_its_link_and_merge_is_exact() {
    let lab = Lab::offline();
    let raw = "-f v210 -s 384x48 -i whole.v210";
    lab.run(
        "ffmpeg -v error -f lavfi -i \
         testsrc2=s=384x48,format=yuv422p10le,noise=alls=90:allf=t -frames:v 5 -c:v v210 \
         -f rawvideo whole.v210",
    );
    let luma = |source: &str| {
        lab.run(&format!(
            "ffmpeg -v error -y {source} -frames:v 1 -f rawvideo -pix_fmt yuv422p10le luma"
        ))
        .code
        .map(|_| samples(&lab, "luma"))
        .unwrap()
    };
    type Place = fn(usize, usize) -> (usize, usize, usize);
    let places: [(&str, Place); 2] = [
        ("2si", |x, y| {
            (y % 2 * 2 + x / 2 % 2, x / 4 * 2 + x % 2, y / 2)
        }),
        ("square", |x, y| (y / 24 * 2 + x / 192, x % 192, y % 24)),
    ];
    for (division, place) in places {
        lab.run(&format!(
            "grainline copy --from whole.v210 --format 384x48p25 --split {division} --to 0.v210 1.v210 2.v210 3.v210
             grainline copy --from 0.v210 --with 1.v210 --with 2.v210 --with 3.v210 --format 192x24p25 --merge {division} --to back.v210"
        ));
        lab.assert_same("whole.v210", "back.v210");
        let whole = luma(raw);
        let links = [0, 1, 2, 3].map(|link| luma(&format!("-f v210 -s 192x24 -i {link}.v210")));
        assert!(
            (0..384 * 48)
                .all(|at| matches!(place(at % 384, at / 384), (link, x, y) if links[link][y * 192 + x] == whole[at])),
            "{division}"
        );
    }
}

#[test]
fn four_flows_share_their_timestamps_and_arrive_as_one_picture() {
    let lab = need!(Lab::veth(1500));
    let source = "--from zoneplate --format 384x96p25 --audio tone --frames 10";
    lab.run(&format!(
        "grainline copy {source} --to crc:sent sent.wav; grainline send {source} \
         --split square --to 239.1.1.1:5004 --sdp p.sdp --pcap p.pcap"
    ));
    let stamps = |group| {
        lab.run(&format!(
            "tshark -r p.pcap -d udp.port==5004,rtp -Y 'ip.dst==239.1.1.{group} && \
             rtp.marker==1 && udp.port==5004' -T fields -e rtp.timestamp"
        ))
        .stdout
    };
    assert!(
        stamps(1).lines().count() == 10
            && stamps(4) == stamps(1)
            && lab.text("p.sdp").contains("a=group:MULTI-SD 1 2 3 4")
    );
    lab.run("grainline receive --sdp p.sdp --pcap p.pcap --to crc:got got.wav");
    [("got", "sent"), ("got.wav", "sent.wav")]
        .into_iter()
        .for_each(|(got, sent)| lab.assert_same(got, sent));
    let send = "grainline send --from zoneplate --format 384x96p25 --split 2si \
         --to 239.1.1.1:5004 --iface veth0 --sdp s.sdp";
    lab.run_at(Side::Sender, &format!("{send} --frames 0"));
    let receiver =
        lab.listen("grainline receive --sdp s.sdp --iface veth1 --frames 10 --to crc:got --json");
    lab.run_at(Side::Sender, &format!("{send} --frames 10"));
    receiver.succeed().assert_keys(
        json!({"backend": "xdp", "format": "384x96p25", "frames": 10, "packets_lost": 0}),
    );
    lab.assert_same("got", "sent");
}

/// What an example gave: its format, and the three components at a place, in 10-bit terms.
struct Output {
    name: String,
    size: (usize, usize),
    planes: Vec<f64>,
}

impl Output {
    fn at(&self, frame: usize, x: f64, y: f64) -> [f64; 3] {
        let (width, height) = self.size;
        [0, 1, 2].map(|plane| {
            self.planes[((frame * 3 + plane) * height + (y * height as f64) as usize) * width
                + (x * width as f64) as usize]
        })
    }

    #[track_caller]
    fn expect(&self, frame: usize, x: f64, y: f64, wanted: [f64; 3]) {
        let found = self.at(frame, x, y);
        assert!(
            found
                .iter()
                .zip(wanted)
                .all(|(found, wanted)| (found - wanted).abs() <= 8.0),
            "{}: frame {frame} at {x}, {y} is {found:?}, not {wanted:?}",
            self.name
        );
    }
}

#[test]
fn every_example_filter_does_what_it_says() {
    const BLACK: [f64; 3] = [64.0, 512.0, 512.0];
    const YELLOW: [f64; 3] = [877.0, 64.0, 553.0];
    const RED: [f64; 3] = [250.0, 409.0, 960.0];
    let lab = Lab::offline();
    let bar = |index: f64| (index + 0.5) / 8.0;
    let grey = |x: f64| [64.0 + 876.0 * x, 512.0, 512.0];
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../configs");
    lab.run(&format!("ln -s {folder} configs"));
    // Each picture of these is flat, and brighter than the one before. In the second, so is each
    // field.
    let steps = |size, rate, field| {
        format!(
            "ffmpeg -v error -y -f lavfi -i \
             'color=s={size}:r={rate},format=yuv422p10le,geq=100+100*N+{field}*mod(Y\\,2):512:512' -frames:v 4 -c:v v210 -f rawvideo in.v210"
        )
    };
    for path in fs::read_dir(format!("{folder}/filters"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let text = fs::read_to_string(&path).unwrap();
        let mut command = text
            .lines()
            .find_map(|line| line.strip_prefix("#   "))
            .unwrap()
            .replace("--format 720p", "--colorimetry bt709 --format 640x360p")
            .replace(" --frames 50", "")
            .replace("out.y4m", "out.raw");
        let input = match name.as_str() {
            "deinterlace" => steps("320x180", "25", 50),
            "pulldown" | "frame-rate" => steps("320x180", "25", 0),
            "denoise" => "ffmpeg -v error -y -f lavfi -i \
                 color=gray:s=320x180,noise=c0s=6:c0f=t,format=yuv422p10le -frames:v 4 \
                 -c:v v210 -f rawvideo in.v210"
                .to_owned(),
            _ => String::new(),
        };
        if !input.is_empty() {
            command = command
                .replace("bars", "in.v210")
                .replace("1080", "320x180")
                .replace("640x360", "320x180");
        }
        let frames = if input.is_empty() { "--frames 5" } else { "" };
        let ran = lab
            .run(&format!(
                "{input}\n{command} out.jsonl out.wav {frames} --audio tone \
                 --timecode 10:00:00:00 --json"
            ))
            .json();
        let described: serde_json::Value = serde_json::from_str(&lab.text("out.raw.json")).unwrap();
        let size =
            ["width", "height"].map(|side| described["video"][side].as_u64().unwrap() as usize);
        let rgb = name == "to-rgb";
        let planar = if rgb {
            "gbrp10le"
        } else if name == "to-420" {
            "yuv420p"
        } else {
            "yuv422p10le"
        };
        lab.run(&format!(
            "grainline copy --from out.raw --to-layout {planar} --to planar
             ffmpeg -v error -y -f rawvideo -pixel_format {planar} -s {}x{} -i planar -sws_flags neighbor -pix_fmt {} -f rawvideo full",
            size[0],
            size[1],
            if rgb { planar } else { "yuv444p10le" }
        ));
        let out = Output {
            name: name.clone(),
            size: size.into(),
            planes: samples(&lab, "full"),
        };
        let lumas = |y: f64| {
            (0..ran["frames"].as_u64().unwrap() as usize)
                .map(|frame| out.at(frame, 0.5, y)[0])
                .collect::<Vec<_>>()
        };
        let afd = || {
            lab.text("out.jsonl")
                .lines()
                .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap())
                .find(|packet| packet["did"] == 0x41)
                .unwrap()["data"][0]
                .clone()
        };
        match name.as_str() {
            "up-convert" => {
                [0.1, 0.9]
                    .into_iter()
                    .for_each(|x| out.expect(0, x, 0.3, BLACK));
                out.expect(0, 0.125 + 0.75 * bar(0.0), 0.3, grey(1.0));
                assert_eq!(
                    (&ran["format"], afd()),
                    (&json!("1080i50"), json!(9 << 3 | 4))
                );
            }
            "down-convert" => {
                [(0.1, BLACK), (0.15, grey(1.0)), (0.9, BLACK)]
                    .into_iter()
                    .for_each(|(y, colour)| out.expect(0, bar(0.0), y, colour));
                assert_eq!((&ran["format"], afd()), (&json!("576i50"), json!(10 << 3)));
            }
            "deinterlace" => assert!(
                (2..6).all(
                    |frame| [90.0, 91.0]
                        .iter()
                        .all(|row| (lumas((row + 0.5) / 180.0)[frame]
                            - 100.0
                            - 50.0 * frame as f64)
                            .abs()
                            <= 2.0)
                ),
                "{:?}",
                lumas(0.5)
            ),
            "pulldown" => assert_eq!(
                [lumas(90.5 / 180.0), lumas(91.5 / 180.0)],
                [
                    [100.0, 200.0, 200.0, 300.0, 400.0],
                    [100.0, 200.0, 300.0, 400.0, 400.0]
                ]
            ),
            "frame-rate" => (0..4).for_each(|frame| {
                out.expect(
                    frame,
                    0.5,
                    0.5,
                    [100.0 + 100.0 * frame as f64 * 50.0 / 60.0, 512.0, 512.0],
                )
            }),
            "colour-correct" => out.expect(0, bar(5.0), 0.3, [231.0, 460.0, 736.0]),
            "to-rgb" => out.expect(0, bar(1.0), 0.3, [1023.0, 0.0, 1023.0]),
            "to-420" => out.expect(0, bar(5.0), 0.3, RED),
            // ITU-R BT.2087's matrix on BT.709's red, through the two transfer functions.
            "gamut" => out.expect(0, bar(5.0), 0.3, [388.0, 371.0, 769.0]),
            "denoise" => {
                lab.run(
                    "ffmpeg -v error -y -f v210 -s 320x180 -i in.v210 -pix_fmt yuv444p10le \
                     -f rawvideo noisy",
                );
                let roughness = |planes: &[f64]| {
                    planes[9 * 320 * 180..][..320 * 180]
                        .windows(2)
                        .map(|pair| (pair[0] - pair[1]).abs())
                        .sum::<f64>()
                };
                assert!(roughness(&out.planes) < 0.7 * roughness(&samples(&lab, "noisy")));
            }
            "picture-in-picture" => [(bar(1.0), 0.2, YELLOW), (528.0 / 640.0, 0.15, grey(0.5))]
                .into_iter()
                .for_each(|(x, y, colour)| out.expect(0, x, y, colour)),
            "mix" => [(0, RED), (3, [458.0, 460.0, 736.0]), (4, grey(bar(5.0)))]
                .into_iter()
                .for_each(|(frame, colour)| out.expect(frame, bar(5.0), 0.3, colour)),
            "wipe" => [(bar(1.0), YELLOW), (bar(5.0), grey(bar(5.0)))]
                .into_iter()
                .for_each(|(x, colour)| out.expect(3, x, 0.3, colour)),
            "luma-key" => [(bar(5.0), RED), (bar(7.0), grey(bar(7.0)))]
                .into_iter()
                .for_each(|(x, colour)| out.expect(0, x, 0.3, colour)),
            "chroma-key" => [(bar(1.0), YELLOW), (bar(3.0), grey(bar(3.0)))]
                .into_iter()
                .for_each(|(x, colour)| out.expect(0, x, 0.3, colour)),
            _ => panic!("nothing checks {name}"),
        }
        // The sound goes on unbroken, and every frame has its timecode.
        lab.run("grainline copy --from tone --frames 20 --to tone.wav");
        assert!(
            lab.read("tone.wav")[80..].starts_with(&lab.read("out.wav")[80..][..6 * 3200]),
            "{name}"
        );
        assert_eq!(
            lab.text("out.jsonl").matches("\"did\":96").count() as u64,
            ran["frames"],
            "{name}"
        );
    }
}

#[test]
fn a_receiver_processes_too_and_a_bad_or_missing_ffmpeg_is_named() {
    let lab = Lab::offline();
    let source =
        "--from zoneplate --format 384x96p25 --frames 6 --audio tone --timecode 01:02:03:04";
    lab.run(&format!(
        "grainline send {source} --to 239.1.1.1:5004 --sdp s.sdp --pcap s.pcap
         grainline receive --sdp s.sdp --pcap s.pcap --downscale --filter hflip --to crc:got got.wav got.jsonl
         grainline copy {source} --downscale --to half.v210 sent.wav sent.jsonl
         ffmpeg -v error -f v210 -s 192x48 -i half.v210 -vf hflip -c:v v210 -f rawvideo flipped.v210
         grainline copy --from flipped.v210 --format 192x48p25 --to crc:sent"
    ));
    ["", ".wav", ".jsonl"]
        .into_iter()
        .for_each(|kind| lab.assert_same(&format!("got{kind}"), &format!("sent{kind}")));
    lab.start(&format!(
        "grainline copy {source} --filter 'nosuch=$(touch pwned)' --to null"
    ))
    .finish()
    .assert_fails(2, "No such filter");
    assert!(!lab.path("pwned").exists());
    for feature in ["--filter hflip --to null", "--to p.mpd", "--to monitor"] {
        lab.start(&format!("PATH= $GRAINLINE_BINARY copy {source} {feature}"))
            .finish()
            .assert_fails(1, "sudo apt install ffmpeg");
    }
    lab.run(&format!(
        "PATH= $GRAINLINE_BINARY copy {source} --downscale --to r.mxf p.png; \
         PATH= $GRAINLINE_BINARY copy --from r.mxf --to null"
    ));
}

#[test]
fn a_mistyped_filter_leaves_the_output_and_lines_of_a_file_are_filters() {
    let lab = Lab::offline();
    let source = "grainline copy --from zoneplate --format 320x180p25 --frames 1";
    lab.write("out.y4m", "kept");
    lab.start(&format!("{source} --filter hflipp --to out.y4m"))
        .finish()
        .assert_fails(2, "hflipp");
    assert_eq!(lab.text("out.y4m"), "kept");
    lab.write("twice.txt", "hflip\nhflip\n");
    lab.run(&format!(
        "{source} --filter-file twice.txt --to crc:flipped; {source} --to crc:plain a.mov"
    ));
    lab.assert_same("flipped", "plain");
    // Its pixels have no stated shape.
    lab.run("grainline copy --from a.mov --format 720p25 --to null")
        .assert_says("1 frames");
}

#[test]
fn the_downscale_keeps_the_whole_of_the_full_range() {
    let lab = Lab::offline();
    lab.run(
        "grainline copy --from bars --format 720p50 --range full --frames 1 --downscale \
         --to-layout yuv422p10le --to a",
    );
    let luma: Vec<_> = lab.read("a")[..640 * 360 * 2]
        .chunks(2)
        .map(|word| u16::from_le_bytes([word[0], word[1]]))
        .collect();
    assert_eq!(
        (luma.iter().min(), luma.iter().max()),
        (Some(&0), Some(&1023))
    );
}
