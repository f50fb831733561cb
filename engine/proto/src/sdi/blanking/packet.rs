//! ST 291 packets as they lie in one stream of words.
//!
//! ```text
//! | 000 3FF 3FF | DID | SDID or block number | count | user words | checksum |
//! ```

use crate::sdi::words::of_nine_bits;

/// The ancillary data flag, which opens a packet.
pub const FLAG: [u16; 3] = [0x000, 0x3ff, 0x3ff];
/// The words between the flag and the user words.
pub const HEADER_WORDS: usize = 3;
/// The words of a packet beside its user words.
pub const OVERHEAD: usize = FLAG.len() + HEADER_WORDS + 1;

/// Each byte as a word: its even parity is in bit 8, and the inverse of that in bit 9.
static WITH_PARITY: [u16; 256] = {
    let mut words = [0; 256];
    let mut byte = 0_u16;
    while byte < 256 {
        words[byte as usize] = byte | 0x200 >> (byte.count_ones() % 2);
        byte += 1;
    }
    words
};

/// Makes a word of a byte and its parity.
#[inline]
pub fn with_parity(byte: u8) -> u16 {
    WITH_PARITY[usize::from(byte)]
}

/// The checksum of the words from the DID to the last user word.
#[inline]
pub fn checksum(words: &[u16]) -> u16 {
    of_nine_bits(words.iter().fold(0, |sum, &word| sum.wrapping_add(word)))
}

/// Whether SDI keeps this word for timing references and flags.
pub fn is_reserved(word: u16) -> bool {
    !(0x004..0x3fc).contains(&word)
}

/// Adds a packet to the end of a stream.
pub fn append(stream: &mut Vec<u16>, did: u8, second: u8, user: &[u16]) {
    stream.extend(FLAG);
    let start = stream.len();
    stream.extend([did, second, user.len() as u8].map(with_parity));
    stream.extend_from_slice(user);
    stream.push(checksum(&stream[start..]));
}

/// Finds the next flag from `start` on, and returns the place of the DID that follows it.
#[inline]
pub fn find(stream: &[u16], start: usize) -> Option<usize> {
    // Equipment of eight bits leaves the two lowest undefined.
    let is_flag = |words: &[u16]| words[0] < 0x004 && words[1] & words[2] >= 0x3fc;
    let flag = stream.get(start..)?.windows(FLAG.len()).position(is_flag)?;
    Some(start + flag + FLAG.len())
}

/// A packet's words, from its DID to its checksum.
#[derive(Clone, Copy)]
pub struct Packet<'a>(&'a [u16]);

impl<'a> Packet<'a> {
    /// The packet whose DID opens `words`. It is `None` if they end before it does.
    #[inline]
    pub fn at(words: &'a [u16]) -> Option<Self> {
        let count = usize::from(*words.get(HEADER_WORDS - 1)? as u8);
        words.get(..HEADER_WORDS + count + 1).map(Self)
    }

    /// All its words but the flag.
    pub fn words(self) -> &'a [u16] {
        self.0
    }

    /// Its data identifier.
    pub fn did(self) -> u8 {
        self.0[0] as u8
    }

    /// Its secondary identifier, or its block number.
    pub fn second(self) -> u8 {
        self.0[1] as u8
    }

    /// Its user words.
    pub fn user(self) -> &'a [u16] {
        &self.0[HEADER_WORDS..self.0.len() - 1]
    }

    /// Whether the three words of its header have the right parity.
    #[inline]
    pub fn header_ok(self) -> bool {
        let header = &self.0[..HEADER_WORDS];
        header.iter().all(|&word| word == with_parity(word as u8))
    }

    /// Whether its header's parity and its checksum are right.
    #[inline]
    pub fn is_intact(self) -> bool {
        let last = self.0.len() - 1;
        self.header_ok() && self.0[last] == checksum(&self.0[..last])
    }

    /// What its identifiers say it is.
    #[inline]
    pub fn kind(self) -> Kind {
        Kind::of(self.did(), self.second())
    }
}

/// The packets that belong to the raster itself, and the rest. Audio has its group, from 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Samples of HD audio (ST 299-1).
    HdAudio(usize),
    /// The control packet of HD audio.
    HdControl(usize),
    /// The top 20 bits of samples of SD audio (ST 272).
    SdAudio(usize),
    /// The four lowest bits of samples of SD audio.
    SdExtension(usize),
    /// The control packet of SD audio.
    SdControl(usize),
    /// Samples or control of channels 17 to 32 (ST 299-2).
    FurtherAudio,
    /// The payload id (ST 352).
    PayloadId,
    /// EDH (RP 165), a deleted packet, or a start or end marker.
    Housekeeping,
    /// Ancillary data, which is passed on.
    Data,
}

/// The DID of each group's HD samples.
pub const HD_AUDIO: [u8; 4] = [0xe7, 0xe6, 0xe5, 0xe4];
/// The DID of each group's HD control packet.
pub const HD_CONTROL: [u8; 4] = [0xe3, 0xe2, 0xe1, 0xe0];
/// The DID of each group's SD samples.
pub const SD_AUDIO: [u8; 4] = [0xff, 0xfd, 0xfb, 0xf9];
/// The DID of each group's extended data in SD.
pub const SD_EXTENSION: [u8; 4] = [0xfe, 0xfc, 0xfa, 0xf8];
/// The DID of each group's SD control packet.
pub const SD_CONTROL: [u8; 4] = [0xef, 0xee, 0xed, 0xec];
/// The DID of the payload id.
pub const PAYLOAD_DID: u8 = 0x41;
/// The SDID of the payload id.
pub const PAYLOAD_SDID: u8 = 0x01;

impl Kind {
    /// The kind of a packet with these identifiers.
    #[inline]
    pub fn of(did: u8, second: u8) -> Self {
        let below = |first: u8| usize::from(first - did);
        match did {
            0xe4..=0xe7 => Self::HdAudio(below(HD_AUDIO[0])),
            0xe0..=0xe3 => Self::HdControl(below(HD_CONTROL[0])),
            0xf9 | 0xfb | 0xfd | 0xff => Self::SdAudio(below(SD_AUDIO[0]) / 2),
            0xf8 | 0xfa | 0xfc | 0xfe => Self::SdExtension(below(SD_EXTENSION[0]) / 2),
            0xec..=0xef => Self::SdControl(below(SD_CONTROL[0])),
            0xa0..=0xa7 => Self::FurtherAudio,
            0x80 | 0x84 | 0x88 | 0xf4 => Self::Housekeeping,
            PAYLOAD_DID if second == PAYLOAD_SDID => Self::PayloadId,
            _ => Self::Data,
        }
    }

    /// Whether it is audio, or the control of audio.
    pub fn is_audio(self) -> bool {
        !matches!(self, Self::PayloadId | Self::Housekeeping | Self::Data)
    }
}
