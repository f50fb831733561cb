//! No recording is lost: to another command, to a killed recorder, or to another sink's failure.

use crate::recording::frames_in;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually, need};
use nix::sys::signal::Signal;
use serde_json::json;

const SMALL: &str = "--from zoneplate --format 256x120p25";
const AFD: &str = r#"{"did":65,"sdid":5,"line":11,"data":[68,0]}"#;
/// Lists what every file holds.
const CONTENTS: &str = "find . -type f | sort | xargs md5sum";

/// Whether the MXF file's header partition is closed and complete.
fn is_closed(lab: &Lab, name: &str) -> bool {
    lab.read(name)[14] == 4
}

#[test]
fn no_command_replaces_any_part_of_a_recording_or_of_its_input() {
    let lab = Lab::offline();
    lab.write("afd.jsonl", AFD);
    lab.run(&format!(
        "record='grainline copy {SMALL} --audio tone --anc afd.jsonl --frames 2'
         $record --to a.mxf; $record --to b.mov; $record --sampling 444 --to take.mxf plain.raw
         cp {}/releases/0.1.0/recordings/rgb.* .
         grainline send {SMALL} --frames 2 --to 239.1.1.1:5004 --sdp s.sdp --pcap s.pcap
         mkdir far; ln a.mxf far/hard; ln take.raw far/hard.raw; ln take.wav hard.wav
         ln -s ../take.raw far/soft; ln -s take.raw.json side.raw.json; ln -s new.mxf dangling",
        env!("CARGO_MANIFEST_DIR")
    ));
    let before = lab.run(CONTENTS).stdout;

    let copy = format!("copy {SMALL} --audio tone --anc afd.jsonl --frames 1");
    let send = format!("send {SMALL} --frames 1 --to 239.1.1.1:5004");
    let of_recordings = [
        format!("{copy} --to take.raw"),
        format!("{copy} --to take.wav"),
        format!("{copy} --to take.raw.json"),
        format!("{copy} --to take.raw.jsonl"),
        format!("{copy} --to b.mov.jsonl"),
        format!("{copy} --to rgb.raw"),
        format!("{copy} --to rgb.wav"),
        format!("{copy} --to crc:take.mxf"),
        format!("{copy} --to plain.raw crc:a.mxf"),
        format!("{copy} --to crc:b.mov"),
        format!("{copy} --to far/hard"),
        format!("{copy} --to far/hard.raw"),
        format!("{copy} --to hard.wav"),
        format!("{copy} --to far/soft"),
        format!("{copy} --to side.raw"),
        format!("{send} --pcap a.mxf"),
        format!("{send} --pcap take.mxf"),
        format!("{send} --pcap new.pcap --sdp take.wav"),
        "receive --sdp s.sdp --pcap s.pcap --to take.raw".to_owned(),
        "analyze s.pcap --html b.mov".to_owned(),
        "host undo --state a.mxf".to_owned(),
    ];
    let of_inputs = [
        "copy --from take.mxf --to take.raw",
        "copy --from take.mxf --to take.wav",
        "copy --from plain.raw --to crc:plain.raw.json",
    ];
    let of_each_other = [
        format!("{copy} --sampling 444 --to new.mxf new.wav"),
        format!("{copy} --to new.mxf crc:dangling"),
    ];

    let refused = |command: &str, cause| {
        let finished = lab.start(&format!("grainline {command}")).finish();
        finished.assert_fails(2, cause);
    };
    of_recordings
        .iter()
        .for_each(|command| refused(command, "never replaced"));
    of_inputs
        .iter()
        .for_each(|command| refused(command, "both read and written"));
    of_each_other
        .iter()
        .for_each(|command| refused(command, "written twice"));
    assert_eq!(lab.run(CONTENTS).stdout, before);

    // A plain output is replaced, even in a format that a recording would have had as raw.
    let length = lab.read("plain.raw").len();
    lab.run(&format!(
        "ln plain.raw twin; grainline {copy} --sampling 444 --to plain.raw"
    ));
    assert_eq!(lab.read("twin").len(), length / 2);
}

