//! The payload of ancillary data (RFC 8331 §2.1).

use super::{be16, be32};
use crate::media::{AncPacket, Field};

pub const HEADER: usize = 8;

/// The bytes that a packet of this many 10-bit words takes, with its location and padding.
pub fn packet_bytes(words: usize) -> usize {
    4 + (words * 10).div_ceil(32) * 4
}

/// Whether a payload that starts with `head` states its own `length`, and a count to go with it. Video with one
/// row header has the same length in the same place.
pub fn is_plausible(head: &[u8], length: usize) -> bool {
    let Some(&[_, _, _, _, count, field, 0, 0]) = head.first_chunk() else {
        return false;
    };
    let stated = usize::from(be16(head, 2));
    stated + HEADER == length
        && field & 0x3f == 0
        && (12 * usize::from(count)..=packet_bytes(259) * usize::from(count)).contains(&stated)
}

/// Fills `out`, which has room for exactly the header and these packets.
pub fn write<'a>(
    sequence_high: u16,
    field: Field,
    packets: impl Iterator<Item = &'a AncPacket>,
    out: &mut [u8],
) {
    out.fill(0);
    let (header, mut rest) = out.split_at_mut(HEADER);
    header[0..2].copy_from_slice(&sequence_high.to_be_bytes());
    header[2..4].copy_from_slice(&(rest.len() as u16).to_be_bytes());
    header[5] = match field {
        Field::None => 0,
        Field::First => 0x80,
        Field::Second => 0xc0,
    };
    for packet in packets {
        header[4] += 1;
        let (bytes, later) = rest.split_at_mut(packet_bytes(packet.words.len()));
        rest = later;
        let location = u32::from(packet.chroma) << 31
            | u32::from(packet.line & 0x7ff) << 20
            | u32::from(packet.offset & 0xfff) << 8
            | packet.stream.map_or(0, |stream| u32::from(0x80 | stream));
        bytes[..4].copy_from_slice(&location.to_be_bytes());
        for (index, word) in packet.words.iter().enumerate() {
            let (at, [high, low]) = (
                4 + index * 10 / 8,
                ((word & 0x3ff) << (6 - index * 10 % 8)).to_be_bytes(),
            );
            bytes[at] |= high;
            bytes[at + 1] |= low;
        }
    }
}

/// A payload that holds as many packets as it says.
#[derive(Debug, Clone, Copy)]
pub struct Payload<'a> {
    pub sequence_high: u16,
    field: Field,
    count: usize,
    body: &'a [u8],
}

impl<'a> Payload<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let (header, body) = payload.split_at_checked(HEADER)?;
        let field = [
            Some(Field::None),
            None,
            Some(Field::First),
            Some(Field::Second),
        ][usize::from(header[5] >> 6)]?;
        let body = body.get(..be16(header, 2).into())?;
        let parsed = Self {
            sequence_high: be16(header, 0),
            field,
            count: header[4].into(),
            body,
        };
        (parsed.extents().count() == parsed.count).then_some(parsed)
    }

    /// Each packet's bytes and number of words.
    fn extents(&self) -> impl Iterator<Item = (&'a [u8], usize)> + use<'a> {
        let mut rest = self.body;
        (0..self.count).map_while(move |_| {
            let words = 4 + usize::from(word(rest.get(..8)?, 2) as u8);
            Some((rest.split_off(..packet_bytes(words))?, words))
        })
    }

    pub fn packets(&self) -> impl Iterator<Item = AncPacket> {
        self.extents().map(|(bytes, words)| {
            let location = be32(bytes, 0);
            AncPacket {
                field: self.field,
                chroma: location >> 31 == 1,
                line: (location >> 20) as u16 & 0x7ff,
                offset: (location >> 8) as u16 & 0xfff,
                stream: (location & 0x80 != 0).then_some(location as u8 & 0x7f),
                words: (0..words).map(|index| word(bytes, index)).collect(),
            }
        })
    }
}

fn word(packet: &[u8], index: usize) -> u16 {
    be16(packet, 4 + index * 10 / 8) >> (6 - index * 10 % 8) & 0x3ff
}
