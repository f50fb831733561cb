//! What a port worker tells the web process of each stream.

use super::sdi::{SdiCounts, SdiStatus};
use crate::folders::Folders;
use crate::message::read_message;
use grainline_net::host::clock;
use grainline_proto::Error;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Kind, PerFlow};
use grainline_session::{Alarm, AlignmentReport, ReceiveStatus, SendStatus, Spread};
use serde::{Deserialize, Serialize};

/// A report that is older than this no longer shows that anything moves.
const MOVEMENT_LIFETIME: TimeSpan = TimeSpan::from_secs(3);
/// Its alarms last longer, since a stream that fails may keep its thread waiting for ARP.
const ALARM_LIFETIME: TimeSpan = TimeSpan::from_secs(6);

/// How a sender or a receiver is doing. Its counts run on through changes of connection, and
/// through a restart of its worker.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StreamStatus {
    /// When it was written.
    pub time: SteadyTime,
    /// The alarms that are raised.
    pub alarms: Vec<Alarm>,
    /// The first path's port, in words.
    pub port: Option<String>,
    /// The cores and queues that carry it.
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
    /// Its SDI signal, if it is one or has been.
    pub sdi: Option<SdiStatus>,
    /// The essences that a receiver delivers, while its video is an SDI signal.
    pub with_sdi: PerFlow<bool>,
    /// The process that wrote it.
    pub worker: u32,
    /// When its counts began.
    pub counting_since: SteadyTime,
    /// The flows whose packets really arrive, or really leave.
    pub moving: PerFlow<bool>,
    /// Whether it has come to its end, at `frames` or `idle`.
    pub has_ended: bool,
    /// The packets of each flow, by which the worker finds those that move.
    #[serde(skip)]
    pub flow_packets: PerFlow<u64>,
    /// The time between two frames.
    #[serde(skip)]
    pub frame_period: TimeSpan,
    /// Whether no path carries a sender's packets, however many it makes.
    #[serde(skip)]
    pub is_cut_off: bool,
}

/// The totals of a [`StreamStatus`] that run on from one session to the next.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    frames: u64,
    frames_on_time: u64,
    pub packets: u64,
    bytes: u64,
    packets_lost: u64,
    frames_damaged: u64,
    frames_dropped: u64,
    sdi: SdiCounts,
}

impl Counts {
    pub fn plus(self, other: Self) -> Self {
        Self {
            frames: self.frames + other.frames,
            frames_on_time: self.frames_on_time + other.frames_on_time,
            packets: self.packets + other.packets,
            bytes: self.bytes + other.bytes,
            packets_lost: self.packets_lost + other.packets_lost,
            frames_damaged: self.frames_damaged + other.frames_damaged,
            frames_dropped: self.frames_dropped + other.frames_dropped,
            sdi: self.sdi.plus(other.sdi),
        }
    }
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

    /// What a worker last said of the stream with this key. Of a stale report only the totals stay.
    pub fn read(folders: &Folders, key: &str) -> Self {
        let mut status: Self = read_message(&folders.file_of(key, "status")).unwrap_or_default();
        let age = clock::steady() - status.time;
        if age > MOVEMENT_LIFETIME {
            status.moving = PerFlow::default();
            status.forget_what_has_stopped();
        }
        if age > ALARM_LIFETIME {
            status.alarms.clear();
            status.port = None;
            status.spread = Spread::default();
        }
        status
    }

    /// Whether any packets really arrive, or really leave.
    pub fn is_active(&self) -> bool {
        self.moving.iter().any(|&is_moving| is_moving)
    }

    /// Takes out the measurements that were true only while packets moved.
    pub(super) fn forget_what_has_stopped(&mut self) {
        let is_active = self.is_active();
        if !is_active {
            self.bits_per_second = 0.0;
            self.latency = None;
            self.jitter = None;
            for path in self.paths.iter_mut().flatten() {
                path.up = false;
            }
        }

        let Some(alignment) = &mut self.alignment else {
            return;
        };
        if !self.moving.video || !self.moving.audio {
            alignment.av_offset_us = None;
        }
        for kind in Kind::ALL {
            if let Some(flow) = &mut alignment.flows[kind] {
                flow.missing = self.alarms.contains(&Alarm::FlowMissing { flow: kind });
                if flow.missing || !is_active {
                    flow.delay_us = None;
                }
            }
        }
    }

