//! Choosing a registry, staying in it, and moving on when it fails.

use super::advert::NodeFacts;
use super::client::HttpClient;
use super::discovery::{Discovery, Found, FoundBy, Servers, Setup};
use super::host::Host;
use super::registry::RegistryClient;
use super::resources::Resources;
use super::system::System;
use crate::plan::Plan;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use uuid::Uuid;

/// How long to wait, once every registry has failed, before trying them all again.
const RETRY_DELAY: TimeSpan = TimeSpan::from_secs(2);

/// A copy of what registration needs, so that no lock is held while a registry answers.
pub struct NodeSnapshot {
    setup: Setup,
    resources: Resources,
}

impl NodeSnapshot {
    /// Makes a snapshot of the node that has this id. It has no resources until it is updated.
    pub fn new(node: Uuid, plan: &Plan, host: &Host) -> Self {
        Self {
            setup: setup_of(node, plan, host),
            resources: Resources::default(),
        }
    }

    /// Brings the snapshot up to date. The resources are copied only if one has changed.
    pub fn update(&mut self, plan: &Plan, host: &Host, resources: &Resources) {
        self.setup = setup_of(self.setup.node.id, plan, host);
        if self.resources.changes() != resources.changes() {
            self.resources.clone_from(resources);
        }
    }
}

fn setup_of(node: Uuid, plan: &Plan, host: &Host) -> Setup {
    Setup {
        settings: plan.nmos.clone(),
        address: host.public_address(plan.http.listen),
        node: NodeFacts {
            id: node,
            is_https: plan.http.is_https(),
        },
    }
}

/// How an exchange with a registry went.
#[derive(PartialEq)]
struct Outcome {
    registry: String,
    is_usable: bool,
}

/// Keeps the node in a registry, or announces it for peer-to-peer use while it knows of none.
pub struct Registration {
    http: HttpClient,
    client: RegistryClient,
    discovery: Discovery,
    /// The URL of the registry that is in use.
    current: Option<String>,
    /// The registries that have failed since all were last tried.
    failed: Vec<String>,
    retry_at: SteadyTime,
    /// Why the last registry that was tried is not usable.
    error: Option<String>,
    /// What the log last said, so that it says each thing once.
    logged: Option<Outcome>,
}

impl Registration {
    /// Starts looking for a registry for this node.
    pub fn new(node: &NodeSnapshot, http: HttpClient) -> Self {
        Self {
            client: RegistryClient::new(node.setup.node.id, http.clone()),
            http,
            discovery: Discovery::start(node.setup.clone()),
            current: None,
            failed: Vec::new(),
            retry_at: SteadyTime::EPOCH,
            error: None,
            logged: None,
        }
    }

    /// Returns the URL of the registry that the node is in.
    pub fn registry(&self) -> Option<&str> {
        self.current.as_deref()
    }

    /// Returns why the node is in no registry, though it knows of one.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// Takes the interval between heartbeats from the System API, or without one from IS-04.
    pub fn follow_system(&mut self, system: Option<&System>) {
        let interval = system.map(|system| TimeSpan::from_secs(system.heartbeat_interval.into()));
        self.client.set_heartbeat_interval(interval);
    }

    /// Does whatever is due, and returns the plant's servers. It blocks while a registry answers.
    pub fn poll(&mut self, node: &NodeSnapshot) -> Servers {
        if *self.discovery.setup() != node.setup {
            // The old responder must say its goodbye before the new one announces the same name.
            self.discovery.withdraw();
            self.discovery = Discovery::start(node.setup.clone());
            self.leave_current();
        }

        let servers = self.discovery.servers(&self.http);
        let registries = &servers.registration;
        self.choose_registry(registries);

        // IS-04's peer-to-peer mode is for a network on which no registry is advertised.
        if self.current.is_none() && registries.urls.is_empty() {
            self.discovery.announce(node.resources.changes());
        } else {
            self.discovery.withdraw();
        }

        if let Some(registry) = self.current.clone() {
            self.synchronise(registry, &node.resources);
        }
        servers
    }

    /// Takes the node out of its registry.
    pub fn leave(self) {
        if let Some(registry) = &self.current {
            // A registry that does not answer forgets the node by itself.
            _ = self.client.unregister(registry);
        }
    }

    /// The node is not removed from it, since the next registry may share its contents.
    fn leave_current(&mut self) {
        self.current = None;
        self.client.expire_heartbeat();
    }

    /// Takes the best registry that has not failed, unless one is in use.
    fn choose_registry(&mut self, registries: &Found) {
        if registries.urls.is_empty() {
            self.error = None;
        }
        let all_have_failed = registries.urls.iter().all(|url| self.failed.contains(url));
        if all_have_failed && clock::steady() >= self.retry_at {
            self.failed.clear();
        }

        // One that multicast DNS no longer lists is kept while it answers, since that DNS is lossy.
        let is_unlisted = |url: &String| !registries.urls.contains(url);
        if registries.found_by == Some(FoundBy::Unicast)
            && self.current.as_ref().is_some_and(is_unlisted)
        {
            self.leave_current();
        }

        if self.current.is_none() {
            let mut urls = registries.urls.iter();
            self.current = urls.find(|url| !self.failed.contains(url)).cloned();
        }
    }

    fn synchronise(&mut self, registry: String, resources: &Resources) {
        let result = self.client.synchronise(&registry, resources);
        let explain = |cause| format!("the NMOS registry {registry} is not usable: {cause}");
        self.error = result.err().map(explain);

        let outcome = Some(Outcome {
            registry: registry.clone(),
            is_usable: self.error.is_none(),
        });
        if outcome != self.logged {
            self.logged = outcome;
            match &self.error {
                None => log::info!("registered with {registry}"),
                Some(error) => log::warn!("{error}"),
            }
        }

        if self.error.is_some() {
            self.leave_current();
            self.failed.push(registry);
            self.retry_at = clock::steady() + RETRY_DELAY;
            self.discovery.doubt_registries();
        }
    }
}
