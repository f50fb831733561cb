//! What a recording keeps besides its pictures, and what FFmpeg, MediaInfo and GStreamer make of it.

use grainline_io::record::{MxfIn, Recorder};
use grainline_io::{Sink, Source};
use grainline_proto::media::{AudioBlock, Layout, Shared};
use grainline_tests::Lab;
use grainline_tests::simulation::{format, whole_signal};

/// Caption distribution packets (ST 334-2) for five frames at 29.97 Hz, which roll "HI" up.
fn caption_lines() -> String {
    let pairs = [
        [0x94, 0x25],
        [0x94, 0xad],
        [0xc8, 0x49],
        [0x94, 0xad],
        [0x80, 0x80],
    ];
    let mut lines = Vec::new();
    for (frame, pair) in (0..).zip(pairs) {
        let mut cdp = vec![0x96, 0x69, 73, 0x4f, 0x43, 0, frame, 0x72, 0xf4, 0xfc];
        cdp.extend(pair);
        cdp.extend([0xfa, 0, 0].repeat(19));
        cdp.extend([0x74, 0, frame]);
        cdp.push(cdp.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte)));
        lines.push(format!(
            r#"{{"frame":{frame},"did":97,"sdid":1,"line":9,"data":{cdp:?}}}"#
        ));
    }
    lines.join("\n")
}

#[test]
fn every_ancillary_packet_is_played_back_and_others_find_the_captions() {
    let lab = Lab::offline();
    let longest = format!(
        r#"{{"frame":2,"did":80,"sdid":1,"line":12,"data":{:?}}}"#,
        [7; 255]
    );
    let lines = [
        r#"{"frame":1,"did":65,"sdid":5,"line":573,"field":2,"offset":40,"chroma":true,"stream":3,"data":[68,0]}"#,
        r#"{"frame":1,"did":65,"sdid":7,"line":13,"offset":4094,"data":[1],"words":[577,263,257,1,5]}"#,
        &caption_lines(),
        &[longest.as_str(); 120].join("\n"),
    ];
    lab.write("anc.jsonl", lines.join("\n"));

    let source =
        "--from bars --format 256x120p29.97 --anc anc.jsonl --timecode 10:00:00:00 --frames 5";
    for (name, options) in [
        ("a.mxf", "--audio tone"),
        ("mute.mxf", ""),
        ("raw.mxf", "--sampling 444"),
        ("p.mov", ""),
        ("d.mxf", "--codec dnxhr"),
    ] {
        lab.run(&format!(
            "grainline copy {source} {options} --to {name} sent.jsonl
             grainline copy --from {name} --to got.jsonl"
        ));
        lab.assert_same("got.jsonl", "sent.jsonl");
    }
    lab.run("grainline copy --from raw.mxf --loop --frames 10 --to twice.jsonl");
    assert_eq!(lab.lines("twice.jsonl"), 2 * lab.lines("sent.jsonl"));

    lab.run("ffprobe a.mxf").assert_says("vbi_vanc_smpte_436M");
    lab.run("ffmpeg -v error -i a.mxf -map 0:d -c copy -f data anc.bin");
    // Two packets. The first is on line 9, progressive, of 8-bit luma, with 76 samples in 76 bytes.
    let start = [
        0, 2, 0, 9, 4, 4, 0, 76, 0, 0, 0, 76, 0, 0, 0, 1, 0x61, 1, 73, 0x96, 0x69,
    ];
    assert_eq!(lab.read("anc.bin")[..start.len()], start);
    lab.run("ffmpeg -v error -eia608_extract 1 -i a.mxf -map 0:s -f srt -")
        .assert_says("HI<");
    lab.run("mediainfo a.mxf")
        .assert_says("Ancillary data / CDP");

    lab.run(
        "gst-launch-1.0 -q filesrc location=a.mxf ! mxfdemux name=d \
         d. ! closedcaption/x-cea-708 ! queue ! filesink location=cdp async=false",
    );
    assert_eq!(lab.read("cdp").len(), 5 * 73);
}

