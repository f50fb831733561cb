//! Each essence of each sender and receiver, and where it is connected.

use super::plan::{Channel, Plan};
use super::store::State;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::{
    Ancillary, Audio, Description, Flow, Kind, Pace, Path, Transport, Video,
};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};
use uuid::Uuid;

/// One path of a connection.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    pub enabled: bool,
    /// For a receiver, 0.0.0.0 is its interface's own address.
    pub destination: SocketAddrV4,
    /// The only sender that a receiver takes.
    pub source: Option<Ipv4Addr>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    pub mode: Option<String>,
    pub requested_time: Option<String>,
    pub activation_time: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Connection {
    pub enabled: bool,
    /// The NMOS sender or receiver at the other end.
    pub peer: Option<Uuid>,
    pub legs: Vec<Leg>,
    /// A receiver's.
    pub sdp: Option<String>,
    pub activation: Activation,
    /// What the channel file said when this was made. If that changes, the file wins.
    pub configured: Uuid,
}

#[derive(Clone, Copy)]
pub struct Endpoint<'a> {
    pub channel: &'a Channel,
    /// Which of the channel's senders, or else its receiver.
    pub sender: Option<usize>,
    pub kind: Kind,
}

/// The legs that an SDP gives one essence, if it has that.
pub fn legs_of(description: &Description, kind: Kind, count: usize) -> Option<Vec<Leg>> {
    let paths = &description
        .transports()
        .find(|flow| flow.0 == kind)?
        .1
        .paths;
    let leg = |index: usize| {
        let path = paths.get(index).unwrap_or(&paths[0]);
        Leg {
            enabled: index < paths.len(),
            destination: path.destination,
            source: path.sources.first().copied(),
        }
    };
    Some((0..count).map(leg).collect())
}

impl<'a> Endpoint<'a> {
    pub fn of(channel: &'a Channel, sender: Option<usize>) -> [Self; 3] {
        Kind::ALL.map(|kind| Self {
            channel,
            sender,
            kind,
        })
    }

    /// Senders are listed for the essences that their channel is known to have.
    pub fn all(plan: &'a Plan, state: &State) -> Vec<Self> {
        let of_channel = |channel: &'a Channel| {
            let signal = state
                .signals
                .get(&channel.name)
                .and_then(|spec| spec.signal().ok());
            let has = move |kind: Kind| {
                signal.is_some_and(|signal| {
                    [
                        signal.video.is_some(),
                        signal.audio.is_some(),
                        signal.ancillary,
                    ][kind as usize]
                })
            };
            let senders = (0..channel.senders.len())
                .flat_map(|index| Self::of(channel, Some(index)))
                .filter(move |endpoint| has(endpoint.kind));
            channel
                .receiver
                .iter()
                .flat_map(|_| Self::of(channel, None))
                .chain(senders)
        };
        plan.channels.iter().flat_map(of_channel).collect()
    }

    /// Of the stream that all three essences share.
    pub fn key(&self) -> String {
        self.sender.map_or_else(
            || format!("{}.receiver", self.channel.name),
            |index| format!("{}.sender{}", self.channel.name, index + 1),
        )
    }

    pub fn id(&self, state: &State) -> Uuid {
        Uuid::new_v5(
            &state.id,
            format!("{}/{}", self.key(), self.kind.name()).as_bytes(),
        )
    }

    pub fn interfaces(&self) -> &'a [String] {
        self.sender
            .map(|index| &self.channel.senders[index].interfaces)
            .or(self
                .channel
                .receiver
                .as_ref()
                .map(|receiver| &receiver.interfaces))
            .map_or(&[], Vec::as_slice)
    }

    /// As the channel file has it.
    pub fn configured(&self) -> Connection {
        let port = |first: u16| first.saturating_add(2 * self.kind as u16);
        let sdp = self
            .channel
            .receiver
            .as_ref()
            .and_then(|receiver| receiver.sdp.clone())
            .filter(|_| self.sender.is_none());
        let legs = match self.sender {
            Some(index) => Some(
                self.channel.senders[index]
                    .to
                    .iter()
                    .map(|to| Leg {
                        enabled: true,
                        destination: SocketAddrV4::new(*to.ip(), port(to.port())),
                        source: None,
                    })
                    .collect(),
            ),
            None => sdp.as_deref().and_then(|text| {
                legs_of(
                    &Description::read(text).ok()?.description,
                    self.kind,
                    self.interfaces().len(),
                )
            }),
        };
        let idle = vec![
            Leg {
                enabled: true,
                destination: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port(5004)),
                source: None
            };
            self.interfaces().len()
        ];
        let (enabled, sdp, legs) = (
            legs.is_some(),
            sdp.filter(|_| legs.is_some()),
            legs.unwrap_or(idle),
        );
        let configured = Uuid::new_v5(
            &Uuid::NAMESPACE_OID,
            &serde_json::to_vec(&(&legs, &sdp, self.interfaces())).unwrap_or_default(),
        );
        Connection {
            enabled,
            legs,
            sdp,
            configured,
            ..Connection::default()
        }
    }

    pub fn connection(&self, state: &State) -> Connection {
        let usual = self.configured();
        state
            .connections
            .get(&self.id(state))
            .filter(|saved| {
                saved.configured == usual.configured && saved.legs.len() == usual.legs.len()
            })
            .cloned()
            .unwrap_or(usual)
    }
}

