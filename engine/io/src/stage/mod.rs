//! Our own processing stages, which keep up with UHD: the downscale, and quad link's split and
//! merge. Each is a source that draws on other sources. Audio, ancillary data and times pass
//! through as they are.

mod canvas;
mod halve;
mod matching;
mod merge;
mod split;

pub use halve::Halved;
pub use matching::MergeRules;
pub use merge::Merged;
pub use split::{link_signals, split};
