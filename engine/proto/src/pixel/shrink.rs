//! Any picture as a small one for people, at a cost that hardly grows with its size.

use super::kernel::Kernel;
use super::rgb::{RgbImage, ToRgb};
use crate::Result;
use crate::media::{Colorimetry, Layout, Picture, Scan, VideoFormat};
use std::sync::LazyLock;

/// Makes previews. It reads one row for each row that it gives, and keeps its buffers.
pub struct Shrinker {
    most_width: usize,
    /// One line as pixel groups.
    wire: Vec<u8>,
    /// The same line as planes.
    planes: Vec<u8>,
}

/// The size that a [`Shrinker`] gives to pictures of one format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ShrunkSize {
    /// The whole number that each side is divided by.
    pub factor: usize,
    /// The width that results.
    pub width: usize,
    /// The height that results.
    pub height: usize,
}

impl Shrinker {
    /// A shrinker whose pictures are at most `most_width` pixels wide.
    pub fn new(most_width: usize) -> Self {
        Self {
            most_width,
            wire: Vec::new(),
            planes: Vec::new(),
        }
    }

    /// The size that pictures of this format are shrunk to.
    pub fn size(&self, format: &VideoFormat) -> ShrunkSize {
        let factor = (format.width as usize).div_ceil(self.most_width);
        ShrunkSize {
            factor,
            width: format.width as usize / factor,
            height: (format.height as usize / factor).max(1),
        }
    }

    /// Makes the small picture. Each pixel is the mean of a run of one row, which for interlaced
    /// video is of the first field.
    pub fn shrink(&mut self, picture: &Picture) -> Result<RgbImage> {
        let format = &picture.format;
        let ShrunkSize {
            factor,
            width,
            height,
        } = self.size(format);
        let block = format.sampling.block();

        // Each line that is used goes through pixel groups into a planar picture of one line.
        let one_line = VideoFormat {
            height: block.rows as u32,
            scan: Scan::Progressive,
            ..*format
        };
        let planar = Layout::Planar(format.sampling, format.depth);
        let from = Kernel::new(format, picture.layout)?;
        let to = Kernel::new(&one_line, planar)?;
        let [first, second, third] = planar.planes(&one_line);
        self.wire.resize(from.line_groups() * from.group_bytes(), 0);
        self.planes.resize(to.frame_bytes(), 0);

        let colours = ToRgb::new(format);
        let mean = |sum: u32| (sum as f32 / factor as f32 + 0.5) as u16;
        let chroma_shift = block.columns.ilog2();
        let mut sums = [vec![0; width], vec![0; width], vec![0; width]];
        let mut pixels = Vec::with_capacity(width * height);
        for y in 0..height {
            let row = source_row(format, factor, y);
            from.pack(&picture.buffer, row / block.rows, 0, &mut self.wire);
            to.unpack(&self.wire, &mut self.planes, 0, 0);

            let starts = [first.row(row % block.rows), second.row(0), third.row(0)];
            for (component, sums) in sums.iter_mut().enumerate() {
                let shift = if component == 0 { 0 } else { chroma_shift };
                sum_runs(
                    &self.planes[starts[component]..],
                    format.depth,
                    shift,
                    factor,
                    sums,
                );
            }

            let components = |x: usize| [mean(sums[0][x]), mean(sums[1][x]), mean(sums[2][x])];
            pixels.extend((0..width).map(|x| colours.of(components(x))));
        }

        Ok(RgbImage {
            width,
            height,
            colorimetry: format.colorimetry,
            pixels,
        })
    }
}

/// The row of the picture that stands for row `y` of the small one: the middle of those it covers.
fn source_row(format: &VideoFormat, factor: usize, y: usize) -> usize {
    let middle = (y * factor + factor / 2).min(format.height as usize - 1);
    if factor > 1 && format.scan == Scan::Interlaced {
        // The even rows are the first field. Both fields together would comb on motion.
        middle & !1
    } else {
        middle
    }
}

/// Adds up one component over each run of `factor` pixels. Pixel `x` has the sample `x >> shift`.
fn sum_runs(samples: &[u8], depth: u8, shift: u32, factor: usize, sums: &mut [u32]) {
    let sample = |at: usize| match depth {
        8 => u32::from(samples[at]),
        _ => u32::from(u16::from_le_bytes([samples[2 * at], samples[2 * at + 1]])),
    };

    for (run, sum) in sums.iter_mut().enumerate() {
        *sum = (run * factor..(run + 1) * factor)
            .map(|x| sample(x >> shift))
            .sum();
    }
}

impl RgbImage {
    /// Converts wide-gamut colours to BT.709's primaries (ITU-R BT.2407), clipped, for a viewer
    /// that takes no notice of tags. HDR is not tone-mapped.
    pub fn in_bt709(mut self) -> Self {
        /// From linear BT.2020 to linear BT.709.
        const MATRIX: [[f32; 3]; 3] = [
            [1.6605, -0.5876, -0.0728],
            [-0.1246, 1.1329, -0.0083],
            [-0.0182, -0.1006, 1.1187],
        ];
        /// The light of each code, with a gamma of 2.4.
        static LINEAR: LazyLock<[f32; 256]> =
            LazyLock::new(|| std::array::from_fn(|code| (code as f32 / 255.0).powf(2.4)));
        /// The inverse, indexed by the square root of the light, which keeps the steps small near
        /// black.
        static CODES: LazyLock<[u8; 1024]> = LazyLock::new(|| {
            std::array::from_fn(|root| {
                ((root as f32 / 1023.0).powf(2.0 / 2.4) * 255.0).round() as u8
            })
        });

        if !matches!(self.colorimetry, Colorimetry::Bt601 | Colorimetry::Bt709) {
            for pixel in &mut self.pixels {
                let [r, g, b] = pixel.map(|code| LINEAR[usize::from(code)]);
                *pixel = MATRIX.map(|row| {
                    let light = (row[0] * r + row[1] * g + row[2] * b).clamp(0.0, 1.0);
                    CODES[(light.sqrt() * 1023.0 + 0.5) as usize]
                });
            }
        }
        Self {
            colorimetry: Colorimetry::Bt709,
            ..self
        }
    }
}
