//! `grainline bench`: what a link carries, and how late and how evenly.

mod far;
mod figures;
mod gate;
mod outputs;
mod present;
mod rig;
mod search;
mod timing;

use crate::args::{self, NetworkOptions};
use crate::console;
use crate::flows::PacketOptions;
use crate::sink::{check_distinct, check_writable};
use crate::summary::Summary;
use clap::ValueEnum;
use gate::{Baseline, Limit};
use grainline_proto::media::{Sampling, TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Video;
use grainline_proto::wire::{EXTENDED_UDP, STANDARD_UDP};
use grainline_proto::{Result, fail, refuse};
use rig::Rig;
use std::net::SocketAddrV4;
use std::path::PathBuf;

/// What an Ethernet frame holds besides its UDP payload, with its checksum.
const FRAMING: usize = 14 + 20 + 8 + 4;
const JUMBO: usize = EXTENDED_UDP - 8 + FRAMING;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Test {
    /// The highest rate with no loss, at each packet size
    Throughput,
    /// The most streams with no loss, of each format
    Streams,
    /// Latency and jitter under a steady load
    Timing,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Latency {
    Auto,
    OneWay,
    RoundTrip,
}

#[derive(clap::Args)]
#[command(
    after_help = "With no options it makes a veth pair. --iface A,B runs between two ports of this machine."
)]
pub struct Options {
    /// Run to another machine, on which `grainline bench --serve ADDR:PORT` is waiting
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address, conflicts_with = "serve")]
    to: Option<SocketAddrV4>,
    /// Be the far end, at this address of ours, until Ctrl-C
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address)]
    serve: Option<SocketAddrV4>,
    /// Whether the far end reports or reflects. auto is one-way if both clocks are locked to one grandmaster
    #[arg(
        long,
        value_enum,
        default_value = "auto",
        ignore_case = true,
        requires = "to"
    )]
    latency: Latency,
    /// The tests to run [default: all]
    #[arg(
        long,
        value_enum,
        value_name = "TESTS",
        value_delimiter = ',',
        ignore_case = true
    )]
    only: Vec<Test>,
    /// Ethernet frame sizes, with the checksum [default: 64, 512 and 1518, and 8998 where the MTU allows]
    #[arg(long, value_name = "BYTES", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(64..=JUMBO as i64))]
    sizes: Vec<u16>,
    /// Video formats. The first is also the load under which timing is measured
    #[arg(
        long = "format",
        value_name = "FORMATS",
        value_delimiter = ',',
        default_value = "1080i50,1080p60,2160p60"
    )]
    formats: Vec<VideoFormat>,
    /// 422, 444, 420 or rgb
    #[arg(long, default_value = "422")]
    sampling: Sampling,
    /// 8, 10, 12 or 16
    #[arg(long, value_name = "BITS", default_value = "10")]
    depth: u8,
    /// The length of each trial in a search. RFC 2544 asks for 60
    #[arg(long, value_name = "SECONDS", default_value = "0.5", value_parser = args::seconds)]
    trial: TimeSpan,
    /// How long timing is measured
    #[arg(long, value_name = "N", default_value = "5", value_parser = args::seconds)]
    seconds: TimeSpan,
    /// Measure timing under this many streams
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..))]
    streams: u16,
    /// Or under this many evenly spaced packets a second, of the first of --sizes [default size: 1518]
    #[arg(long, value_name = "PACKETS", conflicts_with = "streams", value_parser = clap::value_parser!(u32).range(1..=40_000_000))]
    rate: Option<u32>,
    /// Exit with 3 unless a figure keeps to this, such as 'latency_us.p99<=200' or 'streams.1080p60>=2'. May be repeated
    #[arg(long, value_name = "RULE", help_heading = "Gate")]
    limit: Vec<Limit>,
    /// Exit with 3 if a figure is worse than in this saved --json run, beyond the noise of both
    #[arg(long, value_name = "FILE", help_heading = "Gate")]
    baseline: Option<PathBuf>,
    /// And beyond this much more
    #[arg(long, value_name = "PERCENT", default_value = "25", value_parser = clap::value_parser!(u16).range(..=10_000), help_heading = "Gate")]
    tolerance: u16,
    /// Write a report with plots
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    html: Option<PathBuf>,
    /// Write the checks as JUnit XML
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    junit: Option<PathBuf>,
    /// Write the histograms, in nanoseconds, as an HdrHistogram log
    #[arg(long, value_name = "FILE", help_heading = "Files")]
    hdr: Option<PathBuf>,
    #[command(flatten)]
    packets: PacketOptions,
    #[command(flatten)]
    network: NetworkOptions,
}

