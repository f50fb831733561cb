//! Describing the studio in IS-04's terms.
//!
//! The studio is one node with one device. Video, audio and ancillary data are each a sender or a
//! receiver of their own, unless they are one SDI signal, which is a mux. All of a channel's senders
//! of one essence share a source and a flow.

use super::capabilities;
use super::host::Host;
use super::resources::{Resource, TransportState};
use super::schema::{
    ApiEndpoint, Asset, AudioChannel, Binding, Body, Clock, ClockReference, Coding, Component,
    Content, Control, Device, Document, EmptyObject, Flow, Interface, Node, NodeApi, RTP_TRANSPORT,
    Receiver, ReceiverCapabilities, ReceiverSubscription, SDI_MEDIA_TYPE, Sender,
    SenderSubscription, Source, Tags,
};
use crate::connection::Connection;
use crate::endpoint::Endpoint;
use crate::plan::Plan;
use crate::state::State;
use grainline_proto::media::{Colorimetry, Sampling, Scan, Signal, VideoFormat};
use grainline_proto::wire::sdp::{Kind, Lock, Ptp};
use std::net::SocketAddrV4;
use uuid::Uuid;

/// The name of the node's one clock.
const CLOCK_NAME: &str = "clk0";
const VIDEO_MEDIA_TYPE: &str = "video/raw";
const ANCILLARY_MEDIA_TYPE: &str = "video/smpte291";

/// Returns every resource of the node as it is now, without versions.
pub fn describe(plan: &Plan, state: &State, host: &Host) -> Vec<Resource> {
    let describer = Describer {
        plan,
        state,
        host,
        address: host.public_address(plan.http.listen),
        device_id: Uuid::new_v5(&state.id, b"device"),
    };
    let endpoints = Endpoint::all(plan, state);
    let mut resources = vec![describer.node(), describer.device(&endpoints)];

    for endpoint in &endpoints {
        let Some(sender_index) = endpoint.sender else {
            resources.push(describer.receiver(endpoint));
            continue;
        };
        // A sender is listed only once its channel's signal is known.
        let spec = state.signals.get(&endpoint.channel.name);
        let Some(signal) = spec.and_then(|spec| spec.signal().ok()) else {
            continue;
        };

        if sender_index == 0 {
            resources.push(describer.source(endpoint, &signal));
            resources.push(describer.flow(endpoint, &signal));
        }
        resources.push(describer.sender(endpoint, &signal));
    }
    resources
}

struct Describer<'a> {
    plan: &'a Plan,
    state: &'a State,
    host: &'a Host,
    /// Where other machines reach the server.
    address: SocketAddrV4,
    device_id: Uuid,
}

