//! The frame count, in block digits near the bottom of the picture.

use super::pattern::{code_values, reference_white};
use grainline_proto::media::VideoFormat;
use grainline_proto::pixel::{Kernel, encode_line};

const MAX_DIGITS: usize = 8;
/// Five rows of three cells, top row first, as octal digits.
const FONT: [u16; 10] = [
    0o75557, 0o26227, 0o71747, 0o71717, 0o55711, 0o74717, 0o74757, 0o71111, 0o75757, 0o75717,
];
/// A digit and the border around it, in cells.
const CELL_ROWS: usize = 7;
const DIGIT_CELLS: usize = 4;

pub struct Counter {
    /// One line of a black cell and of a white one.
    cells: [Vec<u8>; 2],
    cell_lines: usize,
    digits: usize,
    first_line: usize,
    first_group: usize,
    wire: Vec<u8>,
}

impl Counter {
    pub fn new(format: &VideoFormat) -> Self {
        let (group, whole_groups) = (format.group(), format.width as usize / format.group().width);
        let cell_groups = (format.height as usize / 72 / group.width).max(1);
        let cell_lines = (cell_groups * group.width / group.rows).min(format.lines() / CELL_ROWS);
        // A small picture keeps the last digits.
        let digits = ((whole_groups / cell_groups).saturating_sub(1) / DIGIT_CELLS).min(MAX_DIGITS);
        let cells = [0.0, reference_white(format)].map(|level| {
            let (colour, mut wire) = (code_values(format, [level; 3]), Vec::new());
            encode_line(format, cell_groups, &mut wire, |component, _, _| {
                colour[component]
            });
            wire
        });
        let first_line = (format.lines() - CELL_ROWS * cell_lines) * 7 / 8;
        let first_group = whole_groups.saturating_sub((digits * DIGIT_CELLS + 1) * cell_groups) / 2;
        Self {
            cells,
            cell_lines: if digits == 0 { 0 } else { cell_lines },
            digits,
            first_line,
            first_group,
            wire: Vec::new(),
        }
    }

    pub fn draw(&mut self, number: u64, kernel: &Kernel, frame: &mut [u8]) {
        for row in 0..CELL_ROWS {
            self.wire.clone_from(&self.cells[0]);
            for place in (0..self.digits as u32).rev() {
                let glyph = FONT[(number / 10u64.pow(place) % 10) as usize];
                let bits = if (1..=5).contains(&row) {
                    glyph >> (3 * (5 - row))
                } else {
                    0
                };
                for lit in [bits >> 2 & 1, bits >> 1 & 1, bits & 1, 0] {
                    self.wire.extend_from_slice(&self.cells[usize::from(lit)]);
                }
            }
            for line in row * self.cell_lines..(row + 1) * self.cell_lines {
                kernel.unpack(&self.wire, frame, self.first_line + line, self.first_group);
            }
        }
    }
}
