//! How everything is doing, as one JSON object, from which the page and the metrics are both made.

use super::Studio;
use crate::studio::endpoint::Endpoint;
use crate::studio::jobs::is_recording;
use crate::studio::plan::Channel;
use crate::studio::process::{Process, last_line};
use crate::studio::store::read_json;
use crate::studio::supervisor::Roster;
use crate::studio::worker::StreamStatus;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Lock, Ptp};
use serde_json::{Value, json};
use std::{collections::BTreeMap, sync::Arc};

/// However many ask, it is put together no more often.
const FRESH: TimeSpan = TimeSpan::from_millis(100);
/// An alarm for something that has passed stays for this long.
const LINGER: TimeSpan = TimeSpan::from_secs(10);

#[derive(Default)]
pub struct Cache {
    made: Option<(SteadyTime, Arc<Value>)>,
    /// Each stream's lost packets and dropped frames, and when each last rose.
    losses: BTreeMap<String, (u64, SteadyTime)>,
}

impl Cache {
    pub fn expire(&mut self) {
        self.made = None;
    }
}

impl Studio {
    pub fn status(&mut self) -> Arc<Value> {
        if let Some((_, status)) = self
            .status
            .made
            .as_ref()
            .filter(|made| clock::steady() < made.0 + FRESH)
        {
            return status.clone();
        }
        let (roster, mut losses): (Roster, _) = (
            read_json(&self.folders.jobs_file()).unwrap_or_default(),
            std::mem::take(&mut self.status.losses),
        );
        let channels: Vec<_> = self
            .plan
            .channels
            .iter()
            .map(|channel| self.channel(channel, &roster, &mut losses))
            .collect();
        let ptp = self.clock.as_ref().ok();
        let status = json!({
            "name": self.plan.name, "version": env!("CARGO_PKG_VERSION"), "alarms": Vec::from_iter(roster.refusal),
            "ptp": {
                "locked": ptp.is_some_and(|ptp| matches!(ptp.lock, Lock::Locked | Lock::Grandmaster)),
                "description": self.clock.as_ref().map_or_else(|cause| format!("free-running: {cause}"), Ptp::to_string),
                "grandmaster": ptp.and_then(Ptp::grandmaster), "offset_ns": ptp.map(|ptp| ptp.offset),
            },
            "nmos": {"node": self.state.id, "registry": self.nmos.registry},
            "channels": channels,
        });
        self.status.losses = losses;
        self.status
            .made
            .insert((clock::steady(), Arc::new(status)))
            .1
            .clone()
    }

    fn process_alarm(&self, process: &Process) -> Option<String> {
        let (role, log) = (
            &process.job.role,
            self.folders.file_of(&process.job.key, "log"),
        );
        if let Some((cause, _)) = process
            .failure
            .as_ref()
            .filter(|failure| process.pid.is_none() || clock::steady() - failure.1 < LINGER)
        {
            return Some(format!(
                "the {role} failed{}: {cause}",
                if process.pid.is_some() {
                    ", and was restarted"
                } else {
                    ""
                }
            ));
        }
        let is_recent = log
            .metadata()
            .and_then(|found| found.modified())
            .is_ok_and(|time| time.elapsed().is_ok_and(|age| age < LINGER.to_duration()));
        // A proxy that drops frames harms nobody.
        let said = last_line(&log)
            .filter(|_| process.job.role != "proxy")?
            .split_once("ALARM: ")?
            .1
            .to_owned();
        (process.job.channel.is_some()
            && (said.starts_with("no signal") || (is_recent && !said.starts_with("the writer"))))
        .then(|| format!("{role}: {said}"))
    }

