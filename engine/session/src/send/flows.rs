//! The flows that a signal is sent as: what each holds, and where it goes.

use super::sdi;
use super::timing::{check_wire_load, peak_megabits, timed};
use crate::spec::{FlowSpec, LinkSpeed, PaceName, PacketTime, SendSpec, TransportName};
use grainline_io::stage::link_signals;
use grainline_proto::media::{AudioFormat, Signal};
use grainline_proto::pixel::Division;
use grainline_proto::stream::{Fit, Sender};
use grainline_proto::wire::extension;
use grainline_proto::wire::sdp::{
    Ancillary, Audio, Description, Flow, Kind, Origin, PerFlow, Transport,
};
use grainline_proto::{Error, Result, refuse};
use std::net::SocketAddrV4;

/// Between the ports of one unicast link and the next, which leaves room for audio and data.
const LINK_PORT_STEP: u16 = 10;

/// The flows of one signal: one link, or the four of a divided picture.
#[derive(Debug, Clone, PartialEq)]
pub struct Flows {
    /// Each link's flows. Of four, the first has the audio and the ancillary data.
    pub links: Vec<Description>,
    /// How the picture is divided, if there are four links.
    pub division: Option<Division>,
    /// Whether a controller has left each flow only the second of the sender's two paths.
    is_on_second_path: PerFlow<bool>,
}

impl Flows {
    /// The flows that `spec` makes of `signal`, or why it cannot.
    pub fn of(spec: &SendSpec, signal: &Signal) -> Result<Self> {
        let flows = match spec.division() {
            Some(division) => Self::of_links(spec, &link_signals(*signal, division)?)?,
            None => Self::of_links(spec, &[*signal])?,
        };
        if let Some(LinkSpeed(megabits)) = spec.pacing.link_speed {
            // A capture file is one wire for both paths.
            let copies = match spec.files.pcap {
                Some(_) => flows.links[0].first_paths()?.len(),
                None => 1,
            };
            check_wire_load(&flows.links, copies, megabits)?;
        }
        Ok(flows)
    }

    /// The same for a signal that has been divided already.
    pub(super) fn of_links(spec: &SendSpec, signals: &[Signal]) -> Result<Self> {
        spec.pacing.check(spec.packets.pace != PaceName::Off)?;
        sdi::check_transport(spec)?;
        if let [signal] = signals {
            let video = spec.network.for_each_path(&spec.flows.to);
            let is_on_second_path = PerFlow::from_fn(|kind| {
                let routes = spec.routes.as_ref();
                routes.is_some_and(|routes| matches!(routes[kind][..], [None, Some(_)]))
            });
            return Ok(Self {
                is_on_second_path,
                links: vec![describe(spec, signal, &video)?],
                division: None,
            });
        }

        let mut links = Vec::new();
        for (signal, address) in signals.iter().zip(link_addresses(spec)?) {
            let mut link = describe(&on_link(spec, address), signal, &[address])?;
            if let Some(sdi) = link
                .video
                .as_mut()
                .and_then(|flow| flow.essence.sdi.as_mut())
            {
                let is_interleaved = spec.flows.split == Some(Division::Interleave);
                sdi.quad_link = is_interleaved.then_some(links.len() as u8);
            }
            links.push(link);
        }
        check_fec_of_links(&links)?;
        Ok(Self {
            links,
            division: spec.flows.split,
            is_on_second_path: PerFlow::default(),
        })
    }

    /// The SDP of all the flows.
    pub fn sdp(&self, origin: &Origin) -> String {
        match self.division {
            Some(division) => Description::write_quad(&self.links, division, origin),
            None => self.with_sources(origin).write(origin),
        }
    }

    /// The one link, in which a flow that takes only the second path names that path's source.
    fn with_sources(&self, origin: &Origin) -> Description {
        let mut link = self.links[0].clone();
        let [_, second] = origin.sources[..] else {
            return link;
        };

        for kind in Kind::ALL {
            if self.is_on_second_path[kind]
                && let Some(transport) = link.transport_mut(kind)
            {
                transport.paths[0].sources = vec![second.ip];
            }
        }
        link
    }

    /// Where every flow and path goes.
    pub fn addresses(&self) -> Vec<SocketAddrV4> {
        self.links
            .iter()
            .flat_map(Description::destinations)
            .collect()
    }

    /// The Mb/s that all the flows take on the wire of one path, during the active lines.
    pub fn peak_megabits(&self) -> Result<f64> {
        peak_megabits(&self.links)
    }

    /// Whether any flow has two paths.
    pub fn has_two_paths(&self) -> bool {
        self.links[0]
            .transports()
            .any(|(_, transport)| transport.paths.len() == 2)
    }
}

/// The settings of one of four links. A controller's route for the video is the first link's.
fn on_link(spec: &SendSpec, address: SocketAddrV4) -> SendSpec {
    let mut spec = spec.clone();
    if let Some(routes) = &mut spec.routes {
        routes.video = vec![Some(address)];
    }
    spec
}

