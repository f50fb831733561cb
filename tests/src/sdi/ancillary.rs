//! Ancillary packets (ST 291), and the spaces of a line that hold them.

use super::raster::Raster;
use super::words::{BLANK, nine_bits, with_parity};

/// The words that open every packet.
pub(super) const FLAG: [u16; 3] = [0, 0x3FF, 0x3FF];
/// DID and SDID of the payload id.
pub(super) const PAYLOAD_ID: [u8; 2] = [0x41, 0x01];

/// A part of a line that can hold packets. SD has one stream, which counts as luma.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Space {
    HorizontalChroma,
    HorizontalLuma,
    VerticalChroma,
    VerticalLuma,
}

impl Space {
    /// The spaces that a line has.
    pub(super) fn of_line(raster: &Raster, line: usize) -> Vec<Self> {
        let mut spaces = vec![Self::HorizontalChroma, Self::HorizontalLuma];
        if raster.row(line).is_none() {
            spaces.extend([Self::VerticalChroma, Self::VerticalLuma]);
        }
        spaces.retain(|space| !(raster.is_sd() && space.is_chroma()));
        spaces
    }

    pub fn is_chroma(self) -> bool {
        matches!(self, Self::HorizontalChroma | Self::VerticalChroma)
    }

    pub fn is_horizontal(self) -> bool {
        matches!(self, Self::HorizontalChroma | Self::HorizontalLuma)
    }

    /// The place in a line of each of its words.
    pub(super) fn places(self, raster: &Raster) -> impl Iterator<Item = usize> + use<> {
        let both = if self.is_horizontal() {
            raster.horizontal_start()..raster.sav_start()
        } else {
            raster.active_start()..raster.line_words()
        };
        if raster.is_sd() {
            both.step_by(1)
        } else {
            (both.start + usize::from(!self.is_chroma())..both.end).step_by(2)
        }
    }
}

/// One packet, and where it lies.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Anc {
    pub line: usize,
    pub space: Space,
    /// DID, SDID or DBN, the count, the user words and the checksum.
    pub words: Vec<u16>,
}

impl Anc {
    /// Makes a packet whose user words are bytes with parity.
    pub fn of_bytes(line: usize, space: Space, ids: [u8; 2], bytes: &[u8]) -> Self {
        let user: Vec<u16> = bytes.iter().copied().map(with_parity).collect();
        Self::of_words(line, space, ids, &user)
    }

    pub(super) fn of_words(line: usize, space: Space, [did, sdid]: [u8; 2], user: &[u16]) -> Self {
        let mut words = [did, sdid, user.len() as u8].map(with_parity).to_vec();
        words.extend(user);
        words.push(nine_bits(words.iter().map(|&word| u32::from(word)).sum()));
        Self { line, space, words }
    }

    /// DID, and SDID or DBN.
    pub fn ids(&self) -> [u8; 2] {
        [self.words[0] as u8, self.words[1] as u8]
    }

    pub fn user_words(&self) -> &[u16] {
        &self.words[3..self.words.len() - 1]
    }

    /// The user words as bytes, each of which must have its parity.
    pub fn bytes(&self) -> Vec<u8> {
        let byte = |&word: &u16| {
            assert_eq!(word, with_parity(word as u8), "parity in {self:x?}");
            word as u8
        };
        self.user_words().iter().map(byte).collect()
    }
}

/// Writes packets into one space of a line, with no gaps, from its start.
pub(super) fn write_space(raster: &Raster, space: Space, packets: &[Anc], line: &mut [u16]) {
    let mut places = space.places(raster);
    for packet in packets.iter().filter(|packet| packet.space == space) {
        for &word in FLAG.iter().chain(&packet.words) {
            line[places.next().expect("room in the line")] = word;
        }
    }
}

/// Reads the packets of one space. They must be sound, and only blanking may follow them.
pub(super) fn read_space(raster: &Raster, space: Space, number: usize, line: &[u16]) -> Vec<Anc> {
    let words: Vec<u16> = space.places(raster).map(|place| line[place]).collect();
    let mut packets = Vec::new();
    let mut at = 0;
    while words[at..].starts_with(&FLAG) {
        let found = &words[at + 3..][..4 + usize::from(words[at + 5] as u8)];
        let ids = [found[0] as u8, found[1] as u8];
        let packet = Anc::of_words(number, space, ids, &found[3..found.len() - 1]);
        assert_eq!(found, packet.words, "parity or checksum on line {number}");

        at += FLAG.len() + found.len();
        packets.push(packet);
    }

    for place in space.places(raster).skip(at) {
        assert!(
            line[place] == BLANK[place % 2],
            "word {place} of line {number} is not blank"
        );
    }
    packets
}
