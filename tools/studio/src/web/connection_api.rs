//! The routes of IS-05's Connection API.

use super::reply::{ApiError, listing, parse_json, path_parameters, read_only, typed};
use super::staging;
use super::studio::{Shared, Studio};
use crate::nmos::{Connectable, RTP_TRANSPORT, Role, SDP_MEDIA_TYPE, StagedDocument};
use axum::body::Bytes;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::any;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

/// Returns the routes under `/x-nmos/connection`.
pub fn routes() -> Router<Shared> {
    let fixed = |names: &'static [&'static str]| {
        any(read_only::<()>).get(move || async move { listing(names) })
    };
    let of_target = || any(read_only::<Target>);

    let version_1_1 = Router::new()
        .route("/", fixed(&["bulk", "single"]))
        .route("/bulk", fixed(&["senders", "receivers"]))
        .route("/bulk/{role}", any(post_only).post(bulk))
        .route("/single", fixed(&["senders", "receivers"]))
        .route("/single/{role}", any(read_only::<Role>).get(ids))
        .route("/single/{role}/{id}", of_target().get(index))
        .route(
            "/single/{role}/{id}/constraints",
            of_target().get(constraints),
        )
        .route(
            "/single/{role}/{id}/staged",
            of_target().get(staged).patch(patch_staged),
        )
        .route("/single/{role}/{id}/active", of_target().get(active))
        .route(
            "/single/{role}/{id}/transporttype",
            of_target().get(transport_type),
        )
        .route(
            "/single/{role}/{id}/transportfile",
            any(read_only::<SenderTarget>).get(transport_file),
        );

    Router::new()
        .route("/x-nmos/connection", fixed(&["v1.1"]))
        .nest("/x-nmos/connection/v1.1", version_1_1)
}

#[derive(Deserialize)]
struct RolePath {
    role: Role,
}

impl FromRequestParts<Shared> for Role {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Shared) -> Result<Self, ApiError> {
        let RolePath { role } = path_parameters(parts).await?;
        Ok(role)
    }
}

/// The sender or receiver that a request's path names. One that does not exist is refused.
struct Target {
    shared: Shared,
    role: Role,
    id: String,
}

#[derive(Deserialize)]
struct TargetPath {
    role: Role,
    id: String,
}

impl FromRequestParts<Shared> for Target {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Shared) -> Result<Self, ApiError> {
        let TargetPath { role, id } = path_parameters(parts).await?;
        let target = Self {
            shared: shared.clone(),
            role,
            id,
        };
        target.read(|_, _| ()).await?;
        Ok(target)
    }
}

impl Target {
    /// Reads something of the target, as the locked studio has it by then.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Studio, &Connectable) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let role = self.role;
        let id = self.id.clone();
        self.shared
            .with(move |studio| {
                // No answer may show an activation as pending after its time.
                staging::activate_due(studio);
                Ok(read(studio, &staging::find(studio, role, &id)?))
            })
            .await
    }
}

/// A [`Target`] that must be a sender.
struct SenderTarget(Target);

impl FromRequestParts<Shared> for SenderTarget {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Shared) -> Result<Self, ApiError> {
        let target = Target::from_request_parts(parts, shared).await?;
        match target.role {
            Role::Sender => Ok(Self(target)),
            Role::Receiver => Err(ApiError::not_found()),
        }
    }
}

async fn ids(State(shared): State<Shared>, role: Role) -> Result<Json<Vec<String>>, ApiError> {
    shared
        .with(move |studio| {
            let targets = staging::connectables(studio).filter(|target| target.role() == role);
            Ok(listing(targets.map(|target| target.id)))
        })
        .await
}

async fn index(target: Target) -> Json<Vec<String>> {
    let mut names = vec!["constraints", "staged", "active"];
    if target.role == Role::Sender {
        names.push("transportfile");
    }
    names.push("transporttype");
    listing(names)
}

async fn constraints(target: Target) -> Result<Json<Vec<Value>>, ApiError> {
    target.read(|_, target| Json(target.constraints())).await
}

async fn staged(target: Target) -> Result<Json<StagedDocument>, ApiError> {
    target
        .read(|studio, target| Json(target.staged_document(staging::staged(studio, target))))
        .await
}

async fn active(target: Target) -> Result<Json<StagedDocument>, ApiError> {
    target
        .read(|studio, target| Json(target.active_document(&studio.state)))
        .await
}

async fn transport_type(_: Target) -> Json<&'static str> {
    Json(RTP_TRANSPORT)
}

async fn transport_file(SenderTarget(target): SenderTarget) -> Result<Response, ApiError> {
    let sdp = target.read(|studio, target| studio.essence_sdp(&target.endpoint));
    match sdp.await? {
        Some(sdp) => Ok(typed(SDP_MEDIA_TYPE, sdp)),
        None => Err(ApiError::new(
            StatusCode::NOT_FOUND,
            "no leg of the sender is enabled",
        )),
    }
}

async fn patch_staged(
    Target { shared, role, id }: Target,
    body: Bytes,
) -> Result<(StatusCode, Json<StagedDocument>), ApiError> {
    let request = parse_json(&body)?;
    let patched = shared
        .with(move |studio| staging::patch(studio, role, &id, &request))
        .await?;
    Ok((patched.status, Json(patched.document)))
}

async fn post_only(_: Role) -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this path takes only POST")
}

/// One change in a bulk request.
#[derive(Deserialize)]
struct BulkItem {
    id: String,
    params: Map<String, Value>,
}

/// What became of one change in a bulk request.
#[derive(Serialize)]
#[serde(untagged)]
enum BulkResult {
    Taken {
        id: String,
        code: u16,
    },
    Refused {
        id: String,
        #[serde(flatten)]
        error: ApiError,
    },
}

/// Makes each change in turn. One that is refused does not stop the others.
async fn bulk(
    State(shared): State<Shared>,
    role: Role,
    body: Bytes,
) -> Result<Json<Vec<BulkResult>>, ApiError> {
    let items = read_bulk_items(parse_json(&body)?).ok_or_else(|| {
        ApiError::bad_request("the body must list objects, each with an id and params")
    })?;

    let results = shared.with(move |studio| {
        let apply = |item| apply_bulk_item(studio, role, item);
        Ok(items.into_iter().map(apply).collect())
    });
    Ok(Json(results.await?))
}

fn read_bulk_items(body: Value) -> Option<Vec<BulkItem>> {
    // A derived struct alone would also take an array of its fields in place of an object.
    let objects: Vec<Map<String, Value>> = serde_json::from_value(body).ok()?;

    let mut items = Vec::new();
    for object in objects {
        let item = BulkItem::deserialize(object).ok()?;
        Uuid::parse_str(&item.id).ok()?;
        items.push(item);
    }
    Some(items)
}

fn apply_bulk_item(studio: &mut Studio, role: Role, item: BulkItem) -> BulkResult {
    let BulkItem { id, params } = item;
    match staging::patch(studio, role, &id, &Value::Object(params)) {
        Ok(patched) => BulkResult::Taken {
            id,
            code: patched.status.as_u16(),
        },
        Err(error) => BulkResult::Refused { id, error },
    }
}
