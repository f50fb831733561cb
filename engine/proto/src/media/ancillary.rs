//! ST 291 ancillary data packets: captions, AFD, timecode and the like.

use super::pool::Pool;
use super::timecode::Timecode;
use arrayvec::ArrayVec;

/// The most packets that one frame carries. Further ones are dropped and counted.
pub const MAX_ANC_PACKETS: usize = 128;

/// The words before the user data: DID, SDID and the data count.
const HEADER_WORDS: usize = 3;
/// The data count has eight bits.
const MAX_USER_WORDS: usize = 255;

/// Ancillary timecode (RP 188, ST 12-2).
const TIMECODE_DID: u8 = 0x60;
const TIMECODE_SDID: u8 = 0x60;
const TIMECODE_WORDS: usize = 16;

/// The active format description (ST 2016-3).
const AFD_DID: u8 = 0x41;
const AFD_SDID: u8 = 0x05;
const AFD_WORDS: usize = 8;
const AFD_LINE: u16 = 11;

/// The field of a frame that an ancillary packet belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Field {
    /// The video is progressive, or the field is not stated.
    #[default]
    None,
    /// The first field of an interlaced frame.
    First,
    /// The second field of an interlaced frame.
    Second,
}

/// Which of a signal's timecodes a packet holds. The values are its numbers in ST 12-2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimecodeKind {
    /// Linear timecode.
    Ltc = 0,
    /// The vertical interval timecode of the first field, or of a progressive frame.
    Vitc1 = 1,
    /// The vertical interval timecode of the second field.
    Vitc2 = 2,
}

impl TimecodeKind {
    /// The line that carries it in HD, as a rule.
    fn usual_line(self) -> u16 {
        match self {
            Self::Ltc => 10,
            Self::Vitc1 => 9,
            Self::Vitc2 => 571,
        }
    }

    fn field(self) -> Field {
        match self {
            Self::Ltc | Self::Vitc1 => Field::None,
            Self::Vitc2 => Field::Second,
        }
    }
}

/// One packet, with its 10-bit words kept as they came so that it can be passed on unchanged.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct AncPacket {
    /// The field that it belongs to.
    pub field: Field,
    /// Whether it lies in the colour-difference channel rather than in luma.
    pub chroma: bool,
    /// The SDI line that it lies on.
    pub line: u16,
    /// Its horizontal offset on that line, or [`AncPacket::ANY_OFFSET`].
    pub offset: u16,
    /// The data stream of a multi-stream link, if stated.
    pub stream: Option<u8>,
    /// DID, SDID, data count, the user words and the checksum.
    pub words: ArrayVec<u16, { AncPacket::MAX_WORDS }>,
}

impl AncPacket {
    /// The horizontal offset that means "anywhere on the line".
    pub const ANY_OFFSET: u16 = 0xfff;
    /// The words of a packet with no user data: its header and its checksum.
    pub const MIN_WORDS: usize = HEADER_WORDS + 1;
    /// The words of the longest packet.
    pub const MAX_WORDS: usize = Self::MIN_WORDS + MAX_USER_WORDS;

    /// Makes a packet of up to 255 user bytes, and adds the parity and the checksum.
    pub fn new(did: u8, sdid: u8, line: u16, data: &[u8]) -> Self {
        let data = &data[..data.len().min(MAX_USER_WORDS)];
        let header = [did, sdid, data.len() as u8];

        let mut words = ArrayVec::new();
        words.extend(header.iter().chain(data).copied().map(with_parity));
        words.push(checksum(&words));

        Self {
            line,
            offset: Self::ANY_OFFSET,
            words,
            ..Self::default()
        }
    }

    /// Makes an ancillary timecode packet, on the line that is usual in HD.
    ///
    /// Each of its 16 bytes has a nibble of the timecode in its top half. Bit 3 of the first eight
    /// spells the kind, lowest bit first.
    pub fn of_timecode(timecode: Timecode, kind: TimecodeKind) -> Self {
        let nibbles = timecode.bytes().map(|byte| [byte & 0x0f, byte >> 4]);

        let mut data = [0; TIMECODE_WORDS];
        for (index, nibble) in nibbles.as_flattened().iter().enumerate() {
            let kind_bit = (kind as u16 >> index) as u8 & 1;
            data[index] = nibble << 4 | kind_bit << 3;
        }

        Self {
            field: kind.field(),
            ..Self::new(TIMECODE_DID, TIMECODE_SDID, kind.usual_line(), &data)
        }
    }

