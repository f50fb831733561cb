//! Working out what a flow holds from its packets alone, for when there is no SDP.
//!
//! A dynamic payload type says nothing, so every packet is tried as each essence. Ancillary data
//! and video have payload headers whose lengths must add up, and a flow is one of those if nearly
//! all its packets do. Audio has no header, and is known by how its timestamps rise.

mod aes3;
mod audio;
mod flow;
mod video;

pub use flow::{Essence, Survey, VideoCandidates};
pub use video::Hints;
