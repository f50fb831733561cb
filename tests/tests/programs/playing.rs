//! Ordinary files, made by FFmpeg, keep their timing, motion, shape and colour on the way out.

use crate::card::CARD;
use grainline_tests::Lab;
use serde_json::{Value, json};

const FFMPEG: &str = "ffmpeg -v error -y";
/// Black for a second, with a white frame at 0.4 s.
const FLASH: &str = "-f lavfi -i \"color=s=32x18:r=25:d=1,negate=enable='eq(n,10)'\"";
/// Fifty pictures a second, in which the luma is 20, 30, 40 and so on.
const STEPS: &str = "color=s=32x32:r=50:d=0.32,format=yuv422p,geq=20+10*N:128:128";

/// Silence of this many seconds, with a beep that starts at `at` in each second.
fn beep(at: f64, seconds: f64) -> String {
    format!(
        "-f lavfi -i \"aevalsrc='between(mod(t,1),{at},{at}+0.04)*sin(6000*t)/2':s=48000:d={seconds}\""
    )
}

/// Planar 4:2:2 pictures of 10 bits, as a file was played.
struct Played {
    width: usize,
    height: usize,
    samples: Vec<u16>,
    /// What was printed for the user.
    messages: String,
}

impl Played {
    /// Plays a file, with whatever options follow its name, to `out.y4m` and any `other` sinks.
    fn from(lab: &Lab, source: &str, other: &str) -> Self {
        let run = lab.run(&format!(
            "rm -f out.*; grainline copy --from {source} --to out.y4m {other}"
        ));
        let bytes = lab.read("out.y4m");
        let header_bytes = bytes.iter().position(|&byte| byte == b'\n').unwrap() + 1;
        let header = String::from_utf8_lossy(&bytes[..header_bytes]);
        assert!(header.contains("C422p10"), "{header}");
        let number = |tag| -> usize {
            let found = header.split(' ').find_map(|word| word.strip_prefix(tag));
            found.unwrap().parse().unwrap()
        };

        let width = number('W');
        let height = number('H');
        let frames = bytes[header_bytes..].chunks(6 + 4 * width * height);
        let pairs = frames.flat_map(|frame| frame[6..].as_chunks().0);
        Self {
            width,
            height,
            samples: pairs.map(|&pair| u16::from_le_bytes(pair)).collect(),
            messages: format!("{header}{}", run.stderr),
        }
    }

    fn frames(&self) -> usize {
        self.samples.len() / (2 * self.width * self.height)
    }

    fn luma(&self, frame: usize, x: usize, y: usize) -> u16 {
        self.samples[(2 * frame * self.height + y) * self.width + x]
    }

    /// Y, Cb and Cr at a place in the first frame.
    fn colour(&self, x: usize, y: usize) -> [u16; 3] {
        let area = self.width * self.height;
        let chroma = area + (y * self.width + x) / 2;
        [
            self.luma(0, x, y),
            self.samples[chroma],
            self.samples[chroma + area / 2],
        ]
    }

    /// Which of [`STEPS`] these rows of each frame show.
    fn steps(&self, rows: &[usize]) -> Vec<u16> {
        let step = |frame, row| (self.luma(frame, self.width / 2, row) + 20) / 40 - 2;
        let frames = 0..self.frames();
        frames
            .flat_map(|frame| rows.iter().map(move |&row| step(frame, row)))
            .collect()
    }

    /// The frames in which the picture turns white.
    fn flashes(&self) -> Vec<usize> {
        let is_lit = |frame| self.luma(frame, self.width / 2, self.height / 2) > 500;
        (1..self.frames())
            .filter(|&frame| is_lit(frame) && !is_lit(frame - 1))
            .collect()
    }

    fn assert_says(&self, text: &str) {
        assert!(
            self.messages.contains(text),
            "{text} is not in {}",
            self.messages
        );
    }
}

