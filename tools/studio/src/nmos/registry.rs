//! A client of IS-04's Registration API, which keeps a registry's copy of the node true.

use super::client::HttpClient;
use super::resources::{Resource, ResourceType, Resources};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};
use grainline_proto::{Context, Result, fail};
use serde::Serialize;
use std::collections::BTreeMap;
use std::time::Duration;
use ureq::http::{Response, StatusCode};
use uuid::Uuid;

/// IS-04's interval between heartbeats, for a plant whose System API gives none.
const DEFAULT_HEARTBEAT_INTERVAL: TimeSpan = TimeSpan::from_secs(5);
/// How long after registering the node the first heartbeat is sent.
const FIRST_HEARTBEAT_DELAY: TimeSpan = TimeSpan::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

/// The body of a request that registers a resource.
#[derive(Serialize)]
struct ResourceRequest<'a> {
    r#type: &'static str,
    data: &'a Resource,
}

/// What the registry has of one resource.
struct Registered {
    resource_type: ResourceType,
    version: TaiTime,
}

/// The node's side of the Registration API. An error means that the registry is not usable.
pub struct RegistryClient {
    http: HttpClient,
    node: Uuid,
    /// What the registry has. It is kept on moving to another, since those of a plant share it.
    registered: BTreeMap<Uuid, Registered>,
    heartbeat_interval: TimeSpan,
    next_heartbeat: SteadyTime,
}

impl RegistryClient {
    /// Makes a client for the node that has this id.
    pub fn new(node: Uuid, http: HttpClient) -> Self {
        Self {
            http,
            node,
            registered: BTreeMap::new(),
            heartbeat_interval: DEFAULT_HEARTBEAT_INTERVAL,
            next_heartbeat: SteadyTime::EPOCH,
        }
    }

    /// Sends a heartbeat if one is due, and then whatever has changed since the last call.
    pub fn synchronise(&mut self, registry: &str, resources: &Resources) -> Result<()> {
        self.send_heartbeat_if_due(registry)?;

        for resource in resources.iter() {
            let registered = self.registered.get(&resource.id());
            if registered.is_none_or(|registered| registered.version != resource.version()) {
                self.register(registry, resource)?;
            }
        }

        self.delete_all_but(registry, resources)
    }

    /// Sets the interval between heartbeats. A shorter one does not wait for the longer to end.
    pub fn set_heartbeat_interval(&mut self, interval: Option<TimeSpan>) {
        self.heartbeat_interval = interval.unwrap_or(DEFAULT_HEARTBEAT_INTERVAL);
        let latest = clock::steady() + self.heartbeat_interval;
        self.next_heartbeat = self.next_heartbeat.min(latest);
    }

    /// Makes the next call start with a heartbeat, which asks whether a registry knows the node.
    pub fn expire_heartbeat(&mut self) {
        self.next_heartbeat = SteadyTime::EPOCH;
    }

    /// Removes the node from the registry, which removes all of its resources too.
    pub fn unregister(&self, registry: &str) -> Result<()> {
        self.delete(registry, ResourceType::Node, self.node)
    }

    fn send_heartbeat_if_due(&mut self, registry: &str) -> Result<()> {
        if !self.registered.contains_key(&self.node) || clock::steady() < self.next_heartbeat {
            return Ok(());
        }
        self.next_heartbeat = clock::steady() + self.heartbeat_interval;

        let url = url(registry, &format!("health/nodes/{}", self.node));
        if status_of(self.http.post(&url, REQUEST_TIMEOUT).send(&[][..]))? != StatusCode::OK {
            // The registry has restarted, or has given us up.
            self.registered.clear();
        }
        Ok(())
    }

    fn register(&mut self, registry: &str, resource: &Resource) -> Result<()> {
        let is_first = self.registered.is_empty();
        let resource_type = resource.resource_type();

        let mut status = self.post(registry, resource)?;
        if is_first && status == StatusCode::OK {
            // 200 in place of 201 means that the registry had the node already. What it has is
            // from an earlier run, and may hold resources that are gone.
            self.unregister(registry)?;
            status = self.post(registry, resource)?;
        }
        if !matches!(status, StatusCode::OK | StatusCode::CREATED) {
            self.registered.clear();
            let type_name = resource_type.name();
            fail!("it refuses our {type_name} with {}", status.as_u16());
        }

        if is_first {
            self.next_heartbeat = clock::steady() + FIRST_HEARTBEAT_DELAY;
        }
        let registered = Registered {
            resource_type,
            version: resource.version(),
        };
        self.registered.insert(resource.id(), registered);
        Ok(())
    }

    /// Deletes the resources that the node no longer has, each before those to which it refers.
    fn delete_all_but(&mut self, registry: &str, kept: &Resources) -> Result<()> {
        let mut gone = Vec::new();
        for (&id, registered) in &self.registered {
            if kept.get(id).is_none() {
                gone.push((registered.resource_type, id));
            }
        }
        gone.sort();

        for (resource_type, id) in gone.into_iter().rev() {
            self.delete(registry, resource_type, id)?;
            self.registered.remove(&id);
        }
        Ok(())
    }

    fn post(&self, registry: &str, resource: &Resource) -> Result<StatusCode> {
        let body = ResourceRequest {
            r#type: resource.resource_type().name(),
            data: resource,
        };
        let body = serde_json::to_string(&body).or_failed("cannot write a resource")?;

        let request = self.http.post(&url(registry, "resource"), REQUEST_TIMEOUT);
        status_of(request.content_type("application/json").send(body))
    }

    fn delete(&self, registry: &str, resource_type: ResourceType, id: Uuid) -> Result<()> {
        let path = format!("resource/{}s/{id}", resource_type.name());
        let request = self.http.delete(&url(registry, &path), REQUEST_TIMEOUT);
        status_of(request.call())?;
        Ok(())
    }
}

fn url(registry: &str, path: &str) -> String {
    format!("{registry}/x-nmos/registration/v1.3/{path}")
}

/// Fails if the registry is not there, or is in trouble.
fn status_of(answer: Result<Response<ureq::Body>, ureq::Error>) -> Result<StatusCode> {
    match answer.map(|response| response.status()) {
        Ok(status) if status < StatusCode::INTERNAL_SERVER_ERROR => Ok(status),
        Ok(status) => fail!("it answers {}", status.as_u16()),
        Err(error) => fail!("{error}"),
    }
}
