use crate::{Format, Result};
use grainline_net::port::{BackendChoice, Network};
use grainline_proto::media::{AudioFormat, Layout};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Audio, Description, Flow, Kind, Transport, Video};
use std::net::SocketAddrV4;

/// How packets leave and arrive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// AF_XDP where it works, and otherwise UDP.
    #[default]
    Auto,
    /// AF_XDP, which needs root or its capabilities.
    Xdp,
    /// The kernel's UDP sockets.
    Udp,
}

/// The settings of a [`Sender`](crate::Sender) or a [`Receiver`](crate::Receiver). The defaults are the program's.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub(crate) network: Network,
    pub(crate) core: Option<usize>,
    max_udp: Option<usize>,
    channels: usize,
}

impl Options {
    /// Names the interface, which multicast needs, or one for each of two paths.
    #[must_use]
    pub fn interfaces(mut self, names: &[&str]) -> Self {
        self.network.interfaces = names.iter().map(|&name| name.to_owned()).collect();
        self
    }

    /// Chooses the port.
    #[must_use]
    pub fn backend(mut self, backend: Backend) -> Self {
        self.network.backend =
            [BackendChoice::Auto, BackendChoice::Xdp, BackendChoice::Udp][backend as usize];
        self
    }

    /// The packet thread's core. Without it senders start from the last that is allowed, and receivers take the first.
    ///
    /// Streams on one core and interface share a thread and a port. Each further core takes a queue of the interface,
    /// but where the card cannot steer flows to queues, all its receivers stay on the first one's core.
    #[must_use]
    pub fn core(self, core: usize) -> Self {
        Self {
            core: Some(core),
            ..self
        }
    }

    /// The largest datagram, with its UDP header: 1460 by default, and 8960 at most. An SDP states its own.
    #[must_use]
    pub fn max_udp(self, bytes: usize) -> Self {
        Self {
            max_udp: Some(bytes),
            ..self
        }
    }

    /// Adds sound of 24 bits at 48 kHz, two ports above the video. An SDP states its own.
    #[must_use]
    pub fn sound(self, channels: usize) -> Self {
        Self { channels, ..self }
    }

    pub(crate) fn describe(
        &self,
        format: Format,
        paths: &[SocketAddrV4],
    ) -> Result<(Description, Layout)> {
        if !(1..=2).contains(&paths.len()) {
            grainline_proto::refuse!(
                "{} addresses are given; give one, or one for each of two paths",
                paths.len()
            );
        }
        let essence = Video {
            max_udp: self.max_udp.unwrap_or(STANDARD_UDP),
            ..Video::of(format.video)
        };
        let video = Some(Flow {
            transport: Transport::along(paths),
            essence,
        });
        let mut description = Description {
            video,
            ..Description::default()
        };
        if self.channels > 0 {
            let sound = AudioFormat {
                rate: 48_000,
                channels: self.channels,
                bits: 24,
            };
            sound.validate()?;
            description.audio = Some(Flow {
                transport: Transport::beside(paths, Kind::Audio)?,
                essence: Audio::of(sound),
            });
        }
        description
            .validate()
            .map(|()| (description, format.layout))
    }
}
