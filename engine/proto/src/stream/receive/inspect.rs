//! Watching the row headers, to learn how the sender numbers its rows and whether it sends the
//! picture that we expect.
//!
//! # Row numbering
//!
//! `raster.rs` lists the ways. Rows that go up in twos within a field are numbered within the
//! frame. A field that starts at SDI's first active line is numbered as in SDI, and one that
//! starts at row 0 or 1 is not. When we join a stream in mid-frame we see no start, so the
//! numbering is a guess until the first marker confirms it.
//!
//! # The format
//!
//! No packet states the format, and a smaller picture fits inside a larger one without error. But
//! the marker is set on the last packet of a frame or field (RFC 4175 §4.1), so that packet must
//! end exactly where our picture does. One that ends elsewhere is a *strike*, and one that ends
//! rightly clears the strikes. This takes only one packet, so loss is never taken for another
//! format, and hides none.
//!
//! Progressive video of half our height would pass as first fields. So where we expect two fields,
//! a first field that follows a first field is a strike too.

use super::raster::{Raster, RowOrigin};
use crate::wire::rfc4175::{Payload, Segment};
use crate::wire::rtp::Header;
use std::fmt;

/// What a frame or field of a stream looked like, when it was not what we expected.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mismatch {
    found: Shape,
    expected: Shape,
}

/// The size of a progressive frame, or of one field.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Shape {
    rows: usize,
    row_bytes: usize,
    has_fields: bool,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { found, expected } = self;
        let unit = if found.has_fields {
            "field of this interlaced stream"
        } else {
            "frame"
        };
        let fields = if expected.has_fields {
            "two fields of "
        } else {
            ""
        };

        write!(
            f,
            "each {unit} has {} rows of {} bytes, \
             where the format gives {fields}{} rows of {} bytes",
            found.rows, found.row_bytes, expected.rows, expected.row_bytes
        )
    }
}

/// How the last packet ended.
#[derive(Clone, Copy)]
struct PacketEnd {
    segment: Segment,
    /// The sequence number of the packet that would follow it.
    next_sequence: u16,
}

/// Inspects the packets of one path, in their order of arrival.
pub struct Inspector {
    /// The markers in a row that ended another picture than ours.
    pub strikes: u32,
    /// The last such picture. It means nothing while there are no strikes.
    pub mismatch: Mismatch,
    /// The last strike was for the scan, so one marker in the right place proves nothing.
    wrong_scan: bool,

    previous: Option<PacketEnd>,
    /// Whether the last packet ended a field. Before the first packet, one may have.
    after_marker: bool,
    /// A marked packet has been judged, so the row numbering is no longer a guess.
    has_judged: bool,
    /// The top left of a frame has been seen.
    has_seen_frame_start: bool,

    /// The bytes of the current row so far.
    row_bytes: usize,
    /// The bytes of the longest row since the last marker.
    longest_row_bytes: usize,
}

impl Inspector {
    /// Makes an inspector that has seen nothing.
    pub fn new() -> Self {
        Self {
            strikes: 0,
            mismatch: Mismatch::default(),
            wrong_scan: false,
            previous: None,
            after_marker: true,
            has_judged: false,
            has_seen_frame_start: false,
            row_bytes: 0,
            longest_row_bytes: 0,
        }
    }

    /// Learns from a packet, corrects the raster's numbering, and returns whether all of the packet
    /// fits the picture.
    #[inline]
    pub fn inspect(&mut self, raster: &mut Raster, header: &Header, payload: &Payload) -> bool {
        // The segment that was sent just before the one in hand, unless packets were lost between.
        let mut preceding = match self.previous {
            Some(previous) if previous.next_sequence == header.sequence => Some(previous.segment),
            _ => None,
        };

        let starts_field = self.after_marker && (preceding.is_some() || self.previous.is_none());
        if starts_field && let Some(first) = payload.segments().next() {
            self.start_field(raster, first, preceding);
        }
        self.after_marker = header.marker;

        let mut fits = true;
        for segment in payload.segments().filter(|segment| segment.bytes > 0) {
            if let Some(preceding) = preceding {
                learn_row_step(raster, preceding, segment);
            }
            fits &= raster.place(segment).is_some() || self.try_sdi_numbering(raster, segment);
            self.measure(raster, segment, preceding.is_some());
            preceding = Some(segment);
        }
        self.previous = preceding.map(|segment| PacketEnd {
            segment,
            next_sequence: header.sequence.wrapping_add(1),
        });

        if header.marker
            && let Some(last) = payload
                .segments()
                .filter(|segment| segment.bytes > 0)
                .last()
        {
            self.judge(raster, last);
        }
        fits
    }

