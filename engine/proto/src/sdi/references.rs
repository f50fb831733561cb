//! The timing references that frame a line, and the line number of HD (ST 292-1, ITU-R BT.656).

use super::words::{self, GROUP_BYTES, GROUP_WORDS, WORD_BITS};

/// The words that open every timing reference. No other data may hold them.
pub const PREAMBLE: [u16; 3] = [0x3ff, 0, 0];
/// The bit of a reference's last word that is set in the second field.
pub const FIELD_BIT: u16 = 0x100;
/// The bit that is set in an EAV, and clear in an SAV.
pub const END_BIT: u16 = 0x040;

/// Packed words: at most an EAV and a line number, in both streams.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Packed {
    /// The last word is lowest.
    bits: u128,
    bytes: usize,
}

impl Packed {
    #[inline]
    fn of(words: [u16; GROUP_WORDS]) -> Self {
        let bits = words
            .iter()
            .fold(0, |bits, &word| bits << WORD_BITS | u64::from(word));
        Self {
            bits: bits.into(),
            bytes: GROUP_BYTES,
        }
    }

    /// Returns these words, and then the `later` ones.
    #[inline]
    pub(super) fn then(self, later: Self) -> Self {
        Self {
            bits: self.bits << (8 * later.bytes) | later.bits,
            bytes: self.bytes + later.bytes,
        }
    }

    /// Returns whether `bytes` start with these words, or `None` if they are too few to tell.
    #[inline]
    pub fn starts(self, bytes: &[u8]) -> Option<bool> {
        let found = u128::from_be_bytes(*bytes.first_chunk()?);
        Some(found >> (128 - 8 * self.bytes) == self.bits)
    }

    /// Returns whether `bytes` end with these words, or `None` if they are too few to tell.
    #[inline]
    pub(super) fn ends(self, bytes: &[u8]) -> Option<bool> {
        let found = u128::from_be_bytes(*bytes.last_chunk()?);
        Some((found ^ self.bits) << (128 - 8 * self.bytes) == 0)
    }

    /// Writes them into `out`, which is of their length.
    #[inline]
    pub(super) fn write(self, out: &mut [u8]) {
        out.copy_from_slice(&self.bits.to_be_bytes()[size_of::<u128>() - self.bytes..]);
    }
}

/// What a timing reference says.
#[derive(Clone, Copy)]
pub struct Reference {
    /// F: the line is in the second field.
    pub is_second_field: bool,
    /// V: the line is in the vertical blanking.
    pub is_blanking: bool,
    /// H: this ends the active part of a line (EAV), and does not start it (SAV).
    pub is_end: bool,
}

impl Reference {
    /// Returns its last word, XYZ: the three flags, and four bits that protect them.
    #[inline]
    pub fn word(self) -> u16 {
        let f = u16::from(self.is_second_field);
        let v = u16::from(self.is_blanking);
        let h = u16::from(self.is_end);
        let protection = (v ^ h) << 3 | (f ^ h) << 2 | (f ^ v) << 1 | (f ^ v ^ h);
        0x200 | f << 8 | v << 7 | h << 6 | protection << 2
    }

    /// Returns its words for the one stream of SD, or the two of HD.
    #[inline]
    pub fn packed(self, is_sd: bool) -> Packed {
        let [ones, zeros, _] = PREAMBLE;
        let xyz = self.word();

        if is_sd {
            Packed::of([ones, zeros, zeros, xyz])
        } else {
            Packed::of([ones, ones, zeros, zeros]).then(Packed::of([zeros, zeros, xyz, xyz]))
        }
    }
}

/// Returns LN0 and LN1 for both streams.
#[inline]
pub fn packed_line_number(number: u16) -> Packed {
    let low = words::of_nine_bits((number & 0x7f) << 2);
    let high = words::of_nine_bits((number >> 7) << 2);
    Packed::of([low, low, high, high])
}

/// Reads the words LN0 and LN1.
pub fn line_number(low: u16, high: u16) -> u16 {
    (low >> 2) & 0x7f | ((high >> 2) & 0x0f) << 7
}
