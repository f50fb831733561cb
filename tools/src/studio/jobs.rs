//! Which processes a plan and its state call for.

use super::plan::{Channel, Plan};
use super::store::{Folders, State};
use crate::target;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// A reader waits for its channel for as long as it takes.
const PATIENT: &str = "--idle=1e9";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    /// Its own, and fit for a file's name.
    pub key: String,
    pub role: String,
    /// `None` for a port worker.
    pub channel: Option<String>,
    pub interfaces: Vec<String>,
    pub arguments: Vec<String>,
    /// A change to this restarts it, as one to its arguments does.
    settings: String,
}

pub fn is_recording(channel: &Channel, state: &State) -> bool {
    state
        .recording
        .get(&channel.name)
        .copied()
        .unwrap_or(channel.record)
        && !state.stopped.contains(&channel.name)
}

pub fn wanted(
    plan: &Plan,
    state: &State,
    folders: &Folders,
    has_viewer: impl Fn(&str) -> bool,
) -> Vec<Job> {
    let (mut jobs, text) = (Vec::new(), |path: &Path| {
        path.to_string_lossy().into_owned()
    });
    for channel in plan
        .channels
        .iter()
        .filter(|channel| !state.stopped.contains(&channel.name))
    {
        let name = &channel.name;
        let mut add = |key: &str, role: &str, options: Vec<String>| {
            let arguments = ["copy", "--quiet", PATIENT]
                .map(String::from)
                .into_iter()
                .chain(options)
                .collect();
            jobs.push(Job {
                key: format!("{name}.{key}"),
                role: role.to_owned(),
                channel: Some(name.clone()),
                interfaces: Vec::new(),
                arguments,
                settings: String::new(),
            });
        };
        let to = |sink: &str, more: &[String]| {
            [
                &[format!("--from=bus:{name}"), format!("--to={sink}")],
                more,
            ]
            .concat()
        };
        if let Some(options) = &channel.producer {
            add(
                "source",
                if channel.receiver.is_some() {
                    "processing"
                } else {
                    "source"
                },
                [&options[..], &[format!("--to=bus:{name}")]].concat(),
            );
        }
        for sink in &channel.sinks {
            let is_recording = target::is_recording(Path::new(sink));
            let key = format!(
                "sink-{}",
                &uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_URL, sink.as_bytes())
                    .simple()
                    .to_string()[..8]
            );
            add(
                &key,
                &format!("sink {sink}"),
                to(sink, if is_recording { &channel.recorder } else { &[] }),
            );
        }
        if is_recording(channel, state) {
            let kind = if channel
                .recorder
                .iter()
                .any(|word| word.eq_ignore_ascii_case("--codec=prores"))
            {
                "mov"
            } else {
                "mxf"
            };
            add(
                "recorder",
                "recorder",
                to(
                    &text(&plan.recordings.join(format!("{name}.{kind}"))),
                    &channel.recorder,
                ),
            );
        }
        if has_viewer(name) {
            add(
                "proxy",
                "proxy",
                to(&text(&folders.proxy(name).join("live.mpd")), &[]),
            );
        }
    }
    jobs.extend(plan.workers().into_iter().map(|interfaces| {
        Job {
            key: format!("port@{}", interfaces.join("+")),
            role: format!("port worker of {}", interfaces.join(" and ")),
            channel: None,
            arguments: [
                vec![
                    "run-part".to_owned(),
                    text(&folders.state),
                    text(&folders.running),
                ],
                interfaces.clone(),
            ]
            .concat(),
            interfaces,
            settings: serde_json::to_string(&plan.network).unwrap_or_default(),
        }
    }));
    jobs
}
