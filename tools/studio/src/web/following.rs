//! Having each receiver follow the format of the sender that IS-05 has connected it to.
//!
//! IS-04 raises a sender's version when its SDP changes. We then read that SDP, and if it states
//! another format for the flow that is being received, it becomes the receiver's transport file.
//! The addresses stay as the control system set them.

use super::studio::{Shared, Studio};
use crate::connection::Connection;
use crate::endpoint::Endpoint;
use crate::nmos::{self, QueryClient, QueryServers};
use crate::plan::Channel;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::sdp::{Description, Kind};
use grainline_proto::{Error, Result, fail};
use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use uuid::Uuid;

/// An active receiver whose connection names its sender.
struct Subscriber {
    id: Uuid,
    /// Its IS-04 version, which rises with every change of its connection.
    version: TaiTime,
    label: String,
    kind: Kind,
    sender: Uuid,
    connection: Connection,
}

/// The versions at which a receiver's SDP was compared with its sender's.
#[derive(PartialEq)]
struct Compared {
    receiver: TaiTime,
    sender: String,
}

/// A sender's SDP, read because it or its receiver has changed.
struct Manifest {
    sdp: String,
    sender_version: String,
}

/// What came of looking for a sender's SDP. It is `None` if nothing has changed.
type Lookup = Result<Option<Manifest>>;

/// Follows either the studio's own senders or those of other nodes, so that one never waits for
/// the other.
#[derive(Default)]
pub struct Follower {
    /// By the receiver's id.
    compared: BTreeMap<Uuid, Compared>,
}

impl Follower {
    /// Follows the studio's own senders.
    pub fn follow_own(&mut self, studio: &mut Studio) {
        let mut found = Vec::new();
        for subscriber in subscribers(studio) {
            if let Some(sender) = studio.resources.get(subscriber.sender) {
                let version = nmos::timestamp(sender.version());
                let lookup = self
                    .read_if_changed(&subscriber, version, || own_sdp(studio, subscriber.sender));
                found.push((subscriber, lookup));
            }
        }
        self.apply(studio, found);
    }

    /// Follows other nodes' senders. The studio is not locked while anyone is asked.
    pub fn follow_others(&mut self, shared: &Shared, client: &QueryClient) {
        let studio = shared.lock();
        let mut remote = subscribers(&studio);
        remote.retain(|subscriber| studio.resources.get(subscriber.sender).is_none());
        let mut servers = QueryServers::new(studio.query_apis.clone());
        drop(studio);

        let mut found = Vec::new();
        for subscriber in remote {
            let lookup = servers
                .sender(client, subscriber.sender)
                .and_then(|sender| {
                    let version = sender.version.clone();
                    self.read_if_changed(&subscriber, version, || client.manifest(&sender))
                });
            found.push((subscriber, lookup));
        }
        self.apply(&mut shared.lock(), found);
    }

    fn read_if_changed(
        &self,
        subscriber: &Subscriber,
        sender_version: String,
        read: impl FnOnce() -> Result<String>,
    ) -> Lookup {
        let now = Compared {
            receiver: subscriber.version,
            sender: sender_version,
        };
        if self.compared.get(&subscriber.id) == Some(&now) {
            return Ok(None);
        }
        Ok(Some(Manifest {
            sdp: read()?,
            sender_version: now.sender,
        }))
    }

    /// Makes all the changes at once, since a signal's flows change together.
    fn apply(&mut self, studio: &mut Studio, found: Vec<(Subscriber, Lookup)>) {
        let mut changes = Vec::new();
        for (subscriber, lookup) in found {
            // A control system that has connected it meanwhile knows better.
            if version_of(studio, subscriber.id) != Some(subscriber.version) {
                continue;
            }

            match lookup.and_then(|manifest| self.newer_sdp(&subscriber, manifest)) {
                Ok(sdp) => {
                    studio.unfollowed.remove(&subscriber.id);
                    changes.extend(sdp.map(|sdp| (subscriber, sdp)));
                }
                Err(cause) => {
                    self.compared.remove(&subscriber.id);
                    studio.unfollowed.insert(subscriber.id, cause.to_string());
                }
            }
        }
        if !changes.is_empty() {
            replace_transport_files(studio, &changes);
        }
    }

    /// Returns the sender's SDP if the receiver is to take it.
    fn newer_sdp(
        &mut self,
        subscriber: &Subscriber,
        manifest: Option<Manifest>,
    ) -> Result<Option<String>> {
        let Some(manifest) = manifest else {
            return Ok(None);
        };
        // Until it has been saved, a change is found again each time.
        if states_other_format(subscriber, &manifest.sdp)? {
            return Ok(Some(manifest.sdp));
        }

        let compared = Compared {
            receiver: subscriber.version,
            sender: manifest.sender_version,
        };
        self.compared.insert(subscriber.id, compared);
        Ok(None)
    }
}

