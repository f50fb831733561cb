//! How a frame's audio and ancillary data, its "extras", lie in their shared memory file.
//!
//! First come the audio samples, interleaved, in 32 bits each. Then come the ancillary packets, in
//! 16-bit words. All are in the machine's own byte order. Each packet is:
//!
//! | word | holds |
//! |---|---|
//! | 0 | bit 0: it is in the chroma channel; above that, its field: none (0), first or second |
//! | 1 | its line |
//! | 2 | its horizontal offset |
//! | 3 | its data stream, or all ones for none |
//! | 4 | how many words follow |
//! | 5… | its 10-bit words, from DID to checksum |

use grainline_proto::media::{AncPacket, Ancillary, Field};
use std::ops::RangeInclusive;

const HEADER_WORDS: usize = 5;
/// DID, SDID, data count and checksum, with up to 255 words of user data.
const PACKET_WORDS: RangeInclusive<u16> = 4..=259;
const CHROMA: u16 = 1;
const FIELD_SHIFT: u32 = 1;
const NO_STREAM: u16 = u16::MAX;
const STREAM_MASK: u8 = 0x7f;
const WORD_MASK: u16 = 0x3ff;

/// The words that stand for a frame's ancillary packets.
pub fn encode_ancillary(ancillary: &Ancillary) -> Vec<u16> {
    let mut words = Vec::new();
    for packet in &ancillary.packets {
        let field: u16 = match packet.field {
            Field::None => 0,
            Field::First => 1,
            Field::Second => 2,
        };
        words.extend([
            field << FIELD_SHIFT | u16::from(packet.chroma),
            packet.line,
            packet.offset,
            packet.stream.map_or(NO_STREAM, u16::from),
            packet.words.len() as u16,
        ]);
        words.extend_from_slice(&packet.words);
    }
    words
}

/// Reads packets up to the first that is malformed. Another process wrote the words, so every
/// value is forced into its range.
pub fn decode_ancillary(mut words: &[u16]) -> Ancillary {
    let mut ancillary = Ancillary::default();
    while let Some(&[flags, line, offset, stream, count]) = words.split_off(..HEADER_WORDS)
        && PACKET_WORDS.contains(&count)
        && let Some(packet_words) = words.split_off(..usize::from(count))
    {
        let field = match (flags >> FIELD_SHIFT) % 3 {
            0 => Field::None,
            1 => Field::First,
            _ => Field::Second,
        };
        ancillary.add(AncPacket {
            field,
            chroma: flags & CHROMA != 0,
            line,
            offset,
            stream: u8::try_from(stream).ok().map(|stream| stream & STREAM_MASK),
            words: packet_words.iter().map(|word| word & WORD_MASK).collect(),
        });
    }
    ancillary
}
