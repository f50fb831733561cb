//! The plots of the page, with the limits and the baseline drawn over them.

use super::baseline::Baseline;
use super::curve::{Curve, CurvePoint};
use super::ethernet::{FRAMING, gigabits};
use super::figures::RETURN_PREFIX;
use super::limit::Limit;
use super::measures::{Measure, PERCENTILES};
use super::search::Throughput;
use super::spread::Direction;
use super::timeline::{Row, Timeline};
use super::timing::Course;
use crate::report::Plot;

/// The plots are in microseconds, and the histograms in nanoseconds.
const NANOS_PER_MICRO: f64 = 1e3;
/// Nothing is drawn lower than this on a logarithmic axis, which has no zero.
const LOWEST: f64 = 1e-3;

/// What a run is judged against.
#[derive(Clone, Copy)]
pub struct Overlay<'a> {
    /// The limits that were given.
    pub limits: &'a [Limit],
    /// The saved run, if one was given.
    pub baseline: Option<&'a Baseline>,
}

impl Overlay<'_> {
    fn saved(&self, figure: &str) -> Option<f64> {
        self.baseline?.figure(figure)
    }

    /// Draws the limits on the figures whose names start with `prefix`.
    fn draw_limits(&self, mut plot: Plot, prefix: &str) -> Plot {
        for limit in self
            .limits
            .iter()
            .filter(|limit| limit.figure.starts_with(prefix))
        {
            plot = plot.limit(&limit.figure, limit.value.max(LOWEST));
        }
        plot
    }
}

/// Plots the highest rate against the frame size.
pub fn throughput(throughput: &[Throughput], overlay: Overlay) -> Plot {
    let mut sizes: Vec<_> = throughput.iter().collect();
    sizes.sort_by_key(|found| found.frame_bytes);
    let ours = sizes
        .iter()
        .map(|found| [found.frame_bytes as f64, found.gigabits()]);
    let saved = sizes.iter().filter_map(|found| {
        let gigabits = overlay.saved(&format!("throughput_gbps.{}", found.frame_bytes))?;
        Some([found.frame_bytes as f64, gigabits])
    });

    let plot = Plot::lines("Throughput by frame size, Gb/s", "B").line("this run", ours);
    overlay.draw_limits(plot.baseline(saved), "throughput_gbps.")
}

/// Plots loss against load, for each frame size and direction.
pub fn loss_curves(curves: &[Curve]) -> Plot {
    let mut plot = Plot::lines("Frames lost by load, %", "Gb/s");
    for curve in curves {
        let place = |point: &CurvePoint| {
            let load = gigabits(point.packets_per_second, curve.frame_bytes - FRAMING);
            [load, point.percent_lost()]
        };
        for (direction, suffix) in [(Direction::Outward, ""), (Direction::Return, ", back")] {
            let points = curve
                .points
                .iter()
                .filter(|point| point.direction == direction);
            plot = plot.line(
                &format!("{} bytes{suffix}", curve.frame_bytes),
                points.map(place),
            );
        }
    }
    plot
}

/// Returns the plots of one direction of the timing test.
pub fn timing(course: &Course, overlay: Overlay) -> Vec<Plot> {
    use Measure::{DelayVariation, FrameLatency, Gap, Jitter, Latency, ScheduleError, Transit};

    let way = match course.leg.direction {
        Direction::Outward => "",
        Direction::Return => RETURN_PREFIX,
    };
    let prefix = |measure: Measure| format!("{way}{}", measure.figure_prefix());

    let percentiles = |title, measures: &[Measure]| {
        let mut plot = Plot::percentiles(title, NANOS_PER_MICRO, &[]);
        for &measure in measures {
            let distribution = course.histograms.of(measure);
            if !distribution.is_empty() {
                plot = plot.distribution(measure.label(), NANOS_PER_MICRO, distribution);
                plot = plot.baseline(saved_percentiles(&prefix(measure), overlay));
                plot = overlay.draw_limits(plot, &prefix(measure));
            }
        }
        plot
    };
    let over_time = |title, measure, series| {
        let plot = Plot::series(title, NANOS_PER_MICRO, series);
        let median = overlay.saved(&format!("{}p50", prefix(measure)));
        let end = course.leg.offered.elapsed.as_secs_f64();
        let level = median
            .into_iter()
            .flat_map(|median| [[0.0, median], [end, median]]);
        overlay.draw_limits(plot.baseline(level), &prefix(measure))
    };

    let arrivals = &course.leg.arrivals;
    let mut plots = vec![
        percentiles("Latency, µs", &[Latency, Transit, ScheduleError]),
        percentiles("Variation, µs", &[DelayVariation, Jitter, Gap]),
        percentiles("Whole frames, µs", &[FrameLatency]),
        over_time(
            "Packet latency over time, µs",
            Latency,
            &arrivals.latency_series,
        ),
        over_time("Transit over time, µs", Transit, &arrivals.transit_series),
    ];
    plots.extend(course.timeline.iter().flat_map(of_timeline));
    plots
}

/// Returns the saved percentiles of one time, each at its number of nines.
fn saved_percentiles(prefix: &str, overlay: Overlay) -> Vec<[f64; 2]> {
    let mut points = Vec::new();
    for percentile in PERCENTILES
        .iter()
        .filter(|percentile| percentile.rank < 100.0)
    {
        if let Some(value) = overlay.saved(&format!("{prefix}{}", percentile.name)) {
            let nines = -(1.0 - percentile.rank / 100.0).log10();
            points.push([nines, value.max(LOWEST)]);
        }
    }
    points
}

fn of_timeline(timeline: &Timeline) -> [Plot; 2] {
    // Each row is drawn as a step, which is level for as long as the row lasts.
    let steps = |value: &dyn Fn(&Row) -> f64| -> Vec<[f64; 2]> {
        let ends = |row: &Row| {
            [row.start, row.start + row.length].map(|time| [time.as_secs_f64(), value(row)])
        };
        timeline.rows.iter().flat_map(ends).collect()
    };

    [
        Plot::lines("Throughput, by when packets were due, Gb/s", "s")
            .line("arrived", steps(&|row| timeline.gigabits(row.arrived, row))),
        Plot::lines("Packets lost in each interval", "s")
            .line("lost", steps(&|row| row.lost() as f64))
            .line("corrupted", steps(&|row| row.corrupted as f64)),
    ]
}
