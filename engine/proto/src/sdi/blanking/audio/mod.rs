//! Embedded audio: ST 299-1 in HD and 3G, and ST 272 in SD.

mod control;
mod group;
mod hd;
mod reader;
mod schedule;
mod sd;
mod track;
mod writer;

pub use group::{EMBEDDED_RATE, MAX_EMBEDDED_CHANNELS};
pub use reader::AudioReader;
pub use writer::AudioWriter;
