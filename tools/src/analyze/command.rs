//! The command's options, and its steps from first to last.

use super::gap::{Gap, Weight};
use super::verdict::{Gates, Required};
use super::{describe, input};
use crate::args;
use crate::summary::Summary;
use clap::ValueEnum;
use grainline_io::read_text;
use grainline_proto::measure::{Analyser, CaptureClock, LatencyLimits};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{self, Description, Review};
use grainline_proto::{Result, refuse};
use grainline_session::files::{check_distinct, check_writable};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

/// The values of `--clock`.
#[derive(Clone, Copy, ValueEnum)]
enum ClockName {
    Auto,
    Ptp,
    Free,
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

    /// Exit with 3 if a packet or pixel is lost, there is no video, or some is not at least this well
    /// paced
    #[arg(long, value_enum, value_name = "PACING", ignore_case = true)]
    require: Option<Required>,

    /// Exit with 3 on any fault in the report, or if the capture could not be judged in full
    #[arg(long)]
    strict: bool,

    /// The most from a video timestamp to its first packet, such as 21ms [default: 1ms, or its
    /// TROFFSET or TSDELAY]
    #[arg(long, value_name = "TIME", value_parser = latency_limit)]
    max_video_latency: Option<TimeSpan>,

    /// The same for audio [default: 20 packet times, and 2.5ms in the mean]
    #[arg(long, value_name = "TIME", value_parser = latency_limit)]
    max_audio_latency: Option<TimeSpan>,

    /// The same for ancillary data [default: a frame or field, and 1ms]
    #[arg(long, value_name = "TIME", value_parser = latency_limit)]
    max_ancillary_latency: Option<TimeSpan>,
}

/// Runs the command, and leaves its text, its JSON and whether it passed in `summary`.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    check_files(options)?;
    let mut gaps = Vec::new();
    let mut analyser = analyser_for(options, &mut gaps)?;

    let input = if let Some(path) = &options.capture {
        input::read_file(path, &mut analyser)?
    } else if let Some(interface) = &options.iface {
        let groups = groups_to_join(options, &analyser);
        input::watch(interface, &groups, options.seconds, &mut analyser)?
    } else {
        refuse!("give a capture file, or --iface");
    };
    analyser.finish();

    let gates = Gates {
        strict: options.strict,
        require: options.require,
    };
    let report = describe::report(&analyser, &input, gaps, gates, summary)?;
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

fn analyser_for(options: &Options, gaps: &mut Vec<Gap>) -> Result<Analyser> {
    let mut analyser = Analyser::default();
    for path in &options.sdp {
        analyser.described.extend(read_sdp(path, gaps)?);
    }
    analyser.clock = match options.clock {
        ClockName::Auto => None,
        ClockName::Ptp => Some(CaptureClock::Ptp),
        ClockName::Free => Some(CaptureClock::Free),
    };
    analyser.limits = LatencyLimits {
        video: options.max_video_latency,
        audio: options.max_audio_latency,
        ancillary: options.max_ancillary_latency,
    };
    // Only the page shows a decoded picture.
    analyser.pictures = options.html.is_some();
    Ok(analyser)
}

/// Every stream of an SDP file that we understand. Each other gets a warning, and is a gap.
fn read_sdp(path: &Path, gaps: &mut Vec<Gap>) -> Result<Vec<Description>> {
    let text = read_text(path, sdp::MAX_BYTES)?;
    let review = Review::of(&text).map_err(|error| error.within(path.display()))?;

    let mut described = Vec::new();
    for stream in review.streams {
        match stream.description {
            Ok(description) => described.push(description),
            Err(error) => {
                log::warn!("{}: a stream is left out: {error}", path.display());
                let text = format!("a stream of {}, which could not be read", path.display());
                gaps.push(Gap::new(Weight::Strict, text));
            }
        }
    }
    Ok(described)
}

fn groups_to_join(options: &Options, analyser: &Analyser) -> Vec<Ipv4Addr> {
    let mut groups = options.join.clone();
    let described = analyser
        .described
        .iter()
        .flat_map(Description::transports)
        .flat_map(|(_, transport)| transport.addresses());
    groups.extend(described.map(|destination| *destination.ip()));
    groups.sort();
    groups.dedup();
    groups
}

/// Reads a limit on latency: milliseconds, or a number with `us`, `ms` or `s`.
fn latency_limit(text: &str) -> Result<TimeSpan> {
    let text = text.trim().replace('µ', "u");
    let (number, seconds_each) = [("us", 1e-6), ("ms", 1e-3), ("s", 1.0), ("", 1e-3)]
        .into_iter()
        .find_map(|(unit, seconds)| Some((text.strip_suffix(unit)?, seconds)))
        .unwrap_or_default();

    match number
        .trim()
        .parse::<f64>()
        .map(|number| number * seconds_each)
    {
        Ok(seconds) if seconds > 0.0 && seconds <= 5.0 => Ok(TimeSpan::from_secs_f64(seconds)),
        _ => refuse!("it must be a time above zero and up to 5 s, such as 2ms or 500us"),
    }
}
