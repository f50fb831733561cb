//! The payload header of uncompressed video (RFC 4175 §4.2).

use super::{Gather, be16};

/// The upper half of the sequence number, which opens the payload.
pub const SEQUENCE_HIGH: usize = 2;
pub const ROW_HEADER: usize = 6;
/// ST 2110-20 lets a sender use this many row headers. We receive any number.
pub const MAX_ROWS: usize = 3;
/// The data in each packet of block packing (ST 2110-20 §6.3.3).
pub const BLOCK_BYTES: usize = 1260;

/// One run of pixel groups within a row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Segment {
    pub bytes: u16,
    pub second_field: bool,
    pub row: u16,
    /// The first pixel's column.
    pub offset: u16,
}

impl Segment {
    #[inline]
    pub fn write(&self, another_follows: bool, out: &mut [u8]) {
        out[0..2].copy_from_slice(&self.bytes.to_be_bytes());
        out[2..4].copy_from_slice(&(u16::from(self.second_field) << 15 | self.row).to_be_bytes());
        out[4..6].copy_from_slice(&(u16::from(another_follows) << 15 | self.offset).to_be_bytes());
    }
}

/// A payload whose segments all have their data. Padding may follow them.
#[derive(Debug, Clone, Copy)]
pub struct Payload<'a> {
    pub sequence_high: u16,
    headers: &'a [u8],
    pub data: Gather<'a>,
}

impl<'a> Payload<'a> {
    #[inline(always)]
    pub fn parse(payload: Gather<'a>) -> Option<Self> {
        let mut parsed = Self::parse_headers(payload)?;
        parsed.data.limit(parsed.data_bytes())?;
        Some(parsed)
    }

    /// The same for a packet that may be cut short, whose `data` is whatever is left.
    #[inline(always)]
    pub fn parse_headers(mut payload: Gather<'a>) -> Option<Self> {
        let sequence_high = be16(payload.take(SEQUENCE_HIGH)?, 0);
        let count = 1 + payload
            .head()
            .chunks_exact(ROW_HEADER)
            .position(|header| header[4] & 0x80 == 0)?;
        Some(Self {
            sequence_high,
            headers: payload.take(count * ROW_HEADER)?,
            data: payload,
        })
    }

    /// What the segments say that they hold.
    #[inline(always)]
    pub fn data_bytes(&self) -> usize {
        self.segments()
            .map(|segment| usize::from(segment.bytes))
            .sum()
    }

    /// Whether the segments account for the rest of a packet that lacks `missing` bytes. Only a frame's last packet
    /// may be padded.
    pub fn is_plausible(&self, missing: usize, marker: bool) -> bool {
        let (stated, found) = (self.data_bytes(), self.data.len() + missing);
        stated > 0 && (stated == found || (marker && stated < found))
    }

    #[inline]
    pub fn segments(&self) -> impl Iterator<Item = Segment> + use<'a> {
        self.headers.chunks_exact(ROW_HEADER).map(|header| Segment {
            bytes: be16(header, 0),
            second_field: header[2] & 0x80 != 0,
            row: be16(header, 2) & 0x7fff,
            offset: be16(header, 4) & 0x7fff,
        })
    }
}
