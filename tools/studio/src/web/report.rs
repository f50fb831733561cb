//! Putting the status together from the other processes' files and the monitors.

use super::monitor::{Monitor, Timing, View};
use super::status::{
    ChannelState, ChannelStatus, NmosStatus, PathStatus, ProcessStatus, PtpStatus, Status, Stream,
};
use crate::config::with_toml_values;
use crate::endpoint::Endpoint;
use crate::folders::Folders;
use crate::jobs::{JobAlarm, JobReport, Role, is_recording};
use crate::message::read_message;
use crate::nmos::Host;
use crate::plan::{Channel, Plan};
use crate::process::{Failure, Process};
use crate::roster::Roster;
use crate::state::State;
use crate::worker::{PathState, StreamStatus};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Kind, Lock, Ptp};
use grainline_session::Alarm;
use std::collections::BTreeMap;
use std::sync::Arc;
use uuid::Uuid;

/// However many ask, the status is put together no more often than this.
const CACHE_LIFETIME: TimeSpan = TimeSpan::from_millis(100);
/// An alarm for a fault that has passed stays for this long.
const ALARM_HOLD: TimeSpan = TimeSpan::from_secs(10);
/// A stream's status file that is older than this was left by a worker that has gone.
const STREAM_STATUS_LIFETIME: TimeSpan = TimeSpan::from_secs(6);

/// What the web process itself knows, from which a status is made.
pub struct Facts<'a> {
    /// Where the other processes leave their files.
    pub folders: &'a Folders,
    /// The channel file.
    pub plan: &'a Plan,
    /// What operators and NMOS have changed.
    pub state: &'a State,
    /// The machine's NICs and clock.
    pub host: &'a Host,
    /// The URL of the NMOS registry that the node is in.
    pub registry: Option<&'a str>,
    /// Why a receiver cannot follow its sender's format, by the receiver's id.
    pub unfollowed: &'a BTreeMap<Uuid, String>,
    /// Each channel's monitor, by the channel's name.
    pub monitors: &'a BTreeMap<String, Monitor>,
}

/// Makes the status, and remembers what it needs from one to the next.
#[derive(Default)]
pub struct Reporter {
    cached: Option<Cached>,
    /// The losses of each stream, by its key.
    losses: BTreeMap<String, Losses>,
}

struct Cached {
    status: Arc<Status>,
    expires: SteadyTime,
}

#[derive(Default)]
struct Losses {
    packets: WatchedCount,
    frames: WatchedCount,
    samples: WatchedCount,
}

/// A counter, and when it was last seen to rise.
#[derive(Default)]
struct WatchedCount {
    last_value: Option<u64>,
    last_rise: Option<SteadyTime>,
}

impl WatchedCount {
    /// Takes the counter's value, and returns whether it has risen within [`ALARM_HOLD`].
    fn is_rising(&mut self, value: u64, now: SteadyTime) -> bool {
        if self.last_value.is_some_and(|last| value > last) {
            self.last_rise = Some(now);
        }
        self.last_value = Some(value);
        self.last_rise.is_some_and(|rise| now - rise < ALARM_HOLD)
    }
}

/// A stream's status, and what it adds to its channel's.
struct StreamReport {
    stream: Stream,
    alarms: Vec<String>,
    /// Only a receiver measures this.
    timing: Option<Timing>,
}

impl Reporter {
    /// Makes the next status a fresh one, as it must be after a change.
    pub fn expire(&mut self) {
        self.cached = None;
    }

    /// Returns a status that is at most [`CACHE_LIFETIME`] old.
    pub fn status(&mut self, facts: &Facts) -> Arc<Status> {
        if let Some(cached) = &self.cached
            && clock::steady() < cached.expires
        {
            return cached.status.clone();
        }

        let roster = Roster::read(facts.folders);
        let channels = facts.plan.channels.iter();
        let channels = channels.map(|channel| self.channel(facts, channel, &roster));
        let status = Arc::new(Status {
            name: facts.plan.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            alarms: Vec::from_iter(roster.refusal.as_deref().map(with_toml_values)),
            ptp: ptp_status(&facts.host.clock),
            nmos: NmosStatus {
                node: facts.state.id,
                registry: facts.registry.map(str::to_owned),
            },
            channels: channels.collect(),
        });

        self.cached = Some(Cached {
            status: status.clone(),
            expires: clock::steady() + CACHE_LIFETIME,
        });
        status
    }

