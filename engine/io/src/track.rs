//! Audio that comes from somewhere other than the pictures' source.

use grainline_proto::Result;
use grainline_proto::media::AudioFormat;

/// Audio that is read in step with pictures, one frame's worth at a time.
pub trait Track: Send {
    /// The format of the samples, which never changes.
    fn format(&self) -> AudioFormat;

    /// Appends up to `length` samples of each channel, interleaved, for frame `number`.
    ///
    /// Fewer means that the track has ended.
    fn read(&mut self, number: u64, length: usize, samples: &mut Vec<i32>) -> Result<()>;
}