fn version_of(studio: &Studio, id: Uuid) -> Option<TaiTime> {
    Some(studio.resources.get(id)?.version())
}

fn subscribers(studio: &Studio) -> Vec<Subscriber> {
    let Studio { plan, state, .. } = studio;
    let is_receiving =
        |channel: &&Channel| channel.receiver.is_some() && !state.stopped.contains(&channel.name);
    let channels = plan.channels.iter().filter(is_receiving);

    let mut all = Vec::new();
    for endpoint in channels.flat_map(|channel| Endpoint::of(channel, None)) {
        let id = endpoint.id(state);
        // Only a saved connection can name a sender, and this is asked often.
        if state
            .connections
            .get(&id)
            .is_none_or(|saved| saved.peer.is_none())
        {
            continue;
        }

        let connection = endpoint.connection(state);
        if let Some(sender) = connection.peer
            && let Some(version) = version_of(studio, id)
            && connection.enabled
        {
            all.push(Subscriber {
                id,
                version,
                label: endpoint.key(),
                kind: endpoint.kind,
                sender,
                connection,
            });
        }
    }
    all
}

fn own_sdp(studio: &Studio, sender: Uuid) -> Result<String> {
    Endpoint::sender_with_id(&studio.plan, &studio.state, sender)
        .and_then(|endpoint| studio.essence_sdp(&endpoint))
        .ok_or_else(|| Error::failed("its sender has no SDP"))
}

/// Returns whether `sdp` gives the receiver's flow another format. It fails if that SDP is not
/// about the flow that is being received.
fn states_other_format(subscriber: &Subscriber, sdp: &str) -> Result<bool> {
    let Subscriber {
        kind, connection, ..
    } = subscriber;
    let Some(old_sdp) = &connection.sdp else {
        fail!("it has no transport file");
    };
    let old = Description::read(old_sdp)?.description;
    // The reader's message would quote whatever the address had answered.
    let Ok(new) = Description::read(sdp).map(|reading| reading.description) else {
        fail!("its sender's SDP cannot be read");
    };

    let destinations = |description: &Description| -> Vec<SocketAddrV4> {
        let paths = description.transport(*kind).into_iter();
        let paths = paths.flat_map(|transport| &transport.paths);
        paths.map(|path| path.destination).collect()
    };
    let sent_to = destinations(&new);
    if sent_to.is_empty() {
        fail!("its sender's SDP has no {} flow", kind.name());
    }

    // The legs may differ from the old SDP, as where a network translates addresses.
    let has_stayed = destinations(&old).iter().any(|old| sent_to.contains(old));
    let mut legs = connection.legs_in_use();
    let is_received = legs.any(|(_, leg)| sent_to.iter().any(|&to| leg.receives(to)));
    if !has_stayed && !is_received {
        fail!("its sender has moved to {}", sent_to[0]);
    }

    Ok(format_of(old, *kind) != format_of(new, *kind))
}

/// One flow of a description, without its addresses.
fn format_of(mut description: Description, kind: Kind) -> Description {
    if let Some(transport) = description.transport_mut(kind) {
        transport.paths.clear();
    }

    let mut alone = Description::default();
    match kind {
        Kind::Video => alone.video = description.video,
        Kind::Audio => alone.audio = description.audio,
        Kind::Ancillary => alone.ancillary = description.ancillary,
    }
    alone
}

fn replace_transport_files(studio: &mut Studio, changes: &[(Subscriber, String)]) {
    let saved = studio.change(|state| {
        for (subscriber, sdp) in changes {
            let connection = Connection {
                sdp: Some(sdp.clone()),
                ..subscriber.connection.clone()
            };
            state.connections.insert(subscriber.id, connection);
        }
    });

    for (subscriber, sdp) in changes {
        if let Err(error) = &saved {
            studio.unfollowed.insert(subscriber.id, error.to_string());
            continue;
        }
        let Subscriber { label, kind, .. } = subscriber;
        log::info!(
            "{label}: the {} flow follows its sender's new format",
            kind.name()
        );

        // Otherwise the next activation would bring the old format back.
        if let Some(staged) = studio.staged.get_mut(&subscriber.id)
            && staged.connection.sdp == subscriber.connection.sdp
        {
            staged.connection.sdp = Some(sdp.clone());
        }
    }
}
