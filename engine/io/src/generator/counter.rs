//! The frame count, in block digits near the bottom of the picture.

use super::colour::{grey_groups, reference_white};
use grainline_proto::media::VideoFormat;
use grainline_proto::pixel::Kernel;

const MAX_DIGITS: usize = 8;

/// The digits 0 to 9. Each is five rows of three cells, top row first, one octal digit a row.
const FONT: [u16; 10] = [
    0o75557, 0o26227, 0o71747, 0o71717, 0o55711, 0o74717, 0o74757, 0o71111, 0o75757, 0o75717,
];
const GLYPH_ROWS: usize = 5;
const GLYPH_COLUMNS: usize = 3;

/// The counter's height in cells, with a border above and below the digits.
const CELL_ROWS: usize = GLYPH_ROWS + 2;
/// A digit's width in cells, with the gap that follows it.
const DIGIT_CELLS: usize = GLYPH_COLUMNS + 1;
/// A cell's side is about the picture's height divided by this.
const CELLS_IN_HEIGHT: usize = 72;

/// Draws a number over a picture.
///
/// The digits are made of square cells, each a whole number of pixel groups wide. So a row of
/// cells is put together as wire bytes, and the kernel unpacks it into any layout.
pub struct Counter {
    /// One line of a black cell, in pixel groups.
    black_cell: Vec<u8>,
    /// One line of a white cell, in pixel groups.
    white_cell: Vec<u8>,
    /// A cell's height in lines. It is zero if the picture has no room for a digit.
    cell_lines: usize,
    digits: usize,
    /// The counter's top edge.
    first_line: usize,
    /// The counter's left edge.
    first_group: usize,
    /// The row of cells that is being drawn.
    wire: Vec<u8>,
}

impl Counter {
    /// Sizes and places the counter for pictures of `format`.
    pub fn new(format: &VideoFormat) -> Self {
        let group = format.group();
        let whole_groups = format.width as usize / group.width;
        let cell_groups = (format.height as usize / CELLS_IN_HEIGHT / group.width).max(1);
        let cell_lines = (cell_groups * group.width / group.rows).min(format.lines() / CELL_ROWS);

        // One cell goes to the left border. A small picture keeps the last digits.
        let cells_across = whole_groups / cell_groups;
        let digits = (cells_across.saturating_sub(1) / DIGIT_CELLS).min(MAX_DIGITS);
        let width_groups = (digits * DIGIT_CELLS + 1) * cell_groups;

        Self {
            black_cell: grey_groups(format, 0.0, cell_groups),
            white_cell: grey_groups(format, reference_white(format), cell_groups),
            cell_lines: if digits == 0 { 0 } else { cell_lines },
            digits,
            // It is centred, seven eighths of the way down.
            first_line: (format.lines() - CELL_ROWS * cell_lines) * 7 / 8,
            first_group: whole_groups.saturating_sub(width_groups) / 2,
            wire: Vec::new(),
        }
    }

    /// Draws `number` into `frame`, which has the layout of `kernel`.
    pub fn draw(&mut self, number: u64, kernel: &Kernel, frame: &mut [u8]) {
        for row in 0..CELL_ROWS {
            self.encode_row(number, row);

            let top = self.first_line + row * self.cell_lines;
            for line in top..top + self.cell_lines {
                kernel.unpack(&self.wire, frame, line, self.first_group);
            }
        }
    }

    /// Puts one row of cells in `self.wire`.
    fn encode_row(&mut self, number: u64, row: usize) {
        self.wire.clone_from(&self.black_cell);

        for place in (0..self.digits as u32).rev() {
            let glyph = FONT[(number / 10u64.pow(place) % 10) as usize];
            let bits = match row {
                1..=GLYPH_ROWS => glyph >> (GLYPH_COLUMNS * (GLYPH_ROWS - row)),
                _ => 0,
            };

            for column in (0..GLYPH_COLUMNS).rev() {
                let is_lit = bits >> column & 1 == 1;
                let cell = if is_lit {
                    &self.white_cell
                } else {
                    &self.black_cell
                };
                self.wire.extend_from_slice(cell);
            }
            self.wire.extend_from_slice(&self.black_cell);
        }
    }
}