#[test]
fn a_killed_recording_is_closed_with_every_whole_frame_and_a_live_one_is_refused() {
    let lab = Lab::live();
    let recorder = lab.start(&format!(
        "grainline copy {SMALL} --audio tone --timecode 10:00:00:00 --to r.mxf crc:sums bus:pace"
    ));
    lab.wait_for_lines("sums", 8);
    lab.start("grainline recover r.mxf")
        .finish()
        .assert_fails(2, "still being written");
    recorder.signal(Signal::SIGKILL);
    recorder.finish();
    assert!(!is_closed(&lab, "r.mxf"));

    let whole = lab
        .run("grainline copy --from r.mxf --to crc:before --json")
        .number("frames");
    lab.run("truncate -s +5000 r.mxf");
    let closed = lab.run("grainline recover . --json");
    assert_eq!(closed.number_at("/recordings/0/frames"), whole);
    assert_eq!(frames_in(&lab, "r.mxf", SMALL), whole as usize);

    let said = lab.run("mediainfo --Inform='General;%Format_Settings%' r.mxf; mediainfo --Inform='Video;%FrameCount%' r.mxf");
    assert_eq!(said.stdout, format!("Closed / Complete\n{whole}\n"));
    lab.run("grainline copy --from r.mxf --to crc:after; grainline recover r.mxf")
        .assert_says("closed already");
    lab.assert_same("before", "after");
}

#[test]
fn a_recording_of_the_first_release_is_closed_as_that_release_would_have() {
    let lab = Lab::offline();
    lab.run(&format!(
        "cp {}/releases/0.1.0/recordings/take.mxf closed.mxf",
        env!("CARGO_MANIFEST_DIR")
    ));
    let closed = lab.read("closed.mxf");

    // Open, its header has no footer's place and no durations, and nothing follows its frames.
    let mut open = closed[..closed.len() / 4096 * 4096].to_vec();
    open[14] = 1;
    open[45..53].fill(0);
    for at in 0..8192 {
        if closed[at..].starts_with(&[2, 2, 0, 8]) {
            open[at + 4..][..8].fill(0xff);
        }
    }
    lab.write("open.mxf", open);

    // That release held no lock, so its open file is what shows that it is running.
    lab.start("exec 3>>open.mxf; grainline recover open.mxf 3>&-; exit $?")
        .finish()
        .assert_fails(2, "still being written");
    lab.run("grainline recover open.mxf");
    assert!(lab.read("open.mxf") == closed);
}

#[test]
fn raw_and_compressed_recordings_are_closed_too() {
    let lab = Lab::offline();
    let record = format!("grainline copy {SMALL} --audio tone");
    lab.run(&format!(
        "{record} --frames 3 --sampling 444 --to raw.mxf; {record} --frames 30 --to p.mov
         {record} --frames 6 --codec dnxhr --to d.mxf
         cut_in_frame() {{
             at=$(ffprobe -v error -select_streams v -show_entries packet=pos -of csv=p=0 $1 | grep . | sed -n $2p)
             truncate -s $((${{at%,}} + 100)) $1
         }}
         cut_in_frame p.mov 29; cut_in_frame d.mxf 5; truncate -s -100 raw.raw
         printf '\\1' | dd of=d.mxf bs=1 seek=14 conv=notrunc status=none"
    ));

    let closed = lab.run("grainline recover d.mxf p.mov raw.mxf --json");
    for (index, (name, frames)) in [("d.mxf", 4), ("p.mov", 28), ("raw.mxf", 2)]
        .into_iter()
        .enumerate()
    {
        assert_eq!(
            closed.json()["recordings"][index]["frames"],
            frames,
            "{closed}"
        );
        lab.run(&format!("grainline copy --from {name} --to null --json"))
            .assert_keys(json!({"frames": frames}));
    }
    let again = lab.run("grainline recover .");
    assert_eq!(
        again.stdout.matches("closed already").count()
            + again.stderr.matches("closed already").count(),
        3,
        "{again}"
    );
}

#[test]
fn the_studio_closes_what_its_killed_recorder_left_open() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = \"a\"\nfrom = \"bars\"\nformat = \"96x16p25\"\nrecord = true\n",
    );
    let mut studio = Studio::start(&lab);
    let first = "recordings/a-0001.mxf";
    eventually("some frames", || {
        lab.path(first)
            .metadata()
            .is_ok_and(|file| file.len() > 50_000)
    });
    assert!(!is_closed(&lab, first));

    studio.wait_for("a", |channel| {
        let mut processes = channel["processes"].as_array().into_iter().flatten();
        processes.any(|process| process["role"] == "recorder" && process["pid"].is_number())
    });
    studio.kill("a", "recorder");
    eventually("the recording to be closed", || is_closed(&lab, first));
    studio.stop();
}

