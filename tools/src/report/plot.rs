//! Percentile curves and time series, as SVG.

use super::escape;
use grainline_proto::measure::Series;
use grainline_proto::stream::Distribution;
use std::fmt::Write;

const COLOURS: [&str; 4] = ["#1f62c4", "#c76a00", "#12805c", "#8a3fb3"];
/// The plotted area in a picture of 560 by 220.
const LEFT: f64 = 58.0;
const RIGHT: f64 = 534.0;
const TOP: f64 = 14.0;
const BOTTOM: f64 = 196.0;
const PERCENTILES: [&str; 6] = ["0%", "90%", "99%", "99.9%", "99.99%", "99.999%"];

/// A place across, with the least and the most there.
type Point = (f64, f64, f64);

pub struct Plot {
    title: String,
    /// Across are nines of a percentile and up may be logarithmic, or else across are seconds.
    percentiles: bool,
    lines: Vec<(String, Vec<Point>)>,
    limits: Vec<(String, f64)>,
}

impl Plot {
    /// Values are divided by `unit`.
    pub fn percentiles(title: &str, unit: f64, curves: &[(&str, &Distribution)]) -> Self {
        let curve = |all: &Distribution| {
            let point = |nines: f64| {
                (
                    nines,
                    all.count_at(100.0 - 100.0 * 0.1f64.powf(nines)).max(1) as f64 / unit,
                )
            };
            (1..=200)
                .map(|step| point(f64::from(step) / 40.0))
                .map(|(nines, value)| (nines, value, value))
                .collect()
        };
        let lines = curves
            .iter()
            .filter(|entry| !entry.1.is_empty())
            .map(|(name, all)| ((*name).to_owned(), curve(all)))
            .collect();
        Self {
            title: title.to_owned(),
            percentiles: true,
            lines,
            limits: Vec::new(),
        }
    }

    pub fn series(title: &str, unit: f64, series: &Series) -> Self {
        let points = series
            .points()
            .map(|point| (point.seconds, point.least / unit, point.most / unit))
            .collect();
        Self {
            title: title.to_owned(),
            percentiles: false,
            lines: vec![(String::new(), points)],
            limits: Vec::new(),
        }
    }

    pub fn limit(mut self, name: &str, value: f64) -> Self {
        self.limits.push((name.to_owned(), value));
        self
    }

    /// `None` with fewer than two points.
    pub(super) fn figure(&self) -> Option<String> {
        let points = || self.lines.iter().flat_map(|line| &line.1);
        points().nth(1)?;
        let values = || {
            points()
                .flat_map(|point| [point.1, point.2])
                .chain(self.limits.iter().map(|limit| limit.1))
        };
        let (low, high) = (
            values().fold(f64::INFINITY, f64::min),
            values().fold(f64::NEG_INFINITY, f64::max),
        );
        let (across, up) = match self.percentiles {
            true if high < 20.0 * low => (Axis::linear(0.0, 5.0), Axis::linear(0.0, high * 1.08)),
            true => (
                Axis::linear(0.0, 5.0),
                Axis::logarithmic(low.max(high / 1e5), high),
            ),
            false => (
                Axis::linear(0.0, points().map(|point| point.0).fold(0.0, f64::max)),
                Axis::linear(low.min(0.0), high + (high - low.min(0.0)) / 12.0),
            ),
        };
        let (x, y) = (
            |value| LEFT + across.share(value) * (RIGHT - LEFT),
            |value| BOTTOM - up.share(value) * (BOTTOM - TOP),
        );
        let (mut legend, mut svg) = (String::new(), String::new());
        for &tick in &up.ticks {
            _ = write!(
                svg,
                "<path class=grid d='M{LEFT} {0:.1}H{RIGHT}'/><text x='52' y='{0:.1}' dy='4' text-anchor='end'>{1}</text>",
                y(tick),
                number(tick)
            );
        }
        for &tick in &across.ticks {
            let label = if self.percentiles {
                PERCENTILES[tick as usize].to_owned()
            } else {
                format!("{} s", number(tick))
            };
            _ = write!(
                svg,
                "<path class=grid d='M{0:.1} {TOP}V{BOTTOM}'/><text x='{0:.1}' y='212' text-anchor='middle'>{label}</text>",
                x(tick)
            );
        }
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.into_iter().cycle()) {
            let outline = points
                .iter()
                .map(|point| (point.0, point.2))
                .chain(points.iter().rev().map(|point| (point.0, point.1)));
            let outline: String = outline
                .map(|(at, value)| format!("{:.1},{:.1} ", x(at), y(value)))
                .collect();
            _ = write!(
                svg,
                "<polygon points='{outline}' fill='{colour}' fill-opacity='.3' stroke='{colour}' stroke-width='1.3' stroke-linejoin='round'/>"
            );
            legend.extend(
                (!name.is_empty())
                    .then(|| format!("<span style='color:{colour}'>● {}</span>", escape(name))),
            );
        }
        for (name, value) in &self.limits {
            let (at, name) = (y(*value), escape(name));
            _ = write!(
                svg,
                "<path class=limit d='M{LEFT} {at:.1}H{RIGHT}'/><text class=limit x='{RIGHT}' y='{at:.1}' dy='-4' text-anchor='end'>{name}</text>"
            );
        }
        let title = escape(&self.title);
        Some(format!(
            "<figure><figcaption>{title}{legend}</figcaption><svg viewBox='0 0 560 220' role=img aria-label='{title}'>{svg}</svg></figure>"
        ))
    }
}

/// From its first tick to its last.
struct Axis {
    ticks: Vec<f64>,
    logarithmic: bool,
}

impl Axis {
    fn linear(low: f64, high: f64) -> Self {
        let rough = (if high > low { high - low } else { 1.0 }) / 5.0;
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0]
            .map(|factor| factor * power)
            .into_iter()
            .find(|&step| step >= rough)
            .unwrap_or(10.0 * power);
        let first = (low / step).floor() as i64;
        Self {
            ticks: (first..=((high / step).ceil() as i64).max(first + 1))
                .map(|index| index as f64 * step)
                .collect(),
            logarithmic: false,
        }
    }

    fn logarithmic(low: f64, high: f64) -> Self {
        let first = low.log10().floor() as i32;
        Self {
            ticks: (first..=(high.log10().ceil() as i32).max(first + 1))
                .map(|power| 10f64.powi(power))
                .collect(),
            logarithmic: true,
        }
    }

    fn share(&self, value: f64) -> f64 {
        let [first, last, value] = [self.ticks[0], self.ticks[self.ticks.len() - 1], value]
            .map(|value| if self.logarithmic { value.ln() } else { value });
        ((value - first) / (last - first)).clamp(0.0, 1.0)
    }
}

fn number(value: f64) -> String {
    format!("{value:.6}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}