impl Describer<'_> {
    fn node(&self) -> Resource {
        let endpoint = ApiEndpoint {
            host: self.plan.http.public_host(*self.address.ip()),
            port: self.address.port(),
            protocol: self.plan.http.scheme(),
        };
        let clock = Clock {
            name: CLOCK_NAME,
            reference: clock_reference(self.host.ptp()),
        };
        let names = self.plan.workers().into_iter().flatten();

        let node = Node {
            href: self.root_url(),
            api: NodeApi {
                versions: vec!["v1.3"],
                endpoints: vec![endpoint],
            },
            caps: EmptyObject {},
            services: [],
            clocks: vec![clock],
            interfaces: names.map(|name| self.interface(name)).collect(),
        };
        self.asset_resource(self.state.id, Vec::new(), Body::Node(node))
    }

    fn interface(&self, name: String) -> Interface {
        let mac = self.host.address_of(&name).mac;
        Interface {
            attached_network_device: self.host.lldp.neighbours.get(&name).cloned(),
            name,
            chassis_id: self.host.lldp.chassis_id.clone(),
            port_id: mac.map(|byte| format!("{byte:02x}")).join("-"),
        }
    }

    fn device(&self, endpoints: &[Endpoint]) -> Resource {
        let mut device = Device {
            r#type: "urn:x-nmos:device:pipeline",
            node_id: self.state.id,
            senders: Vec::new(),
            receivers: Vec::new(),
            controls: vec![Control {
                r#type: "urn:x-nmos:control:sr-ctrl/v1.1",
                href: self.connection_api(),
            }],
        };

        for endpoint in endpoints {
            match endpoint.sender {
                Some(_) => device.senders.push(endpoint.id(self.state)),
                None => device.receivers.push(endpoint.id(self.state)),
            }
        }

        // Every studio has its page, whatever else its channels do.
        let mut functions = vec!["Multiviewer"];
        let channels = &self.plan.channels;
        let senders = || channels.iter().flat_map(|own| &own.senders);
        let receivers = || channels.iter().flat_map(|own| &own.receiver);
        if senders().any(|own| !own.is_sdi()) {
            functions.push("ST 2110 sender");
        }
        if receivers().any(|own| !own.is_mux) {
            functions.push("ST 2110 receiver");
        }
        if senders().any(|own| own.is_sdi()) {
            functions.push("ST 2022-6 sender");
        }
        if receivers().any(|own| own.is_mux) {
            functions.push("ST 2022-6 receiver");
        }
        self.asset_resource(self.device_id, functions, Body::Device(device))
    }

    /// Makes the node or its device, which have the studio's name and the tags of BCP-002-02.
    fn asset_resource(&self, id: Uuid, functions: Vec<&'static str>, body: Body) -> Resource {
        let asset = Asset {
            manufacturer: ["Grainline"],
            product: ["Grainline studio"],
            instance_id: [self.state.id],
            functions,
        };
        let document = Document {
            id,
            label: self.plan.name.clone(),
            description: self.plan.name.clone(),
            tags: Tags {
                asset: Some(asset),
                ..Tags::default()
            },
            body,
        };
        Resource::new(document, None)
    }

    fn source(&self, endpoint: &Endpoint, signal: &Signal) -> Resource {
        let channels = match (endpoint.kind, signal.audio) {
            (Kind::Audio, Some(audio)) => Some(audio_channels(audio.channels)),
            _ => None,
        };
        let source = Source {
            content: self.content(endpoint, signal),
            caps: EmptyObject {},
            clock_name: CLOCK_NAME,
            channels,
        };

        let id = self.content_id(endpoint, "source");
        plain_resource(id, &endpoint.label(), Body::Source(source))
    }

    fn flow(&self, endpoint: &Endpoint, signal: &Signal) -> Resource {
        let mut flow = Flow {
            content: self.content(endpoint, signal),
            source_id: self.content_id(endpoint, "source"),
            media_type: ANCILLARY_MEDIA_TYPE.to_owned(),
            coding: None,
        };

        match (endpoint.kind, signal.format(), signal.audio) {
            _ if endpoint.is_mux() => flow.media_type = SDI_MEDIA_TYPE.to_owned(),
            (Kind::Video, Some(format), _) => {
                flow.media_type = VIDEO_MEDIA_TYPE.to_owned();
                flow.coding = Some(video_coding(&format));
            }
            (Kind::Audio, _, Some(audio)) => {
                // All of a channel's senders have the same settings for audio.
                let senders = &endpoint.channel.senders;
                let sent = senders
                    .first()
                    .map_or(audio, |sender| sender.spec.flows.audio_format(audio));
                flow.media_type = format!("audio/{}", sent.encoding());
                flow.coding = Some(Coding::Audio {
                    sample_rate: audio.clock().into(),
                    bit_depth: sent.as_pcm().bits.into(),
                });
            }
            _ => {}
        }

        let id = self.content_id(endpoint, "flow");
        plain_resource(id, &endpoint.label(), Body::Flow(flow))
    }

    fn sender(&self, endpoint: &Endpoint, signal: &Signal) -> Resource {
        let id = endpoint.id(self.state);
        let connection = endpoint.connection(self.state);
        let active = self.is_active(endpoint, &connection);

        // A multicast sender has no one receiver to name.
        let mut destinations = connection.legs.iter().map(|leg| leg.destination);
        let is_multicast = destinations.any(|destination| destination.ip().is_multicast());
        let receiver_id = if active && !is_multicast {
            connection.peer
        } else {
            None
        };

        let sender = Sender {
            binding: self.binding(endpoint),
            flow_id: self.content_id(endpoint, "flow"),
            manifest_href: format!("{}single/senders/{id}/transportfile", self.connection_api()),
            subscription: SenderSubscription {
                receiver_id,
                active,
            },
        };
        let transport = TransportState {
            connection,
            signal: Some(signal.to_string()),
            fec: endpoint.fec(),
            grandmaster: self.host.ptp().and_then(Ptp::grandmaster),
        };
        self.endpoint_resource(endpoint, Body::Sender(sender), transport)
    }

    fn receiver(&self, endpoint: &Endpoint) -> Resource {
        let connection = endpoint.connection(self.state);
        let active = self.is_active(endpoint, &connection);
        let caps = ReceiverCapabilities {
            media_types: capabilities::media_types(endpoint),
            constraint_sets: capabilities::constraint_sets(endpoint),
            version: String::new(),
        };

        let receiver = Receiver {
            binding: self.binding(endpoint),
            format: format_urn(endpoint),
            caps,
            subscription: ReceiverSubscription {
                sender_id: if active { connection.peer } else { None },
                active,
            },
        };
        let transport = TransportState {
            connection,
            signal: None,
            fec: None,
            grandmaster: None,
        };
        self.endpoint_resource(endpoint, Body::Receiver(receiver), transport)
    }

    fn endpoint_resource(
        &self,
        endpoint: &Endpoint,
        body: Body,
        transport: TransportState,
    ) -> Resource {
        let document = Document {
            id: endpoint.id(self.state),
            label: endpoint.label(),
            description: endpoint.label(),
            tags: Tags {
                group_hint: vec![format!("{}:{}", endpoint.key(), endpoint.essence_name())],
                asset: None,
            },
            body,
        };
        Resource::new(document, Some(transport))
    }

    fn connection_api(&self) -> String {
        format!("{}x-nmos/connection/v1.1/", self.root_url())
    }

    fn root_url(&self) -> String {
        let http = &self.plan.http;
        let host = http.public_host(*self.address.ip());
        format!("{}://{host}:{}/", http.scheme(), self.address.port())
    }

    /// Derives the id of a source or a flow, so that it is the same in every run.
    fn content_id(&self, endpoint: &Endpoint, type_name: &str) -> Uuid {
        let channel = &endpoint.channel.name;
        let name = format!("{channel}/{type_name}/{}", endpoint.essence_name());
        Uuid::new_v5(&self.state.id, name.as_bytes())
    }

    fn content(&self, endpoint: &Endpoint, signal: &Signal) -> Content {
        Content {
            device_id: self.device_id,
            parents: [],
            format: format_urn(endpoint),
            grain_rate: signal.rate.into(),
        }
    }

    fn binding(&self, endpoint: &Endpoint) -> Binding {
        Binding {
            device_id: self.device_id,
            transport: RTP_TRANSPORT,
            interface_bindings: endpoint.interfaces().to_vec(),
        }
    }

    fn is_active(&self, endpoint: &Endpoint, connection: &Connection) -> bool {
        connection.enabled && !self.state.stopped.contains(&endpoint.channel.name)
    }
}

