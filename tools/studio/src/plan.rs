//! A channel file once it has been checked, as all the processes read it.

use crate::alarm_settings::{AlarmSettings, ContentSettings};
use crate::message::Watched;
use crate::tls::TlsFiles;
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Description, Kind, Path, PerFlow, RepairStream};
use grainline_proto::wire::udp::Marking;
use grainline_proto::{Result, refuse};
use grainline_session::spec::{
    BackendName, CopySpec, FecName, NetworkSpec, Numbers, PacerName, ReceiveSpec, SendSpec,
    TransportName,
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::PathBuf;

/// The port of a DNS server whose address gives none.
pub const DNS_PORT: u16 = 53;

/// All that a channel file says.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The studio's name.
    pub name: String,
    /// The file's own folder, from which its paths count.
    pub folder: PathBuf,
    /// The folder of the recordings.
    pub recordings: PathBuf,
    /// The `[network]` table.
    pub network: NetworkSettings,
    /// The `[http]` table.
    pub http: HttpSettings,
    /// The `[nmos]` table.
    pub nmos: NmosSettings,
    /// The certificates and the key that those two tables name.
    #[serde(default)]
    pub tls: TlsFiles,
    /// The `[alarms]` table.
    #[serde(default)]
    pub alarms: AlarmSettings,
    /// The channels, in the file's order.
    pub channels: Vec<Channel>,
}

/// The settings of every stream whose channel does not give its own.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    /// The kind of port.
    pub backend: BackendName,
    /// The cores of the packet threads.
    pub cores: Vec<usize>,
    /// The largest datagram, with its UDP header.
    pub max_udp: usize,
    /// The class of service.
    pub dscp: u8,
    /// The time to live, in hops.
    pub ttl: u8,
}

impl Default for NetworkSettings {
    fn default() -> Self {
        let Marking { dscp, ttl, .. } = Marking::default();
        Self {
            backend: BackendName::Auto,
            cores: Vec::new(),
            max_udp: STANDARD_UDP,
            dscp,
            ttl,
        }
    }
}

impl NetworkSettings {
    /// The sessions' settings for these interfaces.
    pub fn on(&self, interfaces: &[String]) -> NetworkSpec {
        let cores = (!self.cores.is_empty()).then(|| Numbers(self.cores.clone()));
        NetworkSpec {
            iface: interfaces.to_vec(),
            backend: self.backend,
            cores,
        }
    }
}

/// Where the web process listens, and whom it answers.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    /// The address of the page, the API, the metrics and NMOS.
    pub listen: SocketAddrV4,
    /// What every request must carry.
    pub token: Option<String>,
    /// Serves an address other than loopback with no token.
    pub no_token: bool,
    /// Other sites whose pages may make requests.
    pub origins: Vec<String>,
    /// Further names of this server.
    pub hosts: Vec<String>,
    /// The PEM file of the server's certificate and its issuers. With it, the server speaks HTTPS.
    pub certificate: Option<PathBuf>,
    /// The PEM file of that certificate's private key.
    pub key: Option<PathBuf>,
}

impl HttpSettings {
    /// Returns whether the server speaks HTTPS.
    pub fn is_https(&self) -> bool {
        self.certificate.is_some()
    }

    /// Returns the scheme of the server's URLs.
    pub fn scheme(&self) -> &'static str {
        if self.is_https() { "https" } else { "http" }
    }

    /// Returns the host in the URLs that NMOS gives out. A certificate is usually for a name, so
    /// with HTTPS that is the first of `hosts`, if there is one.
    pub fn public_host(&self, ip: Ipv4Addr) -> String {
        match self.hosts.first() {
            Some(host) if self.is_https() => host.split(':').next().unwrap_or(host).to_owned(),
            _ => ip.to_string(),
        }
    }
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: SocketAddrV4::new(Ipv4Addr::LOCALHOST, 8080),
            token: None,
            no_token: false,
            origins: Vec::new(),
            hosts: Vec::new(),
            certificate: None,
            key: None,
        }
    }
}

