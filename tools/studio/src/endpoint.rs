//! Each essence of each sender and receiver, and the session settings that its connection makes.

use crate::connection::{Connection, Leg, legs_of};
use crate::plan::{Channel, Plan, Receiver, Sender};
use crate::state::State;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::{Description, Kind, Matrix, PerFlow};
use grainline_session::spec::{ReceiveSpec, Route, RouteLeg, SendSpec, StreamSpec};
use std::net::{Ipv4Addr, SocketAddrV4};
use uuid::Uuid;

/// The video's port on a receiver that has never been connected.
const IDLE_PORT: u16 = 5004;

/// One essence of a sender or a receiver: what NMOS calls a sender or a receiver.
///
/// A stream that is one SDI signal is a *mux*. Its video's endpoint stands for all of it, and the
/// other two are never listed or connected.
#[derive(Clone, Copy)]
pub struct Endpoint<'a> {
    /// The channel that it belongs to.
    pub channel: &'a Channel,
    /// Which of the channel's senders, or `None` for its receiver.
    pub sender: Option<usize>,
    /// Which essence.
    pub kind: Kind,
}

fn has_essence(signal: &Signal, kind: Kind) -> bool {
    match kind {
        Kind::Video => signal.video.is_some(),
        Kind::Audio => signal.audio.is_some(),
        Kind::Ancillary => signal.ancillary,
    }
}

impl<'a> Endpoint<'a> {
    /// The three essences of one sender or receiver.
    pub fn of(channel: &'a Channel, sender: Option<usize>) -> [Self; 3] {
        Kind::ALL.map(|kind| Self {
            channel,
            sender,
            kind,
        })
    }

    /// Every endpoint. Senders are listed for the essences that their channel is known to have.
    pub fn all(plan: &'a Plan, state: &State) -> Vec<Self> {
        let mut all = Vec::new();
        for channel in &plan.channels {
            if channel.receiver.is_some() {
                all.extend(Self::of(channel, None));
            }

            let Some(Ok(signal)) = state.signals.get(&channel.name).map(|spec| spec.signal())
            else {
                continue;
            };
            let senders =
                (0..channel.senders.len()).flat_map(|index| Self::of(channel, Some(index)));
            all.extend(senders.filter(|endpoint| has_essence(&signal, endpoint.kind)));
        }
        all.retain(Self::is_connectable);
        all
    }

    /// Whether its stream is one SDI signal, and can be nothing else.
    pub fn is_mux(&self) -> bool {
        match self.sender {
            Some(index) => self.channel.senders[index].is_sdi(),
            None => self.channel.receiver.as_ref().is_some_and(|own| own.is_mux),
        }
    }

    /// Whether it has a connection of its own, as the audio and the data of a mux have not.
    pub fn is_connectable(&self) -> bool {
        self.kind == Kind::Video || !self.is_mux()
    }

    /// The matrix of a sender that has FEC.
    pub fn fec(&self) -> Option<Matrix> {
        self.channel.senders[self.sender?].spec.flows.fec
    }

