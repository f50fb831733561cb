//! The frame synchroniser: puts frames that come on one clock into the periods of another.
//!
//! It watches each frame's *slack*: the time from its arrival to the start of the output period
//! that it would take. A slow input uses the slack up, and then a frame is repeated. A fast input
//! piles it up, and then a frame is dropped. Either moves the slack by one period, and the range
//! allowed is wider than that, so a correction never provokes its opposite. The slack must also
//! stay out of range for several frames, so jitter alone does neither.
//!
//! ```text
//!           repeat    |     pass the frame on      |    drop
//! slack  -------------+----------------------------+------------->
//!                   least            least + margin + 1.5 periods
//! ```
//!
//! The audio is cross-faded over each correction, by `splice.rs`.

mod splice;
mod synchroniser;

pub use synchroniser::{Delays, SyncCounters, Synchroniser};
