//! The flows of one signal.

use super::essence::{Ancillary, Audio, Video};
use super::kind::Kind;
use super::sdi::Sdi;
use super::transport::{Path, Transport};
use crate::media::{Layout, Rate, Signal, TimeSpan, VideoSignal};
use crate::wire::udp::STANDARD_UDP;
use crate::{Error, Result, refuse};
use std::cmp::Reverse;
use std::net::SocketAddrV4;

/// The skew between two paths that is allowed for unless another is set: class A of ST 2022-7.
pub const USUAL_SKEW: TimeSpan = TimeSpan::from_millis(10);
/// The most skew that can be set: what class C of ST 2022-7 asks at video rates.
pub const MAX_SKEW: TimeSpan = TimeSpan::from_millis(150);

/// The flows of one signal: at most one of each essence.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Description {
    /// The video flow (ST 2110-20) or the SDI signal (ST 2022-6), if there is one.
    pub video: Option<Flow<Video>>,
    /// The audio flow (ST 2110-30), if there is one.
    pub audio: Option<Flow<Audio>>,
    /// The ancillary data flow (ST 2110-40), if there is one.
    pub ancillary: Option<Flow<Ancillary>>,
    /// How much later than the other one of two paths may be, if not [`USUAL_SKEW`].
    pub skew: Option<TimeSpan>,
    /// How a receiver joins the flows. No SDP states it.
    pub alignment: Alignment,
}

/// How a receiver joins flows that do not arrive together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Alignment {
    /// The longest that the earlier flows are held for the latest.
    pub max_delay: TimeSpan,
    /// What stands in for pictures that do not come.
    pub missing_video: MissingVideo,
}

impl Default for Alignment {
    fn default() -> Self {
        Self {
            max_delay: TimeSpan::from_millis(200),
            missing_video: MissingVideo::Hold,
        }
    }
}

/// What stands in for pictures that do not come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MissingVideo {
    /// The last picture, or black if there has been none.
    Hold,
    /// Black.
    Black,
}

/// One RTP flow, whose essence `E` is [`Video`], [`Audio`] or [`Ancillary`].
#[derive(Debug, Clone, PartialEq)]
pub struct Flow<E> {
    /// Where its packets go, and how they are labelled.
    pub transport: Transport,
    /// What its packets hold.
    pub essence: E,
}

impl Description {
    /// Refuses two flows at one address, and more than two paths.
    pub fn validate(&self) -> Result<()> {
        for (index, (kind, transport)) in self.transports().enumerate() {
            if !(1..=2).contains(&transport.paths.len()) {
                refuse!(
                    "the {} has {} addresses; it needs one, or two for ST 2022-7",
                    kind.name(),
                    transport.paths.len()
                );
            }

            for (earlier_kind, earlier) in self.transports().take(index) {
                if let Some(destination) = transport.destination_shared_with(earlier) {
                    refuse!(
                        "the {} and the {} are both at {destination}; each needs its own",
                        earlier_kind.name(),
                        kind.name()
                    );
                }
            }
        }
        Ok(())
    }

    /// The paths of the first flow that has the most, which decide the interfaces.
    pub fn first_paths(&self) -> Result<&[Path]> {
        // Of several that are equal, `min_by_key` gives the first, and `max_by_key` the last.
        self.transports()
            .map(|(_, transport)| &transport.paths[..])
            .min_by_key(|paths| Reverse(paths.len()))
            .ok_or_else(|| Error::input("there is no flow to carry"))
    }

    /// How long a missing packet is waited for on the other path: not at all if there is none.
    ///
    /// That is the skew of the network, and any delay with which the second copy is sent.
    pub fn skew(&self) -> TimeSpan {
        let duplication_delay = self
            .transports()
            .filter(|(_, transport)| transport.paths.len() > 1)
            .map(|(_, transport)| transport.duplication_delay)
            .max();
        match duplication_delay {
            Some(delay) => (self.skew.unwrap_or(USUAL_SKEW) + delay).min(MAX_SKEW),
            None => TimeSpan::ZERO,
        }
    }

    /// The largest UDP datagram of any flow. Only video may exceed the standard size.
    pub fn max_udp(&self) -> usize {
        self.video
            .as_ref()
            .map_or(STANDARD_UDP, |flow| flow.essence.max_udp)
    }

    /// The bit rate of the pictures alone, on one path. It is zero without video.
    pub fn video_bits_per_second(&self) -> f64 {
        self.video
            .as_ref()
            .map_or(0.0, |flow| flow.essence.format.bits_per_second())
    }

    /// What is embedded in the video flow, if that is an SDI signal.
    pub fn sdi(&self) -> Option<Sdi> {
        self.video.as_ref()?.essence.sdi
    }

    /// The transport of the flow of this kind, if there is one.
    pub fn transport(&self, kind: Kind) -> Option<&Transport> {
        match kind {
            Kind::Video => Some(&self.video.as_ref()?.transport),
            Kind::Audio => Some(&self.audio.as_ref()?.transport),
            Kind::Ancillary => Some(&self.ancillary.as_ref()?.transport),
        }
    }

    /// The same, to be changed.
    pub fn transport_mut(&mut self, kind: Kind) -> Option<&mut Transport> {
        match kind {
            Kind::Video => Some(&mut self.video.as_mut()?.transport),
            Kind::Audio => Some(&mut self.audio.as_mut()?.transport),
            Kind::Ancillary => Some(&mut self.ancillary.as_mut()?.transport),
        }
    }

    /// The kind and the transport of each flow that there is, in the order of [`Kind::ALL`].
    pub fn transports(&self) -> impl Iterator<Item = (Kind, &Transport)> {
        Kind::ALL
            .into_iter()
            .filter_map(|kind| Some((kind, self.transport(kind)?)))
    }

    /// The address of every path of every flow.
    pub fn destinations(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.transports()
            .flat_map(|(_, transport)| &transport.paths)
            .map(|path| path.destination)
    }

    /// What a receiver of these flows delivers, with pictures in `layout` or else in their natural
    /// one. A flow of audio or ancillary data takes the place of any that is embedded.
    pub fn signal(&self, layout: Option<Layout>) -> Signal {
        let video = self.video.as_ref().map(|flow| VideoSignal {
            format: flow.essence.format,
            layout: layout.unwrap_or(Layout::natural(&flow.essence.format)),
        });

        let embedded = self.sdi().unwrap_or_default();
        let audio = self.audio.as_ref().map(|flow| flow.essence.format);

        Signal {
            rate: self.rate().unwrap_or(Signal::BLOCK_RATE),
            video,
            audio: audio.or(embedded.audio),
            ancillary: self.ancillary.is_some() || embedded.ancillary,
        }
    }

    /// The frame rate that the flows share, if any states one.
    pub fn rate(&self) -> Option<Rate> {
        match &self.video {
            Some(flow) => Some(flow.essence.format.rate),
            None => self.ancillary.as_ref()?.essence.rate,
        }
    }
}