/// How the NMOS registry and the System API are found.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NmosSettings {
    /// The registry's URL.
    pub registry: Option<String>,
    /// The URL of its Query API, if that is on another port or machine.
    pub query: Option<String>,
    /// Uses DNS-SD, unless the server is on loopback.
    pub discover: bool,
    /// The URL of the IS-09 System API.
    pub system: Option<String>,
    /// Which kinds of DNS-SD are used.
    pub dns_sd: DnsSdMode,
    /// The domain for unicast DNS-SD, in place of the search domains of `resolv.conf`.
    pub domain: Option<String>,
    /// The servers for unicast DNS-SD, in place of those of `resolv.conf`.
    pub dns_servers: Vec<DnsServer>,
    /// The PEM file of the authorities that HTTPS servers are checked against.
    pub ca: Option<PathBuf>,
}

/// The kinds of DNS-SD that a node uses.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DnsSdMode {
    /// Unicast, and multicast for an API that unicast does not list.
    Both,
    /// Unicast alone. The node sends no multicast DNS at all.
    Unicast,
    /// Multicast alone.
    Multicast,
}

/// The address of a DNS server, which may be written without its port.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct DnsServer(pub SocketAddr);

impl TryFrom<String> for DnsServer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let with_usual_port = |ip: IpAddr| SocketAddr::new(ip, DNS_PORT);
        match text.parse().or_else(|_| text.parse().map(with_usual_port)) {
            Ok(address) => Ok(Self(address)),
            Err(_) => Err(format!(
                "`dns_servers` has {text:?}, and needs addresses such as 192.0.2.53 or 192.0.2.53:5300"
            )),
        }
    }
}

impl Default for NmosSettings {
    fn default() -> Self {
        Self {
            registry: None,
            query: None,
            discover: true,
            system: None,
            dns_sd: DnsSdMode::Both,
            domain: None,
            dns_servers: Vec::new(),
            ca: None,
        }
    }
}

/// One signal on the bus, with all that feeds it and all that it feeds.
///
/// ```text
/// receiver ─► bus:NAME.in ─► producer ─► bus:NAME ─► senders, sinks, recorder
/// ```
///
/// A channel with a local source has no receiver. One whose received signal needs nothing done to
/// it has no producer, and its receiver writes `bus:NAME`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Channel {
    /// Where it starts in the file, for messages.
    #[serde(skip)]
    pub line: String,
    /// The line of each of its keys, for messages.
    #[serde(skip)]
    pub key_lines: BTreeMap<String, String>,
    /// Its name, and that of its bus channel.
    pub name: String,
    /// What the page and NMOS call it.
    pub label: String,
    /// What takes its signal from the network.
    pub receiver: Option<Receiver>,
    /// What opens its source, or processes what its receiver delivers.
    pub producer: Option<CopySpec>,
    /// What sends it to the network.
    pub senders: Vec<Sender>,
    /// Each copies it to one sink, or divides it among four.
    pub sinks: Vec<CopySpec>,
    /// What records it, once it is given the recording's name.
    pub recorder: CopySpec,
    /// Whether it records until an operator says otherwise.
    pub record: bool,
    /// When its black, freeze and silence are alarms.
    #[serde(default)]
    pub content: ContentSettings,
}

/// A channel's way in from the network.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Receiver {
    /// The interface of each path.
    pub interfaces: Vec<String>,
    /// Whether it takes only an SDI signal (ST 2022-6), and so is one receiver in NMOS.
    #[serde(default)]
    pub is_mux: bool,
    /// What it receives until it is told otherwise, if one SDP describes that.
    pub sdp: Option<String>,
    /// Whether that SDP was made up for an address, and so promises no ancillary data.
    #[serde(default)]
    pub is_guessed: bool,
    /// The SDP of each flow, if several do.
    #[serde(default)]
    pub flow_sdps: PerFlow<Option<String>>,
    /// The files that those were read from, for the supervisor to follow.
    #[serde(skip)]
    pub sdp_files: Vec<Watched>,
    /// What the files state that is not honoured, for `check`.
    #[serde(skip)]
    pub warnings: Vec<String>,
    /// Its session's settings, but for the stream and the interfaces, which its connections give.
    pub spec: ReceiveSpec,
}

/// One of a channel's ways out to the network.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sender {
    /// The interface of each path.
    pub interfaces: Vec<String>,
    /// Where each flow goes on each path, until it is told otherwise.
    pub addresses: PerFlow<Vec<SocketAddrV4>>,
    /// Its session's settings, but for the routes and the interfaces, which its connections give.
    pub spec: SendSpec,
}

