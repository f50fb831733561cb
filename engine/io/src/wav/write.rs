//! A WAV file as a sink.

use super::header;
use crate::Output;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::media::{AudioFormat, Frame};
use grainline_proto::{Context, Result, fail};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// A sink that writes each frame's audio to a WAV file, and silence for a frame that has none.
///
/// The header is rewritten with every frame, so the file is whole however the process ends.
pub struct WavOut {
    output: Output,
    format: AudioFormat,
    /// The bytes of samples that have been written.
    data_bytes: u64,
    /// One frame's samples as the file has them.
    bytes: Vec<u8>,
}

impl WavOut {
    /// Creates or empties the file at `path`. `-` is standard output. AES3 is written as PCM.
    pub fn create(path: &Path, format: AudioFormat) -> Result<Self> {
        let format = format.as_pcm();
        let mut output = Output::create(path)?;
        output.write(&header::encode(&format, None))?;

        Ok(Self {
            output,
            format,
            data_bytes: 0,
            bytes: Vec::new(),
        })
    }

    fn update_header(&self) {
        let header = header::encode(&self.format, Some(self.data_bytes));
        // A pipe cannot be rewritten, and keeps the header that states no size.
        _ = self.output.file.write_all_at(&header, 0);
    }
}

/// Has the header of a file whose writer was killed count every whole sample that is there.
///
/// Returns whether it had missed any.
pub(crate) fn state_whole_length(path: &Path) -> Result<bool> {
    let doing = format!("cannot close {}", path.display());
    let mut file = File::open(path).or_input(&doing)?;
    let found = header::read(&mut file).map_err(|error| error.within(&doing))?;
    let format = found.coding.format;

    let present = file
        .metadata()
        .or_input(&doing)?
        .len()
        .saturating_sub(found.data_start);
    let whole = present - present % format.block_bytes() as u64;
    let amended = header::encode(&format, Some(whole));
    if found.data_bytes == Some(whole) || amended.len() as u64 != found.data_start {
        return Ok(false);
    }

    let file = File::options().write(true).open(path).or_input(&doing)?;
    file.write_all_at(&amended, 0).or_failed(&doing)?;
    Ok(true)
}

impl Sink for WavOut {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let audio = &*frame.audio_or_silence(self.format);
        if audio.format.as_pcm() != self.format {
            fail!(
                "the sound changed from {} to {}, and one file cannot hold both; start another",
                self.format,
                audio.format
            );
        }

        self.bytes.clear();
        audio.append_to(&mut self.bytes);
        self.output.write(&self.bytes)?;

        self.data_bytes += self.bytes.len() as u64;
        self.update_header();
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.update_header();
        // A chunk is padded to an even length.
        if !self.data_bytes.is_multiple_of(2) {
            self.output.write(&[0])?;
        }

        let samples = self.data_bytes / self.format.block_bytes() as u64;
        Ok(vec![Count::new("samples", samples)])
    }
}
