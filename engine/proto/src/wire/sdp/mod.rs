//! Session descriptions: exact in what is written, generous in what is read.

mod check;
mod essence;
mod kind;
mod origin;
mod quad;
mod read;
mod write;

pub use check::{Departure, Review, Stream};
pub use kind::{Kind, PerFlow};
pub use origin::{Lock, Origin, Ptp};
pub use quad::QuadLinks;
pub use read::Reading;

use super::extension;
use crate::media::{
    AudioFormat, Layout, Rate, Signal, TimeSpan, VideoFormat, VideoSignal, squeeze,
};
use crate::{Error, Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};

/// The largest file that is read: a hundred times any real one.
pub const MAX_BYTES: u64 = 1 << 20;

/// Class A of ST 2022-7, and the most that class C asks at video rates.
pub const USUAL_SKEW: TimeSpan = TimeSpan::from_millis(10);
pub const MAX_SKEW: TimeSpan = TimeSpan::from_millis(150);

/// The flows of one signal: at most one of each essence.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Description {
    pub video: Option<Flow<Video>>,
    pub audio: Option<Flow<Audio>>,
    pub ancillary: Option<Flow<Ancillary>>,
    /// How much later than the other one of two paths may be, if not [`USUAL_SKEW`].
    pub skew: Option<TimeSpan>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Flow<E> {
    pub transport: Transport,
    pub essence: E,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    pub destination: SocketAddrV4,
    /// The senders to listen to. Empty means any.
    pub sources: Vec<Ipv4Addr>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Transport {
    /// One, or two that carry the same packets (ST 2022-7).
    pub paths: Vec<Path>,
    /// `None` takes any dynamic type.
    pub payload_type: Option<u8>,
    /// What the RTP clock read at the epoch. ST 2110 senders use 0.
    pub clock_offset: u32,
    /// The header extensions that the flow declares.
    pub extensions: Option<extension::Map>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    General,
    /// 1260 bytes of data in every packet.
    Block,
}

/// The sender types of ST 2110-21.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Narrow,
    Linear,
    Wide,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Video {
    pub format: VideoFormat,
    /// False if the description has no frame rate, which must then be found from the timestamps.
    pub rate_known: bool,
    pub packing: Packing,
    /// `None` for an unpaced sender.
    pub pace: Option<Pace>,
    pub max_udp: usize,
    /// `TROFF`, where another sender states one.
    pub read_offset: Option<TimeSpan>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Audio {
    pub format: AudioFormat,
    /// Samples of each channel in a packet.
    pub packet_samples: usize,
    /// The groups of ST 2110-30, such as `51,ST`.
    pub channel_order: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ancillary {
    pub rate: Option<Rate>,
}

impl Pace {
    pub const ALL: [Pace; 3] = [Self::Narrow, Self::Linear, Self::Wide];

    pub fn name(self) -> &'static str {
        ["narrow", "linear", "wide"][self as usize]
    }
}

impl Transport {
    /// A flow of which only the address is known.
    pub fn to(destination: SocketAddrV4) -> Self {
        Self::along(&[destination])
    }

    /// The same, with an address for each path.
    pub fn along(destinations: &[SocketAddrV4]) -> Self {
        let paths = destinations
            .iter()
            .map(|&destination| Path {
                destination,
                sources: Vec::new(),
            })
            .collect();
        Self {
            paths,
            payload_type: None,
            clock_offset: 0,
            extensions: None,
        }
    }

    /// Where a flow goes by default, given the video's addresses: two ports further on for each essence.
    pub fn beside(video: &[SocketAddrV4], kind: Kind) -> Result<Self> {
        let above = |video: &SocketAddrV4| match video.port().checked_add(kind.port_offset()) {
            Some(port) => Ok(SocketAddrV4::new(*video.ip(), port)),
            None => {
                refuse!(
                    "the port {} leaves no room for {} above it; use one below 65532",
                    video.port(),
                    kind.name()
                )
            }
        };
        Ok(Self::along(
            &video.iter().map(above).collect::<Result<Vec<_>>>()?,
        ))
    }
}

impl Video {
    /// With the defaults of ST 2110: general packing, narrow pacing and the standard size.
    pub fn of(format: VideoFormat) -> Self {
        Self {
            format,
            rate_known: true,
            packing: Packing::General,
            pace: Some(Pace::Narrow),
            max_udp: super::STANDARD_UDP,
            read_offset: None,
        }
    }
}

impl Audio {
    /// With packets of 1 ms where level A or AX of ST 2110-30 allows, and otherwise 125 µs or what fits.
    pub fn of(format: AudioFormat) -> Self {
        let millisecond = format.rate as usize / 1000;
        let short = millisecond.div_ceil(8).min(1440 / format.block_bytes());
        Self {
            format,
            packet_samples: if format.channels * millisecond <= 8 * 48 {
                millisecond
            } else {
                short
            },
            channel_order: None,
        }
    }

    /// Takes groups such as `51,ST`, which may cover no more channels than there are.
    pub fn set_order(&mut self, order: &str) -> Result<()> {
        const GROUPS: [(&str, usize); 8] = [
            ("M", 1),
            ("DM", 2),
            ("ST", 2),
            ("LtRt", 2),
            ("51", 6),
            ("71", 8),
            ("222", 24),
            ("SGRP", 4),
        ];
        let (mut names, mut covered) = (Vec::new(), 0);
        for word in order
            .trim_start_matches("SMPTE2110.")
            .trim_matches(['(', ')'])
            .split(',')
            .map(squeeze)
        {
            let known = GROUPS
                .iter()
                .find(|group| squeeze(group.0) == word)
                .map(|&(name, count)| (name.to_owned(), count));
            let undefined = word
                .strip_prefix('u')
                .and_then(|count| count.parse().ok())
                .filter(|count| (1..=64).contains(count));
            let Some((name, count)) =
                known.or(undefined.map(|count| (format!("U{count:02}"), count)))
            else {
                refuse!(
                    "{word:?} is not a channel group; choose from M, DM, ST, LtRt, 51, 71, 222, SGRP and U01 to U64"
                );
            };
            names.push(name);
            covered += count;
        }
        if covered > self.format.channels {
            refuse!(
                "the channel order {order:?} needs {covered} channels, and the sound has {}",
                self.format.channels
            );
        }
        self.channel_order = Some(names.join(","));
        Ok(())
    }
}

impl Description {
    /// Refuses two flows at one address, and more than two paths.
    pub fn validate(&self) -> Result<()> {
        for (kind, transport) in self.transports() {
            if !(1..=2).contains(&transport.paths.len()) {
                refuse!(
                    "the {} has {} addresses; it needs one, or two for ST 2022-7",
                    kind.name(),
                    transport.paths.len()
                );
            }
            for (other, earlier) in self.transports().take_while(|other| other.0 != kind) {
                if let Some(path) = transport.paths.iter().find(|path| {
                    earlier
                        .paths
                        .iter()
                        .any(|own| own.destination == path.destination)
                }) {
                    refuse!(
                        "the {} and the {} are both at {}; each needs its own",
                        other.name(),
                        kind.name(),
                        path.destination
                    );
                }
            }
        }
        Ok(())
    }

    /// The paths of the first flow that has the most, which decide the interfaces.
    pub fn first_paths(&self) -> Result<&[Path]> {
        let paths = self
            .transports()
            .map(|(_, transport)| &transport.paths[..])
            .min_by_key(|paths| std::cmp::Reverse(paths.len()));
        paths.ok_or_else(|| Error::input("there is no flow to carry"))
    }

    /// How long a missing packet is waited for on the other path: not at all if there is none.
    pub fn skew(&self) -> TimeSpan {
        if self
            .transports()
            .any(|(_, transport)| transport.paths.len() > 1)
        {
            self.skew.unwrap_or(USUAL_SKEW).min(MAX_SKEW)
        } else {
            TimeSpan::ZERO
        }
    }

    pub fn max_udp(&self) -> usize {
        self.video
            .as_ref()
            .map_or(super::STANDARD_UDP, |flow| flow.essence.max_udp)
    }

    pub fn video_bits_per_second(&self) -> f64 {
        self.video
            .as_ref()
            .map_or(0.0, |flow| flow.essence.format.bits_per_second())
    }

    pub fn transports(&self) -> impl Iterator<Item = (Kind, &Transport)> {
        let flows = [
            self.video.as_ref().map(|flow| &flow.transport),
            self.audio.as_ref().map(|flow| &flow.transport),
            self.ancillary.as_ref().map(|flow| &flow.transport),
        ];
        Kind::ALL
            .into_iter()
            .zip(flows)
            .filter_map(|(kind, transport)| Some((kind, transport?)))
    }

    /// What a receiver of these flows delivers, with pictures in `layout` or else in their natural one.
    pub fn signal(&self, layout: Option<Layout>) -> Signal {
        let format = self.video.as_ref().map(|flow| flow.essence.format);
        Signal {
            rate: self.rate().unwrap_or(Signal::BLOCK_RATE),
            video: format.map(|format| VideoSignal {
                format,
                layout: layout.unwrap_or(Layout::natural(&format)),
            }),
            audio: self.audio.as_ref().map(|flow| flow.essence.format),
            ancillary: self.ancillary.is_some(),
        }
    }

    /// The frame rate that the flows share, if any states one.
    pub fn rate(&self) -> Option<Rate> {
        let of_video = self.video.as_ref().map(|flow| flow.essence.format.rate);
        of_video.or_else(|| self.ancillary.as_ref()?.essence.rate)
    }
}
