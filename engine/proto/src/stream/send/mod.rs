//! The sender: turns frames into RTP packets, each at its time.
//!
//! ```text
//!                      +--> Lane: ancillary data --+
//! frame --> Sender ----+--> Lane: audio -----------+--> Outlet
//!           picks its  +--> Lane: video -----------+
//!           slot            Packer: what the next packet holds, and when it is due
//!                           Pacer: how fast late video may follow, and whether it was on time
//! ```
//!
//! With ST 2022-6 there is only the video's lane, whose packer embeds the other two (`sdi.rs`).
//!
//! Time is divided into frame periods from the PTP epoch, and the index of one is a *slot*. The
//! [`Sender`] gives each frame a slot and hands it to a lane for each flow. Every timestamp and
//! due time is computed from the slot, so errors never accumulate and the flows stay in step.
//!
//! Pacing has four parts. `read_schedule.rs` holds what ST 2110-21 demands, `schedule.rs` the due
//! times that we choose, `gate.rs` what happens after they have been missed, and `pacer.rs` the
//! verdict on each frame. The sender never waits: its caller asks [`Sender::next_due`], calls
//! [`Sender::poll`] at that time, and tells [`Sender::packets_left`] when the packets had gone.

mod ancillary;
mod audio;
mod counters;
mod gate;
mod lane;
mod pacer;
mod packer;
mod sdi;
mod sender;
mod video;

pub use counters::{FlowSent, SdiSent, SendCounters};
pub use gate::Gate;
pub use lane::NextPacket;
pub use sender::Sender;
pub use video::VideoPacking;
