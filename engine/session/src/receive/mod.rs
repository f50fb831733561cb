//! Receiving: from the network or a capture file to sinks. Start reading at [`ReceiveSession`].

mod detect;
mod diagnose;
mod flow_report;
mod flow_watch;
mod health;
mod link;
mod output;
mod pipeline;
mod sdi;
mod sdp_files;
mod session;
mod silence;
mod status;
mod streams;
mod switch;

pub use flow_report::{AlignmentReport, FlowReport, SampleReport};
pub use session::{ReceiveParts, ReceiveSession};
pub use status::{PathStatus, ReceiveReport, ReceiveStatus, Timing};
pub use streams::Streams;
