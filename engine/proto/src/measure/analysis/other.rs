//! Telling the RTP payloads that a survey does not describe: ST 2022-6, ST 2022-5 and JPEG XS.

use super::sdi::RepairAnalysis;
use crate::sdi::FormatCodes;
use crate::wire::st2022_6;

/// The bytes of an RFC 9134 payload header, and of the marker that may follow it.
const JPEG_XS_SIGNS: usize = 6;
/// The bit of the RFC 9134 payload header that is set in the last packet of a unit.
const JPEG_XS_LAST: u32 = 1 << 29;
/// The bits of that header that count the packets of a unit.
const JPEG_XS_COUNTER: u32 = 0x7ff;
/// The marker that starts a JPEG XS codestream.
const JPEG_XS_START: [u8; 2] = [0xff, 0x10];

/// A payload format that was recognised.
pub(super) enum Recognised {
    Sdi(FormatCodes),
    Repair(RepairAnalysis),
    JpegXs,
}

/// Counts how many of a flow's RTP payloads look like each format.
#[derive(Default)]
pub(super) struct Signs {
    packets: u64,
    /// The payloads that have the header and the length of ST 2022-6.
    sdi_packets: u64,
    /// The format that most of those name, and by how many votes it leads.
    sdi_format: FormatCodes,
    sdi_lead: i64,
    /// The payloads that look like FEC for ST 2022-6, and the last of them.
    repair_packets: u64,
    repair: Option<RepairAnalysis>,
    /// The payloads whose first word counts on from the one before, as that of RFC 9134 does.
    counting_packets: u64,
    last_word: u32,
    /// Whether a payload has begun with JPEG XS's video support box, or its first marker.
    has_jpeg_xs_start: bool,
}

impl Signs {
    /// Takes in the start of a payload that had `length` bytes when it was sent.
    pub fn packet(&mut self, payload: &[u8], length: usize) {
        self.packets += 1;
        if let Some(header) = st2022_6::Header::parse(payload, length) {
            self.sdi_packets += 1;
            self.vote_for(header.codes);
        }
        if let Some(repair) = RepairAnalysis::of_packet(payload, length) {
            self.repair_packets += 1;
            self.repair = Some(repair);
        }

        let Some(header) = payload.first_chunk::<JPEG_XS_SIGNS>() else {
            return;
        };
        let word = u32::from_be_bytes([header[0], header[1], header[2], header[3]]);
        let counts_on = word.wrapping_sub(self.last_word) & !JPEG_XS_LAST == 1;
        self.counting_packets += u64::from(counts_on);
        self.last_word = word;

        let starts_unit = word & JPEG_XS_COUNTER == 0;
        self.has_jpeg_xs_start |=
            starts_unit && (payload.get(8..12) == Some(b"jpvs") || header[4..6] == JPEG_XS_START);
    }

    /// Keeps the format that has a majority, if any has (the vote of Boyer and Moore).
    fn vote_for(&mut self, codes: FormatCodes) {
        if self.sdi_lead == 0 {
            self.sdi_format = codes;
        }
        self.sdi_lead += if codes == self.sdi_format { 1 } else { -1 };
    }

    /// Names the format, if nine payloads in ten look like ST 2022-6 or -5, or half like JPEG XS.
    pub fn recognised(&self) -> Option<Recognised> {
        let is_nearly_all = |count: u64| count > 0 && count * 10 >= self.packets * 9;
        if is_nearly_all(self.sdi_packets) {
            Some(Recognised::Sdi(self.sdi_format))
        } else if is_nearly_all(self.repair_packets) {
            self.repair.map(Recognised::Repair)
        } else if self.has_jpeg_xs_start && self.counting_packets * 2 >= self.packets {
            Some(Recognised::JpegXs)
        } else {
            None
        }
    }
}
