//! Raw video and Y4M from a file or a pipe, read straight into frame buffers.

mod input;
mod source;

pub use input::ClipInput;
pub use source::Clip;
