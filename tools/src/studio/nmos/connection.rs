//! The routes of IS-05, and activation.

use super::staging::{Port, Staged};
use super::{IMMEDIATE, listing, now, read_only, stamp};
use crate::studio::endpoint::{Activation, Connection, Duty, Endpoint};
use crate::studio::web::{Reply, Request, Studio};
use serde_json::{Value, json};
use uuid::Uuid;

const GROUPS: [&str; 2] = ["senders", "receivers"];

fn endpoints<'a>(studio: &'a Studio, group: &'a str) -> impl Iterator<Item = (Uuid, Endpoint<'a>)> {
    let all = Endpoint::all(&studio.plan, &studio.state).into_iter();
    all.filter(move |endpoint| GROUPS[usize::from(endpoint.sender.is_none())] == group)
        .map(|endpoint| (endpoint.id(&studio.state), endpoint))
}

fn find<'a>(studio: &'a Studio, group: &'a str, id: &str) -> Result<(Uuid, Port<'a>), Reply> {
    let (id, endpoint) = endpoints(studio, group)
        .find(|entry| entry.0.to_string() == id)
        .ok_or_else(Reply::not_found)?;
    Ok((
        id,
        Port {
            endpoint,
            addresses: endpoint
                .interfaces()
                .iter()
                .map(|name| studio.address_of(name))
                .collect(),
        },
    ))
}

fn staged(studio: &Studio, id: &Uuid, port: &Port) -> Staged {
    let active = port.endpoint.connection(&studio.state);
    studio
        .nmos
        .staged
        .get(id)
        .filter(|staged| staged.connection.configured == active.configured)
        .cloned()
        .unwrap_or_else(|| port.staged(active))
}

pub fn answer(request: &Request, path: &[&str], studio: &mut Studio) -> Result<Reply, Reply> {
    let (group, id, rest) = match (request.method.as_str(), path) {
        (_, []) => return listing(request, ["bulk", "single"]),
        (_, ["bulk" | "single"]) => return listing(request, GROUPS),
        (_, [_, group, ..]) if !GROUPS.contains(group) => return Err(Reply::not_found()),
        ("POST", ["bulk", group]) => return bulk(studio, group, &request.json()?),
        (_, ["bulk", _]) => return Err(Reply::error(405, "this path takes only POST")),
        (_, ["single", group]) => {
            return listing(request, endpoints(studio, group).map(|entry| entry.0));
        }
        ("PATCH", ["single", group, id, "staged"]) => {
            find(studio, group, id)?;
            return patch(studio, group, id, &request.json()?);
        }
        (_, ["single", group, id, rest @ ..]) => (*group, *id, rest),
        _ => return Err(Reply::not_found()),
    };
    let (id, port) = find(studio, group, id)?;
    let active = port.endpoint.connection(&studio.state);
    match rest {
        [] => listing(
            request,
            [
                "constraints",
                "staged",
                "active",
                "transportfile",
                "transporttype",
            ]
            .into_iter()
            .filter(|&name| name != "transportfile" || group == "senders"),
        ),
        ["constraints"] => read_only(request, &port.constraints()),
        ["staged"] => read_only(request, &port.json(&staged(studio, &id, &port))),
        ["active"] => {
            let mut shown = port.staged(active.clone());
            shown.connection = Connection {
                enabled: active.enabled
                    && !studio.state.stopped.contains(&port.endpoint.channel.name),
                ..active
            };
            read_only(request, &port.json(&shown))
        }
        ["transporttype"] => read_only(request, &json!("urn:x-nmos:transport:rtp")),
        ["transportfile"] if group == "senders" => read_only(request, &Value::Null)
            .and_then(|_| transport_file(studio, &id, port.endpoint)),
        _ => Err(Reply::not_found()),
    }
}