/// The samples of `out.wav`, which has 24 bits and a header of 80 bytes.
fn played_audio(lab: &Lab) -> Vec<f64> {
    let bytes = lab.read("out.wav");
    let samples = bytes[80..].as_chunks().0.iter();
    samples
        .map(|&[a, b, c]| f64::from(i32::from_le_bytes([0, a, b, c])) / f64::from(i32::MAX))
        .collect()
}

/// Checks that there are `count` flashes, and that each has a beep within 5 ms of it.
fn assert_in_sync(lab: &Lab, source: &str, count: usize) -> Played {
    let played = Played::from(lab, source, "out.wav");
    let audio = played_audio(lab);
    assert_eq!(played.flashes().len(), count, "{source}");

    for frame in played.flashes() {
        let lead = 4800;
        let from = frame * 1920 - lead;
        let onset = audio[from..].iter().position(|sample| sample.abs() > 0.2);
        assert!(
            onset.is_some_and(|at| at.abs_diff(lead) < 240),
            "{source}, frame {frame}: {onset:?}"
        );
    }
    played
}

#[test]
fn every_pass_of_a_loop_is_in_sync_whatever_the_length_of_its_audio() {
    let lab = Lab::offline();
    for (seconds, period) in [(1.0, 25), (0.9, 25), (1.2, 30)] {
        lab.run(&format!("{FFMPEG} {FLASH} {} a.mp4", beep(0.4, seconds)));
        let played = assert_in_sync(&lab, &format!("a.mp4 --loop --frames {}", 10 * period), 10);
        let step = played.flashes()[1] - 10;
        assert!((period..=period + 1).contains(&step) && (seconds > 1.0 || step == period));
    }

    // This one is too long to be kept in memory.
    lab.run(&format!(
        "{FFMPEG} {FLASH} {} -vf tpad=stop=100 long.mp4",
        beep(0.4, 0.9)
    ));
    let played = assert_in_sync(&lab, "long.mp4 --loop --frames 275", 3);
    assert_eq!(played.flashes(), [10, 135, 260]);
}

#[test]
fn streams_that_start_apart_or_in_mid_gop_follow_their_timestamps() {
    let lab = Lab::offline();
    lab.run(&format!(
        "{FFMPEG} -itsoffset 0.2 {FLASH} {} -vsync passthrough -c:a pcm_s16le late-video.mov
         {FFMPEG} {FLASH} -itsoffset 0.2 {} -c:a pcm_s16le late-audio.mkv
         {FFMPEG} {FLASH} {} -c:a mp2 off-the-grid.vob
         {FFMPEG} {FLASH} {} -vf \"select='not(between(n,2,8))'\" -vsync vfr variable.mp4
         {FFMPEG} {FLASH} {} -vf loop=2:25 -c:v libx264 -g 25 -sc_threshold 0 -c:a s302m -ac 2 \
            -strict -2 whole.ts
         tail -c +100001 whole.ts >cut.m2t",
        beep(0.6, 1.2),
        beep(0.2, 0.8),
        beep(0.4, 1.0),
        beep(0.4, 1.0),
        beep(0.4, 3.0)
    ));

    assert_eq!(assert_in_sync(&lab, "late-video.mov", 1).flashes(), [15]);
    assert_eq!(assert_in_sync(&lab, "late-audio.mkv", 1).flashes(), [10]);
    assert_eq!(assert_in_sync(&lab, "variable.mp4", 1).flashes(), [10]);
    assert_eq!(assert_in_sync(&lab, "off-the-grid.vob", 1).frames(), 25);
    assert_in_sync(&lab, "cut.m2t --select 1", 2);
}

