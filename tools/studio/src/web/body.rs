//! Limits on the size of a request's body, and on the time that it takes to arrive.

use super::reply::ApiError;
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn, map_response};
use axum::response::{IntoResponse, Response};
use std::error::Error;
use std::time::Duration;
use tower_http::limit::RequestBodyLimitLayer;
use tower_http::timeout::{RequestBodyDeadlineLayer, TimeoutError};

const MAX_BODY_BYTES: usize = 256 << 10;
/// It is for the whole body, so a client cannot hold a connection by sending a byte at a time.
const BODY_TIMEOUT: Duration = Duration::from_secs(5);

/// Lets a request reach `router` only once all of its body has come, within the limits.
pub fn with_limits(router: Router) -> Router {
    // A request meets the last layer first.
    router
        .layer(from_fn(read_whole_body))
        .layer(RequestBodyDeadlineLayer::new(BODY_TIMEOUT))
        .layer(RequestBodyLimitLayer::new(MAX_BODY_BYTES))
        .layer(map_response(explain_size_limit))
}

/// The limits act only on a body that is being read, so it is read here for every route.
async fn read_whole_body(request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();

    match to_bytes(body, MAX_BODY_BYTES).await {
        Ok(bytes) => next.run(Request::from_parts(head, Body::from(bytes))).await,
        Err(error) if is_timeout(&error) => {
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body took too long").into_response()
        }
        Err(_) => StatusCode::PAYLOAD_TOO_LARGE.into_response(),
    }
}

fn is_timeout(error: &(dyn Error + 'static)) -> bool {
    error.is::<TimeoutError>() || error.source().is_some_and(is_timeout)
}

/// Gives a refusal for size the same JSON form as every other error.
async fn explain_size_limit(response: Response) -> Response {
    if response.status() != StatusCode::PAYLOAD_TOO_LARGE {
        return response;
    }
    let message = format!("a body may have at most {MAX_BODY_BYTES} bytes");
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message).into_response()
}
