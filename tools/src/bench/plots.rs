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

    /// Marks the limits on one figure, at the place on the last curve that they apply to.
    fn mark_limits(&self, mut plot: Plot, figure: &str, across: f64) -> Plot {
        for limit in self.limits.iter().filter(|limit| limit.figure == figure) {
            plot = plot.limit_at(
                &format!("limit of {figure}"),
                across,
                limit.value.max(LOWEST),
            );
        }
        plot
    }

    /// Draws the limits on a figure that bounds every point of a plot.
    fn draw_limits(&self, mut plot: Plot, figure: &str) -> Plot {
        for limit in self.limits.iter().filter(|limit| limit.figure == figure) {
            plot = plot.limit(figure, limit.value.max(LOWEST));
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

    let mut plot = Plot::lines("Throughput by frame size, Gb/s", "B").line("this run", ours);
    for found in &sizes {
        let size = found.frame_bytes;
        plot = overlay.mark_limits(plot, &format!("throughput_gbps.{size}"), size as f64);
    }
    plot.baseline(saved)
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
            let (filling, steady): (Vec<_>, Vec<_>) =
                points.partition(|point| point.queue_growth.is_some());
            let name = format!("{} bytes{suffix}", curve.frame_bytes);
            plot = plot.line(&name, steady.into_iter().map(place)).line(
                &format!("{name}, not carried: delay grew"),
                filling.into_iter().map(place),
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
                for percentile in PERCENTILES {
                    let figure = prefix(measure) + percentile.name;
                    plot = overlay.mark_limits(plot, &figure, nines(percentile.rank));
                }

                let mut saved = saved_percentiles(&prefix(measure), overlay);
                saved.retain(|&[nines, _]| nines <= plot.end());
                plot = plot.baseline(saved);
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
        overlay.draw_limits(plot.baseline(level), &format!("{}max", prefix(measure)))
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

/// Returns a percentile's place across its plot. That of the maximum is infinite.
fn nines(rank: f64) -> f64 {
    -(1.0 - rank / 100.0).log10()
}

/// Returns the saved percentiles of one time, each at its number of nines.
fn saved_percentiles(prefix: &str, overlay: Overlay) -> Vec<[f64; 2]> {
    let mut points = Vec::new();
    for percentile in PERCENTILES
        .iter()
        .filter(|percentile| percentile.rank < 100.0)
    {
        if let Some(value) = overlay.saved(&format!("{prefix}{}", percentile.name)) {
            points.push([nines(percentile.rank), value.max(LOWEST)]);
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
