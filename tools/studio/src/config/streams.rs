//! The receiver and the senders of one `[[channel]]`.

use super::keys::Keys;
use super::sdps::Sdps;
use super::settings::Settings;
use super::wire::check_wire_port;
use crate::plan::{Plan, Receiver, Sender};
use grainline_net::host::{Link, Route};
use grainline_net::port::check_marking;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::{
    self, Audio, Description, Flow, Kind, Origin, PerFlow, RepairStream, Transport, Video,
};
use grainline_proto::{Error, Result, refuse};
use grainline_session::link_addresses;
use grainline_session::spec::{
    BackendName, Bounded, FlowSpec, MarkingSpec, NetworkSpec, OnFailure, PacketSpec, ReceiveSpec,
    ReceptionSpec, SendSpec, SourceSpec, TransportName, VideoSpec, check_file_name, has_extension,
    parse_address,
};
use std::net::SocketAddrV4;
use std::path::Path;

/// The frames that wait between a receiver and its bus, which takes them at once.
const USUAL_QUEUE: u16 = 4;
/// The origin of the SDP that is made up for a stream which is given by its address.
const MADE_UP_ORIGIN: Origin = Origin {
    sources: Vec::new(),
    version: 1,
    ttl: 64,
    drop_frame: false,
    ptp: None,
};

/// Up to `most` addresses with commas between them, or `None` for a name that is not meant as that.
pub fn parse_addresses(text: &str, most: usize) -> Result<Option<Vec<SocketAddrV4>>> {
    let looks_numeric = text.matches('.').count() >= 3
        && text
            .chars()
            .all(|c| c.is_ascii_digit() || ".:, ".contains(c));
    if parse_address(text).is_err() && !looks_numeric {
        return Ok(None);
    }

    let addresses: Result<Vec<_>> = text.split(',').map(parse_address).collect();
    if addresses.is_err() && !text.contains(',') {
        // It says what was probably meant.
        check_file_name(Path::new(text))?;
    }
    let addresses = addresses.map_err(|error| error.within(format_args!("{text:?}")))?;
    if addresses.len() > most {
        refuse!("{text:?}: a stream has at most two paths, or with `split` four links");
    }
    Ok(Some(addresses))
}

/// Makes a channel's receiver and senders of its settings.
pub struct StreamReader<'a> {
    pub keys: &'a Keys,
    pub settings: &'a Settings,
    /// It has the channels before this one.
    pub plan: &'a Plan,
}

