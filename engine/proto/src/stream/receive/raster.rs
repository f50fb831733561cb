//! Where a packet's segments belong in the picture, and whether the stream is the picture that we expect.

use crate::media::{PixelGroup, Scan, VideoFormat};
use crate::pixel::Divisor;
use crate::wire::rfc4175::{Payload, Segment};
use crate::wire::rtp::Header;
use std::fmt;

/// A segment's place.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    /// The line of the frame.
    pub line: usize,
    pub group: usize,
    pub count: usize,
    /// The first group's place in sending order: the first field, then the second.
    pub position: usize,
}

/// What a frame or field of a stream looked like, when it was not what we expected.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mismatch {
    rows: usize,
    row_bytes: usize,
    has_fields: bool,
    expected_rows: usize,
    expected_row_bytes: usize,
    expected_fields: bool,
}

pub struct Raster {
    format: VideoFormat,
    group: PixelGroup,
    line_groups: usize,
    field_lines: [usize; 2],
    /// Interlaced rows are numbered as in the frame (0, 2, 4, then 1, 3, 5), as GStreamer does.
    frame_numbering: bool,
    /// The number of each field's first row where rows are SDI's lines, as RFC 4175 §3 has it, and as they are now.
    sdi_rows: [u16; 2],
    first_rows: [u16; 2],
    /// Whether the last packet ended a field. Before the first, one may have.
    at_start: bool,
    /// No frame has been judged yet.
    guessing: bool,
    per_group: Divisor,
    /// The last segment seen, and the sequence number that would follow it.
    previous: Option<(Segment, u16)>,
    /// The first row of a frame has been seen.
    has_had_start: bool,
    /// The bytes of the current row so far, and of the longest since the last marker.
    row_bytes: (usize, usize),
    /// The last strike was for the scan, so that one marker in the right place proves nothing.
    wrong_scan: bool,
    /// Markers in a row that ended another picture, and the last such picture. One packet tells, so loss hides nothing.
    pub strikes: u32,
    pub mismatch: Mismatch,
}

impl Raster {
    pub fn new(format: &VideoFormat) -> Self {
        Self {
            format: *format,
            group: format.group(),
            line_groups: format.line_groups(),
            field_lines: [
                format.field_lines(0),
                if format.fields() == 2 {
                    format.field_lines(1)
                } else {
                    0
                },
            ],
            frame_numbering: false,
            sdi_rows: match (format.height, format.fields()) {
                (720, 1) => [26, 0],
                (1080, 1) => [42, 0],
                (1080, _) => [21, 584],
                _ => [0; 2],
            },
            first_rows: [0; 2],
            at_start: true,
            guessing: true,
            per_group: Divisor::new(format.group().bytes),
            previous: None,
            has_had_start: false,
            row_bytes: (0, 0),
            wrong_scan: false,
            strikes: 0,
            mismatch: Mismatch::default(),
        }
    }

    /// `None` if the segment does not fit the picture.
    #[inline(always)]
    pub fn place(&self, segment: Segment) -> Option<Place> {
        // Widths and row counts of pixel groups are powers of two.
        let (field, offset) = (
            usize::from(segment.second_field),
            usize::from(segment.offset),
        );
        let row = usize::from(segment.row.wrapping_sub(self.first_rows[field]));
        let line = row >> (self.group.rows.trailing_zeros() + u32::from(self.frame_numbering));
        let (group, count) = (
            offset >> self.group.width.trailing_zeros(),
            self.per_group.divide(segment.bytes.into()),
        );
        let whole = count * self.group.bytes == usize::from(segment.bytes)
            && group * self.group.width == offset
            && row & (self.group.rows - 1) == 0;
        (whole && line < self.field_lines[field] && group + count <= self.line_groups).then(|| {
            Place {
                line: line * self.format.fields() + field,
                group,
                count,
                position: (field * self.field_lines[0] + line) * self.line_groups + group,
            }
        })
    }

    /// The inverse of [`Place::position`]: a line of the frame and a group in it.
    pub fn locate(&self, position: usize) -> (usize, usize) {
        let line = position / self.line_groups;
        let field = usize::from(line >= self.field_lines[0]);
        (
            (line - field * self.field_lines[0]) * self.format.fields() + field,
            position % self.line_groups,
        )
    }

    #[inline]
    pub fn fits(&self, payload: &Payload) -> bool {
        payload
            .segments()
            .all(|segment| segment.bytes == 0 || self.place(segment).is_some())
    }

