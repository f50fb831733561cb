//! What a stream that is being received is told, and what it tells its owner.

use crate::port::{PortDrops, Subscription};
use crate::runtime::fanout::Fanout;
use crate::runtime::task::Task;
use grainline_proto::Error;
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::{FrameStock, Probe, ReceiveCounters};

/// A stream that is being received.
///
/// It ends at its [`Limits`], at the end of a capture, when a sink or a port fails, or when the
/// packets turn out to be in another format.
pub type Receiving = Task<ReceiveStatus, ReceiveReport>;

/// When a stream stops without being told to.
#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    /// It stops once it has delivered this many frames.
    pub frames: Option<u64>,
}

/// How far a stream has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct ReceiveStatus {
    /// What its receiver has counted.
    pub counters: ReceiveCounters,
    /// Frames lost by slow sinks, summed over them.
    pub sink_dropped: u64,
    /// The time from its first packet to its last.
    pub elapsed: TimeSpan,
}

impl ReceiveStatus {
    /// The totals of two runs into the same sinks.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            counters: self.counters.followed_by(later.counters),
            // The fanout counts on from one run to the next.
            sink_dropped: later.sink_dropped,
            elapsed: self.elapsed + later.elapsed,
        }
    }
}

/// What is left when a stream has been received.
pub struct ReceiveReport {
    /// Its last status.
    pub status: ReceiveStatus,
    /// What its ports lost or turned away. See [`Subscription::drops`].
    pub drops: PortDrops,
    /// The receiver's timing measurements, if it was given a probe.
    pub probe: Option<Box<Probe>>,
    /// The receiver's frame memory, for a later receiver to use again.
    pub stock: Option<FrameStock>,
    /// Its flows, which still arrive, for a changed signal to go on through.
    pub subscription: Subscription,
    /// Its sinks, which are still open, for a changed signal to go on into.
    pub fanout: Fanout,
    /// Set if it ended because a port failed.
    pub error: Option<Error>,
}