#[test]
fn matrix_and_range_become_those_of_the_output() {
    let lab = Lab::offline();
    let halves = "-f lavfi -i color=white:s=32x18,format=rgb24,pad=64:18:0:0:0xff0000,pad=64:36";
    lab.run(&format!(
        "{FFMPEG} {halves} -frames:v 1 slate.png -frames:v 1 -pix_fmt rgb48be deep.png \
           -frames:v 1 -q:v 1 -pix_fmt yuvj444p slate.jpg \
           -frames:v 1 -pix_fmt yuv420p -colorspace smpte170m -c:v ffv1 601.mkv \
           -frames:v 1 -pix_fmt yuv420p -c:v ffv1 untagged.mkv"
    ));

    for (name, tolerance) in [
        ("slate.png", 0),
        ("deep.png", 4),
        ("slate.jpg", 4),
        ("601.mkv", 4),
        ("untagged.mkv", 4),
    ] {
        let played = Played::from(&lab, &format!("{name} --format 720p50 --frames 1"), "");
        played.assert_says("XCOLORRANGE=LIMITED");
        let found = [
            played.colour(320, 180),
            played.colour(960, 180),
            played.colour(640, 540),
        ];
        let expected = [[940, 512, 512], [250, 409, 960], [64, 512, 512]];
        let mut pairs = found.as_flattened().iter().zip(expected.as_flattened());
        assert!(
            pairs.all(|(a, b)| a.abs_diff(*b) <= tolerance),
            "{name}: {found:?}"
        );
    }

    let full = Played::from(&lab, "slate.png --format 128x36p25 --range full", "");
    assert_eq!([full.luma(0, 4, 8), full.luma(0, 48, 8)], [0, 1023]);
}

#[test]
fn a_slate_reaches_a_card_at_the_levels_of_sdi() {
    let lab = Lab::live();
    lab.build_card_driver();
    lab.run(&format!(
        "{FFMPEG} -f lavfi -i color=white:s=32x18,format=rgb24,pad=64:18:0:0:0xff0000,pad=64:36 \
           -frames:v 1 slate.png
         {CARD} --output sdi.v210 -- grainline copy --from slate.png --format 720p50 --frames 4 \
           --to decklink:0 --delay 15"
    ));

    let sdi = Played::from(&lab, "sdi.v210 --format 720p50 --frames 1", "");
    assert_eq!(sdi.colour(320, 180), [940, 512, 512]);
    assert_eq!(sdi.colour(960, 180), [250, 409, 960]);
    assert_eq!(sdi.colour(640, 540), [64, 512, 512]);
}

#[test]
fn hdr_is_kept_unless_another_colorimetry_is_asked_for() {
    let lab = Lab::offline();
    lab.run(&format!(
        "{FFMPEG} -f lavfi -i color=s=32x18,format=yuv420p10le,geq=500:512:512 -frames:v 1 \
         -colorspace bt2020nc -color_primaries bt2020 -color_trc smpte2084 -c:v ffv1 pq.mkv"
    ));
    assert_eq!(
        Played::from(&lab, "pq.mkv --format 64x36p25", "").colour(8, 8),
        [500, 512, 512]
    );

    // That is 90 cd/m², or 0.44 of reference white, which is 0.71 of the way to white in SDR.
    let reduced = Played::from(&lab, "pq.mkv --colorimetry bt709", "");
    reduced.assert_says("is reduced to BT.709");
    assert!(
        (620..720).contains(&reduced.luma(0, 8, 8)),
        "{:?}",
        reduced.colour(8, 8)
    );
}

