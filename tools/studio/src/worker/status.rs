//! What a port worker tells the web process of each stream.

use crate::message::write_message;
use grainline_net::host::clock;
use grainline_proto::Error;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_session::{Alarm, AlignmentReport, ReceiveStatus, SendStatus, Spread};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::path::PathBuf;

const REPORT_INTERVAL: TimeSpan = TimeSpan::from_millis(200);
/// A packet thread's counts are up to 50 ms old, so a rate is taken over this many reports.
const RATE_REPORTS: usize = 15;

/// How a sender or a receiver is doing. Its counts run on through changes of connection.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StreamStatus {
    /// When it was written.
    pub time: SteadyTime,
    /// The alarms that are raised.
    pub alarms: Vec<Alarm>,
    /// The first path's port, in words.
    pub port: Option<String>,
    /// The cores and queues that carry it.
    #[serde(default)]
    pub spread: Spread,
    /// The frames sent or received.
    pub frames: u64,
    /// Those of a paced sender that kept its declared type.
    pub frames_on_time: Option<u64>,
    /// The packets of all its flows.
    pub packets: u64,
    /// Their UDP payload bytes.
    pub bytes: u64,
    /// The rate of those bytes over the last three seconds.
    pub bits_per_second: f64,
    /// A receiver's packets that never came, or a sender's that never left.
    pub packets_lost: u64,
    /// A receiver's frames that have parts of the frame before.
    pub frames_damaged: u64,
    /// The frames that were lost because something was too slow.
    pub frames_dropped: u64,
    /// Each path, if there are two.
    pub paths: Option<[PathState; 2]>,
    /// The time from a received frame's timestamp to its first packet.
    pub latency: Option<TimeSpan>,
    /// The jitter of that (RFC 3550).
    pub jitter: Option<TimeSpan>,
    /// How a receiver's flows arrive and are joined.
    pub alignment: Option<AlignmentReport>,
}

/// How one of two paths is doing.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PathState {
    /// Whether it carries the stream.
    pub up: bool,
    /// The packets that it has lost.
    pub packets_lost: u64,
}

impl StreamStatus {
    /// The status of a stream that cannot be started at all.
    pub fn failed(error: &Error) -> Self {
        Self {
            alarms: vec![Alarm::StreamFailed {
                cause: error.to_string(),
            }],
            ..Self::default()
        }
    }
}

/// The state of each path, from its losses and the session's alarms.
fn path_states(lost: [u64; 2], alarms: &[Alarm]) -> [PathState; 2] {
    std::array::from_fn(|index| PathState {
        up: !alarms.contains(&Alarm::PathDown { path: index + 1 }),
        packets_lost: lost[index],
    })
}

impl From<SendStatus> for StreamStatus {
    fn from(status: SendStatus) -> Self {
        let SendStatus {
            transmission,
            counters,
            packets_dropped,
            alarms,
            ..
        } = status;
        let has_two_paths = transmission.as_ref().is_some_and(|sent| sent.has_two_paths);
        let is_paced = transmission
            .as_ref()
            .is_some_and(|sent| sent.pace.is_some());
        Self {
            frames_on_time: is_paced.then_some(counters.frames_on_time),
            spread: (transmission.as_ref().map(|sent| sent.spread.clone())).unwrap_or_default(),
            port: transmission.and_then(|sent| sent.ports.first().map(ToString::to_string)),
            frames: counters.frames,
            packets: counters.packets,
            bytes: counters.bytes,
            packets_lost: packets_dropped.iter().sum(),
            frames_dropped: counters.frames_dropped,
            paths: has_two_paths.then(|| path_states(packets_dropped, &alarms)),
            alarms,
            ..Self::default()
        }
    }
}

impl From<ReceiveStatus> for StreamStatus {
    fn from(status: ReceiveStatus) -> Self {
        let ReceiveStatus {
            counters,
            timing,
            alarms,
            ..
        } = status;
        // Before the first packet nothing is known of the paths.
        let paths = timing.and(status.paths);
        Self {
            port: status.ports.first().map(ToString::to_string),
            spread: status.spread,
            frames: counters.frames,
            packets: counters.total(|flow| flow.packets),
            bytes: counters.total(|flow| flow.bytes),
            packets_lost: counters.total(|flow| flow.lost),
            frames_damaged: counters.frames_damaged,
            frames_dropped: counters.frames_dropped + status.sink_dropped,
            paths: paths.map(|paths| path_states(paths.map(|path| path.packets_lost), &alarms)),
            latency: timing.map(|timing| timing.latency),
            jitter: timing.map(|timing| timing.jitter),
            alignment: (status.signal).map(|signal| AlignmentReport::new(&signal, &counters)),
            alarms,
            ..Self::default()
        }
    }
}

/// Writes one stream's status at intervals, and works out its bit rate.
pub struct Reporter {
    file: PathBuf,
    /// The last few reports, oldest first.
    history: VecDeque<Sample>,
}

#[derive(Clone, Copy)]
struct Sample {
    time: SteadyTime,
    bytes: u64,
}

impl Reporter {
    pub fn new(file: PathBuf) -> Self {
        Self {
            file,
            history: VecDeque::new(),
        }
    }

    pub fn is_due(&self) -> bool {
        self.history
            .back()
            .is_none_or(|last| clock::steady() >= last.time + REPORT_INTERVAL)
    }

    pub fn report(&mut self, mut status: StreamStatus) {
        status.time = clock::steady();
        if let Some(oldest) = self.history.front() {
            let bits = 8 * status.bytes.saturating_sub(oldest.bytes);
            status.bits_per_second = bits as f64 / (status.time - oldest.time).as_secs_f64();
        }

        self.history.push_back(Sample {
            time: status.time,
            bytes: status.bytes,
        });
        if self.history.len() > RATE_REPORTS {
            self.history.pop_front();
        }
        // A report that cannot be written shows as one that is stale.
        _ = write_message(&self.file, &status);
    }
}
