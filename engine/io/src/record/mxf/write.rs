//! Writing a file.

use super::content_package::{PackageSizes, encode_after_picture, encode_before_picture};
use super::header::Header;
use crate::record::direct::DirectFile;
use grainline_proto::Result;
use grainline_proto::media::{AudioBlock, Frame, Layout, Signal, Timecode, VideoFormat};
use std::path::Path;

/// An MXF file that is being recorded. It can be played while it grows, and if it is never closed.
pub struct MxfOut {
    file: DirectFile,
    header: Header,
    frames: u64,
    /// The part of a content package before its picture. It is kept only to be reused.
    before_picture: Vec<u8>,
    /// The part after its picture, likewise.
    after_picture: Vec<u8>,
    /// Samples that their own frame's package had no room for, and that go first in the next.
    waiting_sound: Vec<u8>,
}

impl MxfOut {
    /// The layout in which a file holds pictures of `format`, or `None` if it cannot hold them.
    pub fn layout(format: &VideoFormat) -> Option<Layout> {
        [Layout::V210, Layout::Uyvy]
            .into_iter()
            .find(|layout| layout.check(format).is_ok())
    }

    /// Creates the file, with an open header. `timecode` is the first frame's.
    pub fn create(path: &Path, signal: Signal, timecode: Option<Timecode>) -> Result<Self> {
        let mut file = DirectFile::create(path)?;
        let header = Header::new(signal, timecode);
        file.append(&[&header.encode(None, 0)])?;

        Ok(Self {
            file,
            header,
            frames: 0,
            before_picture: Vec::new(),
            after_picture: Vec::new(),
            waiting_sound: Vec::new(),
        })
    }

    /// Appends a frame, whose `picture` is already in the file's layout.
    pub fn write(&mut self, frame: &Frame, picture: &[u8]) -> Result<()> {
        let signal = &self.header.signal;
        encode_before_picture(
            signal,
            self.frames,
            frame.timecode,
            &mut self.before_picture,
        );

        if let Some(format) = signal.audio {
            frame
                .audio_or_silence(format)
                .append_to(&mut self.waiting_sound);
        }
        let fitting = self
            .waiting_sound
            .len()
            .min(PackageSizes::of(signal).max_sound);
        let packets = frame
            .ancillary
            .as_ref()
            .map_or(&[][..], |ancillary| &ancillary.packets);
        encode_after_picture(
            signal,
            &self.waiting_sound[..fitting],
            packets,
            &mut self.after_picture,
        );
        self.waiting_sound.drain(..fitting);

        self.file
            .append(&[&self.before_picture, picture, &self.after_picture])?;
        self.frames += 1;
        Ok(())
    }

    /// Whether a second or more of audio is waiting for room.
    pub fn is_behind_with_audio(&self) -> bool {
        let second = self
            .header
            .signal
            .audio
            .map(|audio| audio.rate as usize * audio.block_bytes());
        second.is_some_and(|bytes| self.waiting_sound.len() >= bytes)
    }

    /// The audio that no frame so far has had room for, if there is any.
    pub fn waiting_audio(&self) -> Option<AudioBlock> {
        if self.waiting_sound.is_empty() {
            return None;
        }
        Some(AudioBlock::from_bytes(
            self.header.signal.audio?,
            &self.waiting_sound,
        ))
    }

    /// Appends the footer, closes the header, and waits for the disk.
    pub fn close(mut self) -> Result<()> {
        let end = self.file.len();
        let footer_partition = match self.file.append(&[&self.header.encode_footer(end)]) {
            Ok(()) => end,
            // A full disk has no room for the footer, and the header alone says how long it is.
            Err(_) => 0,
        };

        let header = self.header.encode(Some(self.frames), footer_partition);
        self.file.rewrite_start(&header)?;
        self.file.sync()
    }
}
