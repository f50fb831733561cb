//! The options on how a signal is cut into flows and packets, and the description that they make.

use crate::args;
use clap::ValueEnum;
use grainline_proto::Result;
use grainline_proto::media::{AudioFormat, Signal, TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::{
    Ancillary, Audio, Description, Flow, Kind, Pace, Packing, Transport, Video,
};
use grainline_proto::wire::{STANDARD_UDP, extension, udp::Marking};
use std::net::SocketAddrV4;

#[derive(Clone, Copy, ValueEnum)]
enum PaceName {
    Narrow,
    Linear,
    Wide,
    Off,
}

#[derive(Clone, Copy, ValueEnum)]
enum PackingName {
    General,
    Block,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Packets")]
pub struct PacketOptions {
    /// The largest datagram, with its UDP header: up to 8960 [default: 1460; in the demo, 8960 over AF_XDP]
    #[arg(long, value_name = "BYTES")]
    max_udp: Option<usize>,
    /// The packing mode of ST 2110-20
    #[arg(long, value_enum, default_value = "general", ignore_case = true)]
    packing: PackingName,
    /// The sender type of ST 2110-21
    #[arg(long, value_enum, default_value = "narrow", ignore_case = true)]
    pace: PaceName,
}

impl PacketOptions {
    pub fn video(&self, format: VideoFormat, usual_udp: usize) -> Video {
        let packing = [Packing::General, Packing::Block][self.packing as usize];
        let pace = [Pace::Narrow, Pace::Linear, Pace::Wide]
            .get(self.pace as usize)
            .copied();
        let max_udp = self.max_udp.unwrap_or(if packing == Packing::Block {
            STANDARD_UDP
        } else {
            usual_udp
        });
        Video {
            packing,
            pace,
            max_udp,
            ..Video::of(format)
        }
    }
}

#[derive(clap::Args)]
pub struct FlowOptions {
    /// The audio in each packet: 1ms or 125us [default: 1ms for up to 8 channels at 48 kHz]
    #[arg(long, value_name = "TIME", value_parser = packet_time)]
    packet_time: Option<TimeSpan>,
    /// What the audio channels are, in the groups of ST 2110-30, such as 51,ST
    #[arg(long, value_name = "GROUPS")]
    channel_order: Option<String>,
    /// Another address for the audio
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address, value_delimiter = ',')]
    audio_to: Vec<SocketAddrV4>,
    /// Another address for the ancillary data
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address, value_delimiter = ',')]
    anc_to: Vec<SocketAddrV4>,
    /// Send NMOS identity and timing as RTP header extensions, which some receivers cannot skip
    #[arg(long)]
    nmos_extensions: bool,
    /// Tag every packet. Naming a VLAN interface does the same
    #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u16).range(..4095))]
    vlan: Option<u16>,
    /// The class of service, such as 34 for AF41
    #[arg(long, value_name = "N", default_value = "0", value_parser = clap::value_parser!(u8).range(..64))]
    dscp: u8,
    /// The time to live, in hops
    #[arg(long, value_name = "N", default_value = "64", value_parser = clap::value_parser!(u8).range(1..))]
    ttl: u8,
}

fn packet_time(text: &str) -> Result<TimeSpan, String> {
    let text = text.trim().to_lowercase().replace('µ', "u");
    let (number, unit) = text.strip_suffix("us").map_or(
        (text.trim_end_matches("ms"), TimeSpan::from_millis(1)),
        |number| (number, TimeSpan::from_micros(1)),
    );
    let time = number
        .trim()
        .parse::<f64>()
        .ok()
        .map(|number| TimeSpan::from_nanos((number * unit.as_nanos() as f64) as i64));
    time.filter(|time| (TimeSpan::from_micros(20)..=TimeSpan::from_millis(4)).contains(time))
        .ok_or_else(|| "it must be 20us to 4ms, such as 1ms or 125us".into())
}

impl FlowOptions {
    pub fn marking(&self) -> Marking {
        Marking {
            vlan: self.vlan,
            dscp: self.dscp,
            ttl: self.ttl,
        }
    }

    pub fn describe(
        &self,
        signal: &Signal,
        to: &[SocketAddrV4],
        packets: &PacketOptions,
    ) -> Result<Description> {
        let transport = |kind: Kind| -> Result<Transport> {
            let own: Vec<_> = [to, &self.audio_to, &self.anc_to][kind as usize]
                .iter()
                .copied()
                .cycle()
                .take(to.len())
                .collect();
            let transport = if own.is_empty() {
                Transport::beside(to, kind)?
            } else {
                Transport::along(&own)
            };
            Ok(Transport {
                extensions: self.nmos_extensions.then(extension::Map::usual),
                ..transport
            })
        };
        let mut description = Description::default();
        if let Some(format) = signal.format() {
            description.video = Some(Flow {
                transport: transport(Kind::Video)?,
                essence: packets.video(format, STANDARD_UDP),
            });
        }
        if let Some(format) = signal.audio {
            description.audio = Some(Flow {
                transport: transport(Kind::Audio)?,
                essence: self.audio(format)?,
            });
        }
        if signal.ancillary {
            description.ancillary = Some(Flow {
                transport: transport(Kind::Ancillary)?,
                essence: Ancillary {
                    rate: Some(signal.rate),
                },
            });
        }
        description.validate().map(|()| description)
    }

    fn audio(&self, format: AudioFormat) -> Result<Audio> {
        let mut audio = Audio::of(format);
        if let Some(time) = self.packet_time {
            audio.packet_samples = format
                .clock()
                .count_in(time + format.clock().period() / 2)
                .max(1) as usize;
        }
        self.channel_order
            .as_ref()
            .map_or(Ok(()), |order| audio.set_order(order))
            .map(|()| audio)
    }
}
