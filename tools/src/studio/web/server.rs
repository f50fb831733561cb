//! HTTP, within limits on connections, sizes and time.

use super::{Shared, api, guard, metrics};
use crate::studio::nmos;
use grainline_proto::{Context, Error, ErrorKind, Result};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{HeaderMap, HeaderValue};
use hyper::{Response, StatusCode, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use std::net::{IpAddr, TcpListener};
use std::time::{Duration, Instant};
use std::{convert::Infallible, sync::Arc};
use tokio::{sync::Semaphore, time::timeout};

const MAX_CONNECTIONS: usize = 256;
const MAX_BODY: usize = 256 << 10;
/// For a request's headers, and again for its body.
const PATIENCE: Duration = Duration::from_secs(5);
/// A connection is asked to close after this long, and is cut after twice that.
const LIFETIME: Duration = Duration::from_secs(30);
const POLICY: &str = "default-src 'self'; img-src 'self' blob: data:; media-src blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

pub struct Request {
    /// HEAD counts as GET.
    pub method: String,
    /// Decoded, and without empty parts.
    pub path: Vec<String>,
    pub query: String,
    pub headers: HeaderMap,
    /// The address of ours that it came to.
    pub local: IpAddr,
    pub body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .get(name)
            .map(|value| value.to_str().unwrap_or("?"))
    }

    pub fn json(&self) -> Result<Value, Reply> {
        serde_json::from_slice(&self.body)
            .map_err(|error| Reply::error(400, format!("the body is not JSON: {error}")))
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
}

impl Reply {
    pub fn of(kind: &str, body: impl Into<Bytes>) -> Self {
        Self {
            status: 200,
            headers: vec![("content-type", kind.to_owned())],
            body: body.into(),
        }
    }

    pub fn json(value: &Value) -> Self {
        Self::of("application/json", value.to_string())
    }

    /// In the form that NMOS asks for, which our own API shares.
    pub fn error(status: u16, message: impl Into<String>) -> Self {
        Self {
            status,
            ..Self::json(&json!({"code": status, "error": message.into(), "debug": null}))
        }
    }

    pub fn not_found() -> Self {
        Self::error(404, "there is nothing at this path")
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::error(
            if error.kind() == ErrorKind::Input {
                400
            } else {
                500
            },
            error.to_string(),
        )
    }
}

fn route(request: &Request, shared: &Shared) -> Result<Reply, Reply> {
    let path: Vec<_> = request.path.iter().map(String::as_str).collect();
    let asset =
        |kind: &str, text: &'static str| Ok(Reply::of(&format!("{kind}; charset=utf-8"), text));
    match (request.method.as_str(), &path[..]) {
        ("OPTIONS", _) => Ok(Reply::json(&json!([]))),
        (_, ["x-nmos", rest @ ..]) => nmos::answer(request, rest, shared),
        (_, ["api", rest @ ..]) => api::answer(request, rest, shared),
        ("GET", ["metrics"]) => Ok(Reply::of(
            "text/plain; version=0.0.4; charset=utf-8",
            metrics::text(&shared.lock().status()),
        )),
        ("GET", []) => asset("text/html", include_str!("page/index.html")),
        ("GET", ["page.css"]) => asset("text/css", include_str!("page/page.css")),
        ("GET", ["page.js"]) => asset("text/javascript", include_str!("page/page.js")),
        ("GET", ["player.js"]) => asset("text/javascript", include_str!("page/player.js")),
        ("GET", ["plot.js"]) => asset("text/javascript", include_str!("page/plot.js")),
        _ => Err(Reply::not_found()),
    }
}

async fn answer(
    incoming: hyper::Request<Incoming>,
    local: IpAddr,
    opened: Instant,
    shared: Shared,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, body) = incoming.into_parts();
    let path = head
        .uri
        .path()
        .split('/')
        .filter(|part| !part.is_empty())
        .map(|part| {
            percent_encoding::percent_decode_str(part)
                .decode_utf8_lossy()
                .into_owned()
        })
        .collect();
    let method = if head.method == "HEAD" {
        "GET"
    } else {
        head.method.as_str()
    }
    .to_owned();
    let mut request = Request {
        method,
        path,
        query: head.uri.query().unwrap_or_default().to_owned(),
        headers: head.headers,
        local,
        body: Bytes::new(),
    };
    let settings = shared.lock().plan.http.clone();
    let (admitted, cross_site) = (
        guard::admit(&request, &settings),
        guard::cross_site_headers(&request, &settings),
    );
    let is_too_large = request
        .header("content-length")
        .and_then(|length| length.parse::<u64>().ok())
        > Some(MAX_BODY as u64);
    let too_large = || Reply::error(413, format!("a body may have at most {MAX_BODY} bytes"));
    let reply = match admitted {
        Err(refusal) => refusal,
        Ok(()) if is_too_large => too_large(),
        Ok(()) => match timeout(PATIENCE, Limited::new(body, MAX_BODY).collect()).await {
            Err(_) => Reply::error(408, "the body took too long"),
            Ok(Err(_)) => too_large(),
            Ok(Ok(body)) => {
                request.body = body.to_bytes();
                let answered = tokio::task::spawn_blocking(move || {
                    route(&request, &shared).unwrap_or_else(|refusal| refusal)
                })
                .await;
                answered.unwrap_or_else(|_| Reply::error(500, "the request could not be answered"))
            }
        },
    };
    let mut response = Response::new(Full::new(reply.body));
    *response.status_mut() =
        StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let always = [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-store"),
        ("referrer-policy", "same-origin"),
    ];
    let fixed = always
        .into_iter()
        .chain((opened.elapsed() > LIFETIME).then_some(("connection", "close")))
        .map(|(name, value)| (name, value.to_owned()));
    for (name, value) in fixed.chain(cross_site).chain(reply.headers) {
        HeaderValue::try_from(value)
            .into_iter()
            .for_each(|value| _ = response.headers_mut().insert(name, value));
    }
    Ok(response)
}

async fn accept(listener: tokio::net::TcpListener, shared: Shared) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((local, stream)) = listener
            .accept()
            .await
            .and_then(|(stream, _)| Ok((stream.local_addr()?.ip(), stream)))
        else {
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        let (shared, opened, _) = (shared.clone(), Instant::now(), stream.set_nodelay(true));
        let service = service_fn(move |request| answer(request, local, opened, shared.clone()));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .max_buf_size(32 << 10)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move { drop((timeout(2 * LIFETIME, connection).await, permit)) });
    }
}

pub fn start(listener: TcpListener, shared: Shared) -> Result<()> {
    let start = || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(8)
            .enable_all()
            .build()?;
        listener.set_nonblocking(true)?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        std::thread::Builder::new()
            .name("http".to_owned())
            .spawn(move || runtime.block_on(accept(listener, shared)))
    };
    start().or_failed("cannot start the server").map(drop)
}
