//! The still part of a test picture.

use grainline_proto::media::{Colorimetry, LumaWeights, Range, Sampling, VideoFormat};
use grainline_proto::pixel::{Kernel, encode_line};
use std::f64::consts::TAU;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    /// White, yellow, cyan, green, magenta, red, blue and black, at the format's reference white.
    Bars,
    /// Black at the left to peak white at the right.
    Ramp,
    /// Rings whose frequency rises from the centre to half the sampling rate at the left and right edges.
    ZonePlate,
    /// Black, with one white frame each second.
    LipSync,
}

const BARS: [[u8; 3]; 8] = [
    [1, 1, 1],
    [1, 1, 0],
    [0, 1, 1],
    [0, 1, 0],
    [1, 0, 1],
    [1, 0, 0],
    [0, 0, 1],
    [0, 0, 0],
];
const WAVE_STEPS: usize = 4096;

/// The signal level of graphics white: all of it in SDR, and the levels of ITU-R BT.2408 in HDR.
pub(super) fn reference_white(format: &VideoFormat) -> f64 {
    match format.colorimetry {
        Colorimetry::Bt2100Pq => 0.58,
        Colorimetry::Bt2100Hlg => 0.75,
        _ => 1.0,
    }
}

/// The code values of a colour given as non-linear R, G and B from 0 to 1.
pub(super) fn code_values(format: &VideoFormat, [r, g, b]: [f64; 3]) -> [u16; 3] {
    let (step, peak) = (
        f64::from(1u32 << (format.depth - 8)),
        f64::from((1u32 << format.depth) - 1),
    );
    let (black, swing, chroma_swing) = match format.range {
        Range::Narrow => (16.0 * step, 219.0 * step, 224.0 * step),
        Range::Full => (0.0, peak, peak),
    };
    let LumaWeights { red: kr, blue: kb } = format.colorimetry.luma_weights();
    let y = kr * r + (1.0 - kr - kb) * g + kb * b;
    let chroma = |primary: f64, weight: f64| {
        128.0 * step + chroma_swing * (primary - y) / (2.0 * (1.0 - weight))
    };
    let values = match format.sampling {
        Sampling::Rgb => [r, g, b].map(|level| black + swing * level),
        _ => [black + swing * y, chroma(b, kb), chroma(r, kr)],
    };
    values.map(|value| value.round().clamp(0.0, peak) as u16)
}

pub(super) fn draw_flat(format: &VideoFormat, kernel: &Kernel, white: bool, frame: &mut [u8]) {
    let (colour, mut wire) = (
        code_values(
            format,
            [if white { reference_white(format) } else { 0.0 }; 3],
        ),
        Vec::new(),
    );
    encode_line(
        format,
        format.line_groups(),
        &mut wire,
        |component, _, _| colour[component],
    );
    (0..format.lines()).for_each(|line| kernel.unpack(&wire, frame, line, 0));
}

impl Pattern {
    pub const NAMES: [(&str, Pattern); 4] = [
        ("bars", Self::Bars),
        ("ramp", Self::Ramp),
        ("zoneplate", Self::ZonePlate),
        ("lipsync", Self::LipSync),
    ];

    /// `phase` runs from 0 to 1 over a cycle of the zone plate.
    pub(super) fn draw(self, format: &VideoFormat, kernel: &Kernel, phase: f64, frame: &mut [u8]) {
        let (width, height, rows) = (
            format.width as usize,
            format.height as usize,
            format.group().rows,
        );
        let grey = |level: f64| code_values(format, [level; 3]);
        let bar = |x: usize| {
            code_values(
                format,
                BARS[x * 8 / width].map(|on| f64::from(on) * reference_white(format)),
            )
        };
        // The colour of each column, or of each step of the wave.
        let colours: Vec<[u16; 3]> = match self {
            Self::LipSync => return draw_flat(format, kernel, false, frame),
            Self::Bars => (0..width).map(bar).collect(),
            Self::Ramp => (0..width)
                .map(|x| grey(x as f64 / (width - 1).max(1) as f64))
                .collect(),
            Self::ZonePlate => (0..WAVE_STEPS)
                .map(|step| {
                    grey(0.5 + 0.5 * (TAU * (step as f64 / WAVE_STEPS as f64 - phase)).cos())
                })
                .collect(),
        };
        // The wave has gone through r² / (2 × width) cycles at radius r.
        let steps =
            |at: usize, size: usize| at.abs_diff(size / 2).pow(2) * WAVE_STEPS / (2 * width);
        let across: Vec<usize> = (0..width).map(|x| steps(x, width)).collect();
        let mut wire = Vec::new();
        for line in 0..format.lines() {
            if self == Self::ZonePlate {
                let down = [0, 1].map(|dy| steps(line * rows + dy, height));
                wire.clear();
                encode_line(
                    format,
                    format.line_groups(),
                    &mut wire,
                    |component, x, dy| colours[(across[x] + down[dy]) % WAVE_STEPS][component],
                );
            } else if line == 0 {
                encode_line(
                    format,
                    format.line_groups(),
                    &mut wire,
                    |component, x, _| colours[x][component],
                );
            }
            kernel.unpack(&wire, frame, line, 0);
        }
        Kernel::settle();
    }
}
