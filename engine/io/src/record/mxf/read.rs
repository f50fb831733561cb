//! Our own recordings as a source, at full speed and with no FFmpeg. One that is growing is read as far as it goes.

use super::header::SIGNATURE;
use super::klv::KEY_AND_LENGTH;
use super::{BLOCK, HEADER_BYTES, SYSTEM_ITEM, TIMECODE_AT, from_st331, sizes};
use crate::record::{RawDescription, RecordedSignal};
use crate::{Next, Source};
use grainline_net::memory;
use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, Buffer, Frame, Picture, Pool, Shared, Signal, TimecodeKind,
    VideoSignal,
};
use grainline_proto::{Context, Result, refuse};
use std::{fs::File, os::unix::fs::FileExt, path::Path};

const BUFFERS: usize = 7;

pub struct MxfIn {
    file: File,
    name: String,
    signal: Signal,
    pool: Pool<Buffer>,
    looped: bool,
    /// The next frame's place in the file, and its number.
    index: u64,
    number: u64,
}

impl MxfIn {
    /// `None` for any other file.
    pub fn open(path: &Path, looped: bool) -> Result<Option<Self>> {
        let (mut header, name) = (vec![0; HEADER_BYTES], path.display().to_string());
        let Some(file) = path
            .is_file()
            .then(|| File::open(path).ok())
            .flatten()
            .filter(|file| file.read_exact_at(&mut header, 0).is_ok())
        else {
            return Ok(None);
        };
        let Some(at) = header
            .windows(SIGNATURE.len())
            .position(|bytes| bytes == SIGNATURE)
            .filter(|_| header[..4] == SYSTEM_ITEM[..4])
        else {
            return Ok(None);
        };
        let text = String::from_utf8_lossy(
            header[at + SIGNATURE.len()..]
                .split(|&byte| byte == 0)
                .next()
                .unwrap_or_default(),
        );
        let RecordedSignal { signal, timecode } =
            RawDescription::parse(&text).map_err(|error| error.within(&name))?;
        if signal.video.is_none()
            || file
                .metadata()
                .is_ok_and(|found| found.len() < (HEADER_BYTES + sizes(&signal).2) as u64)
        {
            refuse!("{name} ends before its first whole frame");
        }
        let (pool, signal) = (
            memory::frame_pool(sizes(&signal).0, BUFFERS)?,
            Signal {
                ancillary: timecode.is_some(),
                ..signal
            },
        );
        Ok(Some(Self {
            file,
            name,
            signal,
            pool,
            looped,
            index: 0,
            number: 0,
        }))
    }
}

impl Source for MxfIn {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn next(&mut self) -> Result<Next> {
        let ((picture_bytes, most_sound, frame_bytes), doing) = (
            sizes(&self.signal),
            format_args!("cannot read {}", self.name),
        );
        let whole = self
            .file
            .metadata()
            .or_failed(doing)?
            .len()
            .saturating_sub(HEADER_BYTES as u64)
            / frame_bytes as u64;
        if self.index >= whole && (!self.looped || std::mem::take(&mut self.index) == 0) {
            return Ok(Next::End);
        }
        let (Some(mut buffer), Some(VideoSignal { format, layout })) =
            (self.pool.take(), self.signal.video)
        else {
            return Ok(Next::Wait);
        };
        let (mut system, mut after, mut at) = (
            [0; BLOCK],
            vec![0; KEY_AND_LENGTH + most_sound],
            HEADER_BYTES as u64 + self.index * frame_bytes as u64,
        );
        for part in [&mut system[..], &mut buffer[..picture_bytes], &mut after] {
            self.file.read_exact_at(part, at).or_failed(doing)?;
            at += part.len() as u64;
        }
        let sound = after[17..]
            .split_first_chunk()
            .and_then(|(length, rest)| rest.get(..u32::from_be_bytes(*length) as usize));
        if !system.starts_with(&SYSTEM_ITEM) || (self.signal.audio.is_some() && sound.is_none()) {
            refuse!("{} is damaged at frame {}", self.name, self.index);
        }
        let timecode = (system[TIMECODE_AT] == 0x81)
            .then(|| from_st331(std::array::from_fn(|at| system[TIMECODE_AT + 1 + at])));
        let packets = Vec::from_iter(
            timecode.map(|timecode| AncPacket::of_timecode(timecode, TimecodeKind::Vitc1)),
        );
        (self.index, self.number) = (self.index + 1, self.number + 1);
        Ok(Next::Frame(Frame {
            number: self.number - 1,
            picture: Some(Picture {
                format,
                layout,
                buffer: self.pool.share(buffer),
            }),
            audio: self
                .signal
                .audio
                .zip(sound)
                .map(|(format, bytes)| Shared::new(AudioBlock::from_bytes(format, bytes))),
            ancillary: self
                .signal
                .ancillary
                .then(|| Shared::new(Ancillary { packets })),
            timecode,
            ..Frame::default()
        }))
    }
}