impl StreamReader<'_> {
    /// The channel's own settings over those of the `[network]` table.
    fn network(&self) -> NetworkSpec {
        let usual = self.plan.network.on(&[]);
        NetworkSpec {
            backend: self.settings.own.backend.unwrap_or(usual.backend),
            cores: self.settings.network.cores.clone().or(usual.cores),
            iface: Vec::new(),
        }
    }

    fn max_udp(&self) -> Result<usize> {
        let bytes = self
            .settings
            .packets
            .max_udp
            .unwrap_or(self.plan.network.max_udp);
        if !(256..=EXTENDED_UDP).contains(&bytes) {
            return self.keys.refuse("max_udp", "`max_udp` must be 256 to 8960");
        }
        Ok(bytes)
    }

    /// The interfaces that are named under `key`.
    fn named_interfaces(&self, key: &str) -> Result<Vec<String>> {
        let own = &self.settings.own;
        let lists = if key == "from_iface" {
            &own.from_iface
        } else {
            &own.iface
        };
        let named: Vec<_> = lists
            .iter()
            .flat_map(|list| list.split(','))
            .map(|name| name.trim().to_owned())
            .collect();

        let is_malformed =
            |name: &String| name.is_empty() || name.contains('/') || name.starts_with('-');
        if named.len() > 2 || named.iter().any(is_malformed) {
            return self.keys.refuse(
                key,
                format!("`{key}` takes an interface's name, or two for two paths"),
            );
        }
        Ok(named)
    }

    /// An interface for each path: those that are named under `key`, or else those that `find` gives.
    fn interfaces(
        &self,
        key: &str,
        paths: usize,
        find: impl Fn(usize) -> Result<Link>,
    ) -> Result<Vec<String>> {
        let named = self.named_interfaces(key)?;
        let of_path = |path: usize| match named.get(path).or(named.last()) {
            Some(name) => Ok(name.clone()),
            // Whatever the cause, naming the interface mends it.
            None => find(path)
                .map(|link| link.name)
                .map_err(|error| Error::input(error.to_string())),
        };
        self.keys
            .at(key, (0..paths.max(named.len())).map(of_path).collect())
    }

    /// The sender of `source` to one entry of `to`. `earlier` are the channel's senders before it.
    pub fn sender(
        &self,
        source: SourceSpec,
        mut to: Vec<SocketAddrV4>,
        earlier: &[Sender],
    ) -> Result<Sender> {
        let Settings {
            packets,
            flows,
            marking,
            ..
        } = self.settings;
        if flows.fec.is_some() && flows.transport != TransportName::St2022_6 {
            let message = "`fec` protects only ST 2022-6; add transport = \"2022-6\"";
            return self.keys.refuse("fec", message);
        }

        let is_split = flows.split.is_some();
        let paths = if is_split { 1 } else { to.len() };
        let interfaces = self.interfaces("iface", paths, |path| {
            Ok(Route::to(*to[path].ip(), None)?.link)
        })?;
        if is_split && interfaces.len() > 1 {
            return self
                .keys
                .refuse("split", "`split` has no second path; name one interface");
        }
        if !is_split {
            // One address on two interfaces is two paths.
            to.resize(interfaces.len(), to[0]);
        }

        let first_link = &to[..interfaces.len()];
        let of_flow = |kind| self.keys.at("to", flows.addresses_of(kind, first_link));
        let addresses = PerFlow {
            video: of_flow(Kind::Video)?,
            audio: of_flow(Kind::Audio)?,
            ancillary: of_flow(Kind::Ancillary)?,
        };

        let usual = &self.plan.network;
        let spec = SendSpec {
            source,
            delays: self.settings.delays,
            packets: PacketSpec {
                max_udp: Some(self.max_udp()?),
                ..*packets
            },
            pacing: self.settings.pacing,
            flows: FlowSpec {
                to,
                ..flows.clone()
            },
            routes: None,
            marking: MarkingSpec {
                vlan: marking.vlan,
                dscp: marking.dscp.or(Some(Bounded::clamped(usual.dscp.into()))),
                ttl: marking.ttl.or(Some(Bounded::clamped(usual.ttl.into()))),
            },
            files: self.settings.send_files.clone(),
            network: self.network(),
            on_failure: OnFailure::Retry,
        };
        let sender = Sender {
            interfaces,
            addresses,
            spec,
        };
        self.keys
            .at("to", self.check_addresses_are_free(&sender, earlier))?;
        check_wire_port(self.keys, &sender.spec)?;
        self.keys.at("vlan", check_vlan(&sender))?;
        Ok(sender)
    }

    fn check_addresses_are_free(&self, sender: &Sender, earlier: &[Sender]) -> Result<()> {
        let ours = all_addresses(sender)?;
        let of_other_channels = self
            .plan
            .channels
            .iter()
            .flat_map(|channel| &channel.senders);
        for other in of_other_channels.chain(earlier) {
            if all_addresses(other)?
                .iter()
                .any(|theirs| ours.contains(theirs))
            {
                refuse!(
                    "another sender has {}, and each takes three ports, two apart; use another address",
                    other.addresses.video[0]
                );
            }
        }
        Ok(())
    }

    /// The receiver that `from` names, or `None` if that is a source of this machine's.
    pub fn receiver(&self, from: &str) -> Result<Option<Receiver>> {
        let key = if self.keys.has("from_iface") {
            "from_iface"
        } else {
            "iface"
        };

        let listed = &self.settings.own.from;
        let sdps = if listed
            .iter()
            .any(|name| has_extension(Path::new(name), "sdp"))
        {
            self.keys
                .at("from", Sdps::of_files(listed, &self.plan.folder))?
        } else if let Some(mut addresses) = self.keys.at("from", parse_addresses(from, 2))? {
            // One group on two interfaces is two paths.
            if addresses[0].ip().is_multicast() {
                let paths = self.named_interfaces(key)?.len().max(addresses.len());
                addresses.resize(paths, addresses[0]);
            }
            let text = self.describe(&addresses)?.write(&MADE_UP_ORIGIN);
            self.keys.at("from", Sdps::of_text(from, &text))?
        } else if from.eq_ignore_ascii_case("network") {
            Sdps::default()
        } else {
            return Ok(None);
        };

        let paths = &sdps.first_paths;
        let find = |index: usize| {
            let found = paths
                .get(index)
                .map(|path| Link::receiving(path.destination, &path.sources));
            let unclear = || {
                Error::input(
                    "it is not clear which interface receives this; name it with `from_iface`",
                )
            };
            found.transpose()?.flatten().ok_or_else(unclear)
        };
        let interfaces = self.interfaces(key, paths.len().max(1), find)?;
        let is_mux = self.receives_only_sdi();
        let is_sdi = is_mux
            || sdps
                .description
                .as_ref()
                .is_some_and(|own| own.sdi().is_some());
        let receiver = Receiver {
            interfaces,
            is_mux,
            is_guessed: sdps.whole.is_some() && sdps.files.is_empty(),
            sdp: sdps.whole,
            flow_sdps: sdps.of_flows,
            sdp_files: sdps.files,
            warnings: sdps.warnings,
            spec: self.receive_spec(is_sdi)?,
        };
        if let Some(description) = &sdps.description {
            self.keys.at("from", receiver.check_takes(description))?;
        }
        Ok(Some(receiver))
    }

    /// Whether the channel has a sender, whose `pcap` and `transport` are then not the receiver's.
    fn sends(&self) -> bool {
        let mut all = self.settings.own.to.iter();
        all.any(|to| matches!(parse_addresses(to, 4), Ok(Some(_))))
    }

    fn receives_only_sdi(&self) -> bool {
        let Settings { own, flows, .. } = self.settings;
        let unclaimed = (!self.sends()).then_some(flows.transport);
        own.from_transport.or(unclaimed) == Some(TransportName::St2022_6)
    }

    fn receive_spec(&self, is_sdi: bool) -> Result<ReceiveSpec> {
        let Settings {
            own,
            reception,
            source,
            ..
        } = self.settings;
        let pcap = if self.sends() {
            None
        } else {
            reception.pcap.clone()
        };

        let mut spec = ReceiveSpec {
            reception: ReceptionSpec {
                max_udp: Some(self.max_udp()?),
                pcap: own.from_pcap.clone().or(pcap),
                queue: reception.queue.or(Some(Bounded::clamped(USUAL_QUEUE))),
                ..reception.clone()
            },
            limits: source.limits,
            network: self.network(),
            on_failure: OnFailure::Retry,
            ..ReceiveSpec::default()
        };
        if is_sdi {
            // Its SDP states none of these, so they cannot reach the session that way.
            spec.video = VideoSpec {
                layout: None,
                ..source.video.clone()
            };
            spec.essences.channels = source.essences.channels;
            spec.essences.audio_rate = source.essences.audio_rate;
            spec.essences.audio_bits = source.essences.audio_bits;
        }
        Ok(spec)
    }

    /// The flows of a stream that is given by its address and the keys on format.
    ///
    /// Stored connections hold a hash of their SDP, so for the same keys it must stay the same.
    fn describe(&self, addresses: &[SocketAddrV4]) -> Result<Description> {
        if self.receives_only_sdi() {
            return Ok(Description {
                video: Some(Flow {
                    transport: Transport::along(addresses),
                    essence: Video::of_unknown_sdi(),
                }),
                ..Description::default()
            });
        }

        let SourceSpec {
            video, essences, ..
        } = &self.settings.source;
        let Some(named) = video.format else {
            return self.keys.refuse(
                "format",
                "the channel needs `format`, such as format = \"1080p50\", or for ST 2022-6 \
                 from_transport = \"2022-6\"",
            );
        };
        let format = self
            .keys
            .at("depth", video.applied_to(named, video.layout))?;
        let transport = |kind| self.keys.at("from", Transport::beside(addresses, kind));

        let mut description = Description {
            video: Some(Flow {
                transport: transport(Kind::Video)?,
                essence: Video {
                    max_udp: self.max_udp()?,
                    ..Video::of(format)
                },
            }),
            ancillary: Some(Flow {
                transport: transport(Kind::Ancillary)?,
                essence: sdp::Ancillary {
                    rate: Some(format.rate),
                },
            }),
            ..Description::default()
        };
        if essences.channels.is_some() {
            let essence = Audio::of(self.keys.at("channels", essences.audio_format())?);
            description.audio = Some(Flow {
                transport: transport(Kind::Audio)?,
                essence,
            });
        }
        Ok(description)
    }
}

