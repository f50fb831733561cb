//! Receiving cores: each a packet thread with its ports, which hands every packet to all the
//! streams that want it.
//!
//! The [`Listener`] is the owner's side. It hands each `Stream` to a `PacketThread`. A stream reads
//! its own ports (UDP sockets, a capture file) itself, and `dispatch` shares out the packets of the
//! ports that all of a core's streams have in common (AF_XDP). A stream's frame memory grows and
//! shrinks on a thread of its own, in `supply`, and `switch` replaces some of its flows as it runs.

mod dispatch;
mod listener;
mod status;
mod stream;
mod supply;
mod switch;
mod thread;

pub use listener::Listener;
pub use status::{Limits, ReceiveReport, ReceiveStatus, Receiving};
pub use switch::{Switched, Switcher};
