//! The root of the NMOS APIs, and the routes of IS-04's Node API.

use super::reply::{ApiError, listing, path_parameters, read_only};
use super::studio::Shared;
use crate::nmos::{Resource, ResourceType};
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::any;
use axum::{Json, Router};
use serde::Deserialize;

/// Returns the routes of `/x-nmos` itself, and those under `/x-nmos/node`.
pub fn routes() -> Router<Shared> {
    let fixed = || any(read_only::<()>);
    let collections = || async { listing(ResourceType::ALL.map(ResourceType::collection)) };

    Router::new()
        .route(
            "/x-nmos",
            fixed().get(|| async { listing(["node", "connection"]) }),
        )
        .route("/x-nmos/node", fixed().get(|| async { listing(["v1.3"]) }))
        .route("/x-nmos/node/v1.3", fixed().get(collections))
        .route("/x-nmos/node/v1.3/self", fixed().get(node))
        .route(
            "/x-nmos/node/v1.3/{collection}",
            any(read_only::<Collection>).get(collection),
        )
        .route(
            "/x-nmos/node/v1.3/{collection}/{id}",
            any(read_only::<Member>).get(member),
        )
        .route("/x-nmos/node/v1.3/{collection}/{id}/target", any(target))
}

/// The type of resource whose collection a request's path names.
struct Collection(ResourceType);

#[derive(Deserialize)]
struct CollectionPath {
    collection: String,
}

impl FromRequestParts<Shared> for Collection {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Shared) -> Result<Self, ApiError> {
        let path: CollectionPath = path_parameters(parts).await?;

        let mut types = ResourceType::ALL.into_iter();
        match types.find(|resource_type| resource_type.collection() == path.collection) {
            // There is only one node, so `self` has no members.
            None | Some(ResourceType::Node) => Err(ApiError::not_found()),
            Some(resource_type) => Ok(Self(resource_type)),
        }
    }
}

/// The resource that a request's path names.
struct Member(Resource);

#[derive(Deserialize)]
struct MemberPath {
    id: String,
}

impl FromRequestParts<Shared> for Member {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Shared) -> Result<Self, ApiError> {
        let Collection(resource_type) = Collection::from_request_parts(parts, shared).await?;
        let MemberPath { id } = path_parameters(parts).await?;

        let found = shared.with(move |studio| {
            let mut members = studio.resources.of_type(resource_type);
            let found = members.find(|resource| resource.id().to_string() == id);
            found.cloned().ok_or_else(ApiError::not_found)
        });
        Ok(Self(found.await?))
    }
}

async fn node(State(shared): State<Shared>) -> Result<Json<Resource>, ApiError> {
    let node = shared.with(|studio| {
        let node = studio.resources.get(studio.state.id);
        node.cloned().ok_or_else(ApiError::not_found)
    });
    Ok(Json(node.await?))
}

async fn collection(
    State(shared): State<Shared>,
    Collection(resource_type): Collection,
) -> Result<Json<Vec<Resource>>, ApiError> {
    let members =
        shared.with(move |studio| Ok(studio.resources.of_type(resource_type).cloned().collect()));
    Ok(Json(members.await?))
}

async fn member(Member(resource): Member) -> Json<Resource> {
    Json(resource)
}

/// Refuses IS-04's old way to connect a receiver, which would have us fetch any URL that it names.
async fn target(Member(resource): Member) -> ApiError {
    match resource.resource_type() {
        ResourceType::Receiver => ApiError::new(
            StatusCode::NOT_IMPLEMENTED,
            "this way to connect is deprecated; use IS-05",
        ),
        _ => ApiError::not_found(),
    }
}
