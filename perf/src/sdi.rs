//! ST 2022-6 at 1080p60 with 16 channels and ancillary data, with and without ST 2022-5.

use crate::live::{self, Run};
use crate::paths::{self, Replay};
use crate::table::{RING, Table, compare, memcpy};
use grainline_net::memory;
use grainline_proto::media::{Frame, Layout, Picture, Sampling, Shared};
use grainline_proto::pixel::Kernel;
use grainline_proto::sdi::{self, Raster};
use grainline_proto::wire::sdp::{Description, Matrix, Sdi, Video};
use grainline_tests::simulation::{describe, format, pixels, whole_signal};
use std::collections::BTreeSet;

const FORMAT: &str = "1080p60";
const RATE: usize = 60;
const CHANNELS: usize = 16;
const MATRIX: &str = "10x10+rows";
/// The frames that each receiver is given. It spends the first few on finding the raster.
const LAP: usize = 2 * RING;

/// Adds the rows in memory, and the live ones.
pub fn run(table: &mut Table) {
    in_memory(table, Layout::V210);
    in_memory(table, Layout::Planar(Sampling::Yuv422, 10));
    on_veth(table);
}

/// Times the whole send path and the whole receive path beside a memcpy of the raster.
fn in_memory(table: &mut Table, layout: Layout) {
    let raster = Raster::of(&format(FORMAT)).expect("a raster");
    let mut copy = memcpy(raster.frame_bytes());
    let (_, mut frames) = whole_signal(raster.format(), layout, CHANNELS, LAP as u64);
    frames.iter_mut().for_each(make_legal);

    let matrix = MATRIX.parse().expect("a matrix");
    for (fec, limit) in [(None, 2.0), (Some(matrix), 3.0)] {
        let description = describe_sdi(&frames[0], fec);
        let protection = fec.map_or(String::new(), |matrix| format!(", FEC {matrix}"));

        let sending = compare(paths::sender(&description, &frames), &mut copy);
        table.timed(
            &format!(
                "sending {FORMAT} {layout} as ST 2022-6, {CHANNELS} channels{protection}, null port"
            ),
            "memcpy of the raster",
            sending,
            Some(limit),
        );

        let mut replay = Replay::new(&description, &frames, 1);
        let receiving = compare(|round| replay.receive(round), &mut copy);
        verify(replay, &frames, fec);
        table.timed(
            "receiving the same from memory",
            "memcpy of the raster",
            receiving,
            Some(limit),
        );
    }
}

/// Takes the codes that SDI reserves out of a picture of noise, as no camera's picture has them.
fn make_legal(frame: &mut Frame) {
    let noise = frame.picture.take().expect("a picture");
    let kernel = Kernel::new(&noise.format, noise.layout).expect("a layout that fits");
    let mut buffer = memory::allocate(kernel.frame_bytes(), 1)
        .expect("memory")
        .remove(0);
    let mut line = vec![0; kernel.line_groups() * kernel.group_bytes()];

    for row in 0..noise.format.lines() {
        kernel.pack(noise.bytes(), row, 0, &mut line);
        sdi::clip(&mut line);
        kernel.unpack(&line, &mut buffer, row, 0);
    }
    Kernel::settle();

    frame.picture = Some(Picture {
        buffer: Shared::new(buffer),
        ..noise
    });
}

/// Describes an SDI signal that has all that this frame has.
fn describe_sdi(frame: &Frame, fec: Option<Matrix>) -> Description {
    let embedded = Sdi {
        audio: frame.audio.as_ref().map(|block| block.format),
        ancillary: true,
        fec,
        ..Sdi::default()
    };
    let mut description = describe(Video::of_sdi(format(FORMAT), embedded));

    let path = &mut description.video.as_mut().expect("video").transport.paths[0];
    for stream in fec.iter().flat_map(|matrix| matrix.streams()) {
        path.repair.extend(stream.beside(path.destination));
    }
    description
}

/// Checks what a timed receiver counted, and compares pictures, audio and ancillary data.
fn verify(replay: Replay, frames: &[Frame], fec: Option<Matrix>) {
    let counters = replay.receivers[0].counters().sdi.expect("an SDI signal");
    assert_eq!(counters.crc_errors + counters.timing_errors, 0);
    assert_eq!(counters.fec.matrix, fec);

    let samples = |frame: &Frame| frame.audio.as_ref().expect("audio").samples.clone();
    // Packets come back in the order of their lines.
    let data = |frame: &Frame| -> BTreeSet<_> {
        let packets = &frame.ancillary.as_ref().expect("data").packets;
        packets.iter().map(|packet| packet.words.clone()).collect()
    };
    replay.verify_by(frames, |got, sent| {
        pixels(got) == pixels(sent) && samples(got) == samples(sent) && data(got) == data(sent)
    });
}

/// Runs the real programs over each backend.
fn on_veth(table: &mut Table) {
    let Some((lab, _loan)) = live::lab(table, "ST 2022-6 on veth") else {
        return;
    };
    let seconds = table.seconds(60);
    let picture = format!("--format {FORMAT} --layout v210");
    live::make_clip(&lab, &picture);

    for (backend, name) in [("xdp", "AF_XDP"), ("udp", "UDP")] {
        for fec in [None, Some(MATRIX)] {
            let option = fec.map_or(String::new(), |matrix| format!("--fec {matrix}"));
            let sending = format!(
                "--transport 2022-6 --audio tone --channels {CHANNELS} --catch-up burst {option}"
            );
            let run = Run::new(&lab, &picture, backend, &sending, RATE * seconds);

            let protection = fec.map_or(String::new(), |matrix| format!(", FEC {matrix}"));
            let work = format!(
                "{FORMAT} as ST 2022-6, {CHANNELS} channels{protection}, {name}, {seconds} s"
            );
            run.report(table, &work, RATE);
        }
    }
}
