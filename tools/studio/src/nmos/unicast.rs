//! DNS-SD over unicast DNS (RFC 6763): a PTR query for the service, then SRV, TXT and A for each
//! of its instances.

use super::advert::{Advert, Api, MAX_ADVERTS, Txt};
use super::dns::{Failure, Resolver};
use crate::plan::DNS_PORT;
use simple_dns::rdata::{RData, TXT};
use simple_dns::{Name, TYPE};
use std::net::{Ipv4Addr, SocketAddr};

const RESOLV_CONF: &str = "/etc/resolv.conf";

/// Where to look. What the channel file leaves empty comes from `resolv.conf`.
#[derive(Clone, PartialEq)]
pub struct Search {
    /// The DNS servers.
    pub servers: Vec<SocketAddr>,
    /// The domains, of which the first that has the service is used.
    pub domains: Vec<String>,
}

/// What DNS lists for one API.
pub struct Listing {
    /// The instances.
    pub adverts: Vec<Advert>,
    /// The shortest TTL of their records, in seconds.
    pub ttl: u32,
}

impl Search {
    /// Lists an API's servers. It blocks while DNS answers.
    ///
    /// `resolv.conf` is read each time, since DHCP may change it.
    pub fn browse(&self, api: Api) -> Result<Listing, String> {
        let search = self.completed_by(&std::fs::read(RESOLV_CONF).unwrap_or_default());
        let mut browse = Browse {
            resolver: Resolver::new(search.servers),
            ttl: u32::MAX,
        };

        let mut adverts = Vec::new();
        let mut refusal = None;
        for domain in &search.domains {
            let service = format!("{}.{domain}", api.service());
            match browse.service(&Name::new_unchecked(&service)) {
                Ok(found) => adverts = found,
                Err(Failure::Declined(cause)) => refusal = Some(format!("{cause} for {service}")),
                Err(Failure::Silent(cause)) => return Err(cause),
            }
            if !adverts.is_empty() {
                break;
            }
        }

        match refusal {
            Some(refusal) if adverts.is_empty() => Err(refusal),
            _ => Ok(Listing {
                adverts,
                ttl: browse.ttl,
            }),
        }
    }

    fn completed_by(&self, resolv_conf: &[u8]) -> Self {
        // As in the C library, a line that cannot be read does not spoil the others.
        let (system, _errors) = resolv_conf::Config::parse_with_errors(resolv_conf);
        let mut search = self.clone();

        if search.servers.is_empty() {
            let servers = system.get_nameservers_or_local().into_iter();
            search.servers = servers
                .map(|ip| SocketAddr::new(ip.into(), DNS_PORT))
                .collect();
        }
        if search.domains.is_empty() {
            let domains = system.get_last_search_or_domain();
            search.domains = domains
                .map(|name| name.trim_end_matches('.').to_owned())
                .collect();
            // systemd-resolved writes `search .` when there is no domain.
            search.domains.retain(|name| !name.is_empty());
        }
        search
    }
}

/// The questions of one browse.
struct Browse {
    resolver: Resolver,
    /// The shortest TTL so far.
    ttl: u32,
}

impl Browse {
    fn ask(&mut self, name: &Name, kind: TYPE) -> Result<Vec<RData<'static>>, Failure> {
        let mut all = Vec::new();
        for record in self.resolver.ask(name, kind)? {
            self.ttl = self.ttl.min(record.ttl);
            all.push(record.data);
        }
        Ok(all)
    }

    /// Takes a refusal as no records, so that one bad instance does not hide the others.
    fn ask_of_instance(&mut self, name: &Name, kind: TYPE) -> Result<Vec<RData<'static>>, Failure> {
        match self.ask(name, kind) {
            Err(Failure::Declined(_)) => {
                self.ttl = 0;
                Ok(Vec::new())
            }
            answer => answer,
        }
    }

    fn service(&mut self, service: &Name) -> Result<Vec<Advert>, Failure> {
        let mut adverts = Vec::new();
        for record in self.ask(service, TYPE::PTR)?.iter().take(MAX_ADVERTS) {
            if let RData::PTR(instance) = record
                && adverts.len() < MAX_ADVERTS
            {
                adverts.extend(self.instance(&instance.0)?);
            }
        }
        Ok(adverts)
    }

    /// Returns an advert for each of an instance's SRV records.
    fn instance(&mut self, instance: &Name) -> Result<Vec<Advert>, Failure> {
        let texts = self.ask_of_instance(instance, TYPE::TXT)?;
        let txt = Txt::read(|key| {
            texts.iter().find_map(|record| match record {
                RData::TXT(text) => value_in(text, key),
                _ => None,
            })
        });

        let mut adverts = Vec::new();
        for record in self
            .ask_of_instance(instance, TYPE::SRV)?
            .iter()
            .take(MAX_ADVERTS)
        {
            if let RData::SRV(srv) = record {
                adverts.push(Advert {
                    host: srv.target.to_string().to_lowercase(),
                    ip: self.address(&srv.target)?,
                    port: srv.port,
                    srv_priority: Some(srv.priority),
                    txt: txt.clone(),
                });
            }
        }
        Ok(adverts)
    }

    /// Takes the lowest of several, so that a server that rotates them does not move the node.
    fn address(&mut self, host: &Name) -> Result<Option<Ipv4Addr>, Failure> {
        let records = self.ask_of_instance(host, TYPE::A)?;
        let addresses = records.iter().filter_map(|record| match record {
            RData::A(record) => Some(Ipv4Addr::from(record.address)),
            _ => None,
        });
        Ok(addresses.min())
    }
}

/// A key may be in either case, and only its first value counts (RFC 6763 §6.4).
fn value_in(text: &TXT, key: &str) -> Option<String> {
    let mut pairs = text.iter_raw();
    let (_, value) = pairs.find(|(name, _)| name.eq_ignore_ascii_case(key.as_bytes()))?;
    Some(String::from_utf8_lossy(value?).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolv_conf_gives_only_what_the_channel_file_does_not() {
        let file = b"nonsense\nnameserver 192.0.2.53\nsearch a.example. . b.example\n";
        let mut search = Search {
            servers: Vec::new(),
            domains: Vec::new(),
        };
        assert_eq!(
            search.completed_by(file).domains,
            ["a.example", "b.example"]
        );

        search.domains.push("own.example".to_owned());
        let completed = search.completed_by(file);
        assert_eq!(completed.domains, ["own.example"]);
        assert_eq!(completed.servers, ["192.0.2.53:53".parse().unwrap()]);
    }
}
