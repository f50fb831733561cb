//! Everything that a receive session is built from.

use super::essence::EssenceSpec;
use super::network::{NetworkSpec, OnFailure};
use super::processing::ProcessingSpec;
use super::sink::{DelaySpec, SinkSpec};
use super::source::LimitSpec;
use super::value::{Bounded, words};
use super::video::VideoSpec;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Alignment, MissingVideo, PerFlow};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;

/// The settings of a [`ReceiveSession`](crate::ReceiveSession).
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReceiveSpec {
    /// Which stream is received.
    pub stream: StreamSpec,
    /// How its packets are read.
    pub reception: ReceptionSpec,
    /// When to stop.
    pub limits: LimitSpec,
    /// The video's format, where the stream does not state it.
    pub video: VideoSpec,
    /// The audio's format, and what to leave out.
    pub essences: EssenceSpec,
    /// What is done to the pictures.
    pub processing: ProcessingSpec,
    /// Where the frames go.
    pub sinks: SinkSpec,
    /// How playout to a card is delayed.
    pub delays: DelaySpec,
    /// The interfaces, the backend and the cores.
    pub network: NetworkSpec,
    /// What to do when the stream fails.
    pub on_failure: OnFailure,
}

/// The ways of saying which stream is received.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StreamSpec {
    /// None, until the session is given one.
    #[default]
    Off,
    /// The one whose flows these SDP files describe. A change to any of them is followed.
    SdpFiles(Vec<PathBuf>),
    /// The one whose flows these SDP texts describe.
    Sdps(Vec<String>),
    /// The one whose video goes to this address, or to one for each of two paths. What the other
    /// settings leave open is found from its packets.
    Listen(Vec<SocketAddrV4>),
    /// Each flow as a controller has connected it. A flow with no route is not received.
    Routed(Box<PerFlow<Option<Route>>>),
}

/// One flow of a receiver, as NMOS connects it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Route {
    /// An SDP that has the flow, from which all but its addresses are taken.
    pub sdp: Option<String>,
    /// Where it arrives, on each path that is in use.
    pub legs: Vec<RouteLeg>,
    /// Whether no sender has promised the flow, because its SDP was made up for an address.
    #[serde(default)]
    pub is_guessed: bool,
}

/// One path of a [`Route`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RouteLeg {
    /// The address that the packets go to. 0.0.0.0 stands for the interface's own.
    pub destination: SocketAddrV4,
    /// The only sender that is taken.
    pub source: Option<Ipv4Addr>,
}

words! {
    /// What stands in for pictures that do not come.
    #[derive(Default)]
    MissingVideoName {
        /// The last picture, or black if there has been none.
        #[default]
        Hold = "hold",
        /// Black.
        Black = "black",
    }
}

words! {
    /// Whether the error correction (ST 2022-5) of an ST 2022-6 stream is used.
    #[derive(Default)]
    FecName {
        /// It is listened for two and four ports above the stream, and used if it comes.
        #[default]
        Auto = "auto",
        /// It is not.
        Off = "off",
    }
}

/// How a stream's packets are read.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReceptionSpec {
    /// The milliseconds by which one of two paths, or one of four links, may be later than
    /// another. By default it is 10.
    pub skew: Option<Bounded<1, 150>>,
    /// The milliseconds for which the earlier flows may be held for the latest. By default it is
    /// 200.
    pub max_delay: Option<Bounded<0, 2000>>,
    /// What stands in for pictures that do not come.
    pub missing_video: MissingVideoName,
    /// Whether the error correction of an ST 2022-6 stream is used.
    pub fec: FecName,
    /// Spins, and drives the NIC's queue from the packet thread, even on a core that is shared.
    pub busy_poll: bool,
    /// The largest datagram of a stream with no SDP. By default it is 8960 bytes.
    pub max_udp: Option<usize>,
    /// The packets are read from this capture file.
    pub pcap: Option<PathBuf>,
    /// The frames that may wait for a slow sink before it loses its oldest. By default it is 4 for
    /// UHD, and more for smaller frames.
    pub queue: Option<Bounded<1, 1000>>,
}

impl ReceptionSpec {
    /// The `skew` setting, as a length of time.
    pub fn skew(&self) -> Option<TimeSpan> {
        self.skew
            .map(|millis| TimeSpan::from_millis(millis.get().into()))
    }

    /// How the flows are joined.
    pub fn alignment(&self) -> Alignment {
        let mut alignment = Alignment {
            missing_video: match self.missing_video {
                MissingVideoName::Hold => MissingVideo::Hold,
                MissingVideoName::Black => MissingVideo::Black,
            },
            ..Alignment::default()
        };
        if let Some(millis) = self.max_delay {
            alignment.max_delay = TimeSpan::from_millis(millis.get().into());
        }
        alignment
    }

    /// Whether the packets come from a file, and not from a network or a pipe.
    pub(crate) fn can_be_read_again(&self) -> bool {
        self.pcap.as_ref().is_some_and(|path| path.is_file())
    }

    /// Whether the packets come from a network, which does not wait for us.
    pub fn is_live(&self) -> bool {
        self.pcap.is_none()
    }
}
