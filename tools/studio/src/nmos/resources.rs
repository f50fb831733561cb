//! The node's IS-04 resources, and the versions that tell others when one has changed.

use super::schema::{Body, Document, ReceiverCapabilities};
use super::time::{now, timestamp};
use crate::connection::Connection;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::sdp::Matrix;
use serde::{Serialize, Serializer};
use std::collections::{BTreeMap, BTreeSet};
use uuid::Uuid;

/// A type of resource. Each sorts after those to which it refers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ResourceType {
    /// The studio as a host on the network.
    Node,
    /// A group of senders and receivers.
    Device,
    /// The origin of a flow.
    Source,
    /// One essence in one format.
    Flow,
    /// What puts a flow on the network.
    Sender,
    /// What takes a flow from the network.
    Receiver,
}

impl ResourceType {
    /// Every type, in order.
    pub const ALL: [Self; 6] = [
        Self::Node,
        Self::Device,
        Self::Source,
        Self::Flow,
        Self::Sender,
        Self::Receiver,
    ];

    /// Returns the type's name in the Registration API.
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Device => "device",
            Self::Source => "source",
            Self::Flow => "flow",
            Self::Sender => "sender",
            Self::Receiver => "receiver",
        }
    }

    /// Returns the part of a path under which the Node API has resources of this type.
    pub fn collection(self) -> &'static str {
        match self {
            Self::Node => "self",
            Self::Device => "devices",
            Self::Source => "sources",
            Self::Flow => "flows",
            Self::Sender => "senders",
            Self::Receiver => "receivers",
        }
    }

    /// Returns the key of the DNS-SD TXT record that counts changes to resources of this type.
    pub fn txt_key(self) -> &'static str {
        match self {
            Self::Node => "ver_slf",
            Self::Device => "ver_dvc",
            Self::Source => "ver_src",
            Self::Flow => "ver_flw",
            Self::Sender => "ver_snd",
            Self::Receiver => "ver_rcv",
        }
    }
}

/// What a sender's or receiver's document does not show, but which raises its version.
///
/// A control system reads the IS-05 parameters and the SDP again only when the version rises.
#[derive(Clone, PartialEq)]
pub struct TransportState {
    /// The active connection.
    pub connection: Connection,
    /// A sender's signal in words, since its SDP changes with that.
    pub signal: Option<String>,
    /// A sender's FEC, which its parameters and its SDP state.
    pub fec: Option<Matrix>,
    /// The grandmaster that a sender's SDP names.
    pub grandmaster: Option<String>,
}

/// One resource. It serializes as IS-04 has it.
#[derive(Clone, Serialize)]
pub struct Resource {
    #[serde(flatten)]
    document: Document,
    #[serde(serialize_with = "serialize_version")]
    version: TaiTime,
    #[serde(skip)]
    transport: Option<TransportState>,
}

fn serialize_version<S: Serializer>(version: &TaiTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&timestamp(*version))
}

impl Resource {
    /// Makes a resource that has no version yet. [`Resources::replace`] gives it one.
    pub fn new(document: Document, transport: Option<TransportState>) -> Self {
        Self {
            document,
            version: TaiTime::EPOCH,
            transport,
        }
    }

    /// Returns the resource's id.
    pub fn id(&self) -> Uuid {
        self.document.id
    }

    /// Returns when the resource last changed.
    pub fn version(&self) -> TaiTime {
        self.version
    }

    /// Returns which type of resource it is.
    pub fn resource_type(&self) -> ResourceType {
        match self.document.body {
            Body::Node(_) => ResourceType::Node,
            Body::Device(_) => ResourceType::Device,
            Body::Source(_) => ResourceType::Source,
            Body::Flow(_) => ResourceType::Flow,
            Body::Sender(_) => ResourceType::Sender,
            Body::Receiver(_) => ResourceType::Receiver,
        }
    }

    fn capabilities(&self) -> Option<&ReceiverCapabilities> {
        match &self.document.body {
            Body::Receiver(receiver) => Some(&receiver.caps),
            _ => None,
        }
    }

    /// Gives a receiver's capabilities the version that they had in `old`, or else `version`.
    fn date_capabilities(&mut self, old: Option<&Self>, version: TaiTime) {
        let Body::Receiver(receiver) = &mut self.document.body else {
            return;
        };
        let caps = &mut receiver.caps;
        caps.version = match old.and_then(Self::capabilities) {
            Some(old) if old.constraint_sets == caps.constraint_sets => old.version.clone(),
            _ => timestamp(version),
        };
    }

    fn has_same_content(&self, other: &Self) -> bool {
        self.document == other.document && self.transport == other.transport
    }
}

/// How often the resources of each type have changed, modulo 256, as DNS-SD announces it.
#[derive(Clone, Default, PartialEq)]
pub struct ChangeCounts(BTreeMap<ResourceType, u8>);

impl ChangeCounts {
    /// Returns the count for one type.
    pub fn of(&self, resource_type: ResourceType) -> u8 {
        self.0.get(&resource_type).copied().unwrap_or(0)
    }

    fn count(&mut self, resource_type: ResourceType) {
        let count = self.0.entry(resource_type).or_default();
        *count = count.wrapping_add(1);
    }
}

/// All of the node's resources.
#[derive(Clone, Default)]
pub struct Resources {
    all: Vec<Resource>,
    changes: ChangeCounts,
}

impl Resources {
    /// Takes a fresh description of everything, and raises the version of whatever has changed.
    pub fn replace(&mut self, mut fresh: Vec<Resource>) {
        fresh.sort_by_key(Resource::resource_type);
        let mut changed_types = BTreeSet::new();
        let now = now();

        for resource in &mut fresh {
            let old = self.get(resource.id());
            // A version must rise even if the clock has been stepped back.
            let previous = old.map_or(TaiTime::EPOCH, Resource::version);
            let raised = now.max(previous + TimeSpan::from_nanos(1));
            resource.date_capabilities(old, raised);

            match old {
                Some(old) if old.has_same_content(resource) => resource.version = old.version,
                _ => {
                    resource.version = raised;
                    changed_types.insert(resource.resource_type());
                }
            }
        }

        for old in &self.all {
            let is_gone = fresh.iter().all(|resource| resource.id() != old.id());
            if is_gone {
                changed_types.insert(old.resource_type());
            }
        }

        for resource_type in changed_types {
            self.changes.count(resource_type);
        }
        self.all = fresh;
    }

    /// Returns every resource, each after those to which it refers.
    pub fn iter(&self) -> impl Iterator<Item = &Resource> {
        self.all.iter()
    }

    /// Returns the resources of one type.
    pub fn of_type(&self, wanted: ResourceType) -> impl Iterator<Item = &Resource> {
        self.iter()
            .filter(move |resource| resource.resource_type() == wanted)
    }

    /// Returns the resource that has this id.
    pub fn get(&self, id: Uuid) -> Option<&Resource> {
        self.iter().find(|resource| resource.id() == id)
    }

    /// Returns how often the resources of each type have changed.
    pub fn changes(&self) -> &ChangeCounts {
        &self.changes
    }

    /// Returns the session version for a sender's SDP: its resource's version, in milliseconds.
    pub fn sdp_version(&self, sender: Uuid) -> u64 {
        let version = self.get(sender).map_or(TaiTime::EPOCH, Resource::version);
        version.since_epoch().to_duration().as_millis() as u64
    }
}
