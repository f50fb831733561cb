//! 10-bit words, and the groups of five bytes that they are packed in.

/// The bytes of one group.
pub const GROUP_BYTES: usize = 5;
/// The words of one group. In HD they are chroma, luma, chroma, luma.
pub const GROUP_WORDS: usize = 4;
/// The bits of one word.
pub const WORD_BITS: usize = 10;

/// The chroma word of blanking.
pub const BLANK_CHROMA: u16 = 0x200;
/// The luma word of blanking.
pub const BLANK_LUMA: u16 = 0x040;
/// A group of blanking, which is also black.
pub const BLANK_GROUP: [u8; GROUP_BYTES] =
    pack([BLANK_CHROMA, BLANK_LUMA, BLANK_CHROMA, BLANK_LUMA]);

/// Packs four words, the most significant bit of the first one first.
#[inline]
pub const fn pack(words: [u16; GROUP_WORDS]) -> [u8; GROUP_BYTES] {
    let bits = (words[0] as u64) << 30
        | (words[1] as u64) << 20
        | (words[2] as u64) << 10
        | words[3] as u64;
    let [_, _, _, group @ ..] = bits.to_be_bytes();
    group
}

/// Reads what [`pack`] writes.
#[inline]
pub fn unpack(group: [u8; GROUP_BYTES]) -> [u16; GROUP_WORDS] {
    let [first, second, third, fourth, fifth] = group;
    let bits =
        u64::from(u32::from_be_bytes([first, second, third, fourth])) << 8 | u64::from(fifth);
    [30, 20, 10, 0].map(|shift| (bits >> shift) as u16 & 0x3ff)
}

/// Fills whole groups with blanking.
pub fn blank(bytes: &mut [u8]) {
    bytes.as_chunks_mut().0.fill(BLANK_GROUP);
}

/// Makes a word of nine bits, with the inverse of the highest as its tenth.
#[inline]
pub fn of_nine_bits(bits: u16) -> u16 {
    bits & 0x1ff | (!bits & 0x100) << 1
}
