//! The generations of the driver's interfaces.
//!
//! An interface that changes gets a new id. A driver still serves the older ones, but through
//! adapters of which nothing is promised, so we use the newest generation that it has.

use std::sync::OnceLock;

/// A set of interfaces, named by the version of Desktop Video that brought it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Generation {
    /// A frame has its own bytes, and an input is given a memory allocator.
    V12,
    /// A frame's bytes are in a video buffer, and an input is given a provider of allocators.
    V14_3,
    /// An ancillary packet says which data space it lies in.
    V15_3,
    /// A video buffer tells its size, and all that mentions one has a new id.
    V16,
}

static IN_USE: OnceLock<Generation> = OnceLock::new();

impl Generation {
    /// Settles the generation for this process, by the major and minor version of its driver.
    pub fn choose(major: u8, minor: u8) {
        IN_USE.get_or_init(|| match (major, minor) {
            (16.., _) => Self::V16,
            (15, 3..) => Self::V15_3,
            (15, _) | (14, 3..) => Self::V14_3,
            _ => Self::V12,
        });
    }

    /// The generation in use. It is the oldest until the driver has told its version.
    pub fn in_use() -> Self {
        IN_USE.get().copied().unwrap_or(Self::V12)
    }

    /// The version that brought it.
    pub fn name(self) -> &'static str {
        match self {
            Self::V12 => "12.0",
            Self::V14_3 => "14.3",
            Self::V15_3 => "15.3",
            Self::V16 => "16.0",
        }
    }
}

/// What something is in the generation in use: `first`, or the last of its `changes` by then.
pub fn current<T: Copy>(first: T, changes: &[(Generation, T)]) -> T {
    let in_use = Generation::in_use();
    let latest = changes.iter().rfind(|(since, _)| *since <= in_use);
    latest.map_or(first, |(_, value)| *value)
}
