//! Test pictures and test tones.

mod colour;
mod counter;
mod lip_sync;
mod pattern;
mod source;
mod tone;

pub use pattern::Pattern;
pub use source::Generator;
pub use tone::Tone;
