//! The timing references that frame a line, and the line number of HD (ST 292-1, ITU-R BT.656).

use super::words::{self, GROUP_BYTES};
use arrayvec::ArrayVec;

/// The words that open every timing reference. No other data may hold them.
pub const PREAMBLE: [u16; 3] = [0x3ff, 0, 0];
/// The bit of a reference's last word that is set in the second field.
pub const FIELD_BIT: u16 = 0x100;
/// The bit that is set in an EAV, and clear in an SAV.
pub const END_BIT: u16 = 0x040;

/// Packed words: at most an EAV and a line number, in both streams.
pub type Packed = ArrayVec<u8, { 3 * GROUP_BYTES }>;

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

        let mut bytes = Packed::new();
        if is_sd {
            bytes.extend(words::pack([ones, zeros, zeros, xyz]));
        } else {
            bytes.extend(words::pack([ones, ones, zeros, zeros]));
            bytes.extend(words::pack([zeros, zeros, xyz, xyz]));
        }
        bytes
    }
}

/// Returns LN0 and LN1 for both streams.
#[inline]
pub fn packed_line_number(number: u16) -> [u8; GROUP_BYTES] {
    let low = words::of_nine_bits((number & 0x7f) << 2);
    let high = words::of_nine_bits((number >> 7) << 2);
    words::pack([low, low, high, high])
}

/// Reads the words LN0 and LN1.
pub fn line_number(low: u16, high: u16) -> u16 {
    (low >> 2) & 0x7f | ((high >> 2) & 0x0f) << 7
}
