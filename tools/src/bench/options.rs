//! The command line of `grainline bench`. The doc comments here are the text of its help.

use super::ethernet::{JUMBO_FRAME, STANDARD_FRAME};
use super::limit::Limit;
use super::spread::MAX_FLOWS;
use crate::args::{self, NetworkOptions, PacketOptions};
use clap::ValueEnum;
use grainline_proto::media::{Sampling, TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Video;
use grainline_proto::{Result, refuse};
use grainline_session::spec::parse_address;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;

/// The Ethernet frame sizes that are tried unless others are named.
const USUAL_SIZES: [usize; 4] = [64, 512, STANDARD_FRAME, JUMBO_FRAME];

/// The interval of a soak, unless another is given.
const SOAK_INTERVAL: TimeSpan = TimeSpan::from_secs(1);
const SHORTEST_PRINTED_INTERVAL: TimeSpan = TimeSpan::from_millis(100);

fn interval(text: &str) -> Result<TimeSpan> {
    let interval = args::seconds(text)?;
    if interval < SHORTEST_PRINTED_INTERVAL {
        refuse!("it must be at least 0.1 seconds");
    }
    Ok(interval)
}

fn group(text: &str) -> Result<Ipv4Addr> {
    match text.parse() {
        Ok(address) if Ipv4Addr::is_multicast(&address) => Ok(address),
        _ => refuse!("it must be a multicast address with no port, such as 239.1.1.1"),
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Test {
    /// Whether packets cross in each direction, and by multicast
    Reach,
    /// The highest rate with no loss, at each packet size
    Throughput,
    /// The most streams with no loss, of each format
    Streams,
    /// Latency and jitter under a steady load
    Timing,
    /// Loss against load, at each packet size
    Curve,
    /// The longest burst with no loss, at each packet size
    Burst,
    /// Timing with a line for each interval and each loss, which fails if any packet is lost
    Soak,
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

    /// The tests to run [default: throughput, streams and timing, and reach with --to or
    /// --iface]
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

    /// How long timing is measured, or a soak lasts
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

    /// Print a line this often while timing is measured [default: 1 in a soak]
    #[arg(long, value_name = "SECONDS", value_parser = interval)]
    pub(super) interval: Option<TimeSpan>,

    /// Send to this multicast group, which the far end joins
    #[arg(long, value_name = "GROUP", value_parser = group, help_heading = "Traffic")]
    pub(super) multicast: Option<Ipv4Addr>,

    /// Have the far end send the same load back at the same time
    #[arg(long, help_heading = "Traffic")]
    pub(super) both_ways: bool,

    /// Divide the load among this many flows, on UDP ports that follow the first [default: as the
    /// cores need]
    #[arg(
        long,
        value_name = "N",
        value_parser = clap::value_parser!(u16).range(1..=MAX_FLOWS as i64),
        help_heading = "Traffic"
    )]
    pub(super) flows: Option<u16>,

    /// Pack video from real pictures, and unpack it into pictures at the far end
    #[arg(long, help_heading = "Traffic")]
    pub(super) pixels: bool,

    /// Exit with 3 unless a figure keeps to this, such as 'latency_us.p99<=200' or
    /// 'streams.1080p60>=2'. May be repeated
    #[arg(long, value_name = "RULE", help_heading = "Gate")]
    pub(super) limit: Vec<Limit>,

    /// Exit with 3 if a figure is worse than in this saved --json run, beyond that run's noise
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
        if self.only.is_empty() {
            return match test {
                Test::Throughput | Test::Streams | Test::Timing => true,
                Test::Reach => self.names_a_link(),
                Test::Curve | Test::Burst | Test::Soak => false,
            };
        }
        self.only.contains(&test) || (test == Test::Timing && self.only.contains(&Test::Soak))
    }

    /// Returns whether the link is the user's, and not one that is to be made.
    pub(super) fn names_a_link(&self) -> bool {
        self.to.is_some() || !self.network.spec().iface.is_empty()
    }

    /// Returns how often a line is printed while timing is measured, if any is.
    pub(super) fn printed_interval(&self) -> Option<TimeSpan> {
        self.interval
            .or(self.runs(Test::Soak).then_some(SOAK_INTERVAL))
    }

    /// Returns whether they ask for more than a far end of the first release can do.
    pub(super) fn needs_new_far_end(&self) -> bool {
        self.pixels
            || self.printed_interval().is_some()
            || self.flows.is_some_and(|flows| flows > 1)
    }

    /// Says how the traffic differs from the usual. A baseline must have the same.
    pub(super) fn traffic(&self) -> String {
        let mut ways = Vec::new();
        ways.extend(self.multicast.map(|_| "multicast".to_owned()));
        ways.extend(self.both_ways.then(|| "both ways".to_owned()));
        ways.extend(self.flows.map(|flows| format!("{flows} flow(s)")));
        ways.extend(self.pixels.then(|| "real pixels".to_owned()));
        ways.join(", ")
    }

    /// Refuses options that would have no effect, or that contradict each other.
    pub(super) fn check(&self) -> Result<()> {
        let has_timing = self.runs(Test::Timing);
        if self.hdr.is_some() && !has_timing {
            refuse!("--hdr writes the histograms of the timing test; add timing to --only");
        }
        if self.interval.is_some() && !has_timing {
            refuse!("--interval is for the timing test; add timing or soak to --only");
        }
        if self.pixels && !self.runs(Test::Streams) && (!has_timing || self.rate.is_some()) {
            refuse!("--pixels needs video; add streams to --only, or run timing without --rate");
        }
        if self.both_ways && self.latency == Latency::RoundTrip {
            refuse!(
                "with --both-ways the far end sends a load of its own, and cannot reflect; leave \
                 out --latency round-trip"
            );
        }
        Ok(())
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