#[test]
fn ffmpeg_and_mediainfo_read_the_scan_the_shape_and_the_colours() {
    let lab = Lab::offline();
    let wide = r#"s/"layout"/"pixel_aspect": "64:45", "layout"/"#;
    lab.run(&format!(
        "grainline copy --from bars --format 576i50 --frames 1 --to wide.raw; sed -i '{wide}' wide.raw.json"
    ));

    let sd = "bars --format 576i50";
    let hd = "bars --format 1080i50";
    for (source, name, of_ffmpeg, of_mediainfo) in [
        (
            sd,
            "a.mxf",
            "576,4:3,bt470bg,tt",
            "Interlaced TFF 1.333 BT.601",
        ),
        (
            "wide.raw",
            "b.mxf",
            "576,16:9,bt470bg,tt",
            "Interlaced TFF 1.778 BT.601",
        ),
        (
            "bars --format 486i59.94",
            "c.mxf",
            "486,4:3,bt470bg,bb",
            "Interlaced BFF 1.333 BT.601",
        ),
        (
            hd,
            "d.mxf",
            "1080,16:9,bt709,tt",
            "Interlaced TFF 1.778 BT.709",
        ),
        (
            sd,
            "a.mov",
            "576,4:3,smpte170m,tb",
            "Interlaced TFF 1.333 BT.601",
        ),
        (
            "b.mxf",
            "b.mov",
            "576,16:9,smpte170m,tb",
            "Interlaced TFF 1.778 BT.601",
        ),
        (
            "c.mxf",
            "c.mov",
            "486,4:3,smpte170m,bt",
            "Interlaced BFF 1.333 BT.601",
        ),
        (
            "d.mxf --codec dnxhr",
            "e.mxf",
            "1080,16:9,bt709,tt",
            "Interlaced TFF 1.778 BT.709",
        ),
    ] {
        let said = lab.run(&format!(
            "grainline copy --from {source} --frames 1 --to {name} >&2
             ffprobe -v error -select_streams v -of csv=p=0 \
                 -show_entries stream=height,display_aspect_ratio,color_space,field_order {name}
             mediainfo --Inform='Video;%ScanType% %ScanOrder% %DisplayAspectRatio% %matrix_coefficients%' {name}"
        ));
        assert_eq!(
            said.stdout,
            format!("{of_ffmpeg}\n{of_mediainfo}\n"),
            "{name}"
        );
    }

    for (options, cause) in [
        ("576i50 --codec dnxhr --to x.mov", "DNxHR is progressive"),
        ("1080i50 --codec prores --to x.mxf", "as progressive"),
        ("576p25 --codec dnxhr --to x.mxf", "square pixels"),
    ] {
        lab.start(&format!(
            "grainline copy --from bars --frames 1 --format {options}"
        ))
        .finish()
        .assert_fails(2, cause);
    }
}

#[test]
fn the_order_of_channels_is_kept() {
    let lab = Lab::offline();
    // The second is the longest that there is, and must fit in the header.
    for (channels, order) in [(6, "51".to_owned()), (64, ["LtRt"; 32].join(","))] {
        let (description, frames) = whole_signal(format("96x16p25"), Layout::V210, 2, 1);
        let mut signal = description.signal(Some(Layout::V210));
        let audio = signal.audio.as_mut().unwrap();
        audio.channels = channels;
        *audio = audio.with_order(Some(order.parse().unwrap()));
        signal.ancillary = true;

        let path = lab.path(&format!("{channels}-ours.mxf"));
        let mut recorder = Recorder::new(&path, &signal, None).unwrap();
        for mut frame in frames {
            frame.audio = None;
            recorder.write(&frame).unwrap();
        }
        recorder.finish().unwrap();
        assert_eq!(MxfIn::open(&path, false).unwrap().unwrap().signal(), signal);
    }

    lab.run(
        "grainline copy --from 6-ours.mxf --to-format 256x120p25 --to s.mov; ffprobe -show_streams s.mov",
    )
    .assert_says("channel_layout=5.1");

    lab.run(
        r#"grainline copy --from bars --format 96x16p25 --sampling 444 --audio tone --frames 1 --to a.mxf
           sed -i 's/"bits"/"channel_order": "LtRt", "bits"/' a.raw.json
           grainline copy --from a.mxf --to b.mxf"#,
    );
    assert!(lab.text("b.raw.json").contains("LtRt"));
}

#[test]
fn audio_far_over_its_cadence_loses_no_sample() {
    let lab = Lab::offline();
    let (description, frames) = whole_signal(format("96x16p25"), Layout::V210, 2, 4);
    let signal = description.signal(Some(Layout::V210));
    let format = signal.audio.unwrap();
    let mut recorder = Recorder::new(&lab.path("take.mxf"), &signal, None).unwrap();

    let mut sent = Vec::new();
    for (mut frame, samples) in frames.into_iter().zip([2420, 1420, 1920, 2100]) {
        let start = sent.len();
        sent.extend((start..start + samples * format.block_bytes()).map(|at| (at % 251) as u8));
        frame.audio = Some(Shared::new(AudioBlock::from_bytes(format, &sent[start..])));
        recorder.write(&frame).unwrap();
    }
    recorder.finish().unwrap();

    lab.run("for part in take.mxf take-audio-0001.wav; do ffmpeg -v error -i $part -map 0:a -f s24le -; done >all.pcm");
    assert!(lab.read("all.pcm") == sent);
}
