//! The bus, recording and processing.

use crate::table::{RING, Table, Target, Timing, compare, median, memcpy};
use grainline_io::bus::{BusReader, BusWriter, Channel};
use grainline_io::{Next, Sink, Source};
use grainline_net::alarm::Alarms;
use grainline_net::memory;
use grainline_proto::media::{Frame, Layout, Picture, Shared, Signal};
use grainline_proto::pixel::{Division, Halver, Level, Quad};
use grainline_tests::Lab;
use grainline_tests::simulation::{format, noise, pixels};
use std::time::Instant;

/// Lends a frame to a reader and has it back, a hundred times.
fn handover(name: &str) -> impl FnMut(usize) {
    let format = format(name);
    let channel = Channel::named(&format!("perf-{}-{name}", std::process::id())).expect("a name");
    let mut buffer = memory::allocate_lendable(Layout::V210.frame_bytes(&format)).expect("memory");
    buffer.copy_from_slice(pixels(&noise(format, Layout::V210, 1)));
    let frame = Frame {
        picture: Some(Picture {
            format,
            layout: Layout::V210,
            buffer: Shared::new(buffer),
        }),
        ..Frame::default()
    };
    let mut writer = BusWriter::open(
        channel.clone(),
        &Signal::of_video(format, Layout::V210),
        BusWriter::LENT_FRAMES,
        None,
    )
    .expect("a channel");
    let mut reader = BusReader::open(channel, Alarms::default(), |_| writer.write(&frame).is_ok())
        .expect("a reader");

    move |round| {
        for turn in 0..100 {
            writer.write(&frame).expect("to write");
            let Ok(Next::Frame(found)) = reader.next() else {
                panic!("no frame came")
            };
            assert!(
                (round, turn) != (0, 0) || pixels(&found) == pixels(&frame),
                "the frame is wrong"
            );
        }
    }
}

/// Adds the row that shows that handing a frame over does not depend on its size.
pub fn bus(table: &mut Table) {
    let Timing {
        work,
        baseline,
        ratio,
    } = compare(handover("4320p60"), handover("576p50"));
    let [large, small] = [work, baseline].map(|seconds| format!("{:.1} µs", seconds * 1e4));
    table.row(
        "handing a 4320p frame over the bus",
        &large,
        &format!("a 576p frame {small}"),
        &format!("{ratio:.2} ×"),
        Some(Target::new("the same, within 10%", ratio <= 1.1)),
    );
}

/// Runs a command, and returns how long it took.
fn seconds(lab: &Lab, command: &str) -> f64 {
    let start = Instant::now();
    lab.run(command);
    start.elapsed().as_secs_f64()
}

/// Adds the row for recording MXF, beside `dd` on the same disk.
pub fn recording(table: &mut Table) {
    const FRAMES: usize = 180;
    let lab = Lab::offline();
    let source = format!(
        "grainline copy --from bars --format 2160p60 --audio tone --channels 16 --frames {FRAMES}"
    );
    let both = |()| {
        lab.run("rm -f r.mxf zeros; sync");
        let dd = seconds(
            &lab,
            &format!("dd if=/dev/zero of=zeros bs=22118400 count={FRAMES} oflag=direct conv=fsync"),
        );
        lab.run("rm zeros; sync");
        [seconds(&lab, &format!("{source} --to r.mxf")), dd].map(|seconds| FRAMES as f64 / seconds)
    };
    let runs = [(); 3].map(both);

    let [ours, dd] = [0, 1].map(|index| median(runs.iter().map(|run| run[index]).collect()));
    lab.run(&format!(
        "{source} --layout v210 --to crc:sent; \
         grainline copy --from r.mxf --layout v210 --to crc:got"
    ));
    lab.assert_same("got", "sent");
    let target = Some(Target::new(
        "60 frames/s, or 90% of dd",
        ours >= 60.0 || ours >= 0.9 * dd,
    ));
    table.row(
        "recording 2160p with 16 channels as MXF",
        &format!("{ours:.1} frames/s"),
        &format!("dd, direct, {dd:.1} frames/s"),
        &format!("{:.0}%", 100.0 * ours / dd),
        target,
    );
}

