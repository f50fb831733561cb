//! The documents of IS-04 v1.3, with the parts that this node uses.
//!
//! Each type has the name of AMWA's JSON schema for it, and each field is a key of that schema.

use crate::lldp::Neighbour;
use grainline_proto::media::Rate;
use serde::Serialize;
use uuid::Uuid;

/// The transport of every sender and receiver.
pub const RTP_TRANSPORT: &str = "urn:x-nmos:transport:rtp";
/// The media type of an SDI signal.
pub const SDI_MEDIA_TYPE: &str = "video/SMPTE2022-6";

/// A whole resource, except for its version.
#[derive(Clone, PartialEq, Serialize)]
pub struct Document {
    /// The resource's id, which stays the same from run to run.
    pub id: Uuid,
    /// The name that a control system shows.
    pub label: String,
    /// The label again, since a channel file gives nothing longer.
    pub description: String,
    /// The resource's tags.
    pub tags: Tags,
    /// The keys that depend on the type of resource.
    #[serde(flatten)]
    pub body: Body,
}

/// The tags of a resource.
#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Tags {
    /// `GROUP:ROLE`, which ties together the video, audio and ancillary data of one stream.
    #[serde(rename = "urn:x-nmos:tag:grouphint/v1.0")]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub group_hint: Vec<String>,
    /// What tells the node and its device from the plant's others.
    #[serde(flatten)]
    pub asset: Option<Asset>,
}

/// The tags of BCP-002-02. Every tag is a list, though all but the function have just one value.
#[derive(Clone, PartialEq, Serialize)]
pub struct Asset {
    /// Who makes it.
    #[serde(rename = "urn:x-nmos:tag:asset:manufacturer/v1.0")]
    pub manufacturer: [&'static str; 1],
    /// What its maker calls it.
    #[serde(rename = "urn:x-nmos:tag:asset:product/v1.0")]
    pub product: [&'static str; 1],
    /// What stands for a serial number.
    #[serde(rename = "urn:x-nmos:tag:asset:instance-id/v1.0")]
    pub instance_id: [Uuid; 1],
    /// What a device does. A node has none.
    #[serde(rename = "urn:x-nmos:tag:asset:function/v1.0")]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub functions: Vec<&'static str>,
}

/// The part of a resource that depends on its type.
#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Body {
    /// The studio as a host on the network.
    Node(Node),
    /// The node's one device.
    Device(Device),
    /// The origin of one essence of a channel.
    Source(Source),
    /// One essence of a channel, with its format.
    Flow(Flow),
    /// One essence of a channel's sender.
    Sender(Sender),
    /// One essence of a channel's receiver.
    Receiver(Receiver),
}

/// An object that the schema requires, and for which this node has no keys.
#[derive(Clone, PartialEq, Serialize)]
pub struct EmptyObject {}

/// A list that the schema requires, and for which this node has no items.
pub type EmptyList = [(); 0];

/// A rate, as an exact fraction.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Rational {
    numerator: u32,
    denominator: u32,
}

impl From<Rate> for Rational {
    fn from(rate: Rate) -> Self {
        Self {
            numerator: rate.num(),
            denominator: rate.den(),
        }
    }
}

/// A host on the network.
#[derive(Clone, PartialEq, Serialize)]
pub struct Node {
    /// The URL of the server's root.
    pub href: String,
    /// Where and how the Node API is served.
    pub api: NodeApi,
    /// The node's capabilities.
    pub caps: EmptyObject,
    /// The node's other services.
    pub services: EmptyList,
    /// The clocks to which its sources refer.
    pub clocks: Vec<Clock>,
    /// The NICs to which its senders and receivers are bound.
    pub interfaces: Vec<Interface>,
}

/// Where and how the Node API is served.
#[derive(Clone, PartialEq, Serialize)]
pub struct NodeApi {
    /// The versions of IS-04 that are served.
    pub versions: Vec<&'static str>,
    /// The addresses at which they are served.
    pub endpoints: Vec<ApiEndpoint>,
}

/// One address of the Node API.
#[derive(Clone, PartialEq, Serialize)]
pub struct ApiEndpoint {
    /// The server's IP address, or its name.
    pub host: String,
    /// The server's TCP port.
    pub port: u16,
    /// The scheme of its URLs.
    pub protocol: &'static str,
}

/// A clock of the node.
#[derive(Clone, PartialEq, Serialize)]
pub struct Clock {
    /// The name by which sources refer to it.
    pub name: &'static str,
    /// What it follows.
    #[serde(flatten)]
    pub reference: ClockReference,
}

/// What a clock follows.
#[derive(Clone, PartialEq, Serialize)]
#[serde(tag = "ref_type", rename_all = "lowercase")]
pub enum ClockReference {
    /// The clock is free-running.
    Internal,
    /// The clock follows a PTP grandmaster, or is one.
    Ptp {
        /// Whether the grandmaster is known to be traceable to TAI.
        traceable: bool,
        /// The edition of PTP.
        version: &'static str,
        /// The grandmaster's identity, in lower case.
        gmid: String,
        /// Whether the clock has settled on the grandmaster's time.
        locked: bool,
    },
}

/// A NIC of the node.
#[derive(Clone, PartialEq, Serialize)]
pub struct Interface {
    /// The name by which senders and receivers refer to it.
    pub name: String,
    /// The chassis id that LLDP gives, where that is known.
    pub chassis_id: Option<String>,
    /// The NIC's MAC address, with dashes.
    pub port_id: String,
    /// The switch port that it is plugged into, where LLDP tells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attached_network_device: Option<Neighbour>,
}

