//! A frame's ancillary data as an ANC frame element (ST 436).
//!
//! The element is a count of packets, and then each packet: its line, its wrapping type, its sample
//! coding, the number of its samples, and an array of bytes that holds them.
//!
//! ST 436 has no place for a packet's horizontal offset or its data stream. So a fill item follows
//! the element, which others skip, with a [`Placement`] for each packet.

use super::klv::{FILL, KEY_AND_LENGTH, Label, key_and_length, value_of};
use grainline_proto::media::{AncPacket, Field, MAX_ANC_PACKETS, Scan};

/// The line, the wrapping type, the sample coding, the sample count and the array's own header.
const PACKET_HEADER_BYTES: usize = 14;
/// Three 10-bit samples go in four bytes.
const MAX_PAYLOAD_BYTES: usize = AncPacket::MAX_WORDS.div_ceil(3) * 4;
const PLACEMENT_BYTES: usize = 5;

/// The most bytes that [`encode`] appends.
pub const MAX_BYTES: usize = 2 * KEY_AND_LENGTH
    + size_of::<u16>()
    + MAX_ANC_PACKETS * (PACKET_HEADER_BYTES + MAX_PAYLOAD_BYTES + PLACEMENT_BYTES);

// Wrapping types.
const VANC_FRAME: u8 = 1;
const VANC_FIELD_1: u8 = 2;
const VANC_FIELD_2: u8 = 3;
const VANC_PROGRESSIVE: u8 = 4;
/// Added to any of those, for a packet in the horizontal blanking.
const HANC: u8 = 0x10;
/// The horizontal offset that means "in the horizontal blanking" (RFC 8331 §2.1).
const HANC_OFFSET: u16 = 0xffe;

// Sample codings.
const LUMA_8_BIT: u8 = 4;
const CHROMA_8_BIT: u8 = 5;
const LUMA_10_BIT: u8 = 7;
const CHROMA_10_BIT: u8 = 8;

/// The DID of captions (ST 334-1).
const CAPTION_DID: u8 = 0x61;

/// What ST 436 does not say of a packet.
struct Placement {
    /// Its place among the frame's packets, as they came.
    index: u8,
    offset: u16,
    stream: Option<u8>,
}

impl Placement {
    fn encode(&self) -> [u8; PLACEMENT_BYTES] {
        let [high, low] = self.offset.to_be_bytes();
        let has_stream = u8::from(self.stream.is_some());
        [self.index, high, low, has_stream, self.stream.unwrap_or(0)]
    }

    fn decode([index, high, low, has_stream, stream]: [u8; PLACEMENT_BYTES]) -> Self {
        Self {
            index,
            offset: u16::from_be_bytes([high, low]),
            stream: (has_stream != 0).then_some(stream),
        }
    }
}

/// Appends the element and its placements, for up to [`MAX_ANC_PACKETS`] of `packets`.
pub fn encode(key: Label, packets: &[AncPacket], scan: Scan, bytes: &mut Vec<u8>) {
    let mut ordered: Vec<_> = packets.iter().take(MAX_ANC_PACKETS).enumerate().collect();
    // FFmpeg finds captions only in an element's first packet.
    ordered.sort_by_key(|(_, packet)| packet.did() != CAPTION_DID);

    let mut element = (ordered.len() as u16).to_be_bytes().to_vec();
    let mut placements = Vec::new();
    for (index, packet) in ordered {
        encode_packet(packet, scan, &mut element);
        let placement = Placement {
            index: index as u8,
            offset: packet.offset,
            stream: packet.stream,
        };
        placements.extend(placement.encode());
    }

    for (key, value) in [(key, element), (FILL, placements)] {
        bytes.extend(key_and_length(key, value.len()));
        bytes.extend(value);
    }
}

