//! All that lies in a raster's blanking: embedded audio, ancillary data and the payload id.
//!
//! [`Embedder`] and [`Disembedder`] work a line at a time, so that their cost is spread over the
//! frame. Neither allocates once it is made.

mod audio;
mod disembedder;
mod embedder;
mod packet;
mod payload_id;
mod placement;
mod space;
mod switching;

pub use audio::{EMBEDDED_RATE, MAX_EMBEDDED_CHANNELS};
pub use disembedder::Disembedder;
pub use embedder::Embedder;
pub use payload_id::signalled;

#[cfg(test)]
mod tests;
