//! Putting the status together from the other processes' files and the monitors.

use super::alarms::AlarmWatch;
use super::counters::Resets;
use super::essences;
use super::facts::Facts;
use super::monitor::{Monitor, Timing, View};
use super::recorders::{DiskGauge, file_sinks, recorder_status};
use super::route_names::RouteNamer;
use super::status::{
    ChannelState, ChannelStatus, NmosStatus, PathStatus, ProcessStatus, PtpStatus, SdiReport,
    Status, Stream,
};
use crate::config::with_toml_values;
use crate::endpoint::Endpoint;
use crate::jobs::is_recording;
use crate::plan::Channel;
use crate::process::Process;
use crate::roster::Roster;
use crate::state::State;
use crate::worker::{SdiCounts, StreamStatus};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Kind, Lock, PerFlow, Ptp};
use grainline_session::Alarm;
use std::sync::Arc;

/// However many ask, the status is put together no more often than this.
const CACHE_LIFETIME: TimeSpan = TimeSpan::from_millis(100);

/// Makes the status, and remembers what it needs from one to the next.
#[derive(Default)]
pub struct Reporter {
    cached: Option<Cached>,
    resets: Resets,
    disk: DiskGauge,
}

struct Cached {
    status: Arc<Status>,
    expires: SteadyTime,
}

/// A stream's status, and what it adds to its channel's.
struct StreamReport {
    stream: Stream,
    /// Only a receiver measures this.
    timing: Option<Timing>,
    has_ended: bool,
}

impl Reporter {
    /// Makes the next status a fresh one, as it must be after a change.
    pub fn expire(&mut self) {
        self.cached = None;
    }

    /// Returns a status that is at most [`CACHE_LIFETIME`] old.
    pub fn status(&mut self, facts: &Facts, alarms: &mut AlarmWatch) -> Arc<Status> {
        if let Some(cached) = &self.cached
            && clock::steady() < cached.expires
        {
            return cached.status.clone();
        }

        let roster = Roster::read(facts.folders);
        self.resets = Resets::read(facts.folders);
        let channels = facts.plan.channels.iter();
        let namer = RouteNamer::new(facts.plan, facts.state, facts.directory);
        let channels = channels.map(|channel| ChannelStatus {
            routes: namer.routes(channel),
            ..self.channel(facts, channel, &roster)
        });
        let mut status = Status {
            name: facts.plan.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            ptp: ptp_status(&facts.host.clock),
            nmos: NmosStatus {
                node: facts.state.id,
                registry: facts.registry.map(str::to_owned),
                plant: facts.plant.clone(),
            },
            lldp: facts.host.lldp.clone(),
            channels: channels.collect(),
            counters_reset: self.resets.latest.clone(),
            ..Status::default()
        };
        essences::inherit(&mut status.channels, facts.plan);
        let sinks = file_sinks(facts.folders, &roster);
        status.storage = self
            .disk
            .storage(&facts.plan.recordings, &mut status.channels, &sinks);
        alarms.update(&mut status, facts, &roster);

        let status = Arc::new(status);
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
            counters_reset: self.resets.of_channel(&channel.name),
            ..ChannelStatus::default()
        };

        let mut has_ended = false;
        for process in roster.working_for(channel) {
            has_ended |= process.finished;
            status.processes.push(process_status(process));
        }

        let mut receiver_timing = None;
        if channel.receiver.is_some() {
            let report = self.stream(facts, Endpoint::of(channel, None), status.running);
            receiver_timing = report.timing;
            has_ended |= report.has_ended;
            status.receiver = Some(report.stream);
        }
        for index in 0..channel.senders.len() {
            let report = self.stream(facts, Endpoint::of(channel, Some(index)), status.running);
            status.senders.push(report.stream);
        }

