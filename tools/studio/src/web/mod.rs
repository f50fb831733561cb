//! The web process: the page, its API, the metrics and NMOS.
//!
//! It has no privileges, and changes only the state.
//!
//! - [`process`] starts its threads, which share one [`studio::Studio`].
//! - [`server`] accepts connections. Each request passes through the layers that [`router`] lists,
//!   among them [`guard`] and [`body`].
//! - [`page`], [`api`], [`metrics`], [`node_api`] and [`connection_api`] answer the requests.
//! - [`monitor`] watches each channel's bus, and [`report`] puts the [`status`] together.
//! - [`essences`], [`recorders`] and [`counters`] add to it what really comes, what is really
//!   written, and what has been lost since a reset.
//! - [`content`] finds black, freeze and silence in what a monitor sees, and [`thumbnails`] makes
//!   small pictures of it.
//! - [`alarms`] finds what is wrong and keeps its history, which [`alarm_api`] serves.
//! - [`routing`] connects a receiver to senders by name, of which [`directory`] has other nodes'.
//! - [`plant`] talks to the NMOS registry and the System API.
//! - [`following`] gives a receiver its sender's new SDP when the format changes.

mod alarm_api;
mod alarms;
mod api;
mod body;
mod connection_api;
mod content;
mod counters;
mod directory;
mod essences;
mod facts;
mod following;
mod guard;
mod https;
mod metrics;
mod monitor;
mod node_api;
mod page;
mod plant;
mod process;
mod recorders;
mod reply;
mod report;
mod route_names;
mod router;
mod routing;
mod server;
mod staging;
mod status;
mod studio;
mod thumbnails;

pub use process::run;
