//! Any picture as a small one for people, at a cost that hardly grows with its size.

use super::{Kernel, RgbImage, ToRgb};
use crate::Result;
use crate::media::{Colorimetry, Layout, Picture, Scan, VideoFormat};
use std::sync::LazyLock;

pub struct Shrinker {
    most_width: usize,
    wire: Vec<u8>,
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
    pub fn new(most_width: usize) -> Self {
        Self {
            most_width,
            wire: Vec::new(),
            planes: Vec::new(),
        }
    }

    /// The whole number that each side is divided by, and the width and height that result.
    pub fn size(&self, format: &VideoFormat) -> ShrunkSize {
        let factor = (format.width as usize).div_ceil(self.most_width);
        ShrunkSize {
            factor,
            width: format.width as usize / factor,
            height: (format.height as usize / factor).max(1),
        }
    }

    /// Each pixel is the mean of a run of one row, which for interlaced video is of the first field.
    pub fn shrink(
        &mut self,
        Picture {
            format,
            layout,
            buffer,
        }: &Picture,
    ) -> Result<RgbImage> {
        let (
            ShrunkSize {
                factor,
                width,
                height,
            },
            crate::media::ChromaBlock {
                columns: across,
                rows: down,
            },
        ) = (self.size(format), format.sampling.block());
        let (line, planar) = (
            VideoFormat {
                height: down as u32,
                scan: Scan::Progressive,
                ..*format
            },
            Layout::Planar(format.sampling, format.depth),
        );
        let (from, to, planes, colours) = (
            Kernel::new(format, *layout)?,
            Kernel::new(&line, planar)?,
            planar.planes(&line),
            ToRgb::new(format),
        );
        self.wire.resize(from.line_groups() * from.group_bytes(), 0);
        self.planes.resize(to.frame_bytes(), 0);
        let (mut pixels, mut sums) = (
            Vec::with_capacity(width * height),
            [(); 3].map(|()| vec![0; width]),
        );
        for y in 0..height {
            let row = (y * factor + factor / 2).min(format.height as usize - 1)
                & !usize::from(factor > 1 && format.scan == Scan::Interlaced);
            from.pack(buffer, row / down, 0, &mut self.wire);
            to.unpack(&self.wire, &mut self.planes, 0, 0);
            for (component, sums) in sums.iter_mut().enumerate() {
                let (shift, row) = if component == 0 {
                    (0, row % down)
                } else {
                    (across / 2, 0)
                };
                let samples = &self.planes[planes[component].row(row)..];
                let sample = |x: usize| {
                    u32::from(if format.depth == 8 {
                        samples[x].into()
                    } else {
                        u16::from_le_bytes([samples[2 * x], samples[2 * x + 1]])
                    })
                };
                sums.iter_mut().enumerate().for_each(|(x, sum)| {
                    *sum = (x * factor..(x + 1) * factor)
                        .map(|x| sample(x >> shift))
                        .sum()
                });
            }
            let mean = |sum: u32| (sum as f32 / factor as f32 + 0.5) as u16;
            pixels.extend(
                (0..width)
                    .map(|x| colours.of([mean(sums[0][x]), mean(sums[1][x]), mean(sums[2][x])])),
            );
        }
        Ok(RgbImage {
            width,
            height,
            colorimetry: format.colorimetry,
            pixels,
        })
    }
}

impl RgbImage {
    /// For a viewer that takes no notice of tags: wide-gamut colours in BT.709's primaries (ITU-R BT.2407), clipped.
    /// HDR is not tone-mapped.
    pub fn in_bt709(mut self) -> Self {
        const MATRIX: [[f32; 3]; 3] = [
            [1.6605, -0.5876, -0.0728],
            [-0.1246, 1.1329, -0.0083],
            [-0.0182, -0.1006, 1.1187],
        ];
        static LINEAR: LazyLock<[f32; 256]> =
            LazyLock::new(|| std::array::from_fn(|code| (code as f32 / 255.0).powf(2.4)));
        // By the square root of the light, which keeps the steps small near black.
        static CODES: LazyLock<[u8; 1024]> = LazyLock::new(|| {
            std::array::from_fn(|root| {
                ((root as f32 / 1023.0).powf(2.0 / 2.4) * 255.0).round() as u8
            })
        });
        if !matches!(self.colorimetry, Colorimetry::Bt601 | Colorimetry::Bt709) {
            for pixel in &mut self.pixels {
                let [r, g, b] = pixel.map(|code| LINEAR[usize::from(code)]);
                *pixel = MATRIX.map(|row| {
                    CODES[((row[0] * r + row[1] * g + row[2] * b)
                        .clamp(0.0, 1.0)
                        .sqrt()
                        * 1023.0
                        + 0.5) as usize]
                });
            }
        }
        Self {
            colorimetry: Colorimetry::Bt709,
            ..self
        }
    }
}
