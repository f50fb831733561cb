//! Pictures for people: pixel groups as 8-bit R'G'B', in the signal's own primaries.

use crate::media::{Colorimetry, LumaWeights, Range, Sampling, VideoFormat};

/// A picture with 8 bits for each of R', G' and B', in the full range.
pub struct RgbImage {
    /// The pixels in a row.
    pub width: usize,
    /// The number of rows.
    pub height: usize,
    /// The primaries and transfer function that the values are in.
    pub colorimetry: Colorimetry,
    /// The pixels, row by row from the top left.
    pub pixels: Vec<[u8; 3]>,
}

/// Shows `pixel(column, row, components)` each pixel of whole groups, with the row counted within
/// the line.
pub fn decode_groups(
    format: &VideoFormat,
    wire: &[u8],
    mut pixel: impl FnMut(usize, usize, [u16; 3]),
) {
    let order = format.sampling.order();
    let size = format.sampling.block();
    let depth = usize::from(format.depth);

    for block in 0..wire.len() * 8 / depth / order.len() {
        // Each pixel of a block has its own first component, and they share the other two.
        let mut first = [[0; 2]; 2];
        let mut shared = [0; 3];
        for (index, place) in order.iter().enumerate() {
            let value = sample_at(wire, block * order.len() + index, depth);
            match place.component {
                0 => first[place.row][place.column] = value,
                component => shared[component] = value,
            }
        }

        for (row, values) in first[..size.rows].iter().enumerate() {
            for (column, &value) in values[..size.columns].iter().enumerate() {
                pixel(
                    block * size.columns + column,
                    row,
                    [value, shared[1], shared[2]],
                );
            }
        }
    }
}

/// Sample `index` of the wire. It lies within three bytes, of which the wire may lack the last two.
fn sample_at(wire: &[u8], index: usize, depth: usize) -> u16 {
    let bit = index * depth;
    let window = wire
        .iter()
        .skip(bit / 8)
        .chain(&[0; 2])
        .take(3)
        .fold(0, |bits, &byte| bits << 8 | u32::from(byte));
    (window >> (24 - depth - bit % 8) & ((1 << depth) - 1)) as u16
}

/// Turns a format's samples into 8-bit R'G'B', by its range and its matrix.
pub struct ToRgb {
    /// The code of black.
    black: f32,
    /// The code of chroma in a grey.
    neutral: f32,
    /// Scales the codes from black to white, of luma or of R, G and B, to 255.
    luma_gain: f32,
    /// Scales the whole swing of chroma to 255.
    chroma_gain: f32,
    /// `None` if the samples are RGB already.
    weights: Option<Weights>,
}

/// [`LumaWeights`] in single precision.
#[derive(Clone, Copy)]
struct Weights {
    kr: f32,
    kb: f32,
}

impl ToRgb {
    /// The conversion for samples of this format.
    pub fn new(format: &VideoFormat) -> Self {
        // The narrow range is defined at 8 bits, and scaled by `step` for greater depths.
        let step = (1u32 << (format.depth - 8)) as f32;
        let peak = ((1u32 << format.depth) - 1) as f32;
        let is_full = format.range == Range::Full;
        let luma_swing = if is_full { peak } else { 219.0 * step };
        let chroma_swing = if is_full { peak } else { 224.0 * step };

        let LumaWeights { red, blue } = format.colorimetry.luma_weights();
        let weights = match format.sampling {
            Sampling::Rgb => None,
            _ => Some(Weights {
                kr: red as f32,
                kb: blue as f32,
            }),
        };

        Self {
            black: if is_full { 0.0 } else { 16.0 * step },
            neutral: 128.0 * step,
            luma_gain: 255.0 / luma_swing,
            chroma_gain: 255.0 / chroma_swing,
            weights,
        }
    }

    /// Converts one pixel's Y, Cb and Cr, or its R, G and B. What lies outside the gamut is
    /// clipped.
    #[inline]
    pub fn of(&self, components: [u16; 3]) -> [u8; 3] {
        let level = |code: u16| (f32::from(code) - self.black) * self.luma_gain;
        let rgb = match self.weights {
            None => components.map(level),
            Some(Weights { kr, kb }) => {
                let y = level(components[0]);
                let cb = f32::from(components[1]) - self.neutral;
                let cr = f32::from(components[2]) - self.neutral;

                let r = y + 2.0 * (1.0 - kr) * cr * self.chroma_gain;
                let b = y + 2.0 * (1.0 - kb) * cb * self.chroma_gain;
                let g = (y - kr * r - kb * b) / (1.0 - kr - kb);
                [r, g, b]
            }
        };

        // The cast saturates.
        rgb.map(|level| (level + 0.5) as u8)
    }
}
