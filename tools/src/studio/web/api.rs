//! The page's API. A request names a channel, and never a path, a command or a filter.

use super::{Reply, Request, Shared, Studio};
use crate::studio::endpoint::{Connection, Duty, Endpoint, legs_of};
use crate::studio::nmos;
use crate::studio::plan::Channel;
use grainline_proto::wire::sdp::Description;
use serde_json::json;
use std::fs;

pub fn answer(request: &Request, path: &[&str], shared: &Shared) -> Result<Reply, Reply> {
    let (method, mut studio) = (request.method.as_str(), shared.lock());
    let (name, rest) = match (method, path) {
        ("GET", ["status"]) => return Ok(Reply::json(&studio.status())),
        ("GET", ["recordings"]) => return Ok(recordings(&studio)),
        (_, ["channels", name, rest @ ..]) => (*name, rest),
        (_, ["status" | "recordings"]) => {
            return Err(Reply::error(405, "this path does not take that method"));
        }
        _ => return Err(Reply::not_found()),
    };
    let index = studio
        .plan
        .channels
        .iter()
        .position(|channel| channel.name == name)
        .ok_or_else(|| Reply::error(404, "there is no such channel"))?;
    let channel = studio.plan.channels[index].clone();
    match (method, rest) {
        ("GET", []) => {}
        ("PATCH", []) => switch(&mut studio, &channel, request)?,
        ("PUT", ["receiver"]) => connect(
            &mut studio,
            &channel,
            Some(
                String::from_utf8_lossy(&request.body)
                    .trim_start_matches('\u{feff}')
                    .to_owned(),
            ),
        )?,
        ("DELETE", ["receiver"]) => connect(&mut studio, &channel, None)?,
        ("GET", ["senders", number, "sdp"]) => return sender_sdp(&studio, &channel, number),
        ("GET", ["picture.png"]) => {
            let monitor = studio.monitors.get(name).cloned();
            drop(studio);
            return monitor
                .and_then(|monitor| monitor.png())
                .map(|png| Reply::of("image/png", png))
                .ok_or_else(|| Reply::error(404, "the channel has no picture"));
        }
        ("GET", ["proxy", file]) => return proxy(&studio, name, file),
        (_, [] | ["receiver"]) => {
            return Err(Reply::error(405, "this path does not take that method"));
        }
        _ => return Err(Reply::not_found()),
    }
    Ok(Reply::json(&studio.status()["channels"][index]))
}

fn switch(studio: &mut Studio, channel: &Channel, request: &Request) -> Result<(), Reply> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        running: Option<bool>,
        recording: Option<bool>,
    }
    let name = channel.name.as_str();
    let Wanted { running, recording } = serde_json::from_value(request.json()?)
        .map_err(|error| Reply::error(400, error.to_string()))?;
    if recording == Some(true) && !running.unwrap_or(!studio.state.stopped.contains(name)) {
        return Err(Reply::error(
            409,
            "the channel is stopped; start it before recording",
        ));
    }
    Ok(studio.change(|state| {
        running.map(|running| {
            if running {
                state.stopped.remove(name)
            } else {
                state.stopped.insert(name.to_owned())
            }
        });
        match recording {
            Some(on) if on == channel.record => _ = state.recording.remove(name),
            _ => state
                .recording
                .extend(recording.map(|on| (name.to_owned(), on))),
        }
    })?)
}

