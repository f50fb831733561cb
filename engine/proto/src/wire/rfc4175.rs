//! The payload header of uncompressed video (RFC 4175 §4.2).
//!
//! A payload has the upper half of the sequence number, then a row header for each segment, then
//! the segments' data in the same order. A row header is three 16-bit words:
//!
//! ```text
//! | length in bytes | F, row number | C, offset in pixels |
//! ```
//!
//! F marks the second field, and C says that another row header follows.

use super::big_endian::be16;
use super::parts::Gather;

/// The size of the upper half of the sequence number, which opens the payload.
pub const SEQUENCE_HIGH: usize = 2;
/// The size of the header of one [`Segment`].
pub const ROW_HEADER: usize = 6;
/// ST 2110-20 lets a sender use this many row headers. We receive any number.
pub const MAX_ROWS: usize = 3;
/// The data in each packet of block packing (ST 2110-20 §6.3.3).
pub const BLOCK_BYTES: usize = 1260;

/// F or C, in the first byte of its word.
const FLAG: u8 = 0x80;
/// The row number or the offset, below its flag.
const NUMBER_MASK: u16 = 0x7fff;

/// One run of pixel groups within a row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Segment {
    /// The length of its data, which is a whole number of pixel groups.
    pub bytes: u16,
    /// Whether the row belongs to the second field.
    pub second_field: bool,
    /// The row's number. ST 2110 counts from 0 in each field; plain RFC 4175 gives SDI line
    /// numbers.
    pub row: u16,
    /// The first pixel's column.
    pub offset: u16,
}

impl Segment {
    /// Writes its row header into the first [`ROW_HEADER`] bytes of `out`.
    #[inline]
    pub fn write(&self, another_follows: bool, out: &mut [u8]) {
        let row = u16::from(self.second_field) << 15 | self.row;
        let offset = u16::from(another_follows) << 15 | self.offset;

        out[0..2].copy_from_slice(&self.bytes.to_be_bytes());
        out[2..4].copy_from_slice(&row.to_be_bytes());
        out[4..6].copy_from_slice(&offset.to_be_bytes());
    }
}

/// A payload whose segments all have their data. Padding may follow them.
#[derive(Debug, Clone, Copy)]
pub struct Payload<'a> {
    /// The upper 16 bits of the packet's sequence number.
    pub sequence_high: u16,
    headers: &'a [u8],
    /// The data of all segments, in order.
    pub data: Gather<'a>,
}

impl<'a> Payload<'a> {
    /// Reads an RTP payload, and drops any padding. It is `None` if headers or data are cut short.
    #[inline(always)]
    pub fn parse(payload: Gather<'a>) -> Option<Self> {
        let mut parsed = Self::parse_headers(payload)?;
        parsed.data.limit(parsed.data_bytes())?;
        Some(parsed)
    }

    /// Reads only the headers, of a packet that may be cut short. Its `data` is whatever is left.
    #[inline(always)]
    pub fn parse_headers(mut payload: Gather<'a>) -> Option<Self> {
        let sequence_high = be16(payload.take(SEQUENCE_HIGH)?, 0);
        let last_header = payload
            .head()
            .chunks_exact(ROW_HEADER)
            .position(|header| header[4] & FLAG == 0)?;
        let headers = payload.take((last_header + 1) * ROW_HEADER)?;

        Some(Self {
            sequence_high,
            headers,
            data: payload,
        })
    }

    /// The sum of the lengths that the segments state.
    #[inline(always)]
    pub fn data_bytes(&self) -> usize {
        self.segments()
            .map(|segment| usize::from(segment.bytes))
            .sum()
    }

    /// Whether the segments account for the rest of a packet that lacks `missing` bytes. Only a
    /// frame's last packet may be padded.
    pub fn is_plausible(&self, missing: usize, marker: bool) -> bool {
        let stated = self.data_bytes();
        let found = self.data.len() + missing;
        stated > 0 && (stated == found || (marker && stated < found))
    }

    /// The segments, in the order of their data.
    #[inline]
    pub fn segments(&self) -> impl Iterator<Item = Segment> + use<'a> {
        self.headers.chunks_exact(ROW_HEADER).map(|header| Segment {
            bytes: be16(header, 0),
            second_field: header[2] & FLAG != 0,
            row: be16(header, 2) & NUMBER_MASK,
            offset: be16(header, 4) & NUMBER_MASK,
        })
    }
}
