//! Saying why a receiver has no frames, or the wrong ones.

use crate::console;
use crate::summary::addresses;
use grainline_net::host::{Link, clock};
use grainline_net::port::{
    Bystander, CaptureIn, Polled, PortDrops, PortInfo, ReceivePort, Sightings,
};
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::ReceiveCounters;
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result, fail, refuse};
use std::path::Path;

/// How long nothing may arrive before we say what does.
const PATIENCE: TimeSpan = TimeSpan::from_secs(3);
const LINKS_EVERY: TimeSpan = TimeSpan::from_millis(500);

pub struct Diagnosis<'a> {
    capture: Option<&'a Path>,
    /// Until the stream's first packet.
    bystander: Option<Bystander>,
    /// When to speak, once.
    speak_at: Option<grainline_proto::media::SteadyTime>,
    /// The interfaces that are still there, as they last were.
    links: Vec<Link>,
    links_at: grainline_proto::media::SteadyTime,
    lost_link: Option<Error>,
}

impl<'a> Diagnosis<'a> {
    /// Needs the privileges that the ports did.
    pub fn new(capture: Option<&'a Path>, ports: &[PortInfo]) -> Self {
        let (bystander, links) = (
            capture.is_none().then(Bystander::open).flatten(),
            ports.iter().filter_map(|port| port.link.clone()).collect(),
        );
        let speak_at = capture.is_none().then(|| clock::steady() + PATIENCE);
        Self {
            capture,
            bystander,
            speak_at,
            links,
            links_at: grainline_proto::media::SteadyTime::EPOCH,
            lost_link: None,
        }
    }

    /// Call it often. Returns true once no interface is left.
    pub fn watch(&mut self, description: &Description, counters: &ReceiveCounters) -> bool {
        if counters.total(|flow| flow.packets) > 0 {
            (self.bystander, self.speak_at) = (None, None);
        }
        self.bystander.iter_mut().for_each(Bystander::look);
        let now = clock::steady();
        if self.speak_at.is_some_and(|time| now > time)
            && let Some(seen) = self.seen(description, counters, &PortDrops::default())
        {
            self.speak_at = None;
            log::warn!("no frame has arrived yet: {seen}");
        }
        if now >= self.links_at && !self.links.is_empty() {
            self.links_at = now + LINKS_EVERY;
            Link::all().iter().for_each(|all| self.compare_links(all));
        }
        self.lost_link.is_some() && self.links.is_empty()
    }

    fn compare_links(&mut self, all: &[Link]) {
        self.links.retain_mut(|link| {
            let Some(now) = all.iter().find(|now| now.index == link.index) else {
                self.lost_link = Some(Error::failed(format!(
                    "the interface {} has gone",
                    link.name
                )));
                return false;
            };
            if now.carrier != std::mem::replace(link, now.clone()).carrier {
                log::warn!(
                    "the link of {} is {}",
                    link.name,
                    if link.carrier { "up again" } else { "down" }
                );
            }
            true
        });
    }

    /// What came instead of frames, if anything did.
    fn seen(
        &self,
        description: &Description,
        counters: &ReceiveCounters,
        drops: &PortDrops,
    ) -> Option<String> {
        let foreign = counters.flows.iter().find_map(|flow| flow.last_foreign);
        let others = self
            .capture
            .map(flows_in)
            .or_else(|| Some(self.bystander.as_ref()?.sightings.flows()))
            .unwrap_or_default();
        Some(match (counters.total(|flow| flow.malformed), foreign) {
            _ if drops.cut_short > 0 && counters.total(|flow| flow.malformed) > 0 => {
                format!(
                    "{} packets are cut short; capture whole packets",
                    drops.cut_short
                )
            }
            (malformed @ 1.., _) => {
                format!(
                    "{malformed} packets came that do not fit {}; check the format",
                    description.signal(None)
                )
            }
            _ if counters.total(|flow| flow.packets) > 0 => "only a part of one came".to_owned(),
            (
                _,
                Some(grainline_proto::stream::ForeignPacket {
                    source,
                    payload_type: kind,
                }),
            ) => {
                format!(
                    "packets came from {source} with payload type {kind}, which the SDP does not name"
                )
            }
            _ if !others.is_empty() => {
                let listed: Vec<_> = others.iter().take(4).map(ToString::to_string).collect();
                let cut = if drops.cut_short > 0 {
                    ", cut short in the capture"
                } else {
                    ""
                };
                format!(
                    "instead there were packets {}{cut}; check the port, the source filter and --iface",
                    listed.join(", and ")
                )
            }
            _ if drops.filtered > 0 => {
                format!(
                    "{} packets came from a sender that the source filter does not name",
                    drops.filtered
                )
            }
            _ => return None,
        })
    }

    /// Fails, or warns, if the stream was not what was asked for.
    pub fn judge(
        mut self,
        description: &Description,
        counters: &ReceiveCounters,
        drops: &PortDrops,
    ) -> Result<()> {
        if let Some(error) = self.lost_link.take().filter(|_| self.links.is_empty()) {
            fail!("{error}");
        }
        if let (Some(mismatch), Some(flow)) = (counters.mismatch, &description.video) {
            refuse!(
                "the stream does not match its format, {}: {mismatch}; correct the SDP or the options, or use --listen with no format",
                flow.essence.format
            );
        }
        if let (Some(block), Some(flow)) = (counters.audio_mismatch, &description.audio) {
            let format = flow.essence.format;
            refuse!(
                "the sound does not match its format, {format}: it has {block} bytes for each instant, not {}; correct the SDP or the options",
                format.block_bytes()
            );
        }
        if let (Some(found), Some(stated)) = (counters.other_rate, counters.rate) {
            log::warn!(
                "the stream does not match its format: its timestamps say {found} frames a second, not {stated}"
            );
        }
        if counters.frames > 0 || console::interrupted() {
            return Ok(());
        }
        self.bystander.iter_mut().for_each(Bystander::look);
        let blind = self.capture.is_none() && self.bystander.is_none();
        let nothing = if blind {
            "no packet came; with cap_net_raw, other ports would be watched too"
        } else {
            "no RTP packet came, to any port"
        };
        let message = format!(
            "no frame arrived on {}: {}",
            addresses(description),
            self.seen(description, counters, drops)
                .unwrap_or(nothing.to_owned())
        );
        if self.capture.is_some() {
            refuse!("{message}");
        }
        log::warn!("{message}");
        Ok(())
    }
}

/// The flows at the start of a capture.
fn flows_in(path: &Path) -> Vec<grainline_net::port::Sighting> {
    let mut sightings = Sightings::default();
    if let Some(mut capture) = path.is_file().then(|| CaptureIn::open(path).ok()).flatten() {
        let mut poll = || capture.poll(&mut |datagram, _| sightings.note(datagram, None));
        _ = (0..200_000).find(|_| matches!(poll(), Ok(Polled::End) | Err(_)));
    }
    sightings.flows()
}
