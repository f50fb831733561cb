//! Recordings: MXF where it can hold the signal, and otherwise raw pictures with a description
//! beside them.

mod description;
mod direct;
mod interlude;
mod mxf;
mod names;
mod recorder;

pub use description::{RawDescription, RecordedSignal};
pub(crate) use interlude::Interlude;
pub use mxf::MxfIn;
pub(crate) use names::next_numbered;
pub use recorder::Recorder;
