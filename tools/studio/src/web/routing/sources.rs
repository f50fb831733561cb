//! The sources that can be routed: this node's senders, and those that the registry lists.

use crate::endpoint::Endpoint;
use crate::nmos::{ANCILLARY_FORMAT, QueryClient, SDI_FORMAT, list_senders};
use crate::web::directory::Answer;
use crate::web::studio::{Shared, Studio};
use grainline_net::host::clock;
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Kind;
use grainline_session::interrupt::interrupted;
use serde::Serialize;
use std::collections::BTreeSet;
use uuid::Uuid;

/// How often it is asked whether the registry is due to be read.
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(250);

/// The answer to `GET /api/sources`.
#[derive(Serialize)]
pub struct Sources {
    /// This node's in the order of the channel file, and then the others by node and label.
    sources: Vec<Source>,
    /// Whether there is a Query API to ask.
    has_registry: bool,
    /// Why the list may not be what the registry holds.
    error: Option<String>,
}

/// One essence of one sender.
#[derive(Serialize)]
struct Source {
    /// The sender's NMOS id.
    id: Uuid,
    /// An SDI signal is taken as the video.
    flow: Kind,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_sdi: bool,
    label: String,
    node: Option<String>,
    is_local: bool,
    /// The name of the channel that sends it, if it is local.
    channel: Option<String>,
    format: String,
    /// Whether it has been asked to send.
    active: bool,
}

/// Lists every source. The studio is locked only for its own, since the registry's may be many.
pub fn list_sources(shared: &Shared) -> Sources {
    let mut studio = shared.lock();
    studio.directory.want();
    let mut sources = local_sources(&studio);
    let listing = studio.directory.listing();
    let has_registry = !studio.query_apis.is_empty();
    let error = studio.directory.error(&studio.query_apis);
    drop(studio);

    let local: BTreeSet<Uuid> = sources.iter().map(|source| source.id).collect();
    let mut remote = Vec::new();
    for (&id, sender) in &listing.senders {
        if !local.contains(&id) {
            remote.push(Source {
                id,
                flow: sender.kind,
                is_sdi: sender.is_sdi,
                label: sender.label.clone(),
                node: sender.node.clone(),
                is_local: false,
                channel: None,
                format: sender.format.clone(),
                active: sender.active,
            });
        }
    }
    remote.sort_by(|a, b| a.node.cmp(&b.node).then_with(|| a.label.cmp(&b.label)));
    sources.append(&mut remote);

    Sources {
        sources,
        has_registry,
        error,
    }
}

fn local_sources(studio: &Studio) -> Vec<Source> {
    let Studio { plan, state, .. } = studio;
    let mut sources = Vec::new();

    for endpoint in Endpoint::all(plan, state) {
        let Some(format) = sent_format(studio, &endpoint) else {
            continue;
        };
        let name = &endpoint.channel.name;
        sources.push(Source {
            id: endpoint.id(state),
            flow: endpoint.kind,
            is_sdi: endpoint.is_mux(),
            label: endpoint.source_label(),
            node: Some(plan.name.clone()),
            is_local: true,
            channel: Some(name.clone()),
            format,
            active: endpoint.connection(state).enabled && !state.stopped.contains(name),
        });
    }
    sources
}

/// Returns what an endpoint sends, in words, or `None` if it is a receiver.
fn sent_format(studio: &Studio, endpoint: &Endpoint) -> Option<String> {
    let sender = &endpoint.channel.senders[endpoint.sender?];
    let signal = studio.last_signal(endpoint.channel)?;
    Some(match endpoint.kind {
        Kind::Video if sender.is_sdi() => format!("{}, {SDI_FORMAT}", signal.format()?.name()),
        Kind::Video => signal.format()?.name(),
        Kind::Audio => sender.spec.flows.audio_format(signal.audio?).to_string(),
        Kind::Ancillary => ANCILLARY_FORMAT.to_owned(),
    })
}

/// Reads the registry whenever that is due, until the process is interrupted.
pub fn keep_listing(shared: &Shared) {
    let client = QueryClient::new(shared.lock().client.clone());

    while !interrupted() {
        clock::sleep(POLL_INTERVAL);
        let studio = shared.lock();
        let servers = studio.query_apis.clone();
        // Only a receiver has a use for the list, unless someone asks for it.
        let channels = &studio.plan.channels;
        let has_receiver = channels.iter().any(|channel| channel.receiver.is_some());
        let has_use = has_receiver || studio.directory.is_wanted();
        if !has_use || !studio.directory.is_due(&servers, clock::steady()) {
            continue;
        }
        let preferred = studio.directory.preferred(&servers);
        drop(studio);

        let outcome = ask_in_turn(&client, preferred);
        let mut studio = shared.lock();
        let Studio {
            directory, state, ..
        } = &mut *studio;
        directory.update(servers, outcome, state, clock::steady());
    }
}

/// Returns the first listing that any of the Query APIs gives, or else the last failure.
fn ask_in_turn(client: &QueryClient, servers: Vec<String>) -> Result<Option<Answer>> {
    let mut outcome = Ok(None);
    for server in servers {
        match list_senders(client, &server) {
            Ok(listing) => return Ok(Some(Answer { server, listing })),
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}
