//! The node and what it has, as IS-04 describes them.

use super::{now, rational, stamp};
use crate::studio::endpoint::Endpoint;
use crate::studio::web::Studio;
use grainline_proto::media::{Colorimetry, Sampling, Scan, Signal, TaiTime, TimeSpan, VideoSignal};
use grainline_proto::wire::sdp::{Kind, Lock};
use serde_json::{Value, json};
use std::net::{Ipv4Addr, SocketAddrV4};
use uuid::Uuid;

/// Each type, its place in the Node API, and its record in DNS-SD.
pub const TYPES: [(&str, &str, &str); 6] = [
    ("node", "self", "ver_slf"),
    ("device", "devices", "ver_dvc"),
    ("source", "sources", "ver_src"),
    ("flow", "flows", "ver_flw"),
    ("sender", "senders", "ver_snd"),
    ("receiver", "receivers", "ver_rcv"),
];
const FORMATS: [&str; 3] = [
    "urn:x-nmos:format:video",
    "urn:x-nmos:format:audio",
    "urn:x-nmos:format:data",
];

#[derive(Clone)]
pub struct Resource {
    /// Its place in [`TYPES`].
    pub kind: usize,
    pub id: Uuid,
    pub version: TaiTime,
    body: Value,
    /// What else raises its version when it changes.
    hidden: Value,
}

impl Resource {
    fn new(kind: usize, id: Uuid, label: &str, own: Value) -> Self {
        let body = merged(
            json!({"id": id, "label": label, "description": label, "tags": {}}),
            own,
        );
        Self {
            kind,
            id,
            version: TaiTime::EPOCH,
            body,
            hidden: Value::Null,
        }
    }

    pub fn json(&self) -> Value {
        merged(self.body.clone(), json!({"version": stamp(self.version)}))
    }
}

fn merged(mut object: Value, mut more: Value) -> Value {
    object
        .as_object_mut()
        .zip(more.as_object_mut())
        .into_iter()
        .for_each(|(object, more)| object.append(more));
    object
}

/// Where others reach the server.
pub fn public_address(studio: &Studio) -> SocketAddrV4 {
    let (listen, mut others) = (
        studio.plan.http.listen,
        studio
            .links
            .iter()
            .flat_map(|link| &link.addresses)
            .filter(|address| !address.is_loopback()),
    );
    if listen.ip().is_unspecified() {
        SocketAddrV4::new(
            others.next().copied().unwrap_or(Ipv4Addr::LOCALHOST),
            listen.port(),
        )
    } else {
        listen
    }
}

/// Describes everything afresh, and raises the version of whatever has changed.
pub fn refresh(studio: &mut Studio) {
    let (mut new, nmos) = (describe(studio), &mut studio.nmos);
    let mut changed = [false; 6];
    for resource in &mut new {
        let old = nmos.resources.iter().find(|old| old.id == resource.id);
        let same = old.filter(|old| (&old.body, &old.hidden) == (&resource.body, &resource.hidden));
        resource.version = same.map_or_else(
            || now().max(old.map_or(TaiTime::EPOCH, |old| old.version + TimeSpan::from_nanos(1))),
            |old| old.version,
        );
        changed[resource.kind] |= same.is_none();
    }
    nmos.resources
        .iter()
        .filter(|old| new.iter().all(|resource| resource.id != old.id))
        .for_each(|old| changed[old.kind] = true);
    nmos.changes =
        std::array::from_fn(|kind| nmos.changes[kind].wrapping_add(changed[kind].into()));
    nmos.resources = new;
}

fn describe(studio: &Studio) -> Vec<Resource> {
    let (Studio { plan, state, .. }, address) = (studio, public_address(studio));
    let (device, control, endpoints) = (
        Uuid::new_v5(&state.id, b"device"),
        format!("http://{address}/x-nmos/connection/v1.1/"),
        Endpoint::all(plan, state),
    );
    let ids = |sending: bool| {
        endpoints
            .iter()
            .filter(|endpoint| endpoint.sender.is_some() == sending)
            .map(|endpoint| endpoint.id(state))
            .collect::<Vec<_>>()
    };
    let controls = json!([{"type": "urn:x-nmos:control:sr-ctrl/v1.1", "href": control}]);
    let own = json!({"type": "urn:x-nmos:device:pipeline", "node_id": state.id, "senders": ids(true), "receivers": ids(false), "controls": controls});
    let mut all = vec![
        Resource::new(0, state.id, &plan.name, node(studio, address)),
        Resource::new(1, device, &plan.name, own),
    ];
    for endpoint in &endpoints {
        let (id, channel, kind, connection) = (
            endpoint.id(state),
            endpoint.channel,
            endpoint.kind,
            endpoint.connection(state),
        );
        let (label, active) = (
            format!("{} {}", channel.label, kind.name()),
            connection.enabled && !state.stopped.contains(&channel.name),
        );
        let (tags, peer) = (
            json!({"urn:x-nmos:tag:grouphint/v1.0": [format!("{}:{}", endpoint.key(), kind.name())]}),
            connection.peer.filter(|_| active),
        );
        let common = json!({"device_id": device, "transport": "urn:x-nmos:transport:rtp", "interface_bindings": endpoint.interfaces(), "tags": tags});
        let signal = state
            .signals
            .get(&channel.name)
            .and_then(|spec| spec.signal().ok())
            .filter(|_| endpoint.sender.is_some());
        let resource = if let Some(signal) = signal {
            let [source, flow] = ["source", "flow"].map(|what| {
                Uuid::new_v5(
                    &state.id,
                    format!("{}/{what}/{}", channel.name, kind.name()).as_bytes(),
                )
            });
            if endpoint.sender == Some(0) {
                let shared = json!({"device_id": device, "parents": [], "format": FORMATS[kind as usize], "grain_rate": rational(signal.rate)});
                let channels: Vec<_> = (1..=signal.audio.map_or(0, |audio| audio.channels))
                    .map(|number| json!({"label": format!("Channel {number}")}))
                    .collect();
                let sound = if kind == Kind::Audio {
                    json!({"channels": stereo(channels)})
                } else {
                    json!({})
                };
                all.push(Resource::new(
                    2,
                    source,
                    &label,
                    merged(
                        merged(shared.clone(), json!({"caps": {}, "clock_name": "clk0"})),
                        sound,
                    ),
                ));
                all.push(Resource::new(
                    3,
                    flow,
                    &label,
                    merged(
                        merged(shared, json!({"source_id": source})),
                        essence(kind, &signal),
                    ),
                ));
            }
            let unicast = connection
                .legs
                .iter()
                .all(|leg| !leg.destination.ip().is_multicast());
            let subscription = json!({"receiver_id": peer.filter(|_| unicast), "active": active});
            Resource::new(
                4,
                id,
                &label,
                merged(
                    common,
                    json!({"flow_id": flow, "manifest_href": format!("{control}single/senders/{id}/transportfile"), "subscription": subscription}),
                ),
            )
        } else {
            let types = [
                &["video/raw"][..],
                &["audio/L24", "audio/L16"],
                &["video/smpte291"],
            ][kind as usize];
            Resource::new(
                5,
                id,
                &label,
                merged(
                    common,
                    json!({"format": FORMATS[kind as usize], "caps": {"media_types": types}, "subscription": {"sender_id": peer, "active": active}}),
                ),
            )
        };
        // A sender's SDP changes with its signal and the grandmaster too.
        let clock = studio.clock.as_ref().ok().and_then(|ptp| ptp.grandmaster());
        all.push(Resource {
            hidden: json!([connection, signal.map(|signal| (signal.to_string(), clock))]),
            ..resource
        });
    }
    all.sort_by_key(|resource| resource.kind);
    all
}

