//! Whose requests are answered.

use super::{Reply, Request};
use crate::studio::plan::HttpSettings;
use std::net::IpAddr;

const COOKIE: &str = "grainline_token=";

fn listed_origin<'a>(request: &'a Request, settings: &HttpSettings) -> Option<&'a str> {
    request.header("origin").filter(|origin| {
        settings
            .origins
            .iter()
            .any(|listed| listed.trim_end_matches('/').eq_ignore_ascii_case(origin))
    })
}

/// Takes as long wherever they differ.
fn is_same(a: &str, b: &str) -> bool {
    a.len() == b.len()
        && a.bytes().zip(b.bytes()).fold(0, |difference, (a, b)| {
            std::hint::black_box(difference | (a ^ b))
        }) == 0
}

pub fn admit(request: &Request, settings: &HttpSettings) -> Result<(), Reply> {
    // A name that we do not know may be another site's, made to point here.
    let host = request.header("host").unwrap_or_default();
    let name = host
        .rsplit_once(':')
        .filter(|parts| parts.1.parse::<u16>().is_ok())
        .map_or(host, |parts| parts.0);
    let is_ours = name
        .parse::<IpAddr>()
        .is_ok_and(|address| address == request.local || address.is_loopback());
    if !is_ours
        && !["localhost"]
            .into_iter()
            .chain(settings.hosts.iter().map(String::as_str))
            .any(|known| {
                [name, host]
                    .iter()
                    .any(|given| known.eq_ignore_ascii_case(given))
            })
    {
        return Err(Reply::error(
            403,
            "this server does not know that Host name; list it in `hosts` under [http]",
        ));
    }
    let is_foreign = match request.header("origin") {
        Some(origin) => {
            !origin
                .split_once("://")
                .is_some_and(|parts| parts.1.eq_ignore_ascii_case(host))
                && listed_origin(request, settings).is_none()
        }
        // Another site may link to the page, and load nothing from it.
        None => {
            matches!(
                request.header("sec-fetch-site"),
                Some("cross-site" | "same-site")
            ) && !(request.path.is_empty() && request.method == "GET")
        }
    };
    if is_foreign {
        return Err(Reply::error(
            403,
            "requests from other sites' pages are refused; list the origin in `origins` under [http]",
        ));
    }
    // A browser sends no credentials with the question whether it may ask.
    let Some(token) = settings
        .token
        .as_deref()
        .filter(|_| request.method != "OPTIONS")
    else {
        return Ok(());
    };
    if request.path.is_empty()
        && request
            .query
            .strip_prefix("token=")
            .is_some_and(|given| is_same(given, token))
    {
        return Err(Reply {
            status: 303,
            ..Reply::of("text/plain", "")
        }
        .with("location", "/")
        .with(
            "set-cookie",
            format!("{COOKIE}{token}; HttpOnly; SameSite=Lax; Path=/"),
        ));
    }
    let bearer = request
        .header("authorization")
        .and_then(|value| value.split_once(' '))
        .filter(|parts| parts.0.eq_ignore_ascii_case("bearer"))
        .map(|parts| parts.1.trim());
    let cookies = request
        .header("cookie")
        .into_iter()
        .flat_map(|all| all.split(';'))
        .filter_map(|cookie| cookie.trim().strip_prefix(COOKIE));
    if !bearer
        .into_iter()
        .chain(cookies)
        .any(|given| is_same(given, token))
    {
        return Err(Reply::error(
            401,
            "this needs the token: send `Authorization: Bearer TOKEN`, or open /?token=TOKEN",
        )
        .with("www-authenticate", "Bearer"));
    }
    Ok(())
}

/// What lets a listed site's pages read the answer.
pub fn cross_site_headers(
    request: &Request,
    settings: &HttpSettings,
) -> Vec<(&'static str, String)> {
    let Some(origin) = listed_origin(request, settings) else {
        return Vec::new();
    };
    let headers = [
        ("access-control-allow-origin", origin),
        (
            "access-control-allow-methods",
            "GET, HEAD, OPTIONS, PATCH, POST, PUT, DELETE",
        ),
        (
            "access-control-allow-headers",
            "Content-Type, Accept, Authorization",
        ),
        ("vary", "Origin"),
    ];
    headers.map(|(name, value)| (name, value.to_owned())).into()
}
