//! What a receiver is to receive, worked out from its settings.

use crate::spec::{ReceiveSpec, Route, StreamSpec};
use grainline_io::read_text;
use grainline_proto::media::{Layout, Signal, VideoFormat};
use grainline_proto::pixel::Division;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::{
    self, Ancillary, Audio, Description, Flow, Kind, Path, PerFlow, QuadLinks, Transport, Video,
};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;
use std::time::SystemTime;

/// The flows of one signal: one link, or the four of a divided picture.
#[derive(Debug, Clone, PartialEq)]
pub struct Streams {
    /// Each link's flows. Of four, the first has the audio and the ancillary data.
    pub links: Vec<Description>,
    /// How the picture is divided, if there are four links.
    pub division: Option<Division>,
}

/// What a stream with no SDP is expected to hold.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub audio: bool,
    pub ancillary: bool,
    /// The layout that its pictures are wanted in, which hints at their sampling and depth.
    pub layout: Option<Layout>,
}

impl Streams {
    /// Reads an SDP, of one link or of four.
    pub fn from_sdp(text: &str) -> Result<Self> {
        Ok(match Description::read_quad(text)? {
            Some(QuadLinks { division, links }) => Self {
                links,
                division: Some(division),
            },
            None => Self::one(Description::parse(text)?),
        })
    }

    pub(super) fn one(description: Description) -> Self {
        Self {
            links: vec![description],
            division: None,
        }
    }

    /// What `spec` asks for, or `None` if that is nothing. Of a stream with no SDP, whatever the
    /// settings leave open is a guess.
    pub(super) fn of(spec: &ReceiveSpec, expected: Expected) -> Result<Option<Self>> {
        let essences = &spec.essences;
        if (essences.audio.is_some() && !essences.omits_audio())
            || (essences.anc.is_some() && !essences.omits_ancillary())
        {
            refuse!(
                "a receiver's `audio` and `anc` take only none; to save them, add a .wav or \
                 .jsonl file to `to`"
            );
        }

        let mut streams = match &spec.stream {
            StreamSpec::Off => return Ok(None),
            StreamSpec::Routed(routes) if routes.iter().all(Option::is_none) => return Ok(None),
            StreamSpec::Routed(routes) => Self::routed(routes)?,
            StreamSpec::Listen(addresses) => Self::one(assumed(spec, addresses, expected)?),
            StreamSpec::Sdp(text) => Self::from_sdp(text)?.agreeing_with(spec, "the SDP")?,
            StreamSpec::SdpFile(path) => {
                let name = path.display().to_string();
                let text = read_text(path, sdp::MAX_BYTES)?;
                let stated = Self::from_sdp(&text).map_err(|error| error.within(&name))?;
                stated.agreeing_with(spec, &name)?
            }
        };

        for link in &mut streams.links {
            link.skew = spec.reception.skew();
            link.alignment = spec.reception.alignment();
            if essences.omits_audio() {
                link.audio = None;
            }
            if essences.omits_ancillary() {
                link.ancillary = None;
            }
            link.validate()?;
        }
        Ok(Some(streams))
    }

    /// Applies the settings on format to what the SDP called `name` states.
    fn agreeing_with(mut self, spec: &ReceiveSpec, name: &str) -> Result<Self> {
        if let Some(flow) = &self.links[0].audio {
            spec.essences.check_against(flow.essence.format, name)?;
        }
        let Some(link) = self.links[0].video.as_ref().map(|flow| flow.essence.format) else {
            return Ok(self);
        };

        // Of four links, the setting may name the whole picture or one link.
        let names_link = spec
            .video
            .format
            .is_some_and(|named| named.width == link.width);
        let scale = if self.division.is_some() && !names_link {
            2
        } else {
            1
        };
        let stated = VideoFormat {
            width: link.width * scale,
            height: link.height * scale,
            ..link
        };
        let agreed = spec.video.agreeing_with(stated, name)?;

        for flow in self.links.iter_mut().filter_map(|link| link.video.as_mut()) {
            flow.essence.format = VideoFormat {
                width: link.width,
                height: link.height,
                ..agreed
            };
            flow.essence.rate_known |= spec.video.format.is_some();
        }
        Ok(self)
    }