    /// Learns from a packet, and says whether all of it fits the picture.
    #[inline]
    pub fn inspect(&mut self, header: &Header, payload: &Payload) -> bool {
        let mut before = self
            .previous
            .filter(|previous| previous.1 == header.sequence)
            .map(|previous| previous.0);
        if std::mem::replace(&mut self.at_start, header.marker)
            && (before.is_some() || self.previous.is_none())
        {
            payload
                .segments()
                .next()
                .inspect(|first| self.start_field(first, before));
        }
        let mut fits = true;
        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            if self.format.scan != Scan::Progressive
                && let Some(before) =
                    before.filter(|before| before.second_field == segment.second_field)
                && let step @ 1..=2 = segment.row.wrapping_sub(before.row)
            {
                self.frame_numbering = step == 2;
            }
            fits &= self.place(segment).is_some() || self.try_sdi_numbering(segment);
            self.has_had_start |= (segment.row, segment.offset, segment.second_field)
                == (self.first_rows[0], 0, false);
            let through = usize::from(segment.bytes)
                + if segment.offset > 0 && before.is_some() {
                    self.row_bytes.0
                } else {
                    0
                };
            self.row_bytes = (through, through.max(self.row_bytes.1));
            self.mismatch.has_fields |= segment.second_field;
            before = Some(segment);
        }
        self.previous = before.map(|segment| (segment, header.sequence.wrapping_add(1)));
        if let Some(last) = payload
            .segments()
            .filter(|segment| header.marker && segment.bytes > 0)
            .last()
        {
            self.judge(last);
        }
        fits
    }

    /// `before` is the segment that ended the field before.
    #[cold]
    fn start_field(&mut self, first: &Segment, before: Option<Segment>) {
        self.learn_numbering(first);
        let repeats = |before: &Segment| {
            !before.second_field && !first.second_field && first.row < before.row
        };
        if let Some(before) = before.filter(|before| self.format.fields() == 2 && repeats(before)) {
            (self.wrong_scan, self.mismatch.has_fields) = (true, false);
            self.strike(before);
        }
    }

    #[cold]
    fn learn_numbering(&mut self, first: &Segment) {
        let is_sdi = first.offset == 0
            && first.row > 0
            && first.row == self.sdi_rows[usize::from(first.second_field)];
        if is_sdi || first.row <= 1 {
            self.first_rows = if is_sdi { self.sdi_rows } else { [0; 2] };
        }
    }

    /// In a stream that was joined in mid-frame, the first sign of SDI's numbers is a row past the last.
    #[cold]
    fn try_sdi_numbering(&mut self, segment: Segment) -> bool {
        let (joined, before) = (self.guessing && !self.has_had_start, self.first_rows);
        self.first_rows = self.sdi_rows;
        let fits = joined && self.place(segment).is_some();
        self.first_rows = if fits { self.sdi_rows } else { before };
        fits
    }

    /// A stream that is joined at just that row only seems to start with an SDI line.
    pub fn is_sdi_numbered(&self) -> bool {
        self.first_rows[0] > 0
    }

    /// A marked packet must end where a field of the picture does.
    #[cold]
    fn judge(&mut self, last: Segment) {
        let ends = [1, 2]
            .map(|fields| self.field_lines[..fields].iter().sum::<usize>() * self.line_groups);
        let is_right = self.place(last).is_some_and(|place| {
            place.position + place.count == ends[usize::from(last.second_field)]
        });
        self.mismatch.row_bytes = std::mem::take(&mut self.row_bytes.1);
        if std::mem::take(&mut self.guessing) && self.is_sdi_numbered() && !is_right {
            // It was joined in the middle.
            self.first_rows = [0; 2];
        } else if !is_right {
            self.wrong_scan = last.second_field && self.format.fields() == 1;
            self.strike(last);
        } else if !std::mem::take(&mut self.wrong_scan) {
            self.strikes = 0;
        }
    }

    fn strike(&mut self, last: Segment) {
        let row = usize::from(
            last.row
                .saturating_sub(self.first_rows[usize::from(last.second_field)]),
        );
        self.strikes += 1;
        self.mismatch = Mismatch {
            rows: (row >> u32::from(self.frame_numbering)) + self.group.rows,
            expected_rows: self.field_lines[0] * self.group.rows,
            expected_row_bytes: self.line_groups * self.group.bytes,
            expected_fields: self.format.fields() == 2,
            ..self.mismatch
        };
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            rows,
            row_bytes,
            expected_rows,
            expected_row_bytes,
            ..
        } = self;
        let found = if self.has_fields {
            "field of this interlaced stream"
        } else {
            "frame"
        };
        let expected = if self.expected_fields {
            "two fields of "
        } else {
            ""
        };
        write!(
            f,
            "each {found} has {rows} rows of {row_bytes} bytes, where the format gives {expected}{expected_rows} rows of {expected_row_bytes} bytes"
        )
    }
}
