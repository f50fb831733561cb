//! Where a packet's segments belong in the picture.
//!
//! Each row header of RFC 4175 §4.2 gives a field, a row, the offset of a pixel in that row, and a
//! length in bytes. The [`Raster`] turns those into a run of pixel groups in the frame. It refuses
//! any that lie outside the picture or cut a group in two, so what it returns is safe to write to.
//!
//! A *row* is what the header numbers. A *line* is a row of pixel groups, counted from zero: the
//! same as a row of pixels, except in 4:2:0, where a group spans two.
//!
//! Senders number their rows in three ways, and no SDP says which. `inspect.rs` finds that out.
//! For 1080i they are:
//!
//! | numbering | first field | second field |
//! |---|---|---|
//! | within the field, as ST 2110-20 §6.1.4 has it | 0, 1, … 539 | 0, 1, … 539 |
//! | within the frame, as GStreamer has it | 0, 2, … 1078 | 1, 3, … 1079 |
//! | as SDI's lines, as RFC 4175 §3 has it | 21, 22, … 560 | 584, 585, … 1123 |

use crate::media::{PixelGroup, VideoFormat};
use crate::pixel::Divisor;
use crate::wire::rfc4175::{Payload, Segment};

/// One pixel group of the frame in memory.
#[derive(Debug, Clone, Copy)]
pub struct Location {
    /// The line of the frame, in which the lines of two fields alternate.
    pub line: usize,
    /// The group within that line.
    pub group: usize,
}

/// Where one segment goes.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    /// Its first group in memory.
    pub start: Location,
    /// Its first group in sending order, which is all of the first field and then the second.
    pub position: usize,
    /// The number of its groups.
    pub count: usize,
}

/// The number that a sender gives to the top row of each field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowOrigin {
    /// Rows count from zero.
    Zero,
    /// Rows have the numbers of SDI's lines.
    SdiLine,
}

/// The geometry of the picture that we expect, and how the sender numbers its rows.
pub struct Raster {
    /// The size of a pixel group.
    pub group: PixelGroup,
    /// The groups in a line.
    pub line_groups: usize,
    /// The fields in a frame, 1 or 2.
    pub fields: usize,
    /// The lines of the first field and of the second, which are none in progressive video.
    pub field_lines: [usize; 2],
    /// Whether the rows of a field go up in twos, because they are numbered within the frame.
    pub numbered_in_frame: bool,
    /// The number of each field's top row, as this sender has it.
    top_rows: [u16; 2],
    /// The same in SDI. They are zero for a format to which RFC 4175 gives no line numbers.
    sdi_top_rows: [u16; 2],
    /// Divides bytes into groups, faster than a division does.
    per_group: Divisor,
    format: VideoFormat,
}

impl Raster {
    /// Makes the raster of a format, with its rows numbered as in ST 2110-20.
    pub fn new(format: &VideoFormat) -> Self {
        let fields = format.fields();
        let second_field_lines = if fields == 2 {
            format.field_lines(1)
        } else {
            0
        };
        let sdi_top_rows = match (format.height, fields) {
            (720, 1) => [26, 0],
            (1080, 1) => [42, 0],
            (1080, _) => [21, 584],
            _ => [0, 0],
        };

        Self {
            group: format.group(),
            line_groups: format.line_groups(),
            fields,
            field_lines: [format.field_lines(0), second_field_lines],
            numbered_in_frame: false,
            top_rows: [0, 0],
            sdi_top_rows,
            per_group: Divisor::new(format.group().bytes),
            format: *format,
        }
    }

    /// Returns where a segment goes, or `None` if it does not fit the picture.
    #[inline(always)]
    pub fn place(&self, segment: Segment) -> Option<Place> {
        let field = usize::from(segment.second_field);
        let offset = usize::from(segment.offset);
        let bytes = usize::from(segment.bytes);
        // A row above the top wraps round to one far below the bottom.
        let row = usize::from(segment.row.wrapping_sub(self.top_rows[field]));

        // The width and the height of a pixel group are powers of two, so shifts divide by them.
        let row_shift = self.group.rows.trailing_zeros() + u32::from(self.numbered_in_frame);
        let field_line = row >> row_shift;
        let group = offset >> self.group.width.trailing_zeros();
        let count = self.per_group.divide(bytes);

        let is_whole_groups = count * self.group.bytes == bytes
            && group * self.group.width == offset
            && row & (self.group.rows - 1) == 0;
        let is_inside = field_line < self.field_lines[field] && group + count <= self.line_groups;
        if !(is_whole_groups && is_inside) {
            return None;
        }

        let lines_sent_before = field * self.field_lines[0] + field_line;
        Some(Place {
            start: Location {
                line: self.format.line_in_memory(field, field_line),
                group,
            },
            position: lines_sent_before * self.line_groups + group,
            count,
        })
    }

    /// Returns whether every segment of a payload that has data fits the picture.
    #[inline]
    pub fn fits(&self, payload: &Payload) -> bool {
        payload
            .segments()
            .all(|segment| segment.bytes == 0 || self.place(segment).is_some())
    }

    /// Returns the group in memory that has this [`Place::position`] in sending order.
    pub fn locate(&self, position: usize) -> Location {
        let lines_sent_before = position / self.line_groups;
        let field = usize::from(lines_sent_before >= self.field_lines[0]);
        let field_line = lines_sent_before - field * self.field_lines[0];

        Location {
            line: self.format.line_in_memory(field, field_line),
            group: position % self.line_groups,
        }
    }

    /// Returns whether a place is the first of either field.
    pub fn starts_field(&self, place: Place) -> bool {
        place.position == 0 || place.position == self.field_lines[0] * self.line_groups
    }

    /// Returns whether a segment fits, and ends with the last group of its field.
    pub fn ends_field(&self, segment: Segment) -> bool {
        let [first_lines, second_lines] = self.field_lines;
        let lines = if segment.second_field {
            first_lines + second_lines
        } else {
            first_lines
        };
        self.place(segment)
            .is_some_and(|place| place.position + place.count == lines * self.line_groups)
    }

    /// Returns the number of the top row of the first field, or of the second.
    #[inline]
    pub fn top_row(&self, second_field: bool) -> u16 {
        self.top_rows[usize::from(second_field)]
    }

    /// Returns whether a segment would start a field, if rows were SDI's lines.
    pub fn starts_sdi_field(&self, segment: Segment) -> bool {
        let top_row = self.sdi_top_rows[usize::from(segment.second_field)];
        top_row > 0 && segment.row == top_row && segment.offset == 0
    }

    /// Returns where rows are now taken to count from.
    pub fn row_origin(&self) -> RowOrigin {
        if self.top_rows[0] > 0 {
            RowOrigin::SdiLine
        } else {
            RowOrigin::Zero
        }
    }

    /// Sets where rows count from. A format without SDI line numbers always counts from zero.
    pub fn set_row_origin(&mut self, origin: RowOrigin) {
        self.top_rows = match origin {
            RowOrigin::Zero => [0, 0],
            RowOrigin::SdiLine => self.sdi_top_rows,
        };
    }
}
