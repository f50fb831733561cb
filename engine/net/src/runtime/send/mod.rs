//! A sending core: one packet thread, one queue of each port, and any number of streams.
//!
//! The [`Transmitter`] is the owner's side. It hands each `Stream` to the `PacketThread`, which
//! polls them in turn and keeps their time.

mod router;
mod status;
mod stream;
mod thread;
mod transmitter;

pub use router::Router;
pub use status::{SendReport, SendStatus, Sending};
pub use transmitter::Transmitter;
