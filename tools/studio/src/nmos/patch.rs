//! Applying an IS-05 PATCH request to staged parameters.
//!
//! The request is read key by key, and not into one derived struct. A key that is absent and a key
//! that is null mean different things, and each refusal names its key and says what it must be.

use super::activation::{IMMEDIATE, SCHEDULED_ABSOLUTE, SCHEDULED_RELATIVE, immediate_activation};
use super::connectable::{Connectable, Role, SDP_MEDIA_TYPE, Staged};
use super::time::{now, parse_timestamp, timestamp};
use crate::connection::{Activation, legs_of};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Result, refuse};
use serde_json::{Map, Value};
use uuid::Uuid;

/// Returns `staged` with the request's changes, or refuses the request as a whole.
pub fn patched(target: &Connectable, mut staged: Staged, request: &Value) -> Result<Staged> {
    let peer_key = match target.role() {
        Role::Sender => "receiver_id",
        Role::Receiver => "sender_id",
    };
    let mut keys = vec![peer_key, "master_enable", "activation", "transport_params"];
    if target.role() == Role::Receiver {
        keys.push("transport_file");
    }
    let request = object(request, "the request", &keys)?;

    if let Some(peer) = request.get(peer_key) {
        staged.connection.peer = read_peer(peer_key, peer)?;
    }
    if let Some(enabled) = request.get("master_enable") {
        let Some(enabled) = enabled.as_bool() else {
            refuse!("master_enable must be true or false");
        };
        staged.connection.enabled = enabled;
    }

    // The file goes first, because parameters that are given beside it count for more.
    if let Some(file) = request.get("transport_file") {
        stage_transport_file(target, &mut staged, file)?;
    }
    if let Some(legs) = request.get("transport_params") {
        stage_legs(target, &mut staged, legs)?;
    }

    if let Some(activation) = request.get("activation") {
        stage_activation(&mut staged, activation)?;
    }
    Ok(staged)
}

/// Returns whether a request cancels a scheduled activation, which it does by a mode of null.
pub fn cancels_activation(request: &Value) -> bool {
    request.pointer("/activation/mode") == Some(&Value::Null)
}

/// Checks that a value is an object that has no keys but these. `name` is for the refusal.
fn object<'a>(value: &'a Value, name: &str, keys: &[&str]) -> Result<&'a Map<String, Value>> {
    let Some(object) = value.as_object() else {
        refuse!("{name} must be an object");
    };
    if let Some(unknown) = object.keys().find(|key| !keys.contains(&key.as_str())) {
        refuse!("{name} has no {unknown:?}; it takes {}", keys.join(", "));
    }
    Ok(object)
}

/// NMOS writes a UUID in one form only: in lower case, with dashes.
fn read_peer(key: &str, value: &Value) -> Result<Option<Uuid>> {
    if value.is_null() {
        return Ok(None);
    }

    let text = value.as_str().unwrap_or_default();
    match Uuid::parse_str(text) {
        Ok(id) if id.to_string() == text => Ok(Some(id)),
        _ => refuse!("{key} must be null or a UUID"),
    }
}

/// An SDP also sets the parameters of every leg.
fn stage_transport_file(target: &Connectable, staged: &mut Staged, file: &Value) -> Result<()> {
    let file = object(file, "transport_file", &["data", "type"])?;

    match (file.get("data"), file.get("type")) {
        (Some(Value::Null), Some(Value::Null | Value::String(_))) => staged.connection.sdp = None,
        (Some(Value::String(sdp)), Some(media_type)) if media_type == SDP_MEDIA_TYPE => {
            let reading = Description::read(sdp)?;
            let kind = target.endpoint.kind;
            let Some(legs) = legs_of(&reading.description, kind, staged.legs.len()) else {
                let causes: String = reading
                    .warnings
                    .iter()
                    .flat_map(|cause| ["; ", cause])
                    .collect();
                refuse!(
                    "the SDP has no {} stream that can be received{causes}",
                    kind.name()
                );
            };
            if let Some(receiver) = &target.endpoint.channel.receiver {
                // The SDP's other flows are for other receivers.
                receiver.check_takes(&Description {
                    video: reading.description.video,
                    ..Description::default()
                })?;
            }
            staged.legs = target.parameters(&legs);
            staged.connection.sdp = Some(sdp.clone());
        }
        _ => refuse!("transport_file needs data and the type {SDP_MEDIA_TYPE}, or both null"),
    }
    Ok(())
}

fn stage_legs(target: &Connectable, staged: &mut Staged, legs: &Value) -> Result<()> {
    let count = staged.legs.len();
    let Some(legs) = legs.as_array().filter(|legs| legs.len() == count) else {
        refuse!("transport_params must list {count} leg(s)");
    };

    for (index, changes) in legs.iter().enumerate() {
        let leg = &mut staged.legs[index];
        let of_fec = target
            .fec(index, leg)
            .map(|fec| fec.staged())
            .unwrap_or_default();
        let mut names = leg.names().to_vec();
        names.extend(of_fec.keys().map(String::as_str));

        let changes = object(changes, "a leg", &names)?;
        for (name, value) in changes {
            if !of_fec.contains_key(name) {
                leg.set(name, value, target.addresses[index])?;
            }
        }
        // The FEC goes last, since it follows the leg's new destination.
        if let Some(fec) = target.fec(index, leg) {
            fec.check(changes)?;
        }
    }
    Ok(())
}

fn stage_activation(staged: &mut Staged, activation: &Value) -> Result<()> {
    object(activation, "activation", &["mode", "requested_time"])?;

    let requested = &activation["requested_time"];
    let requested_time = requested.as_str().and_then(parse_timestamp);
    if requested_time.is_none() && !requested.is_null() {
        refuse!("requested_time must be null, or seconds:nanoseconds");
    }

    if activation.get("mode") == Some(&Value::Null) {
        staged.due = None;
        staged.connection.activation = Activation::default();
        return Ok(());
    }

    let mode = activation["mode"].as_str();
    let due = match (mode, requested_time) {
        (Some(IMMEDIATE), _) => {
            staged.due = Some(now());
            staged.connection.activation = immediate_activation();
            return Ok(());
        }
        (Some(SCHEDULED_ABSOLUTE), Some(since_epoch)) => TaiTime::EPOCH + since_epoch,
        (Some(SCHEDULED_RELATIVE), Some(delay)) => now() + delay,
        _ => refuse!(
            "activation needs a mode: null, {IMMEDIATE}, or {SCHEDULED_ABSOLUTE} or _relative \
             with a requested_time"
        ),
    };

    staged.due = Some(due);
    staged.connection.activation = Activation {
        mode: mode.map(str::to_owned),
        requested_time: requested.as_str().map(str::to_owned),
        activation_time: Some(timestamp(due)),
    };
    Ok(())
}
