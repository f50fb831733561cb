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

/// What one unbroken frame or field of a stream looked like, when it was not what we expected.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mismatch {
    rows: usize,
    bytes: usize,
    has_fields: bool,
    expected_rows: usize,
    expected_bytes: usize,
}

/// The packets since a frame or field began, while none is missing.
#[derive(Debug, Clone, Copy, Default)]
struct Survey {
    packets: usize,
    misfits: usize,
    found: Mismatch,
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
    survey: Option<Survey>,
    /// Surveys in a row that found another picture, and the last of them.
    pub strikes: u32,
    pub mismatch: Mismatch,
}

impl Raster {
    pub fn new(format: &VideoFormat) -> Self {
        Self {
            format: *format,
            group: format.group(),
            line_groups: format.line_groups(),
            field_lines: [format.field_lines(0), if format.fields() == 2 { format.field_lines(1) } else { 0 }],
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
            survey: None,
            strikes: 0,
            mismatch: Mismatch::default(),
        }
    }

    /// `None` if the segment does not fit the picture.
    #[inline(always)]
    pub fn place(&self, segment: Segment) -> Option<Place> {
        // Widths and row counts of pixel groups are powers of two.
        let (field, offset) = (usize::from(segment.second_field), usize::from(segment.offset));
        let row = usize::from(segment.row.wrapping_sub(self.first_rows[field]));
        let line = row >> (self.group.rows.trailing_zeros() + u32::from(self.frame_numbering));
        let (group, count) = (offset >> self.group.width.trailing_zeros(), self.per_group.divide(segment.bytes.into()));
        let whole = count * self.group.bytes == usize::from(segment.bytes)
            && group * self.group.width == offset
            && row & (self.group.rows - 1) == 0;
        (whole && line < self.field_lines[field] && group + count <= self.line_groups).then(|| Place {
            line: line * self.format.fields() + field,
            group,
            count,
            position: (field * self.field_lines[0] + line) * self.line_groups + group,
        })
    }

    /// The inverse of [`Place::position`]: a line of the frame and a group in it.
    pub fn locate(&self, position: usize) -> (usize, usize) {
        let line = position / self.line_groups;
        let field = usize::from(line >= self.field_lines[0]);
        ((line - field * self.field_lines[0]) * self.format.fields() + field, position % self.line_groups)
    }

    #[inline]
    pub fn fits(&self, payload: &Payload) -> bool {
        payload.segments().all(|segment| segment.bytes == 0 || self.place(segment).is_some())
    }

    /// Learns from a packet, and says whether all of it fits the picture.
    #[inline]
    pub fn inspect(&mut self, header: &Header, payload: &Payload) -> bool {
        let mut before = self.previous.filter(|previous| previous.1 == header.sequence).map(|previous| previous.0);
        if before.is_none() {
            self.survey = None;
        }
        if std::mem::replace(&mut self.at_start, header.marker) && (before.is_some() || self.previous.is_none()) {
            payload.segments().next().inspect(|first| self.learn_numbering(first));
        }
        let mut fits = true;
        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            if self.format.scan != Scan::Progressive
                && let Some(before) = before.filter(|before| before.second_field == segment.second_field)
                && let step @ 1..=2 = segment.row.wrapping_sub(before.row)
            {
                self.frame_numbering = step == 2;
            }
            fits &= self.place(segment).is_some() || self.try_sdi_numbering(segment);
            if (segment.row, segment.offset) == (self.first_rows[usize::from(segment.second_field)], 0) {
                self.survey = (!segment.second_field).then(Survey::default);
            }
            if let Some(Survey { found, .. }) = &mut self.survey {
                found.rows += usize::from(segment.offset == 0) * self.group.rows;
                found.bytes += usize::from(segment.bytes);
            }
            self.mismatch.has_fields |= segment.second_field;
            before = Some(segment);
        }
        self.previous = before.map(|segment| (segment, header.sequence.wrapping_add(1)));
        if let Some(survey) = &mut self.survey {
            (survey.packets, survey.misfits) = (survey.packets + 1, survey.misfits + usize::from(!fits));
        }
        if let Some(survey) = self.survey.take_if(|_| header.marker) {
            self.judge(survey);
        }
        fits
    }

    #[cold]
    fn learn_numbering(&mut self, first: &Segment) {
        let is_sdi = first.offset == 0 && first.row > 0 && first.row == self.sdi_rows[usize::from(first.second_field)];
        if is_sdi || first.row <= 1 {
            self.first_rows = if is_sdi { self.sdi_rows } else { [0; 2] };
        }
    }

    /// In a stream that was joined in mid-frame, the first sign of SDI's numbers is a row past the last.
    #[cold]
    fn try_sdi_numbering(&mut self, segment: Segment) -> bool {
        let (joined, before) = (self.guessing && self.survey.is_none(), self.first_rows);
        self.first_rows = self.sdi_rows;
        let fits = joined && self.place(segment).is_some();
        self.first_rows = if fits { self.sdi_rows } else { before };
        fits
    }

    /// A stream that is joined at just that row only seems to start with an SDI line.
    pub fn is_sdi_numbered(&self) -> bool {
        self.first_rows[0] > 0
    }

    fn judge(&mut self, Survey { packets, misfits, found }: Survey) {
        let expected_bytes = self.field_lines[0] * self.line_groups * self.group.bytes;
        // One bad packet is damage. A wrong total, or many that do not fit, is another format.
        if std::mem::take(&mut self.guessing) && self.is_sdi_numbered() && found.bytes < expected_bytes {
            // It was joined in the middle.
        } else if (found.bytes != expected_bytes && misfits != 1) || misfits > 1 + packets / 8 {
            let (expected_rows, has_fields) = (self.field_lines[0] * self.group.rows, self.mismatch.has_fields);
            self.mismatch = Mismatch { expected_rows, expected_bytes, has_fields, ..found };
            self.strikes += 1;
        } else {
            self.strikes = 0;
        }
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "each {} has {} rows of {} bytes, where the format gives {} rows of {} bytes",
            if self.has_fields { "field of this interlaced stream" } else { "frame" },
            self.rows,
            self.bytes / self.rows.max(1),
            self.expected_rows,
            self.expected_bytes / self.expected_rows.max(1),
        )
    }
}