        let view = facts.monitors.get(&channel.name).map(Monitor::view);
        let live_for = view.as_ref().map_or(TimeSpan::ZERO, |view| view.live_for());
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
        }

        essences::describe(&mut status, channel, facts, roster);
        status.recorder = recorder_status(facts.folders, roster, &status, live_for);
        status
    }

    /// Reports on the sender or receiver whose three essences are `endpoints`.
    fn stream(&mut self, facts: &Facts, endpoints: [Endpoint; 3], running: bool) -> StreamReport {
        let [video, ..] = endpoints;
        let key = video.key();
        let reported = if running {
            StreamStatus::read(facts.folders, &key)
        } else {
            StreamStatus::default()
        };

        let mut carried_first = endpoints;
        carried_first.sort_by_key(|own| !essences::is_carried(own, facts.state));
        let mut connections = carried_first.iter().map(|own| own.connection(facts.state));
        let first_enabled = connections.find(|connection| connection.enabled);
        let legs = first_enabled.iter().flat_map(|connection| &connection.legs);
        let addresses = legs.filter(|leg| leg.enabled).map(|leg| leg.destination);
        let since_reset = self.resets.since(&key, &reported);
        let paths = reported
            .paths
            .into_iter()
            .flatten()
            .zip(since_reset.on_paths);
        let paths = paths.map(|(path, packets_lost_since_reset)| PathStatus {
            up: path.up,
            packets_lost: path.packets_lost,
            packets_lost_since_reset,
        });

        let sdi = sdi_report(&video, facts.state, &reported, since_reset.sdi);

        let mut stream = Stream {
            enabled: first_enabled.is_some(),
            active: reported.is_active(),
            essences: if running {
                essences::of_stream(&endpoints, facts.state, &reported)
            } else {
                PerFlow::default()
            },
            is_mux: video.is_mux(),
            sdi,
            since_reset,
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
            raised: reported.alarms,
        };
        share_outage_of_sdi(&mut stream);
        let timing = reported.latency.zip(reported.jitter);

        StreamReport {
            timing: timing.map(|(latency, jitter)| Timing { latency, jitter }),
            has_ended: reported.has_ended,
            stream,
        }
    }
}

/// Reports on the SDI signal of the stream whose video is `video`. A mux always has one.
fn sdi_report(
    video: &Endpoint,
    state: &State,
    reported: &StreamStatus,
    since_reset: SdiCounts,
) -> Option<SdiReport> {
    if reported.sdi.is_none() && !video.is_mux() {
        return None;
    }

    let mut status = reported.sdi.clone().unwrap_or_default();
    if video.sender.is_some() {
        status.fec = video.fec().map(|matrix| matrix.to_string());
    }
    let is_in_sdi = |kind| essences::is_in_sdi(&Endpoint { kind, ..*video }, state, reported);
    Some(SdiReport {
        status,
        since_reset,
        carries: PerFlow::from_fn(is_in_sdi),
    })
}

/// What is embedded has no alarm of its own, and is missing whenever its SDI signal is.
fn share_outage_of_sdi(stream: &mut Stream) {
    let (Some(sdi), Some(alignment)) = (&stream.sdi, &mut stream.alignment) else {
        return;
    };
    let Some(video) = alignment.flows.video.clone() else {
        return;
    };

    for kind in Kind::ALL.into_iter().filter(|&kind| sdi.carries[kind]) {
        if let Some(flow) = &mut alignment.flows[kind] {
            flow.missing = video.missing;
            flow.outages = video.outages;
        }
    }
}

fn ptp_status(clock: &Result<Ptp, String>) -> PtpStatus {
    match clock {
        Ok(ptp) => PtpStatus {
            locked: matches!(ptp.lock, Lock::Locked | Lock::Grandmaster),
            description: ptp.to_string(),
            domain: Some(ptp.domain),
            grandmaster: ptp.grandmaster(),
            offset_ns: Some(ptp.offset.as_nanos()),
        },
        Err(cause) => PtpStatus {
            locked: false,
            description: format!("free-running: {cause}"),
            domain: None,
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
    status.captions = view.has_captions();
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

/// Returns whether the alarm says why a stream does not run as it was asked to.
fn stops_stream(alarm: &Alarm) -> bool {
    matches!(
        alarm,
        Alarm::StreamFailed { .. } | Alarm::WrongFormat { .. } | Alarm::SdiRefused { .. }
    )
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
