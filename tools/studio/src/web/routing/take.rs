//! Taking sources: all of those that a request names, or none.

use super::reach;
use crate::endpoint::{Endpoint, connections};
use crate::nmos::{self, Connectable, QueryClient, QueryServers, Role, SDP_MEDIA_TYPE, Staged};
use crate::plan::Channel;
use crate::web::reply::ApiError;
use crate::web::staging;
use crate::web::studio::{Shared, Studio, blocking};
use axum::http::StatusCode;
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};
use grainline_proto::{Error, Result, fail, refuse};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use uuid::Uuid;

/// The takes that may wait for other nodes at once. Each holds one of the server's few worker
/// threads, and the rest must stay free for other requests.
static LOOKUPS: Semaphore = Semaphore::const_new(2);

/// What a request asks of one flow.
#[derive(Clone, Default)]
enum Choice {
    #[default]
    Keep,
    Disconnect,
    Connect {
        sender: Uuid,
        /// The SDP of another node's sender, once it has been fetched.
        sdp: Option<String>,
    },
}

/// What a request asks of each flow.
#[derive(Default)]
pub struct Choices(PerFlow<Choice>);

impl Choices {
    /// Reads a request's body.
    pub fn read(body: &Value) -> Result<Self> {
        let Some(body) = body.as_object().filter(|body| !body.is_empty()) else {
            refuse!("the body must be an object with video, audio or ancillary");
        };

        let mut choices = Self::default();
        for (key, value) in body {
            let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.name() == key) else {
                refuse!("there is no flow {key:?}; the flows are video, audio and ancillary");
            };
            choices.0[kind] = match value.as_str().map(Uuid::parse_str) {
                Some(Ok(sender)) => Choice::Connect { sender, sdp: None },
                None if value.is_null() => Choice::Disconnect,
                _ => refuse!("{key} must be the id of one of /api/sources, or null to disconnect"),
            };
        }
        Ok(choices)
    }

    fn sender(&self, kind: Kind) -> Option<Uuid> {
        match self.0[kind] {
            Choice::Connect { sender, .. } => Some(sender),
            Choice::Keep | Choice::Disconnect => None,
        }
    }
}

/// Fetches the SDPs of the chosen senders that are other nodes'. The studio is not locked meanwhile.
pub async fn fetch_sdps(shared: &Shared, mut choices: Choices) -> Result<Choices, ApiError> {
    let chosen = PerFlow::from_fn(|kind| choices.sender(kind));
    let (remote, servers) = shared
        .with(move |studio| {
            let is_remote = |id: &Uuid| studio.resources.get(*id).is_none();
            let remote = PerFlow::from_fn(|kind| chosen[kind].filter(is_remote));
            Ok((remote, studio.directory.preferred(&studio.query_apis)))
        })
        .await?;
    if remote.iter().all(Option::is_none) {
        return Ok(choices);
    }

    // The permit goes with the work, which outlives a request that is given up.
    let permit = LOOKUPS.acquire().await;
    let shared = shared.clone();
    let fetched = blocking(move || {
        let _permit = permit;
        let client = QueryClient::new(shared.lock().client.clone());
        fetch_at_once(&client, remote, &servers)
    });

    for (kind, fetched) in Kind::ALL.into_iter().zip(fetched.await?) {
        let fetched = fetched.map_err(|error| refusal(kind, error))?;
        if let Choice::Connect { sdp, .. } = &mut choices.0[kind] {
            *sdp = fetched;
        }
    }
    Ok(choices)
}

fn fetch_at_once(
    client: &QueryClient,
    senders: PerFlow<Option<Uuid>>,
    servers: &[String],
) -> [Result<Option<String>>; 3] {
    let fetch = |id| {
        let sender = QueryServers::new(servers.to_vec()).sender(client, id)?;
        client.manifest(&sender)
    };

    std::thread::scope(|scope| {
        let threads = Kind::ALL.map(|kind| scope.spawn(move || senders[kind].map(fetch)));
        threads.map(|thread| match thread.join() {
            Ok(fetched) => fetched.transpose(),
            Err(_panic) => fail!("its SDP could not be fetched"),
        })
    })
}

