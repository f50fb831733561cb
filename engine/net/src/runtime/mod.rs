//! The threads, and a frame's whole way through them.
//!
//! ```text
//! source thread            packet thread (pinned)
//! Source::next ─► Feed ─►  Sender ─► SendPort ─► network
//!
//!            packet thread (pinned)                 a thread for each sink
//! network ─► ReceivePort ─► Receiver ─► Fanout ─►   Sink::write
//! ```
//!
//! Frames cross threads by reference, through bounded lock-free queues, and go back to their pool
//! when the last user drops them. A [`Transmitter`] runs the upper half for any number of streams
//! on one core, and a [`Listener`] the lower. [`Copying`] joins a [`Feed`] to a [`Fanout`] with no
//! network between.
//!
//! A packet thread allocates nothing, takes no lock and logs nothing while it has streams. All
//! that a stream needs is made before it is handed over, and taken apart after it is handed back.

mod copy;
mod ends;
mod fanout;
mod feed;
pub mod progress;
mod receive;
mod send;
mod task;
mod thread;
mod trial;
mod worker;

pub use crate::port::SilentHop;
pub use copy::{CopyReport, CopyStatus, Copying};
pub use ends::{Count, Next, Sink, Source};
pub use fanout::{Fanout, SinkReport, burst_interval};
pub use feed::{Feed, FeedEnd, SourceReport};
pub use receive::{Limits, Listener, ReceiveReport, ReceiveStatus, Receiving, Switched, Switcher};
pub use send::{
    FlowSwitch, Router, SendReport, SendStatus, Sending, Transmitter, Unreached, WireCounters,
    WirePacer, WireStream, check_link_rate,
};
pub use task::Task;
pub use trial::{
    ArrivingFlow, LeavingFlow, Offered, Progress, ReceivingCore, SendingCore, TrialReceiver,
    TrialSender,
};
