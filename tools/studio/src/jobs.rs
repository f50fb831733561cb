//! Which processes a plan and its state call for, and what each reports.

use crate::folders::Folders;
use crate::plan::{Channel, NetworkSettings, Plan};
use crate::state::State;
use grainline_proto::media::SteadyTime;
use grainline_session::spec::{CodecName, CopySpec, SinkSpec, card_index};
use grainline_session::{Alarm, Event};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::path::PathBuf;
use uuid::Uuid;

/// One process that should be running. Any change to it restarts the process.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    /// Its own, and fit for a file's name.
    pub key: String,
    /// What it is for.
    pub role: Role,
    /// The channel that it works for, or `None` for a port worker.
    pub channel: Option<String>,
    /// What it does.
    pub work: Work,
}

/// What a job is for. Its `Display` is the `role` of the status and the metrics.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It puts a local source on a channel's bus.
    Source,
    /// It processes what a channel's receiver delivers.
    Processing,
    /// It copies a channel to the sink of this name.
    Sink(String),
    /// It records a channel.
    Recorder,
    /// It encodes a channel for the page.
    Proxy,
    /// It carries every stream on these interfaces.
    PortWorker(Vec<String>),
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Source => f.write_str("source"),
            Self::Processing => f.write_str("processing"),
            Self::Sink(name) => write!(f, "sink {name}"),
            Self::Recorder => f.write_str("recorder"),
            Self::Proxy => f.write_str("proxy"),
            Self::PortWorker(interfaces) => {
                write!(f, "port worker of {}", interfaces.join(" and "))
            }
        }
    }
}

/// What a job's process reads from its file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    /// One copy session.
    Copy(Box<CopySpec>),
    /// The streams that the plan and the state have on some interfaces.
    Ports {
        /// The interfaces.
        interfaces: Vec<String>,
        /// What their ports are opened with.
        network: NetworkSettings,
    },
    /// The checks of `check`, on a channel file that has been edited.
    Trial {
        /// The channel file.
        file: PathBuf,
    },
    /// Whatever a process of an earlier release does. It matches no job, so it is replaced.
    OfEarlierRelease,
}

impl Job {
    /// The interfaces that it has to itself.
    pub fn interfaces(&self) -> &[String] {
        match &self.role {
            Role::PortWorker(interfaces) => interfaces,
            _ => &[],
        }
    }

    /// Whether it may come to an end, as a file does, and is then not started again.
    pub fn may_finish(&self) -> bool {
        let Work::Copy(spec) = &self.work else {
            return false;
        };
        let source = &spec.source;
        let is_endless = card_index(&source.input.from).is_some() && source.limits.frames.is_none();
        self.role == Role::Source && !is_endless
    }
}

/// What a job's process says of itself.
#[derive(Default, Serialize, Deserialize)]
pub struct JobReport {
    /// The latest state of each alarm that it has raised, the newest last.
    pub alarms: Vec<JobAlarm>,
    /// How it ended, once it has.
    pub outcome: Option<Outcome>,
}

/// An alarm that a job has raised.
#[derive(Serialize, Deserialize)]
pub struct JobAlarm {
    /// The condition.
    pub alarm: Alarm,
    /// When it was last raised.
    pub raised_at: SteadyTime,
    /// Whether it has not been cleared since.
    pub is_active: bool,
}

/// How a job's process ended.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Its source had no more frames, or it reached its limit.
    ReachedEnd,
    /// It was sent a signal.
    Stopped,
    /// It met an error.
    Failed {
        /// The error's message.
        cause: String,
    },
}

/// Whether a session's event belongs in the studio's log.
///
/// A reader cannot tell why a bus lost its writer, which may only have ended or been stopped. The
/// supervisor can, and tells of one that has failed.
pub fn is_worth_logging(event: &Event) -> bool {
    !matches!(
        event,
        Event::AlarmRaised(Alarm::BusWriterGone { .. })
            | Event::AlarmCleared(Alarm::BusWriterGone { .. })
    )
}

/// Whether a channel is being recorded.
pub fn is_recording(channel: &Channel, state: &State) -> bool {
    let is_wanted = state
        .recording
        .get(&channel.name)
        .copied()
        .unwrap_or(channel.record);
    is_wanted && !state.stopped.contains(&channel.name)
}

/// Every job that should be running. `has_viewer` tells whether the page shows a channel's proxy.
pub fn wanted(
    plan: &Plan,
    state: &State,
    folders: &Folders,
    has_viewer: impl Fn(&str) -> bool,
) -> Vec<Job> {
    let mut jobs = Vec::new();
    for channel in plan
        .channels
        .iter()
        .filter(|channel| !state.stopped.contains(&channel.name))
    {
        let mut add = |key: &str, role: Role, spec: CopySpec| {
            jobs.push(Job {
                key: format!("{}.{key}", channel.name),
                role,
                channel: Some(channel.name.clone()),
                work: Work::Copy(Box::new(spec)),
            });
        };

        if let Some(spec) = &channel.producer {
            let role = if channel.receiver.is_some() {
                Role::Processing
            } else {
                Role::Source
            };
            add("source", role, spec.clone());
        }
        for spec in &channel.sinks {
            let name = sink_names(spec).join(" ");
            let id = Uuid::new_v5(&Uuid::NAMESPACE_URL, name.as_bytes())
                .simple()
                .to_string();
            add(
                &format!("sink-{}", &id[..8]),
                Role::Sink(name),
                spec.clone(),
            );
        }
        if is_recording(channel, state) {
            add("recorder", Role::Recorder, recorder(plan, channel));
        }
        if has_viewer(&channel.name) {
            let to = vec![folders.proxy(&channel.name).join("live.mpd")];
            let sinks = SinkSpec {
                to,
                ..SinkSpec::default()
            };
            add(
                "proxy",
                Role::Proxy,
                CopySpec {
                    sinks,
                    ..channel.recorder.clone()
                },
            );
        }
    }

    for interfaces in plan.workers() {
        jobs.push(Job {
            key: format!("port@{}", interfaces.join("+")),
            role: Role::PortWorker(interfaces.clone()),
            channel: None,
            work: Work::Ports {
                interfaces,
                network: plan.network.clone(),
            },
        });
    }
    jobs
}

/// The names of the sinks that a copy session writes.
pub fn sink_names(spec: &CopySpec) -> Vec<String> {
    spec.sinks
        .to
        .iter()
        .map(|name| name.display().to_string())
        .collect()
}

/// The session that records a channel.
pub fn recorder(plan: &Plan, channel: &Channel) -> CopySpec {
    let mut spec = channel.recorder.clone();
    let ending = if spec.sinks.codec == Some(CodecName::Prores) {
        "mov"
    } else {
        "mxf"
    };
    spec.sinks.to = vec![plan.recordings.join(format!("{}.{ending}", channel.name))];
    spec
}
