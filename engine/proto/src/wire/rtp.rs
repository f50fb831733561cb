//! The RTP header (RFC 3550 §5.1).

use super::{Gather, be16, be32};

pub const HEADER: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl Header {
    #[inline]
    pub fn write(&self, extended: bool, out: &mut [u8]) {
        out[0] = 0x80 | u8::from(extended) << 4;
        out[1] = u8::from(self.marker) << 7 | self.payload_type;
        out[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        out[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        out[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub header: Header,
    /// The header extension with its own four-byte header, or nothing.
    pub extension: &'a [u8],
    /// Without padding.
    pub payload: Gather<'a>,
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn parse(mut datagram: Gather<'a>) -> Option<Self> {
        let fixed = datagram.take(HEADER).filter(|fixed| fixed[0] >> 6 == 2)?;
        datagram.take(usize::from(fixed[0] & 15) * 4)?;
        let mut extension: &[u8] = &[];
        if fixed[0] & 0x10 != 0 {
            extension = datagram.take(4 + usize::from(be16(datagram.head().get(..4)?, 2)) * 4)?;
        }
        if fixed[0] & 0x20 != 0 {
            datagram.limit(datagram.len().checked_sub(datagram.last()?.into())?)?;
        }
        let header = Header {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7f,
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
    matches!(datagram, [0x80..=0xbf, 192..=223, ..])
}