/// Refuses four links of which one's FEC would go to another's address.
fn check_fec_of_links(links: &[Description]) -> Result<()> {
    let videos: Vec<_> = links
        .iter()
        .filter_map(|link| link.transport(Kind::Video))
        .collect();
    for (index, video) in videos.iter().enumerate() {
        let mut earlier = videos[..index].iter();
        if let Some(address) = earlier.find_map(|other| video.destination_shared_with(other)) {
            refuse!(
                "two links, with their FEC, both use {address}; keep them 6 ports or more apart"
            );
        }
    }
    Ok(())
}

/// One link's flows. `video` has the video's address on each path.
fn describe(spec: &SendSpec, signal: &Signal, video: &[SocketAddrV4]) -> Result<Description> {
    if spec.pacing.troff.is_some() && signal.video.is_none() {
        refuse!("`troff` is for video, and the channel has only {signal}; leave it out");
    }
    let description = match spec.flows.transport {
        TransportName::St2110 => separate_flows(spec, signal, video)?,
        TransportName::St2022_6 => Description {
            video: transport(spec, Kind::Video, video)?
                .map(|transport| sdi::flow(spec, signal, transport))
                .transpose()?,
            ..Description::default()
        },
    };

    if description.transports().next().is_none() {
        refuse!("the channel has only {signal}, of which nothing is to be sent");
    }
    description.validate()?;
    // Whatever cannot be cut into packets is refused before a port is opened or a file replaced.
    Sender::at_rate(
        &description,
        signal.rate,
        signal.layout(),
        Fit::default(),
        spec.pacing.pacing(),
    )?;
    Ok(description)
}

/// A flow for each of a signal's essences.
fn separate_flows(spec: &SendSpec, signal: &Signal, video: &[SocketAddrV4]) -> Result<Description> {
    let mut description = Description::default();

    if let Some(format) = signal.format()
        && let Some(transport) = transport(spec, Kind::Video, video)?
    {
        description.video = Some(Flow {
            transport,
            essence: timed(spec, spec.packets.video(format))?,
        });
    }
    if let Some(format) = signal.audio
        && let Some(transport) = transport(spec, Kind::Audio, video)?
    {
        description.audio = Some(Flow {
            transport,
            essence: audio(&spec.flows, format)?,
        });
    }
    if signal.ancillary
        && let Some(transport) = transport(spec, Kind::Ancillary, video)?
    {
        let essence = Ancillary {
            rate: Some(signal.rate),
        };
        description.ancillary = Some(Flow { transport, essence });
    }
    Ok(description)
}

/// How one flow travels, or `None` if a controller has switched it off.
fn transport(spec: &SendSpec, kind: Kind, video: &[SocketAddrV4]) -> Result<Option<Transport>> {
    let addresses = match &spec.routes {
        Some(routes) => routes[kind].iter().flatten().copied().collect(),
        None => spec.flows.addresses_of(kind, video)?,
    };
    if addresses.is_empty() && spec.routes.is_some() {
        return Ok(None);
    }

    let mut transport = Transport::along(&addresses);
    if spec.flows.nmos_extensions {
        transport.extensions = Some(extension::Map::usual());
    }
    Ok(Some(transport))
}

fn audio(spec: &FlowSpec, source: AudioFormat) -> Result<Audio> {
    let format = spec.audio_format(source);
    if !format.is_pcm() && !format.channels.is_multiple_of(2) {
        refuse!(
            "AES3 carries channels in pairs, and the source has {source}; make the number even \
             with `select`, which may name a channel twice"
        );
    }

    let mut audio = Audio::of(format);
    if let Some(PacketTime(time)) = spec.packet_time {
        audio.set_packet_time(time)?;
    }
    if let Some(order) = &spec.channel_order {
        audio.set_order(order)?;
    }
    Ok(audio)
}

/// The video's address on each of four links. From one address they count up: the next three
/// groups, or for unicast every tenth port.
pub fn link_addresses(spec: &SendSpec) -> Result<Vec<SocketAddrV4>> {
    let mut named = spec.flows.to.clone();
    // A controller sees only the first link. If it has moved that, the others follow.
    if let Some(routes) = &spec.routes
        && routes.video.iter().flatten().next() != named.first()
    {
        named = routes.video.iter().flatten().copied().collect();
    }

    match named[..] {
        [first] => {
            let no_room =
                || Error::input(format!("{first} leaves no room for three more above it"));
            (0..4)
                .map(|step| address_after(first, step).ok_or_else(no_room))
                .collect()
        }
        [_, _, _, _] if (1..4).all(|index| !named[..index].contains(&named[index])) => Ok(named),
        _ => refuse!("`split` takes one address, or four that differ, and has no second path"),
    }
}

fn address_after(first: SocketAddrV4, step: u16) -> Option<SocketAddrV4> {
    if first.ip().is_multicast() {
        let group = (first.ip().to_bits() + u32::from(step)).into();
        let next = SocketAddrV4::new(group, first.port());
        next.ip().is_multicast().then_some(next)
    } else {
        Some(SocketAddrV4::new(
            *first.ip(),
            first.port().checked_add(LINK_PORT_STEP * step)?,
        ))
    }
}
