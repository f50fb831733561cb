//! Every result under one flat name, for limits, saved runs and JSON.

use super::ethernet::JUMBO_FRAME;
use super::measures::{Measure, PERCENTILES, Percentile};
use super::options::{Options, Test};
use super::results::Results;
use super::timing::Timing;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Video;

const LONGEST_STALL: &str = "longest_stall_us";

/// One number that a run found.
pub struct Figure {
    /// Its name, such as `latency_us.p99` or `streams.1080p60`.
    pub name: String,
    /// Its value, in the unit that the name gives.
    pub value: f64,
    /// How far apart its values in the parts of the run were. Only times have any.
    pub noise: f64,
}

impl Figure {
    fn new(name: impl Into<String>, value: f64) -> Self {
        Self {
            name: name.into(),
            value,
            noise: 0.0,
        }
    }
}

/// A figure of the timing test that counts packets.
struct PacketCount {
    name: &'static str,
    read: fn(&Timing) -> u64,
}

const PACKET_COUNTS: [PacketCount; 6] = [
    PacketCount {
        name: "packets_lost",
        read: |timing| timing.loss.total(),
    },
    PacketCount {
        name: "lost_in_sender",
        read: |timing| timing.loss.sender,
    },
    PacketCount {
        name: "lost_on_link",
        read: |timing| timing.loss.link,
    },
    PacketCount {
        name: "lost_in_receiver",
        read: |timing| timing.loss.receiver,
    },
    PacketCount {
        name: "packets_reordered",
        read: |timing| timing.count.reordered,
    },
    PacketCount {
        name: "packets_duplicate",
        read: |timing| timing.count.duplicate,
    },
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
    if options.runs(Test::Timing) {
        for measure in Measure::ALL {
            names.extend(PERCENTILES.map(|percentile| measure.figure_name(percentile)));
        }
        names.extend(PACKET_COUNTS.map(|count| count.name.to_owned()));
        names.push(LONGEST_STALL.to_owned());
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
        figures.push(Figure::new(format!("throughput_gbps.{size}"), gigabits));
        figures.push(Figure::new(format!("throughput_pps.{size}"), packets));
    }
    for found in &results.streams {
        let name = format!("streams.{}", found.format.name());
        figures.push(Figure::new(name, found.streams as f64));
    }
    if let Some(timing) = &results.timing {
        figures.extend(of_timing(timing));
    }
    figures
}

fn of_timing(timing: &Timing) -> Vec<Figure> {
    let mut figures = Vec::new();

    for measure in timing.histograms.measured() {
        for percentile in PERCENTILES {
            let value = timing.histograms.of(measure).at(percentile.rank);
            figures.push(Figure {
                name: measure.figure_name(percentile),
                value: value.as_micros_f64(),
                noise: noise(timing, measure, percentile).as_micros_f64(),
            });
        }
    }

    for count in PACKET_COUNTS {
        figures.push(Figure::new(count.name, (count.read)(timing) as f64));
    }
    if let Some(longest) = timing.stalls.iter().map(|stalls| stalls.longest).max() {
        figures.push(Figure::new(LONGEST_STALL, longest.as_micros_f64()));
    }
    figures
}

/// Returns the spread of one percentile over the parts of the run.
fn noise(timing: &Timing, measure: Measure, percentile: Percentile) -> TimeSpan {
    let parts = timing.parts.iter();
    let values = parts.map(|part| part.histograms.of(measure).at(percentile.rank));
    values.clone().max().unwrap_or_default() - values.min().unwrap_or_default()
}