    /// Makes an active format description (ST 2016-3) with no bar data.
    pub fn of_afd(code: u8, widescreen: bool) -> Self {
        let mut data = [0; AFD_WORDS];
        data[0] = (code & 0x0f) << 3 | u8::from(widescreen) << 2;
        Self::new(AFD_DID, AFD_SDID, AFD_LINE, &data)
    }

    /// Whether it is an active format description.
    pub fn is_afd(&self) -> bool {
        self.did() == AFD_DID && self.sdid() == AFD_SDID
    }

    /// Its data identifier, without the parity bits.
    pub fn did(&self) -> u8 {
        self.words[0] as u8
    }

    /// Its secondary data identifier, without the parity bits.
    pub fn sdid(&self) -> u8 {
        self.words[1] as u8
    }

    /// The user words without their top two bits.
    pub fn data(&self) -> impl ExactSizeIterator<Item = u8> {
        self.words[HEADER_WORDS..self.words.len() - 1]
            .iter()
            .map(|&word| word as u8)
    }

    /// Whether DID, SDID and count have the right parity. User words may use all ten bits.
    pub fn parity_ok(&self) -> bool {
        self.words[..HEADER_WORDS]
            .iter()
            .all(|&word| word == with_parity(word as u8))
    }

    /// Whether its last word is the checksum of the others.
    pub fn checksum_ok(&self) -> bool {
        self.words
            .split_last()
            .is_some_and(|(&sum, words)| sum == checksum(words))
    }

    /// Whether it has the identifiers and the length of ancillary timecode.
    pub fn is_timecode(&self) -> bool {
        self.did() == TIMECODE_DID
            && self.sdid() == TIMECODE_SDID
            && self.data().len() == TIMECODE_WORDS
    }

    /// Which timecode it holds. It is `None` for other packets, and for kinds that we do not know.
    pub fn timecode_kind(&self) -> Option<TimecodeKind> {
        if !self.is_timecode() {
            return None;
        }

        let mut code = 0;
        for (index, byte) in self.data().take(8).enumerate() {
            code |= (byte >> 3 & 1) << index;
        }

        match code {
            0 => Some(TimecodeKind::Ltc),
            1 => Some(TimecodeKind::Vitc1),
            2 => Some(TimecodeKind::Vitc2),
            _ => None,
        }
    }

    /// The timecode that it holds, if it is a timecode packet with a good checksum.
    pub fn timecode(&self) -> Option<Timecode> {
        if !self.is_timecode() || !self.checksum_ok() {
            return None;
        }

        let nibble = |index: usize| self.words[HEADER_WORDS + index] as u8 >> 4;
        let bytes = std::array::from_fn(|at| nibble(2 * at) | nibble(2 * at + 1) << 4);
        Some(Timecode::from_bytes(bytes))
    }
}

/// Bit 8 is the even parity of the byte, and bit 9 is its inverse (RFC 8331 §2.1).
fn with_parity(byte: u8) -> u16 {
    let parity = if byte.count_ones() % 2 == 1 {
        0x100
    } else {
        0x200
    };
    parity | u16::from(byte)
}

/// The sum of the low nine bits of each word, with the inverse of bit 8 in bit 9 (RFC 8331 §2.1).
fn checksum(words: &[u16]) -> u16 {
    let sum = words.iter().fold(0, |sum, word| (sum + word) & 0x1ff);
    sum | (!sum & 0x100) << 1
}

/// One frame's ancillary data.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ancillary {
    /// The packets, in the order of their fields.
    pub packets: Vec<AncPacket>,
}

impl Ancillary {
    /// A pool of `count` values, each of which can be filled without allocating.
    pub fn pool(count: usize) -> Pool<Ancillary> {
        Pool::new((0..count).map(|_| Self {
            packets: Vec::with_capacity(MAX_ANC_PACKETS),
        }))
    }

    /// Adds a packet, or returns false if the frame is full.
    pub fn add(&mut self, packet: AncPacket) -> bool {
        let has_room = self.packets.len() < MAX_ANC_PACKETS;
        if has_room {
            self.packets.push(packet);
        }
        has_room
    }

    /// The first valid timecode among the packets.
    pub fn timecode(&self) -> Option<Timecode> {
        self.packets.iter().find_map(AncPacket::timecode)
    }
}
