//! Everything that a send session is built from.

use super::network::{NetworkSpec, OnFailure};
use super::pacing::PacingSpec;
use super::sink::DelaySpec;
use super::source::SourceSpec;
use super::value::{Bounded, PacketTime, addresses, text, words};
use grainline_net::port::{Destinations, Network};
use grainline_proto::Result;
use grainline_proto::media::{AudioFormat, VideoFormat};
use grainline_proto::pixel::Division;
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Kind, Matrix, Pace, Packing, Transport, Video};
use grainline_proto::wire::udp::Marking;
use serde::{Deserialize, Serialize};
use std::net::SocketAddrV4;
use std::path::PathBuf;

/// The settings of a [`SendSession`](crate::SendSession).
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SendSpec {
    /// What is sent.
    pub source: SourceSpec,
    /// How a live source is delayed.
    pub delays: DelaySpec,
    /// How the video is cut into packets and paced.
    pub packets: PacketSpec,
    /// How the packets are kept to their times.
    pub pacing: PacingSpec,
    /// Where each flow goes, and how the audio is carried.
    pub flows: FlowSpec,
    /// The address that a controller has given each flow on each path, in place of those in
    /// `flows`. A flow with none is not sent.
    pub routes: Option<Destinations>,
    /// The VLAN, class of service and time to live of every packet.
    pub marking: MarkingSpec,
    /// The files and sockets that the sender uses besides its source.
    pub files: SendFileSpec,
    /// The interfaces, the backend and the cores.
    pub network: NetworkSpec,
    /// What to do when the stream fails.
    pub on_failure: OnFailure,
}

impl SendSpec {
    /// Whether a controller has switched every flow off.
    pub fn is_off(&self) -> bool {
        self.routes
            .as_ref()
            .is_some_and(|routes| routes.iter().flatten().all(Option::is_none))
    }

    /// What its ports are opened with.
    pub(crate) fn network(&self) -> Network {
        Network {
            marking: self.marking.marking(),
            ..self.network.network()
        }
    }

    /// These settings with every flow on, at the addresses in `flows`.
    pub(crate) fn unrouted(&self) -> Self {
        Self {
            routes: None,
            ..self.clone()
        }
    }

    /// How the picture is divided among four links, if it is sent and divided.
    pub fn division(&self) -> Option<Division> {
        let sends_video = self
            .routes
            .as_ref()
            .is_none_or(|routes| routes.video.iter().any(Option::is_some));
        if sends_video { self.flows.split } else { None }
    }
}

words! {
    /// The sender type of ST 2110-21.
    #[derive(Default)]
    PaceName {
        /// Type N, which pauses in the vertical blanking.
        #[default]
        Narrow = "narrow",
        /// Type NL, which does not pause.
        Linear = "linear",
        /// Type W.
        Wide = "wide",
        /// As fast as the machine can.
        Off = "off",
    }
}

words! {
    /// The packing mode of ST 2110-20.
    #[derive(Default)]
    PackingName {
        /// Packets of any size up to the largest.
        #[default]
        General = "general",
        /// 1260 bytes of picture in every packet.
        Block = "block",
    }
}

words! {
    /// How audio is carried.
    AudioEncodingName {
        /// L16 or L24 (ST 2110-30).
        Pcm = "pcm",
        /// AM824 (ST 2110-31).
        Aes3 = "aes3",
    }
}

words! {
    /// The standard that a signal is carried by.
    #[derive(Default)]
    TransportName {
        /// A flow each for video, audio and ancillary data.
        #[default]
        St2110 = "2110",
        /// The whole SDI signal in one flow.
        St2022_6 = "2022-6",
    }
}

/// How video is cut into packets and paced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PacketSpec {
    /// The largest datagram, with its UDP header. By default it is 1460 bytes.
    pub max_udp: Option<usize>,
    /// The packing mode.
    pub packing: PackingName,
    /// The sender type.
    pub pace: PaceName,
}

