//! What a stream that is being sent tells its owner.

use super::wire::WireCounters;
use crate::runtime::feed::SourceReport;
use crate::runtime::task::Task;
use grainline_proto::Error;
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::SendCounters;

/// A stream that is being sent. It ends when its source ends or changes, or its ports fail.
pub type Sending = Task<SendStatus, SendReport>;

/// How far a stream has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct SendStatus {
    /// What its sender has built and counted.
    pub counters: SendCounters,
    /// This stream's packets that did not leave on each path: those that the path had no room
    /// for, and those that the kernel or the device refused.
    pub port_dropped: [u64; 2],
    /// The time from its first packet to its last.
    pub elapsed: TimeSpan,
    /// What a wire pacer has done on the stream's ports since the stream came.
    pub wire: WireCounters,
}

impl SendStatus {
    /// The totals of this run and a later one.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            counters: self.counters.followed_by(later.counters),
            port_dropped: [0, 1].map(|path| self.port_dropped[path] + later.port_dropped[path]),
            elapsed: self.elapsed + later.elapsed,
            wire: self.wire.followed_by(later.wire),
        }
    }
}

/// What is left when a stream has been sent.
pub struct SendReport {
    /// Its last status.
    pub status: SendStatus,
    /// How its source ended.
    pub source: SourceReport,
    /// Set if it ended because no port can send any more.
    pub error: Option<Error>,
}
