//! Our own recordings as a source, at full speed and with no FFmpeg.

use super::ancillary;
use super::content_package::{PackageSizes, SYSTEM_METADATA_PACK, timecode_in};
use super::header::{HEADER_BYTES, find_description};
use super::klv::{KEY_AND_LENGTH, value_of};
use crate::field_order::RowShift;
use crate::record::description::RawDescription;
use crate::record::direct::BLOCK;
use grainline_net::memory;
use grainline_net::runtime::{Next, Source};
use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, AudioFormat, Buffer, Frame, Picture, Pool, Shared, Signal,
    TimecodeKind, VideoSignal,
};
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Two frames are with the sender, and the rest are read ahead.
const BUFFERS: usize = 7;

/// A source that plays an MXF file which Grainline recorded.
///
/// It does not parse MXF. Our description in the header gives the signal, from which the place of
/// every frame follows. A file that is growing is read as far as it goes.
pub struct MxfIn {
    file: File,
    name: String,
    signal: Signal,
    video: VideoSignal,
    sizes: PackageSizes,
    /// What is done to each picture, to bring its fields into order.
    shift: Option<RowShift>,
    pool: Pool<Buffer>,
    looped: bool,
    /// The next frame's place in the file, in frames.
    index: u64,
    /// The next frame's number, which goes on rising when the file loops.
    number: u64,
}

impl MxfIn {
    /// Opens one of our recordings, and gives `None` for any other file.
    ///
    /// If it is `looped`, it starts again at its end.
    pub fn open(path: &Path, looped: bool) -> Result<Option<Self>> {
        // Opening a pipe could block, and would disturb whatever reads it next.
        if !path.is_file() {
            return Ok(None);
        }
        let Ok(file) = File::open(path) else {
            return Ok(None);
        };
        let mut header = vec![0; HEADER_BYTES];
        if file.read_exact_at(&mut header, 0).is_err() {
            return Ok(None);
        }
        let Some(description) = find_description(&header) else {
            return Ok(None);
        };

        let name = path.display().to_string();
        let recorded = RawDescription::parse(&description).map_err(|error| error.within(&name))?;
        let signal = Signal {
            // Timecode is played as ancillary data, also from a file that has no track of that.
            ancillary: recorded.signal.ancillary || recorded.timecode.is_some(),
            audio: recorded.signal.audio.map(AudioFormat::as_pcm),
            ..recorded.signal
        };

        let sizes = PackageSizes::of(&Signal {
            ancillary: recorded.signal.ancillary,
            ..signal
        });
        let first_frame_end = (HEADER_BYTES + sizes.total) as u64;
        let is_short = file
            .metadata()
            .is_ok_and(|found| found.len() < first_frame_end);
        let video = match signal.video {
            Some(video) if !is_short => video,
            _ => refuse!("{name} ends before its first whole frame"),
        };

        let mut recording = Self {
            file,
            name,
            signal,
            video,
            sizes,
            shift: None,
            pool: memory::frame_pool(sizes.picture, BUFFERS)?,
            looped,
            index: 0,
            number: 0,
        };

        let frames = recording.frames_in_file()?;
        let read = |index: u64, picture: &mut [u8]| {
            let offset = (HEADER_BYTES + BLOCK) as u64 + index * sizes.total as u64;
            recording.file.read_exact_at(picture, offset)
        };
        let stated = recorded.field_order;
        recording.shift = RowShift::for_file(&recording.name, video, stated, frames, read)?;
        Ok(Some(recording))
    }

    /// The whole frames that the file has now.
    fn frames_in_file(&self) -> Result<u64> {
        let metadata = self
            .file
            .metadata()
            .or_failed(format_args!("cannot read {}", self.name))?;
        Ok(metadata.len().saturating_sub(HEADER_BYTES as u64) / self.sizes.total as u64)
    }

    /// Reads the next content package. Its picture goes to `picture`, and the rest is returned.
    fn read_package(&self, picture: &mut [u8]) -> Result<Frame> {
        let mut before_picture = [0; BLOCK];
        let mut after_picture =
            vec![0; KEY_AND_LENGTH + self.sizes.max_sound + self.sizes.max_ancillary];

        let mut offset = HEADER_BYTES as u64 + self.index * self.sizes.total as u64;
        for part in [&mut before_picture[..], picture, &mut after_picture] {
            self.file
                .read_exact_at(part, offset)
                .or_failed(format_args!("cannot read {}", self.name))?;
            offset += part.len() as u64;
        }

        match self.decode_package(&before_picture, &after_picture) {
            Some(frame) => Ok(frame),
            None => refuse!("{} is damaged at frame {}", self.name, self.index),
        }
    }

    /// All of a frame but its picture, or `None` if it is damaged.
    fn decode_package(
        &self,
        before_picture: &[u8; BLOCK],
        mut after_picture: &[u8],
    ) -> Option<Frame> {
        if !before_picture.starts_with(&SYSTEM_METADATA_PACK) {
            return None;
        }

        let mut frame = Frame {
            number: self.number,
            timecode: timecode_in(before_picture),
            ..Frame::default()
        };
        if let Some(format) = self.signal.audio {
            let samples = value_of(after_picture)?;
            after_picture = &after_picture[KEY_AND_LENGTH + samples.len()..];
            frame.audio = Some(Shared::new(AudioBlock::from_bytes(format, samples)));
        }
        if self.signal.ancillary {
            let mut packets = Vec::new();
            if self.sizes.max_ancillary > 0 {
                packets = ancillary::decode(after_picture)?;
            }
            if let Some(timecode) = frame.timecode
                && !packets.iter().any(AncPacket::is_timecode)
            {
                packets.push(AncPacket::of_timecode(timecode, TimecodeKind::Vitc1));
            }
            frame.ancillary = Some(Shared::new(Ancillary { packets }));
        }
        Some(frame)
    }
}

impl Source for MxfIn {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn next(&mut self) -> Result<Next> {
        if self.index >= self.frames_in_file()? {
            // A file that has been emptied has nothing to loop.
            if !self.looped || self.index == 0 {
                return Ok(Next::End);
            }
            self.index = 0;
        }
        let Some(mut buffer) = self.pool.take() else {
            return Ok(Next::Wait);
        };

        let mut frame = self.read_package(&mut buffer[..self.sizes.picture])?;
        if let Some(shift) = &self.shift {
            shift.apply(&mut buffer);
        }
        frame.picture = Some(Picture {
            format: self.video.format,
            layout: self.video.layout,
            buffer: self.pool.share(buffer),
        });

        self.index += 1;
        self.number += 1;
        Ok(Next::Frame(frame))
    }
}
