//! A sender or a receiver as IS-05 sees it, and the parameters that are staged for it.

use super::activation::IMMEDIATE;
use super::fec::LegFec;
use super::host::Host;
use super::parameters::LegParameters;
use crate::connection::{Activation, Connection, Leg};
use crate::endpoint::Endpoint;
use crate::plan::Plan;
use crate::state::State;
use grainline_proto::media::TaiTime;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::net::Ipv4Addr;
use uuid::Uuid;

/// The media type of an SDP, which is the only type of transport file.
pub const SDP_MEDIA_TYPE: &str = "application/sdp";

/// Which end of a connection something is. It deserializes from its part of an IS-05 path.
#[derive(Clone, Copy, PartialEq, Deserialize)]
pub enum Role {
    /// It sends.
    #[serde(rename = "senders")]
    Sender,
    /// It receives.
    #[serde(rename = "receivers")]
    Receiver,
}

/// One essence of a sender or a receiver, which IS-05 connects on its own.
pub struct Connectable<'a> {
    /// Its id, which is the same in IS-04.
    pub id: Uuid,
    /// The channel, stream and essence that it stands for.
    pub endpoint: Endpoint<'a>,
    /// The address of each leg's NIC.
    pub addresses: Vec<Ipv4Addr>,
}

/// The parameters that will take effect at a sender's or receiver's next activation.
#[derive(Clone)]
pub struct Staged {
    /// Everything but the legs, for which this holds only what was last active.
    pub connection: Connection,
    /// The parameters of each leg.
    pub legs: Vec<LegParameters>,
    /// When they are to take effect, if an activation has been asked for.
    pub due: Option<TaiTime>,
}

impl Staged {
    /// Returns whether they are to take effect at once.
    pub fn is_immediate(&self) -> bool {
        self.connection.activation.mode.as_deref() == Some(IMMEDIATE)
    }
}

/// The body of IS-05's `staged` and `active` resources.
#[derive(Serialize)]
pub struct StagedDocument {
    #[serde(flatten)]
    peer: Peer,
    master_enable: bool,
    activation: Activation,
    transport_params: Vec<LegDocument>,
    /// Only a receiver has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    transport_file: Option<TransportFile>,
}

#[derive(Serialize)]
struct LegDocument {
    #[serde(flatten)]
    rtp: LegParameters,
    #[serde(flatten)]
    fec: Option<Map<String, Value>>,
}

/// The other end of a connection, under the key that says which end that is.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Peer {
    ReceiverId(Option<Uuid>),
    SenderId(Option<Uuid>),
}

#[derive(Serialize)]
struct TransportFile {
    data: Option<String>,
    r#type: Option<&'static str>,
}

impl<'a> Connectable<'a> {
    /// Returns every sender and receiver of the studio.
    pub fn all(plan: &'a Plan, state: &State, host: &Host) -> impl Iterator<Item = Self> {
        Endpoint::all(plan, state).into_iter().map(|endpoint| {
            let interfaces = endpoint.interfaces().iter();
            Self {
                id: endpoint.id(state),
                endpoint,
                addresses: interfaces.map(|name| host.address_of(name).ip).collect(),
            }
        })
    }

    /// Returns whether it is a sender or a receiver.
    pub fn role(&self) -> Role {
        match self.endpoint.sender {
            Some(_) => Role::Sender,
            None => Role::Receiver,
        }
    }

    /// Describes each of its legs in IS-05's terms.
    pub fn parameters(&self, legs: &[Leg]) -> Vec<LegParameters> {
        let describe = |(leg, &own)| match self.role() {
            Role::Sender => LegParameters::of_sender(leg, own),
            Role::Receiver => LegParameters::of_receiver(leg, own),
        };
        legs.iter().zip(&self.addresses).map(describe).collect()
    }

    /// Returns the body of its `constraints` resource, which has an item for each leg.
    pub fn constraints(&self) -> Vec<Value> {
        let legs = self.parameters(&self.endpoint.configured().legs);
        let of_leg = |(index, leg): (usize, &LegParameters)| {
            let mut all = leg.constraints(self.addresses[index]);
            let of_fec = self.fec(index, leg).map(|fec| fec.constraints());
            for (name, constraint) in of_fec.into_iter().flatten() {
                all[name] = constraint;
            }
            all
        };
        legs.iter().enumerate().map(of_leg).collect()
    }

    /// Returns the FEC that the leg at `index` has with these parameters, if any is sent.
    pub(super) fn fec(&self, index: usize, leg: &LegParameters) -> Option<LegFec> {
        let matrix = self.endpoint.fec()?;
        let configured = self.endpoint.configured().legs[index];
        Some(LegFec {
            matrix,
            destination: leg.resolve(&configured, self.addresses[index]).destination,
        })
    }

    /// Returns staged parameters that equal a connection, with no activation asked for.
    pub fn stage(&self, connection: Connection) -> Staged {
        Staged {
            legs: self.parameters(&connection.legs),
            connection: Connection {
                activation: Activation::default(),
                ..connection
            },
            due: None,
        }
    }

    /// Returns the connection that staged parameters stand for, with each `auto` resolved.
    pub fn resolve(&self, staged: &Staged) -> Connection {
        let configured = self.endpoint.configured().legs;
        let legs = staged.legs.iter().zip(&configured).zip(&self.addresses);
        let legs = legs.map(|((leg, configured), &own)| leg.resolve(configured, own));

        Connection {
            legs: legs.collect(),
            ..staged.connection.clone()
        }
    }

    /// Returns the body of its `staged` resource.
    pub fn staged_document(&self, staged: Staged) -> StagedDocument {
        self.document(staged.connection, staged.legs, LegFec::staged)
    }

    /// Returns the body of its `active` resource. It shows as off while its channel is stopped.
    pub fn active_document(&self, state: &State) -> StagedDocument {
        let mut connection = self.endpoint.connection(state);
        if state.stopped.contains(&self.endpoint.channel.name) {
            connection.enabled = false;
        }

        let legs = self.parameters(&connection.legs);
        self.document(connection, legs, LegFec::active)
    }

    fn document(
        &self,
        connection: Connection,
        legs: Vec<LegParameters>,
        show_fec: fn(&LegFec) -> Map<String, Value>,
    ) -> StagedDocument {
        let of_leg = |(index, rtp)| LegDocument {
            fec: self.fec(index, &rtp).as_ref().map(show_fec),
            rtp,
        };

        StagedDocument {
            peer: match self.role() {
                Role::Sender => Peer::ReceiverId(connection.peer),
                Role::Receiver => Peer::SenderId(connection.peer),
            },
            master_enable: connection.enabled,
            activation: connection.activation,
            transport_params: legs.into_iter().enumerate().map(of_leg).collect(),
            transport_file: match self.role() {
                Role::Sender => None,
                Role::Receiver => Some(TransportFile {
                    r#type: connection.sdp.as_ref().map(|_| SDP_MEDIA_TYPE),
                    data: connection.sdp,
                }),
            },
        }
    }
}