    /// Notes what a segment shows of the picture. `follows_on` says that we saw the one before it.
    #[inline]
    fn measure(&mut self, raster: &Raster, segment: Segment, follows_on: bool) {
        self.has_seen_frame_start |=
            segment.row == raster.top_row(false) && segment.offset == 0 && !segment.second_field;
        self.mismatch.found.has_fields |= segment.second_field;

        let continues_row = segment.offset > 0 && follows_on;
        let bytes_before = if continues_row { self.row_bytes } else { 0 };
        self.row_bytes = bytes_before + usize::from(segment.bytes);
        self.longest_row_bytes = self.longest_row_bytes.max(self.row_bytes);
    }

    /// Learns from the `first` segment of a field. `preceding` ended the field before.
    #[cold]
    fn start_field(&mut self, raster: &mut Raster, first: Segment, preceding: Option<Segment>) {
        if raster.starts_sdi_field(first) {
            raster.set_row_origin(RowOrigin::SdiLine);
        } else if first.row <= 1 {
            raster.set_row_origin(RowOrigin::Zero);
        }

        let Some(preceding) = preceding else { return };
        let repeats_first_field =
            !preceding.second_field && !first.second_field && first.row < preceding.row;
        if raster.fields == 2 && repeats_first_field {
            self.wrong_scan = true;
            self.mismatch.found.has_fields = false;
            self.strike(raster, preceding);
        }
    }

    /// Switches to SDI's numbering if that makes a segment fit, and returns whether it did.
    ///
    /// In a stream that was joined in mid-frame, its first sign is a row past the last.
    #[cold]
    fn try_sdi_numbering(&self, raster: &mut Raster, segment: Segment) -> bool {
        if self.has_judged || self.has_seen_frame_start {
            return false;
        }

        let origin = raster.row_origin();
        raster.set_row_origin(RowOrigin::SdiLine);
        let fits = raster.place(segment).is_some();
        if !fits {
            raster.set_row_origin(origin);
        }
        fits
    }

    /// Checks that the `last` segment of a marked packet ends where a field of our picture does.
    #[cold]
    fn judge(&mut self, raster: &mut Raster, last: Segment) {
        let guessed_sdi = !self.has_judged && raster.row_origin() == RowOrigin::SdiLine;
        self.has_judged = true;
        self.mismatch.found.row_bytes = self.longest_row_bytes;
        self.longest_row_bytes = 0;

        if raster.ends_field(last) {
            if !self.wrong_scan {
                self.strikes = 0;
            }
            self.wrong_scan = false;
        } else if guessed_sdi {
            // We joined in the middle, at just the row with which SDI starts a field.
            raster.set_row_origin(RowOrigin::Zero);
        } else {
            self.wrong_scan = last.second_field && raster.fields == 1;
            self.strike(raster, last);
        }
    }

    /// Counts a frame or field of another format, which ended with the segment `last`.
    fn strike(&mut self, raster: &Raster, last: Segment) {
        self.strikes += 1;

        let row = usize::from(last.row.saturating_sub(raster.top_row(last.second_field)));
        let rows_above = if raster.numbered_in_frame {
            row / 2
        } else {
            row
        };
        self.mismatch.found.rows = rows_above + raster.group.rows;
        self.mismatch.expected = Shape {
            rows: raster.field_lines[0] * raster.group.rows,
            row_bytes: raster.line_groups * raster.group.bytes,
            has_fields: raster.fields == 2,
        };
    }
}

/// Learns from two segments in a row whether the rows of a field go up in ones or in twos.
#[inline]
fn learn_row_step(raster: &mut Raster, preceding: Segment, segment: Segment) {
    if raster.fields == 2 && preceding.second_field == segment.second_field {
        match segment.row.wrapping_sub(preceding.row) {
            1 => raster.numbered_in_frame = false,
            2 => raster.numbered_in_frame = true,
            _ => {}
        }
    }
}