#[test]
fn a_sink_that_fails_ends_no_other_and_is_in_the_exit_status() {
    let lab = Lab::offline();
    let source = format!("{SMALL} --frames 40");
    lab.run(&format!(
        "grainline send {source} --to 239.1.1.1:5004 --sdp s.sdp --pcap s.pcap"
    ));

    for command in [
        format!("copy {source} --to /dev/full crc:sums"),
        format!("copy {source} --split 2si --to null /dev/full null crc:sums"),
        "receive --sdp s.sdp --pcap s.pcap --to /dev/full crc:sums".to_owned(),
        "receive --sdp s.sdp --pcap s.pcap --downscale --to /dev/full crc:sums".to_owned(),
    ] {
        let finished = lab.start(&format!("grainline {command}")).finish();
        finished.assert_fails(1, "No space left");
        assert_eq!(lab.lines("sums"), 40, "{finished}");
    }

    // With no sink left, there is nothing to go on for.
    lab.start(&format!(
        "grainline copy {SMALL} --to /dev/full crc:/dev/full"
    ))
    .finish()
    .assert_fails(1, "No space left");
}

#[test]
fn a_full_disk_is_told_at_once_and_the_other_recording_goes_on() {
    need!(grainline_tests::root());
    let lab = Lab::live();
    let mut copy = lab.start(&format!(
        "mkdir disk; exec unshare -m bash -c 'mount -t tmpfs -o size=300k none disk
         exec grainline copy {SMALL} --to disk/a.mxf b.mxf crc:sums bus:pace'"
    ));
    copy.wait_for("the sink disk/a.mxf has failed");
    lab.wait_for_lines("sums", 15);
    copy.signal(Signal::SIGINT);

    copy.finish().assert_fails(1, "every earlier frame is kept");
    assert_eq!(frames_in(&lab, "b.mxf", SMALL), lab.lines("sums"));
}

#[test]
fn playlists_standard_output_and_segments_are_guarded_too() {
    let lab = Lab::offline();
    lab.write(
        "m.ffconcat",
        "ffconcat version 1.0\nfile 'c d.y4m'\nfile sub/top.m3u8\n",
    );
    lab.run(&format!(
        "mkdir sub pp 7; grainline copy {SMALL} --frames 2 --to u.mxf c.y4m
         for name in 'c d.y4m' sub/h0.ts sub/init pp/live-0-1.m4s 7/a.png; do cp c.y4m \"$name\"; done
         printf '#EXTM3U\\nlow.m3u8\\ntop.m3u8\\n' >sub/top.m3u8
         printf '#EXTM3U\\n#EXT-X-MAP:URI=\"init\"\\nh0.ts\\n' >sub/low.m3u8
         echo '<MPD>' >in.mpd; ln -s 'c d.y4m' link.y4m"
    ));
    let before = lab.run("find . -type f -exec md5sum {} + | sort").stdout;

    let send = format!("send {SMALL} --frames 1 --to 239.1.1.1:5004");
    let shared = "both read and written";
    for (command, cause) in [
        ("copy --from m.ffconcat --to link.y4m", shared),
        ("copy --from m.ffconcat --to crc:sub/h0.ts", shared),
        ("copy --from sub/top.m3u8 --to crc:sub/init", shared),
        ("copy --from in.mpd --to c.y4m", shared),
        ("copy --from %d/a.png --to 7/a.png", shared),
        ("copy --from pp/live-0-1.m4s --to pp/live.mpd", shared),
        ("copy --from c.y4m --frames 1 --to - >>c.y4m", shared),
        ("copy --from c.y4m --to crc:- 1<>u.mxf", "never replaced"),
        (&format!("{send} --pcap - >>u.mxf"), "never replaced"),
        (
            &format!("{send} --pcap n.pcap --sdp - 1<>u.mxf"),
            "never replaced",
        ),
    ] {
        let finished = lab.start(&format!("grainline {command}")).finish();
        finished.assert_fails(2, cause);
    }
    assert_eq!(
        lab.run("find . -type f -exec md5sum {} + | sort").stdout,
        before
    );

    lab.run("for pass in 1 2; do grainline copy --from u.mxf --to crc:- >>sums; done");
    assert_eq!(lab.lines("sums"), 4);
}

#[test]
fn a_sink_whose_disk_is_full_at_opening_ends_no_other() {
    let lab = Lab::offline();
    lab.run("ln -s /dev/full full.wav");
    let copy = format!("grainline copy {SMALL} --audio tone --frames 3 --to full.wav crc:sums");

    let finished = lab.start(&copy).finish();
    finished.assert_fails(1, "No space left");
    finished.assert_says("the sink full.wav has failed");
    assert_eq!(lab.lines("sums"), 3);
}
