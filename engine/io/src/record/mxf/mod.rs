//! MXF OP1a (ST 377-1, ST 378) with uncompressed picture (ST 384) and PCM sound (ST 382), wrapped by the frame.
//!
//! The header and every frame are whole blocks, and all frames are of one size. So a picture goes to the disk from
//! where it lies, the index needs no entries, and a file that is cut anywhere is good up to there.

mod header;
mod klv;
mod read;

pub use read::MxfIn;

use super::direct::{BLOCK, DirectFile};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, Signal, Timecode, VideoFormat};
use header::Header;
use klv::{KEY_AND_LENGTH, fill_to, key_and_length, label};
use std::path::Path;

const HEADER_BYTES: usize = 2 * BLOCK;
const PICTURE_TRACK: u32 = 0x1501_0201;
const SOUND_TRACK: u32 = 0x1601_0101;
const SYSTEM_ITEM: [u8; 16] = label(0x0205_0101_0d01_0301_0401_0100);
/// In a frame, where the system item has its timecode.
const TIMECODE_AT: usize = KEY_AND_LENGTH + 40;

const fn element(track: u32) -> [u8; 16] {
    label(0x0102_0101_0d01_0301_0000_0000 | track as u128)
}

/// The bytes of a picture, the most of its sound, and those of the whole frame in the file.
fn sizes(signal: &Signal) -> (usize, usize, usize) {
    let picture = signal
        .video
        .map_or(0, |video| video.layout.frame_bytes(&video.format));
    let sound = signal.audio.map_or(0, |audio| {
        (audio.samples_in(signal.rate, 0) + 32) * audio.block_bytes()
    });
    (
        picture,
        sound,
        (BLOCK + picture + sound + 2 * KEY_AND_LENGTH).next_multiple_of(BLOCK),
    )
}

pub(super) struct MxfOut {
    file: DirectFile,
    header: Header,
    frames: u64,
    /// What comes before a picture, and after it.
    parts: [Vec<u8>; 2],
}

impl MxfOut {
    /// `None` for a format that it cannot hold.
    pub fn layout(format: &VideoFormat) -> Option<Layout> {
        [Layout::V210, Layout::Uyvy]
            .into_iter()
            .find(|layout| layout.check(format).is_ok())
    }

    pub fn create(path: &Path, signal: Signal, timecode: Option<Timecode>) -> Result<Self> {
        let (mut file, header) = (DirectFile::create(path)?, Header::new(signal, timecode));
        file.append(&[&header.bytes(None, 0)])?;
        Ok(Self {
            file,
            header,
            frames: 0,
            parts: Default::default(),
        })
    }

    pub fn write(&mut self, frame: &Frame, picture: &[u8]) -> Result<()> {
        let (signal, [before, after]) = (self.header.signal, &mut self.parts);
        let (_, most_sound, frame_bytes) = sizes(&signal);
        before.clear();
        before.extend(key_and_length(SYSTEM_ITEM, 57));
        // Which items follow, the rate, the type, the channel and a count (ST 385).
        let rate = [24, 25, 30, 48, 50, 60, 72, 75, 90, 96, 100, 120]
            .iter()
            .position(|&rate| rate == signal.rate.nominal())
            .map_or(0, |index| index as u8 + 1);
        before.extend([
            if signal.audio.is_some() { 0x5c } else { 0x58 },
            rate << 1 | u8::from(signal.rate.den() == 1001),
            0,
            0,
            0,
        ]);
        before.extend(
            (self.frames as u16)
                .to_be_bytes()
                .into_iter()
                .chain(self.header.container())
                .chain([0; 17]),
        );
        before.extend(
            frame
                .timecode
                .into_iter()
                .flat_map(|timecode| [0x81].into_iter().chain(to_st331(timecode))),
        );
        before.resize(KEY_AND_LENGTH + 57, 0);
        fill_to(before, BLOCK - KEY_AND_LENGTH);
        before.extend(key_and_length(element(PICTURE_TRACK), picture.len()));
        after.clear();
        if let Some(audio) = signal.audio {
            after.resize(KEY_AND_LENGTH, 0);
            frame.audio_or_silence(audio).append_to(after);
            after.truncate(KEY_AND_LENGTH + most_sound);
            let start = key_and_length(element(SOUND_TRACK), after.len() - KEY_AND_LENGTH);
            after[..KEY_AND_LENGTH].copy_from_slice(&start);
        }
        fill_to(after, frame_bytes - BLOCK - picture.len());
        self.file
            .append(&[before, picture, after])
            .map(|()| self.frames += 1)
    }

    /// On a full disk there is no room for the footer, and the header alone says how long it is.
    pub fn close(mut self) -> Result<()> {
        let end = self.file.len();
        let footer = if self.file.append(&[&self.header.footer(end)]).is_ok() {
            end
        } else {
            0
        };
        self.file
            .rewrite_start(&self.header.bytes(Some(self.frames), footer))?;
        self.file.sync()
    }
}

/// ST 331 has the digits and flags in four bytes, and the user bits in the next four.
fn to_st331(timecode: Timecode) -> [u8; 8] {
    let bytes = timecode.bytes();
    std::array::from_fn(|at| {
        if at < 4 {
            bytes[2 * at] & 15 | bytes[2 * at + 1] << 4
        } else {
            bytes[2 * at - 8] >> 4 | bytes[2 * at - 7] & 0xf0
        }
    })
}

fn from_st331(bytes: [u8; 8]) -> Timecode {
    let nibble = |at: usize, start: usize| bytes[start + at / 2] >> (at % 2 * 4) & 15;
    Timecode::from_bytes(std::array::from_fn(|at| nibble(at, 0) | nibble(at, 4) << 4))
}
