//! The command's options, and its steps from first to last.

use super::{describe, input};
use crate::args;
use crate::summary::Summary;
use clap::ValueEnum;
use grainline_io::read_text;
use grainline_proto::measure::{Analyser, CaptureClock, Content};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{self, Description, Pace, Review};
use grainline_proto::{Result, refuse};
use grainline_session::files::{check_distinct, check_writable};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};

/// The values of `--clock`.
#[derive(Clone, Copy, ValueEnum)]
enum ClockName {
    Auto,
    Ptp,
    Free,
}

/// The values of `--require`, which are the sender types of ST 2110-21.
#[derive(Clone, Copy, ValueEnum)]
enum Required {
    Narrow,
    Linear,
    Wide,
}

impl Required {
    /// Whether a sender of this type is at least as well paced as is required.
    fn is_met_by(self, pace: Pace) -> bool {
        match self {
            Self::Narrow => pace == Pace::Narrow,
            Self::Linear => matches!(pace, Pace::Narrow | Pace::Linear),
            Self::Wide => true,
        }
    }
}

// The options of `grainline analyze`. Their doc comments are its help.
#[derive(clap::Args)]
pub struct Options {
    /// A pcap or pcapng file, gzipped or not, or - for standard input
    #[arg(required_unless_present = "iface", conflicts_with = "iface")]
    #[arg(value_parser = args::or_standard("/dev/stdin"))]
    capture: Option<PathBuf>,

    /// Watch this interface instead
    #[arg(long, value_name = "NAME")]
    iface: Option<String>,

    /// For how long
    #[arg(long, value_name = "N", default_value = "10", value_parser = args::seconds)]
    #[arg(conflicts_with = "capture")]
    seconds: TimeSpan,

    /// Multicast groups to join meanwhile, besides those of the SDPs
    #[arg(long, value_name = "GROUP", value_delimiter = ',', requires = "iface")]
    join: Vec<Ipv4Addr>,

    /// What some of the flows are said to be. It settles colours, sampling and TROFF, and may be
    /// repeated
    #[arg(long, value_name = "FILE")]
    sdp: Vec<PathBuf>,

    /// Write a report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Whether the times of arrival are PTP time. auto finds that from each flow's timestamps
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    clock: ClockName,

    /// Exit with 3 if any packet is lost, there is no video, or some is not at least this well
    /// paced
    #[arg(long, value_enum, value_name = "PACING", ignore_case = true)]
    require: Option<Required>,
}

/// Runs the command, and leaves its text, its JSON and whether it passed in `summary`.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    check_files(options)?;
    let mut analyser = analyser_for(options)?;

    let input = if let Some(path) = &options.capture {
        input::read_file(path, &mut analyser)?
    } else if let Some(interface) = &options.iface {
        let groups = groups_to_join(options, &analyser);
        input::watch(interface, &groups, options.seconds, &mut analyser)?
    } else {
        refuse!("give a capture file, or --iface");
    };
    analyser.finish();

    for destination in described_destinations(&analyser) {
        if analyser
            .flows
            .iter()
            .all(|flow| flow.destination != destination)
        {
            log::warn!("the SDP names {destination}, and no packet went there");
        }
    }

    let report = describe::report(&analyser, &input, summary)?;
    summary.missed_limit = options
        .require
        .is_some_and(|required| !meets(&analyser, required));
    summary.text(report.text());
    if let Some(path) = &options.html {
        report.write_page(path)?;
    }
    Ok(())
}

/// Refuses, before any work is done, a page that cannot be written or would replace an input.
fn check_files(options: &Options) -> Result<()> {
    let inputs: Vec<_> = options
        .capture
        .iter()
        .chain(&options.sdp)
        .map(PathBuf::as_path)
        .collect();
    let page = options.html.as_deref();

    check_distinct(&inputs, page.as_slice())?;
    check_writable(page.as_slice())
}

fn analyser_for(options: &Options) -> Result<Analyser> {
    let mut analyser = Analyser::default();
    for path in &options.sdp {
        analyser.described.extend(read_sdp(path)?);
    }
    analyser.clock = match options.clock {
        ClockName::Auto => None,
        ClockName::Ptp => Some(CaptureClock::Ptp),
        ClockName::Free => Some(CaptureClock::Free),
    };
    // Only the page shows a decoded picture.
    analyser.pictures = options.html.is_some();
    Ok(analyser)
}

/// Every stream of an SDP file that we understand. Each other gets a warning.
fn read_sdp(path: &Path) -> Result<Vec<Description>> {
    let text = read_text(path, sdp::MAX_BYTES)?;
    let review = Review::of(&text).map_err(|error| error.within(path.display()))?;

    let mut described = Vec::new();
    for stream in review.streams {
        match stream.description {
            Ok(description) => described.push(description),
            Err(error) => log::warn!("{}: a stream is left out: {error}", path.display()),
        }
    }
    Ok(described)
}

/// Where the SDPs say that packets go, on every path of every flow.
fn described_destinations(analyser: &Analyser) -> impl Iterator<Item = SocketAddrV4> {
    analyser
        .described
        .iter()
        .flat_map(Description::transports)
        .flat_map(|(_, transport)| &transport.paths)
        .map(|path| path.destination)
}

fn groups_to_join(options: &Options, analyser: &Analyser) -> Vec<Ipv4Addr> {
    let mut groups = options.join.clone();
    groups.extend(described_destinations(analyser).map(|destination| *destination.ip()));
    groups.sort();
    groups.dedup();
    groups
}

/// Whether no packet was lost, there is video, and all of it is paced as `--require` asks.
fn meets(analyser: &Analyser, required: Required) -> bool {
    let mut has_video = false;
    for flow in &analyser.flows {
        if flow.count().lost > 0 {
            return false;
        }

        if let Content::Video(video) = &flow.content {
            if !video
                .verdict()
                .pace
                .is_some_and(|pace| required.is_met_by(pace))
            {
                return false;
            }
            has_video = true;
        }
    }
    has_video
}
