mod error;
pub mod media;
pub mod pixel;
pub use error::{Context, Error, ErrorKind, Result};