    /// Each flow as its own SDP has it, at the addresses of its route.
    fn routed(routes: &PerFlow<Option<Route>>) -> Result<Self> {
        let video_sdp = routes.video.as_ref().and_then(|route| route.sdp.as_deref());
        let mut streams = match video_sdp.map(Description::read_quad).transpose()?.flatten() {
            Some(QuadLinks { division, links }) => Self {
                links,
                division: Some(division),
            },
            None => Self::one(Description::default()),
        };

        let first = &mut streams.links[0];
        first.video = routed_flow(&routes.video, |stated| stated.video)?;
        first.audio = routed_flow(&routes.audio, |stated| stated.audio)?;
        first.ancillary = routed_flow(&routes.ancillary, |stated| stated.ancillary)?;
        if first.transports().next().is_none() {
            refuse!("it is enabled, and has no SDP to say what it receives");
        }
        Ok(streams)
    }

    /// The whole signal, with its pictures in `layout` or else in their natural one.
    pub fn signal(&self, layout: Option<Layout>) -> Signal {
        let mut signal = self.links[0].signal(layout);
        if let Some(video) = &mut signal.video
            && self.division.is_some()
        {
            video.format.width *= 2;
            video.format.height *= 2;
        }
        signal
    }

    /// Where every flow and path arrives.
    pub fn addresses(&self) -> Vec<SocketAddrV4> {
        self.links
            .iter()
            .flat_map(Description::destinations)
            .collect()
    }
}

/// The flow that `pick` takes from a route's SDP, moved to the route's addresses.
fn routed_flow<E>(
    route: &Option<Route>,
    pick: fn(Description) -> Option<Flow<E>>,
) -> Result<Option<Flow<E>>> {
    let Some(Route {
        sdp: Some(text),
        legs,
    }) = route
    else {
        return Ok(None);
    };
    let Some(mut flow) = pick(Description::read(text)?.description) else {
        return Ok(None);
    };

    flow.transport.paths = legs
        .iter()
        .map(|leg| Path {
            destination: leg.destination,
            sources: Vec::from_iter(leg.source),
        })
        .collect();
    Ok(Some(flow))
}

/// Every address that a stream with no SDP may use, with what the settings say of each.
fn assumed(
    spec: &ReceiveSpec,
    addresses: &[SocketAddrV4],
    expected: Expected,
) -> Result<Description> {
    let addresses = spec.network.for_each_path(addresses);
    let format = match spec.video.format {
        Some(format) => spec.video.applied_to(format, expected.layout)?,
        // Any format will do until the stream has shown its own. A light one fits any link.
        None => "576p25".parse()?,
    };
    let max_udp = spec.reception.max_udp.unwrap_or(EXTENDED_UDP);

    let mut description = Description {
        video: Some(Flow {
            transport: Transport::beside(&addresses, Kind::Video)?,
            essence: Video {
                max_udp,
                ..Video::of(format)
            },
        }),
        ..Description::default()
    };
    if expected.audio {
        description.audio = Some(Flow {
            transport: Transport::beside(&addresses, Kind::Audio)?,
            essence: Audio::of(spec.essences.audio_format()?),
        });
    }
    if expected.ancillary {
        description.ancillary = Some(Flow {
            transport: Transport::beside(&addresses, Kind::Ancillary)?,
            essence: Ancillary { rate: None },
        });
    }
    Ok(description)
}

/// Tells when the SDP file of a live stream has been written again.
pub(super) struct SdpWatch {
    written: Option<SystemTime>,
}

impl SdpWatch {
    /// Call it before the file is read, so that no change falls between the two.
    pub fn new(spec: &ReceiveSpec) -> Self {
        Self {
            written: Self::written(spec),
        }
    }

    /// `None` while the file is absent, and for a pipe, which can be read only once.
    fn written(spec: &ReceiveSpec) -> Option<SystemTime> {
        let StreamSpec::SdpFile(path) = &spec.stream else {
            return None;
        };
        let found = path.metadata().ok()?;
        if spec.reception.is_live() && found.is_file() {
            found.modified().ok()
        } else {
            None
        }
    }

    pub fn has_changed(&mut self, spec: &ReceiveSpec) -> bool {
        match Self::written(spec) {
            Some(now) => self.written.replace(now) != Some(now),
            None => false,
        }
    }
}
