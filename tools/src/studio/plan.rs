//! A channel file once it has been checked, as all the processes read it.

use grainline_net::port::{BackendChoice, Network};
use grainline_proto::wire::sdp::Pace;
use grainline_proto::wire::udp::Marking;
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub name: String,
    /// The file's own, from which its paths count.
    pub folder: PathBuf,
    pub recordings: PathBuf,
    pub network: NetworkSettings,
    pub http: HttpSettings,
    pub nmos: NmosSettings,
    pub channels: Vec<Channel>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    #[default]
    Auto,
    Xdp,
    Udp,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pacing {
    #[default]
    Narrow,
    Linear,
    Wide,
}

impl Pacing {
    pub fn pace(self) -> Pace {
        Pace::ALL[self as usize]
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    pub backend: Backend,
    pub cores: Vec<usize>,
    pub max_udp: usize,
    pub dscp: u8,
    pub ttl: u8,
}

impl Default for NetworkSettings {
    fn default() -> Self {
        let Marking { dscp, ttl, .. } = Marking::default();
        Self {
            backend: Backend::Auto,
            cores: Vec::new(),
            max_udp: grainline_proto::wire::STANDARD_UDP,
            dscp,
            ttl,
        }
    }
}

impl NetworkSettings {
    pub fn on(&self, interfaces: &[String]) -> Network {
        let (choice, marking) = (
            [BackendChoice::Auto, BackendChoice::Xdp, BackendChoice::Udp][self.backend as usize],
            Marking {
                vlan: None,
                dscp: self.dscp,
                ttl: self.ttl,
            },
        );
        Network {
            interfaces: interfaces.to_vec(),
            backend: choice,
            marking,
            ..Network::default()
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    pub listen: SocketAddrV4,
    pub token: Option<String>,
    pub no_token: bool,
    /// Other sites whose pages may make requests, and further names of this server.
    pub origins: Vec<String>,
    pub hosts: Vec<String>,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: SocketAddrV4::new(Ipv4Addr::LOCALHOST, 8080),
            token: None,
            no_token: false,
            origins: Vec::new(),
            hosts: Vec::new(),
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NmosSettings {
    pub registry: Option<String>,
    /// Use DNS-SD, unless the server is on loopback.
    pub discover: bool,
}

impl Default for NmosSettings {
    fn default() -> Self {
        Self {
            registry: None,
            discover: true,
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Channel {
    /// Where it starts in the file, for messages.
    #[serde(skip)]
    pub line: String,
    pub name: String,
    pub label: String,
    pub receiver: Option<Receiver>,
    /// The options of the `copy` that writes its bus channel, unless its receiver does that.
    pub producer: Option<Vec<String>>,
    pub senders: Vec<Sender>,
    pub sinks: Vec<String>,
    /// The options of a recording, and whether one runs until it is stopped.
    pub recorder: Vec<String>,
    pub record: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Receiver {
    /// One for each path.
    pub interfaces: Vec<String>,
    /// What it receives until it is told otherwise.
    pub sdp: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sender {
    pub to: Vec<SocketAddrV4>,
    pub interfaces: Vec<String>,
    pub pacing: Pacing,
}

impl Channel {
    /// The bus channel that its receiver writes.
    pub fn received_bus(&self) -> String {
        format!(
            "{}{}",
            self.name,
            if self.producer.is_some() { ".in" } else { "" }
        )
    }

    pub fn interface_sets(&self) -> impl Iterator<Item = &Vec<String>> {
        self.receiver
            .iter()
            .map(|receiver| &receiver.interfaces)
            .chain(self.senders.iter().map(|sender| &sender.interfaces))
    }
}

impl Plan {
    pub fn channel(&self, name: &str) -> Option<&Channel> {
        self.channels.iter().find(|channel| channel.name == name)
    }

    /// The interfaces of each port worker. Two that carry one stream's paths are in one.
    pub fn workers(&self) -> Vec<Vec<String>> {
        let mut groups: Vec<Vec<String>> = Vec::new();
        for set in self.channels.iter().flat_map(Channel::interface_sets) {
            let mut joined: Vec<_> = groups
                .extract_if(.., |group| set.iter().any(|name| group.contains(name)))
                .flatten()
                .chain(set.iter().cloned())
                .collect();
            joined.sort();
            joined.dedup();
            groups.push(joined);
        }
        groups.sort();
        groups
    }
}
