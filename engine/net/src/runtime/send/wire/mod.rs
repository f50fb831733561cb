//! The wire pacer: a packet's time is its byte position on a link that is kept full.
//!
//! ```text
//!              left           queued in the NIC's ring           not yet placed
//! wire   ··V··V·A·V··V··|V··V··V·D·V··V··V··V·A·V··V··V··V··|
//!                      now                             now + depth
//!
//! V, A, D: video, audio and data packets       ·: a filler, which the switch discards
//! ```
//!
//! Whatever is in the ring leaves on time even if our thread is stalled, so the depth is both the
//! stall that is survived and how much sooner a frame must be in hand.
//!
//! | File | Its job |
//! |---|---|
//! | `pacer.rs` | chooses what goes next: a media packet, or fillers |
//! | `cursor.rs` | follows one port: its clock, its underruns, and whether it is sending at all |
//! | `agenda.rs` | orders the next packets of all the flows |
//! | `rate_check.rs` | finds out at the start whether the link really is a clock |

mod agenda;
mod cursor;
mod pacer;
mod rate_check;

pub use pacer::{WireCounters, WirePacer, WireStream};
pub use rate_check::check_link_rate;
