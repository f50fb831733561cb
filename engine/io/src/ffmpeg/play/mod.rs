//! Any file that FFmpeg reads, as a source.
//!
//! One process decodes the pictures, another the audio, and a third any captions. All follow the
//! file's own timestamps from one origin, and all start afresh on each pass of a loop.

mod audio;
mod captions;
mod cdp;
mod changes;
mod conversion;
mod file;
mod input;
mod pass;
mod player;
mod signature;
mod video;

pub use file::{Playing, Probed};
pub use signature::has_media_signature;