impl PacketSpec {
    /// What an SDP says of video in this format.
    pub fn video(&self, format: VideoFormat) -> Video {
        let packing = match self.packing {
            PackingName::General => Packing::General,
            PackingName::Block => Packing::Block,
        };
        let pace = match self.pace {
            PaceName::Narrow => Some(Pace::Narrow),
            PaceName::Linear => Some(Pace::Linear),
            PaceName::Wide => Some(Pace::Wide),
            PaceName::Off => None,
        };
        let max_udp = self.max_udp.unwrap_or(STANDARD_UDP);
        Video {
            packing,
            pace,
            max_udp,
            ..Video::of(format)
        }
    }
}

/// Where each flow goes, and how the audio is carried.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FlowSpec {
    /// The standard that the signal is carried by.
    pub transport: TransportName,
    /// The error correction (ST 2022-5) that goes with ST 2022-6, such as `10x10+rows`.
    #[serde(with = "text")]
    pub fec: Option<Matrix>,
    /// The video's address, or one for each of two paths or four links.
    #[serde(with = "addresses")]
    pub to: Vec<SocketAddrV4>,
    /// The audio's address. By default it is two ports above the video's.
    #[serde(with = "addresses")]
    pub audio_to: Vec<SocketAddrV4>,
    /// The ancillary data's address. By default it is four ports above the video's.
    #[serde(with = "addresses")]
    pub anc_to: Vec<SocketAddrV4>,
    /// Sends the picture as four flows (RP 2110-23).
    #[serde(with = "text")]
    pub split: Option<Division>,
    /// How the audio is carried. By default AES3 stays AES3, and PCM stays PCM.
    pub audio_encoding: Option<AudioEncodingName>,
    /// The audio in each packet. By default it is 1 ms for up to 8 channels at 48 kHz.
    #[serde(with = "text")]
    pub packet_time: Option<PacketTime>,
    /// What the audio channels are, in the groups of ST 2110-30, such as `51,ST`.
    pub channel_order: Option<String>,
    /// Sends NMOS identity and timing as RTP header extensions.
    pub nmos_extensions: bool,
}

impl FlowSpec {
    /// The format in which a source's audio is sent.
    pub fn audio_format(&self, source: AudioFormat) -> AudioFormat {
        match self.audio_encoding {
            Some(AudioEncodingName::Pcm) => source.as_pcm(),
            Some(AudioEncodingName::Aes3) => source.as_aes3(),
            None => source,
        }
    }

    /// Where one flow goes on each path, given where the video does.
    pub fn addresses_of(&self, kind: Kind, video: &[SocketAddrV4]) -> Result<Vec<SocketAddrV4>> {
        let own = match kind {
            Kind::Video => video,
            Kind::Audio => &self.audio_to,
            Kind::Ancillary => &self.anc_to,
        };
        if own.is_empty() {
            let beside = Transport::beside(video, kind)?;
            return Ok(beside.paths.iter().map(|path| path.destination).collect());
        }
        // One address serves both paths.
        Ok(own.iter().copied().cycle().take(video.len()).collect())
    }
}

/// What is marked on every packet. Whatever is not set has its usual value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MarkingSpec {
    /// The VLAN's id.
    pub vlan: Option<Bounded<0, 4094>>,
    /// The class of service.
    pub dscp: Option<Bounded<0, 63>>,
    /// The time to live, in hops.
    pub ttl: Option<Bounded<1, 255>>,
}

impl MarkingSpec {
    /// The values for the headers.
    pub fn marking(&self) -> Marking {
        let usual = Marking::default();
        Marking {
            vlan: self.vlan.map(Bounded::get),
            dscp: self.dscp.map_or(usual.dscp, |dscp| dscp.get() as u8),
            ttl: self.ttl.map_or(usual.ttl, |ttl| ttl.get() as u8),
        }
    }
}

/// The files and sockets that a sender uses besides its source.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SendFileSpec {
    /// The SDP is written here before the first packet, and again whenever it changes.
    pub sdp: Option<PathBuf>,
    /// The packets are written to this capture file, each at its due time, and none is sent.
    pub pcap: Option<PathBuf>,
    /// The management socket of ptp4l, if it is not where linuxptp puts it.
    pub ptp_socket: Option<PathBuf>,
}