    fn channel(&mut self, facts: &Facts, channel: &Channel, roster: &Roster) -> ChannelStatus {
        let mut status = ChannelStatus {
            name: channel.name.clone(),
            label: channel.label.clone(),
            running: !facts.state.stopped.contains(&channel.name),
            recording: is_recording(channel, facts.state),
            ..ChannelStatus::default()
        };

        let mut has_ended = false;
        for process in &roster.processes {
            if works_for(process, channel) {
                has_ended |= process.finished;
                status.processes.push(process_status(process));
                if status.running {
                    status.alarms.extend(process_alarm(facts.folders, process));
                }
            }
        }

        let mut receiver_timing = None;
        if channel.receiver.is_some() {
            let report = self.stream(facts, Endpoint::of(channel, None), status.running);
            receiver_timing = report.timing;
            status.receiver = Some(report.stream);
            status.alarms.extend(report.alarms);
        }
        for index in 0..channel.senders.len() {
            let report = self.stream(facts, Endpoint::of(channel, Some(index)), status.running);
            status.senders.push(report.stream);
            status.alarms.extend(report.alarms);
        }

        let view = facts.monitors.get(&channel.name).map(Monitor::view);
        if !status.running {
            status.state = ChannelState::Stopped;
        } else if let Some(view) = view.filter(|view| view.is_live()) {
            status.state = ChannelState::Live;
            let timing = match channel.receiver {
                Some(_) => receiver_timing,
                None => Some(view.timing),
            };
            describe_signal(&mut status, &view, timing);
        } else if status.receiver.as_ref().is_some_and(|own| !own.enabled) {
            status.state = ChannelState::Unconnected;
        } else if has_ended {
            status.state = ChannelState::Ended;
        } else {
            status.state = ChannelState::NoSignal;
            status.alarms.insert(0, "no signal".to_owned());
        }

        for alarm in &mut status.alarms {
            *alarm = with_toml_values(alarm);
        }
        status
    }

    /// Reports on the sender or receiver whose three essences are `endpoints`.
    fn stream(&mut self, facts: &Facts, endpoints: [Endpoint; 3], running: bool) -> StreamReport {
        let [video, ..] = endpoints;
        let key = video.key();
        let reported = if running {
            read_stream_status(facts.folders, &key)
        } else {
            StreamStatus::default()
        };

        let mut connections = endpoints.iter().map(|own| own.connection(facts.state));
        let first_enabled = connections.find(|connection| connection.enabled);
        let legs = first_enabled.iter().flat_map(|connection| &connection.legs);
        let addresses = legs.filter(|leg| leg.enabled).map(|leg| leg.destination);
        let paths = reported.paths.into_iter().flatten();
        let paths = paths.map(|PathState { up, packets_lost }| PathStatus { up, packets_lost });

        let stream = Stream {
            enabled: first_enabled.is_some(),
            addresses: addresses.collect(),
            interfaces: video.interfaces().to_vec(),
            port: reported.port,
            spread: reported.spread,
            error: reported
                .alarms
                .iter()
                .find(|alarm| stops_stream(alarm))
                .map(|alarm| with_toml_values(&alarm.to_string())),
            frames: reported.frames,
            packets: reported.packets,
            bytes: reported.bytes,
            bits_per_second: reported.bits_per_second.round(),
            packets_lost: reported.packets_lost,
            frames_on_time: reported.frames_on_time,
            frames_damaged: reported.frames_damaged,
            frames_dropped: reported.frames_dropped,
            paths: paths.collect(),
            alignment: reported.alignment,
        };
        let role = match video.sender {
            Some(_) => "sender",
            None => "receiver",
        };
        let timing = reported.latency.zip(reported.jitter);

        let losses = self.losses.entry(key).or_default();
        let mut alarms = stream_alarms(&stream, &reported.alarms, role, losses);
        for endpoint in &endpoints {
            let mut raised = reported.alarms.iter();
            if raised.any(|alarm| flow_in_other_format(alarm) == Some(endpoint.kind)) {
                alarms.push(advice_on_format(facts, endpoint));
            }
        }

        StreamReport {
            alarms,
            timing: timing.map(|(latency, jitter)| Timing { latency, jitter }),
            stream,
        }
    }
}

fn ptp_status(clock: &Result<Ptp, String>) -> PtpStatus {
    match clock {
        Ok(ptp) => PtpStatus {
            locked: matches!(ptp.lock, Lock::Locked | Lock::Grandmaster),
            description: ptp.to_string(),
            grandmaster: ptp.grandmaster(),
            offset_ns: Some(ptp.offset.as_nanos()),
        },
        Err(cause) => PtpStatus {
            locked: false,
            description: format!("free-running: {cause}"),
            grandmaster: None,
            offset_ns: None,
        },
    }
}

/// Fills in what is known of a channel only while it is live.
fn describe_signal(status: &mut ChannelStatus, view: &View, timing: Option<Timing>) {
    let format = view.signal.and_then(|signal| signal.format());
    status.format = format.map(|format| format.name());
    status.signal = view.signal.map(|signal| signal.to_string());
    status.frames = Some(view.frames);
    status.frames_per_second = Some(rounded(view.frames_per_second, 2));
    status.timecode = view.timecode.map(|timecode| timecode.to_string());
    status.levels_db = view.levels.iter().map(|&db| rounded(db, 1)).collect();
    status.data_channels = (1..=view.levels.len())
        .filter(|number| view.data.is_data(number - 1))
        .collect();
    status.latency_us = timing.map(|timing| timing.latency.as_micros_f64());
    status.jitter_us = timing.map(|timing| timing.jitter.as_micros_f64());
}

