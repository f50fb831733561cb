//! Choosing a registry, staying in it, and moving on when it fails.

use super::discovery::Discovery;
use super::host::Host;
use super::registry::RegistryClient;
use super::resources::Resources;
use crate::plan::{NmosSettings, Plan};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::net::SocketAddrV4;
use uuid::Uuid;

/// How long to wait, once every registry has failed, before trying them all again.
const RETRY_DELAY: TimeSpan = TimeSpan::from_secs(2);

/// A copy of what registration needs, so that no lock is held while a registry answers.
pub struct NodeSnapshot {
    /// The channel file's `[nmos]` table.
    settings: NmosSettings,
    /// Where other machines reach the server.
    address: SocketAddrV4,
    /// The node's resources.
    resources: Resources,
}

impl NodeSnapshot {
    /// Makes a snapshot that has no resources until it is updated.
    pub fn new(plan: &Plan) -> Self {
        Self {
            settings: plan.nmos.clone(),
            address: plan.http.listen,
            resources: Resources::default(),
        }
    }

    /// Brings the snapshot up to date. The resources are copied only if one has changed.
    pub fn update(&mut self, plan: &Plan, host: &Host, resources: &Resources) {
        self.settings.clone_from(&plan.nmos);
        self.address = host.public_address(plan.http.listen);
        if self.resources.changes() != resources.changes() {
            self.resources.clone_from(resources);
        }
    }
}

/// How an exchange with a registry went.
#[derive(PartialEq)]
struct Outcome {
    registry: String,
    is_usable: bool,
}

/// Keeps the node in a registry, or announces it for peer-to-peer use while it is in none.
pub struct Registration {
    node: Uuid,
    client: RegistryClient,
    /// It runs only while registries are to be found by DNS-SD.
    discovery: Option<Discovery>,
    /// The URL of the registry that is in use.
    current: Option<String>,
    /// The registries that have failed since all were last tried.
    failed: Vec<String>,
    retry_at: SteadyTime,
    /// What the log last said, so that it says each thing once.
    logged: Option<Outcome>,
}

impl Registration {
    /// Prepares to register the node that has this id.
    pub fn new(node: Uuid) -> Self {
        Self {
            node,
            client: RegistryClient::new(node),
            discovery: None,
            current: None,
            failed: Vec::new(),
            retry_at: SteadyTime::EPOCH,
            logged: None,
        }
    }

    /// Returns the URL of the registry that the node is in.
    pub fn registry(&self) -> Option<&str> {
        self.current.as_deref()
    }

    /// Returns the URLs at which the registry's Query API may be, the best first.
    pub fn query_apis(&mut self, node: &NodeSnapshot) -> Vec<String> {
        if let Some(url) = node
            .settings
            .query
            .as_ref()
            .or(node.settings.registry.as_ref())
        {
            return vec![server_root(url).to_owned()];
        }

        let announced = self.discovery.as_mut().map(Discovery::query_apis);
        match announced {
            Some(urls) if !urls.is_empty() => urls,
            _ => Vec::from_iter(self.current.clone()),
        }
    }

    /// Does whatever is due. It blocks while a registry answers.
    pub fn poll(&mut self, node: &NodeSnapshot) {
        let discovers = node.settings.discover
            && node.settings.registry.is_none()
            && !node.address.ip().is_loopback();
        if !discovers {
            self.discovery = None;
        } else if self.discovery.is_none() {
            self.discovery = Discovery::start(node.address, self.node).ok();
        }

        let candidates = self.candidates(&node.settings);
        // A registry that DNS-SD no longer lists is kept for as long as it answers.
        if !discovers {
            self.current.take_if(|url| !candidates.contains(url));
        }
        self.choose_registry(candidates);

        if let Some(discovery) = &mut self.discovery {
            match self.current {
                Some(_) => discovery.withdraw(),
                None => discovery.announce(node.resources.changes()),
            }
        }

        if let Some(registry) = self.current.clone() {
            self.synchronise(registry, &node.resources);
        }
    }

    /// Takes the node out of its registry.
    pub fn leave(self) {
        if let Some(registry) = &self.current {
            // A registry that does not answer forgets the node by itself.
            _ = self.client.unregister(registry);
        }
    }

    /// Returns the URLs of the registries that could be used, the best first.
    fn candidates(&mut self, settings: &NmosSettings) -> Vec<String> {
        match (&settings.registry, &mut self.discovery) {
            (Some(url), _) => vec![server_root(url).to_owned()],
            (None, Some(discovery)) => discovery.registries(),
            (None, None) => Vec::new(),
        }
    }

    /// Takes the best registry that has not failed, unless one is in use.
    fn choose_registry(&mut self, candidates: Vec<String>) {
        let all_have_failed = candidates.iter().all(|url| self.failed.contains(url));
        if all_have_failed && clock::steady() >= self.retry_at {
            self.failed.clear();
        }

        if self.current.is_none() {
            let mut candidates = candidates.into_iter();
            self.current = candidates.find(|url| !self.failed.contains(url));
        }
    }

    fn synchronise(&mut self, registry: String, resources: &Resources) {
        let result = self.client.synchronise(&registry, resources);

        let outcome = Some(Outcome {
            registry: registry.clone(),
            is_usable: result.is_ok(),
        });
        if outcome != self.logged {
            self.logged = outcome;
            match &result {
                Ok(()) => log::info!("registered with {registry}"),
                Err(cause) => log::warn!("the NMOS registry {registry} is not usable: {cause}"),
            }
        }

        if result.is_err() {
            self.current = None;
            self.failed.push(registry);
            self.retry_at = clock::steady() + RETRY_DELAY;
            self.client.expire_heartbeat();
        }
    }
}

/// A channel file may give a registry's URL with the API's path, or with a slash at its end.
fn server_root(url: &str) -> &str {
    let root = url.split_once("/x-nmos").map_or(url, |(root, _)| root);
    root.trim_end_matches('/')
}
