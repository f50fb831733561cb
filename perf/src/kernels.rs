//! The pixel kernels alone, on 2160p frames, with both ends out of cache.

use crate::table::{RING, Table, Target, Timing, compare, memcpy};
use grainline_net::memory;
use grainline_proto::media::{Layout, SampleFormat, Sampling, VideoFormat};
use grainline_proto::pixel::{Kernel, Level};
use grainline_tests::simulation::{format, noise, pixels};

/// Adds the rows of the v210 kernels, for each instruction set.
pub fn run(table: &mut Table) {
    for (level, limit) in [(Level::Avx512, 1.05), (Level::Avx2, 1.15)] {
        if level <= Level::supported() {
            let [packing, unpacking] = both_ways(Layout::V210, level);
            table.timed(
                &format!("v210 to pixel groups, {level}"),
                "memcpy",
                packing,
                Some(limit),
            );
            table.timed(
                &format!("pixel groups to v210, {level}"),
                "memcpy",
                unpacking,
                Some(limit),
            );
        } else {
            table.not_run("v210 kernels", &level.to_string());
        }
    }
}

/// Adds a row for each other layout, with the best instruction set.
pub fn layouts(table: &mut Table) {
    for layout in Layout::all().filter(|layout| *layout != Layout::V210) {
        let [packing, unpacking] = both_ways(layout, Level::best());
        let measured = format!(
            "{:.2} and {:.2} ms",
            packing.work * 1e3,
            unpacking.work * 1e3
        );
        let result = format!("{:.2} and {:.2} ×", packing.ratio, unpacking.ratio);
        let target = Some(Target::new(
            "≤ 2 ×",
            packing.ratio.max(unpacking.ratio) <= 2.0,
        ));
        let baseline = format!("memcpy {:.2} ms", packing.baseline * 1e3);
        table.row(
            &format!("{layout}, to pixel groups and back"),
            &measured,
            &baseline,
            &result,
            target,
        );
    }
}

/// Times packing and then unpacking, each beside memcpy, and verifies both.
fn both_ways(layout: Layout, level: Level) -> [Timing; 2] {
    let SampleFormat { sampling, depth } = layout.sample_format().unwrap_or(SampleFormat {
        sampling: Sampling::Yuv422,
        depth: 12,
    });
    let format = VideoFormat {
        sampling,
        depth,
        ..format("2160p60")
    };
    let [kernel, scalar] = [level, Level::Scalar]
        .map(|level| Kernel::at_level(&format, layout, level).expect("a kernel"));
    let line = kernel.line_groups() * kernel.group_bytes();
    let frame_bytes = kernel.frame_bytes();
    let frames: Vec<_> = (0..RING as u64)
        .map(|seed| noise(format, layout, seed))
        .collect();
    let mut wires = memory::allocate(format.wire_bytes(), RING).expect("memory");
    let mut back = memory::allocate(frame_bytes, RING).expect("memory");
    let mut copy = memcpy(frame_bytes);

    let pack = |round: usize| {
        let frame = pixels(&frames[round % RING]);
        for (row, wire) in wires[round % RING].chunks_mut(line).enumerate() {
            kernel.pack(frame, row, 0, wire);
        }
    };
    let packing = compare(pack, &mut copy);
    let unpack = |round: usize| {
        let frame = &mut back[round % RING];
        for (row, wire) in wires[round % RING].chunks(line).enumerate() {
            kernel.unpack(wire, frame, row, 0);
        }
        Kernel::settle();
    };
    let unpacking = compare(unpack, &mut copy);

    let mut expected = vec![0; line];
    for (row, wire) in wires[0].chunks(line).enumerate() {
        scalar.pack(pixels(&frames[0]), row, 0, &mut expected);
        assert!(wire == expected, "{layout} was packed wrongly");
    }
    assert!(
        frames
            .iter()
            .zip(&back)
            .all(|(frame, back)| pixels(frame) == &back[..]),
        "{layout} came back changed"
    );
    [packing, unpacking]
}
