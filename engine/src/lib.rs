mod error;
pub mod media;
pub mod pixel;
pub mod stream;
pub mod wire;
pub use error::{Context, Error, ErrorKind, Result};
