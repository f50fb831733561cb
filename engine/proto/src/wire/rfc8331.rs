//! The payload of ancillary data (RFC 8331 §2.1).
//!
//! The payload header is followed by that many ancillary packets. Each is a 32-bit location, then
//! its 10-bit words with no gaps, then zeros up to a 32-bit boundary. The widths in bits are:
//!
//! ```text
//! header:   | upper sequence 16 | length 16 | count 8 | field 2 | zeros 22 |
//! location: | chroma 1 | line 11 | horizontal offset 12 | has stream 1 | stream 7 |
//! ```

use super::big_endian::{be16, be32};
use crate::media::{AncPacket, Field};

/// The size of the payload header.
pub const HEADER: usize = 8;

const LOCATION_BYTES: usize = 4;
const WORD_BITS: usize = 10;
const WORD_MASK: u16 = 0x3ff;
/// The data count is a packet's third word, after DID and SDID.
const DATA_COUNT_WORD: usize = 2;

// The values of the header's field bits. The fourth is invalid.
const NO_FIELD: u8 = 0b00;
const FIRST_FIELD: u8 = 0b10;
const SECOND_FIELD: u8 = 0b11;

// The fields of a location.
const LINE_MASK: u16 = 0x7ff;
const OFFSET_MASK: u16 = 0xfff;
const HAS_STREAM: u8 = 0x80;

/// The bytes that a packet of this many 10-bit words takes, with its location and padding.
pub fn packet_bytes(words: usize) -> usize {
    LOCATION_BYTES + (words * WORD_BITS).div_ceil(32) * 4
}

/// Whether a payload that starts with `head` states its own `length`, and a count to go with it.
///
/// The length alone would not do: video with one row header has the same length in the same place.
pub fn is_plausible(head: &[u8], length: usize) -> bool {
    let Some(&[_, _, _, _, count, field, 0, 0]) = head.first_chunk() else {
        return false;
    };

    let stated = usize::from(be16(head, 2));
    let least = packet_bytes(AncPacket::MIN_WORDS) * usize::from(count);
    let most = packet_bytes(AncPacket::MAX_WORDS) * usize::from(count);
    let reserved_bits = field & 0x3f;
    stated + HEADER == length && reserved_bits == 0 && (least..=most).contains(&stated)
}

/// Fills `out`, which has room for exactly the header and these packets.
pub fn write<'a>(
    sequence_high: u16,
    field: Field,
    packets: impl Iterator<Item = &'a AncPacket>,
    out: &mut [u8],
) {
    let field_bits = match field {
        Field::None => NO_FIELD,
        Field::First => FIRST_FIELD,
        Field::Second => SECOND_FIELD,
    };

    out.fill(0);
    let (header, mut rest) = out.split_at_mut(HEADER);
    header[0..2].copy_from_slice(&sequence_high.to_be_bytes());
    header[2..4].copy_from_slice(&(rest.len() as u16).to_be_bytes());
    header[5] = field_bits << 6;

    for packet in packets {
        let (bytes, later) = rest.split_at_mut(packet_bytes(packet.words.len()));
        write_packet(packet, bytes);
        rest = later;
        header[4] += 1;
    }
}

/// Writes one packet into bytes that are zero.
fn write_packet(packet: &AncPacket, bytes: &mut [u8]) {
    let location = u32::from(packet.chroma) << 31
        | u32::from(packet.line & LINE_MASK) << 20
        | u32::from(packet.offset & OFFSET_MASK) << 8
        | packet
            .stream
            .map_or(0, |stream| u32::from(HAS_STREAM | stream));
    bytes[..LOCATION_BYTES].copy_from_slice(&location.to_be_bytes());

    for (index, word) in packet.words.iter().enumerate() {
        let WordPlace { at, shift } = WordPlace::of(index);
        let [high, low] = ((word & WORD_MASK) << shift).to_be_bytes();
        bytes[at] |= high;
        bytes[at + 1] |= low;
    }
}

/// A payload that holds as many packets as it says.
#[derive(Debug, Clone, Copy)]
pub struct Payload<'a> {
    /// The upper 16 bits of the RTP packet's sequence number.
    pub sequence_high: u16,
    /// The field that its packets belong to.
    pub field: Field,
    count: usize,
    body: &'a [u8],
}

impl<'a> Payload<'a> {
    /// Reads an RTP payload. It is `None` if that is cut short, or its field bits are invalid.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let (header, body) = payload.split_at_checked(HEADER)?;
        let field = match header[5] >> 6 {
            NO_FIELD => Field::None,
            FIRST_FIELD => Field::First,
            SECOND_FIELD => Field::Second,
            _ => return None,
        };

        let parsed = Self {
            sequence_high: be16(header, 0),
            field,
            count: header[4].into(),
            body: body.get(..be16(header, 2).into())?,
        };
        if parsed.packet_slices().count() != parsed.count {
            return None;
        }
        Some(parsed)
    }

    /// Each packet's bytes. It ends early at a packet that the body has no room for.
    fn packet_slices(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut rest = self.body;
        (0..self.count).map_while(move |_| {
            // The data count ends within the first eight bytes.
            let words = word_count(rest.get(..8)?);
            rest.split_off(..packet_bytes(words))
        })
    }

    /// The ancillary packets, with their words as they came. Parity and checksums are not checked.
    pub fn packets(&self) -> impl Iterator<Item = AncPacket> {
        self.packet_slices().map(|bytes| {
            let location = be32(bytes, 0);
            let stream = location as u8;
            AncPacket {
                field: self.field,
                chroma: location >> 31 == 1,
                line: (location >> 20) as u16 & LINE_MASK,
                offset: (location >> 8) as u16 & OFFSET_MASK,
                stream: (stream & HAS_STREAM != 0).then_some(stream & !HAS_STREAM),
                words: (0..word_count(bytes))
                    .map(|index| word(bytes, index))
                    .collect(),
            }
        })
    }
}

/// Where a 10-bit word lies in a packet. It starts on an even bit, so two bytes always hold it.
struct WordPlace {
    /// The first of the two bytes.
    at: usize,
    /// The bits of the second byte that come after the word.
    shift: usize,
}

impl WordPlace {
    fn of(index: usize) -> Self {
        let bit = index * WORD_BITS;
        Self {
            at: LOCATION_BYTES + bit / 8,
            shift: 16 - WORD_BITS - bit % 8,
        }
    }
}

fn word(packet: &[u8], index: usize) -> u16 {
    let WordPlace { at, shift } = WordPlace::of(index);
    be16(packet, at) >> shift & WORD_MASK
}

/// The words of a packet, from its DID to its checksum.
fn word_count(packet: &[u8]) -> usize {
    let user_words = word(packet, DATA_COUNT_WORD) as u8;
    AncPacket::MIN_WORDS + usize::from(user_words)
}