/// Two channels go as a stereo pair, and one as mono, as their SDP says.
fn stereo(mut channels: Vec<Value>) -> Vec<Value> {
    let symbols = [&["M1"][..], &["L", "R"]]
        .get(channels.len().wrapping_sub(1))
        .copied()
        .unwrap_or_default();
    channels
        .iter_mut()
        .zip(symbols)
        .for_each(|(channel, symbol)| channel["symbol"] = json!(symbol));
    channels
}

fn node(studio: &Studio, address: SocketAddrV4) -> Value {
    let ptp = studio.clock.as_ref().ok().and_then(|ptp| {
        Some((
            ptp.grandmaster()?.to_lowercase(),
            ptp.lock != Lock::Acquiring,
        ))
    });
    let clock = ptp.map_or(json!({"name": "clk0", "ref_type": "internal"}), |(grandmaster, locked)| {
        json!({"name": "clk0", "ref_type": "ptp", "traceable": false, "version": "IEEE1588-2008", "gmid": grandmaster, "locked": locked})
    });
    let interfaces = studio.plan.workers().concat().into_iter().map(|name| {
        let mac = studio.origin(std::slice::from_ref(&name), 0).sources[0]
            .mac
            .map(|byte| format!("{byte:02x}"))
            .join("-");
        json!({"name": name, "chassis_id": null, "port_id": mac})
    });
    let endpoint = json!({"host": address.ip(), "port": address.port(), "protocol": "http"});
    json!({
        "href": format!("http://{address}/"), "api": {"versions": ["v1.3"], "endpoints": [endpoint]}, "caps": {}, "services": [],
        "clocks": [clock], "interfaces": Value::from_iter(interfaces),
    })
}

fn essence(kind: Kind, signal: &Signal) -> Value {
    match (kind, signal.video, signal.audio) {
        (Kind::Video, Some(VideoSignal { format, .. }), _) => {
            let (names, block) = (
                if format.sampling == Sampling::Rgb {
                    ["R", "G", "B"]
                } else {
                    ["Y", "Cb", "Cr"]
                },
                format.sampling.block(),
            );
            let component = |(index, name)| {
                let (across, down) = if index == 0 {
                    (1, 1)
                } else {
                    (block.columns as u32, block.rows as u32)
                };
                json!({"name": name, "width": format.width.div_ceil(across), "height": format.height / down, "bit_depth": format.depth})
            };
            let (space, transfer) = match format.colorimetry {
                Colorimetry::Bt601 => ("BT601", "SDR"),
                Colorimetry::Bt709 => ("BT709", "SDR"),
                Colorimetry::Bt2020 => ("BT2020", "SDR"),
                Colorimetry::Bt2100Pq => ("BT2100", "PQ"),
                Colorimetry::Bt2100Hlg => ("BT2100", "HLG"),
            };
            let scan = match format.scan {
                Scan::Progressive => "progressive",
                Scan::Interlaced => "interlaced_tff",
                Scan::Segmented => "interlaced_psf",
            };
            json!({
                "media_type": "video/raw", "frame_width": format.width, "frame_height": format.height, "interlace_mode": scan, "colorspace": space,
                "transfer_characteristic": transfer, "components": Value::from_iter(names.into_iter().enumerate().map(component)),
            })
        }
        (Kind::Audio, _, Some(audio)) => {
            json!({"media_type": format!("audio/L{}", audio.bits), "sample_rate": rational(audio.clock()), "bit_depth": audio.bits})
        }
        _ => json!({"media_type": "video/smpte291"}),
    }
}
