//! What DNS-SD says of a server, by unicast or multicast, and whether this node can use it.

use std::net::{Ipv4Addr, SocketAddrV4};
use uuid::Uuid;

/// No more servers of one API than this are remembered.
pub const MAX_ADVERTS: usize = 64;
/// Priorities from here up are for development, and not for a live plant.
const FIRST_DEVELOPMENT_PRIORITY: u32 = 100;

/// An API that a plant offers to its nodes.
#[derive(Clone, Copy, PartialEq)]
pub enum Api {
    /// IS-04's Registration API.
    Registration,
    /// IS-04's Query API.
    Query,
    /// IS-09's System API.
    System,
}

impl Api {
    /// Returns its DNS-SD service type, without a domain.
    pub fn service(self) -> &'static str {
        match self {
            Self::Registration => "_nmos-register._tcp",
            Self::Query => "_nmos-query._tcp",
            Self::System => "_nmos-system._tcp",
        }
    }

    /// Returns the one version of it that this node speaks.
    fn version(self) -> &'static str {
        match self {
            Self::Registration | Self::Query => "v1.3",
            Self::System => "v1.0",
        }
    }
}

/// The TXT keys that NMOS defines. One that is absent is empty.
#[derive(Clone, Default)]
pub struct Txt {
    api_ver: String,
    api_proto: String,
    api_auth: String,
    pri: String,
}

impl Txt {
    /// Takes each key's value from `value_of`.
    pub fn read(value_of: impl Fn(&str) -> Option<String>) -> Self {
        let text = |key| value_of(key).unwrap_or_default().trim().to_lowercase();
        Self {
            api_ver: text("api_ver"),
            api_proto: text("api_proto"),
            api_auth: text("api_auth"),
            pri: text("pri"),
        }
    }
}

/// One advertised server.
#[derive(Clone)]
pub struct Advert {
    /// The SRV record's host name, in lower case and with no dot at its end.
    pub host: String,
    /// That host's address, if it has one.
    pub ip: Option<Ipv4Addr>,
    /// The SRV record's port.
    pub port: u16,
    /// The SRV record's priority, which counts only where the TXT record gives none.
    pub srv_priority: Option<u16>,
    /// The TXT record.
    pub txt: Txt,
}

/// An advertised server that this node can use. The best sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Server {
    priority: u32,
    has_other_protocol: bool,
    /// IS-04 asks for a random choice among equals. This differs from node to node, and stays put.
    lot: Uuid,
    /// The URL of its root.
    pub url: String,
}

/// What DNS-SD needs to know of this node, to choose a server or to announce it.
#[derive(Clone, Copy, PartialEq)]
pub struct NodeFacts {
    /// The node's id.
    pub id: Uuid,
    /// Whether the node serves HTTPS, in which case it takes no advert for plain HTTP.
    pub is_https: bool,
}

impl NodeFacts {
    /// Returns the server that an advert offers, or else why it is of no use.
    pub fn judge(self, api: Api, advert: &Advert) -> Result<Server, String> {
        let txt = &advert.txt;

        let mut versions = txt.api_ver.split(',');
        if !versions.any(|version| version.trim() == api.version()) {
            return Err(format!("its api_ver lacks {}", api.version()));
        }
        // IS-09 has no authorization.
        if txt.api_auth == "true" && api != Api::System {
            return Err("it needs IS-10 authorization".to_owned());
        }

        let priority = match advert.srv_priority {
            Some(priority) if txt.pri.is_empty() => priority.into(),
            _ => txt.pri.parse().or(Err("its pri is not a number"))?,
        };
        if priority >= FIRST_DEVELOPMENT_PRIORITY {
            return Err(format!("its pri of {priority} is for development"));
        }

        let ip = advert.ip.ok_or("it has no IPv4 address")?;
        let url = match txt.api_proto.as_str() {
            // A certificate is for the name.
            "https" if is_host_name(&advert.host) => {
                format!("https://{}:{}", advert.host, advert.port)
            }
            "https" => return Err("its host's name is not valid".to_owned()),
            "http" if self.is_https => {
                return Err("it offers plain HTTP, and this node has a `certificate`".to_owned());
            }
            "http" => format!("http://{}", SocketAddrV4::new(ip, advert.port)),
            _ => return Err("its api_proto is neither http nor https".to_owned()),
        };

        Ok(Server {
            priority,
            has_other_protocol: (txt.api_proto == "https") != self.is_https,
            lot: Uuid::new_v5(&self.id, url.as_bytes()),
            url,
        })
    }
}

/// Returns whether the text can be a name in DNS, and so can change no other part of a URL.
pub fn is_host_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    let is_label = |label: &str| (1..=63).contains(&label.len()) && label.chars().all(is_allowed);
    text.len() <= 253 && text.split('.').all(is_label)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A usable advert, with one TXT key changed.
    fn advert(changed: &str, value: &str) -> Advert {
        let usual = |key: &str| match key {
            "api_ver" => "v1.2, v1.3",
            "api_proto" => "http",
            "pri" => "10",
            _ => "false",
        };
        Advert {
            host: "registry.example".to_owned(),
            ip: Some(Ipv4Addr::new(192, 0, 2, 9)),
            port: 80,
            srv_priority: Some(7),
            txt: Txt::read(|key| Some(if key == changed { value } else { usual(key) }.to_owned())),
        }
    }

    fn judge(is_https: bool, advert: &Advert) -> Result<Server, String> {
        let id = Uuid::nil();
        NodeFacts { id, is_https }.judge(Api::Registration, advert)
    }

    #[test]
    fn an_advert_that_is_of_no_use_says_why() {
        for (key, value, cause) in [
            ("api_ver", "v1.2,v1.30", "lacks v1.3"),
            ("api_proto", "ftp", "neither"),
            ("api_auth", "TRUE", "IS-10"),
            ("pri", "100", "development"),
            ("pri", "-1", "not a number"),
        ] {
            let refusal = judge(false, &advert(key, value)).err().unwrap();
            assert!(refusal.contains(cause), "{refusal}");
        }

        assert!(judge(true, &advert("api_proto", "http")).is_err());
        let mut with_path = advert("api_proto", "https");
        with_path.host += "/other";
        assert!(judge(true, &with_path).is_err());
    }

    #[test]
    fn servers_rank_by_priority_then_protocol_and_equals_are_shared_among_nodes() {
        let server = |key, value| judge(false, &advert(key, value)).unwrap();
        assert!(server("pri", "9") < server("pri", "10"));
        assert_eq!(server("pri", "").priority, 7);
        assert!(server("api_proto", "http") < server("api_proto", "https"));
        assert_eq!(
            server("api_proto", "https").url,
            "https://registry.example:80"
        );

        let one = advert("pri", "0");
        let other = Advert {
            port: 81,
            ..one.clone()
        };
        let prefers_one = |id: &u128| {
            let node = NodeFacts {
                id: Uuid::from_u128(*id),
                is_https: false,
            };
            node.judge(Api::Query, &one) < node.judge(Api::Query, &other)
        };
        assert!((30..70).contains(&(0..100).filter(prefers_one).count()));
    }
}
