//! ST 2022-6 at 1080p60 with 16 channels and ancillary data, with and without ST 2022-5.

use crate::live::{self, Run};
use crate::paths::{self, Replay};
use crate::table::{RING, Table, Target, compare, memcpy};
use grainline_net::memory;
use grainline_proto::media::{Frame, Layout, Picture, Sampling, Shared};
use grainline_proto::pixel::Kernel;
use grainline_proto::sdi::{self, Raster};
use grainline_proto::wire::sdp::{Description, Matrix, Sdi, Video};
use grainline_tests::simulation::{describe, format, pixels, whole_signal};
use grainline_tests::{Lab, Side};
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

    for (fec, limit) in [(None, 2.0), (Some(matrix()), 3.0)] {
        let description = describe_sdi(&frames[0], fec);
        let sending = compare(paths::sender(&description, &frames), &mut copy);
        table.timed(
            &format!("sending {}, null port", wording(layout, fec)),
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

/// Takes the codes that SDI reserves out of a picture of noise. Legal video has none.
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
    live::make_clip(&lab, &format!("--format {FORMAT} --layout v210"));

    for (backend, name) in [("xdp", "AF_XDP"), ("udp", "UDP")] {
        for (pace, fec) in [
            ("linear", None),
            ("linear", Some(matrix())),
            ("wide", None),
            ("wide", Some(matrix())),
        ] {
            let run = run_live(&lab, backend, pace, fec, RATE * seconds);
            let work = format!(
                "{}, {pace}, {name}, {seconds} s",
                wording(Layout::V210, fec)
            );
            report(table, &work, &run);
        }
    }
}

/// Sends the clip with a tone to a receiver that has its SDP.
fn run_live(lab: &Lab, backend: &str, pace: &str, fec: Option<Matrix>, frames: usize) -> Run {
    let common = format!("--layout v210 --backend {backend} --sdp s.sdp --json");
    let protection = fec.map_or(String::new(), |matrix| format!("--fec {matrix}"));
    let send = format!(
        "grainline send --from clip --loop --format {FORMAT} --audio tone --channels {CHANNELS} \
         --to 192.0.2.2:5004 --transport 2022-6 {protection} --pace {pace} --catch-up burst {common}"
    );
    lab.run_at(Side::Sender, &format!("{send} --frames 0"));

    let receiver = lab.listen(&format!(
        "grainline receive {common} --frames {frames} --idle 5 --to crc:got.crc"
    ));
    let sent = lab.run_at(Side::Sender, &format!("{send} --frames {frames}"));
    Run::of(lab, sent, receiver.succeed(), frames)
}

/// A row whose target is the full rate, with nothing lost even before repair.
fn report(table: &mut Table, work: &str, run: &Run) {
    let crc_errors = run.received.number("crc_errors");
    let channels = run.received.number("embedded_channels");
    let is_whole = run.is_clean() && crc_errors == 0.0 && channels == CHANNELS as f64;

    table.row(
        work,
        &run.speed(),
        &format!("{RATE} frames/s"),
        &format!(
            "{}, {channels} channels, {crc_errors} CRC errors",
            run.outcome()
        ),
        Some(Target::new(
            "full rate, 0 lost",
            run.is_full_rate() && is_whole,
        )),
    );
}

fn matrix() -> Matrix {
    MATRIX.parse().expect("a matrix")
}

fn wording(layout: Layout, fec: Option<Matrix>) -> String {
    let protection = fec.map_or(String::new(), |matrix| format!(", FEC {matrix}"));
    format!("{FORMAT} {layout} as ST 2022-6, {CHANNELS} channels{protection}")
}
