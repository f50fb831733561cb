//! The routes that list the alarms and acknowledge them.

use super::alarms::Record;
use super::reply::{ApiError, wrong_method};
use super::studio::Shared;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::any;
use axum::{Json, Router};
use serde::Serialize;

/// Returns the routes under `/api/alarms`.
pub fn routes() -> Router<Shared> {
    Router::new()
        .route("/api/alarms", any(wrong_method).get(list))
        .route(
            "/api/alarms/acknowledge",
            any(wrong_method).post(acknowledge_all),
        )
        .route(
            "/api/alarms/{id}/acknowledge",
            any(wrong_method).post(acknowledge_one),
        )
}

#[derive(Serialize)]
struct Log {
    /// The one that started last is first.
    alarms: Vec<Record>,
    /// How many have left the history.
    dropped: u64,
}

async fn list(State(shared): State<Shared>) -> Result<Json<Log>, ApiError> {
    let log = shared.with(|studio| {
        // The log must be no older than a status that is asked for beside it.
        studio.status();
        let history = studio.alarms.history();
        Ok(Log {
            alarms: history.newest_first(),
            dropped: history.dropped,
        })
    });
    log.await.map(Json)
}

#[derive(Serialize)]
struct Acknowledged {
    /// How many had not been acknowledged before.
    acknowledged: usize,
}

async fn acknowledge_all(State(shared): State<Shared>) -> Result<Json<Acknowledged>, ApiError> {
    let acknowledged = shared
        .with(|studio| Ok(studio.acknowledge(|_| true)))
        .await?;
    Ok(Json(Acknowledged { acknowledged }))
}

async fn acknowledge_one(
    State(shared): State<Shared>,
    id: Result<Path<u64>, axum::extract::rejection::PathRejection>,
) -> Result<Json<Record>, ApiError> {
    let no_such_alarm = || ApiError::new(StatusCode::NOT_FOUND, "there is no such alarm");
    let Path(id) = id.map_err(|_| no_such_alarm())?;

    let record = shared.with(move |studio| {
        studio.acknowledge(|record| record.id == id);
        let mut records = studio.alarms.history().records().iter();
        let found = records.find(|record| record.id == id);
        found.cloned().ok_or_else(no_such_alarm)
    });
    record.await.map(Json)
}
