//! The files of the multiviewer page, which are built into the program.

use super::reply::{not_found, typed};
use super::studio::Shared;
use axum::Router;
use axum::routing::{MethodRouter, any};

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Returns a route for each file.
pub fn routes() -> Router<Shared> {
    Router::new()
        .route("/", file(HTML, include_str!("page/index.html")))
        .route("/page.css", file(CSS, include_str!("page/page.css")))
        .route("/page.js", file(SCRIPT, include_str!("page/page.js")))
        .route("/common.js", file(SCRIPT, include_str!("page/common.js")))
        .route("/detail.js", file(SCRIPT, include_str!("page/detail.js")))
        .route("/tile.js", file(SCRIPT, include_str!("page/tile.js")))
        .route("/player.js", file(SCRIPT, include_str!("page/player.js")))
        .route("/routing.js", file(SCRIPT, include_str!("page/routing.js")))
        .route("/routing.css", file(CSS, include_str!("page/routing.css")))
        .route("/plot.js", file(SCRIPT, include_str!("page/plot.js")))
}

fn file(media_type: &'static str, text: &'static str) -> MethodRouter<Shared> {
    any(not_found).get(move || async move { typed(media_type, text) })
}