impl Options {
    fn runs(&self, test: Test) -> bool {
        self.only.is_empty() || self.only.contains(&test)
    }

    fn videos(&self) -> Result<Vec<Video>> {
        let video = |&format: &VideoFormat| {
            let format = VideoFormat {
                sampling: self.sampling,
                depth: self.depth,
                ..format
            };
            format
                .validate()
                .map(|()| self.packets.video(format, STANDARD_UDP))
        };
        self.formats.iter().map(video).collect()
    }

    /// Those that were named, or else the usual ones up to `largest`.
    fn sizes(&self, largest: usize) -> Vec<usize> {
        let usual = [64, 512, 1518, JUMBO]
            .into_iter()
            .filter(|&size| size <= largest && self.sizes.is_empty());
        usual
            .chain(self.sizes.iter().map(|&size| size.into()))
            .collect()
    }
}

/// Everything that one run found.
struct Results {
    setup: rig::Setup,
    throughput: Vec<search::Throughput>,
    streams: Vec<search::Streams>,
    timing: Option<timing::Timing>,
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    console::catch_interrupts()?;
    if let Some(address) = options.serve {
        return far::serve(address, &options.network);
    }
    let files: Vec<_> = [&options.html, &options.junit, &options.hdr]
        .into_iter()
        .filter_map(|path| path.as_deref())
        .collect();
    check_distinct(options.baseline.as_deref().as_slice(), &files)?;
    check_writable(&files)?;
    let (videos, baseline) = (
        options.videos()?,
        options
            .baseline
            .as_deref()
            .map(Baseline::read)
            .transpose()?,
    );
    let names = figures::names(options, &videos);
    options
        .limit
        .iter()
        .try_for_each(|limit| limit.check_name(&names))?;
    if options.hdr.is_some() && !options.runs(Test::Timing) {
        refuse!("--hdr writes the histograms of the timing test; add timing to --only");
    }
    let mut rig = Rig::open(options)?;
    let load = options
        .runs(Test::Timing)
        .then(|| timing::Load::of(options, &videos[0], &rig))
        .transpose()?;
    let sizes = if options.runs(Test::Throughput) {
        options.sizes(rig.largest + FRAMING)
    } else {
        Vec::new()
    };
    let videos = if options.runs(Test::Streams) {
        &videos[..]
    } else {
        &[]
    };
    sizes
        .iter()
        .try_for_each(|size| rig.check_size(size - FRAMING))?;
    videos
        .iter()
        .try_for_each(|video| rig.video(video, 1).map(drop))?;
    baseline
        .iter()
        .try_for_each(|baseline| baseline.check_setup(&rig.setup, load.as_ref()))?;
    let mut results = Results {
        throughput: sizes
            .iter()
            .map(|&size| search::throughput(&mut rig, size, options.trial))
            .collect::<Result<_>>()?,
        streams: videos
            .iter()
            .map(|video| search::streams(&mut rig, video, options.trial))
            .collect::<Result<_>>()?,
        timing: load
            .map(|load| timing::measure(&mut rig, load, options.seconds))
            .transpose()?,
        setup: rig.setup.clone(),
    };
    results.setup.hardware_stamps = rig.hardware_stamps;
    drop(rig);
    conclude(options, &results, baseline, summary)
}

fn conclude(
    options: &Options,
    results: &Results,
    baseline: Option<Baseline>,
    summary: &mut Summary,
) -> Result<()> {
    let figures = figures::of(results);
    let mut checks: Vec<_> = options
        .limit
        .iter()
        .map(|limit| limit.judge(&figures))
        .collect();
    checks.extend(
        baseline
            .iter()
            .flat_map(|baseline| baseline.judge(&figures, f64::from(options.tolerance) / 100.0)),
    );
    let report = present::report(results, &checks, &options.limit);
    summary.text(report.text());
    summary.keys(figures::json(results, &figures, &checks));
    summary.missed_limit = checks.iter().any(|check| !check.passed);
    options
        .html
        .iter()
        .try_for_each(|path| report.write_page(path))?;
    options
        .junit
        .iter()
        .try_for_each(|path| outputs::write_junit(path, &checks, &figures))?;
    options
        .hdr
        .iter()
        .zip(&results.timing)
        .try_for_each(|(path, timing)| outputs::write_histograms(path, timing))?;
    if console::interrupted() {
        fail!("it was interrupted, so these figures are incomplete");
    }
    Ok(())
}