    pub(super) fn counts(&self) -> Counts {
        Counts {
            frames: self.frames,
            frames_on_time: self.frames_on_time.unwrap_or(0),
            packets: self.packets,
            bytes: self.bytes,
            packets_lost: self.packets_lost,
            frames_damaged: self.frames_damaged,
            frames_dropped: self.frames_dropped,
            sdi: self.sdi_counts(),
        }
    }

    /// The totals of its SDI signal, which are zero if it has had none.
    pub fn sdi_counts(&self) -> SdiCounts {
        self.sdi.as_ref().map(|sdi| sdi.counts).unwrap_or_default()
    }

    pub(super) fn set_counts(&mut self, counts: Counts) {
        self.frames = counts.frames;
        self.frames_on_time = self.frames_on_time.and(Some(counts.frames_on_time));
        self.packets = counts.packets;
        self.bytes = counts.bytes;
        self.packets_lost = counts.packets_lost;
        self.frames_damaged = counts.frames_damaged;
        self.frames_dropped = counts.frames_dropped;
        if self.sdi.is_some() || counts.sdi != SdiCounts::default() {
            self.sdi.get_or_insert_default().counts = counts.sdi;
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
            is_cut_off,
            alarms,
            ..
        } = status;
        let has_two_paths = transmission.as_ref().is_some_and(|sent| sent.has_two_paths);
        let is_paced = transmission
            .as_ref()
            .is_some_and(|sent| sent.pace.is_some());
        let paths = has_two_paths.then(|| path_states(packets_dropped, &alarms));
        let period = transmission.as_ref().map(|sent| sent.signal.rate.period());

        Self {
            is_cut_off,
            frame_period: period.unwrap_or_default(),
            flow_packets: PerFlow::from_fn(|kind| counters.flows[kind].packets),
            frames_on_time: is_paced.then_some(counters.frames_on_time),
            spread: (transmission.as_ref().map(|sent| sent.spread.clone())).unwrap_or_default(),
            port: transmission.and_then(|sent| sent.ports.first().map(ToString::to_string)),
            frames: counters.frames,
            packets: counters.packets,
            bytes: counters.bytes,
            packets_lost: packets_dropped.iter().sum(),
            frames_dropped: counters.frames_dropped,
            sdi: counters.sdi.map(SdiStatus::from),
            paths,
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
        let paths = status.paths.map(|paths| {
            let mut states = path_states(paths.map(|path| path.packets_lost), &alarms);
            for (state, path) in states.iter_mut().zip(paths) {
                state.up &= path.is_up;
            }
            states
        });
        let period = status.signal.map(|signal| signal.rate.period());
        let is_sdi = counters.sdi.is_some_and(|sdi| sdi.signal.is_some());
        let with_sdi = status.signal.filter(|_| is_sdi).map(|signal| PerFlow {
            video: true,
            audio: signal.audio.is_some(),
            ancillary: signal.ancillary,
        });

        Self {
            frame_period: period.unwrap_or_default(),
            flow_packets: PerFlow::from_fn(|kind| counters.flows[kind].packets),
            port: status.ports.first().map(ToString::to_string),
            spread: status.spread,
            frames: counters.frames,
            packets: counters.total(|flow| flow.packets),
            bytes: counters.total(|flow| flow.bytes),
            packets_lost: counters.total(|flow| flow.lost),
            frames_damaged: counters.frames_damaged,
            frames_dropped: counters.frames_dropped + status.sink_dropped,
            paths,
            latency: timing.map(|timing| timing.latency),
            jitter: timing.map(|timing| timing.jitter),
            alignment: (status.signal).map(|signal| AlignmentReport::new(&signal, &counters)),
            sdi: counters.sdi.map(SdiStatus::from),
            with_sdi: with_sdi.unwrap_or_default(),
            alarms,
            ..Self::default()
        }
    }
}
