//! The threads, and a frame's whole way through them.
//!
//! ```text
//! source thread        packet thread (pinned)             packet thread (pinned)           a thread for each sink
//! Source::next ─► Feed ─► Sender ─► SendPort ─► network ─► ReceivePort ─► Receiver ─► Fanout ─► Sink::write
//! ```
//!
//! Frames cross threads by reference, through bounded lock-free queues, and go back to their pool when the last
//! user drops them. A [`Transmitter`] runs the left half for any number of streams on one core, a [`Listener`]
//! the right, and [`Copying`] joins [`Feed`] to
//! [`Fanout`] with no network between.

mod copy;
mod ends;
mod fanout;
mod feed;
mod inlet;
mod receive;
mod router;
mod send;
mod task;
mod trial;

pub use crate::port::SilentHop;
pub use copy::{CopyReport, CopyStatus, Copying};
pub use ends::{Count, Next, Sink, Source};
pub use fanout::{Fanout, SinkReport};
pub use feed::{Feed, FeedEnd, SourceReport};
pub use inlet::inlet;
pub use receive::{Limits, Listener, ReceiveReport, ReceiveStatus, Receiving};
pub use router::Router;
pub use send::{SendReport, SendStatus, Sending, Transmitter};
pub use task::Task;
pub use trial::{Offered, TrialReceiver, TrialSender};