/// Connects and disconnects a channel's flows in one change of the state.
///
/// Each flow's change is an IS-05 request, so a control system sees what it would after its own.
pub fn take(studio: &mut Studio, channel: &Channel, choices: &Choices) -> Result<(), ApiError> {
    let mut after = connections(channel, None, &studio.state);
    let mut changes = Vec::new();

    for endpoint in Endpoint::of(channel, None) {
        let kind = endpoint.kind;
        if !endpoint.is_connectable() {
            if choices.sender(kind).is_some() {
                let cause = "this receiver takes one SDI signal, which is routed as its video";
                return Err(refusal(kind, Error::input(cause)));
            }
            continue;
        }

        let id = endpoint.id(&studio.state);
        let target = staging::find(studio, Role::Receiver, &id.to_string())?;

        let staged = stage(studio, &target, &choices.0[kind]);
        if let Some(staged) = staged.map_err(|error| refusal(kind, error))? {
            after[kind] = target.resolve(&staged);
            changes.push((id, staged));
        }
    }

    if Kind::ALL.iter().any(|&kind| choices.sender(kind).is_some()) {
        reach::check_together(channel, &after).map_err(|error| {
            let message = format!("these flows cannot be received: {error}");
            ApiError::new(StatusCode::CONFLICT, message)
        })?;
    }

    // The list may not have these senders' names yet.
    studio.directory.want();
    staging::activate(studio, changes)
}

/// Returns the parameters that a choice makes, or `None` if it changes nothing.
fn stage(studio: &Studio, target: &Connectable, choice: &Choice) -> Result<Option<Staged>> {
    let mut request = match choice {
        Choice::Keep => return Ok(None),
        Choice::Disconnect => json!({"master_enable": false, "sender_id": null}),
        Choice::Connect { sender, sdp } => {
            let sdp = match sdp {
                Some(sdp) => sdp.clone(),
                None => local_sdp(studio, target, *sender)?,
            };
            connection_request(studio, target, *sender, &sdp)?
        }
    };
    request["activation"] = json!({"mode": "activate_immediate"});

    // What a control system had staged or scheduled was meant for the old connection.
    let active = target.stage(target.endpoint.connection(&studio.state));
    nmos::patched(target, active, &request).map(Some)
}

fn local_sdp(studio: &Studio, target: &Connectable, id: Uuid) -> Result<String> {
    let Some(sender) = Endpoint::sender_with_id(&studio.plan, &studio.state, id) else {
        refuse!("{id} is not a sender");
    };
    let label = sender.source_label();
    if sender.kind != target.endpoint.kind {
        if sender.is_mux() {
            refuse!(
                "{label:?} is a whole SDI signal; take it as the video, and disconnect this flow"
            );
        }
        refuse!("{label:?} is {}", sender.kind.noun());
    }

    reach::check_local(studio, &sender, &target.endpoint)?;
    match studio.essence_sdp(&sender) {
        Some(sdp) => Ok(sdp),
        None => refuse!("{label:?} has no SDP, since none of its legs is enabled"),
    }
}

fn connection_request(
    studio: &Studio,
    target: &Connectable,
    sender: Uuid,
    sdp: &str,
) -> Result<Value> {
    let kind = target.endpoint.kind;
    // The reader's message would quote whatever the address had answered.
    if !sdp
        .trim_start_matches('\u{feff}')
        .trim_start()
        .starts_with("v=")
    {
        refuse!("what its node gives is not an SDP");
    }
    let reading = Description::read(sdp)?;
    let Some(transport) = reading.description.transport(kind) else {
        let causes = reading.warnings.iter().flat_map(|cause| ["; ", cause]);
        let causes: String = causes.collect();
        refuse!("its SDP has no {} that we take{causes}", kind.noun());
    };

    let is_sdi = kind == Kind::Video && reading.description.sdi().is_some();
    let legs = reach::legs(studio, target, &transport.paths, is_sdi)?;
    Ok(json!({
        "master_enable": true,
        "sender_id": sender,
        "transport_file": {"type": SDP_MEDIA_TYPE, "data": sdp},
        "transport_params": target.parameters(&legs),
    }))
}

fn refusal(kind: Kind, cause: Error) -> ApiError {
    let message = format!("the {} cannot be taken: {cause}", kind.noun());
    ApiError::new(StatusCode::CONFLICT, message)
}