#[test]
fn every_instant_of_motion_is_kept_in_time_order() {
    let lab = Lab::offline();
    lab.run(&format!(
        "{FFMPEG} -f lavfi -i {STEPS} -c:v ffv1 progressive.mkv \
           -vf tinterlace=interleave_top -c:v ffv1 top.mkv \
           -vf tinterlace=interleave_bottom -c:v ffv1 bottom.mkv \
           -vf scale=720:576,tinterlace=interleave_bottom -frames:v 2 -pix_fmt yuv411p tape.dv \
           -vf tinterlace=interleave_bottom bottom.y4m"
    ));
    let all: Vec<u16> = (0..16).collect();

    for name in ["progressive.mkv", "top.mkv", "bottom.mkv"] {
        for (format, rows) in [
            ("32x32i50", &[16, 17][..]),
            ("64x64i50", &[16, 17]),
            ("32x32p50", &[16]),
        ] {
            let played = Played::from(&lab, &format!("{name} --format {format}"), "");
            assert_eq!(played.steps(rows), all, "{name} as {format}");
        }
    }
    assert_eq!(Played::from(&lab, "bottom.y4m", "").steps(&[16, 17]), all);
    let ntsc = Played::from(&lab, "progressive.mkv --format 486x486i50", "");
    assert_eq!(ntsc.steps(&[17, 16]), all);

    let tape = Played::from(&lab, "tape.dv", "");
    tape.assert_says(" It ");
    assert_eq!(tape.steps(&[100, 101]), all[..4]);

    let halved = Played::from(&lab, "progressive.mkv --format 32x32p25", "");
    halved.assert_says("drops a part");
    assert_eq!(halved.steps(&[16]), [0, 2, 4, 6, 8, 10, 12, 14]);
}

#[test]
fn a_picture_keeps_its_shape_and_stands_upright() {
    let lab = Lab::offline();
    lab.run(&format!(
        "{FFMPEG} -f lavfi -i color=white:s=64x36:d=0.04 wide.mp4 -vf scale=48:36 narrow.mp4 \
           -vf scale=720:576 sd.mp4 -vf pad=128:36 half.mp4
         {FFMPEG} -i half.mp4 -c copy -metadata:s:v rotate=90 phone.mp4"
    ));
    let lit_rows = |played: &Played| {
        (0..played.height)
            .filter(|&row| played.luma(0, played.width / 2, row) > 500)
            .count()
    };

    let boxed = Played::from(&lab, "wide.mp4 --format 576i50", "");
    boxed.assert_says(" A16:15 ");
    assert_eq!(lit_rows(&boxed), 432);
    let anamorphic = Played::from(&lab, "sd.mp4 --format 576i50", "");
    anamorphic.assert_says(" A64:45 ");
    assert_eq!(lit_rows(&anamorphic), 576);
    assert_eq!(
        Played::from(&lab, "narrow.mp4 --format 128x72p25", "").luma(0, 0, 0),
        940
    );

    Played::from(&lab, "wide.mp4 --to-format 576p25", "").assert_says(" A64:45 ");

    let phone = Played::from(&lab, "phone.mp4", "");
    lab.run(&format!(
        "{FFMPEG} -i phone.mp4 -pix_fmt gray -f rawvideo upright"
    ));
    assert_eq!([phone.width, phone.height], [36, 128]);
    for row in [10, 118] {
        assert_eq!(
            phone.luma(0, 0, row) > 500,
            lab.read("upright")[row * 36] > 128
        );
    }
}

#[test]
fn pixel_shape_and_channel_order_cross_the_network_and_the_bus() {
    let lab = Lab::live();
    let levels = "-f lavfi -i 'aevalsrc=0.1|0.2|0.3|0.4|0.5|0.6|0.7|0.8:c=7.1:s=48000:d=0.2'";
    lab.run(&format!(
        "{FFMPEG} -f lavfi -i color=s=48x36:d=0.2,setsar=4/3 {levels} -c:a flac a.mkv
         grainline send --from a.mkv --to 239.0.0.1:5004 --sdp first.sdp --pcap s.pcap
         grainline receive --sdp first.sdp --pcap s.pcap --to out.y4m out.wav"
    ));
    assert!(lab.read("out.y4m").windows(6).any(|word| word == b" A4:3 "));
    let tenths: Vec<_> = played_audio(&lab)[8000..8008]
        .iter()
        .map(|level| (level * 10.0).round())
        .collect();
    assert_eq!(tenths, [1.0, 2.0, 3.0, 4.0, 7.0, 8.0, 5.0, 6.0]);

    let writer = lab.start("grainline copy --from a.mkv --loop --to bus:shaped");
    lab.run("grainline send --from bus:shaped --idle 60 --to 127.0.0.1:5004 --frames 0 --sdp second.sdp");
    writer.interrupt();
    for name in ["first.sdp", "second.sdp"] {
        let sdp = lab.text(name);
        assert!(
            sdp.contains("PAR=4:3") && sdp.contains("SMPTE2110.(71)"),
            "{sdp}"
        );
    }

    lab.run(&format!("{FFMPEG} {levels} -ac 6 surround.wav"));
    for (select, order) in [("1-6", "(51)"), ("1-6,1", "(51,U01)"), ("2-6,1", "(U06)")] {
        lab.run(&format!(
            "grainline send --from surround.wav --select {select} --to 127.0.0.1:5004 --frames 0 \
             --sdp s.sdp; cat s.sdp"
        ))
        .assert_says(order);
    }
}

