//! WAV files in and out: plain, extensible and RF64.
//!
//! The `hound` crate is not used, since it has no RF64, which 16 channels need after half an hour.

mod header;
mod read;
mod write;

pub use read::WavIn;
pub use write::WavOut;
pub(crate) use write::state_whole_length;
