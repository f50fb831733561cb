//! How everything is doing. The API serves this as JSON, and the metrics are made from it.
//!
//! The name and place of each field are those of its JSON key. What is not known is null.

use super::alarms::{Record, Severity};
use crate::lldp::Lldp;
use crate::nmos::{Servers, System};
use crate::worker::{SdiCounts, SdiStatus};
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
    /// The disk that holds the recordings.
    pub storage: Option<Storage>,
    /// When any counters were last reset, in RFC 3339's form.
    pub counters_reset: Option<String>,
    /// What the NICs are plugged into.
    pub lldp: Lldp,
    /// The channels, in the order of the channel file.
    pub channels: Vec<ChannelStatus>,
}

/// The disk that holds the recordings.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Storage {
    /// The space that is left for this user.
    pub free_bytes: u64,
    /// Its size.
    pub total_bytes: u64,
    /// How long that space lasts at the rate of all that channels write there, while any does.
    pub seconds_left: Option<f64>,
    /// Which file system it is.
    #[serde(skip)]
    pub device: u64,
    /// The rate at which channels write there.
    #[serde(skip)]
    pub bytes_per_second: f64,
    /// Whether any channel is meant to write there.
    #[serde(skip)]
    pub is_in_use: bool,
}

/// The machine's clock.
#[derive(Debug, Default, Serialize)]
pub struct PtpStatus {
    /// Whether the clock is locked to a grandmaster, or is one.
    pub locked: bool,
    /// The clock's state in words, or why it is free-running.
    pub description: String,
    /// The PTP domain that ptp4l is in.
    pub domain: Option<u8>,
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
    /// The keys about the plant's servers.
    #[serde(flatten)]
    pub plant: PlantStatus,
}

/// The servers that the plant offers to its nodes.
#[derive(Debug, Clone, Default, Serialize)]
pub struct PlantStatus {
    /// Why the node is in no registry, though it knows of one.
    pub registry_error: Option<String>,
    /// The servers of each API, and how they were found.
    pub servers: Servers,
    /// What the System API last said.
    pub system: Option<System>,
    /// Why no System API answered when they were last asked.
    pub system_error: Option<String>,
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
    /// Whether each essence is asked for, and whether it really comes.
    pub essences: PerFlow<Essence>,
    /// Whether it is meant to have video. It is known even while the channel is not live.
    pub has_video: bool,
    /// Whether captions have passed in the last two seconds.
    pub captions: bool,
    /// What its recorder really does, while it is asked to record.
    pub recorder: Option<RecorderStatus>,
    /// When its counters were last reset, in RFC 3339's form.
    pub counters_reset: Option<String>,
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
    /// Which alarms of its content stand.
    pub content: Content,
}

/// What has been wrong with a channel's content for long enough to be an alarm.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Content {
    /// The picture is black.
    pub black: bool,
    /// The picture does not change, and is not black.
    pub frozen: bool,
    /// Every audio channel is silent.
    pub silent: bool,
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

/// How the video, the audio or the ancillary data of a channel or a stream is doing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Essence {
    /// It comes, or it is sent.
    Ok,
    /// It is asked for and does not come, though something may stand in for it.
    Missing,
    /// It comes in another format than its SDP states.
    #[serde(rename = "wrong format")]
    WrongFormat,
    /// It is not asked for.
    #[default]
    Off,
}

/// What a recorder has written since its process started.
#[derive(Debug, Clone, Serialize)]
pub struct RecorderStatus {
    /// What it is doing.
    pub state: RecorderState,
    /// The name of its latest file.
    pub file: Option<String>,
    /// The frames in all its files.
    pub frames: u64,
    /// How long those frames last.
    pub elapsed_seconds: f64,
    /// The size of all its files.
    pub bytes: u64,
    /// The recent rate at which they grow, as a whole number.
    pub bytes_per_second: f64,
    /// How long it will be until the disk is full, while it writes.
    pub seconds_left: Option<f64>,
}

/// What a recorder is doing.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RecorderState {
    /// It has no file yet.
    Starting,
    /// Frames go into its file.
    Writing,
    /// Its channel has no frames.
    Waiting,
    /// Its channel has frames, and it does not take them.
    Stalled,
    /// It has failed, and has written nothing since.
    Failed,
}

/// What a stream has lost since its counters were reset.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct SinceReset {
    /// The rise of the stream's `packets_lost`.
    pub packets_lost: u64,
    /// The rise of its `frames_damaged`.
    pub frames_damaged: u64,
    /// The rise of its `frames_dropped`.
    pub frames_dropped: u64,
    /// The rise of each path's `packets_lost`, which is shown with that path.
    #[serde(skip)]
    pub on_paths: [u64; 2],
    /// The rise of its SDI signal's totals, which is shown with that signal.
    #[serde(skip)]
    pub sdi: SdiCounts,
}

/// The SDI signal (ST 2022-6) of a stream.
#[derive(Debug, Clone, Serialize)]
pub struct SdiReport {
    /// Its FEC and its totals.
    #[serde(flatten)]
    pub status: SdiStatus,
    /// The rise of those since the last reset.
    pub since_reset: SdiCounts,
    /// The essences that travel in it now.
    pub carries: PerFlow<bool>,
}

/// A sender or a receiver, with all of its essences.
#[derive(Debug, Clone, Serialize)]
pub struct Stream {
    /// Whether any essence is on.
    pub enabled: bool,
    /// Whether packets really arrive, or really leave.
    pub active: bool,
    /// The same for each flow that is on.
    pub essences: PerFlow<Essence>,
    /// Whether it can only be one SDI signal, and so is one sender or receiver in NMOS.
    pub is_mux: bool,
    /// Its SDI signal, if it is one or has been.
    pub sdi: Option<SdiReport>,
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
    /// Its losses since the last reset.
    pub since_reset: SinceReset,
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
    /// Those since the last reset.
    pub packets_lost_since_reset: u64,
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
