//! Pictures for people: pixel groups as 8-bit R'G'B', in the signal's own primaries.

use crate::media::{Colorimetry, Range, Sampling, VideoFormat};

pub struct RgbImage {
    pub width: usize,
    pub height: usize,
    pub colorimetry: Colorimetry,
    pub pixels: Vec<[u8; 3]>,
}

/// Shows `pixel(column, row, components)` each pixel of whole groups, with the row counted within
/// the line.
pub fn decode_groups(
    format: &VideoFormat,
    wire: &[u8],
    mut pixel: impl FnMut(usize, usize, [u16; 3]),
) {
    let (
        order,
        crate::media::ChromaBlock {
            columns: across,
            rows: down,
        },
        depth,
    ) = (
        format.sampling.order(),
        format.sampling.block(),
        usize::from(format.depth),
    );
    let sample = |index: usize| {
        let window = wire
            .iter()
            .skip(index * depth / 8)
            .chain(&[0; 2])
            .take(3)
            .fold(0, |bits, &byte| bits << 8 | u32::from(byte));
        (window >> (24 - depth - index * depth % 8) & ((1 << depth) - 1)) as u16
    };
    for block in 0..wire.len() * 8 / depth / order.len() {
        let (mut first, mut shared) = ([[0; 2]; 2], [0; 3]);
        for (
            index,
            &crate::media::WireSample {
                component,
                column: dx,
                row: dy,
            },
        ) in order.iter().enumerate()
        {
            *if component == 0 {
                &mut first[dy][dx]
            } else {
                &mut shared[component]
            } = sample(block * order.len() + index);
        }
        for (dx, dy) in (0..down).flat_map(|dy| (0..across).map(move |dx| (dx, dy))) {
            pixel(
                block * across + dx,
                dy,
                [first[dy][dx], shared[1], shared[2]],
            );
        }
    }
}

/// A format's matrix and range.
pub struct ToRgb {
    black: f32,
    neutral: f32,
    /// To 255, for luma and for chroma.
    gains: (f32, f32),
    /// The weights of red and blue, unless it is RGB already.
    weights: Option<(f32, f32)>,
}

impl ToRgb {
    pub fn new(format: &VideoFormat) -> Self {
        let (step, peak) = (
            (1u32 << (format.depth - 8)) as f32,
            ((1u32 << format.depth) - 1) as f32,
        );
        let (black, swing, chroma) = if format.range == Range::Full {
            (0.0, peak, peak)
        } else {
            (16.0 * step, 219.0 * step, 224.0 * step)
        };
        let crate::media::LumaWeights { red: kr, blue: kb } = format.colorimetry.luma_weights();
        let weights = (format.sampling != Sampling::Rgb).then_some((kr as f32, kb as f32));
        Self {
            black,
            neutral: 128.0 * step,
            gains: (255.0 / swing, 255.0 / chroma),
            weights,
        }
    }

    #[inline]
    pub fn of(&self, components: [u16; 3]) -> [u8; 3] {
        let levels = components.map(|value| (f32::from(value) - self.black) * self.gains.0);
        let rgb = self.weights.map_or(levels, |(kr, kb)| {
            let [y, cb, cr] = [
                levels[0],
                f32::from(components[1]) - self.neutral,
                f32::from(components[2]) - self.neutral,
            ];
            let (r, b) = (
                y + 2.0 * (1.0 - kr) * cr * self.gains.1,
                y + 2.0 * (1.0 - kb) * cb * self.gains.1,
            );
            [r, (y - kr * r - kb * b) / (1.0 - kr - kb), b]
        });
        rgb.map(|level| (level + 0.5) as u8)
    }
}