impl Receiver {
    /// Refuses flows of ST 2110, if it takes only an SDI signal.
    pub fn check_takes(&self, description: &Description) -> Result<()> {
        let is_other = |&kind: &Kind| kind != Kind::Video || description.sdi().is_none();
        let mut kinds = description.transports().map(|(kind, _)| kind);
        if self.is_mux
            && let Some(kind) = kinds.find(is_other)
        {
            refuse!(
                "the SDP has ST 2110 {}, and this receiver takes only ST 2022-6; give it such an \
                 SDP, or set `from_transport = 2110`",
                kind.noun()
            );
        }
        Ok(())
    }

    /// Where it listens for one path of an SDI signal: at its destination, and for its FEC.
    pub fn sdi_addresses(&self, path: &Path) -> Vec<SocketAddrV4> {
        if self.spec.reception.fec == FecName::Off {
            return vec![path.destination];
        }
        let usual = RepairStream::ALL.map(|stream| stream.beside(path.destination));
        path.addresses()
            .chain(usual.into_iter().flatten())
            .collect()
    }

    /// Whether a connection's SDP is the one that was made up for the channel file's address.
    pub fn is_guess(&self, sdp: Option<&str>) -> bool {
        self.is_guessed && sdp == self.sdp.as_deref()
    }

    /// The SDP in which the channel file has this kind of flow looked for.
    pub fn sdp_of(&self, kind: Kind) -> Option<&str> {
        self.flow_sdps[kind].as_deref().or(self.sdp.as_deref())
    }
}

impl Channel {
    /// The line of a key, or the channel's first if it lacks that key.
    pub fn line_of(&self, key: &str) -> &str {
        self.key_lines.get(key).unwrap_or(&self.line)
    }

    /// The fewest channels that the audio which it receives may have, for its `select` to pick.
    pub fn fewest_audio_channels(&self) -> usize {
        let essences = self.producer.iter().map(|own| &own.source.essences);
        let of_received = essences.filter(|essences| essences.audio.is_none());
        let selected = of_received.filter_map(|essences| essences.select.as_ref());
        selected.flat_map(|own| own.0.clone()).fold(1, usize::max)
    }

    /// The interfaces of its receiver, and of each of its senders.
    pub fn interface_sets(&self) -> impl Iterator<Item = &Vec<String>> {
        let of_receiver = self.receiver.iter().map(|receiver| &receiver.interfaces);
        of_receiver.chain(self.senders.iter().map(|sender| &sender.interfaces))
    }
}

impl Plan {
    /// Whether some sender fills this interface with the wire pacer.
    pub fn is_wire_paced(&self, interface: &str) -> bool {
        let mut senders = self.channels.iter().flat_map(|channel| &channel.senders);
        senders.any(|sender| {
            sender.is_wire_paced() && sender.interfaces.iter().any(|name| name == interface)
        })
    }

    /// The socket of `ptp4l`, as the first sender that names one has it.
    pub fn ptp_socket(&self) -> Option<PathBuf> {
        let mut senders = self.channels.iter().flat_map(|channel| &channel.senders);
        let named = senders.find_map(|sender| sender.spec.files.ptp_socket.as_ref())?;
        Some(self.folder.join(named))
    }

    /// The channel of this name.
    pub fn channel(&self, name: &str) -> Option<&Channel> {
        self.channels.iter().find(|channel| channel.name == name)
    }

    /// The interfaces of each port worker. Two that carry one stream's paths are in one.
    pub fn workers(&self) -> Vec<Vec<String>> {
        let mut groups: Vec<Vec<String>> = Vec::new();
        for set in self.channels.iter().flat_map(Channel::interface_sets) {
            let overlaps = |group: &mut Vec<String>| set.iter().any(|name| group.contains(name));
            let mut joined: Vec<String> = groups.extract_if(.., overlaps).flatten().collect();
            joined.extend(set.iter().cloned());
            joined.sort();
            joined.dedup();
            groups.push(joined);
        }
        groups.sort();
        groups
    }
}

impl Sender {
    /// Whether it sends one SDI signal (ST 2022-6), and not a flow for each essence.
    pub fn is_sdi(&self) -> bool {
        self.spec.flows.transport == TransportName::St2022_6
    }

    /// Whether it fills its interfaces with the wire pacer.
    pub fn is_wire_paced(&self) -> bool {
        self.spec.pacing.pacer == PacerName::Wire && self.spec.files.pcap.is_none()
    }

    /// The same, where the packets reach a real link.
    pub fn fills_a_link(&self) -> bool {
        self.is_wire_paced() && self.spec.network.backend != BackendName::Null
    }
}
