//! The files of the multiviewer page, which are built into the program.

use super::reply::{not_found, typed};
use super::studio::Shared;
use axum::Router;
use axum::routing::{MethodRouter, any};

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Lists the path and the text of each of these files in the folder `page`.
macro_rules! built_in {
    ($($name:literal),* $(,)?) => {
        &[$((concat!("/", $name), include_str!(concat!("page/", $name)))),*]
    };
}

const STYLES: &[(&str, &str)] = built_in![
    "page.css",
    "routing.css",
    "screen.css",
    "views.css",
    "wall.css"
];
const SCRIPTS: &[(&str, &str)] = built_in![
    "badges.js",
    "common.js",
    "detail.js",
    "feed.js",
    "header.js",
    "log.js",
    "meters.js",
    "page.js",
    "pictures.js",
    "player.js",
    "plot.js",
    "recordings.js",
    "routing.js",
    "screen.js",
    "sdp.js",
    "switches.js",
    "tables.js",
    "tile.js",
    "units.js",
    "verdicts.js",
    "wall.js"
];

/// Returns a route for each file.
pub fn routes() -> Router<Shared> {
    let mut router = Router::new().route("/", file(HTML, include_str!("page/index.html")));
    for (path, text) in STYLES {
        router = router.route(path, file(CSS, text));
    }
    for (path, text) in SCRIPTS {
        router = router.route(path, file(SCRIPT, text));
    }
    router
}

fn file(media_type: &'static str, text: &'static str) -> MethodRouter<Shared> {
    any(not_found).get(move || async move { typed(media_type, text) })
}
