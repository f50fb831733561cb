//! What an ancillary flow carries, and what is wrong with it.

use crate::media::Timecode;
use crate::wire::{rfc8331, rtp};
use std::collections::BTreeMap;

/// The most types that are listed.
const MAX_TYPES: usize = 256;

/// The type of an ancillary data packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AncillaryType {
    /// The data identifier.
    pub did: u8,
    /// The secondary data identifier.
    pub sdid: u8,
}

/// The timecodes at the two ends of a flow.
#[derive(Debug, Clone, Copy)]
pub struct TimecodeRange {
    /// The first timecode that arrived.
    pub first: Timecode,
    /// The last timecode that arrived.
    pub last: Timecode,
}

#[derive(Default)]
pub struct AncillaryAnalysis {
    /// Packets by DID and SDID.
    pub types: BTreeMap<AncillaryType, u64>,
    /// RTP packets that hold none.
    pub empty: u64,
    pub malformed: u64,
    pub bad_parity: u64,
    pub bad_checksums: u64,
    /// The first and the last.
    pub timecodes: Option<TimecodeRange>,
    /// A field that ends with no marker, or goes on after one.
    pub wrong_markers: u64,
    /// RTP packets by their two field bits.
    field_bits: [u64; 4],
    /// Field bits that change within a field, or do not between two.
    wrong_changes: u64,
    last: Option<(rtp::Header, usize)>,
}

impl AncillaryAnalysis {
    pub(super) fn packet(
        &mut self,
        &rtp::Packet {
            header, payload, ..
        }: &rtp::Packet,
        cut_short: bool,
    ) {
        let bits = payload
            .head()
            .get(5)
            .map_or(1, |byte| usize::from(byte >> 6));
        self.field_bits[bits] += 1;
        if let Some((last, its_bits)) = self
            .last
            .replace((header, bits))
            .filter(|last| last.0.sequence.wrapping_add(1) == header.sequence)
        {
            let new_field = header.timestamp != last.timestamp;
            self.wrong_markers += u64::from(new_field != last.marker);
            self.wrong_changes += u64::from(new_field == (bits == its_bits));
        }
        let Some(payload) = rfc8331::Payload::parse(payload.head()) else {
            return self.malformed += u64::from(!cut_short);
        };
        self.empty += u64::from(payload.packets().next().is_none());
        for packet in payload.packets() {
            let kind = AncillaryType {
                did: packet.did(),
                sdid: packet.sdid(),
            };
            if self.types.len() < MAX_TYPES || self.types.contains_key(&kind) {
                *self.types.entry(kind).or_default() += 1;
            }
            self.bad_parity += u64::from(!packet.parity_ok());
            self.bad_checksums += u64::from(!packet.checksum_ok());
            if let Some(timecode) = packet.timecode() {
                self.timecodes
                    .get_or_insert(TimecodeRange {
                        first: timecode,
                        last: timecode,
                    })
                    .last = timecode;
            }
        }
    }

    pub fn is_interlaced(&self) -> bool {
        self.field_bits[2] + self.field_bits[3] > self.field_bits[0]
    }

    /// Field bits that do not go with the scan, or with the packet before.
    pub fn wrong_fields(&self) -> u64 {
        let [progressive, invalid, first, second] = self.field_bits;
        invalid
            + if self.is_interlaced() {
                progressive + self.wrong_changes
            } else {
                first + second
            }
    }
}

impl AncillaryType {
    pub fn name(self) -> Option<&'static str> {
        Some(match (self.did, self.sdid) {
            (0x41, 0x01) => "payload id",
            (0x41, 0x05) => "AFD",
            (0x41, 0x07) => "SCTE-104",
            (0x43, 0x02) => "OP-47",
            (0x60, 0x60) => "timecode",
            (0x61, 0x01) => "CEA-708",
            (0x61, 0x02) => "CEA-608",
            _ => return None,
        })
    }
}
