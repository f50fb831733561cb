//! A whole SDI signal (ST 2022-6), and its error correction (ST 2022-5).
//!
//! The headers alone show its format, its frames and its timing. [`framer`] gives each packet its
//! place in a frame, after which it is measured as video is. Where the packets are whole,
//! [`contents`] also reads the raster, as a receiver would.

mod analysis;
mod contents;
mod framer;
mod repair;

pub use analysis::{SdiAnalysis, Unread};
pub(super) use contents::ContentReader;
pub use contents::SdiContents;
pub use framer::StrayStamps;
pub use repair::RepairAnalysis;
pub(super) use repair::repair_addresses;
