//! DNS-SD over multicast DNS: browsing for the plant's APIs, and announcing the node.

use super::advert::{Advert, Api, MAX_ADVERTS, NodeFacts, Txt};
use super::resources::{ChangeCounts, ResourceType};
use mdns_sd::{IfKind, Receiver, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddrV4};
use std::time::Duration;

const NODE_SERVICE: &str = "_nmos-node._tcp.local.";
/// How long the daemon is given to send its goodbye.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(300);

/// A browse for one API, which goes on until this is dropped.
pub struct Browser {
    daemon: ServiceDaemon,
    service: String,
    events: Receiver<ServiceEvent>,
    /// The servers, by the full names of their services.
    found: BTreeMap<String, Advert>,
}

impl Browser {
    /// Returns the servers that are known by now.
    pub fn adverts(&mut self) -> Vec<Advert> {
        for event in self.events.try_iter() {
            match event {
                ServiceEvent::ServiceResolved(service) => {
                    let name = service.get_fullname().to_owned();
                    if self.found.len() < MAX_ADVERTS || self.found.contains_key(&name) {
                        self.found.insert(name, advert_of(&service));
                    }
                }
                ServiceEvent::ServiceRemoved(_, name) => {
                    self.found.remove(&name);
                }
                _ => {}
            }
        }
        self.found.values().cloned().collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // The daemon may have ended first.
        _ = self.daemon.stop_browse(&self.service);
    }
}

fn advert_of(service: &ResolvedService) -> Advert {
    Advert {
        host: service.get_hostname().trim_end_matches('.').to_lowercase(),
        ip: service.get_addresses_v4().into_iter().min(),
        port: service.get_port(),
        srv_priority: None,
        txt: Txt::read(|key| service.get_property_val_str(key).map(str::to_owned)),
    }
}

/// A multicast DNS responder, which can browse and can announce the node.
pub struct Responder {
    daemon: ServiceDaemon,
    /// Where other machines reach the server.
    address: SocketAddrV4,
    is_https: bool,
    /// The node's instance name, which is its host name too.
    name: String,
    /// What the announcement says, while there is one.
    announced: Option<ChangeCounts>,
}

impl Responder {
    /// Starts it on only the interface that has the server's address.
    pub fn start(address: SocketAddrV4, node: NodeFacts) -> mdns_sd::Result<Self> {
        let daemon = ServiceDaemon::new()?;
        daemon.disable_interface(IfKind::All)?;
        daemon.enable_interface(IfKind::Addr(IpAddr::V4(*address.ip())))?;

        Ok(Self {
            daemon,
            address,
            is_https: node.is_https,
            name: format!("grainline-{}", node.id.simple()),
            announced: None,
        })
    }

    /// Starts browsing for an API.
    pub fn browse(&self, api: Api) -> mdns_sd::Result<Browser> {
        let service = format!("{}.local.", api.service());
        Ok(Browser {
            events: self.daemon.browse(&service)?,
            daemon: self.daemon.clone(),
            service,
            found: BTreeMap::new(),
        })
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
        let protocol = if self.is_https { "https" } else { "http" };
        let mut records = vec![
            ("api_ver", "v1.3".to_owned()),
            ("api_proto", protocol.to_owned()),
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

impl Drop for Responder {
    fn drop(&mut self) {
        self.withdraw();
        if let Ok(done) = self.daemon.shutdown() {
            _ = done.recv_timeout(SHUTDOWN_TIMEOUT);
        }
    }
}