/// Each essence that the SDP has is connected, and the others are not.
fn connect(studio: &mut Studio, channel: &Channel, sdp: Option<String>) -> Result<(), Reply> {
    if channel.receiver.is_none() {
        return Err(Reply::error(409, "the channel's source is not the network"));
    }
    let (endpoints, description) = (
        Endpoint::of(channel, None),
        sdp.as_deref()
            .map(Description::read)
            .transpose()?
            .map(|read| read.description),
    );
    description.iter().try_for_each(Description::validate)?;
    let own = |address| {
        endpoints[0].interfaces().iter().any(|name| {
            studio
                .links
                .iter()
                .any(|link| link.name == *name && link.addresses.contains(address))
        })
    };
    let mut addresses = description
        .iter()
        .flat_map(Description::transports)
        .flat_map(|flow| &flow.1.paths)
        .map(|path| path.destination.ip());
    if let Some(address) = addresses
        .find(|address| !address.is_multicast() && !address.is_unspecified() && !own(address))
    {
        return Err(Reply::error(
            400,
            format!(
                "the stream goes to {address}, which is not a group or an address of {}",
                endpoints[0].interfaces().join(" or ")
            ),
        ));
    }
    let connections = endpoints.map(|endpoint| {
        let (old, activation) = (endpoint.connection(&studio.state), nmos::immediately());
        let new = match description
            .as_ref()
            .and_then(|description| legs_of(description, endpoint.kind, old.legs.len()))
        {
            Some(legs) => Connection {
                enabled: true,
                peer: None,
                legs,
                sdp: sdp.clone(),
                activation,
                ..old
            },
            None => Connection {
                enabled: false,
                peer: None,
                activation,
                ..old
            },
        };
        (endpoint.id(&studio.state), new)
    });
    connections
        .iter()
        .for_each(|(id, _)| studio.nmos.forget_staged(id));
    Ok(studio.change(|state| state.connections.extend(connections))?)
}

fn sender_sdp(studio: &Studio, channel: &Channel, number: &str) -> Result<Reply, Reply> {
    let index = number
        .parse::<usize>()
        .ok()
        .and_then(|number| number.checked_sub(1))
        .filter(|&index| index < channel.senders.len())
        .ok_or_else(Reply::not_found)?;
    let (endpoints, signal) = (
        Endpoint::of(channel, Some(index)),
        studio
            .state
            .signals
            .get(&channel.name)
            .and_then(|spec| spec.signal().ok()),
    );
    let duty = Duty::of(endpoints, &studio.plan, |endpoint| {
        endpoint.connection(&studio.state)
    });
    let description = signal
        .map(|signal| duty.to_send(&signal))
        .filter(|description| description.transports().next().is_some());
    let description = description.ok_or_else(|| {
        Reply::error(
            409,
            "the sender is off, or its channel has had no signal yet",
        )
    })?;
    let version = endpoints
        .iter()
        .map(|endpoint| studio.nmos.sdp_version(&endpoint.id(&studio.state)))
        .max()
        .unwrap_or(0);
    Ok(Reply::of(
        "application/sdp",
        description.write(&studio.origin(&duty.interfaces, version)),
    ))
}

/// Asking for the manifest starts the proxy, and keeps it running.
fn proxy(studio: &Studio, name: &str, file: &str) -> Result<Reply, Reply> {
    let is_segment = file
        .strip_suffix(".m4s")
        .is_some_and(|stem| stem.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'));
    let kind = match file {
        "live.mpd" => fs::write(studio.folders.file_of(name, "wanted"), "yes")
            .map(|()| "application/dash+xml")
            .map_err(|error| Reply::error(500, error.to_string()))?,
        _ if is_segment => "video/mp4",
        _ => return Err(Reply::not_found()),
    };
    let absent = |_| {
        if is_segment {
            Reply::not_found()
        } else {
            Reply::error(503, "the proxy is starting").with("retry-after", "1")
        }
    };
    fs::read(studio.folders.proxy(name).join(file))
        .map(|bytes| Reply::of(kind, bytes))
        .map_err(absent)
}

fn recordings(studio: &Studio) -> Reply {
    let entries = studio
        .plan
        .recordings
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    let mut files: Vec<_> = entries
        .filter_map(|entry| {
            Some((
                entry.file_name().into_string().ok()?,
                entry.metadata().ok().filter(|found| found.is_file())?.len(),
            ))
        })
        .collect();
    files.sort();
    Reply::json(
        &files
            .iter()
            .map(|(name, bytes)| json!({"name": name, "bytes": bytes}))
            .collect(),
    )
}
