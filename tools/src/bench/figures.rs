//! Every result under one flat name, for limits, saved runs and JSON.

use super::ethernet::JUMBO_FRAME;
use super::figure::Figure;
use super::measures::{Histograms, Measure, PERCENTILES};
use super::options::{Options, Test};
use super::outcome::Leg;
use super::results::Results;
use super::search::Ceiling;
use super::setup::Setup;
use super::spread::Direction;
use super::timing::{Course, Timing};
use grainline_proto::wire::sdp::Video;

/// The name of the host's longest stall.
pub const LONGEST_STALL: &str = "longest_stall_us";
/// What the names of the return direction's times start with.
pub const RETURN_PREFIX: &str = "return_";
const CORRUPTED: &str = "packets_corrupted";
/// If more than one packet in this many arrives before it was due, the clocks differ.
const EARLY_DIVISOR: u64 = 100;
/// A sender that is usually later than this, in microseconds, is notably late.
const NOTABLE_LATENESS: f64 = 1e3;

/// Makes the figure of a search.
fn of_search(name: String, value: f64, ceiling: &Ceiling) -> Figure {
    let mut figure = Figure::new(name, value);
    if ceiling.is_silent {
        figure.doubt = Some("no packet arrived".to_owned());
    } else if !ceiling.party.is_the_link() {
        figure.remark = Some(format!("limited by {}", ceiling.party.name()));
    }
    figure
}

/// A figure of the timing test that counts packets, in all directions together.
struct PacketCount {
    name: &'static str,
    read: fn(&Leg) -> u64,
}

const fn packet_count(name: &'static str, read: fn(&Leg) -> u64) -> PacketCount {
    PacketCount { name, read }
}

const PACKET_COUNTS: [PacketCount; 6] = [
    packet_count("packets_lost", |leg| leg.loss.total()),
    packet_count("lost_in_sender", |leg| leg.loss.sender),
    packet_count("lost_on_link", |leg| leg.loss.link),
    packet_count("lost_in_receiver", |leg| leg.loss.receiver),
    packet_count("packets_reordered", |leg| leg.arrivals.count.reordered),
    packet_count("packets_duplicate", |leg| leg.arrivals.count.duplicate),
];

/// These are measured only when packets go both ways.
const DIRECTED_COUNTS: [PacketCount; 2] = [
    packet_count("lost_outward", |leg| {
        leg.loss.total().saturating_sub(leg.lost_returning)
    }),
    packet_count("lost_returning", |leg| leg.lost_returning),
];

/// Lists the names of the figures that a run with these options may have.
pub fn names(options: &Options, videos: &[Video]) -> Vec<String> {
    let mut names = Vec::new();

    if options.runs(Test::Throughput) {
        for size in options.frame_sizes(JUMBO_FRAME) {
            names.push(format!("throughput_gbps.{size}"));
            names.push(format!("throughput_pps.{size}"));
        }
    }
    if options.runs(Test::Streams) {
        for video in videos {
            names.push(format!("streams.{}", video.format.name()));
        }
    }
    if options.runs(Test::Burst) {
        let sizes = options.frame_sizes(JUMBO_FRAME).into_iter();
        names.extend(sizes.map(|size| format!("burst_frames.{size}")));
    }
    if options.runs(Test::Timing) {
        for measure in Measure::ALL {
            let times = PERCENTILES.map(|percentile| measure.figure_name(percentile));
            if options.both_ways {
                names.extend(times.iter().map(|name| format!("{RETURN_PREFIX}{name}")));
            }
            names.extend(times);
        }
        names.extend(PACKET_COUNTS.map(|count| count.name.to_owned()));
        names.extend(DIRECTED_COUNTS.map(|count| count.name.to_owned()));
        names.extend([CORRUPTED, LONGEST_STALL].map(str::to_owned));
    }
    names
}

/// Lists the figures of a run.
pub fn of(results: &Results) -> Vec<Figure> {
    let mut figures = Vec::new();

    for found in &results.throughput {
        let size = found.frame_bytes;
        let gigabits = (found.gigabits() * 1e4).round() / 1e4;
        let packets = found.packets_per_second.round();
        for (group, value) in [("throughput_gbps", gigabits), ("throughput_pps", packets)] {
            figures.push(of_search(format!("{group}.{size}"), value, &found.ceiling));
        }
    }
    for found in &results.streams {
        let name = format!("streams.{}", found.format.name());
        figures.push(of_search(name, found.streams as f64, &found.ceiling));
    }
    for found in &results.bursts {
        let name = format!("burst_frames.{}", found.frame_bytes);
        figures.push(of_search(name, found.frames as f64, &found.ceiling));
    }
    if let Some(timing) = &results.timing {
        figures.extend(of_timing(timing, &results.setup));
    }
    figures
}

fn of_timing(timing: &Timing, setup: &Setup) -> Vec<Figure> {
    let mut figures = Vec::new();
    for course in &timing.courses {
        figures.extend(times(course, setup));
    }

    let total = |count: &PacketCount| Figure::new(count.name, timing.total(count.read) as f64);
    figures.extend(PACKET_COUNTS.iter().map(total));
    if setup.round_trip || setup.return_ends.is_some() {
        figures.extend(DIRECTED_COUNTS.iter().map(total));
    }
    if setup.is_checked {
        figures.push(total(&packet_count(CORRUPTED, |leg| {
            leg.arrivals.corrupted
        })));
    }

    // What holds under a lighter load, or of no packets, says nothing of this load.
    let is_silent = |course: &Course| course.leg.arrivals.count.packets == 0;
    let doubt = if timing.courses.iter().any(is_silent) {
        Some("no packet arrived".to_owned())
    } else {
        timing.shortfall()
    };
    for figure in &mut figures {
        figure.doubt = figure.doubt.take().or_else(|| doubt.clone());
    }

    if let Some(longest) = timing.longest_stall() {
        figures.push(Figure::new(LONGEST_STALL, longest.as_micros_f64()));
    }
    figures
}

/// Returns whether a latency is mostly the sender's own lateness. Both are in microseconds.
pub fn is_mostly_lateness(latency: f64, transit: f64) -> bool {
    transit > 0.0 && latency - transit > transit.max(NOTABLE_LATENESS)
}

/// Says why times that run from one end to the other cannot be believed, if they cannot.
pub fn doubt_of_clocks(course: &Course, setup: &Setup) -> Option<&'static str> {
    let arrivals = &course.leg.arrivals;
    if arrivals.meter.early > arrivals.count.packets / EARLY_DIVISOR {
        Some("packets seem to arrive before they were due, so the two clocks differ")
    } else if !setup.trusts_clocks {
        Some("the two clocks are not known to agree")
    } else {
        None
    }
}

fn times(course: &Course, setup: &Setup) -> Vec<Figure> {
    let prefix = match course.leg.direction {
        Direction::Outward => "",
        Direction::Return => RETURN_PREFIX,
    };

    let mut figures = Vec::new();
    for measure in course.histograms.measured() {
        let doubt = doubt_of_clocks(course, setup).filter(|_| measure.spans_clocks());
        for percentile in PERCENTILES {
            let value = |part: &Histograms| part.of(measure).at(percentile.rank).as_micros_f64();
            let parts = course
                .parts
                .iter()
                .filter(|part| !part.of(measure).is_empty());
            figures.push(Figure {
                name: format!("{prefix}{}", measure.figure_name(percentile)),
                value: value(&course.histograms),
                parts: parts.map(value).collect(),
                doubt: doubt.map(str::to_owned),
                remark: None,
            });
        }
    }
    figures
}
