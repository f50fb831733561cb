//! The command line, and the options that several commands share.

use crate::{analyze, bench, check, copy, demo, host, manual, receive, send, studio};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};
use grainline_io::bus::Channel;
use grainline_net::host::{Placement, Role};
use grainline_net::port::{BackendChoice, Network};
use grainline_proto::media::{Colorimetry, Layout, Range, Sampling, TimeSpan, VideoFormat};
use grainline_proto::{Context, Result, refuse};
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};

/// Uncompressed video over Ethernet: SMPTE ST 2110 on AF_XDP.
#[derive(Parser)]
#[command(name = "grainline", version, max_term_width = 110)]
#[command(
    after_help = "Exit status: 0 done, 1 failed, 2 bad usage or input, 3 ran but missed a limit."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print one final JSON object on standard output
    #[arg(long, global = true, display_order = 900)]
    pub json: bool,
    /// Show no status line
    #[arg(long, global = true, display_order = 900)]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Send 2160p60 across a private veth pair and verify every frame
    Demo(demo::Options),
    /// Send a signal to the network
    Send(send::Options),
    /// Receive a signal from the network or a capture file
    Receive(receive::Options),
    /// Copy a source to sinks, with no network
    Copy(copy::Options),
    /// Explain an SDP file or a channel file, or say what is wrong with it
    Check(check::Options),
    /// Find the flows in a capture or on an interface, and judge them by ST 2110
    Analyze(analyze::Options),
    /// Measure a link: its highest rate with no loss, its latency and its jitter
    Bench(bench::Options),
    /// Check this machine's set-up for a stream, apply the fixes, or undo them
    Host(host::Options),
    /// List the network interfaces, the cards and the bus channels
    Devices,
    /// Run the channels of a file, with a web page, metrics and NMOS
    Run(studio::Options),
    #[command(hide = true)]
    RunPart(studio::PartOptions),
    /// Write the manual pages and the completions for bash, zsh and fish
    #[command(hide = true)]
    Manual(manual::Options),
}

#[derive(Args, Default)]
#[command(next_help_heading = "Video format")]
pub struct FormatOptions {
    /// Such as 2160p59.94, 1080i50 (fields a second), 1080psf25 or 4096x2160p24
    #[arg(long)]
    pub format: Option<VideoFormat>,
    /// 422, 444, 420 or rgb [default: what the layout holds, or 422]
    #[arg(long)]
    pub sampling: Option<Sampling>,
    /// 8, 10, 12 or 16 [default: what the layout holds, or 10]
    #[arg(long, value_name = "BITS")]
    pub depth: Option<u8>,
    /// bt601, bt709, bt2020, bt2100-pq or bt2100-hlg [default: bt601 for SD, or bt709]
    #[arg(long)]
    pub colorimetry: Option<Colorimetry>,
    /// narrow or full [default: narrow]
    #[arg(long)]
    pub range: Option<Range>,
    /// The form of raw video in a file, a pipe or crc: pgroup, v210, uyvy422, bgra, r210, r12b, r12l, or a planar name of
    /// FFmpeg's such as yuv422p10le [default: v210 for .v210, or pgroup]
    #[arg(long)]
    pub layout: Option<Layout>,
}

impl FormatOptions {
    /// `base` with whatever the options say of it. Where they are silent, `layout` decides sampling and depth.
    pub fn applied_to(&self, base: VideoFormat, layout: Option<Layout>) -> Result<VideoFormat> {
        let (sampling, depth) = layout
            .and_then(Layout::sample_format)
            .map(|held| (held.sampling, held.depth))
            .unwrap_or((base.sampling, base.depth));
        let format = VideoFormat {
            sampling: self.sampling.unwrap_or(sampling),
            depth: self.depth.unwrap_or(depth),
            colorimetry: self.colorimetry.unwrap_or(base.colorimetry),
            range: self.range.unwrap_or(base.range),
            ..base
        };
        format.validate().map(|()| format)
    }

