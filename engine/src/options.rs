//! An application's settings, and the sessions' specs that they stand for.

use crate::format::Format;
use grainline_proto::media::AudioFormat;
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::{Result, refuse};
use grainline_session::spec::{
    BackendName, Bounded, EssenceSpec, MissingVideoName, NetworkSpec, Numbers, ReceiveSpec,
    ReceptionSpec, SendSpec, StreamSpec, VideoSpec,
};
use std::net::SocketAddrV4;
use std::time::Duration;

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

/// The settings of a [`Sender`](crate::Sender) or a [`Receiver`](crate::Receiver). The defaults are
/// the program's.
#[derive(Debug, Clone, Default)]
pub struct Options {
    network: NetworkSpec,
    max_udp: Option<usize>,
    audio_channels: usize,
    reception: ReceptionSpec,
    pub(crate) aes3: bool,
}

impl Options {
    /// Names the interface, which multicast needs, or one for each of two paths.
    #[must_use]
    pub fn interfaces(mut self, names: &[&str]) -> Self {
        self.network.iface = names.iter().map(|&name| name.to_owned()).collect();
        self
    }

    /// Chooses the backend.
    #[must_use]
    pub fn backend(mut self, backend: Backend) -> Self {
        self.network.backend = match backend {
            Backend::Auto => BackendName::Auto,
            Backend::Xdp => BackendName::Xdp,
            Backend::Udp => BackendName::Udp,
        };
        self
    }

    /// The packet thread's core. Without it senders start from the last that is allowed, and
    /// receivers take the first.
    ///
    /// Streams on one core and interface share a thread and a port. Each further core takes a queue
    /// of the interface, but where the NIC cannot steer flows to queues, all its receivers stay on
    /// the first one's core.
    #[must_use]
    pub fn core(mut self, core: usize) -> Self {
        self.network.cores = Some(Numbers(vec![core]));
        self
    }

    /// The largest datagram, with its UDP header: 1460 by default, and 8960 at most. An SDP states
    /// its own.
    #[must_use]
    pub fn max_udp(self, bytes: usize) -> Self {
        Self {
            max_udp: Some(bytes),
            ..self
        }
    }

    /// Adds audio of 24 bits at 48 kHz, two ports above the video. An SDP states its own.
    #[must_use]
    pub fn sound(self, channels: usize) -> Self {
        Self {
            audio_channels: channels,
            ..self
        }
    }

    /// How long a receiver may hold the earlier of its flows for the latest: 200 ms by default. A
    /// limit of over 2 s is taken as 2 s.
    #[must_use]
    pub fn max_delay(mut self, limit: Duration) -> Self {
        let millis = u16::try_from(limit.as_millis()).unwrap_or(u16::MAX);
        self.reception.max_delay = Some(Bounded::clamped(millis));
        self
    }

    /// Has a receiver put black, and not the last picture, in place of video that does not come.
    #[must_use]
    pub fn black_for_missing_video(mut self) -> Self {
        self.reception.missing_video = MissingVideoName::Black;
        self
    }

    /// Sends the audio as AES3 (ST 2110-31), or listens for that. The channels must be in pairs.
    ///
    /// The low byte of each sample is then the subframe's flags: from the top 0, 0, B, F, P, C, U
    /// and V. A sender makes them for each pair of samples in which you leave them zero. Without
    /// this option, a receiver whose SDP describes AES3 gives only the 24 bits of audio or data.
    #[must_use]
    pub fn aes3(self) -> Self {
        Self { aes3: true, ..self }
    }

    /// The format of the audio, if there is to be any.
    pub(crate) fn audio_format(&self) -> Result<Option<AudioFormat>> {
        if self.audio_channels == 0 {
            return Ok(None);
        }
        let format = AudioFormat {
            rate: 48_000,
            channels: self.audio_channels,
            bits: if self.aes3 {
                AudioFormat::AES3_BITS
            } else {
                24
            },
            order: None,
        };
        format.validate()?;
        Ok(Some(format))
    }

    pub(crate) fn send_spec(&self, to: &[SocketAddrV4]) -> Result<SendSpec> {
        check_paths(to)?;
        let mut spec = SendSpec {
            network: self.network.clone(),
            ..SendSpec::default()
        };
        spec.flows.to = to.to_vec();
        spec.packets.max_udp = self.max_udp;
        Ok(spec)
    }

    /// The spec of a receiver whose stream is given by its addresses and its format.
    pub(crate) fn listen_spec(&self, format: Format, on: &[SocketAddrV4]) -> Result<ReceiveSpec> {
        check_paths(on)?;
        let audio = self.audio_format()?;
        let mut spec = ReceiveSpec {
            video: VideoSpec::of(format.video, format.layout),
            essences: EssenceSpec {
                channels: audio.map(|audio| Bounded::clamped(audio.channels as u16)),
                audio_bits: audio.map(|audio| audio.bits),
                ..EssenceSpec::default()
            },
            ..self.receive_spec(StreamSpec::Listen(on.to_vec()))
        };
        spec.reception.max_udp = Some(self.max_udp.unwrap_or(STANDARD_UDP));
        Ok(spec)
    }

    pub(crate) fn receive_spec(&self, stream: StreamSpec) -> ReceiveSpec {
        ReceiveSpec {
            stream,
            reception: self.reception.clone(),
            network: self.network.clone(),
            ..ReceiveSpec::default()
        }
    }
}

fn check_paths(addresses: &[SocketAddrV4]) -> Result<()> {
    if !(1..=2).contains(&addresses.len()) {
        refuse!(
            "{} addresses are given; give one, or one for each of two paths",
            addresses.len()
        );
    }
    Ok(())
}
