//! One frame in the file, which is a content package of the generic container.
//!
//! It is written in three parts, so that the picture is never copied:
//!
//! 1. One block with the system item (ST 385), fill, and the picture element's key and length.
//! 2. The picture.
//! 3. The sound element and the ancillary data, if the signal has them, and fill up to the size
//!    that every package has.

use super::ancillary;
use super::klv::{KEY_AND_LENGTH, Label, fill_to, key_and_length, label};
use super::labels::{
    ANCILLARY_TRACK_NUMBER, PICTURE_TRACK_NUMBER, SOUND_TRACK_NUMBER, essence_container,
};
use crate::record::direct::BLOCK;
use grainline_proto::media::{AncPacket, Rate, Signal, Timecode};

/// The key of the system metadata pack, with which every content package starts.
pub const SYSTEM_METADATA_PACK: Label = label(0x0205_0101_0d01_0301_0401_0100);
const SYSTEM_METADATA_BYTES: usize = 57;

// The bits of the system metadata bitmap, which say what the package holds.
const HAS_LABEL: u8 = 0x40;
const HAS_USER_STAMP: u8 = 0x10;
const HAS_PICTURE: u8 = 0x08;
const HAS_SOUND: u8 = 0x04;
const HAS_DATA: u8 = 0x02;

/// The nominal frame rates that have a code. The first one's code is 1.
const PACKAGE_RATES: [u32; 12] = [24, 25, 30, 48, 50, 60, 72, 75, 90, 96, 100, 120];

/// A date or time stamp is a byte for its type, and 16 more.
const STAMP_BYTES: usize = 17;
/// The type of a stamp that is a timecode (ST 331).
const TIMECODE_STAMP: u8 = 0x81;
/// Where a package has the user stamp, which ends the system metadata pack.
const USER_STAMP_AT: usize = KEY_AND_LENGTH + SYSTEM_METADATA_BYTES - STAMP_BYTES;

/// Room for a frame to have this many more samples of each channel than the first frame has.
const SPARE_SAMPLES: usize = 32;

/// The sizes, in bytes, that every content package of a file has.
#[derive(Clone, Copy)]
pub struct PackageSizes {
    /// The picture alone.
    pub picture: usize,
    /// The most samples that there is room for.
    pub max_sound: usize,
    /// The most that the ancillary data can take.
    pub max_ancillary: usize,
    /// The whole package, which is whole blocks.
    pub total: usize,
}

impl PackageSizes {
    /// The sizes in a file of `signal`.
    pub fn of(signal: &Signal) -> Self {
        let picture = signal
            .video
            .map_or(0, |video| video.layout.frame_bytes(&video.format));
        let max_sound = signal.audio.map_or(0, |audio| {
            (audio.samples_in(signal.rate, 0) + SPARE_SAMPLES) * audio.block_bytes()
        });
        let max_ancillary = if signal.ancillary {
            ancillary::MAX_BYTES
        } else {
            0
        };

        // After the picture, the sound element and the fill each have a key and a length.
        let needed = BLOCK + picture + max_sound + max_ancillary + 2 * KEY_AND_LENGTH;
        Self {
            picture,
            max_sound,
            max_ancillary,
            total: needed.next_multiple_of(BLOCK),
        }
    }
}

/// The key of an essence element of this track.
const fn element_key(track_number: u32) -> Label {
    label(0x0102_0101_0d01_0301_0000_0000 | track_number as u128)
}

/// Replaces `bytes` with the block that comes before the picture of the file's frame `index`.
pub fn encode_before_picture(
    signal: &Signal,
    index: u64,
    timecode: Option<Timecode>,
    bytes: &mut Vec<u8>,
) {
    let mut bitmap = HAS_LABEL | HAS_USER_STAMP | HAS_PICTURE;
    if signal.audio.is_some() {
        bitmap |= HAS_SOUND;
    }
    if signal.ancillary {
        bitmap |= HAS_DATA;
    }
    let package_type = 0;
    let channel_handle = 0u16;
    let continuity_count = index as u16;
    let creation_stamp = [0; STAMP_BYTES];

    bytes.clear();
    bytes.extend(key_and_length(SYSTEM_METADATA_PACK, SYSTEM_METADATA_BYTES));
    bytes.extend([bitmap, package_rate(signal.rate), package_type]);
    bytes.extend(channel_handle.to_be_bytes());
    bytes.extend(continuity_count.to_be_bytes());
    bytes.extend(essence_container(signal));
    bytes.extend(creation_stamp);
    if let Some(timecode) = timecode {
        bytes.push(TIMECODE_STAMP);
        bytes.extend(to_st331(timecode));
    }
    bytes.resize(KEY_AND_LENGTH + SYSTEM_METADATA_BYTES, 0);

    // The picture itself then starts on a block.
    fill_to(bytes, BLOCK - KEY_AND_LENGTH);
    let picture_bytes = PackageSizes::of(signal).picture;
    bytes.extend(key_and_length(
        element_key(PICTURE_TRACK_NUMBER),
        picture_bytes,
    ));
}

/// Replaces `bytes` with all that comes after a picture. `sound` must fit in a package.
pub fn encode_after_picture(
    signal: &Signal,
    sound: &[u8],
    packets: &[AncPacket],
    bytes: &mut Vec<u8>,
) {
    let sizes = PackageSizes::of(signal);
    bytes.clear();

    if signal.audio.is_some() {
        bytes.extend(key_and_length(element_key(SOUND_TRACK_NUMBER), sound.len()));
        bytes.extend(sound);
    }
    if signal.ancillary
        && let Some(format) = signal.format()
    {
        ancillary::encode(
            element_key(ANCILLARY_TRACK_NUMBER),
            packets,
            format.scan,
            bytes,
        );
    }

    fill_to(bytes, sizes.total - BLOCK - sizes.picture);
}

/// The content package rate: a code, or zero for any other rate, above a bit for 1000/1001.
fn package_rate(rate: Rate) -> u8 {
    let code = match PACKAGE_RATES
        .iter()
        .position(|&known| known == rate.nominal())
    {
        Some(index) => index as u8 + 1,
        None => 0,
    };
    code << 1 | u8::from(rate.den() == 1001)
}

/// The timecode in the first block of a content package, if it has one.
pub fn timecode_in(block: &[u8; BLOCK]) -> Option<Timecode> {
    match &block[USER_STAMP_AT..] {
        [TIMECODE_STAMP, stamp @ ..] => Some(from_st331(stamp.first_chunk()?)),
        _ => None,
    }
}

/// Lays a timecode out as ST 331 does.
///
/// Each of our eight bytes has a digit and its flags in the low half, and user bits in the high
/// half. ST 331 has the digits and flags in four bytes, and the user bits in the next four.
fn to_st331(timecode: Timecode) -> [u8; 8] {
    let mut stamp = [0; 8];
    for (index, byte) in timecode.bytes().into_iter().enumerate() {
        let shift = index % 2 * 4;
        stamp[index / 2] |= (byte & 0x0f) << shift;
        stamp[4 + index / 2] |= (byte >> 4) << shift;
    }
    stamp
}

/// The reverse of [`to_st331`].
fn from_st331(stamp: &[u8; 8]) -> Timecode {
    Timecode::from_bytes(std::array::from_fn(|index| {
        let shift = index % 2 * 4;
        let digit = stamp[index / 2] >> shift & 0x0f;
        let user_bits = stamp[4 + index / 2] >> shift & 0x0f;
        user_bits << 4 | digit
    }))
}