    /// The format of a file or a stream that states its own. The options may repeat it, and describe its colours.
    pub fn agreeing_with(&self, stated: VideoFormat, by: &str) -> Result<VideoFormat> {
        let VideoFormat {
            width,
            height,
            scan,
            rate,
            ..
        } = self.format.unwrap_or(stated);
        let format = self.applied_to(
            VideoFormat {
                width,
                height,
                scan,
                rate,
                ..stated
            },
            None,
        )?;
        let shape =
            |format: VideoFormat| (format.width, format.height, format.sampling, format.depth);
        if shape(format) != shape(stated) {
            refuse!(
                "{by} holds {stated}, and the options say {format}; leave out --format, --sampling and --depth, or convert it with --to-format"
            );
        }
        if format.name() != stated.name() {
            log::info!("{by} is taken as {}, since --format says so", format.name());
        }
        Ok(format)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum BackendName {
    Auto,
    Xdp,
    Udp,
    Null,
}

impl From<BackendName> for BackendChoice {
    fn from(name: BackendName) -> Self {
        [
            BackendChoice::Auto,
            BackendChoice::Xdp,
            BackendChoice::Udp,
            BackendChoice::Null,
        ][name as usize]
    }
}

#[derive(Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkOptions {
    /// The interface, or one for each of two paths [default: from the routing table]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    iface: Vec<String>,
    /// The kind of port. auto is AF_XDP where it works, and otherwise UDP; null discards every packet
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    backend: BackendName,
    /// Cores for the packet threads, such as 2,3 or 4-7. Senders start from the last, and receivers from the first
    #[arg(long, value_name = "LIST", value_parser = numbers)]
    cores: Option<Numbers>,
}

impl NetworkOptions {
    pub fn network(&self) -> Network {
        Network {
            interfaces: self.iface.clone(),
            backend: self.backend.into(),
            ..Network::default()
        }
    }

    /// One address goes on both of two interfaces.
    pub fn for_each_path(&self, addresses: &[SocketAddrV4]) -> Vec<SocketAddrV4> {
        if addresses.len() == 1 && self.iface.len() == 2 {
            addresses.repeat(2)
        } else {
            addresses.to_vec()
        }
    }

    pub fn placement(&self, role: Role) -> Result<Placement> {
        Placement::choose(role, self.cores.as_ref().map_or(&[], |cores| &cores.0))
    }
}

#[derive(Clone)]
pub struct Numbers(pub Vec<usize>);

pub fn numbers(text: &str) -> Result<Numbers, String> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last): (usize, usize) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
        (first <= last && last < 4096).then_some(first..=last)
    };
    let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
    let ranges = ranges.ok_or("it must be numbers and rising ranges, such as 1,2 or 4-7")?;
    Ok(Numbers(ranges.into_iter().flatten().collect()))
}

pub fn address(text: &str) -> Result<SocketAddrV4, String> {
    let bare = text
        .trim()
        .trim_start_matches("rtp://")
        .trim_start_matches("udp://");
    let address = bare
        .replace("localhost:", "127.0.0.1:")
        .parse()
        .ok()
        .filter(|found: &SocketAddrV4| found.port() > 0);
    address.ok_or_else(|| {
        "it must be an IPv4 address and a port from 1 to 65535, such as 239.1.1.1:5004".to_owned()
    })
}

/// The N of `decklink:N`, if that is the kind of name.
pub fn card_index(name: &Path) -> Option<Result<usize>> {
    let name = name.to_str()?.to_lowercase();
    let index = if name == "decklink" {
        "0"
    } else {
        name.strip_prefix("decklink:")?
    };
    Some(index.parse().or_input(format_args!(
        "{name:?} needs a number from `grainline devices`, as in decklink:0"
    )))
}

/// The channel of `bus:NAME`, if that is the kind of name.
pub fn bus_channel(name: &Path) -> Option<Result<Channel>> {
    name.to_str()?
        .split_once(':')
        .filter(|parts| parts.0.eq_ignore_ascii_case("bus"))
        .map(|parts| Channel::named(parts.1))
}

pub fn seconds(text: &str) -> Result<TimeSpan, String> {
    let seconds = text
        .trim()
        .parse()
        .ok()
        .filter(|seconds| (0.001..=1e9).contains(seconds));
    let seconds: f64 =
        seconds.ok_or("it must be a number of seconds above zero, such as 10 or 0.5")?;
    Ok(TimeSpan::from_secs_f64(seconds))
}

/// A path, where `-` stands for this standard stream.
pub fn or_standard(stream: &'static str) -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(move |path| {
        if path == Path::new("-") {
            stream.into()
        } else {
            path
        }
    })
}
