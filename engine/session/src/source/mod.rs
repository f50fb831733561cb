//! From a [`SourceSpec`](crate::spec::SourceSpec) to the open source, with its audio, ancillary
//! data and processing.

mod compose;
mod decoded;
mod opener;
mod stages;

pub(crate) use compose::open_source;
pub use compose::{Rehearsal, rehearse_source};
pub(crate) use opener::Opener;
pub(crate) use stages::{add_stages, signal_after_stages};