/// Refuses a VLAN tag on a path that can only be a UDP socket.
fn check_vlan(sender: &Sender) -> Result<()> {
    let spec = &sender.spec;
    if spec.marking.vlan.is_none() || spec.files.pcap.is_some() {
        return Ok(());
    }

    for (name, to) in sender.interfaces.iter().zip(&sender.addresses.video) {
        // An interface that this machine lacks may be a VLAN interface on another.
        let Ok(link) = Link::named(name) else {
            continue;
        };
        let is_udp = match spec.network.backend {
            BackendName::Udp => true,
            BackendName::Auto => Route::to(*to.ip(), Some(&link)).is_ok_and(|route| route.local),
            BackendName::Xdp | BackendName::Null => false,
        };
        if is_udp {
            check_marking(&link, spec.marking.marking())?;
        }
    }
    Ok(())
}

/// Where every flow, path and link of a sender goes. An SDI signal takes the ports of its FEC even
/// if it has none, since a receiver listens there.
fn all_addresses(sender: &Sender) -> Result<Vec<SocketAddrV4>> {
    let mut all: Vec<_> = sender.addresses.iter().flatten().copied().collect();
    if sender.spec.flows.split.is_some() {
        for link in link_addresses(&sender.spec)? {
            all.push(link);
            if sender.is_sdi() {
                all.extend(RepairStream::ALL.iter().flat_map(|own| own.beside(link)));
            }
        }
    }
    Ok(all)
}
