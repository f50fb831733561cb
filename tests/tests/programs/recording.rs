//! Recordings and snapshots as FFmpeg and MediaInfo read them, and FFmpeg's files as sources.

use grainline_io::{Sink, record::Recorder};
use grainline_proto::media::{Frame, Layout};
use grainline_tests::simulation::{format, whole_signal};
use grainline_tests::{Lab, eventually, need};
use nix::sys::signal::Signal;
use serde_json::json;

/// Fails unless FFmpeg finds that the file holds the first frames of `source`. Returns how many it
/// has.
#[track_caller]
pub fn frames_in(lab: &Lab, name: &str, source: &str) -> usize {
    let sums = lab
        .run(&format!(
            "ffmpeg -v error -i {name} -map 0:v -vsync passthrough -pix_fmt yuv422p10le \
         -f framemd5 - | grep -v '^#' | awk '{{print $NF}}'"
        ))
        .stdout;
    let frames = sums.lines().count();
    let expected = lab.run(&format!(
        "grainline copy {source} --frames {frames} --to a.y4m >&2; ffmpeg -v error \
         -i a.y4m -pix_fmt yuv422p10le -f framemd5 - | grep -v '^#' | awk '{{print $NF}}'"
    ));
    assert_eq!(sums, expected.stdout);
    frames
}

#[test]
fn ffmpeg_and_mediainfo_read_our_mxf_and_so_do_we() {
    for (format, timecode, sound, facts) in [
        (
            "1080i59.94",
            "10:00:59;28",
            "--channels 16",
            "OP-1a 1920 1080 TFF 10 29.970 PCM 16 ",
        ),
        (
            "720p50 --colorimetry bt2020",
            "01:02:03:00",
            "--audio-bits 16",
            "OP-1a 1280 720  10 50.000 PCM 2 ",
        ),
        (
            "576i50 --depth 8",
            "23:59:59:24",
            "--channels 1",
            "OP-1a 720 576 TFF 8 25.000 PCM 1 ",
        ),
    ] {
        let lab = Lab::offline();
        let pictures = format!("--from zoneplate --format {format}");
        lab.run(&format!(
            "grainline copy {pictures} --audio tone {sound} --timecode '{timecode}' \
             --frames 7 --to r.mxf crc:sent sent.wav sent.jsonl"
        ));
        assert_eq!(frames_in(&lab, "r.mxf", &pictures), 7);
        lab.run(
            "ffmpeg -v error -i r.mxf -f s32le a; ffmpeg -v error -i sent.wav -f s32le b; \
             grainline copy --from r.mxf --to crc:got got.wav got.jsonl",
        );
        [
            ("a", "b"),
            ("got", "sent"),
            ("got.wav", "sent.wav"),
            ("got.jsonl", "sent.jsonl"),
        ]
        .into_iter()
        .for_each(|(a, b)| lab.assert_same(a, b));
        // FFmpeg has no decoder for ancillary data, and warns of that.
        let probed = lab.run("ffprobe -v warning -probesize 100M -show_format -show_streams r.mxf");
        let is_of_data = |line: &str| line.ends_with("for input stream 2");
        assert!(
            probed.stderr.lines().all(is_of_data)
                && probed.stdout.contains(&format!("timecode={timecode}")),
            "{probed}"
        );
        assert_eq!(
            probed.stdout.contains("color_primaries=bt2020"),
            format.contains("2020")
        );
        let ask = |fields: &str| {
            lab.run(&format!("mediainfo --Inform='{fields} ' r.mxf"))
                .stdout
                .replace('\n', "")
        };
        let found = [
            ask("General;%Format_Profile%"),
            ask("Video;%Width% %Height% %ScanOrder% %BitDepth% %FrameRate%"),
            ask("Audio;%Format% %Channel(s)%"),
        ]
        .concat();
        assert_eq!(
            (found.as_str(), ask("Video;%FrameCount%").trim()),
            (facts, "7")
        );
        lab.start(&format!(
            "grainline copy {pictures} --frames 1 --to crc:got r.mxf"
        ))
        .finish()
        .assert_fails(2, "never replaced");
        lab.assert_same("got", "sent");
    }
}

