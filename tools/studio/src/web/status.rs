//! How everything is doing. The API serves this as JSON, and the metrics are made from it.
//!
//! The name and place of each field are those of its JSON key. What is not known is null.

use super::alarms::{Record, Severity};
use grainline_proto::wire::sdp::PerFlow;
use grainline_session::Alarm;
use grainline_session::AlignmentReport;
use grainline_session::Spread;
use serde::{Serialize, Serializer};
use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use uuid::Uuid;

/// The whole studio.
#[derive(Debug, Default, Serialize)]
pub struct Status {
    /// The studio's name.
    pub name: String,
    /// Grainline's version.
    pub version: &'static str,
    /// The alarms that belong to no one channel, in words.
    pub alarms: Vec<String>,
    /// The same as records, the worst first.
    pub active_alarms: Vec<Record>,
    /// How many alarms in the history nobody has acknowledged, whether they stand or have ended.
    pub unacknowledged: usize,
    /// How many alarms of each code have ever been raised. Only the metrics have it.
    #[serde(skip)]
    pub alarms_raised: BTreeMap<String, u64>,
    /// The server's time of day, in RFC 3339's form.
    pub time: String,
    /// The state of the machine's clock.
    pub ptp: PtpStatus,
    /// The state of the NMOS node.
    pub nmos: NmosStatus,
    /// The channels, in the order of the channel file.
    pub channels: Vec<ChannelStatus>,
}

/// The machine's clock.
#[derive(Debug, Default, Serialize)]
pub struct PtpStatus {
    /// Whether the clock is locked to a grandmaster, or is one.
    pub locked: bool,
    /// The clock's state in words, or why it is free-running.
    pub description: String,
    /// The grandmaster's identity.
    pub grandmaster: Option<String>,
    /// The clock's offset from the grandmaster, in nanoseconds.
    pub offset_ns: Option<i64>,
}

/// The NMOS node.
#[derive(Debug, Default, Serialize)]
pub struct NmosStatus {
    /// The node's id.
    pub node: Uuid,
    /// The URL of the registry that the node is in.
    pub registry: Option<String>,
}

/// One channel. What describes its signal is known only while it is live.
#[derive(Debug, Clone, Default, Serialize)]
pub struct ChannelStatus {
    /// The name by which requests and the bus know it.
    pub name: String,
    /// The name that people are shown.
    pub label: String,
    /// Whether it has been asked to run.
    pub running: bool,
    /// Whether it has been asked to record.
    pub recording: bool,
    /// Whether frames are coming, and if not, why.
    pub state: ChannelState,
    /// The short name of its video format, such as `1080p50`.
    pub format: Option<String>,
    /// Its whole signal in words, with the audio.
    pub signal: Option<String>,
    /// The frames that have been seen on its bus.
    pub frames: Option<u64>,
    /// The measured frame rate, to two decimal places.
    pub frames_per_second: Option<f64>,
    /// The latest frame's timecode.
    pub timecode: Option<String>,
    /// Each audio channel's peak level in dBFS, to one decimal place.
    pub levels_db: Vec<f64>,
    /// The audio channels that carry data (ST 337), counted from 1.
    pub data_channels: Vec<usize>,
    /// The latency in microseconds. With a receiver it is from a frame's timestamp to its first
    /// packet, and otherwise from a frame's end until it reaches a reader of the bus.
    pub latency_us: Option<f64>,
    /// RFC 3550's jitter of the latency, in microseconds.
    pub jitter_us: Option<f64>,
    /// Its receiver, if its source is the network.
    pub receiver: Option<Stream>,
    /// The source of each flow that its receiver is connected to.
    pub routes: Option<PerFlow<Option<Route>>>,
    /// Its senders, in the order of the channel file.
    pub senders: Vec<Stream>,
    /// Its own processes, and the port workers of its interfaces.
    pub processes: Vec<ProcessStatus>,
    /// Its alarms, in words.
    pub alarms: Vec<String>,
    /// The alarms that stand, the worst first.
    pub active_alarms: Vec<Record>,
    /// The worst severity among them.
    pub health: Health,
}

/// The worst severity of a channel's alarms. In JSON it is `ok` when there are none.
#[derive(Debug, Clone, Copy, Default)]
pub struct Health(pub Option<Severity>);

impl Serialize for Health {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.map_or("ok", Severity::name))
    }
}

/// Whether a channel's frames are coming, and if not, why.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ChannelState {
    /// Frames are coming.
    Live,
    /// It has been asked to stop.
    #[default]
    Stopped,
    /// Its receiver is not connected to any stream.
    Unconnected,
    /// Its source has come to its end, as a file does.
    Ended,
    /// Frames should be coming, and are not.
    #[serde(rename = "no signal")]
    NoSignal,
}

/// The source that one flow of a receiver is connected to.
#[derive(Debug, Clone, Serialize)]
pub struct Route {
    /// The sender's NMOS id. A flow that was connected by its SDP alone has none.
    pub source_id: Option<Uuid>,
    /// The sender's name.
    pub label: Option<String>,
    /// The name of the sender's node.
    pub node: Option<String>,
    /// Where the flow arrives, on the first path that is in use.
    pub address: SocketAddrV4,
}

/// A sender or a receiver, with all of its essences.
#[derive(Debug, Clone, Serialize)]
pub struct Stream {
    /// Whether any essence is on.
    pub enabled: bool,
    /// Where the first essence that is on goes, on each path.
    pub addresses: Vec<SocketAddrV4>,
    /// The NIC of each path.
    pub interfaces: Vec<String>,
    /// The backend that carries it, in words.
    pub port: Option<String>,
    /// The cores and queues that carry it.
    #[serde(flatten)]
    pub spread: Spread,
    /// Why it does not run.
    pub error: Option<String>,
    /// The frames that have been sent or received.
    pub frames: u64,
    /// Those of a paced sender that kept its declared type, by its own measurement.
    pub frames_on_time: Option<u64>,
    /// The packets that have been sent or received.
    pub packets: u64,
    /// The UDP payload of those packets.
    pub bytes: u64,
    /// The recent rate of that payload, as a whole number.
    pub bits_per_second: f64,
    /// A receiver's packets that never came, or a sender's that never left.
    pub packets_lost: u64,
    /// The frames that were received with parts missing.
    pub frames_damaged: u64,
    /// The frames that were lost for want of time or a buffer.
    pub frames_dropped: u64,
    /// Both paths of a stream that has two. It is empty for a stream that has one.
    pub paths: Vec<PathStatus>,
    /// How a receiver's flows arrive and are joined, once it has been connected.
    #[serde(flatten)]
    pub alignment: Option<AlignmentReport>,
    /// The alarms that its session has raised, from which the channel's are made.
    #[serde(skip)]
    pub raised: Vec<Alarm>,
}

/// One of a stream's two paths.
#[derive(Debug, Clone, Serialize)]
pub struct PathStatus {
    /// Whether the path carries packets.
    pub up: bool,
    /// The packets that have been lost on this path.
    pub packets_lost: u64,
}

/// One process that works for a channel.
#[derive(Debug, Clone, Serialize)]
pub struct ProcessStatus {
    /// What it does, such as `source` or `recorder`.
    pub role: String,
    /// Its process id, while it runs.
    pub pid: Option<u32>,
    /// How often it has failed and been started again.
    pub restarts: u64,
    /// Whether it runs, and proves its progress. One that waits for input does.
    pub progressing: bool,
    /// How many of its failures were stalls.
    pub stalls: u64,
}
