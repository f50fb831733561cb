//! Finding out from a stream's packets what the settings leave open.

use super::streams::Expected;
use crate::spec::ReceiveSpec;
use grainline_net::host::clock;
use grainline_net::port::{Polled, Subscription};
use grainline_proto::media::{AudioFormat, Layout, SteadyTime, TaiTime, TimeSpan};
use grainline_proto::stream::{Essence, Hints, ReceiveCounters, SdiInspector, SdiSignal, Survey};
use grainline_proto::wire::sdp::{Audio, Description, Flow, Kind, Transport, Video};
use grainline_proto::wire::udp::Datagram;
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

/// This long after the last packet of a short stream, we go by what there is.
const PAUSE: TimeSpan = TimeSpan::from_millis(700);
/// So we do this long after the first packet of a stream that never settles.
const LONGEST: TimeSpan = TimeSpan::from_secs(5);
/// The flows of one signal start within a frame or two of each other.
const START_SPREAD: TimeSpan = TimeSpan::from_millis(100);

/// Surveys the packets on each of a stream's addresses, until they have shown what they hold.
pub struct Detection {
    /// Every address that is listened on, with what the settings say of each.
    assumed: Description,
    expected: Expected,
    flows: Vec<SurveyedFlow>,
    /// Reads the video, once that is known to be an SDI signal.
    sdi: Option<SdiInspector>,
    /// When the first and the latest packets arrived.
    arrivals: Option<Arrivals>,
    heard_at: SteadyTime,
}

/// What a stream was found to hold.
pub enum Found {
    /// Nothing came that could be read.
    Nothing,
    /// These flows of ST 2110.
    Flows(Box<Description>),
    /// Its video is this SDI signal.
    Sdi(SdiSignal),
}

struct SurveyedFlow {
    transport: Transport,
    /// The path that was heard first. One is enough, and two would look like disorder.
    lead: Option<Lead>,
    survey: Survey,
}

#[derive(Clone, Copy, PartialEq)]
struct Lead {
    path: usize,
    destination: SocketAddrV4,
}

#[derive(Clone, Copy)]
struct Arrivals {
    first: TaiTime,
    latest: TaiTime,
}

impl Detection {
    /// Whether the settings leave anything open of a stream with no SDP.
    pub fn is_needed(spec: &ReceiveSpec, expected: Expected) -> bool {
        spec.video.format.is_none() || (expected.audio && spec.essences.channels.is_none())
    }

    pub fn new(assumed: Description, expected: Expected) -> Self {
        let flows = assumed
            .transports()
            .map(|(_, transport)| SurveyedFlow {
                transport: transport.clone(),
                lead: None,
                survey: Survey::default(),
            })
            .collect();
        let sdi = assumed.sdi().and(assumed.transport(Kind::Video));
        Self {
            sdi: sdi.map(SdiInspector::new),
            assumed,
            expected,
            flows,
            arrivals: None,
            heard_at: clock::steady(),
        }
    }

    /// Reads packets for about `time`, and returns whether it has seen all that it is going to.
    /// Packets that cannot be read again are kept in the subscription's backlog.
    pub fn read(
        &mut self,
        spec: &ReceiveSpec,
        subscription: &mut Subscription,
        time: TimeSpan,
    ) -> Result<bool> {
        let is_live = spec.reception.is_live();
        let keeps_packets = !spec.reception.can_be_read_again();
        let deadline = clock::steady() + time;
        loop {
            let mut backlog = std::mem::take(&mut subscription.backlog);
            let polled = subscription.poll(&mut |path, datagram, arrival| {
                if self.survey(path, datagram, arrival) && keeps_packets {
                    backlog.keep(path, datagram, arrival);
                }
            });
            subscription.backlog = backlog;

            let polled = polled?;
            let quiet = clock::steady() - self.heard_at;
            let is_idle = polled == Polled::Idle
                && spec.limits.idle_timeout().is_some_and(|idle| quiet > idle);
            let has_paused = is_live && self.arrivals.is_some() && quiet > PAUSE;
            if polled == Polled::End || is_idle || has_paused || self.has_seen_enough() {
                return Ok(true);
            }

            if clock::steady() >= deadline {
                return Ok(false);
            }
            if polled == Polled::Idle {
                clock::sleep(TimeSpan::from_millis(1));
            }
        }
    }

