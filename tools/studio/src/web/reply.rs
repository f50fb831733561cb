//! The forms of request and answer that all the routes share.

use axum::Json;
use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use grainline_proto::{Error, ErrorKind};
use serde::{Serialize, Serializer, de::DeserializeOwned};
use serde_json::Value;
use std::fmt::Display;

/// An answer that reports an error, in the form that NMOS asks for and our own API shares.
#[derive(Serialize)]
pub struct ApiError {
    #[serde(serialize_with = "serialize_status")]
    code: StatusCode,
    error: String,
    /// NMOS requires the key. It is always null.
    debug: (),
}

fn serialize_status<S: Serializer>(status: &StatusCode, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u16(status.as_u16())
}

impl ApiError {
    /// Makes an error with this status, and a message for a person.
    pub fn new(code: StatusCode, message: impl Into<String>) -> Self {
        Self {
            code,
            error: message.into(),
            debug: (),
        }
    }

    /// Makes the error for a path that names nothing.
    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is nothing at this path")
    }

    /// Makes the error for a request that is wrong in itself.
    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Input => StatusCode::BAD_REQUEST,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(code, error.to_string())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.code, Json(self)).into_response()
    }
}

/// Answers a request for a path that names nothing.
pub async fn not_found() -> ApiError {
    ApiError::not_found()
}

/// Answers a request whose path does not take its method.
pub async fn wrong_method() -> ApiError {
    ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "this path does not take that method",
    )
}

/// Answers a request that would change an NMOS resource which can only be read.
///
/// `Subject` is the extractor that finds the resource, so one that does not exist gives 404.
pub async fn read_only<Subject>(_: Subject) -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this path can only be read")
}

/// Answers with a body of the given media type.
pub fn typed(media_type: &'static str, body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, media_type)], body).into_response()
}

/// Answers with the names under an NMOS path, each of which ends in a slash.
pub fn listing(names: impl IntoIterator<Item = impl Display>) -> Json<Vec<String>> {
    Json(names.into_iter().map(|name| format!("{name}/")).collect())
}

/// Reads a request's body as JSON, whatever its `Content-Type`, so that a bare `curl -d` works.
pub fn parse_json(body: &[u8]) -> Result<Value, ApiError> {
    serde_json::from_slice(body)
        .map_err(|error| ApiError::bad_request(format!("the body is not JSON: {error}")))
}

/// Reads a path's parameters into a struct. A path whose parameters do not fit names nothing.
pub async fn path_parameters<T: DeserializeOwned + Send>(parts: &mut Parts) -> Result<T, ApiError> {
    match Path::from_request_parts(parts, &()).await {
        Ok(Path(parameters)) => Ok(parameters),
        Err(_) => Err(ApiError::not_found()),
    }
}
