//! What one run found.

use super::curve::Curve;
use super::reach::Reach;
use super::search::{Burst, Streams, Throughput};
use super::setup::Setup;
use super::timing::Timing;
use grainline_proto::media::TimeSpan;
use jiff::Timestamp;

/// A size of frame of which none arrived.
pub struct Silence {
    /// The size of the Ethernet frames.
    pub frame_bytes: usize,
    /// Why they did not arrive, as far as further probes showed.
    pub cause: String,
}

/// The results of every test that was run.
pub struct Results {
    /// When the run began.
    pub date: Timestamp,
    /// The command as it was typed.
    pub command: String,
    /// The length of each trial of a search.
    pub trial: TimeSpan,
    /// How the traffic differed from one unicast flow of test packets, or an empty string.
    pub traffic: String,
    /// What the tests were run on.
    pub setup: Setup,
    /// Which kinds of packet cross the link, if that was tested.
    pub reach: Option<Reach>,
    /// The highest rate at each frame size.
    pub throughput: Vec<Throughput>,
    /// The most streams of each format.
    pub streams: Vec<Streams>,
    /// Loss against load, at each frame size.
    pub curves: Vec<Curve>,
    /// The longest burst at each frame size.
    pub bursts: Vec<Burst>,
    /// Latency and jitter, unless that test was left out.
    pub timing: Option<Timing>,
    /// Whether the timing test was a soak, which must lose nothing.
    pub is_soak: bool,
    /// The sizes that never arrived.
    pub silences: Vec<Silence>,
    /// Why the run ended before its tests did, if it did.
    pub cut_short: Option<String>,
}
