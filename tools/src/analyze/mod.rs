//! `grainline analyze`: the flows in a capture or on an interface, and how well they keep to
//! ST 2110 or ST 2022-8.
//!
//! The measuring is done by [`grainline_proto::measure::Analyser`]. Here [`input`] feeds it
//! packets, and [`describe`] words what it found, with a file for each kind of flow. [`gap`] finds
//! what could not be judged, and [`verdict`] concludes.

mod ancillary;
mod audio;
mod command;
mod describe;
mod finding;
mod flow;
mod gap;
mod input;
mod pair;
mod ptp;
mod sdi;
mod sync;
mod timeline;
mod verdict;
mod video;

pub use command::{Options, run};
