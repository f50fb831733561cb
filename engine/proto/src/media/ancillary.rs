//! ST 291 ancillary data packets: captions, AFD, timecode and the like.

use super::{Pool, Timecode};
use arrayvec::ArrayVec;

/// The most packets that one frame carries. Further ones are dropped and counted.
pub const MAX_ANC_PACKETS: usize = 128;

/// DID and SDID of ancillary timecode (RP 188, ST 12-2).
const TIMECODE: (u8, u8) = (0x60, 0x60);
const AFD: (u8, u8) = (0x41, 0x05);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Field {
    /// Progressive, or not stated.
    #[default]
    None,
    First,
    Second,
}

/// Which of a signal's timecodes, by its number in ST 12-2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimecodeKind {
    Ltc,
    Vitc1,
    Vitc2,
}

/// One packet, with its 10-bit words kept as they came so that it can be passed on unchanged.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct AncPacket {
    pub field: Field,
    /// In the colour-difference channel rather than in luma.
    pub chroma: bool,
    pub line: u16,
    pub offset: u16,
    /// The data stream of a multi-stream link, if stated.
    pub stream: Option<u8>,
    /// DID, SDID, data count, the user words and the checksum.
    pub words: ArrayVec<u16, 259>,
}

impl AncPacket {
    /// The horizontal offset that means "anywhere on the line".
    pub const ANY_OFFSET: u16 = 0xfff;

    /// A packet of up to 255 user bytes, with parity and checksum added.
    pub fn new(did: u8, sdid: u8, line: u16, data: &[u8]) -> Self {
        let data = &data[..data.len().min(255)];
        let mut words: ArrayVec<_, 259> = [did, sdid, data.len() as u8]
            .iter()
            .chain(data)
            .map(with_parity)
            .collect();
        words.push(checksum(&words));
        Self {
            line,
            offset: Self::ANY_OFFSET,
            words,
            ..Self::default()
        }
    }

    /// Ancillary timecode: a nibble in the top of each of 16 bytes. The first eight also spell its kind,
    /// one bit each. It goes on the line that is usual in HD.
    pub fn of_timecode(timecode: Timecode, kind: TimecodeKind) -> Self {
        let nibbles = timecode.bytes().map(|byte| [byte & 15, byte >> 4]);
        let mut data = [0; 16];
        for (index, (byte, nibble)) in data.iter_mut().zip(nibbles.as_flattened()).enumerate() {
            *byte = nibble << 4 | ((kind as u16 >> index) as u8 & 1) << 3;
        }
        let (line, field) =
            [(10, Field::None), (9, Field::None), (571, Field::Second)][kind as usize];
        Self {
            field,
            ..Self::new(TIMECODE.0, TIMECODE.1, line, &data)
        }
    }

    /// An active format description (ST 2016-3) with no bar data.
    pub fn of_afd(code: u8, widescreen: bool) -> Self {
        Self::new(
            AFD.0,
            AFD.1,
            11,
            &[
                (code & 15) << 3 | u8::from(widescreen) << 2,
                0,
                0,
                0,
                0,
                0,
                0,
                0,
            ],
        )
    }

    pub fn is_afd(&self) -> bool {
        (self.did(), self.sdid()) == AFD
    }

    pub fn did(&self) -> u8 {
        self.words[0] as u8
    }

    pub fn sdid(&self) -> u8 {
        self.words[1] as u8
    }

    /// The user words without their top two bits.
    pub fn data(&self) -> impl ExactSizeIterator<Item = u8> {
        self.words[3..self.words.len() - 1]
            .iter()
            .map(|&word| word as u8)
    }

    /// Whether DID, SDID and count have the right parity. User words may use all ten bits.
    pub fn parity_ok(&self) -> bool {
        self.words[..3]
            .iter()
            .all(|&word| word == with_parity(&(word as u8)))
    }

    pub fn checksum_ok(&self) -> bool {
        self.words
            .split_last()
            .is_some_and(|(&sum, words)| sum == checksum(words))
    }

    pub fn is_timecode(&self) -> bool {
        (self.did(), self.sdid()) == TIMECODE && self.data().len() == 16
    }

    pub fn timecode_kind(&self) -> Option<TimecodeKind> {
        let code = self
            .data()
            .take(8)
            .enumerate()
            .map(|(index, byte)| usize::from(byte >> 3 & 1) << index)
            .sum::<usize>();
        [TimecodeKind::Ltc, TimecodeKind::Vitc1, TimecodeKind::Vitc2]
            .get(code)
            .copied()
            .filter(|_| self.is_timecode())
    }

    pub fn timecode(&self) -> Option<Timecode> {
        let nibble = |index: usize| self.words[3 + index] as u8 >> 4;
        (self.is_timecode() && self.checksum_ok()).then(|| {
            Timecode::from_bytes(std::array::from_fn(|at| {
                nibble(2 * at) | nibble(2 * at + 1) << 4
            }))
        })
    }
}

fn with_parity(byte: &u8) -> u16 {
    u16::from(*byte)
        | if byte.count_ones() % 2 == 1 {
            0x100
        } else {
            0x200
        }
}

fn checksum(words: &[u16]) -> u16 {
    let sum = words.iter().fold(0, |sum, word| (sum + word) & 0x1ff);
    sum | (!sum & 0x100) << 1
}

/// One frame's packets, in the order of their fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ancillary {
    pub packets: Vec<AncPacket>,
}

impl Ancillary {
    pub fn pool(count: usize) -> Pool<Ancillary> {
        Pool::new((0..count).map(|_| Self {
            packets: Vec::with_capacity(MAX_ANC_PACKETS),
        }))
    }

    /// Adds a packet, or returns false if the frame is full.
    pub fn add(&mut self, packet: AncPacket) -> bool {
        let room = self.packets.len() < MAX_ANC_PACKETS;
        if room {
            self.packets.push(packet);
        }
        room
    }

    pub fn timecode(&self) -> Option<Timecode> {
        self.packets.iter().find_map(AncPacket::timecode)
    }
}
