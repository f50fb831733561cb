//! The threads, and a frame's whole way through them.
//!
//! ```text
//! source thread        packet thread (pinned)             packet thread (pinned)           a thread for each sink
//! Source::next ─► Feed ─► Sender ─► SendPort ─► network ─► ReceivePort ─► Receiver ─► Fanout ─► Sink::write
//! ```
//!
//! Frames cross threads by reference, through bounded lock-free queues, and go back to their pool when the last
//! user drops them. [`Sending`] is the left half, [`Receiving`] the right, and [`Copying`] joins [`Feed`] to
//! [`Fanout`] with no network between.

mod copy;
mod fanout;
mod feed;
mod receive;
mod send;
mod task;

pub use copy::Copying;
pub use fanout::{Fanout, SinkReport};
pub use feed::{Feed, FeedEnd, SourceReport};
pub use receive::{Limits, ReceiveReport, ReceiveStatus, Receiving};
pub use send::{SendReport, SendStatus, Sending};
pub use task::Task;
