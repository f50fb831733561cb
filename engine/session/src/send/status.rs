//! What a send session says of itself.

use crate::event::ClockState;
use crate::pool::Spread;
use grainline_io::Count;
use grainline_net::alarm::Alarm;
use grainline_net::port::{Backend, PortInfo, WireSettings};
use grainline_net::runtime::WireCounters;
use grainline_proto::Error;
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::stream::{SendCounters, VideoPacking};
use grainline_proto::wire::sdp::Pace;
use std::fmt;

/// What is being sent, and how.
#[derive(Debug, Clone)]
pub struct Transmission {
    /// The whole signal, before any division into links.
    pub signal: Signal,
    /// The port of each path, or one for both. There is none if only an SDP was asked for.
    pub ports: Vec<PortInfo>,
    /// The cores and queues that carry it.
    pub spread: Spread,
    /// How the video is cut into packets, if there is video. Of four links, it is one's.
    pub packing: Option<VideoPacking>,
    /// The video's sender type, if it is paced.
    pub pace: Option<Pace>,
    /// How the links are kept full, if the wire pacer is used.
    pub wire: Option<WireSettings>,
    /// Whether any flow has two paths.
    pub has_two_paths: bool,
}

impl Transmission {
    /// How `frames_on_time` is measured, or `None` if there is no paced video to measure.
    pub fn timing_method(&self) -> Option<TimingMethod> {
        self.pace?;
        Some(match (self.ports.first()?.backend, self.wire) {
            (Backend::Capture, _) => TimingMethod::Schedule,
            (Backend::Null, _) => TimingMethod::Building,
            (Backend::Xdp | Backend::Udp, Some(_)) => TimingMethod::BytePosition,
            (Backend::Xdp | Backend::Udp, None) => TimingMethod::HandOver,
        })
    }
}

/// What a sender takes as the time at which a packet left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TimingMethod {
    /// The clock just after the kernel or the driver had taken it.
    HandOver,
    /// Its byte position on the link, by a clock that completions steer.
    BytePosition,
    /// The time that it was given in a capture file.
    Schedule,
    /// The time by which it was built, since the null backend sends nothing.
    Building,
}

impl fmt::Display for TimingMethod {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::HandOver => "by when the kernel took each packet, not by the wire",
            Self::BytePosition => "by each packet's byte position, from the NIC's completions",
            Self::Schedule => "by the times in the capture file",
            Self::Building => "by when each packet was built",
        })
    }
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
    /// Whether no path that is in use has a carrier, so that no packet leaves.
    pub is_cut_off: bool,
    /// The time spent sending, from the first packet to the last.
    pub elapsed: TimeSpan,
    /// What the wire pacer has done on its ports, for all their streams, while this one ran.
    pub wire: WireCounters,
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