    /// Returns whether the packet is for one of our addresses.
    fn survey(&mut self, path: usize, datagram: &Datagram, arrival: TaiTime) -> bool {
        let destination = datagram.destination;
        let reaches = |ours: SocketAddrV4| {
            ours.port() == destination.port()
                && (ours.ip() == destination.ip() || ours.ip().is_unspecified())
        };
        let is_addressed = |flow: &&mut SurveyedFlow| {
            flow.transport
                .paths
                .iter()
                .any(|path| reaches(path.destination))
        };
        if let Some(sdi) = &mut self.sdi {
            sdi.packet(path, datagram, arrival);
        }
        let Some(flow) = self.flows.iter_mut().find(is_addressed) else {
            let video = self.assumed.transport(Kind::Video);
            return video.is_some_and(|video| video.addresses().any(reaches));
        };

        let this_path = Lead { path, destination };
        if *flow.lead.get_or_insert(this_path) == this_path {
            flow.survey.packet(datagram, arrival);
        }
        if flow.survey.has_packets() {
            self.arrivals
                .get_or_insert(Arrivals {
                    first: arrival,
                    latest: arrival,
                })
                .latest = arrival;
            self.heard_at = clock::steady();
        }

        let is_video = Some(&flow.transport) == self.assumed.transport(Kind::Video);
        if self.sdi.is_none() && is_video && flow.survey.is_sdi() {
            let sdi = self.sdi.insert(SdiInspector::new(&flow.transport));
            sdi.packet(path, datagram, arrival);
        }
        true
    }

    fn has_seen_enough(&self) -> bool {
        let Some(Arrivals { first, latest }) = self.arrivals else {
            return false;
        };
        let lasted = latest - first;
        if let Some(sdi) = &self.sdi
            && self.is_sdi()
        {
            return sdi.counters().signal.is_some() || lasted > LONGEST;
        }

        let all_settled = self
            .flows
            .iter()
            .all(|flow| flow.survey.is_settled() || !flow.survey.has_packets());
        let all_here = self.flows.len() == 1 || lasted >= START_SPREAD;
        (all_settled && all_here) || lasted > LONGEST
    }

    /// Whether the video is SDI, by its description or by its packets. It is the first flow.
    fn is_sdi(&self) -> bool {
        self.assumed.sdi().is_some() || self.flows.first().is_some_and(|flow| flow.survey.is_sdi())
    }

    /// What the stream holds.
    pub fn conclude(&mut self, spec: &ReceiveSpec) -> Result<Found> {
        let is_sdi = self.is_sdi();
        let Some(sdi) = self.sdi.as_mut().filter(|_| is_sdi) else {
            let flows = self.flows_found(spec)?;
            return Ok(flows.map_or(Found::Nothing, |flows| Found::Flows(Box::new(flows))));
        };

        if sdi.counters().signal.is_none() {
            sdi.finish(false);
        }
        Ok(sdi.counters().signal.map_or(Found::Nothing, Found::Sdi))
    }

    /// What has become of the packets that were read as SDI, to explain why they showed nothing.
    pub fn counters(&self) -> ReceiveCounters {
        let mut counters = ReceiveCounters::default();
        if let Some(sdi) = &self.sdi {
            counters.flows.video = sdi.packets();
            counters.sdi = Some(sdi.counters());
        }
        counters
    }

