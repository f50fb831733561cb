//! Grainline's protocol logic: media types, pixel kernels, wire formats, sending, receiving and
//! analysis.
//!
//! Nothing here does I/O or reads a clock. It is told the time and handed its buffers, so hours of
//! traffic are tested in virtual time. Each module uses only those before it, in this order:
//! [`media`], [`pixel`], [`sdi`], [`wire`], [`stream`], [`measure`].
//!
//! This crate changes without notice. Applications use `grainline-engine`.

mod error;
pub mod measure;
pub mod media;
pub mod pixel;
pub mod sdi;
pub mod stream;
pub mod wire;

pub use error::{Context, Error, ErrorKind, Result};