/// What a port worker is to do for one sender or receiver.
#[derive(Clone, PartialEq)]
pub struct Duty {
    pub bus: String,
    pub interfaces: Vec<String>,
    /// A sender's pacing and largest packet.
    pub sending: Option<(Pace, usize)>,
    /// For each essence that is on: its paths, and a receiver's SDP.
    pub flows: [Option<(Vec<Path>, Option<String>)>; 3],
}

impl Duty {
    pub fn of(
        endpoints: [Endpoint; 3],
        plan: &Plan,
        connection: impl Fn(&Endpoint) -> Connection,
    ) -> Self {
        let (first, connections) = (endpoints[0], endpoints.each_ref().map(connection));
        let is_on = |connection: &Connection| {
            connection.enabled && connection.legs.iter().any(|leg| leg.enabled)
        };
        // A path is used if any essence has it on.
        let used = |leg: usize| {
            connections
                .iter()
                .any(|connection| is_on(connection) && connection.legs[leg].enabled)
        };
        let interfaces = first
            .interfaces()
            .iter()
            .enumerate()
            .filter(|entry| used(entry.0))
            .map(|entry| entry.1.clone())
            .collect();
        let path = |leg: &Leg| Path {
            destination: leg.destination,
            sources: Vec::from_iter(leg.source),
        };
        let flows = connections.each_ref().map(|own| {
            is_on(own).then(|| {
                (
                    own.legs
                        .iter()
                        .filter(|leg| leg.enabled)
                        .map(path)
                        .collect(),
                    own.sdp.clone(),
                )
            })
        });
        let sending = first.sender.map(|index| {
            (
                first.channel.senders[index].pacing.pace(),
                plan.network.max_udp,
            )
        });
        Self {
            bus: if sending.is_some() {
                first.channel.name.clone()
            } else {
                first.channel.received_bus()
            },
            interfaces,
            sending,
            flows,
        }
    }

    fn transport(&self, kind: Kind) -> Option<Transport> {
        self.flows[kind as usize].as_ref().map(|flow| Transport {
            paths: flow.0.clone(),
            ..Transport::along(&[])
        })
    }

    pub fn to_send(&self, signal: &Signal) -> Description {
        let video = signal
            .video
            .zip(self.sending)
            .map(|(video, (pace, max_udp))| Video {
                pace: Some(pace),
                max_udp,
                ..Video::of(video.format)
            });
        let ancillary = signal.ancillary.then_some(Ancillary {
            rate: Some(signal.rate),
        });
        Description {
            video: self
                .transport(Kind::Video)
                .zip(video)
                .map(|(transport, essence)| Flow { transport, essence }),
            audio: self
                .transport(Kind::Audio)
                .zip(signal.audio)
                .map(|(transport, format)| Flow {
                    transport,
                    essence: Audio::of(format),
                }),
            ancillary: self
                .transport(Kind::Ancillary)
                .zip(ancillary)
                .map(|(transport, essence)| Flow { transport, essence }),
            skew: None,
        }
    }

    /// Each essence is as its own SDP has it, at the addresses of its legs.
    pub fn to_receive(&self) -> Description {
        fn moved<E>(
            duty: &Duty,
            kind: Kind,
            pick: fn(Description) -> Option<Flow<E>>,
        ) -> Option<Flow<E>> {
            let (paths, sdp) = duty.flows[kind as usize].as_ref()?;
            let flow = pick(Description::read(sdp.as_ref()?).ok()?.description)?;
            Some(Flow {
                transport: Transport {
                    paths: paths.clone(),
                    ..flow.transport
                },
                essence: flow.essence,
            })
        }
        Description {
            video: moved(self, Kind::Video, |read| read.video),
            audio: moved(self, Kind::Audio, |read| read.audio),
            ancillary: moved(self, Kind::Ancillary, |read| read.ancillary),
            skew: None,
        }
    }
}
