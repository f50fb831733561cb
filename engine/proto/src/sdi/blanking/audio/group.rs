//! What HD and SD audio share: groups of four channels, whose packets are numbered.

/// The sample rate of embedded audio.
pub const EMBEDDED_RATE: u32 = 48_000;
/// The most channels of embedded audio.
pub const MAX_EMBEDDED_CHANNELS: usize = GROUPS * GROUP_CHANNELS;

/// The groups that a raster can carry.
pub const GROUPS: usize = 4;
/// The channels of a group, which are two AES3 pairs.
pub const GROUP_CHANNELS: usize = 4;

/// A frame may have this many samples more or fewer than its share, and still be taken as it is.
pub const SLACK: usize = 16;

/// One instant of a group: an AES3 subframe for each of its channels.
pub type Sample = [i32; GROUP_CHANNELS];

/// Data block numbers run from 1 to this. A sender that does not number its packets writes 0.
pub const BLOCK_NUMBERS: u8 = 255;

/// The data block number that follows `number`.
pub fn next_block_number(number: u8) -> u8 {
    if number == BLOCK_NUMBERS {
        1
    } else {
        number + 1
    }
}
