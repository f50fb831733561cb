//! The still part of a test picture.

use super::colour::{CodeValues, code_values, grey, grey_groups, reference_white};
use grainline_proto::media::VideoFormat;
use grainline_proto::pixel::{Kernel, encode_line};
use std::f64::consts::TAU;

/// What a test picture shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    /// White, yellow, cyan, green, magenta, red, blue and black, at the format's reference white.
    Bars,
    /// Black at the left to peak white at the right.
    Ramp,
    /// Rings whose frequency rises from the centre to half the sampling rate at the left and right
    /// edges.
    ZonePlate,
    /// Black, with one white frame each second.
    LipSync,
}

/// Which of red, green and blue each bar has, from left to right.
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

/// The entries in the table of one cycle of the zone plate's wave.
const WAVE_STEPS: usize = 4096;

impl Pattern {
    /// Every pattern, after the name that a user gives for it.
    pub const NAMES: [(&str, Pattern); 4] = [
        ("bars", Self::Bars),
        ("ramp", Self::Ramp),
        ("zoneplate", Self::ZonePlate),
        ("lipsync", Self::LipSync),
    ];

    /// Draws the whole picture. `phase` runs from 0 to 1 over a cycle of the zone plate.
    pub(super) fn draw(self, format: &VideoFormat, kernel: &Kernel, phase: f64, frame: &mut [u8]) {
        match self {
            Self::Bars => draw_columns(format, kernel, &bars(format), frame),
            Self::Ramp => draw_columns(format, kernel, &ramp(format), frame),
            Self::ZonePlate => draw_zone_plate(format, kernel, phase, frame),
            Self::LipSync => draw_flat(format, kernel, 0.0, frame),
        }
        Kernel::settle();
    }
}

/// The colour of each column of the bars.
fn bars(format: &VideoFormat) -> Vec<CodeValues> {
    let width = format.width as usize;
    let white = reference_white(format);
    let colours = BARS.map(|bar| code_values(format, bar.map(|on| f64::from(on) * white)));

    (0..width)
        .map(|x| colours[x * BARS.len() / width])
        .collect()
}

/// The colour of each column of the ramp.
fn ramp(format: &VideoFormat) -> Vec<CodeValues> {
    let width = format.width as usize;
    let last = (width - 1).max(1) as f64;

    (0..width).map(|x| grey(format, x as f64 / last)).collect()
}

/// Fills the picture with one grey, from 0 for black to 1 for peak white.
pub(super) fn draw_flat(format: &VideoFormat, kernel: &Kernel, level: f64, frame: &mut [u8]) {
    let wire = grey_groups(format, level, format.line_groups());
    for line in 0..format.lines() {
        kernel.unpack(&wire, frame, line, 0);
    }
}

/// Draws a picture whose lines are all the same.
fn draw_columns(format: &VideoFormat, kernel: &Kernel, columns: &[CodeValues], frame: &mut [u8]) {
    let mut wire = Vec::new();
    let sample = |component: usize, x: usize, _| columns[x][component];
    encode_line(format, format.line_groups(), &mut wire, sample);

    for line in 0..format.lines() {
        kernel.unpack(&wire, frame, line, 0);
    }
}

/// Draws the rings.
///
/// At radius r the wave has gone through r² / (2 × width) cycles. Since r² = x² + y², a pixel's
/// place in the wave is the sum of one term for its column and one for its row, and its colour is
/// looked up in a table of one cycle.
fn draw_zone_plate(format: &VideoFormat, kernel: &Kernel, phase: f64, frame: &mut [u8]) {
    let width = format.width as usize;
    let height = format.height as usize;
    let rows_in_line = format.group().rows;

    let wave: Vec<CodeValues> = (0..WAVE_STEPS)
        .map(|step| {
            let angle = TAU * (step as f64 / WAVE_STEPS as f64 - phase);
            grey(format, 0.5 + 0.5 * angle.cos())
        })
        .collect();
    let steps = |at: usize, size: usize| at.abs_diff(size / 2).pow(2) * WAVE_STEPS / (2 * width);
    let across: Vec<usize> = (0..width).map(|x| steps(x, width)).collect();

    let mut wire = Vec::new();
    for line in 0..format.lines() {
        // In 4:2:0, one line of pixel groups covers two rows of pixels.
        let down = [0, 1].map(|row| steps(line * rows_in_line + row, height));
        let sample = |component: usize, x: usize, row: usize| {
            wave[(across[x] + down[row]) % WAVE_STEPS][component]
        };

        wire.clear();
        encode_line(format, format.line_groups(), &mut wire, sample);
        kernel.unpack(&wire, frame, line, 0);
    }
}