/// Of this essence alone, as it is or would be sent.
fn transport_file(studio: &Studio, id: &Uuid, endpoint: Endpoint) -> Result<Reply, Reply> {
    let only_this = |other: &Endpoint| Connection {
        enabled: other.kind == endpoint.kind,
        ..other.connection(&studio.state)
    };
    let duty = Duty::of(
        Endpoint::of(endpoint.channel, endpoint.sender),
        &studio.plan,
        only_this,
    );
    let signal = studio
        .state
        .signals
        .get(&endpoint.channel.name)
        .and_then(|spec| spec.signal().ok())
        .filter(|_| !duty.interfaces.is_empty());
    let description =
        duty.to_send(&signal.ok_or_else(|| Reply::error(404, "no leg of the sender is enabled"))?);
    Ok(Reply::of(
        "application/sdp",
        description.write(&studio.origin(&duty.interfaces, studio.nmos.sdp_version(id))),
    ))
}

fn patch(studio: &mut Studio, group: &str, id: &str, wanted: &Value) -> Result<Reply, Reply> {
    let (id, port) = find(studio, group, id)?;
    let before = staged(studio, &id, &port);
    let locked = before.due.is_some() && wanted.pointer("/activation/mode") != Some(&Value::Null);
    let after = port.patched(before, wanted)?;
    if locked {
        return Err(Reply::error(
            423,
            "an activation is scheduled; cancel it with a mode of null",
        ));
    }
    let (mut reply, is_now) = (
        Reply::json(&port.json(&after)),
        after.connection.activation.mode.as_deref() == Some(IMMEDIATE),
    );
    if is_now {
        activate(studio, group, id, after)?;
    } else {
        reply.status = if after.due.is_some() { 202 } else { 200 };
        studio.nmos.staged.insert(id, after);
    }
    Ok(reply)
}

/// Enabling a sender or a receiver also starts its channel.
fn activate(studio: &mut Studio, group: &str, id: Uuid, mut staged: Staged) -> Result<(), Reply> {
    let (_, port) = find(studio, group, &id.to_string())?;
    let (connection, channel) = (port.resolved(&staged), port.endpoint.channel.name.clone());
    studio.change(|state| {
        state
            .stopped
            .retain(|name| *name != channel || !connection.enabled);
        state.connections.insert(id, connection);
    })?;
    (staged.due, staged.connection.activation) = (None, Activation::default());
    studio.nmos.staged.insert(id, staged);
    Ok(())
}

pub fn activate_due(studio: &mut Studio) {
    let due: Vec<_> = studio
        .nmos
        .staged
        .iter()
        .filter(|entry| entry.1.due.is_some_and(|due| due <= now()))
        .map(|entry| *entry.0)
        .collect();
    for (id, mut staged) in due
        .into_iter()
        .filter_map(|id| studio.nmos.staged.remove_entry(&id))
        .collect::<Vec<_>>()
    {
        staged.connection.activation.activation_time = Some(stamp(now()));
        let group = GROUPS[usize::from(find(studio, GROUPS[0], &id.to_string()).is_err())];
        if let Err(refusal) = activate(studio, group, id, staged) {
            log::warn!(
                "the scheduled activation of {id} has failed: {}",
                String::from_utf8_lossy(&refusal.body)
            );
        }
    }
}

fn bulk(studio: &mut Studio, group: &str, requests: &Value) -> Result<Reply, Reply> {
    let is_whole = |item: &Value| {
        item["id"]
            .as_str()
            .is_some_and(|id| Uuid::parse_str(id).is_ok())
            && item["params"].is_object()
    };
    let requests = requests
        .as_array()
        .filter(|all| all.iter().all(is_whole))
        .ok_or_else(|| {
            Reply::error(
                400,
                "the body must list objects, each with an id and params",
            )
        })?;
    let one = |item: &Value| match patch(
        studio,
        group,
        item["id"].as_str().unwrap_or_default(),
        &item["params"],
    ) {
        Ok(reply) => json!({"id": item["id"], "code": reply.status}),
        Err(refusal) => {
            json!({"id": item["id"], "code": refusal.status, "error": serde_json::from_slice::<Value>(&refusal.body).unwrap_or_default()["error"], "debug": null})
        }
    };
    Ok(Reply::json(&requests.iter().map(one).collect()))
}
