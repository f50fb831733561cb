//! The vector kernels against the scalar ones, with every buffer pressed against an unreadable
//! page.
#![allow(unsafe_code)]

use grainline_proto::media::{Layout, Rate, SampleFormat, Sampling, Scan, VideoFormat};
use grainline_proto::pixel::{Halver, Kernel, Level, black_groups};

const PAGE: usize = 4096;

/// Memory between two pages that fault when touched.
struct Guarded(&'static mut [u8]);

impl Guarded {
    fn new(bytes: usize) -> Self {
        let bytes = bytes.next_multiple_of(PAGE);
        // SAFETY: a new mapping, never unmapped, of which only the opened middle is handed out.
        unsafe {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            let start = libc::mmap(
                std::ptr::null_mut(),
                bytes + 2 * PAGE,
                libc::PROT_NONE,
                flags,
                -1,
                0,
            )
            .add(PAGE);
            assert_eq!(
                libc::mprotect(start, bytes, libc::PROT_READ | libc::PROT_WRITE),
                0
            );
            Self(std::slice::from_raw_parts_mut(start.cast(), bytes))
        }
    }

    /// A copy of `bytes` that touches the guard before it or the one after it.
    fn holding(&mut self, bytes: &[u8], at_end: bool) -> &mut [u8] {
        let start = if at_end {
            self.0.len() - bytes.len()
        } else {
            0
        };
        let place = &mut self.0[start..][..bytes.len()];
        place.copy_from_slice(bytes);
        place
    }
}

fn format(layout: Layout, width: u32, height: u32) -> VideoFormat {
    let SampleFormat { sampling, depth } = layout.sample_format().unwrap_or(SampleFormat {
        sampling: Sampling::Yuv422,
        depth: 12,
    });
    VideoFormat {
        sampling,
        depth,
        ..VideoFormat::new(width, height, Scan::Progressive, Rate::whole(25))
    }
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let mut random = fastrand::Rng::with_seed(len as u64);
    random.fill(&mut bytes);
    bytes
}

/// Each layout, at each level that has code of its own for it.
fn vector_kernels() -> impl Iterator<Item = (Layout, Level)> {
    println!("checking the kernels up to {}", Level::supported());
    let used = |layout, level| {
        Kernel::at_level(&format(layout, 2, 2), layout, level)
            .unwrap()
            .level()
    };
    let levels = [Level::Avx2, Level::Avx512]
        .into_iter()
        .filter(|level| *level <= Level::supported());
    levels
        .flat_map(|level| Layout::all().map(move |layout| (layout, level)))
        .filter(move |&(layout, level)| {
            assert!(
                used(layout, level) > Level::Scalar,
                "{layout} has no vector kernel"
            );
            used(layout, level) == level
        })
}

#[test]
fn vector_kernels_match_scalar_at_every_width_offset_and_length() {
    let mut frame_room = Guarded::new(PAGE);
    let mut wire_room = Guarded::new(PAGE);
    for (layout, level) in vector_kernels() {
        let has_long_lines = matches!(
            layout,
            Layout::V210 | Layout::R210 | Layout::Planar(Sampling::Yuv422, 10 | 12)
        );
        for width in 1..=if has_long_lines { 132 } else { 72 } {
            let format = format(layout, width, 4);
            let scalar = Kernel::at_level(&format, layout, Level::Scalar).unwrap();
            let vector = Kernel::at_level(&format, layout, level).unwrap();
            let frame = noise(scalar.frame_bytes());
            let groups = scalar.line_groups();
            for (first, count) in
                (0..groups).flat_map(|first| (1..=groups - first).map(move |count| (first, count)))
            {
                let wire = noise(count * scalar.group_bytes());
                for (line, at_end) in [(0, false), (format.lines() - 1, true)] {
                    let case =
                        format_args!("{layout} {level} width {width} groups {first}+{count}");
                    let mut packed = wire.clone();
                    let mut unpacked = frame.clone();
                    scalar.pack(&frame, line, first, &mut packed);
                    scalar.unpack(&wire, &mut unpacked, line, first);

                    let held = frame_room.holding(&frame, at_end);
                    let out = wire_room.holding(&wire, at_end);
                    vector.pack(held, line, first, out);
                    assert_eq!(out, packed, "pack {case}");
                    vector.unpack(wire_room.holding(&wire, at_end), held, line, first);
                    assert_eq!(held, unpacked, "unpack {case}");
                }
            }
        }
    }
}

#[test]
fn streaming_stores_match_scalar_on_large_frames() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut room = Guarded::new(12 << 20);
    for (layout, level) in vector_kernels() {
        for width in [720, 1280, 1918, 1920, 4096] {
            let format = format(layout, width, 1_000_000 / width * 2);
            let scalar = Kernel::at_level(&format, layout, Level::Scalar).unwrap();
            let vector = Kernel::at_level(&format, layout, level).unwrap();
            let mut expected = noise(scalar.frame_bytes());
            let frame = room.holding(&expected, width == 1918);
            for line in 0..format.lines() {
                let first = line % scalar.line_groups();
                let wire =
                    noise(random.usize(1..=scalar.line_groups() - first) * scalar.group_bytes());
                scalar.unpack(&wire, &mut expected, line, first);
                vector.unpack(&wire, frame, line, first);
            }
            Kernel::settle();
            assert!(frame == expected, "{layout} {level} width {width}");
        }
    }
}

