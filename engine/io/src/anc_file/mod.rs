//! Ancillary packets in a JSON Lines file (`.jsonl`), one object for each.

mod read;
mod record;
mod write;

pub use read::AncTrack;
pub use write::AncFile;
pub(crate) use write::encode_line;