/// A group of senders and receivers.
#[derive(Clone, PartialEq, Serialize)]
pub struct Device {
    /// The URN of the type of device.
    pub r#type: &'static str,
    /// The node that has the device.
    pub node_id: Uuid,
    /// The ids of the device's senders.
    pub senders: Vec<Uuid>,
    /// The ids of the device's receivers.
    pub receivers: Vec<Uuid>,
    /// The APIs through which the device is controlled.
    pub controls: Vec<Control>,
}

/// An API through which a device is controlled.
#[derive(Clone, PartialEq, Serialize)]
pub struct Control {
    /// The URN of the API and its version.
    pub r#type: &'static str,
    /// The URL of the API's root.
    pub href: String,
}

/// What a source and its flow both say.
#[derive(Clone, PartialEq, Serialize)]
pub struct Content {
    /// The device that makes the content.
    pub device_id: Uuid,
    /// The sources or flows from which it was made.
    pub parents: EmptyList,
    /// The URN that says whether it is video, audio, data or a mux.
    pub format: &'static str,
    /// The channel's frame rate.
    pub grain_rate: Rational,
}

/// The origin of a flow.
#[derive(Clone, PartialEq, Serialize)]
pub struct Source {
    /// The keys that it shares with its flow.
    #[serde(flatten)]
    pub content: Content,
    /// The source's capabilities.
    pub caps: EmptyObject,
    /// The clock of the node that times it.
    pub clock_name: &'static str,
    /// The channels of an audio source.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channels: Option<Vec<AudioChannel>>,
}

/// One channel of an audio source.
#[derive(Clone, PartialEq, Serialize)]
pub struct AudioChannel {
    /// The name that a control system shows.
    pub label: String,
    /// The channel's place, such as `L`, where that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub symbol: Option<&'static str>,
}

/// One essence in one format.
#[derive(Clone, PartialEq, Serialize)]
pub struct Flow {
    /// The keys that it shares with its source.
    #[serde(flatten)]
    pub content: Content,
    /// The source from which it comes.
    pub source_id: Uuid,
    /// The media type, as its SDP has it.
    pub media_type: String,
    /// The format of video or audio. Ancillary data and a mux have none.
    #[serde(flatten)]
    pub coding: Option<Coding>,
}

/// The format of a video or audio flow.
#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Coding {
    /// Uncompressed video.
    Video {
        /// The width in pixels.
        frame_width: u32,
        /// The height of a whole frame in lines.
        frame_height: u32,
        /// How the frame is scanned.
        interlace_mode: &'static str,
        /// The name of the colorimetry.
        colorspace: &'static str,
        /// The name of the transfer function.
        transfer_characteristic: &'static str,
        /// The size and depth of each colour component.
        components: Vec<Component>,
    },
    /// Linear PCM audio.
    Audio {
        /// The samples in a second.
        sample_rate: Rational,
        /// The bits in a sample.
        bit_depth: u32,
    },
}

/// One colour component of a video flow.
#[derive(Clone, PartialEq, Serialize)]
pub struct Component {
    /// The component's name, such as `Cb`.
    pub name: &'static str,
    /// The samples in a line.
    pub width: u32,
    /// The lines in a frame.
    pub height: u32,
    /// The bits in a sample.
    pub bit_depth: u32,
}

/// What senders and receivers both say.
#[derive(Clone, PartialEq, Serialize)]
pub struct Binding {
    /// The device that has the sender or receiver.
    pub device_id: Uuid,
    /// The URN of the transport.
    pub transport: &'static str,
    /// The name of the NIC of each leg.
    pub interface_bindings: Vec<String>,
}

/// What puts a flow on the network.
#[derive(Clone, PartialEq, Serialize)]
pub struct Sender {
    /// The keys that it shares with a receiver.
    #[serde(flatten)]
    pub binding: Binding,
    /// The flow that it sends.
    pub flow_id: Uuid,
    /// The URL of its SDP.
    pub manifest_href: String,
    /// Whether it sends, and to whom.
    pub subscription: SenderSubscription,
}

/// Whether a sender sends, and to whom.
#[derive(Clone, PartialEq, Serialize)]
pub struct SenderSubscription {
    /// The receiver of an active unicast sender, where that is known.
    pub receiver_id: Option<Uuid>,
    /// Whether the sender is enabled and its channel is started.
    pub active: bool,
}

/// What takes a flow from the network.
#[derive(Clone, PartialEq, Serialize)]
pub struct Receiver {
    /// The keys that it shares with a sender.
    #[serde(flatten)]
    pub binding: Binding,
    /// The URN that says whether it takes video, audio, data or a mux.
    pub format: &'static str,
    /// What it can receive.
    pub caps: ReceiverCapabilities,
    /// Whether it receives, and from whom.
    pub subscription: ReceiverSubscription,
}

/// What a receiver can receive.
#[derive(Clone, PartialEq, Serialize)]
pub struct ReceiverCapabilities {
    /// The media types that it takes.
    pub media_types: &'static [&'static str],
    /// The formats that it takes (BCP-004-01).
    pub constraint_sets: Vec<serde_json::Value>,
    /// When those last changed. It is set with the resource's own version.
    pub version: String,
}

/// Whether a receiver receives, and from whom.
#[derive(Clone, PartialEq, Serialize)]
pub struct ReceiverSubscription {
    /// The sender of an active receiver, where that is known.
    pub sender_id: Option<Uuid>,
    /// Whether the receiver is enabled and its channel is started.
    pub active: bool,
}
