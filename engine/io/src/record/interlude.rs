//! The audio of a recording, for as long as its signal has no video.

use super::names::next_numbered;
use crate::wav::WavOut;
use grainline_net::runtime::Sink;
use grainline_proto::Result;
use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Shared};
use std::path::{Path, PathBuf};

/// Keeps the audio that goes on while a receiver's video is switched off.
///
/// A recording's files have no place for audio without pictures, so it goes to a WAV file beside
/// them: `NAME-audio-0001.wav` and so on.
pub struct Interlude {
    /// The name that is numbered.
    path: PathBuf,
    open: Option<OpenWav>,
}

struct OpenWav {
    format: AudioFormat,
    wav: WavOut,
}

impl Interlude {
    /// Prepares for the recording at `path`. No file is made until it is needed.
    pub fn beside(path: &Path) -> Self {
        let mut name = path.file_stem().unwrap_or_default().to_owned();
        name.push("-audio.wav");
        Self {
            path: path.with_file_name(name),
            open: None,
        }
    }

    /// Writes the audio of a frame that has no picture.
    pub fn write(&mut self, frame: &Frame) -> Result<()> {
        self.write_because("the signal has audio and no video for now", frame)
    }

    /// Writes, to a file of its own, the audio that a recording had no room for when it ended.
    pub fn write_excess(&mut self, audio: AudioBlock) -> Result<()> {
        let frame = Frame {
            audio: Some(Shared::new(audio)),
            ..Frame::default()
        };
        self.write_because(
            "more audio came than the recording's frames have room for",
            &frame,
        )?;
        self.end()
    }

    fn write_because(&mut self, cause: &str, frame: &Frame) -> Result<()> {
        let Some(format) = frame.audio.as_ref().map(|block| block.format) else {
            return Ok(());
        };
        if self.open.as_ref().is_some_and(|open| open.format != format) {
            self.end()?;
        }

        let open = match &mut self.open {
            Some(open) => open,
            None => {
                let path = next_numbered(&self.path);
                log::warn!("{cause}, so that audio is recorded to {}", path.display());
                let wav = WavOut::create(&path, format)?;
                self.open.insert(OpenWav { format, wav })
            }
        };
        open.wav.write(frame)
    }

    /// Completes the file, if one is open.
    pub fn end(&mut self) -> Result<()> {
        if let Some(mut open) = self.open.take() {
            open.wav.finish()?;
        }
        Ok(())
    }
}
