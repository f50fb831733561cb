//! AMWA NMOS: an IS-04 v1.3 node, and IS-05 v1.1 for its senders and receivers.

mod connection;
mod discovery;
mod registration;
mod resources;
mod staging;

pub use connection::activate_due;
pub use registration::start as start_registration;
pub use resources::refresh;

use super::endpoint::Activation;
use super::web::{Reply, Request, Shared};
use grainline_net::host::clock;
use grainline_proto::media::{TaiTime, TimeSpan};
use resources::{Resource, TYPES};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use uuid::Uuid;

const IMMEDIATE: &str = "activate_immediate";

#[derive(Default)]
pub struct Nmos {
    /// Each after those that it refers to.
    resources: Vec<Resource>,
    /// Changes to each of [`TYPES`].
    changes: [u8; 6],
    /// Where it differs from what is active.
    staged: BTreeMap<Uuid, staging::Staged>,
    /// The one that we are in.
    pub registry: Option<String>,
}

impl Nmos {
    pub fn forget_staged(&mut self, id: &Uuid) {
        self.staged.remove(id);
    }

    pub fn sdp_version(&self, id: &Uuid) -> u64 {
        self.resources
            .iter()
            .find(|resource| resource.id == *id)
            .map_or(0, |resource| {
                (resource.version.as_nanos() / 1_000_000) as u64
            })
    }
}

/// TAI, also where nothing has told the kernel the offset.
fn now() -> TaiTime {
    clock::tai()
        + if clock::tai_offset() == TimeSpan::ZERO {
            TimeSpan::from_secs(37)
        } else {
            TimeSpan::ZERO
        }
}

fn stamp(time: TaiTime) -> String {
    format!(
        "{}:{}",
        time.as_nanos() / 1_000_000_000,
        time.as_nanos() % 1_000_000_000
    )
}

pub fn immediately() -> Activation {
    Activation {
        mode: Some(IMMEDIATE.to_owned()),
        requested_time: None,
        activation_time: Some(stamp(now())),
    }
}

fn listing(
    request: &Request,
    names: impl IntoIterator<Item = impl std::fmt::Display>,
) -> Result<Reply, Reply> {
    read_only(
        request,
        &names.into_iter().map(|name| format!("{name}/")).collect(),
    )
}

fn read_only(request: &Request, value: &Value) -> Result<Reply, Reply> {
    if request.method == "GET" {
        Ok(Reply::json(value))
    } else {
        Err(Reply::error(405, "this path can only be read"))
    }
}

pub fn answer(request: &Request, path: &[&str], shared: &Shared) -> Result<Reply, Reply> {
    match path {
        [] => listing(request, ["node", "connection"]),
        ["node"] => listing(request, ["v1.3"]),
        ["connection"] => listing(request, ["v1.1"]),
        ["connection", "v1.1", rest @ ..] => connection::answer(request, rest, &mut shared.lock()),
        ["node", "v1.3"] => listing(request, TYPES.map(|kind| kind.1)),
        ["node", "v1.3", collection, rest @ ..] => {
            let (studio, kind) = (
                shared.lock(),
                TYPES
                    .iter()
                    .position(|kind| kind.1 == *collection)
                    .ok_or_else(Reply::not_found)?,
            );
            let mut all = studio
                .nmos
                .resources
                .iter()
                .filter(|resource| resource.kind == kind);
            let found = match rest {
                [] if kind > 0 => return read_only(request, &all.map(Resource::json).collect()),
                [] => all.next(),
                [id, ..] => all.find(|resource| kind > 0 && resource.id.to_string() == *id),
            };
            match (found.ok_or_else(Reply::not_found)?, rest) {
                (found, [] | [_]) => read_only(request, &found.json()),
                // It would have us fetch any URL that a request names.
                (_, [_, "target"]) if *collection == "receivers" => Err(Reply::error(
                    501,
                    "this way to connect is deprecated; use IS-05",
                )),
                _ => Err(Reply::not_found()),
            }
        }
        _ => Err(Reply::not_found()),
    }
}

fn rational(rate: grainline_proto::media::Rate) -> Value {
    json!({"numerator": rate.num(), "denominator": rate.den()})
}
