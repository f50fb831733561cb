//! Making the repair packets of a stream.

use super::xor::xor_into;
use crate::pixel::Level;
use crate::wire::sdp::{Matrix, RepairStream};
use crate::wire::{
    rtp,
    st2022_5::{self, Header, Recovery},
};
use std::{mem, ops::Range};

/// The RTP payload of each media packet: the ST 2022-6 header and 1376 bytes of the raster.
const MEDIA_BYTES: usize = 1384;

/// The XOR of a set's packets so far. Its payload starts on a cache line.
#[derive(Clone)]
#[repr(C, align(64))]
struct Sum {
    payload: [u8; MEDIA_BYTES],
    header: Header,
}

/// A media packet, as it is added to a sum.
struct Member<'a> {
    sequence: u16,
    recovery: Recovery,
    payload: &'a [u8],
}

impl Sum {
    fn new(offset: usize, count: usize) -> Self {
        Self {
            payload: [0; MEDIA_BYTES],
            header: Header {
                offset: offset as u16,
                count: count as u16,
                ..Header::default()
            },
        }
    }

    /// Adds the packet that has this place in the set. The first replaces what was there.
    #[inline]
    fn add(&mut self, place: usize, member: &Member, level: Level) {
        if place == 0 {
            self.header.base = member.sequence;
            self.header.recovery = member.recovery;
            self.payload.copy_from_slice(member.payload);
        } else {
            self.header.recovery ^= member.recovery;
            xor_into(level, &mut self.payload, member.payload);
        }
    }
}

/// Makes the repair packets for media packets of one size, in matrices that follow each other.
///
/// A row's packet follows its row. The columns' packets are spread evenly over the next matrix, so
/// that the rate stays smooth, and a burst that takes a packet does not take its repair too.
///
/// The caller writes all that is [`pending`](Self::pending) before it protects the next packet.
pub struct FecEncoder {
    level: Level,
    /// D, the rows of a matrix.
    depth: usize,
    /// The place of the next media packet.
    column: usize,
    row: usize,
    next_sequence: u16,

    open_columns: Vec<Sum>,
    /// The columns of the last whole matrix.
    closed_columns: Vec<Sum>,
    /// Those of them that are yet to be written.
    unwritten: Range<usize>,
    /// How many of them have had their turn.
    columns_due: usize,

    /// The current row, if rows are protected.
    row_sum: Option<Box<Sum>>,
    is_row_due: bool,
}

impl FecEncoder {
    /// The RTP payload of each repair packet.
    pub const PAYLOAD_BYTES: usize = st2022_5::HEADER + MEDIA_BYTES;

    /// An encoder whose first matrix starts with the next packet.
    pub fn new(matrix: Matrix) -> Self {
        let width = usize::from(matrix.columns);
        let depth = usize::from(matrix.rows);
        let columns = vec![Sum::new(width, depth); width];

        Self {
            level: Level::best(),
            depth,
            column: 0,
            row: 0,
            next_sequence: 0,
            open_columns: columns.clone(),
            closed_columns: columns,
            unwritten: 0..0,
            columns_due: 0,
            row_sum: matrix.protects_rows.then(|| Box::new(Sum::new(1, width))),
            is_row_due: false,
        }
    }

    /// Takes in the media packet that has just been written, whose payload is 1384 bytes.
    #[inline]
    pub fn protect(&mut self, header: &rtp::Header, payload: &[u8]) {
        debug_assert_eq!(self.pending(), None);

        // A header can only describe a set whose numbers are evenly spaced.
        if header.sequence != self.next_sequence {
            self.drain();
        }
        self.next_sequence = header.sequence.wrapping_add(1);

        let mut fixed = [0; rtp::HEADER];
        header.write(false, &mut fixed);
        let member = Member {
            sequence: header.sequence,
            recovery: Recovery::of(&fixed, payload.len()),
            payload,
        };

        self.open_columns[self.column].add(self.row, &member, self.level);
        if let Some(row_sum) = &mut self.row_sum {
            row_sum.add(self.column, &member, self.level);
        }
        self.advance();
    }

    /// Moves to the next place in the matrix, and notes which packets that makes due.
    fn advance(&mut self) {
        let width = self.open_columns.len();
        if self.row * width + self.column == self.columns_due * self.depth {
            self.columns_due += 1;
        }

        self.column += 1;
        if self.column == width {
            self.column = 0;
            self.row += 1;
            self.is_row_due = self.row_sum.is_some();
        }

        if self.row == self.depth {
            self.row = 0;
            mem::swap(&mut self.open_columns, &mut self.closed_columns);
            self.unwritten = 0..width;
            self.columns_due = 0;
        }
    }

    /// The stream of the repair packet that should be sent now, if there is one.
    #[inline]
    pub fn pending(&self) -> Option<RepairStream> {
        if self.is_row_due {
            Some(RepairStream::Rows)
        } else if self.unwritten.start < self.unwritten.end.min(self.columns_due) {
            Some(RepairStream::Columns)
        } else {
            None
        }
    }

    /// Writes the pending packet's RTP payload, as the first [`Self::PAYLOAD_BYTES`] of `out`.
    ///
    /// # Panics
    /// If nothing is pending.
    #[inline]
    pub fn write(&mut self, out: &mut [u8]) {
        let sum = match &self.row_sum {
            Some(row_sum) if self.is_row_due => row_sum,
            _ => &self.closed_columns[self.unwritten.next().expect("a column is pending")],
        };
        self.is_row_due = false;

        sum.header.write(out);
        out[st2022_5::HEADER..Self::PAYLOAD_BYTES].copy_from_slice(&sum.payload);
    }

    /// Ends the stream: all columns of the last whole matrix become pending, and a matrix that is
    /// only begun gets none. Any later packet starts a new matrix.
    pub fn drain(&mut self) {
        self.columns_due = self.closed_columns.len();
        self.column = 0;
        self.row = 0;
    }
}
