//! The FEC header of ST 2022-5, which follows the RTP header of a repair packet.
//!
//! ```text
//! |E|R|P|X|  CC   |M| PT recovery |     base sequence number      |
//! |                      timestamp recovery                       |
//! |        length recovery        |             zero              |
//! |      offset       |   zero    |        NA         |   zero    |
//! ```
//!
//! The payload after it is the XOR of all that follows the fixed RTP header in each packet of the
//! set, with zeros after the shorter ones.

use super::big_endian::{be16, be32};
use super::rtp;
use std::ops::BitXorAssign;

/// The size of the FEC header.
pub const HEADER: usize = 16;

/// The bits P, X and CC, which have the same place here as in the RTP header.
const FLAGS_MASK: u8 = 0x3f;
/// The version that a rebuilt packet has in place of E and R.
const RTP_VERSION_2: u8 = 0x80;
/// The zero bits below the offset, and below NA.
const SPARE_BITS: u32 = 6;

/// The fields of an RTP header that FEC protects, or the XOR of those of several packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Recovery {
    /// The padding bit, the extension bit and the CSRC count.
    pub flags: u8,
    /// The marker and the payload type.
    pub marker_and_type: u8,
    /// The RTP timestamp.
    pub timestamp: u32,
    /// The bytes after the fixed header.
    pub length: u16,
}

impl Recovery {
    /// The fields of a packet that has this fixed header, and `length` bytes after it.
    #[inline]
    pub fn of(fixed: &[u8; rtp::HEADER], length: usize) -> Self {
        Self {
            flags: fixed[0] & FLAGS_MASK,
            marker_and_type: fixed[1],
            timestamp: be32(fixed, 4),
            length: length as u16,
        }
    }

    /// The fixed header of the one packet that these fields are left from.
    pub fn fixed_header(&self, sequence: u16, ssrc: u32) -> [u8; rtp::HEADER] {
        let mut fixed = [0; rtp::HEADER];
        fixed[0] = RTP_VERSION_2 | self.flags;
        fixed[1] = self.marker_and_type;
        fixed[2..4].copy_from_slice(&sequence.to_be_bytes());
        fixed[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        fixed[8..].copy_from_slice(&ssrc.to_be_bytes());
        fixed
    }
}

impl BitXorAssign for Recovery {
    #[inline]
    fn bitxor_assign(&mut self, other: Self) {
        self.flags ^= other.flags;
        self.marker_and_type ^= other.marker_and_type;
        self.timestamp ^= other.timestamp;
        self.length ^= other.length;
    }
}

/// What a repair packet says of the set of media packets that it protects.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    /// The XOR of the set's RTP headers.
    pub recovery: Recovery,
    /// The sequence number of the set's first packet.
    pub base: u16,
    /// The step between its sequence numbers: 1 in a row, and L in a column. It is below 1024.
    pub offset: u16,
    /// The packets in it, which the standard calls NA: L in a row, and D in a column. It is below
    /// 1024.
    pub count: u16,
}

impl Header {
    /// Reads a repair packet's RTP payload as its header and the rest. It is `None` if the set is
    /// empty or a bit that must be zero is not, as in the different header of ST 2022-1.
    #[inline]
    pub fn parse(payload: &[u8]) -> Option<(Self, &[u8])> {
        let (bytes, rest) = payload.split_first_chunk::<HEADER>()?;
        let offset = be16(bytes, 12);
        let count = be16(bytes, 14);

        let has_stray_bits = bytes[0] & !FLAGS_MASK != 0
            || be16(bytes, 10) != 0
            || (offset | count).trailing_zeros() < SPARE_BITS;
        if has_stray_bits || offset == 0 || count == 0 {
            return None;
        }

        let header = Self {
            recovery: Recovery {
                flags: bytes[0],
                marker_and_type: bytes[1],
                timestamp: be32(bytes, 4),
                length: be16(bytes, 8),
            },
            base: be16(bytes, 2),
            offset: offset >> SPARE_BITS,
            count: count >> SPARE_BITS,
        };
        Some((header, rest))
    }

    /// Writes the first [`HEADER`] bytes of `out`.
    #[inline]
    pub fn write(&self, out: &mut [u8]) {
        out[0] = self.recovery.flags;
        out[1] = self.recovery.marker_and_type;
        out[2..4].copy_from_slice(&self.base.to_be_bytes());
        out[4..8].copy_from_slice(&self.recovery.timestamp.to_be_bytes());
        out[8..10].copy_from_slice(&self.recovery.length.to_be_bytes());
        out[10..12].fill(0);
        out[12..14].copy_from_slice(&(self.offset << SPARE_BITS).to_be_bytes());
        out[14..16].copy_from_slice(&(self.count << SPARE_BITS).to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: [u8; HEADER] = [
        0x31, 0xe2, 0x12, 0x34, 0xde, 0xad, 0xbe, 0xef, 0x05, 0x68, 0, 0, 0xff, 0x00, 0x01, 0x40,
    ];

    #[test]
    fn each_field_has_its_place() {
        let header = Header {
            recovery: Recovery {
                flags: 0x31,
                marker_and_type: 0xe2,
                timestamp: 0xdead_beef,
                length: 1384,
            },
            base: 0x1234,
            offset: 1020,
            count: 5,
        };

        let mut written = [0xff; HEADER];
        header.write(&mut written);
        assert_eq!(written, BYTES);
        assert_eq!(Header::parse(&BYTES), Some((header, &[][..])));
    }

    #[test]
    fn other_headers_are_refused() {
        assert_eq!(Header::parse(&BYTES[..HEADER - 1]), None);

        for (at, byte) in [(0, 0x80), (0, 0x40), (11, 1), (12, 0), (13, 1), (15, 1)] {
            let mut bytes = BYTES;
            bytes[at] = byte;
            assert_eq!(Header::parse(&bytes), None, "{byte:#x} at {at}");
        }

        // A row of ten in ST 2022-1.
        let older = [0, 7, 0, 0, 0x80, 0, 0, 0, 0, 0, 0, 0, 0x40, 1, 10, 0];
        assert_eq!(Header::parse(&older), None);
    }
}