/// Most readers take only 8-bit samples, so ten bits are kept just where eight would lose some.
fn encode_packet(packet: &AncPacket, scan: Scan, bytes: &mut Vec<u8>) {
    let data: Vec<u8> = packet.data().collect();
    let is_8_bit = packet.words == AncPacket::new(packet.did(), packet.sdid(), 0, &data).words;

    let mut payload = Vec::new();
    let mut samples = packet.words.len();
    if is_8_bit {
        // The checksum follows from the rest.
        samples -= 1;
        payload.extend(packet.words[..samples].iter().map(|&word| word as u8));
        payload.resize(samples.next_multiple_of(4), 0);
    } else {
        for words in packet.words.chunks(3) {
            let shifted = words.iter().zip([22, 12, 2]);
            let packed = shifted.fold(0, |all, (&word, shift)| all | u32::from(word) << shift);
            payload.extend(packed.to_be_bytes());
        }
    }

    let coding = match (is_8_bit, packet.chroma) {
        (true, false) => LUMA_8_BIT,
        (true, true) => CHROMA_8_BIT,
        (false, false) => LUMA_10_BIT,
        (false, true) => CHROMA_10_BIT,
    };
    bytes.extend(packet.line.to_be_bytes());
    bytes.extend([wrapping_type(packet, scan), coding]);
    bytes.extend((samples as u16).to_be_bytes());
    bytes.extend((payload.len() as u32).to_be_bytes());
    bytes.extend(1u32.to_be_bytes());
    bytes.extend(payload);
}

fn wrapping_type(packet: &AncPacket, scan: Scan) -> u8 {
    let vertical = match packet.field {
        Field::First => VANC_FIELD_1,
        Field::Second => VANC_FIELD_2,
        Field::None if scan == Scan::Progressive => VANC_PROGRESSIVE,
        Field::None => VANC_FRAME,
    };
    if packet.offset == HANC_OFFSET {
        HANC | vertical
    } else {
        vertical
    }
}

/// The packets that [`encode`] put at the start of `bytes`, or `None` if they are damaged.
pub fn decode(bytes: &[u8]) -> Option<Vec<AncPacket>> {
    let element = value_of(bytes)?;
    let placements = value_of(&bytes[KEY_AND_LENGTH + element.len()..])?;
    let (count, mut rest) = element.split_first_chunk()?;
    if placements.len() != usize::from(u16::from_be_bytes(*count)) * PLACEMENT_BYTES {
        return None;
    }

    let mut packets = Vec::new();
    for placement in placements.chunks_exact(PLACEMENT_BYTES) {
        let placement = Placement::decode(placement.try_into().ok()?);
        let packet = AncPacket {
            offset: placement.offset,
            stream: placement.stream,
            ..decode_packet(&mut rest)?
        };
        packets.push((placement.index, packet));
    }

    packets.sort_by_key(|(index, _)| *index);
    Some(packets.into_iter().map(|(_, packet)| packet).collect())
}

/// Takes one packet off the start of `bytes`.
fn decode_packet(bytes: &mut &[u8]) -> Option<AncPacket> {
    let header = bytes.split_off(..PACKET_HEADER_BYTES)?;
    let line = u16::from_be_bytes([header[0], header[1]]);
    let wrapping_type = header[2];
    let coding = header[3];
    let samples = usize::from(u16::from_be_bytes([header[4], header[5]]));
    let payload_bytes = u32::from_be_bytes(*header[6..].first_chunk()?);
    let payload = bytes.split_off(..payload_bytes as usize)?;

    let mut packet = AncPacket::default();
    match (coding, payload.get(..samples)) {
        (LUMA_8_BIT | CHROMA_8_BIT, Some([did, sdid, _count, data @ ..])) => {
            packet = AncPacket::new(*did, *sdid, line, data);
        }
        (LUMA_10_BIT | CHROMA_10_BIT, _) => {
            for index in 0..samples {
                let packed = u32::from_be_bytes(*payload.get(index / 3 * 4..)?.first_chunk()?);
                let word = packed >> (22 - index % 3 * 10) & 0x3ff;
                packet.words.try_push(word as u16).ok()?;
            }
        }
        _ => return None,
    }

    let data_count = usize::from(*packet.words.get(2)? as u8);
    if packet.words.len() != AncPacket::MIN_WORDS + data_count {
        return None;
    }
    Some(AncPacket {
        field: match wrapping_type & !HANC {
            VANC_FIELD_1 => Field::First,
            VANC_FIELD_2 => Field::Second,
            _ => Field::None,
        },
        chroma: matches!(coding, CHROMA_8_BIT | CHROMA_10_BIT),
        line,
        ..packet
    })
}
