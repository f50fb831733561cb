//! Staging and activating IS-05 parameters, which is how NMOS changes the studio's state.

use super::reply::ApiError;
use super::studio::Studio;
use crate::connection::Activation;
use crate::nmos::{self, Connectable, Role, Staged, StagedDocument};
use axum::http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

/// The answer to a change that has been taken.
pub struct Patched {
    /// It is 202 if an activation is now scheduled, and otherwise 200.
    pub status: StatusCode,
    /// The staged parameters after the change.
    pub document: StagedDocument,
}

/// Returns every sender and receiver of the studio.
pub fn connectables(studio: &Studio) -> impl Iterator<Item = Connectable<'_>> {
    Connectable::all(&studio.plan, &studio.state, &studio.host)
}

/// Finds a sender or a receiver by its id, which must be written as IS-04 lists it.
pub fn find<'a>(studio: &'a Studio, role: Role, id: &str) -> Result<Connectable<'a>, ApiError> {
    connectables(studio)
        .find(|target| target.role() == role && target.id.to_string() == id)
        .ok_or_else(ApiError::not_found)
}

/// Returns the staged parameters, which are the active ones until something is staged.
pub fn staged(studio: &Studio, target: &Connectable) -> Staged {
    let active = target.endpoint.connection(&studio.state);
    match studio.staged.get(&target.id) {
        // What was staged is void once the channel file says something else of this stream.
        Some(staged) if staged.connection.configured == active.configured => staged.clone(),
        _ => target.stage(active),
    }
}

/// Applies a PATCH request to the staged parameters, and activates them if it says so.
pub fn patch(
    studio: &mut Studio,
    role: Role,
    id: &str,
    request: &Value,
) -> Result<Patched, ApiError> {
    let target = find(studio, role, id)?;
    let before = staged(studio, &target);
    let is_locked = before.due.is_some() && !nmos::cancels_activation(request);

    // A request that is wrong in itself is told so, even while the parameters are locked.
    let after = nmos::patched(&target, before, request)?;
    if is_locked {
        return Err(ApiError::new(
            StatusCode::LOCKED,
            "an activation is scheduled; cancel it with a mode of null",
        ));
    }

    let id = target.id;
    let document = target.staged_document(after.clone());
    let mut status = StatusCode::OK;
    if after.is_immediate() {
        activate(studio, vec![(id, after)])?;
    } else {
        if after.due.is_some() {
            status = StatusCode::ACCEPTED;
        }
        studio.staged.insert(id, after);
    }
    Ok(Patched { status, document })
}

/// Makes every scheduled activation whose time has come.
pub fn activate_due(studio: &mut Studio) {
    let is_due = |staged: &Staged| staged.due.is_some_and(|due| due <= nmos::now());
    let mut due = Vec::new();
    for (&id, staged) in &studio.staged {
        if is_due(staged) {
            due.push((id, staged.clone()));
        }
    }

    for (id, mut staged) in due {
        // It is taken out first, so that one which fails is not tried again.
        studio.staged.remove(&id);
        staged.connection.activation.activation_time = Some(nmos::timestamp(nmos::now()));

        if let Err(error) = activate(studio, vec![(id, staged)]) {
            let error = json!(error);
            log::warn!("the scheduled activation of {id} has failed: {error}");
        }
    }
}

/// Makes the staged parameters of these ids the active ones, in one change of the state.
///
/// Enabling a sender or a receiver also starts its channel.
pub fn activate(studio: &mut Studio, all: Vec<(Uuid, Staged)>) -> Result<(), ApiError> {
    let mut connections = Vec::new();
    let mut started = Vec::new();
    for (id, staged) in &all {
        let target = connectables(studio).find(|target| target.id == *id);
        let target = target.ok_or_else(ApiError::not_found)?;
        if staged.connection.enabled {
            started.push(target.endpoint.channel.name.clone());
        }
        connections.push((*id, target.resolve(staged)));
    }

    studio.change(|state| {
        state.stopped.retain(|name| !started.contains(name));
        state.connections.extend(connections);
    })?;

    // The parameters stay staged as they were given, with any `auto` unresolved.
    for (id, mut staged) in all {
        staged.due = None;
        staged.connection.activation = Activation::default();
        studio.staged.insert(id, staged);
    }
    Ok(())
}
