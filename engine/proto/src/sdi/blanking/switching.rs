//! Lines that are placed by the switching line of their field (RP 168).

use crate::sdi::raster::Raster;

/// The index of the line that lies the same distance from the switching line in each field.
#[derive(Debug, Clone, Copy)]
pub struct FieldLines {
    /// The line in the first field, or in a progressive frame.
    pub first: usize,
    /// The line in the second field. A progressive frame repeats `first`.
    pub second: usize,
}

impl FieldLines {
    /// The switching lines themselves.
    pub fn switching(raster: Raster) -> Self {
        let mut indices = raster
            .switching_lines()
            .iter()
            .filter_map(|&number| raster.index_of(number));
        let first = indices.next().expect("every raster has a switching line");
        Self {
            first,
            second: indices.next().unwrap_or(first),
        }
    }

    /// The lines that come this many later.
    pub fn later(self, lines: usize) -> Self {
        Self {
            first: self.first + lines,
            second: self.second + lines,
        }
    }

    /// Whether this line is one of them.
    pub fn contains(self, index: usize) -> bool {
        index == self.first || index == self.second
    }
}
