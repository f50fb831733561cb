//! AES3 subframes, and the channel status that they carry.
//!
//! An AES3 signal is a pair of channels. Each of its frames has a subframe for either channel, with
//! 24 bits of audio or data and some flags. The flags are those of the first byte of an AM824
//! word (ST 2110-31). In memory that byte lies below the 24 bits, so a subframe reads as a sample.

/// B: the frame is the first of a block.
pub const BLOCK_START: u8 = 0x20;
/// F: the subframe is the first of its frame.
pub const FRAME_START: u8 = 0x10;
/// P: makes the number of ones even among the 24 bits, V, U, C and itself.
pub const PARITY: u8 = 0x08;
/// C: one bit of the channel status.
pub const STATUS: u8 = 0x04;
/// The flags that the parity covers: C, the user bit U and the validity bit V.
const UNDER_PARITY: u8 = 0x07;

/// The frames of a block, over which the channel status is spread.
pub const BLOCK_FRAMES: usize = 192;

/// The flags of a subframe.
pub fn flags(subframe: i32) -> u8 {
    subframe as u8
}

/// The 24 bits of a subframe, as a sample.
pub fn without_flags(subframe: i32) -> i32 {
    subframe & !0xff
}

/// Makes a subframe of a sample's top 24 bits and these flags, and adds its parity.
pub fn subframe(sample: i32, flags: u8) -> i32 {
    let sample = without_flags(sample);
    let ones = (sample | i32::from(flags & UNDER_PARITY)).count_ones();
    let parity = if ones.is_multiple_of(2) { 0 } else { PARITY };
    sample | i32::from(flags | parity)
}

/// One channel's status: a bit for each frame of a block, from the lowest bit of the first byte.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ChannelStatus([u8; BLOCK_FRAMES / 8]);

impl ChannelStatus {
    // Byte 0.
    const PROFESSIONAL: u8 = 0x01;
    const NON_AUDIO: u8 = 0x02;
    const NO_EMPHASIS: u8 = 0x04;
    const AT_44_1_KHZ: u8 = 0x40;
    const AT_48_KHZ: u8 = 0x80;
    // Byte 2: there is room for 24 bits, and all are used.
    const WORDS_OF_24_BITS: u8 = 0x2c;
    // Byte 4, which has the rates that byte 0 has no code for.
    const AT_96_KHZ: u8 = 0x10;

    /// The professional status of 24-bit audio at `rate`, or of data in its place.
    pub fn professional(rate: u32, is_data: bool) -> Self {
        let content = if is_data {
            Self::NON_AUDIO
        } else {
            Self::NO_EMPHASIS
        };

        let mut bytes = [0; BLOCK_FRAMES / 8];
        bytes[0] = Self::PROFESSIONAL | content;
        bytes[2] = Self::WORDS_OF_24_BITS;
        match rate {
            44_100 => bytes[0] |= Self::AT_44_1_KHZ,
            48_000 => bytes[0] |= Self::AT_48_KHZ,
            96_000 => bytes[4] = Self::AT_96_KHZ,
            _ => {}
        }

        let [covered @ .., check] = &mut bytes;
        *check = crc(covered);
        Self(bytes)
    }

    /// Whether it is professional, and gives the sample rate as 44.1 kHz.
    pub fn says_44_1_khz(&self) -> bool {
        let mask = Self::PROFESSIONAL | Self::AT_44_1_KHZ | Self::AT_48_KHZ;
        self.0[0] & mask == Self::PROFESSIONAL | Self::AT_44_1_KHZ
    }

    /// The bit that goes in this frame of a block.
    pub fn bit(&self, frame: usize) -> bool {
        self.0[frame / 8] >> (frame % 8) & 1 == 1
    }

    /// Replaces the bit that goes in this frame of a block.
    pub fn set_bit(&mut self, frame: usize, bit: bool) {
        let byte = &mut self.0[frame / 8];
        *byte = *byte & !(1 << (frame % 8)) | u8::from(bit) << (frame % 8);
    }
}

/// The last byte of a professional status: x⁸ + x⁴ + x³ + x² + 1, from all ones, lowest bit first.
fn crc(bytes: &[u8]) -> u8 {
    const REFLECTED_POLYNOMIAL: u8 = 0xb8;

    let mut crc = 0xff;
    for byte in bytes {
        crc ^= byte;
        for _ in 0..8 {
            crc = (crc >> 1) ^ ((crc & 1) * REFLECTED_POLYNOMIAL);
        }
    }
    crc
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crc_is_that_of_a_status_captured_from_sdi() {
        let mut captured = [0; 23];
        captured[..2].copy_from_slice(&[0x85, 0x08]);
        assert_eq!(crc(&captured), 0x18);
    }
}