/// Makes a resource that has no tags, and whose version follows its document alone.
fn plain_resource(id: Uuid, label: &str, body: Body) -> Resource {
    let document = Document {
        id,
        label: label.to_owned(),
        description: label.to_owned(),
        tags: Tags::default(),
        body,
    };
    Resource::new(document, None)
}

fn format_urn(endpoint: &Endpoint) -> &'static str {
    match endpoint.kind {
        _ if endpoint.is_mux() => "urn:x-nmos:format:mux",
        Kind::Video => "urn:x-nmos:format:video",
        Kind::Audio => "urn:x-nmos:format:audio",
        Kind::Ancillary => "urn:x-nmos:format:data",
    }
}

fn clock_reference(ptp: Option<&Ptp>) -> ClockReference {
    if let Some(ptp) = ptp
        && let Some(grandmaster) = ptp.grandmaster()
    {
        ClockReference::Ptp {
            traceable: false,
            version: "IEEE1588-2008",
            gmid: grandmaster.to_lowercase(),
            locked: matches!(ptp.lock, Lock::Locked | Lock::Grandmaster),
        }
    } else {
        ClockReference::Internal
    }
}

/// Two channels go as a stereo pair, and one as mono, as their SDP says.
fn audio_channels(count: usize) -> Vec<AudioChannel> {
    let symbols: &[&str] = match count {
        1 => &["M1"],
        2 => &["L", "R"],
        _ => &[],
    };
    (0..count)
        .map(|index| AudioChannel {
            label: format!("Channel {}", index + 1),
            symbol: symbols.get(index).copied(),
        })
        .collect()
}

fn video_coding(format: &VideoFormat) -> Coding {
    Coding::Video {
        frame_width: format.width,
        frame_height: format.height,
        interlace_mode: match format.scan {
            Scan::Progressive => "progressive",
            Scan::Interlaced => "interlaced_tff",
            Scan::Segmented => "interlaced_psf",
        },
        colorspace: match format.colorimetry {
            Colorimetry::Bt601 => "BT601",
            Colorimetry::Bt709 => "BT709",
            Colorimetry::Bt2020 => "BT2020",
            Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg => "BT2100",
        },
        transfer_characteristic: match format.colorimetry {
            Colorimetry::Bt601 | Colorimetry::Bt709 | Colorimetry::Bt2020 => "SDR",
            Colorimetry::Bt2100Pq => "PQ",
            Colorimetry::Bt2100Hlg => "HLG",
        },
        components: components(format),
    }
}

fn components(format: &VideoFormat) -> Vec<Component> {
    let full = |name| Component {
        name,
        width: format.width,
        height: format.height,
        bit_depth: format.depth.into(),
    };
    let block = format.sampling.block();
    let subsampled = |name| Component {
        width: format.width.div_ceil(block.columns as u32),
        height: format.height / block.rows as u32,
        ..full(name)
    };

    if format.sampling == Sampling::Rgb {
        vec![full("R"), full("G"), full("B")]
    } else {
        vec![full("Y"), subsampled("Cb"), subsampled("Cr")]
    }
}