#[test]
fn a_file_is_known_by_its_contents_and_raw_video_stays_raw() {
    let lab = Lab::offline();
    lab.run(&format!(
        "{FFMPEG} {FLASH} a.mts a.vob a.m2v a.wmv -f mpegts ts.raw -start_number 1001 f%04d.png"
    ));
    for name in ["a.mts", "a.vob", "a.m2v", "a.wmv", "ts.raw", "f%04d.png"] {
        let played = Played::from(&lab, &format!("{name} --format 32x18p25"), "");
        assert_eq!(played.flashes(), [10], "{name}");
        assert_eq!(played.frames(), 25, "{name}");
    }
    assert_eq!(Played::from(&lab, "f1001.png --frames 7", "").frames(), 7);

    for start in [&b"\0\0\x01\xb3"[..], b"\xff\xd8\xff", b"G"] {
        lab.write("chance", [start, &[b'G'; 2304][start.len()..]].concat());
        lab.run("grainline copy --from chance --format 32x18p25 --layout uyvy422 --to same");
        lab.assert_same("same", "chance");
    }
}

#[test]
fn float_and_slow_wav_files_play() {
    let lab = Lab::offline();
    for options in ["-c:a pcm_f32le", "-ar 22050"] {
        lab.run(&format!(
            "{FFMPEG} -f lavfi -i aevalsrc=0.25:s=48000:d=0.2 {options} in.wav
             rm -f out.wav; grainline copy --from in.wav --to out.wav"
        ));
        let audio = played_audio(&lab);
        assert!(
            audio.len().abs_diff(9600) < 4 && (audio[4800] - 0.25).abs() < 1e-3,
            "{options}"
        );
    }
}

#[test]
fn whatever_is_dropped_is_named() {
    let lab = Lab::offline();
    lab.write("words.srt", "1\n00:00:00,000 --> 00:00:00,100\nHello\n");
    for pixels in ["bgra", "yuva444p10le"] {
        lab.run(&format!(
            "{FFMPEG} -f lavfi -i color=white@0.5:s=32x18:d=0.2,format=rgba -f lavfi \
             -i anullsrc=cl=quad:d=0.2 -i words.srt -map 0 -map 1 -map 1 -map 2 -c:v ffv1 \
             -pix_fmt {pixels} -c:a flac all.mkv"
        ));
        let played = Played::from(&lab, "all.mkv", "");
        for dropped in [
            "alpha",
            "further audio (stream 2",
            "subtitles (stream 3",
            "layout quad",
        ] {
            played.assert_says(dropped);
        }
        let [luma, blue, red] = played.colour(8, 8);
        assert!(
            luma.abs_diff(502) < 8 && blue.abs_diff(512) < 3 && red.abs_diff(512) < 3,
            "{pixels}: {luma} {blue} {red}"
        );
    }
}

