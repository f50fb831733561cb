//! The payload of ST 2022-6: a header that names the signal, and the next 1376 bytes of it.
//!
//! ```text
//! | Ext 4 | F 1 | VSID 3 | FRCount 8 | R 2 | S 2 | FEC 3 | CF 4 | zero 5 |
//! | MAP 4 | FRAME 8 | FRATE 8 | SAMPLE 4 | zero 8 |
//! | a video timestamp of 4 bytes, unless CF is 0 | Ext × 4 bytes of extension | media |
//! ```

use super::big_endian::be32;
use crate::sdi::{FormatCodes, Raster};

/// The size of the header without a video timestamp or an extension, which is how we send it.
pub const HEADER: usize = 8;
/// The bytes of the signal in every packet. A frame's last packet is filled up with zeros.
pub const MEDIA_BYTES: usize = 1376;
/// The RTP payload type that is customary.
pub const PAYLOAD_TYPE: u8 = 98;

/// F: the second word is there.
const NAMES_FORMAT: u32 = 1 << 27;
/// The highest CF that is defined.
const LAST_CLOCK_CODE: u32 = 5;
const WORD: usize = 4;

/// Returns the packets that a frame takes (ST 2022-6 §6.5).
pub fn packets_in(raster: &Raster) -> usize {
    raster.frame_bytes() / MEDIA_BYTES + 1
}

/// The fields of the header that we use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// FRCount, which steps after each marker.
    pub frame_count: u8,
    /// FEC: how many streams of ST 2022-5 go with this one. That is none, columns, or rows too.
    pub repair_streams: u8,
    /// What the signal is.
    pub codes: FormatCodes,
}

impl Header {
    /// Returns its bytes.
    pub fn bytes(&self) -> [u8; HEADER] {
        let first =
            NAMES_FORMAT | u32::from(self.frame_count) << 16 | u32::from(self.repair_streams) << 9;
        let codes = self.codes;
        let second = u32::from(codes.map) << 28
            | u32::from(codes.frame) << 20
            | u32::from(codes.rate) << 12
            | u32::from(codes.sample) << 8;
        (u64::from(first) << 32 | u64::from(second)).to_be_bytes()
    }

    /// Reads the start of a payload that had `length` bytes when it was sent. It is `None` unless
    /// that is the length which the header implies, and the media is not scrambled.
    #[inline]
    pub fn parse(start: &[u8], length: usize) -> Option<Self> {
        let bytes = start.first_chunk::<HEADER>()?;
        let first = be32(bytes, 0);
        let second = be32(bytes, WORD);

        let extension_words = (first >> 28) as usize;
        let is_scrambled = (first >> 12) & 0x03 != 0;
        let clock_code = (first >> 5) & 0x0f;
        let optional_words = extension_words + usize::from(clock_code > 0);
        if first & NAMES_FORMAT == 0
            || is_scrambled
            || clock_code > LAST_CLOCK_CODE
            || length != HEADER + optional_words * WORD + MEDIA_BYTES
        {
            return None;
        }

        Some(Self {
            frame_count: (first >> 16) as u8,
            repair_streams: (first >> 9) as u8 & 0x07,
            codes: FormatCodes {
                map: (second >> 28) as u8,
                frame: (second >> 20) as u8,
                rate: (second >> 12) as u8,
                sample: (second >> 8) as u8 & 0x0f,
            },
        })
    }
}

/// A payload that has been checked, and is read in place.
#[derive(Debug, Clone, Copy)]
pub struct Payload<'a> {
    /// Its header.
    pub header: Header,
    /// Its part of the signal.
    pub media: &'a [u8; MEDIA_BYTES],
}

impl<'a> Payload<'a> {
    /// Reads a whole RTP payload.
    #[inline]
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        Some(Self {
            header: Header::parse(payload, payload.len())?,
            media: payload.last_chunk()?,
        })
    }
}
