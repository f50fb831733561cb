//! The audio of a recording, for as long as its signal has no video.

use super::names::next_numbered;
use crate::wav::WavOut;
use grainline_net::runtime::Sink;
use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Shared, TimeSpan};
use grainline_proto::{ErrorKind, Result};
use std::path::{Path, PathBuf};

/// Keeps the audio of a signal that has no video, or whose video is switched off.
///
/// A recording's files have no place for audio without pictures, so it goes to a WAV file beside
/// them: `NAME-audio-0001.wav` and so on.
pub struct Interlude {
    /// The name that is numbered.
    path: PathBuf,
    /// The length of each file, if the recording is cut into segments.
    segment: Option<TimeSpan>,
    open: Option<OpenWav>,
}

struct OpenWav {
    format: AudioFormat,
    wav: WavOut,
    /// The samples of each channel that it holds.
    samples: usize,
}

impl OpenWav {
    /// Creates the file with this frame in it, and removes it again if that fails.
    fn start(path: &Path, frame: &Frame, audio: &AudioBlock) -> Result<Self> {
        let started = WavOut::create(path, audio.format).and_then(|mut wav| {
            wav.write(frame)?;
            Ok(wav)
        });

        // On a full disk, whoever tries again would leave file after file.
        if (started.as_ref()).is_err_and(|error| error.kind() == ErrorKind::Failed) {
            _ = std::fs::remove_file(path);
        }
        Ok(Self {
            format: audio.format,
            wav: started?,
            samples: samples_in(audio),
        })
    }

    /// Whether it has reached `length`, to the nearest block that is as long as `next`.
    fn has_reached(&self, length: TimeSpan, next: &AudioBlock) -> bool {
        let samples = self.samples + samples_in(next) / 2;
        samples as f64 > length.as_secs_f64() * f64::from(self.format.rate)
    }
}

fn samples_in(audio: &AudioBlock) -> usize {
    audio.samples.len() / audio.format.channels
}

/// The name that is numbered for the audio which the recording at `path` has without pictures.
pub fn audio_alone_name(path: &Path) -> PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push("-audio.wav");
    path.with_file_name(name)
}

impl Interlude {
    /// Prepares for the recording at `path`. No file is made until it is needed.
    pub fn beside(path: &Path, segment: Option<TimeSpan>) -> Self {
        Self {
            path: audio_alone_name(path),
            segment,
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
        let Some(audio) = frame.audio.as_deref() else {
            return Ok(());
        };
        let is_first = self.open.is_none();

        if let Some(open) = &mut self.open
            && open.format == audio.format
            && !(self.segment).is_some_and(|length| open.has_reached(length, audio))
        {
            open.samples += samples_in(audio);
            return open.wav.write(frame);
        }
        self.end()?;

        let path = next_numbered(&self.path);
        if is_first {
            log::warn!("{cause}, so that audio is recorded to {}", path.display());
        }
        self.open = Some(OpenWav::start(&path, frame, audio)?);
        Ok(())
    }

    /// Completes the file, if one is open.
    pub fn end(&mut self) -> Result<()> {
        if let Some(mut open) = self.open.take() {
            open.wav.finish()?;
        }
        Ok(())
    }
}
