//! What a receiver is to receive, worked out from its settings.

use super::sdp_files::SdpFiles;
use crate::spec::{ReceiveSpec, Route, RouteLeg, StreamSpec};
use grainline_proto::media::{Layout, Signal, VideoFormat};
use grainline_proto::pixel::Division;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::{
    Ancillary, Audio, Description, Flow, Kind, Path, PerFlow, QuadLinks, Reading, SdpText,
    Transport, Video,
};
use grainline_proto::{Result, refuse};
use std::iter::zip;
use std::net::SocketAddrV4;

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

impl From<Reading> for Streams {
    fn from(reading: Reading) -> Self {
        match reading.quad {
            Some(QuadLinks { division, links }) => Self {
                links,
                division: Some(division),
            },
            None => Self::one(reading.description),
        }
    }
}

impl Streams {
    /// Reads the SDPs of one signal, of one link or of four, and gives the warnings about them.
    pub fn from_sdps(texts: &[impl AsRef<str>]) -> Result<(Self, Vec<String>)> {
        let names = numbered_names(texts.len());
        let mut reading = Reading::of(&named(&names, texts))?;
        let warnings = std::mem::take(&mut reading.warnings);
        Ok((Self::from(reading), warnings))
    }

    pub(super) fn one(description: Description) -> Self {
        Self {
            links: vec![description],
            division: None,
        }
    }

