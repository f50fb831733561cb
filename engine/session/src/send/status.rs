//! What a send session says of itself.

use crate::event::ClockState;
use grainline_io::Count;
use grainline_net::alarm::Alarm;
use grainline_net::port::PortInfo;
use grainline_proto::Error;
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::stream::{SendCounters, VideoPacking};
use grainline_proto::wire::sdp::Pace;

/// What is being sent, and how.
#[derive(Debug, Clone)]
pub struct Transmission {
    /// The whole signal, before any division into links.
    pub signal: Signal,
    /// The port of each path, or one for both. There is none if only an SDP was asked for.
    pub ports: Vec<PortInfo>,
    /// How the video is cut into packets, if there is video. Of four links, it is one's.
    pub packing: Option<VideoPacking>,
    /// The video's sender type, if it is paced.
    pub pace: Option<Pace>,
    /// Whether any flow has two paths.
    pub has_two_paths: bool,
}

/// How a [`SendSession`](crate::SendSession) is doing. Its counts run on through restarts, and are
/// up to 50 ms old.
#[derive(Debug, Clone, Default)]
pub struct SendStatus {
    /// What is being sent, or was last.
    pub transmission: Option<Transmission>,
    /// The frames, and the packets and bytes of each flow.
    pub counters: SendCounters,
    /// This stream's packets that did not leave, on each path.
    pub packets_dropped: [u64; 2],
    /// The time spent sending, from the first packet to the last.
    pub elapsed: TimeSpan,
    /// The alarms that are raised now.
    pub alarms: Vec<Alarm>,
}

/// What a [`SendSession`](crate::SendSession) did.
#[derive(Debug, Clone)]
pub struct SendReport {
    /// The final status.
    pub status: SendStatus,
    /// The clock, as it last was.
    pub clock: ClockState,
    /// The frames of a live source that were never sent, because they came too late.
    pub source_dropped: u64,
    /// The counts that the source and its stages keep.
    pub source_counts: Vec<Count>,
    /// What ended it, if that was a failure.
    pub error: Option<Error>,
}
