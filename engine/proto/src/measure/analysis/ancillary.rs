//! What a flow of ancillary data (ST 2110-40, RFC 8331) carries, and what is wrong with it.

use super::timeline::{Fault, Timeline};
use crate::media::{AncPacket, TaiTime, Timecode};
use crate::wire::{rfc8331, rtp};
use std::collections::BTreeMap;

/// The most types that are listed.
const MAX_TYPES: usize = 256;
/// The byte of the payload header whose top two bits name the field.
const FIELD_BYTE: usize = 5;

/// The type of an ancillary data packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AncillaryType {
    /// The data identifier.
    pub did: u8,
    /// The secondary data identifier. It is zero for type 1, which has a block number in its place.
    pub sdid: u8,
}

impl AncillaryType {
    /// Returns whether it is of type 1 in ST 291-1, which the data identifier alone names.
    pub fn has_block_numbers(self) -> bool {
        self.did >= 0x80
    }

    /// Returns the name of a well-known type.
    pub fn name(self) -> Option<&'static str> {
        Some(match (self.did, self.sdid) {
            (0x41, 0x01) => "payload id",
            (0x41, 0x05) => "AFD",
            (0x41, 0x07) => "SCTE-104",
            (0x43, 0x02) => "OP-47",
            (0x60, 0x60) => "timecode",
            (0x61, 0x01) => "CEA-708",
            (0x61, 0x02) => "CEA-608",
            (0x80, _) => "marked for deletion",
            (0xa4..=0xa7 | 0xe4..=0xe7 | 0xf8..=0xff, _) => "embedded audio",
            (0xa0..=0xa3 | 0xe0..=0xe3 | 0xec..=0xef, _) => "embedded audio control",
            (0xf4, _) => "error detection",
            _ => return None,
        })
    }
}

/// The timecodes at the two ends of a flow.
#[derive(Debug, Clone, Copy)]
pub struct TimecodeRange {
    /// The first timecode that arrived.
    pub first: Timecode,
    /// The last timecode that arrived.
    pub last: Timecode,
}

/// What the two F bits of a payload header say (RFC 8331 §2.1).
#[derive(Clone, Copy, PartialEq, Eq)]
enum FieldBits {
    Progressive,
    Invalid,
    First,
    Second,
}

impl FieldBits {
    fn of(payload: &[u8]) -> Self {
        match payload.get(FIELD_BYTE).map(|byte| byte >> 6) {
            Some(0b00) => Self::Progressive,
            Some(0b10) => Self::First,
            Some(0b11) => Self::Second,
            _ => Self::Invalid,
        }
    }
}

/// RTP packets, counted by their F bits.
#[derive(Default)]
struct FieldCounts {
    progressive: u64,
    interlaced: u64,
    invalid: u64,
}

#[derive(Clone, Copy)]
struct LastPacket {
    header: rtp::Header,
    field: FieldBits,
}

/// The contents and the faults of a flow of ancillary data.
#[derive(Default)]
pub struct AncillaryAnalysis {
    /// The number of ancillary data packets of each type.
    pub types: BTreeMap<AncillaryType, u64>,
    /// The RTP packets that hold no ancillary data packet.
    pub empty: u64,
    /// The RTP packets whose payload cannot be read, although all of it was captured.
    pub malformed: u64,
    /// The ancillary data packets with a wrong parity bit.
    pub bad_parity: u64,
    /// The ancillary data packets with a wrong checksum.
    pub bad_checksums: u64,
    /// The first and the last timecode, if the flow carries any.
    pub timecodes: Option<TimecodeRange>,
    /// The fields that end with no marker, or go on after one.
    pub wrong_markers: u64,
    fields: FieldCounts,
    /// The times that the F bits changed within a field, or did not between two.
    wrong_changes: u64,
    last: Option<LastPacket>,
    /// When the errors came.
    pub(super) timeline: Timeline,
}

impl AncillaryAnalysis {
    /// Takes in one RTP packet. `cut_short` says that the capture lacks its end.
    pub(super) fn packet(&mut self, packet: &rtp::Packet, cut_short: bool, time: TaiTime) {
        let errors_before = self.errors();
        let bytes = packet.payload.head();
        self.check_field(packet.header, FieldBits::of(bytes));

        match rfc8331::Payload::parse(bytes) {
            Some(payload) => self.check_contents(&payload),
            None => self.malformed += u64::from(!cut_short),
        }

        let errors = self.errors().saturating_sub(errors_before);
        if errors > 0 {
            self.timeline
                .record(Fault::AncillaryError, time, errors as i64);
        }
    }

    fn errors(&self) -> u64 {
        self.malformed
            + self.bad_parity
            + self.bad_checksums
            + self.wrong_markers
            + self.wrong_fields()
    }

    /// Checks the marker and the F bits against those of the packet before.
    fn check_field(&mut self, header: rtp::Header, field: FieldBits) {
        match field {
            FieldBits::Progressive => self.fields.progressive += 1,
            FieldBits::First | FieldBits::Second => self.fields.interlaced += 1,
            FieldBits::Invalid => self.fields.invalid += 1,
        }

        // Nothing can be said across a lost packet.
        if let Some(last) = self.last
            && last.header.sequence.wrapping_add(1) == header.sequence
        {
            let is_new_field = header.timestamp != last.header.timestamp;
            let bits_changed = field != last.field;
            self.wrong_markers += u64::from(is_new_field != last.header.marker);
            self.wrong_changes += u64::from(is_new_field != bits_changed);
        }
        self.last = Some(LastPacket { header, field });
    }

    fn check_contents(&mut self, payload: &rfc8331::Payload) {
        self.empty += u64::from(payload.packets().next().is_none());

        for packet in payload.packets() {
            self.check_packet(&packet);
        }
    }

    /// Takes in one ancillary data packet.
    pub(super) fn check_packet(&mut self, packet: &AncPacket) {
        let mut kind = AncillaryType {
            did: packet.did(),
            sdid: packet.sdid(),
        };
        if kind.has_block_numbers() {
            kind.sdid = 0;
        }
        if self.types.len() < MAX_TYPES || self.types.contains_key(&kind) {
            *self.types.entry(kind).or_default() += 1;
        }

        self.bad_parity += u64::from(!packet.parity_ok());
        self.bad_checksums += u64::from(!packet.checksum_ok());

        if let Some(last) = packet.timecode() {
            let first = self.timecodes.map_or(last, |range| range.first);
            self.timecodes = Some(TimecodeRange { first, last });
        }
    }

    /// Returns whether more packets name a field than say that the scan is progressive.
    pub fn is_interlaced(&self) -> bool {
        self.fields.interlaced > self.fields.progressive
    }

    /// Counts the packets whose F bits do not go with the scan, or with the packet before.
    pub fn wrong_fields(&self) -> u64 {
        let out_of_place = if self.is_interlaced() {
            self.fields.progressive + self.wrong_changes
        } else {
            self.fields.interlaced
        };
        self.fields.invalid + out_of_place
    }
}