    /// What `spec` asks for, or `None` if that is nothing. Of a stream with no SDP, whatever the
    /// settings leave open is a guess. What its SDPs state in vain is added to `warnings`.
    pub(super) fn of(
        spec: &ReceiveSpec,
        expected: Expected,
        files: &mut SdpFiles,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Self>> {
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
            StreamSpec::Routed(routes) => Self::routed(routes, warnings)?,
            StreamSpec::Listen(addresses) => Self::one(assumed(spec, addresses, expected)?),
            StreamSpec::Sdps(texts) => {
                Self::described(spec, &numbered_names(texts.len()), texts, warnings)?
            }
            StreamSpec::SdpFiles(_) => {
                Self::described(spec, &files.names(), &files.read()?, warnings)?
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
        streams.check_later_links()?;
        Ok(Some(streams))
    }

    /// The flows of SDP texts that have these names.
    fn described(
        spec: &ReceiveSpec,
        names: &[String],
        texts: &[String],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        if texts.is_empty() {
            refuse!("no SDP is given; give one, or one for each flow");
        }
        let mut reading = Reading::of(&named(names, texts))?;
        warnings.append(&mut reading.warnings);

        let name_of = |kind| reading.texts[kind].first().map_or("", |&text| &names[text]);
        let names = PerFlow::from_fn(name_of);
        Self::from(reading).agreeing_with(spec, names)
    }

    /// Applies the settings on format to what the SDPs state. `names` has the name of each flow's.
    fn agreeing_with(mut self, spec: &ReceiveSpec, names: PerFlow<&str>) -> Result<Self> {
        if let Some(flow) = &self.links[0].audio {
            spec.essences
                .check_against(flow.essence.format, names.audio)?;
        }
        // An SDI signal's format is compared with the settings once its packets have shown it.
        let video = self.links[0].video.as_ref().map(|flow| flow.essence);
        let Some(link) = video.filter(|own| own.sdi.is_none()).map(|own| own.format) else {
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
        let agreed = spec.video.agreeing_with(stated, names.video)?;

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
    fn routed(routes: &PerFlow<Option<Route>>, warnings: &mut Vec<String>) -> Result<Self> {
        let sdps: Vec<(Kind, &str)> = Kind::ALL
            .into_iter()
            .filter_map(|kind| Some((kind, routes[kind].as_ref()?.sdp.as_deref()?)))
            .collect();
        // Flows that share an SDP give it one name, so that nothing is said twice.
        let name_of = |text: &str| {
            let sharers: Vec<_> = sdps.iter().filter(|sdp| sdp.1 == text).collect();
            match sharers[..] {
                [(kind, _)] => format!("the SDP of the {}", kind.name()),
                _ => "the SDP".to_owned(),
            }
        };
        let names: Vec<_> = sdps.iter().map(|&(_, text)| name_of(text)).collect();
        let texts: Vec<_> = zip(&names, &sdps)
            .map(|(name, &(kind, text))| SdpText {
                name,
                text,
                only: Some(kind),
            })
            .collect();

        let mut reading = Reading::of(&texts)?;
        warnings.append(&mut reading.warnings);
        let mut streams = Self::from(reading);

        let first = &mut streams.links[0];
        let transports = [
            first.video.as_mut().map(|flow| &mut flow.transport),
            first.audio.as_mut().map(|flow| &mut flow.transport),
            first.ancillary.as_mut().map(|flow| &mut flow.transport),
        ];
        for (kind, transport) in zip(Kind::ALL, transports) {
            match (&routes[kind], transport) {
                (Some(route), Some(transport)) => {
                    warnings.extend(move_to(&route.legs, transport, kind));
                }
                (Some(_), None) => warnings.push(format!(
                    "the {} is enabled, and is not received, since it has no SDP that describes it",
                    kind.name()
                )),
                (None, _) => {}
            }
        }

        if first.transports().next().is_none() {
            refuse!("it is enabled, and has no SDP to say what it receives");
        }
        Ok(streams)
    }

    /// Refuses audio or ancillary data at the address of one of the later links.
    fn check_later_links(&self) -> Result<()> {
        let later = self.links[1..]
            .iter()
            .filter_map(|link| link.video.as_ref());
        for video in later {
            for (kind, transport) in self.links[0].transports() {
                if kind != Kind::Video
                    && let Some(address) = transport.destination_shared_with(&video.transport)
                {
                    refuse!(
                        "the {} and a link of the video are both at {address}; each needs its own",
                        kind.name()
                    );
                }
            }
        }
        Ok(())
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

    /// Whether its video is an SDI signal that has yet to show its format.
    pub fn has_unknown_sdi(&self) -> bool {
        let video = self.links[0].video.as_ref();
        video.is_some_and(|flow| flow.essence.sdi.is_some() && !flow.essence.rate_known)
    }

    /// Whether the two have pictures of the same size and rate.
    pub(super) fn has_raster_of(&self, other: &Self) -> bool {
        let formats = [self, other].map(|streams| streams.signal(None).format());
        matches!(formats, [Some(ours), Some(theirs)] if ours.height == theirs.height && ours.rate == theirs.rate)
    }

    /// Where every flow and path arrives.
    pub fn addresses(&self) -> Vec<SocketAddrV4> {
        self.links
            .iter()
            .flat_map(Description::destinations)
            .collect()
    }
}

/// What messages call SDP texts that are in no file.
fn numbered_names(count: usize) -> Vec<String> {
    match count {
        1 => vec!["the SDP".to_owned()],
        _ => (1..=count).map(|number| format!("SDP {number}")).collect(),
    }
}

fn named<'a>(names: &'a [String], texts: &'a [impl AsRef<str>]) -> Vec<SdpText<'a>> {
    zip(names, texts)
        .map(|(name, text)| SdpText::new(name, text.as_ref()))
        .collect()
}

/// Moves a flow to the legs of its route. Returns a warning if that leaves out a path of its SDP.
fn move_to(legs: &[RouteLeg], transport: &mut Transport, kind: Kind) -> Option<String> {
    let stated = std::mem::take(&mut transport.paths);
    // A leg has room for one source. One that is as the SDP set it stands for all the SDP's.
    let path_of = |leg: &RouteLeg| {
        let is_as_stated = |path: &&Path| {
            path.destination == leg.destination && path.sources.first() == leg.source.as_ref()
        };
        stated.iter().find(is_as_stated).cloned().unwrap_or(Path {
            sources: Vec::from_iter(leg.source),
            ..Path::to(leg.destination)
        })
    };
    transport.paths = legs.iter().map(path_of).collect();

    match (&stated[..], &transport.paths[..]) {
        // Both copies come to one address, so one leg brings them.
        ([first, second], [only]) if first == second => {
            transport.paths.push(only.clone());
            None
        }
        ([_, _], [only]) => Some(format!(
            "the SDP gives the {} two paths, and only {} is received, since one leg is in use",
            kind.name(),
            only.destination
        )),
        _ => None,
    }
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
