//! Recordings: MXF where it can hold the signal, and otherwise raw pictures with a description beside them.

mod direct;
mod mxf;
mod raw;
mod recorder;

pub use mxf::MxfIn;
pub use raw::{RawDescription, RecordedSignal};
pub use recorder::Recorder;
pub(crate) use recorder::next_numbered;
