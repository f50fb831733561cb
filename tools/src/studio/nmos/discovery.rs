//! DNS-SD over multicast DNS: finding registries, and announcing the node while it is in none.

use super::resources::TYPES;
use mdns_sd::{IfKind, Receiver, ServiceDaemon, ServiceEvent, ServiceInfo};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddrV4};
use uuid::Uuid;

const REGISTRY: &str = "_nmos-register._tcp.local.";
const NODE: &str = "_nmos-node._tcp.local.";
/// Priorities from here up are for development.
const NOT_LIVE: u32 = 100;
const MAX_REGISTRIES: usize = 64;

pub struct Discovery {
    daemon: ServiceDaemon,
    events: Receiver<ServiceEvent>,
    address: SocketAddrV4,
    name: String,
    /// By their names: each one's priority and URL.
    found: BTreeMap<String, (u32, String)>,
    announced: Option<[u8; 6]>,
}

impl Discovery {
    /// It uses only the interface that has the server's address.
    pub fn start(address: SocketAddrV4, node: Uuid) -> mdns_sd::Result<Self> {
        let daemon = ServiceDaemon::new()?;
        daemon
            .disable_interface(IfKind::All)
            .and_then(|()| daemon.enable_interface(IfKind::Addr(IpAddr::V4(*address.ip()))))?;
        Ok(Self {
            events: daemon.browse(REGISTRY)?,
            daemon,
            address,
            name: format!("grainline-{}", node.simple()),
            found: BTreeMap::new(),
            announced: None,
        })
    }

    /// The best first.
    pub fn registries(&mut self) -> Vec<String> {
        for event in self.events.try_iter() {
            match event {
                ServiceEvent::ServiceResolved(service) if self.found.len() < MAX_REGISTRIES => {
                    let text = |key| service.get_property_val_str(key).unwrap_or_default();
                    let suits = text("api_ver")
                        .split(',')
                        .any(|version| version.trim() == "v1.3")
                        && text("api_proto") == "http"
                        && text("api_auth") != "true";
                    let priority = text("pri")
                        .parse()
                        .ok()
                        .filter(|&priority| suits && priority < NOT_LIVE);
                    let url = service
                        .get_addresses_v4()
                        .into_iter()
                        .min()
                        .map(|address| format!("http://{address}:{}", service.get_port()));
                    self.found.extend(
                        priority
                            .zip(url)
                            .map(|found| (service.get_fullname().to_owned(), found)),
                    );
                }
                ServiceEvent::ServiceRemoved(_, name) => _ = self.found.remove(&name),
                _ => {}
            }
        }
        let mut all: Vec<_> = self.found.values().cloned().collect();
        all.sort();
        all.into_iter().map(|found| found.1).collect()
    }

    /// With the counts of changes to each type of resource, or `None` to withdraw the announcement.
    pub fn announce(&mut self, changes: Option<[u8; 6]>) {
        if std::mem::replace(&mut self.announced, changes) == changes {
            return;
        }
        let done = match changes {
            Some(changes) => {
                let fixed = [
                    ("api_ver", "v1.3"),
                    ("api_proto", "http"),
                    ("api_auth", "false"),
                ]
                .map(|(key, value)| (key, value.to_owned()));
                let records: Vec<_> = fixed
                    .into_iter()
                    .chain(
                        TYPES
                            .iter()
                            .zip(changes)
                            .map(|(kind, count)| (kind.2, count.to_string())),
                    )
                    .collect();
                ServiceInfo::new(
                    NODE,
                    &self.name,
                    &format!("{}.local.", self.name),
                    IpAddr::V4(*self.address.ip()),
                    self.address.port(),
                    &records[..],
                )
                .and_then(|mut info| {
                    // The name holds a UUID, so nobody else has it.
                    info.set_requires_probe(false);
                    self.daemon.register(info)
                })
            }
            None => self
                .daemon
                .unregister(&format!("{}.{NODE}", self.name))
                .map(drop),
        };
        _ = done.inspect_err(|error| log::warn!("cannot announce the node: {error}"));
    }
}

impl Drop for Discovery {
    fn drop(&mut self) {
        self.announce(None);
        _ = self
            .daemon
            .shutdown()
            .map(|done| done.recv_timeout(std::time::Duration::from_millis(300)));
    }
}
