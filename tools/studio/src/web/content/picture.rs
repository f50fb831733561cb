//! Telling whether pictures are black or unchanging, from a few lines of each.
//!
//! Each frame gives every n-th line, starting one line further down than the frame before. So a
//! *sweep* of n frames, which lasts about a second, reads every line once. Any change to any pixel
//! that lasts for a sweep is seen, and a second of video costs about as much as one whole picture.

use grainline_proto::Result;
use grainline_proto::media::{Layout, Picture, VideoFormat};
use grainline_proto::pixel::{Kernel, ToRgb, decode_groups};

/// A pixel is dark if none of R', G' and B' is above this, which is a tenth of white.
const DARK_LEVEL: u8 = 25;
/// A picture is black if no more of it than this is lit, which leaves room for a logo or a clock.
const MOST_LIT_PERCENT: usize = 2;
/// About this many pixel groups of each frame are tested for being dark.
const GROUPS_TESTED: usize = 256;
/// A sweep is shortened for a small picture, so that each frame gives about this many lines.
const LEAST_LINES_IN_A_FRAME: usize = 8;

/// What the last sweep has shown.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Finding {
    /// Whether the pictures are black.
    pub is_black: bool,
    /// Whether this picture differs from the one a sweep ago, or there was none.
    pub has_changed: bool,
    /// Whether no picture has differed for a whole sweep.
    pub is_still: bool,
}

/// The pixels of one frame that were tested.
#[derive(Clone, Copy, Default)]
struct Tally {
    lit: usize,
    tested: usize,
}

/// Reads pictures of one format and layout.
pub struct Sweep {
    format: VideoFormat,
    layout: Layout,
    kernel: Kernel,
    colours: ToRgb,
    /// One line as pixel groups, which are the same in every layout and have no padding.
    wire: Vec<u8>,
    /// The checksum of each line when it was last read.
    checksums: Vec<Option<u32>>,
    /// There is one for each frame of a sweep.
    tallies: Vec<Tally>,
    /// The next frame's place in its sweep, which is also its first line.
    phase: usize,
    unchanged_frames: usize,
}

impl Sweep {
    /// Prepares for pictures like this one.
    pub fn new(picture: &Picture) -> Result<Self> {
        let Picture { format, layout, .. } = *picture;
        let kernel = Kernel::new(&format, layout)?;
        Ok(Self {
            format,
            layout,
            colours: ToRgb::new(&format),
            wire: vec![0; kernel.line_groups() * kernel.group_bytes()],
            kernel,
            checksums: vec![None; format.lines()],
            tallies: vec![Tally::default(); frames_in_a_sweep(&format)],
            phase: 0,
            unchanged_frames: 0,
        })
    }

    /// Returns whether it can read this picture.
    pub fn fits(&self, picture: &Picture) -> bool {
        self.format == picture.format && self.layout == picture.layout
    }

    /// Reads the next picture, which it must fit.
    pub fn read(&mut self, picture: &Picture) -> Finding {
        let length = self.tallies.len();
        let mut tally = Tally::default();
        let mut has_changed = false;

        for line in (self.phase..self.format.lines()).step_by(length) {
            self.kernel.pack(&picture.buffer, line, 0, &mut self.wire);
            let checksum = Some(crc32fast::hash(&self.wire));
            has_changed |= std::mem::replace(&mut self.checksums[line], checksum) != checksum;
            self.test_pixels(line, &mut tally);
        }
        self.tallies[self.phase] = tally;
        self.phase = (self.phase + 1) % length;

        if has_changed {
            self.unchanged_frames = 0;
        } else {
            self.unchanged_frames = self.unchanged_frames.saturating_add(1);
        }

        let lit: usize = self.tallies.iter().map(|own| own.lit).sum();
        let tested: usize = self.tallies.iter().map(|own| own.tested).sum();
        // One bright frame, such as a lip-sync flash, is too small a part of a sweep to count.
        let is_flash = tally.lit * 2 > tally.tested;
        Finding {
            is_black: !is_flash && lit * 100 <= tested * MOST_LIT_PERCENT,
            has_changed,
            is_still: self.unchanged_frames >= length,
        }
    }

    /// Tests evenly spaced groups of the line in `self.wire`. Each line starts at another.
    fn test_pixels(&self, line: usize, tally: &mut Tally) {
        let groups_in_a_frame =
            self.format.lines() * self.kernel.line_groups() / self.tallies.len();
        let spacing = (groups_in_a_frame / GROUPS_TESTED).clamp(1, self.kernel.line_groups());
        let group_width = self.format.group().width;

        let groups = self.wire.chunks_exact(self.kernel.group_bytes());
        for (index, group) in groups.enumerate().skip(line % spacing).step_by(spacing) {
            decode_groups(&self.format, group, |column, _, components| {
                // The last group may reach past the picture's edge.
                if index * group_width + column < self.format.width as usize {
                    let [red, green, blue] = self.colours.of(components);
                    tally.tested += 1;
                    tally.lit += usize::from(red.max(green).max(blue) > DARK_LEVEL);
                }
            });
        }
    }
}

