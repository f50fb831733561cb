//! The shape of a sender's matrix, as its repair packets show it.

use crate::wire::{sdp::Matrix, st2022_5::Header};

/// After this many repair packets of one kind alone, the other kind is taken to have stopped. The
/// widest matrix has 1020 columns, and one socket can be read well ahead of the other.
const MAX_RUN: u32 = 8192;

/// The latest set of one kind.
#[derive(Debug, Clone, Copy)]
struct Shape {
    offset: u16,
    count: u16,
    /// The sets of the other kind that have come since.
    age: u32,
}

/// The latest row and the latest column.
#[derive(Debug, Default)]
pub struct Heard {
    row: Option<Shape>,
    column: Option<Shape>,
}

impl Heard {
    /// Takes note of a repair packet.
    pub fn note(&mut self, header: &Header) {
        let (same, other) = if header.offset == 1 {
            (&mut self.row, &mut self.column)
        } else {
            (&mut self.column, &mut self.row)
        };

        *same = Some(Shape {
            offset: header.offset,
            count: header.count,
            age: 0,
        });
        other.take_if(|shape| {
            shape.age += 1;
            shape.age > MAX_RUN
        });
    }

    /// The matrix. Rows alone are the same sets as a matrix of one column, and are given as that.
    pub fn matrix(&self) -> Option<Matrix> {
        let column = self.column.or(self.row)?;
        Some(Matrix {
            columns: column.offset,
            rows: column.count,
            protects_rows: self.column.is_some() && self.row.is_some(),
        })
    }

    /// The packets of one matrix, or 0 before any repair packet.
    #[inline]
    pub fn span(&self) -> usize {
        let column = self.column.or(self.row);
        column.map_or(0, |set| usize::from(set.offset) * usize::from(set.count))
    }
}
