//! Key-length-value coding (ST 336), and the simple types that values are made of.

/// A SMPTE universal label (UL). It is an item's key, or names something such as a coding.
pub type Label = [u8; 16];

/// The bytes before an item's value: a key, and a length in five bytes, which holds any picture.
pub const KEY_AND_LENGTH: usize = 21;
/// The first byte of a BER length in the long form, when four more follow.
const FOUR_BYTE_LENGTH: u8 = 0x84;

/// The first four bytes of every SMPTE label.
pub const LABEL_PREFIX: u32 = 0x060e_2b34;
/// The key of a KLV fill item, which readers skip.
pub const FILL: Label = label(0x0101_0102_0301_0210_0100_0000);

/// A SMPTE label from its last twelve bytes.
pub const fn label(rest: u128) -> Label {
    ((LABEL_PREFIX as u128) << 96 | rest).to_be_bytes()
}

/// The start of an item whose value has `length` bytes.
pub fn key_and_length(key: Label, length: usize) -> [u8; KEY_AND_LENGTH] {
    let mut bytes = [0; KEY_AND_LENGTH];
    bytes[..16].copy_from_slice(&key);
    bytes[16] = FOUR_BYTE_LENGTH;
    bytes[17..].copy_from_slice(&(length as u32).to_be_bytes());
    bytes
}

/// A whole item.
pub fn item(key: Label, value: &[u8]) -> Vec<u8> {
    [&key_and_length(key, value.len()), value].concat()
}

/// The value of the item that `bytes` start with, if all of it is there. We must have written it.
pub fn value_of(bytes: &[u8]) -> Option<&[u8]> {
    let (length, rest) = bytes.get(17..)?.split_first_chunk()?;
    rest.get(..u32::from_be_bytes(*length) as usize)
}

/// Appends a fill item that brings `bytes` to `length`. There must be room for its key and length.
pub fn fill_to(bytes: &mut Vec<u8>, length: usize) {
    bytes.extend(key_and_length(FILL, length - bytes.len() - KEY_AND_LENGTH));
    bytes.resize(length, 0);
}

/// A batch or an array: the number of items, the size of each, and the items.
pub fn batch<const SIZE: usize>(items: &[[u8; SIZE]]) -> Vec<u8> {
    let count = (items.len() as u32).to_be_bytes();
    let size = (SIZE as u32).to_be_bytes();
    [&count, &size, items.as_flattened()].concat()
}

/// A rational number.
pub fn rational(numerator: u32, denominator: u32) -> [u8; 8] {
    (u64::from(numerator) << 32 | u64::from(denominator)).to_be_bytes()
}

/// A string.
pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}
