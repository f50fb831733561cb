//! Finding black, a frozen picture and silence in the frames that a monitor sees.

mod picture;
mod watch;

pub use watch::{ContentOnsets, ContentWatch};
