//! A sending core: one packet thread, one queue of each port, and any number of streams.
//!
//! The [`Transmitter`] is the owner's side. It hands each `Stream` to the `PacketThread`, which
//! polls them in turn and keeps their time by the processor's clock, or to the `WireThread`, which
//! keeps it by the link's.

mod roster;
mod router;
mod status;
mod stream;
mod switch;
mod thread;
mod transmitter;
mod wire;
mod wire_thread;

pub use router::{Router, Unreached};
pub use status::{SendReport, SendStatus, Sending};
pub use switch::FlowSwitch;
pub use transmitter::Transmitter;
pub use wire::{WireCounters, WirePacer, WireStream, check_link_rate};
