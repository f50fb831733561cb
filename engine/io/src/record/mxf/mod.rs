//! MXF OP1a (ST 377-1, ST 378) with uncompressed pictures (ST 384), PCM audio (ST 382) and
//! ancillary data (ST 436), wrapped by the frame.
//!
//! ```text
//! header partition   partition pack                                   ┐
//!                    header metadata: primer pack, sets, fill         │ 2 blocks
//!                    index table segment                              │
//! body partition     partition pack                                   ┘
//!                    content package: system item, fill, picture key  ┐ 1 block
//!                                     picture, sound, ANC, fill       ┘ whole blocks
//!                    … one content package for each frame
//! footer partition   partition pack
//! random index pack
//! ```
//!
//! The header and every frame are whole blocks, and all frames are of one size. So a picture goes
//! to the disk from where it lies, the index needs no entries, and a file that is cut anywhere is
//! good up to there.
//!
//! Names follow ST 377-1, in which audio is "sound". Every number is big-endian.

mod ancillary;
mod close;
mod content_package;
mod descriptor;
mod header;
mod klv;
mod labels;
mod metadata;
mod partition;
mod read;
mod sets;
mod tags;
mod write;

pub(super) use close::close_left_open;
pub(super) use partition::is_open_header_partition;
pub use read::MxfIn;
pub(super) use write::MxfOut;
