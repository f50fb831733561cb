//! Uncompressed video over Ethernet: RFC 4175 and SMPTE ST 2110 on AF_XDP.
//!
//! The modules are layers, each using only those before it: [`media`], [`pixel`], [`wire`], [`stream`], [`measure`], [`host`],
//! [`port`], [`io`] and [`runtime`]. The first five do no I/O and read no clock. [`runtime`] shows a frame's whole way.

mod error;
pub mod host;
pub mod io;
pub mod measure;
pub mod media;
pub mod pixel;
pub mod port;
pub mod runtime;
pub mod stream;
pub mod wire;

pub use error::{Context, Error, ErrorKind, Result};
