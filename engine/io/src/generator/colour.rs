//! From colours to the code values of a format.

use grainline_proto::media::{Colorimetry, Range, Sampling, VideoFormat};
use grainline_proto::pixel::encode_line;

/// A pixel's code values: Y, Cb and Cr, or R, G and B.
pub type CodeValues = [u16; 3];

/// The signal level of graphics white: all of it in SDR, and the levels of ITU-R BT.2408 in HDR.
pub fn reference_white(format: &VideoFormat) -> f64 {
    match format.colorimetry {
        Colorimetry::Bt2100Pq => 0.58,
        Colorimetry::Bt2100Hlg => 0.75,
        Colorimetry::Bt601 | Colorimetry::Bt709 | Colorimetry::Bt2020 => 1.0,
    }
}

/// How signal levels map to code values at one depth and range.
struct Quantisation {
    black: f64,
    /// From black to peak white.
    swing: f64,
    /// A colour difference of zero.
    chroma_zero: f64,
    /// From the lowest colour difference to the highest.
    chroma_swing: f64,
    /// The highest code value.
    peak: f64,
}

impl Quantisation {
    fn of(format: &VideoFormat) -> Self {
        // The levels are defined at 8 bits, and double with each bit more.
        let step = f64::from(1u32 << (format.depth - 8));
        let peak = f64::from((1u32 << format.depth) - 1);
        let chroma_zero = 128.0 * step;

        match format.range {
            Range::Narrow => Self {
                black: 16.0 * step,
                swing: 219.0 * step,
                chroma_zero,
                chroma_swing: 224.0 * step,
                peak,
            },
            Range::Full => Self {
                black: 0.0,
                swing: peak,
                chroma_zero,
                chroma_swing: peak,
                peak,
            },
        }
    }
}

/// The code values of a colour given as non-linear R, G and B from 0 to 1.
pub fn code_values(format: &VideoFormat, [red, green, blue]: [f64; 3]) -> CodeValues {
    let scale = Quantisation::of(format);
    let level = |level: f64| scale.black + scale.swing * level;

    let values = if format.sampling == Sampling::Rgb {
        [red, green, blue].map(level)
    } else {
        let weights = format.colorimetry.luma_weights();
        let green_weight = 1.0 - weights.red - weights.blue;
        let luma = weights.red * red + green_weight * green + weights.blue * blue;
        let difference = |primary: f64, weight: f64| {
            scale.chroma_zero + scale.chroma_swing * (primary - luma) / (2.0 * (1.0 - weight))
        };
        [
            level(luma),
            difference(blue, weights.blue),
            difference(red, weights.red),
        ]
    };

    values.map(|value| value.round().clamp(0.0, scale.peak) as u16)
}

/// The code values of a grey, from 0 for black to 1 for peak white.
pub fn grey(format: &VideoFormat, level: f64) -> CodeValues {
    code_values(format, [level; 3])
}

/// This many pixel groups of one grey, as they are on the wire.
pub fn grey_groups(format: &VideoFormat, level: f64, groups: usize) -> Vec<u8> {
    let colour = grey(format, level);
    let mut wire = Vec::new();
    encode_line(format, groups, &mut wire, |component, _, _| {
        colour[component]
    });
    wire
}
