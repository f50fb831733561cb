//! Where one essence of a sender or a receiver is connected, as IS-05 has it.

use grainline_proto::wire::sdp::{Description, Kind};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};
use uuid::Uuid;

/// One path of a connection.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    /// Whether this path is in use.
    pub enabled: bool,
    /// Where the packets go. For a receiver, 0.0.0.0 is its interface's own address.
    pub destination: SocketAddrV4,
    /// The only sender that a receiver takes.
    pub source: Option<Ipv4Addr>,
}

impl Leg {
    /// Whether a receiver's leg takes packets that are sent to this address.
    pub fn receives(&self, address: SocketAddrV4) -> bool {
        let is_own = self.destination.ip().is_unspecified() && !address.ip().is_multicast();
        self.destination == address || (is_own && self.destination.port() == address.port())
    }
}

/// How and when a connection was made active, in the words of IS-05.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    /// At once, or at an absolute or a relative time.
    pub mode: Option<String>,
    /// The time that was asked for.
    pub requested_time: Option<String>,
    /// The time at which it took effect, or will.
    pub activation_time: Option<String>,
}

/// The active parameters of one endpoint.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Connection {
    /// IS-05's `master_enable`.
    pub enabled: bool,
    /// The NMOS sender or receiver at the other end.
    pub peer: Option<Uuid>,
    /// One for each of the endpoint's interfaces.
    pub legs: Vec<Leg>,
    /// The SDP that says what a receiver receives.
    pub sdp: Option<String>,
    /// The activation that made it so.
    pub activation: Activation,
    /// A hash of what the channel file said when this was made. If that changes, the file wins.
    pub configured: Uuid,
}

impl Connection {
    /// The legs that carry packets, each with its place among all the legs.
    pub fn legs_in_use(&self) -> impl Iterator<Item = (usize, &Leg)> {
        self.legs
            .iter()
            .enumerate()
            .filter(|(_, leg)| self.enabled && leg.enabled)
    }
}

/// The `count` legs that an SDP gives one essence, if it has that essence.
pub fn legs_of(description: &Description, kind: Kind, count: usize) -> Option<Vec<Leg>> {
    let (_, transport) = description.transports().find(|(found, _)| *found == kind)?;
    let leg = |index: usize| {
        let path = transport.paths.get(index).unwrap_or(&transport.paths[0]);
        Leg {
            enabled: index < transport.paths.len(),
            destination: path.destination,
            source: path.sources.first().copied(),
        }
    };
    Some((0..count).map(leg).collect())
}
