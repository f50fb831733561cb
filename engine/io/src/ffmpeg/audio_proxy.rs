//! The encoder of a DASH proxy while its signal has audio and no video.

use super::arguments::audio_input;
use super::child::{Child, Consumer, Launch, Pipe};
use super::dash;
use grainline_proto::Result;
use grainline_proto::media::AudioFormat;
use std::path::Path;

/// One run of the encoder, which lasts while the format does.
pub struct AudioProxy {
    /// The format of the samples that it takes.
    pub format: AudioFormat,
    pipe: Pipe,
    child: Child,
}

impl AudioProxy {
    /// Starts the encoder, and removes the segments of an earlier run.
    pub fn start(manifest: &Path, format: AudioFormat) -> Result<Self> {
        let mut launch = Launch::ffmpeg().options("-y");
        let pipe = launch.input(&audio_input(&format), Consumer::AUDIO_QUEUE)?;
        let child = dash::add_output(launch, manifest, None)?.start("the proxy")?;
        Ok(Self {
            format,
            pipe,
            child,
        })
    }

    /// Gives it a frame's samples, after as much silence for each of the `missed` frames before.
    pub fn write(&mut self, samples: Vec<u8>, missed: u64) -> Result<()> {
        let silence = vec![0; samples.len() * missed as usize];
        if self.pipe.send([silence, samples].concat()).is_err() {
            return Err(self.child.failure().within("the proxy has stopped"));
        }
        Ok(())
    }

    /// Closes the pipe, and waits for the encoder to end.
    pub fn finish(mut self) -> Result<()> {
        drop(self.pipe);
        self.child.finish()
    }
}
