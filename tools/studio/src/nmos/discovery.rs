//! DNS-SD over multicast DNS: finding registries, and announcing the node while it is in none.

use super::resources::{ChangeCounts, ResourceType};
use mdns_sd::{IfKind, Receiver, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddrV4};
use std::time::Duration;
use uuid::Uuid;

const REGISTRY_SERVICE: &str = "_nmos-register._tcp.local.";
const QUERY_SERVICE: &str = "_nmos-query._tcp.local.";
const NODE_SERVICE: &str = "_nmos-node._tcp.local.";
/// Priorities from here up are for development, and not for a live plant.
const FIRST_DEVELOPMENT_PRIORITY: u32 = 100;
const MAX_REGISTRIES: usize = 64;
/// How long the daemon is given to send its goodbye.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(300);

/// A registry that this node can use. The best sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Registry {
    priority: u32,
    url: String,
}

impl Registry {
    /// Returns `None` unless the service is live, and offers v1.3 over HTTP with no authorization.
    fn of(service: &ResolvedService) -> Option<Self> {
        let text = |key| service.get_property_val_str(key).unwrap_or_default();

        let mut versions = text("api_ver").split(',');
        let is_compatible = versions.any(|version| version.trim() == "v1.3")
            && text("api_proto") == "http"
            && text("api_auth") != "true";
        let priority = text("pri").parse().ok()?;
        if !is_compatible || priority >= FIRST_DEVELOPMENT_PRIORITY {
            return None;
        }

        let address = service.get_addresses_v4().into_iter().min()?;
        Some(Self {
            priority,
            url: format!("http://{address}:{}", service.get_port()),
        })
    }
}

/// The servers of one of a registry's APIs.
struct Browser {
    events: Receiver<ServiceEvent>,
    /// The servers, by the full names of their services.
    found: BTreeMap<String, Registry>,
}

impl Browser {
    fn start(daemon: &ServiceDaemon, service: &str) -> mdns_sd::Result<Self> {
        Ok(Self {
            events: daemon.browse(service)?,
            found: BTreeMap::new(),
        })
    }

    /// Returns the URLs of those that are known by now, the best first.
    fn urls(&mut self) -> Vec<String> {
        for event in self.events.try_iter() {
            match event {
                ServiceEvent::ServiceResolved(service) if self.found.len() < MAX_REGISTRIES => {
                    if let Some(registry) = Registry::of(&service) {
                        let name = service.get_fullname().to_owned();
                        self.found.insert(name, registry);
                    }
                }
                ServiceEvent::ServiceRemoved(_, name) => {
                    self.found.remove(&name);
                }
                _ => {}
            }
        }

        let mut ranked: Vec<_> = self.found.values().collect();
        ranked.sort();
        ranked.iter().map(|found| found.url.clone()).collect()
    }
}

/// A multicast DNS responder that browses for registries and can announce the node.
pub struct Discovery {
    daemon: ServiceDaemon,
    registration_apis: Browser,
    query_apis: Browser,
    /// Where other machines reach the server.
    address: SocketAddrV4,
    /// The node's instance name, which is its host name too.
    name: String,
    /// What the announcement says, while there is one.
    announced: Option<ChangeCounts>,
}

impl Discovery {
    /// Starts browsing, on only the interface that has the server's address.
    pub fn start(address: SocketAddrV4, node: Uuid) -> mdns_sd::Result<Self> {
        let daemon = ServiceDaemon::new()?;
        daemon.disable_interface(IfKind::All)?;
        daemon.enable_interface(IfKind::Addr(IpAddr::V4(*address.ip())))?;

        Ok(Self {
            registration_apis: Browser::start(&daemon, REGISTRY_SERVICE)?,
            query_apis: Browser::start(&daemon, QUERY_SERVICE)?,
            daemon,
            address,
            name: format!("grainline-{}", node.simple()),
            announced: None,
        })
    }

    /// Returns the URLs of the registries that are known by now, the best first.
    pub fn registries(&mut self) -> Vec<String> {
        self.registration_apis.urls()
    }

    /// Returns the same for their Query APIs, which may be on other ports or machines.
    pub fn query_apis(&mut self) -> Vec<String> {
        self.query_apis.urls()
    }

    /// Announces the node for peer-to-peer use, unless it is announced with these counts already.
    pub fn announce(&mut self, changes: &ChangeCounts) {
        if self.announced.as_ref() == Some(changes) {
            return;
        }
        self.announced = Some(changes.clone());

        if let Err(error) = self.register(changes) {
            log::warn!("cannot announce the node: {error}");
        }
    }

    /// Withdraws the announcement, if there is one.
    pub fn withdraw(&mut self) {
        if self.announced.take().is_none() {
            return;
        }

        let full_name = format!("{}.{NODE_SERVICE}", self.name);
        if let Err(error) = self.daemon.unregister(&full_name) {
            log::warn!("cannot announce the node: {error}");
        }
    }

    fn register(&self, changes: &ChangeCounts) -> mdns_sd::Result<()> {
        let mut records = vec![
            ("api_ver", "v1.3".to_owned()),
            ("api_proto", "http".to_owned()),
            ("api_auth", "false".to_owned()),
        ];
        for resource_type in ResourceType::ALL {
            let count = changes.of(resource_type);
            records.push((resource_type.txt_key(), count.to_string()));
        }

        let mut service = ServiceInfo::new(
            NODE_SERVICE,
            &self.name,
            &format!("{}.local.", self.name),
            IpAddr::V4(*self.address.ip()),
            self.address.port(),
            &records[..],
        )?;
        // The name holds a UUID, so nobody else has it.
        service.set_requires_probe(false);
        self.daemon.register(service)
    }
}

impl Drop for Discovery {
    fn drop(&mut self) {
        self.withdraw();
        if let Ok(done) = self.daemon.shutdown() {
            _ = done.recv_timeout(SHUTDOWN_TIMEOUT);
        }
    }
}
