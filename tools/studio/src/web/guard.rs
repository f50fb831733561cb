//! Whose requests are answered: the checks of `Host`, `Origin` and the token, and CORS.
//!
//! tower-http's `CorsLayer` does not serve here. It answers every OPTIONS request itself, before
//! any check, and it names the allowed methods and headers only in those answers.

use super::reply::{ApiError, typed};
use super::studio::Shared;
use crate::plan::HttpSettings;
use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{self, AsHeaderName};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use std::net::IpAddr;
use subtle::ConstantTimeEq;

/// The start of the cookie in which a browser keeps the token.
const COOKIE_PREFIX: &str = "grainline_token=";
const ALLOWED_METHODS: &str = "GET, HEAD, OPTIONS, PATCH, POST, PUT, DELETE";
const ALLOWED_HEADERS: &str = "Content-Type, Accept, Authorization";

/// The address of this machine to which a request came.
#[derive(Clone, Copy)]
pub struct LocalAddress(pub IpAddr);

/// What becomes of a request.
enum Verdict<'a> {
    Admitted,
    UnknownHost,
    ForeignSite,
    NeedsToken,
    /// A browser has opened `/?token=TOKEN`, and is to keep this token in a cookie.
    SignsIn(&'a str),
}

/// Passes on only the requests that the settings allow, and lets listed sites read the answers.
pub async fn guard(
    State(shared): State<Shared>,
    Extension(LocalAddress(local)): Extension<LocalAddress>,
    request: Request,
    next: Next,
) -> Response {
    // They are read for each request, because a change to the channel file is followed.
    let settings = shared.lock().plan.http.clone();
    let listed_origin = listed_origin(&request, &settings).map(str::to_owned);

    let response = match judge(&request, local, &settings) {
        Verdict::Admitted => next.run(request).await,
        Verdict::UnknownHost => {
            forbid("this server does not know that Host name; list it in `hosts` under [http]")
        }
        Verdict::ForeignSite => forbid(
            "requests from other sites' pages are refused; list the origin in `origins` under \
             [http]",
        ),
        Verdict::NeedsToken => ask_for_token(),
        Verdict::SignsIn(token) => sign_in(token, &settings),
    };

    match listed_origin {
        Some(origin) => allow_origin(&origin, response),
        None => response,
    }
}

fn judge<'a>(request: &Request, local: IpAddr, settings: &'a HttpSettings) -> Verdict<'a> {
    let host = header_text(request, header::HOST).unwrap_or_default();
    if !is_known_host(host, local, settings) {
        return Verdict::UnknownHost;
    }
    if is_from_foreign_site(request, host, settings) {
        return Verdict::ForeignSite;
    }

    let Some(token) = &settings.token else {
        return Verdict::Admitted;
    };
    // A browser sends no credentials with a CORS preflight.
    if request.method() == Method::OPTIONS {
        return Verdict::Admitted;
    }

    let query = request.uri().query().unwrap_or_default();
    if is_for_root(request)
        && let Some(given) = query.strip_prefix("token=")
        && is_token(given, token)
    {
        return Verdict::SignsIn(token);
    }

    if presented_tokens(request).any(|given| is_token(given, token)) {
        Verdict::Admitted
    } else {
        Verdict::NeedsToken
    }
}

/// A header that is not text still counts as present, and matches nothing.
fn header_text(request: &Request, name: impl AsHeaderName) -> Option<&str> {
    let value = request.headers().get(name)?;
    Some(value.to_str().unwrap_or("?"))
}

fn is_for_root(request: &Request) -> bool {
    request.uri().path().trim_matches('/').is_empty()
}

/// A name that we do not know may be another site's, made to point here by DNS rebinding.
fn is_known_host(host: &str, local: IpAddr, settings: &HttpSettings) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() => name,
        _ => host,
    };

    let is_our_address = name
        .parse::<IpAddr>()
        .is_ok_and(|address| address == local || address.is_loopback());
    // A listed name may have a port, or not.
    let matches =
        |known: &str| known.eq_ignore_ascii_case(name) || known.eq_ignore_ascii_case(host);

    is_our_address || matches("localhost") || settings.hosts.iter().any(|known| matches(known))
}

/// Returns whether a browser makes the request for a page of another site, which is not listed.
fn is_from_foreign_site(request: &Request, host: &str, settings: &HttpSettings) -> bool {
    if let Some(origin) = header_text(request, header::ORIGIN) {
        let is_our_own = origin
            .split_once("://")
            .is_some_and(|(_scheme, authority)| authority.eq_ignore_ascii_case(host));
        return !is_our_own && listed_origin(request, settings).is_none();
    }

    // Links and images carry no Origin. Another site may link to the page, and load nothing else.
    let site = header_text(request, "sec-fetch-site");
    let is_reading = matches!(*request.method(), Method::GET | Method::HEAD);
    let opens_page = is_reading && is_for_root(request);
    matches!(site, Some("cross-site" | "same-site")) && !opens_page
}

/// Returns the request's origin, if the settings list it.
fn listed_origin<'a>(request: &'a Request, settings: &HttpSettings) -> Option<&'a str> {
    let mut listed = settings.origins.iter().map(|url| url.trim_end_matches('/'));
    header_text(request, header::ORIGIN)
        .filter(|origin| listed.any(|listed| listed.eq_ignore_ascii_case(origin)))
}

/// Returns what the request gives as a bearer token, and in cookies.
fn presented_tokens(request: &Request) -> impl Iterator<Item = &str> {
    let authorization = header_text(request, header::AUTHORIZATION).unwrap_or_default();
    let bearer = match authorization.split_once(' ') {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => Some(token.trim()),
        _ => None,
    };

    let cookies = header_text(request, header::COOKIE).unwrap_or_default();
    let in_cookies = cookies
        .split(';')
        .filter_map(|cookie| cookie.trim().strip_prefix(COOKIE_PREFIX));

    bearer.into_iter().chain(in_cookies)
}

/// Takes as long wherever the two differ, so that its timing gives no part of the token away.
fn is_token(given: &str, token: &str) -> bool {
    given.as_bytes().ct_eq(token.as_bytes()).into()
}

fn forbid(message: &str) -> Response {
    ApiError::new(StatusCode::FORBIDDEN, message).into_response()
}

fn ask_for_token() -> Response {
    let error = ApiError::new(
        StatusCode::UNAUTHORIZED,
        "this needs the token: send `Authorization: Bearer TOKEN`, or open /?token=TOKEN",
    );
    ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
}

/// Sets the cookie, and redirects so that the token does not stay in the address bar.
fn sign_in(token: &str, settings: &HttpSettings) -> Response {
    let secure = if settings.is_https() { "; Secure" } else { "" };
    let cookie = format!("{COOKIE_PREFIX}{token}; HttpOnly; SameSite=Lax; Path=/{secure}");
    let headers = [(header::LOCATION, "/"), (header::SET_COOKIE, &cookie)];
    (StatusCode::SEE_OTHER, headers, typed("text/plain", "")).into_response()
}

/// Adds the CORS headers that let a listed site's pages read the answer, even a refusal.
fn allow_origin(origin: &str, response: Response) -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin),
        (header::ACCESS_CONTROL_ALLOW_METHODS, ALLOWED_METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_HEADERS),
        (header::VARY, "Origin"),
    ];
    (headers, response).into_response()
}
