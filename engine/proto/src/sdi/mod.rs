//! The SDI signal that ST 2022-6 carries: its raster, and all that is embedded in its blanking.
//!
//! The signal is a series of 10-bit words, packed four to a *group* of five bytes. HD interleaves
//! two streams of words, chroma and luma, and SD has one. Every line has the same parts:
//!
//! ```text
//! | EAV | line number | CRC | horizontal blanking | SAV | picture, or vertical blanking |
//! |      (HD only)          |  audio, payload id  |     |                ancillary data |
//! ```
//!
//! Each part is a whole number of groups, and the picture's groups are exactly the pixel groups of
//! RFC 4175 for 4:2:2 at 10 bits. So the pixel kernels serve SDI unchanged.

mod blanking;
mod counters;
mod crc;
mod raster;
mod reader;
pub mod references;
pub mod words;
mod writer;

pub use blanking::{Disembedder, EMBEDDED_RATE, Embedder, MAX_EMBEDDED_CHANNELS, signalled};
pub use counters::{DisembedCounters, EmbedCounters};
pub use crc::{LineCrc, clip};
pub use raster::{FormatCodes, Line, Raster, SDI_CLOCK};
pub use reader::{Canvas, RasterReader};
pub use writer::RasterWriter;
