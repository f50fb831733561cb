//! From a [`SinkSpec`](crate::spec::SinkSpec) to open sinks.

mod set;
mod target;
mod watched;

pub(crate) use set::Sinks;
pub use set::{NamedSinkReport, check_sinks, sink_files};
pub(crate) use target::Timing;
