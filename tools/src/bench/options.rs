//! The command line of `grainline bench`. The doc comments here are the text of its help.

use super::ethernet::{JUMBO_FRAME, STANDARD_FRAME};
use super::limit::Limit;
use crate::args::{self, NetworkOptions, PacketOptions};
use clap::ValueEnum;
use grainline_proto::Result;
use grainline_proto::media::{Sampling, TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Video;
use grainline_session::spec::parse_address;
use std::net::SocketAddrV4;
use std::path::PathBuf;

/// The Ethernet frame sizes that are tried unless others are named.
const USUAL_SIZES: [usize; 4] = [64, 512, STANDARD_FRAME, JUMBO_FRAME];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Test {
    /// The highest rate with no loss, at each packet size
    Throughput,
    /// The most streams with no loss, of each format
    Streams,
    /// Latency and jitter under a steady load
    Timing,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Latency {
    Auto,
    OneWay,
    RoundTrip,
}

#[derive(clap::Args)]
#[command(
    after_help = "With no options it makes a veth pair. --iface A,B runs between two ports of \
                  this machine."
)]
pub struct Options {
    /// Run to another machine, on which `grainline bench --serve ADDR:PORT` is waiting
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address, conflicts_with = "serve")]
    pub(super) to: Option<SocketAddrV4>,

    /// Be the far end, at this address of ours, until Ctrl-C
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address)]
    pub(super) serve: Option<SocketAddrV4>,

    /// Whether the far end reports or reflects. auto is one-way if both clocks are locked to one
    /// grandmaster
    #[arg(
        long,
        value_enum,
        default_value = "auto",
        ignore_case = true,
        requires = "to"
    )]
    pub(super) latency: Latency,

    /// The tests to run [default: all]
    #[arg(
        long,
        value_enum,
        value_name = "TESTS",
        value_delimiter = ',',
        ignore_case = true
    )]
    pub(super) only: Vec<Test>,

    /// Ethernet frame sizes, with the checksum [default: 64, 512 and 1518, and 8998 where the MTU
    /// allows]
    #[arg(
        long,
        value_name = "BYTES",
        value_delimiter = ',',
        value_parser = clap::value_parser!(u16).range(64..=JUMBO_FRAME as i64)
    )]
    pub(super) sizes: Vec<u16>,

    /// Video formats. The first is also the load under which timing is measured
    #[arg(
        long = "format",
        value_name = "FORMATS",
        value_delimiter = ',',
        default_value = "1080i50,1080p60,2160p60"
    )]
    pub(super) formats: Vec<VideoFormat>,

    /// 422, 444, 420 or rgb
    #[arg(long, default_value = "422")]
    pub(super) sampling: Sampling,

    /// 8, 10, 12 or 16
    #[arg(long, value_name = "BITS", default_value = "10")]
    pub(super) depth: u8,

    /// The length of each trial in a search. RFC 2544 asks for 60
    #[arg(long, value_name = "SECONDS", default_value = "0.5", value_parser = args::seconds)]
    pub(super) trial: TimeSpan,

    /// How long timing is measured
    #[arg(long, value_name = "N", default_value = "5", value_parser = args::seconds)]
    pub(super) seconds: TimeSpan,

    /// Measure timing under this many streams
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        value_parser = clap::value_parser!(u16).range(1..)
    )]
    pub(super) streams: u16,

    /// Or under this many evenly spaced packets a second, of the first of --sizes [default size:
    /// 1518]
    #[arg(
        long,
        value_name = "PACKETS",
        conflicts_with = "streams",
        value_parser = clap::value_parser!(u32).range(1..=40_000_000)
    )]
    pub(super) rate: Option<u32>,

    /// Exit with 3 unless a figure keeps to this, such as 'latency_us.p99<=200' or
    /// 'streams.1080p60>=2'. May be repeated
    #[arg(long, value_name = "RULE", help_heading = "Gate")]
    pub(super) limit: Vec<Limit>,

    /// Exit with 3 if a figure is worse than in this saved --json run, beyond the noise of both
    #[arg(long, value_name = "FILE", help_heading = "Gate")]
    pub(super) baseline: Option<PathBuf>,

    /// And beyond this much more
    #[arg(
        long,
        value_name = "PERCENT",
        default_value = "25",
        value_parser = clap::value_parser!(u16).range(..=10_000),
        help_heading = "Gate"
    )]
    pub(super) tolerance: u16,

    /// Write a report with plots
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    pub(super) html: Option<PathBuf>,

    /// Write the checks as JUnit XML
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    pub(super) junit: Option<PathBuf>,

    /// Write the histograms, in nanoseconds, as an HdrHistogram log
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    pub(super) hdr: Option<PathBuf>,

    #[command(flatten)]
    pub(super) packets: PacketOptions,

    #[command(flatten)]
    pub(super) network: NetworkOptions,
}

impl Options {
    /// Returns whether this test is to be run.
    pub(super) fn runs(&self, test: Test) -> bool {
        self.only.is_empty() || self.only.contains(&test)
    }

    /// Returns each format as it would be sent, with the sampling and the depth applied.
    pub(super) fn videos(&self) -> Result<Vec<Video>> {
        let mut videos = Vec::new();
        for &format in &self.formats {
            let format = VideoFormat {
                sampling: self.sampling,
                depth: self.depth,
                ..format
            };
            format.validate()?;
            videos.push(self.packets.spec().video(format));
        }
        Ok(videos)
    }

    /// Returns the Ethernet frame sizes that were named, or else the usual ones up to `largest`.
    pub(super) fn frame_sizes(&self, largest: usize) -> Vec<usize> {
        if self.sizes.is_empty() {
            let usual = USUAL_SIZES.into_iter();
            usual.filter(|&size| size <= largest).collect()
        } else {
            self.sizes.iter().map(|&size| size.into()).collect()
        }
    }
}