    /// The word for its essence in ids and tags.
    pub fn essence_name(&self) -> &'static str {
        if self.kind == Kind::Video && self.is_mux() {
            "mux"
        } else {
            self.kind.name()
        }
    }

    /// What NMOS calls it.
    pub fn label(&self) -> String {
        let essence = if self.is_mux() {
            "SDI"
        } else {
            self.kind.name()
        };
        format!("{} {essence}", self.channel.label)
    }

    /// The sender that has this NMOS id, if it is one of the studio's.
    pub fn sender_with_id(plan: &'a Plan, state: &State, id: Uuid) -> Option<Self> {
        let mut all = Self::all(plan, state).into_iter();
        all.find(|endpoint| endpoint.sender.is_some() && endpoint.id(state) == id)
    }

    /// What a list of sources calls a sender. It tells the senders of one channel apart.
    pub fn source_label(&self) -> String {
        let label = self.label();
        match self.sender {
            Some(index) if self.channel.senders.len() > 1 => {
                format!("{label}, sender {}", index + 1)
            }
            _ => label,
        }
    }

    /// The key of the stream that all three essences share.
    pub fn key(&self) -> String {
        stream_key(self.channel, self.sender)
    }

    /// Its NMOS id, which is the same for as long as the state and its channel's name are.
    pub fn id(&self, state: &State) -> Uuid {
        Uuid::new_v5(
            &state.id,
            format!("{}/{}", self.key(), self.essence_name()).as_bytes(),
        )
    }

    /// The interface of each of its legs.
    pub fn interfaces(&self) -> &'a [String] {
        match (self.sender, &self.channel.receiver) {
            (Some(index), _) => &self.channel.senders[index].interfaces,
            (None, Some(receiver)) => &receiver.interfaces,
            (None, None) => &[],
        }
    }

    /// Its connection as the channel file has it.
    pub fn configured(&self) -> Connection {
        let leg_to = |destination| Leg {
            enabled: true,
            destination,
            source: None,
        };
        let leg_count = self.interfaces().len();

        let mut connection = Connection {
            enabled: self.is_connectable(),
            ..Connection::default()
        };
        if let Some(index) = self.sender {
            let addresses = &self.channel.senders[index].addresses[self.kind];
            connection.legs = addresses.iter().copied().map(leg_to).collect();
        } else if let Some(receiver) = &self.channel.receiver
            && let Some(sdp) = receiver.sdp_of(self.kind)
            && let Ok(reading) = Description::read(sdp)
            && let Some(legs) = legs_of(&reading.description, self.kind, leg_count)
        {
            connection.legs = legs;
            connection.sdp = Some(sdp.to_owned());
        } else {
            let idle =
                SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, IDLE_PORT + self.kind.port_offset());
            connection.enabled = false;
            connection.legs = vec![leg_to(idle); leg_count];
        }

        // Stored states hold this hash, so what goes into it can never change.
        let hashed = serde_json::to_vec(&(&connection.legs, &connection.sdp, self.interfaces()));
        connection.configured = Uuid::new_v5(&Uuid::NAMESPACE_OID, &hashed.unwrap_or_default());
        connection
    }

    /// Its connection now: the state's, unless the channel file has been edited since that was made.
    pub fn connection(&self, state: &State) -> Connection {
        let usual = self.configured();
        if !self.is_connectable() {
            return usual;
        }
        match state.connections.get(&self.id(state)) {
            Some(saved)
                if saved.configured == usual.configured && saved.legs.len() == usual.legs.len() =>
            {
                saved.clone()
            }
            _ => usual,
        }
    }
}

/// The key of one of a channel's senders, or with `None` of its receiver.
pub fn stream_key(channel: &Channel, sender: Option<usize>) -> String {
    match sender {
        Some(index) => format!("{}.sender{}", channel.name, index + 1),
        None => format!("{}.receiver", channel.name),
    }
}

/// The connection of each essence of one sender or receiver.
pub fn connections(channel: &Channel, sender: Option<usize>, state: &State) -> PerFlow<Connection> {
    PerFlow::from_fn(|kind| {
        Endpoint {
            channel,
            sender,
            kind,
        }
        .connection(state)
    })
}

/// The settings of a sender's session, with these connections.
pub fn send_spec(sender: &Sender, connections: &PerFlow<Connection>) -> SendSpec {
    let addresses = |kind: Kind| {
        let connection = &connections[kind];
        let address_of = |leg: &Leg| (connection.enabled && leg.enabled).then_some(leg.destination);
        connection.legs.iter().map(address_of).collect()
    };

    // It keeps the interfaces of legs that are off, so that no flow restarts when one comes on.
    let mut spec = sender.spec.clone();
    spec.routes = Some(PerFlow::from_fn(addresses));
    spec.network.iface.clone_from(&sender.interfaces);
    spec
}

/// The settings of a receiver's session, with these connections.
pub fn receive_spec(receiver: &Receiver, connections: &PerFlow<Connection>) -> ReceiveSpec {
    let route = |kind: Kind| {
        let legs: Vec<RouteLeg> = connections[kind]
            .legs_in_use()
            .map(|(_, leg)| RouteLeg {
                destination: leg.destination,
                source: leg.source,
            })
            .collect();
        (!legs.is_empty()).then(|| Route {
            sdp: connections[kind].sdp.clone(),
            is_guessed: receiver.is_guess(connections[kind].sdp.as_deref()),
            legs,
        })
    };

    let mut spec = receiver.spec.clone();
    spec.stream = StreamSpec::Routed(Box::new(PerFlow::from_fn(route)));
    spec.network.iface = interfaces_in_use(&receiver.interfaces, connections);
    spec
}

/// The interfaces of the paths that any essence uses, and no more than any one has paths.
fn interfaces_in_use(interfaces: &[String], connections: &PerFlow<Connection>) -> Vec<String> {
    let is_used = |path: usize| {
        connections
            .iter()
            .flat_map(Connection::legs_in_use)
            .any(|(index, _)| index == path)
    };
    let most_paths = connections
        .iter()
        .map(|connection| connection.legs_in_use().count())
        .max();

    let used = interfaces
        .iter()
        .enumerate()
        .filter(|(path, _)| is_used(*path));
    used.map(|(_, name)| name.clone())
        .take(most_paths.unwrap_or(0))
        .collect()
}
