//! All the routes, and the layers through which every request passes on its way to them.

use super::reply::not_found;
use super::studio::Shared;
use super::{alarm_api, api, body, connection_api, guard, metrics, node_api, page};
use axum::extract::Request;
use axum::http::{HeaderValue, Method, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::json;
use tower_http::set_header::SetResponseHeaderLayer;

const CONTENT_SECURITY_POLICY: &str = "default-src 'self'; img-src 'self' blob: data:; \
    media-src blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

/// What is escaped in a segment of a normalised path: all but RFC 3986's unreserved characters.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Returns the service that answers every request.
///
/// A path says what it answers to the methods that it does not take, as in
/// `any(refusal).get(handler)`, so that each refusal has a JSON body. HEAD goes where GET does.
pub fn router(shared: Shared) -> Router {
    let routes = Router::new()
        .merge(page::routes())
        .merge(api::routes())
        .merge(alarm_api::routes())
        .merge(metrics::routes())
        .merge(node_api::routes())
        .merge(connection_api::routes())
        .fallback(not_found)
        .with_state(shared.clone());

    // A router's own layers run after it has chosen a route, and the path must be normalised
    // before that. So the layers go on an outer router. A request meets the last layer first.
    let outer = Router::new()
        .fallback_service(routes)
        .layer(from_fn(normalise_path))
        .layer(from_fn(answer_options));
    let guarded = body::with_limits(outer).layer(from_fn_with_state(shared, guard::guard));
    with_security_headers(guarded)
}

fn with_security_headers(mut router: Router) -> Router {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
    ];
    for (name, value) in headers {
        let value = HeaderValue::from_static(value);
        router = router.layer(SetResponseHeaderLayer::if_not_present(name, value));
    }
    router
}

/// Answers OPTIONS on any path. The guard adds the headers that a CORS preflight asks for.
async fn answer_options(request: Request, next: Next) -> Response {
    if request.method() == Method::OPTIONS {
        return Json(json!([])).into_response();
    }
    next.run(request).await
}

/// Gives each path one spelling, since NMOS serves every path with and without a trailing slash.
///
/// The query is dropped, because no route reads one.
async fn normalise_path(mut request: Request, next: Next) -> Response {
    match normalised(request.uri().path()).parse() {
        Ok(uri) => *request.uri_mut() = uri,
        Err(_) => return not_found().await.into_response(),
    }
    next.run(request).await
}

/// Drops a path's empty segments, and escapes just those characters that need it.
fn normalised(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split('/').filter(|segment| !segment.is_empty()) {
        let decoded = percent_decode_str(segment).decode_utf8_lossy();
        segments.push(utf8_percent_encode(&decoded, ESCAPED).to_string());
    }
    format!("/{}", segments.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_one_spelling_and_keeps_its_segments() {
        assert_eq!(normalised("//"), "/");
        assert_eq!(normalised("/x-nmos//node/v1.3/"), "/x-nmos/node/v1.3");
        assert_eq!(normalised("/api/%73tatus"), "/api/status");
        assert_eq!(normalised("/proxy/..%2fplan.json"), "/proxy/..%2Fplan.json");
    }
}