#[test]
fn every_layout_returns_the_groups_that_it_was_given() {
    for layout in Layout::all() {
        let format = format(layout, 104, 4);
        let kernel = Kernel::new(&format, layout).unwrap();
        let wire = noise(format.wire_bytes());
        let mut frame = vec![0; kernel.frame_bytes()];
        let lines = || {
            wire.chunks(kernel.line_groups() * kernel.group_bytes())
                .enumerate()
        };
        lines().for_each(|(line, bytes)| kernel.unpack(bytes, &mut frame, line, 0));
        for (line, bytes) in lines() {
            let mut packed = vec![0; bytes.len()];
            kernel.pack(&frame, line, 0, &mut packed);
            assert_eq!(packed, bytes, "{layout}");
        }
    }
}

#[test]
fn known_bytes() {
    assert_eq!(
        black_groups(&format(Layout::V210, 2, 1), 1),
        [0x80, 0x04, 0x08, 0x00, 0x40]
    );
    // FFmpeg has neither 12-bit card layout, so they are held to the byte tables that describe
    // them.
    let wire = [0xab, 0xc1, 0x23, 0x45, 0x67, 0x89, 0, 0, 0];
    for (layout, start) in [
        (Layout::R12l, [0xbc, 0x3a, 0x12, 0x56]),
        (Layout::R12b, [0x56, 0x12, 0x3a, 0xbc]),
    ] {
        let mut frame = [0; 36];
        Kernel::new(&format(layout, 2, 1), layout)
            .unwrap()
            .unpack(&wire, &mut frame, 0, 0);
        assert_eq!(frame[..4], start, "{layout}");
    }
}

#[test]
fn the_downscale_is_the_same_at_every_width_level_and_layout() {
    let mut from_room = Guarded::new(4 * PAGE);
    let mut to_room = Guarded::new(4 * PAGE);
    for width in (4..=200).step_by(4) {
        let format = format(Layout::V210, width, 14);
        let wire = noise(format.wire_bytes());
        let mut halve = |layout, level| {
            let mut halver = Halver::at_level(&format, layout, level).unwrap();
            let [wide, narrow] =
                [format, halver.output].map(|format| Kernel::new(&format, layout).unwrap());
            let from = from_room.holding(&vec![0; wide.frame_bytes()], true);
            wire.chunks(wire.len() / 14)
                .enumerate()
                .for_each(|(row, line)| wide.unpack(line, from, row, 0));
            let to = to_room.holding(&vec![0; narrow.frame_bytes()], true);
            let mut out = vec![0; wire.len() / 4];
            halver.halve(from, to);
            out.chunks_mut(wire.len() / 28)
                .enumerate()
                .for_each(|(row, line)| narrow.pack(to, row, 0, line));
            out
        };
        let expected = halve(Layout::V210, Level::Scalar);
        for layout in [Layout::V210, Layout::Planar(Sampling::Yuv422, 10)] {
            assert!(
                halve(layout, Level::supported()) == expected,
                "{layout}, {width} wide"
            );
        }
    }
}
