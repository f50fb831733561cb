//! Recordings: MXF where it can hold the signal, and otherwise raw pictures with a description
//! beside them.

mod ancillary_beside;
mod description;
mod direct;
mod interlude;
mod mxf;
mod names;
mod recorder;
mod recover;
mod writer;

pub use ancillary_beside::AncillaryBeside;
pub use description::{RawDescription, RecordedSignal};
pub use direct::STAGE_BYTES;
pub(crate) use interlude::Interlude;
pub use interlude::audio_alone_name;
pub use mxf::MxfIn;
pub(crate) use names::{next_numbered, refuse_existing};
pub use names::{numbered_files, unused_name};
pub use recorder::Recorder;
pub(crate) use recover::recover_with;
pub use recover::{Recovery, files_left_open, recordings_in};
