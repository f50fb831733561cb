//! Counts that several sources and sinks report under the same names.

use grainline_net::runtime::Count;
use grainline_proto::stream::SyncCounters;

/// What a frame synchroniser has had to do to keep two clocks together.
pub(crate) fn sync_tally(counters: SyncCounters) -> Vec<Count> {
    vec![
        Count::new("sync_frames_dropped", counters.dropped),
        Count::new("sync_frames_repeated", counters.repeated),
        Count::new("sync_restarts", counters.restarts),
    ]
}