/// Gives each picture of an MPEG-2 stream A/53 user data: its number, in CTA-608 and in CTA-708.
fn with_captions(stream: &[u8]) -> Vec<u8> {
    const FIRST_SLICE: &[u8] = &[0, 0, 1, 1];
    let mut captioned = Vec::new();
    let mut number = 0x20;
    for (at, &byte) in stream.iter().enumerate() {
        if stream[at..].starts_with(FIRST_SLICE) {
            captioned.extend(b"\0\0\x01\xb2GA94\x03\x42\xff");
            captioned.extend([0xfc, number, 0x41, 0xff, number, 0x42, 0xff]);
            number += 1;
        }
        captioned.push(byte);
    }
    captioned
}

#[test]
fn embedded_captions_go_out_as_ancillary_data_with_their_pictures() {
    let lab = Lab::offline();
    lab.run(&format!("{FFMPEG} {FLASH} plain.m2v"));
    lab.write("captioned.m2v", with_captions(&lab.read("plain.m2v")));
    lab.run(&format!(
        "{FFMPEG} -i captioned.m2v -c:v libx264 \"./a:'b, [c].ts\""
    ));

    for (source, frames_each, count) in [
        ("captioned.m2v", 1, 24),
        ("\"./a:'b, [c].ts\" --format 32x18p50", 2, 12),
    ] {
        let frames = 30 * frames_each;
        Played::from(
            &lab,
            &format!("{source} --loop --frames {frames}"),
            "out.jsonl",
        );
        let text = lab.text("out.jsonl");
        let packets = text
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        let packets: Vec<_> = packets
            .filter(|packet| packet["did"] == json!(0x61))
            .collect();
        assert_eq!(packets.len(), frames);

        for (picture, packet) in packets.iter().step_by(frames_each).enumerate() {
            let cdp: Vec<u8> = serde_json::from_value(packet["data"].clone()).unwrap();
            assert_eq!(cdp[..3], [0x96, 0x69, 13 + 3 * count]);
            assert_eq!(
                cdp.iter().map(|&byte| u32::from(byte)).sum::<u32>() % 256,
                0
            );

            let number = 0x20 + picture as u8 % 25;
            assert_eq!(cdp[9..12], [0xfc, number, 0x41], "{source}");
            assert!(
                cdp[12..]
                    .chunks(3)
                    .any(|triplet| triplet == [0xff, number, 0x42])
            );
        }
    }
}

#[test]
fn a_stated_range_is_converted_or_refused_and_never_relabelled() {
    let lab = Lab::offline();
    let header = b"YUV4MPEG2 W32 H16 F25:1 Ip C444 XCOLORRANGE=FULL\nFRAME\n";
    lab.write(
        "white.y4m",
        [&header[..], &[255; 512], &[128; 1024]].concat(),
    );

    let played = Played::from(&lab, "white.y4m --range narrow", "");
    assert_eq!(played.colour(8, 8), [940, 512, 512]);

    lab.run("grainline copy --from white.y4m --to white.raw");
    for (source, cause) in [
        ("- <white.y4m", "another range"),
        ("white.raw", "not converted"),
    ] {
        let copy = format!("grainline copy --range narrow --to null --from {source}");
        lab.start(&copy).finish().assert_fails(2, cause);
    }
}

#[test]
fn changes_in_mid_file_are_named() {
    let lab = Lab::offline();
    lab.run(&format!(
        "{FFMPEG} -f lavfi -i testsrc=s=64x48:d=0.8 -colorspace smpte170m -aspect 4:3 a.m2v \
         -s 96x64 -vf setfield=tff -flags +ildct -colorspace bt709 -aspect 16:9 b.m2v"
    ));
    lab.write(
        "joined.m2v",
        [lab.read("a.m2v"), with_captions(&lab.read("b.m2v"))].concat(),
    );

    let played = Played::from(&lab, "joined.m2v", "");
    for change in [
        "size from 64x48 to 96x64",
        "pixel aspect ratio from 1/1 to 32/27",
        "scan from progressive to interlaced",
        "matrix from smpte170m to bt709",
        "captions that begin at",
    ] {
        assert_eq!(
            played.messages.matches(change).count(),
            1,
            "{change}: {}",
            played.messages
        );
    }
}