/// Adds the rows for downscaling, and for splitting and merging quad link.
pub fn processing(table: &mut Table) {
    let lab = Lab::offline();
    let uhd = format("2160p60");
    let frames: Vec<_> = (0..RING as u64)
        .map(|seed| noise(uhd, Layout::V210, seed))
        .collect();
    let bytes = pixels(&frames[0]).len();
    let mut halver = Halver::new(&uhd, Layout::V210).expect("a filter");
    let mut small = memory::allocate(bytes / 4, RING).expect("memory");
    let mut copy = memcpy(bytes);
    let mut plain = vec![0; bytes / 4];

    let timing = compare(
        |round| halver.halve(pixels(&frames[round % RING]), &mut small[round % RING]),
        &mut copy,
    );
    Halver::at_level(&uhd, Layout::V210, Level::Scalar)
        .expect("a filter")
        .halve(pixels(&frames[0]), &mut plain);
    assert!(
        small[0][..] == plain,
        "the vector code differs from the scalar"
    );
    table.timed("2160p to 1080p, v210 to v210", "memcpy", timing, Some(4.0));

    lab.write(
        "clip.v210",
        frames.iter().flat_map(pixels).copied().collect::<Vec<_>>(),
    );
    let on_one_core = |command: &str| {
        median(Vec::from([(); 3].map(|()| {
            240.0 / seconds(&lab, &format!("taskset -c 0 {command}"))
        })))
    };
    let ours = on_one_core(
        "grainline copy --from clip.v210 --format 2160p60 --loop --frames 240 \
         --downscale --to null",
    );
    let theirs = on_one_core(
        "ffmpeg -v error -stream_loop 29 -f v210 -s 3840x2160 -i clip.v210 \
         -vf scale=1920:1080:flags=lanczos -c:v v210 -f null -",
    );
    let result = format!("{:.1} × as fast", ours / theirs);
    table.row(
        "the same as a command, on one core",
        &format!("{ours:.0} frames/s"),
        &format!("FFmpeg's Lanczos {theirs:.1} frames/s"),
        &result,
        Some(Target::new("≥ 3 ×", ours >= 3.0 * theirs)),
    );

    let [a, b, c, d, ..] = &mut small[..] else {
        panic!("too few buffers")
    };
    let mut back = memory::allocate(bytes, RING).expect("memory");
    for (division, name) in [
        (Division::Interleave, "two-sample interleave"),
        (Division::Square, "square division"),
    ] {
        let mut quad = Quad::new(&uhd, Layout::V210, division).expect("a division");
        let splitting = compare(
            |round| quad.split(pixels(&frames[round % RING]), [a, b, c, d]),
            &mut copy,
        );
        let merging = compare(
            |round| quad.merge([a, b, c, d], &mut back[round % RING]),
            &mut copy,
        );
        assert!(
            frames.iter().any(|frame| pixels(frame) == &back[0][..]),
            "the merge is wrong"
        );
        table.timed(
            &format!("splitting 2160p by {name}"),
            "memcpy",
            splitting,
            None,
        );
        table.timed("and merging it", "memcpy", merging, None);
    }
}

/// The largest format that each example filter holds in real time, over 100 frames and without its
/// start.
pub fn filters(table: &mut Table) {
    let lab = Lab::offline();
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../configs");
    lab.run(&format!("ln -s {folder} configs"));
    for name in lab.run("ls configs/filters").stdout.lines() {
        let text = lab.text(&format!("configs/filters/{name}"));
        let command = text
            .lines()
            .find_map(|line| line.strip_prefix("#   ")?.split(" --frames ").next())
            .expect("an example");
        let sizes = if name.contains("convert") {
            &["1080"][..]
        } else {
            &["576", "720", "1080", "2160"]
        };

        let mut held = "none".to_owned();
        let mut result = String::new();
        for size in sizes {
            let (format, speed) = filter_speed(&lab, command, size);
            result = format!("{format} at {speed:.2} ×");
            if speed < 1.0 {
                break;
            }
            held = format;
        }
        table.row(
            &format!("filter {name}"),
            &format!("holds {held}"),
            "real time",
            &result,
            None,
        );
    }
}

/// Runs a filter's example with pictures of so many rows. Returns the name of the format that it
/// made, and its speed as a multiple of real time.
fn filter_speed(lab: &Lab, example: &str, rows: &str) -> (String, f64) {
    let own_rows = if example.contains("720p") {
        "720"
    } else {
        "1080"
    };
    let command = example
        .replace(&format!(" {own_rows}"), &format!(" {rows}"))
        .replace("720i", "1280x720i")
        .replace("2160i", "3840x2160i");
    let timed = |frames: usize| {
        let start = Instant::now();
        let run = lab.run(&format!("{command} --frames {frames} --to null --json"));
        (run.json(), start.elapsed().as_secs_f64())
    };

    // The short run's time is taken off, which leaves 100 frames and no start-up.
    let (_, short) = timed(5);
    let (report, long) = timed(105);
    let format = format(report["format"].as_str().expect("a format"));
    (format.name(), 100.0 / (long - short) / format.rate.as_f64())
}
