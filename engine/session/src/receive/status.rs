//! What a receive session says of itself.

use crate::pool::Spread;
use crate::pump::PumpReport;
use crate::sink::NamedSinkReport;
use grainline_net::alarm::Alarm;
use grainline_net::port::{PortDrops, PortInfo};
use grainline_proto::Error;
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::stream::{Probe, ReceiveCounters, VideoUnpacking};

/// How a [`ReceiveSession`](crate::ReceiveSession) is doing. Its counts run on through changes of
/// stream, and are up to 50 ms old.
#[derive(Debug, Clone, Default)]
pub struct ReceiveStatus {
    /// What the sinks get, once that is known.
    pub signal: Option<Signal>,
    /// The port of each path, or one for both.
    pub ports: Vec<PortInfo>,
    /// The cores and queues that carry it.
    pub spread: Spread,
    /// The instructions that unpack the video, and the memory that it goes to.
    pub unpacking: Option<VideoUnpacking>,
    /// The frames received, and what became of each flow's packets.
    pub counters: ReceiveCounters,
    /// The frames that were lost because a sink or a stage was too slow, summed over them.
    pub sink_dropped: u64,
    /// The time spent receiving, from the first packet to the last.
    pub elapsed: TimeSpan,
    /// The timing of the current stream, once a packet of it has come.
    pub timing: Option<Timing>,
    /// Each path of the current stream, if it has two.
    pub paths: Option<[PathStatus; 2]>,
    /// The alarms that are raised now.
    pub alarms: Vec<Alarm>,
}

/// When a stream's frames arrive, measured on its first flow that has packets.
#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// From a frame's timestamp to its first packet.
    pub latency: TimeSpan,
    /// The jitter of that (RFC 3550 §6.4.1).
    pub jitter: TimeSpan,
}

/// How one of two paths (ST 2022-7) is doing.
#[derive(Debug, Clone, Copy)]
pub struct PathStatus {
    /// Whether it has brought packets, and has not fallen silent while the other goes on.
    pub is_up: bool,
    /// The packets that it has brought.
    pub packets: u64,
    /// The packets that it has lost, whether or not the other brought them.
    pub packets_lost: u64,
    /// How long after the other path its packets come, if it is the later.
    pub lag: TimeSpan,
}

/// What a [`ReceiveSession`](crate::ReceiveSession) did.
pub struct ReceiveReport {
    /// The final status.
    pub status: ReceiveStatus,
    /// What the ports lost or turned away.
    pub drops: PortDrops,
    /// What the merge and the processing stages delivered, if there were any.
    pub stages: Option<PumpReport>,
    /// What each sink did.
    pub sinks: Vec<NamedSinkReport>,
    /// The probe that the caller supplied, with what it measured.
    pub probe: Option<Box<Probe>>,
    /// What went wrong, if anything did.
    pub error: Option<Error>,
}