    fn flows_found(&self, spec: &ReceiveSpec) -> Result<Option<Description>> {
        let mut found = Description {
            skew: self.assumed.skew,
            alignment: self.assumed.alignment,
            ..Description::default()
        };
        for flow in self.flows.iter().filter(|flow| flow.survey.has_packets()) {
            self.adopt(spec, flow, &mut found)?;
        }
        if found.transports().next().is_none() {
            return Ok(None);
        }

        // What is not there yet may come, if the settings say what it is and its address is free.
        let taken: Vec<Transport> = found
            .transports()
            .map(|(_, transport)| transport.clone())
            .collect();
        if let Some(video) = &self.assumed.video
            && spec.video.format.is_some()
            && !taken.contains(&video.transport)
        {
            found.video.get_or_insert(video.clone());
        }
        if let Some(ancillary) = &self.assumed.ancillary
            && !taken.contains(&ancillary.transport)
        {
            found.ancillary.get_or_insert(ancillary.clone());
        }
        Ok(Some(found))
    }

    /// Adds a flow to `found` as whatever it turned out to be, which its address does not decide.
    fn adopt(
        &self,
        spec: &ReceiveSpec,
        flow: &SurveyedFlow,
        found: &mut Description,
    ) -> Result<()> {
        let transport = flow.transport.clone();
        if flow.survey.is_video() && spec.video.format.is_some() {
            found.video = self.assumed.video.as_ref().map(|stated| Flow {
                transport,
                essence: stated.essence,
            });
            return Ok(());
        }

        let place = format!("the stream to {}", transport.paths[0].destination);
        match self
            .essence(spec, &flow.survey)
            .map_err(|error| error.within(&place))?
        {
            Essence::Video(video) => {
                let format = spec.video.agreeing_with(video.format, &place)?;
                log::info!(
                    "{place} is {} {} {}-bit; its colours are taken as {}",
                    format.name(),
                    format.sampling,
                    format.depth,
                    format.colorimetry
                );
                found.video.get_or_insert(Flow {
                    transport,
                    essence: Video { format, ..video },
                });
            }
            Essence::Audio(audio) => {
                let format = audio_format(spec, audio.format, &place)?;
                found.audio.get_or_insert(Flow {
                    transport,
                    essence: Audio { format, ..audio },
                });
            }
            Essence::Ancillary(essence) => {
                log::info!("{place} is ancillary data");
                found.ancillary.get_or_insert(Flow { transport, essence });
            }
        }
        Ok(())
    }

    /// Several samplings and depths give packets of one size. The settings decide among them, and
    /// then the layout that is wanted, if that fits.
    fn essence(&self, spec: &ReceiveSpec, survey: &Survey) -> Result<Essence> {
        let told = Hints {
            sampling: spec.video.sampling,
            depth: spec.video.depth,
        };
        let held = self.expected.layout.and_then(Layout::sample_format);
        let with_layout = Hints {
            sampling: told.sampling.or(held.map(|held| held.sampling)),
            depth: told.depth.or(held.map(|held| held.depth)),
        };
        survey
            .essence(&with_layout)
            .or_else(|_| survey.essence(&told))
    }
}

/// Packets show only the bytes of one instant of audio. The settings say how those divide into
/// channels, where the survey's guess is wrong.
fn audio_format(spec: &ReceiveSpec, guess: AudioFormat, place: &str) -> Result<AudioFormat> {
    let essences = &spec.essences;
    let block = guess.block_bytes();
    let bits = essences.audio_bits.unwrap_or(guess.bits);
    let format = AudioFormat {
        rate: essences.audio_rate.unwrap_or(guess.rate),
        channels: essences
            .channel_count()
            .unwrap_or(block / usize::from(bits / 8)),
        bits,
        order: None,
    };
    if format.block_bytes() != block {
        refuse!(
            "{place} has {block} bytes for each instant of sound, which {format} does not; correct \
             `channels` and `audio_bits`"
        );
    }

    if format.is_pcm() && block.is_multiple_of(6) && !essences.describes_audio() {
        log::info!("{place} is {format}; for L16, which has the same size, add `audio_bits = 16`");
    } else {
        log::info!("{place} is {format}");
    }
    Ok(format)
}
