//! The settings of the sessions, as typed values.
//!
//! The command line, the channel file, NMOS and the library all fill in the same [`SendSpec`],
//! [`ReceiveSpec`] or [`CopySpec`]. Each of those is made of flat groups of settings. A setting's
//! name in its group is its key in a channel file and, with dashes, its flag.
//!
//! A message names a setting in backticks, as `` `max_udp` `` or `` `backend = udp` ``, and each
//! front end words that in its own way.

mod copy;
mod essence;
mod mistyped;
mod names;
mod network;
mod pacing;
mod processing;
mod receive;
mod send;
mod sink;
mod source;
mod value;
mod video;

pub use copy::CopySpec;
pub use essence::EssenceSpec;
pub use mistyped::{check_file_name, check_sink_name};
pub use names::{
    SINKS, SOURCES, bus_channel, card_index, has_extension, is_container, is_recording, pattern,
};
pub use network::{BackendName, NetworkSpec, OnFailure};
pub use pacing::{CatchUpName, FillerName, LinkSpeed, PacerName, PacingSpec};
pub use processing::ProcessingSpec;
pub use receive::{
    FecName, MissingVideoName, ReceiveSpec, ReceptionSpec, Route, RouteLeg, StreamSpec,
};
pub use send::{
    AudioEncodingName, FlowSpec, MarkingSpec, PaceName, PacketSpec, PackingName, SendFileSpec,
    SendSpec, TransportName,
};
pub use sink::{CodecName, DelaySpec, SdiLevelName, SdiLinkName, SinkSpec};
pub use source::{InputSpec, LimitSpec, SourceSpec};
pub use value::{Bounded, Numbers, PacketTime, Seconds, parse_address};
pub use video::VideoSpec;
