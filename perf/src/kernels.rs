//! The pixel kernels alone, on 2160p frames, with both ends out of cache.

use crate::table::{RING, Table, compare, memcpy};
use grainline_engine::media::{Buffer, Layout, VideoFormat};
use grainline_engine::pixel::{Kernel, Level};
use grainline_tests::simulation::{format, noise, pixels};

pub fn run(table: &mut Table) {
    for (level, limit) in [(Level::Avx512, 1.15), (Level::Avx2, 1.3)] {
        if level <= Level::supported() {
            both_ways(table, Layout::V210, level, Some(limit));
        } else {
            table.not_run("v210 kernels", &level.to_string());
        }
    }
}

fn both_ways(table: &mut Table, layout: Layout, level: Level, limit: Option<f64>) {
    let (sampling, depth) = layout.holds().expect("a layout of one sampling");
    let format = VideoFormat { sampling, depth, ..format("2160p60") };
    let [kernel, scalar] =
        [level, Level::Scalar].map(|level| Kernel::at_level(&format, layout, level).expect("a kernel"));
    let (line, frame_bytes) = (kernel.line_groups() * kernel.group_bytes(), kernel.frame_bytes());
    let frames: Vec<_> = (0..RING as u64).map(|seed| noise(format, layout, seed)).collect();
    let mut wires = Buffer::allocate(format.wire_bytes(), RING).expect("memory");
    let mut back = Buffer::allocate(frame_bytes, RING).expect("memory");
    let mut copy = memcpy(frame_bytes);

    let pack = |round: usize| {
        let frame = pixels(&frames[round % RING]);
        wires[round % RING].chunks_mut(line).enumerate().for_each(|(row, wire)| kernel.pack(frame, row, 0, wire));
    };
    let packing = compare(pack, &mut copy);
    let unpack = |round: usize| {
        let frame = &mut back[round % RING];
        wires[round % RING].chunks(line).enumerate().for_each(|(row, wire)| kernel.unpack(wire, frame, row, 0));
        Kernel::settle();
    };
    let unpacking = compare(unpack, &mut copy);

    let mut expected = vec![0; line];
    for (row, wire) in wires[0].chunks(line).enumerate() {
        scalar.pack(pixels(&frames[0]), row, 0, &mut expected);
        assert!(wire == expected, "{layout} was packed wrongly");
    }
    assert!(frames.iter().zip(&back).all(|(frame, back)| pixels(frame) == &back[..]), "{layout} came back changed");
    table.timed(&format!("{layout} to pixel groups, {}", kernel.level()), "memcpy", packing, limit);
    table.timed(&format!("pixel groups to {layout}, {}", kernel.level()), "memcpy", unpacking, limit);
}
