//! Finding the plant's APIs: in the channel file, else by unicast DNS-SD, else by multicast.
//!
//! That is the order of IS-04's "Discovery". Where unicast DNS lists an API, multicast is not used
//! for it, even if what is listed does not answer.

use super::advert::{Advert, Api, NodeFacts};
use super::client::HttpClient;
use super::lookup::Lookup;
use super::multicast::{Browser, Responder};
use super::resources::ChangeCounts;
use super::unicast::Search;
use crate::plan::{DnsSdMode, NmosSettings};
use serde::Serialize;
use std::net::SocketAddrV4;

/// How an API's servers came to be known.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FoundBy {
    /// The channel file names one.
    Setting,
    /// A DNS server lists them.
    Unicast,
    /// They answer multicast DNS.
    Multicast,
}

/// The servers of one API.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Found {
    /// The URLs of those that the node can use, the best first.
    pub urls: Vec<String>,
    /// How they were found, if any were.
    pub found_by: Option<FoundBy>,
    /// What is wrong with DNS, and why each other advertised server is not used.
    pub problems: Vec<String>,
}

/// The servers of each API.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Servers {
    /// Those of the Registration API.
    pub registration: Found,
    /// Those of the Query API.
    pub query: Found,
    /// Those of the System API.
    pub system: Found,
}

/// All that discovery depends on. It starts afresh when any of this changes.
#[derive(Clone, PartialEq)]
pub struct Setup {
    /// The channel file's `[nmos]` table.
    pub settings: NmosSettings,
    /// Where other machines reach the server.
    pub address: SocketAddrV4,
    /// The node's id and protocol.
    pub node: NodeFacts,
}

impl Setup {
    /// A server on loopback stays out of the plant, unless the channel file says where to look.
    fn unicast_search(&self) -> Option<Search> {
        let settings = &self.settings;
        let is_asked_for = settings.domain.is_some() || !settings.dns_servers.is_empty();
        let is_used = settings.discover
            && settings.dns_sd != DnsSdMode::Multicast
            && (is_asked_for || !self.address.ip().is_loopback());

        let domain = settings.domain.as_deref();
        is_used.then(|| Search {
            servers: settings.dns_servers.iter().map(|server| server.0).collect(),
            domains: Vec::from_iter(domain.map(|name| name.trim_end_matches('.').to_owned())),
        })
    }

    fn uses_multicast(&self) -> bool {
        self.settings.discover
            && self.settings.dns_sd != DnsSdMode::Unicast
            && !self.address.ip().is_loopback()
    }

    fn configured(&self, api: Api) -> Option<&String> {
        let settings = &self.settings;
        match api {
            Api::Registration => settings.registry.as_ref(),
            Api::Query => settings.query.as_ref().or(settings.registry.as_ref()),
            Api::System => settings.system.as_ref(),
        }
    }
}

/// The search for one API.
struct Finder {
    api: Api,
    unicast: Option<Lookup>,
    /// It runs only while unicast DNS lists nothing.
    multicast: Option<Browser>,
}

impl Finder {
    fn start(api: Api, setup: &Setup) -> Self {
        let search = match setup.configured(api) {
            Some(_) => None,
            None => setup.unicast_search(),
        };
        Self {
            api,
            unicast: search.map(|search| Lookup::start(search, api)),
            multicast: None,
        }
    }

    fn find(&mut self, setup: &Setup, responder: Option<&Responder>, client: &HttpClient) -> Found {
        let mut found = Found::default();
        if let Some(url) = setup.configured(self.api) {
            found.urls.push(server_root(url).to_owned());
            found.found_by = Some(FoundBy::Setting);
            return found;
        }

        let mut adverts = Vec::new();
        if let Some(lookup) = &self.unicast {
            let cache = lookup.cache();
            let Some(listed) = &cache.adverts else {
                // Multicast waits for unicast's first outcome.
                return found;
            };
            adverts.clone_from(listed);
            found.problems.extend(cache.error.clone());
        }

        let mut found_by = FoundBy::Unicast;
        if !adverts.is_empty() {
            self.multicast = None;
        } else if let Some(responder) = responder {
            found_by = FoundBy::Multicast;
            match self.browse(responder) {
                Ok(heard) => adverts = heard,
                Err(error) => found.problems.push(format!("multicast DNS fails: {error}")),
            }
        }

        let mut servers = Vec::new();
        for advert in &adverts {
            match setup.node.judge(self.api, advert) {
                Ok(server) => {
                    client.learn_address(advert);
                    servers.push(server);
                }
                Err(cause) => {
                    let Advert { host, port, .. } = advert;
                    found
                        .problems
                        .push(format!("{host}:{port} is not used: {cause}"));
                }
            }
        }
        servers.sort();
        servers.dedup();

        found.found_by = (!servers.is_empty()).then_some(found_by);
        found.urls = servers.into_iter().map(|server| server.url).collect();
        found
    }

    fn browse(&mut self, responder: &Responder) -> mdns_sd::Result<Vec<Advert>> {
        let browser = match &mut self.multicast {
            Some(browser) => browser,
            None => self.multicast.insert(responder.browse(self.api)?),
        };
        Ok(browser.adverts())
    }
}

/// Finds the plant's APIs, and announces the node while it is in no registry.
pub struct Discovery {
    setup: Setup,
    registration: Finder,
    query: Finder,
    system: Finder,
    responder: Option<Responder>,
}

impl Discovery {
    /// Starts looking for whatever the channel file does not name.
    pub fn start(setup: Setup) -> Self {
        Self {
            registration: Finder::start(Api::Registration, &setup),
            query: Finder::start(Api::Query, &setup),
            system: Finder::start(Api::System, &setup),
            responder: None,
            setup,
        }
    }

    /// Returns what it was started with.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Returns the servers that are known by now, and tells `client` their addresses.
    pub fn servers(&mut self, client: &HttpClient) -> Servers {
        let setup = &self.setup;
        let mut problem = None;
        if self.responder.is_none() && setup.uses_multicast() {
            match Responder::start(setup.address, setup.node) {
                Ok(responder) => self.responder = Some(responder),
                Err(error) => problem = Some(format!("multicast DNS cannot start: {error}")),
            }
        }

        let responder = self.responder.as_ref();
        let mut servers = Servers {
            registration: self.registration.find(setup, responder, client),
            query: self.query.find(setup, responder, client),
            system: self.system.find(setup, responder, client),
        };
        servers.registration.problems.extend(problem);
        servers
    }

    /// Has unicast DNS asked again soon, because a registry that it listed has failed.
    pub fn doubt_registries(&self) {
        for finder in [&self.registration, &self.query] {
            if let Some(lookup) = &finder.unicast {
                lookup.cache().hasten();
            }
        }
    }

    /// Announces the node for peer-to-peer use, unless the channel file names its registry.
    pub fn announce(&mut self, changes: &ChangeCounts) {
        if let Some(responder) = &mut self.responder
            && self.setup.settings.registry.is_none()
        {
            responder.announce(changes);
        }
    }

    /// Withdraws the announcement, if there is one.
    pub fn withdraw(&mut self) {
        if let Some(responder) = &mut self.responder {
            responder.withdraw();
        }
    }
}

/// A channel file may give a server's URL with the API's path, or with a slash at its end.
fn server_root(url: &str) -> &str {
    let root = url.split_once("/x-nmos").map_or(url, |(root, _)| root);
    root.trim_end_matches('/')
}
