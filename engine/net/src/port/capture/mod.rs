//! Capture files in place of a network.

mod cause;
mod reader;
mod receive;
mod send;
mod snapped;

pub use receive::CaptureIn;
pub use send::CaptureOut;
