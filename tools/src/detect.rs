//! `receive --listen`: the flows that the options describe, and finding out the rest from the stream.

use crate::args::FormatOptions;
use crate::console;
use crate::sink::Sinks;
use crate::sound::SoundOptions;
use grainline_net::host::clock;
use grainline_net::port::{Backend, Polled, Subscription};
use grainline_proto::media::{AudioFormat, Layout, TimeSpan};
use grainline_proto::stream::{Essence, Hints, Survey};
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::{Ancillary, Audio, Description, Flow, Kind, Transport, Video};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

/// After the last packet of a short stream, or the first of one that never settles, we go by what there is.
const PAUSE: TimeSpan = TimeSpan::from_millis(700);
const LONGEST: TimeSpan = TimeSpan::from_secs(5);

pub struct Detector<'a> {
    pub addresses: Vec<SocketAddrV4>,
    pub format: &'a FormatOptions,
    pub sound: &'a SoundOptions,
    pub sinks: &'a Sinks,
}

impl Detector<'_> {
    fn layout(&self) -> Option<Layout> {
        self.format.layout.or(self.sinks.named_layout())
    }

    fn wants(&self, kind: Kind) -> bool {
        match kind {
            Kind::Video => true,
            Kind::Audio => {
                !self.sound.no_audio()
                    && (self.sinks.interest_in(kind).0 || self.sound.is_described())
            }
            Kind::Ancillary => !self.sound.no_anc() && self.sinks.interest_in(kind).0,
        }
    }

    /// Whether the options leave something open.
    pub fn is_needed(&self) -> bool {
        self.format.format.is_none() || (self.wants(Kind::Audio) && self.sound.channels.is_none())
    }

    /// Every address to listen on, with what the options say of each. The rest is a guess.
    pub fn assumed(&self) -> Result<Description> {
        let transport = |kind| {
            self.wants(kind)
                .then(|| Transport::beside(&self.addresses, kind))
                .transpose()
        };
        let format = match self.format.format {
            Some(format) => self.format.applied_to(format, self.layout())?,
            None => "576p25".parse()?,
        };
        let (video, audio) = (
            Video {
                max_udp: EXTENDED_UDP,
                ..Video::of(format)
            },
            Audio::of(self.sound.format()?),
        );
        Ok(Description {
            video: transport(Kind::Video)?.map(|transport| Flow {
                transport,
                essence: video,
            }),
            audio: transport(Kind::Audio)?.map(|transport| Flow {
                transport,
                essence: audio,
            }),
            ancillary: transport(Kind::Ancillary)?.map(|transport| Flow {
                transport,
                essence: Ancillary { rate: None },
            }),
            skew: None,
        })
    }

    /// Reads until the flows have shown what they hold. `None` if nothing came. A live stream's packets are kept.
    pub fn detect(
        &self,
        assumed: &Description,
        subscription: &mut Subscription,
        idle: Option<TimeSpan>,
        mut waiting: impl FnMut(),
    ) -> Result<Option<Description>> {
        let transports: Vec<_> = assumed
            .transports()
            .map(|(_, transport)| transport)
            .collect();
        let mut surveys: Vec<_> = transports
            .iter()
            .map(|_| (None, Survey::default()))
            .collect();
        let (live, mut backlog) = (
            subscription.infos[0].backend != Backend::Capture,
            std::mem::take(&mut subscription.backlog),
        );
        let (mut heard, mut span) = (clock::steady(), None);
        while !console::interrupted() {
            let polled = subscription.poll(&mut |path, datagram, time| {
                let to = datagram.destination;
                let is_ours = |own: SocketAddrV4| {
                    own.port() == to.port() && (own.ip() == to.ip() || own.ip().is_unspecified())
                };
                let Some(index) = transports.iter().position(|transport| {
                    transport.paths.iter().any(|own| is_ours(own.destination))
                }) else {
                    return;
                };
                if live {
                    backlog.keep(path, datagram, time);
                }
                // One path is enough, and two would look like disorder.
                let (lead, survey) = &mut surveys[index];
                if *lead.get_or_insert((path, to)) == (path, to) {
                    survey.packet(datagram, time);
                }
                if survey.has_packets() {
                    (span.get_or_insert((time, time)).1, heard) = (time, clock::steady());
                }
            })?;
            let (lasted, quiet) = (
                span.map(|(first, last)| last - first),
                clock::steady() - heard,
            );
            let settled = surveys
                .iter()
                .all(|(_, survey)| survey.is_settled() || !survey.has_packets());
            // The flows of one signal start within a frame or two of each other.
            let all_here = surveys.len() == 1 || lasted >= Some(TimeSpan::from_millis(100));
            match (polled, lasted) {
                (Polled::End, _) => break,
                (_, Some(lasted))
                    if (settled && all_here) || lasted > LONGEST || (live && quiet > PAUSE) =>
                {
                    break;
                }
                (Polled::Idle, _) if idle.is_some_and(|idle| quiet > idle) => break,
                (Polled::Idle, _) => {
                    waiting();
                    clock::sleep(TimeSpan::from_millis(1));
                }
                _ => {}
            }
        }
        subscription.backlog = backlog;
        let heard = transports
            .into_iter()
            .zip(surveys)
            .filter(|flow| flow.1.1.has_packets() && !console::interrupted());
        let mut found = Description {
            skew: assumed.skew,
            ..Description::default()
        };
        heard.into_iter().try_for_each(|(transport, (_, survey))| {
            self.adopt(transport.clone(), &survey, assumed, &mut found)
        })?;
        if found.transports().next().is_none() {
            return Ok(None);
        }
        // What is not there yet may come, if the options say what it is.
        let is_free = |kind: Kind| {
            assumed
                .transports()
                .filter(|own| own.0 == kind)
                .all(|own| found.transports().all(|taken| taken.1 != own.1))
        };
        let (video, data) = (
            self.format.format.is_some() && is_free(Kind::Video),
            is_free(Kind::Ancillary),
        );
        found.video = found.video.or(assumed.video.clone().filter(|_| video));
        found.ancillary = found
            .ancillary
            .or(assumed.ancillary.clone().filter(|_| data));
        Ok(Some(found))
    }

    fn adopt(
        &self,
        transport: Transport,
        survey: &Survey,
        assumed: &Description,
        found: &mut Description,
    ) -> Result<()> {
        if survey.is_video() && self.format.format.is_some() {
            found.video = assumed.video.as_ref().map(|flow| Flow {
                transport,
                essence: flow.essence,
            });
            return Ok(());
        }
        let (held, place) = (
            self.layout()
                .and_then(Layout::sample_format)
                .map(|held| (held.sampling, held.depth)),
            format!("the stream to {}", transport.paths[0].destination),
        );
        let told = Hints {
            sampling: self.format.sampling,
            depth: self.format.depth,
        };
        let by_layout = Hints {
            sampling: told.sampling.or(held.map(|held| held.0)),
            depth: told.depth.or(held.map(|held| held.1)),
        };
        match survey
            .essence(&by_layout)
            .or_else(|_| survey.essence(&told))
            .map_err(|error| error.within(&place))?
        {
            Essence::Video(video) => {
                let format = self.format.agreeing_with(video.format, &place)?;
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
                let (block, bits) = (
                    audio.format.block_bytes(),
                    self.sound.audio_bits.unwrap_or(audio.format.bits),
                );
                let rate = self.sound.audio_rate.unwrap_or(audio.format.rate);
                let format = AudioFormat {
                    rate,
                    bits,
                    channels: self
                        .sound
                        .channels
                        .map_or(block / usize::from(bits / 8), usize::from),
                };
                if format.block_bytes() != block {
                    refuse!(
                        "{place} has {block} bytes for each instant of sound, which {format} does not; correct --channels and --audio-bits"
                    );
                }
                let doubt = if block.is_multiple_of(6) && !self.sound.is_described() {
                    "; for L16, which has the same size, add --audio-bits 16"
                } else {
                    ""
                };
                log::info!("{place} is {format}{doubt}");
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
}