    fn stream(
        &self,
        endpoints: [Endpoint; 3],
        running: bool,
        alarms: &mut Vec<String>,
        losses: &mut BTreeMap<String, (u64, SteadyTime)>,
    ) -> (Value, StreamStatus) {
        let (key, now, first) = (endpoints[0].key(), clock::steady(), endpoints[0]);
        let status = read_json::<StreamStatus>(&self.folders.file_of(&key, "status"))
            .filter(|status| running && now - status.time < TimeSpan::from_secs(6))
            .unwrap_or_default();
        let role = if first.sender.is_some() {
            "sender"
        } else {
            "receiver"
        };
        alarms.extend(status.error.iter().map(|error| format!("{role}: {error}")));
        for (count, doing) in [
            (status.packets_lost, "losing packets"),
            (status.frames_dropped, "dropping frames"),
        ] {
            let seen = losses
                .entry(format!("{key} {doing}"))
                .or_insert((count, SteadyTime::from_nanos(i64::MIN / 2)));
            *seen = (count, if count > seen.0 { now } else { seen.1 });
            alarms.extend((now - seen.1 < LINGER).then(|| format!("the {role} is {doing}")));
        }
        alarms.extend(
            status
                .paths
                .iter()
                .flatten()
                .enumerate()
                .filter(|path| !path.1.0)
                .map(|(index, _)| format!("the {role}'s path {} is down", index + 1)),
        );
        let connections = endpoints.map(|endpoint| endpoint.connection(&self.state));
        let on = connections.iter().find(|connection| connection.enabled);
        let addresses: Vec<_> = on
            .iter()
            .flat_map(|connection| &connection.legs)
            .filter(|leg| leg.enabled)
            .map(|leg| leg.destination)
            .collect();
        let paths: Vec<_> = status
            .paths
            .iter()
            .flatten()
            .map(|(up, lost)| json!({"up": up, "packets_lost": lost}))
            .collect();
        let object = json!({
            "enabled": on.is_some(), "addresses": addresses, "interfaces": first.interfaces(), "port": status.port, "error": status.error,
            "frames": status.frames, "packets": status.packets, "bytes": status.bytes, "bits_per_second": status.bits_per_second.round(),
            "packets_lost": status.packets_lost, "frames_damaged": status.frames_damaged, "frames_dropped": status.frames_dropped, "paths": paths,
        });
        (object, status)
    }

    fn channel(
        &self,
        channel: &Channel,
        roster: &Roster,
        losses: &mut BTreeMap<String, (u64, SteadyTime)>,
    ) -> Value {
        let is_its = |process: &&Process| {
            process.job.channel.as_ref() == Some(&channel.name)
                || channel
                    .interface_sets()
                    .flatten()
                    .any(|name| process.job.interfaces.contains(name))
        };
        let (running, processes) = (
            !self.state.stopped.contains(&channel.name),
            roster.processes.iter().filter(is_its).collect::<Vec<_>>(),
        );
        let mut alarms: Vec<_> = processes
            .iter()
            .filter(|_| running)
            .filter_map(|process| self.process_alarm(process))
            .collect();
        let receiver = channel
            .receiver
            .as_ref()
            .map(|_| self.stream(Endpoint::of(channel, None), running, &mut alarms, losses));
        let senders: Vec<_> = (0..channel.senders.len())
            .map(|index| {
                self.stream(
                    Endpoint::of(channel, Some(index)),
                    running,
                    &mut alarms,
                    losses,
                )
                .0
            })
            .collect();
        let view = self
            .monitors
            .get(&channel.name)
            .map(|monitor| monitor.view());
        let view = view.as_ref().filter(|view| running && view.is_live());
        let state = match view {
            Some(_) => "live",
            None if !running => "stopped",
            None if receiver
                .as_ref()
                .is_some_and(|receiver| receiver.0["enabled"] == false) =>
            {
                "unconnected"
            }
            None if processes.iter().any(|process| process.finished) => "ended",
            None => "no signal",
        };
        alarms.splice(..0, (state == "no signal").then(|| "no signal".to_owned()));
        let timing = receiver
            .as_ref()
            .map_or(view.map(|view| (view.latency, view.jitter)), |receiver| {
                receiver.1.latency.zip(receiver.1.jitter)
            })
            .filter(|_| view.is_some());
        let signal = view.and_then(|view| view.signal);
        let processes = processes.iter().map(|process| json!({"role": process.job.role, "pid": process.pid.map(|pid| pid.0), "restarts": process.restarts}));
        json!({
            "name": channel.name, "label": channel.label, "running": running, "recording": is_recording(channel, &self.state), "state": state,
            "format": signal.and_then(|signal| signal.video).map(|video| video.format.name()), "signal": signal.map(|signal| signal.to_string()),
            "frames": view.map(|view| view.frames), "frames_per_second": view.map(|view| (view.frames_per_second * 100.0).round() / 100.0),
            "timecode": view.and_then(|view| view.timecode).map(|timecode| timecode.to_string()),
            "levels_db": view.iter().flat_map(|view| &view.levels).map(|level| (level * 10.0).round() / 10.0).collect::<Vec<_>>(),
            "latency_us": timing.map(|timing| timing.0.as_micros_f64()), "jitter_us": timing.map(|timing| timing.1.as_micros_f64()),
            "receiver": receiver.as_ref().map(|receiver| &receiver.0), "senders": senders, "processes": Value::from_iter(processes), "alarms": alarms,
        })
    }
}
