//! The options that several commands share.
//!
//! Each group becomes a group of the sessions' settings. The conversions name every field, so the
//! compiler refuses a setting that has no flag.

mod network;
mod parsers;
mod processing;
mod sink;
mod source;

pub use network::{NetworkOptions, PacingOptions, PacketOptions};
pub use parsers::{bounded, or_standard, seconds, word};
pub use processing::ProcessOptions;
pub use sink::{DelayOptions, SinkOptions};
pub use source::{EssenceOptions, FormatOptions, SourceOptions};