/// The length is a prime, so that a short loop or a blinking light is not met at one point only.
fn frames_in_a_sweep(format: &VideoFormat) -> usize {
    let in_a_second = format.rate.nominal() as usize;
    let mut length = in_a_second.min(format.lines() / LEAST_LINES_IN_A_FRAME);
    while (2..length).any(|divisor| length.is_multiple_of(divisor)) {
        length += 1;
    }
    length.max(1)
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use grainline_proto::media::{Buffer, Range, Rate, Sampling, Scan, Shared};
    use grainline_proto::pixel::encode_line;

    /// Draws a grey picture whose `level(column, line)` is in percent of white.
    pub fn grey(
        format: VideoFormat,
        layout: Layout,
        level: impl Fn(usize, usize) -> u32,
    ) -> Picture {
        let step = 1u32 << (format.depth - 8);
        let (black, swing) = match format.range {
            Range::Narrow => (16 * step, 219 * step),
            Range::Full => (0, 256 * step - 1),
        };
        let kernel = Kernel::new(&format, layout).unwrap();
        let mut buffer = Buffer::on_heap(kernel.frame_bytes(), 1).unwrap().remove(0);

        for line in 0..format.lines() {
            let mut wire = Vec::new();
            encode_line(&format, format.line_groups(), &mut wire, |part, x, _| {
                let is_chroma = part > 0 && format.sampling != Sampling::Rgb;
                if is_chroma {
                    return (128 * step) as u16;
                }
                (black + swing * level(x, line) / 100) as u16
            });
            kernel.unpack(&wire, &mut buffer, line, 0);
        }
        Kernel::settle();

        Picture {
            format,
            layout,
            buffer: Shared::new(buffer),
        }
    }

    pub fn format(width: u32, height: u32, rate: u32) -> VideoFormat {
        VideoFormat::new(width, height, Scan::Progressive, Rate::whole(rate))
    }

    /// Shows the pictures in turn for five sweeps, and returns the findings of the last three.
    fn findings(pictures: &[&Picture]) -> Vec<Finding> {
        let mut sweep = Sweep::new(pictures[0]).unwrap();
        let length = sweep.tallies.len();
        let shown = pictures.iter().cycle().take(5 * length);
        let mut all: Vec<_> = shown.map(|picture| sweep.read(picture)).collect();
        all.split_off(2 * length)
    }

    #[test]
    fn black_is_told_from_dark_grey_in_every_layout_range_and_depth() {
        for sampling in Sampling::ALL {
            for depth in VideoFormat::DEPTHS {
                for range in [Range::Narrow, Range::Full] {
                    // The width leaves a part of a group at the end of each line.
                    let format = VideoFormat {
                        sampling,
                        depth,
                        range,
                        ..format(18, 8, 25)
                    };
                    for layout in Layout::all().filter(|own| own.check(&format).is_ok()) {
                        for (level, is_black) in [(0, true), (8, true), (12, false)] {
                            let found = findings(&[&grey(format, layout, |_, _| level)]);
                            let is_right = |own: &Finding| own.is_black == is_black && own.is_still;
                            assert!(found.iter().all(is_right), "{format} {layout} {level}%");
                        }
                    }
                }
            }
        }
    }

    #[test]
    fn a_logo_leaves_a_picture_black_and_a_caption_or_a_flash_does_not() {
        let format = format(320, 480, 60);
        let with_box = |width, height| {
            let level = |x, y| if x < width && y < height { 100 } else { 0 };
            grey(format, Layout::V210, level)
        };
        let stays_black = |pictures: &[&Picture]| findings(pictures).iter().all(|own| own.is_black);

        assert!(stays_black(&[&with_box(40, 40)]));
        assert!(
            findings(&[&with_box(200, 30)])
                .iter()
                .all(|own| !own.is_black)
        );

        let (black, white) = (with_box(0, 0), with_box(320, 480));
        let mut flashing = vec![&black; 100];
        flashing.push(&white);
        assert!(!stays_black(&flashing));
    }

    #[test]
    fn one_blinking_pixel_anywhere_is_movement() {
        let format = format(48, 240, 25);
        let plain = grey(format, Layout::V210, |_, _| 50);
        assert!(findings(&[&plain]).iter().all(|own| own.is_still));

        for (place, period) in [((0, 0), 2), ((47, 239), 5), ((20, 101), 25)] {
            let marked = grey(format, Layout::V210, |x, y| 50 + u32::from((x, y) == place));
            let mut pictures = vec![&plain; period];
            pictures[..period / 2].fill(&marked);
            assert!(
                findings(&pictures).iter().any(|own| own.has_changed),
                "{place:?}"
            );
        }
    }
}
