//! The aligner: joins flows that come from different devices, by different routes, into frames.
//!
//! ```text
//! video            |  picture n   |  (missing)   |  picture n+2 |
//! audio            |||||||||||||||||||||||||||||||||||||||||||||||    cut at the sample
//! ancillary data    *       *      *       *      *       *           to the nearest frame
//!                  |<- frame n -->|<-- filled -->|
//! ```
//!
//! Each flow has its own timeline (`../timeline.rs`), which absorbs the steps of its timestamps and
//! measures its delay. The output is a row of frame periods (`period.rs`), and pictures are never
//! dropped or altered to fit it. So it is the audio and the ancillary data that *follow*: each is
//! placed against the video by its timestamps if the two delays are within the limit of each
//! other, and by arrival if they are not (`follower.rs`). A follower whose clock drifts is moved
//! gradually (`drift.rs`), which for audio means resampling (`resample.rs`).
//!
//! A frame leaves as soon as every flow has brought its part (`with_video.rs`). That is what
//! holds the earlier flows just long enough for the latest. No flow is waited for beyond the
//! limit, and what a missing flow would have brought is filled in. `switch.rs` replaces one flow
//! while the others go on.

mod aligner;
mod assemble;
mod blocks;
mod drift;
mod flows;
mod follower;
mod parts;
mod period;
mod placing;
mod resample;
mod switch;
mod video_flow;
mod with_video;
mod without_video;

pub(super) use aligner::{Aligner, Progress};
pub(super) use flows::{Flows, Sizing};
pub use switch::FlowChange;