fn rounded(value: f64, decimal_places: i32) -> f64 {
    let scale = 10f64.powi(decimal_places);
    (value * scale).round() / scale
}

/// Returns what a port worker last reported of a stream, or all zeros if that is stale or absent.
fn read_stream_status(folders: &Folders, key: &str) -> StreamStatus {
    read_message::<StreamStatus>(&folders.file_of(key, "status"))
        .filter(|status| clock::steady() - status.time < STREAM_STATUS_LIFETIME)
        .unwrap_or_default()
}

/// Returns whether the alarm says why a stream does not run as it was asked to.
fn stops_stream(alarm: &Alarm) -> bool {
    matches!(
        alarm,
        Alarm::StreamFailed { .. } | Alarm::WrongFormat { .. }
    )
}

/// Returns the flow that the alarm says is not in the format of its SDP.
fn flow_in_other_format(alarm: &Alarm) -> Option<Kind> {
    match alarm {
        Alarm::WrongFormat { .. } | Alarm::WrongFrameRate { .. } => Some(Kind::Video),
        Alarm::WrongAudioFormat { .. } | Alarm::WrongSampleRate { .. } => Some(Kind::Audio),
        _ => None,
    }
}

/// Says why a receiver has not followed its sender into another format, and what to do.
fn advice_on_format(facts: &Facts, receiver: &Endpoint) -> String {
    let unfollowed = facts.unfollowed.get(&receiver.id(facts.state));
    let cause = match (receiver.connection(facts.state).peer, unfollowed) {
        (None, _) => "it was connected with no sender_id",
        (Some(_), Some(cause)) => cause,
        (Some(_), None) => "its sender's SDP states no other format yet",
    };
    format!(
        "the {} receiver cannot follow its sender's format: {cause}; connect it again with an SDP \
         of what is sent now",
        receiver.kind.name()
    )
}

fn stream_alarms(
    stream: &Stream,
    raised: &[Alarm],
    role: &str,
    losses: &mut Losses,
) -> Vec<String> {
    let now = clock::steady();
    let mut alarms = Vec::new();

    for alarm in raised {
        // The first two are worded below, and the third is the channel's "no signal".
        if !matches!(
            alarm,
            Alarm::PathDown { .. } | Alarm::SinkSlow { .. } | Alarm::BusWriterGone { .. }
        ) {
            alarms.push(format!("{role}: {alarm}"));
        }
    }
    if losses.packets.is_rising(stream.packets_lost, now) {
        alarms.push(format!("the {role} is losing packets"));
    }
    if losses.frames.is_rising(stream.frames_dropped, now) {
        alarms.push(format!("the {role} is dropping frames"));
    }
    let audio = stream.alignment.iter().flat_map(|all| &all.flows.audio);
    let samples = audio.flat_map(|audio| &audio.samples);
    let late = samples.map(|samples| samples.samples_late).sum();
    if losses.samples.is_rising(late, now) {
        alarms.push(format!(
            "the {role}'s audio is arriving too late to be used"
        ));
    }
    for (index, path) in stream.paths.iter().enumerate() {
        if !path.up {
            alarms.push(format!("the {role}'s path {} is down", index + 1));
        }
    }
    alarms
}

/// Returns whether a process is the channel's own, or is the port worker of one of its NICs.
fn works_for(process: &Process, channel: &Channel) -> bool {
    let mut interfaces = channel.interface_sets().flatten();
    process.job.channel.as_ref() == Some(&channel.name)
        || interfaces.any(|name| process.job.interfaces().contains(name))
}

fn process_status(process: &Process) -> ProcessStatus {
    ProcessStatus {
        role: process.job.role.to_string(),
        pid: process.id.map(|id| id.pid),
        restarts: process.restarts,
        progressing: process.is_progressing(),
        stalls: process.stalls,
    }
}

/// Returns the alarm for a process that has failed lately, or else the one that it has raised.
fn process_alarm(folders: &Folders, process: &Process) -> Option<String> {
    let role = &process.job.role;

    if let Some(Failure { cause, time, .. }) = &process.failure {
        if process.id.is_none() {
            return Some(format!("the {role} failed: {cause}"));
        }
        if clock::steady() - *time < ALARM_HOLD {
            return Some(format!("the {role} failed, and was restarted: {cause}"));
        }
    }

    // A port worker's faults show in its streams, and a proxy that drops frames harms nobody.
    if matches!(role, Role::PortWorker(_) | Role::Proxy) {
        return None;
    }
    let report: JobReport = read_message(&folders.report_file(&process.job.key))?;
    let latest = report.alarms.into_iter().rfind(is_shown)?;
    Some(format!("{role}: {}", latest.alarm))
}

/// Returns whether a job's alarm stands, or is recent enough that an operator may have missed it.
fn is_shown(raised: &JobAlarm) -> bool {
    match raised.alarm {
        // That shows as the channel's "no signal".
        Alarm::BusWriterGone { .. } => false,
        Alarm::FilterRestarting { .. } => {
            raised.is_active || clock::steady() - raised.raised_at < ALARM_HOLD
        }
        _ => raised.is_active,
    }
}