#[test]
fn our_tags_mean_what_ffmpegs_do() {
    let lab = Lab::offline();
    lab.run("grainline copy --from bars --format 576i50 --frames 1 --to ours.mxf
             ffmpeg -v error -f lavfi -i testsrc2=s=1280x720 -f lavfi -i sine=r=48000 -t 0.1 -pix_fmt yuv422p -colorspace bt709 -color_primaries bt709 -color_trc bt709 -color_range tv theirs.mxf");
    let primer = |name| {
        let bytes = lab.read(name);
        let at = bytes
            .windows(8)
            .position(|key| key == [0x0d, 1, 2, 1, 1, 5, 1, 0])
            .unwrap()
            + 8;
        let batch = &bytes[at + 1 + usize::from(bytes[at] & 0x7f)..];
        batch[8..]
            .chunks(18)
            .take(batch[3].into())
            .map(<[u8]>::to_vec)
            .collect::<Vec<_>>()
    };
    let theirs = primer("theirs.mxf");
    let strange: Vec<_> = primer("ours.mxf")
        .into_iter()
        .filter(|entry| !theirs.contains(entry))
        .collect();
    assert!(strange.is_empty(), "{strange:02x?}");
}

#[test]
fn a_recording_opens_while_it_grows_after_a_kill_and_on_a_full_disk() {
    let lab = Lab::live();
    let source = "--from zoneplate --format 640x360p25";
    let recorder = lab.start(&format!(
        "grainline copy {source} --audio tone --to r.mxf crc:sums bus:pace"
    ));
    lab.wait_for_lines("sums", 8);
    assert!(frames_in(&lab, "r.mxf -frames:v 4", source) == 4);
    recorder.signal(Signal::SIGKILL);
    recorder.finish();
    let frames = frames_in(&lab, "r.mxf", source);
    assert!(frames + 3 >= lab.lines("sums"));
    assert!(
        lab.run("grainline copy --from r.mxf --to null --json")
            .number("frames") as usize
            + 1
            >= frames
    );
    need!(grainline_tests::root());
    let fill = format!(
        "mount -t tmpfs -o size=4m none disk; grainline copy {source} --to disk/f.mxf; \
         status=$?; cp disk/f.mxf .; exit $status"
    );
    lab.start(&format!("mkdir disk; unshare -m bash -c '{fill}'"))
        .finish()
        .assert_fails(1, "every earlier frame is kept");
    assert_eq!(frames_in(&lab, "f.mxf", source), 6);
}

#[test]
fn segments_follow_on_and_other_formats_go_to_a_raw_file_that_plays_with_no_flags() {
    let lab = Lab::offline();
    let segments = "grainline copy --from zoneplate --format 320x180p25 --timecode 10:00:00:00 \
         --frames 12 --segment 0.2 --to s.mxf crc:sent";
    lab.run(&format!(
        "{segments}; {segments}; for n in 4 5 6; do grainline copy --from s-000$n.mxf \
         --to crc:- >>got; done"
    ));
    lab.assert_same("got", "sent");
    lab.run("ffprobe -show_format s-0002.mxf")
        .assert_says("timecode=10:00:00:05");
    let record = "grainline copy --from zoneplate --format 322x181psf24 --sampling rgb --depth 12 \
         --audio tone --timecode 10:00:00:00 --frames 4 --to rgb.mxf";
    lab.run(&format!("{record} crc:sent sent.wav sent.jsonl"))
        .assert_says("goes to rgb.raw");
    lab.start(record).finish().assert_fails(2, "never replaced");
    for name in ["rgb.raw", "rgb.mxf"] {
        lab.run(&format!(
            "grainline copy --from {name} --to crc:got got.wav got.jsonl --json"
        ))
        .assert_keys(json!({"format": "322x181psf24", "sampling": "RGB"}));
        ["", ".wav", ".jsonl"]
            .into_iter()
            .for_each(|kind| lab.assert_same(&format!("got{kind}"), &format!("sent{kind}")));
    }
    lab.run("truncate -s -100 rgb.raw; grainline copy --from rgb.raw --to null --json")
        .assert_keys(json!({"frames": 3}));
}

#[test]
fn dnxhr_and_prores_are_recorded_and_any_file_of_ffmpegs_plays() {
    let lab = Lab::offline();
    let source = "--from bars --format 640x360p25 --audio tone --timecode 10:00:00:00 --frames 10";
    lab.run(&format!(
        "grainline copy {source} --to sent.y4m sent.wav sent.jsonl"
    ));
    for (name, option, codec) in [
        ("d.mxf", "--codec dnxhr", "dnxhd"),
        ("./-p.mov", "", "prores"),
    ] {
        lab.run(&format!(
            "grainline copy {source} --to {name} {option}; ffprobe -show_streams {name}"
        ))
        .assert_says(&format!("codec_name={codec}"));
        lab.run(&format!(
            "grainline copy --from {name} --to got.y4m got.wav got.jsonl --json"
        ))
        .assert_keys(json!({"format": "640x360p25", "frames": 10}));
        [".wav", ".jsonl"]
            .into_iter()
            .for_each(|kind| lab.assert_same(&format!("got{kind}"), &format!("sent{kind}")));
        let compared = lab
            .run(
                "ffmpeg -i got.y4m -i sent.y4m -lavfi psnr -f null - 2>&1 | grep \
                 -o 'average:[^ ]*' | cut -d: -f2",
            )
            .stdout;
        assert!(compared.trim().parse::<f64>().unwrap() > 45.0, "{compared}");
    }
    lab.run(
        "ffmpeg -v error -i sent.y4m -i sent.wav -c:v ffv1 -c:a flac lossless.mkv; cp lossless.mkv no-extension
         ffmpeg -v error -i sent.y4m -pix_fmt yuv420p small.mp4; grainline copy --from sent.y4m --to crc:sent",
    );
    for name in ["lossless.mkv", "no-extension"] {
        lab.run(&format!(
            "grainline send --from {name} --to 239.1.1.1:5004 --sdp s.sdp --pcap s.pcap; \
             grainline receive --sdp s.sdp --pcap s.pcap --to crc:got got.wav"
        ));
        [("got", "sent"), ("got.wav", "sent.wav")]
            .into_iter()
            .for_each(|(a, b)| lab.assert_same(a, b));
    }
    lab.run("grainline copy --from small.mp4 --format 720p50 --loop --frames 45 --to null --json")
        .assert_keys(json!({"format": "720p50", "frames": 45, "depth": 10}));
    lab.start("echo text >bad.mp4; grainline copy --from bad.mp4 --to null")
        .finish()
        .assert_fails(2, "not a file that FFmpeg reads");
}

#[test]
fn snapshots_and_the_monitor_show_bars_in_their_colours() {
    let lab = Lab::live();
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
    let are_bars = |input: &str| {
        lab.run(&format!(
            "ffmpeg -v error -y {input} -frames:v 1 -vf \
             crop=640:8:0:100,scale=8:1:flags=neighbor -f rawvideo -pix_fmt rgb24 bars"
        ));
        lab.read("bars")
            .iter()
            .zip(expected.as_flattened())
            .filter(|(found, on)| found.abs_diff(255 * **on) <= 2)
            .count()
            == 24
    };
    for form in [
        "",
        "--colorimetry bt2020",
        "--range full --depth 8",
        "--sampling 420 --colorimetry bt601",
        "--sampling rgb --depth 12",
    ] {
        lab.run(&format!(
            "grainline copy --from bars --format 640x360p25 {form} --frames 1 --to s.png"
        ));
        assert!(
            are_bars("-i s.png")
                && lab.read("s.png").windows(4).any(|name| name == b"cICP")
                    == form.contains("2020"),
            "{form}"
        );
    }
    let _screen = lab.start("exec Xvfb -displayfd 1 -nolisten tcp -screen 0 640x360x24 >display");
    lab.wait_for_lines("display", 1);
    let display = format!(":{}", lab.text("display").trim());
    let monitor = lab.start(&format!(
        "DISPLAY={display} grainline copy --from bars --format 640x360p25 --colorimetry bt2020 \
         --to monitor"
    ));
    eventually("the window", || {
        are_bars(&format!(
            "-f x11grab -draw_mouse 0 -video_size 640x360 -i {display}"
        ))
    });
    monitor.interrupt();
}

#[test]
fn audio_that_goes_on_while_the_video_is_switched_off_is_recorded_beside_it() {
    let lab = Lab::offline();
    let (description, frames) = whole_signal(format("96x16p25"), Layout::V210, 2, 6);
    let signal = description.signal(Some(Layout::V210));
    let mut recorder = Recorder::new(&lab.path("take.mxf"), &signal, None).unwrap();

    let mut sent = Vec::new();
    for frame in frames {
        frame.audio.as_ref().unwrap().append_to(&mut sent);
        let picture = match frame.number {
            2 | 3 => None,
            _ => frame.picture.clone(),
        };
        recorder.write(&Frame { picture, ..frame }).unwrap();
    }
    recorder.finish().unwrap();

    lab.run(
        "for part in take.mxf take-audio-0001.wav take-0001.mxf; do \
         ffmpeg -v error -i $part -map 0:a -f s24le -; done >all.pcm",
    );
    assert!(lab.read("all.pcm") == sent);
}
