//! The RTP header (RFC 3550 §5.1).

use super::big_endian::{be16, be32};
use super::parts::Gather;

/// The size of the fixed header, without CSRCs or an extension.
pub const HEADER: usize = 12;

// The fields of the first byte.
const VERSION_MASK: u8 = 0xc0;
const VERSION_2: u8 = 0x80;
const HAS_PADDING: u8 = 0x20;
const HAS_EXTENSION: u8 = 0x10;
const CSRC_COUNT_MASK: u8 = 0x0f;

// The fields of the second byte.
const MARKER: u8 = 0x80;
const PAYLOAD_TYPE_MASK: u8 = 0x7f;

/// CSRCs and extensions are counted in 32-bit words.
const WORD: usize = 4;

/// The fields of the fixed header that tell packets apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// Set in the last packet of a frame or field of video or ancillary data.
    pub marker: bool,
    /// The number that the SDP gives to the payload's format, below 128.
    pub payload_type: u8,
    /// The low 16 bits of the packet's sequence number.
    pub sequence: u16,
    /// The sampling instant, as the low 32 bits of the flow's RTP clock.
    pub timestamp: u32,
    /// The synchronisation source, which names the sender.
    pub ssrc: u32,
}

impl Header {
    /// Writes the first [`HEADER`] bytes of `out`. `extended` says that an extension will follow.
    #[inline]
    pub fn write(&self, extended: bool, out: &mut [u8]) {
        out[0] = VERSION_2 | if extended { HAS_EXTENSION } else { 0 };
        out[1] = self.payload_type | if self.marker { MARKER } else { 0 };
        out[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        out[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        out[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
    }
}

/// An RTP packet that has been checked, and is read in place.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    /// The fixed header.
    pub header: Header,
    /// The header extension with its own four-byte header, or nothing.
    pub extension: &'a [u8],
    /// The payload, without padding.
    pub payload: Gather<'a>,
}

impl<'a> Packet<'a> {
    /// Reads a UDP payload. It is `None` if that is not RTP version 2, or is shorter than it says.
    #[inline(always)]
    pub fn parse(mut datagram: Gather<'a>) -> Option<Self> {
        let fixed = datagram.take(HEADER)?;
        if fixed[0] & VERSION_MASK != VERSION_2 {
            return None;
        }

        // Contributing sources are skipped.
        datagram.take(usize::from(fixed[0] & CSRC_COUNT_MASK) * WORD)?;

        let mut extension: &[u8] = &[];
        if fixed[0] & HAS_EXTENSION != 0 {
            // Its first word has a profile, and the count of the words that follow.
            let words = usize::from(be16(datagram.head().get(..WORD)?, 2));
            extension = datagram.take(WORD + words * WORD)?;
        }

        if fixed[0] & HAS_PADDING != 0 {
            // The last byte counts the padding, itself included.
            let padding = usize::from(datagram.last()?);
            datagram.limit(datagram.len().checked_sub(padding)?)?;
        }

        let header = Header {
            marker: fixed[1] & MARKER != 0,
            payload_type: fixed[1] & PAYLOAD_TYPE_MASK,
            sequence: be16(fixed, 2),
            timestamp: be32(fixed, 4),
            ssrc: be32(fixed, 8),
        };
        Some(Self {
            header,
            extension,
            payload: datagram,
        })
    }
}

/// Whether a datagram on an RTP port is RTCP (RFC 5761 §4).
#[inline]
pub fn is_rtcp(datagram: &[u8]) -> bool {
    // Version 2, and then an RTCP packet type where RTP has its marker and payload type.
    matches!(datagram, [0x80..=0xbf, 192..=223, ..])
}
