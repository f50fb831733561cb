//! `grainline analyze`: the flows in a capture or on an interface, and how well they keep to
//! ST 2110.
//!
//! The measuring is done by [`grainline_proto::measure::Analyser`]. Here [`input`] feeds it
//! packets, and [`describe`] words what it found, with a file for each kind of flow.

mod ancillary;
mod audio;
mod command;
mod describe;
mod finding;
mod flow;
mod input;
mod pair;
mod ptp;
mod video;

pub use command::{Options, run};
