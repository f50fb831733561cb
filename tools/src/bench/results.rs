//! What one run found.

use super::rig::Setup;
use super::search::{Streams, Throughput};
use super::timing::Timing;

/// The results of every test that was run.
pub struct Results {
    /// What they were run on.
    pub setup: Setup,
    /// The highest rate at each frame size.
    pub throughput: Vec<Throughput>,
    /// The most streams of each format.
    pub streams: Vec<Streams>,
    /// Latency and jitter, unless that test was left out.
    pub timing: Option<Timing>,
}
