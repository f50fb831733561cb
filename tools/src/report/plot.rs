//! Percentile curves and time series, as SVG.

use super::axis::Axis;
use super::escape::escape;
use grainline_proto::measure::Series;
use grainline_proto::stream::Distribution;

const COLOURS: [&str; 4] = ["#1f62c4", "#c76a00", "#12805c", "#8a3fb3"];

// The edges of the plotted area, in a picture of 560 by 220.
const LEFT: f64 = 58.0;
const RIGHT: f64 = 534.0;
const TOP: f64 = 14.0;
const BOTTOM: f64 = 196.0;

/// The label of each whole number of nines. Each nine has the same width, which spreads the tail.
const PERCENTILES: [&str; 6] = ["0%", "90%", "99%", "99.9%", "99.99%", "99.999%"];
const MAX_NINES: u32 = 5;
const POINTS_PER_NINE: u32 = 40;

/// Percentiles get a logarithmic axis when the highest is at least this many times the lowest.
const LOGARITHMIC_RATIO: f64 = 20.0;
/// A logarithmic axis goes down to about the highest value divided by this, and no further.
const MAX_LOGARITHMIC_RANGE: f64 = 1e5;

/// A line has dots if it has no more points than this.
const MAX_DOTS: usize = 12;

/// What runs across a plot.
#[derive(Clone, Copy)]
enum Across {
    /// The nines of a percentile: 1 is 90%, 2 is 99%, and so on.
    Nines,
    /// A quantity in this unit.
    Unit(&'static str),
}

/// A place across, with the least and the most there.
struct Point {
    across: f64,
    least: f64,
    most: f64,
}

/// A band between the least and the most. Where they are the same, it is a line.
struct Curve {
    /// What the legend calls it. With an empty name it is left out of the legend.
    name: String,
    points: Vec<Point>,
    style: Style,
}

/// How a curve is drawn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Band,
    /// A line, with a dot at each point if they are few.
    Line,
    /// A dashed line in the colour of the curve before it.
    Baseline,
}

/// The one point of a curve that a limit applies to.
#[derive(Clone, Copy)]
struct Place {
    /// The curve's index.
    curve: usize,
    across: f64,
}

/// A level line with its name, or a mark if it applies to only one place.
struct Limit {
    name: String,
    value: f64,
    place: Option<Place>,
}

/// One plot of a report.
pub struct Plot {
    title: String,
    across: Across,
    curves: Vec<Curve>,
    limits: Vec<Limit>,
}

impl Plot {
    /// Plots value against percentile for each named distribution. Values are divided by `unit`.
    pub fn percentiles(title: &str, unit: f64, distributions: &[(&str, &Distribution)]) -> Self {
        let mut plot = Self {
            across: Across::Nines,
            ..Self::lines(title, "")
        };
        for &(name, distribution) in distributions {
            plot = plot.distribution(name, unit, distribution);
        }
        plot
    }

    /// Plots the least and the most of a series against time. Values are divided by `unit`.
    pub fn series(title: &str, unit: f64, series: &Series) -> Self {
        let points = series.points().map(|point| Point {
            across: point.seconds,
            least: point.least / unit,
            most: point.most / unit,
        });
        let curve = Curve {
            name: String::new(),
            points: points.collect(),
            style: Style::Band,
        };

        Self {
            title: title.to_owned(),
            across: Across::Unit("s"),
            curves: vec![curve],
            limits: Vec::new(),
        }
    }

    /// Starts a plot with no curve, of something against a quantity in this unit.
    pub fn lines(title: &str, unit: &'static str) -> Self {
        Self {
            title: title.to_owned(),
            across: Across::Unit(unit),
            curves: Vec::new(),
            limits: Vec::new(),
        }
    }

    /// Adds the percentiles of a distribution, unless it is empty. Values are divided by `unit`.
    pub fn distribution(mut self, name: &str, unit: f64, distribution: &Distribution) -> Self {
        if !distribution.is_empty() {
            self.curves.push(Curve {
                name: name.to_owned(),
                points: percentile_points(distribution, unit),
                style: Style::Band,
            });
        }
        self
    }

    /// Adds a line through these points, each of which is a place across and a value.
    pub fn line(self, name: &str, points: impl IntoIterator<Item = [f64; 2]>) -> Self {
        self.with_line(name, points, Style::Line)
    }

    /// Adds what an earlier run had in place of the last curve.
    pub fn baseline(self, points: impl IntoIterator<Item = [f64; 2]>) -> Self {
        self.with_line("", points, Style::Baseline)
    }

    fn with_line(
        mut self,
        name: &str,
        points: impl IntoIterator<Item = [f64; 2]>,
        style: Style,
    ) -> Self {
        let point = |[across, value]: [f64; 2]| Point {
            across,
            least: value,
            most: value,
        };
        let points: Vec<_> = points.into_iter().map(point).collect();
        if !points.is_empty() {
            let name = name.to_owned();
            self.curves.push(Curve {
                name,
                points,
                style,
            });
        }
        self
    }

    /// Adds a level line at `value`, which is in the plot's own unit.
    pub fn limit(mut self, name: &str, value: f64) -> Self {
        self.limits.push(Limit {
            name: name.to_owned(),
            value,
            place: None,
        });
        self
    }

    /// Marks a limit on one point of the last curve, or on its end if it does not reach so far.
    pub fn limit_at(mut self, name: &str, across: f64, value: f64) -> Self {
        if let Some(curve) = self.curves.len().checked_sub(1) {
            let across = across.min(self.end());
            self.limits.push(Limit {
                name: name.to_owned(),
                value,
                place: Some(Place { curve, across }),
            });
        }
        self
    }

    /// How far across the last curve reaches.
    pub fn end(&self) -> f64 {
        let last = self.curves.last().and_then(|curve| curve.points.last());
        last.map_or(0.0, |point| point.across)
    }

    /// The plot as an HTML figure, or `None` if it has nothing to show.
    pub(super) fn figure(&self) -> Option<String> {
        let has_line = self.curves.iter().any(|curve| curve.style == Style::Line);
        if self.points().count() < 2 && !has_line {
            return None;
        }

        let mut canvas = Canvas {
            across: self.axis_across(),
            up: self.axis_up(),
            svg: String::new(),
        };
        canvas.draw_grid(self.across);

        let mut legend = String::new();
        let mut colours = COLOURS.into_iter().cycle();
        let mut colour = COLOURS[0];
        let mut used = Vec::new();
        for curve in &self.curves {
            if curve.style != Style::Baseline {
                colour = colours.next().unwrap_or(colour);
            }
            used.push(colour);
            match curve.style {
                Style::Band => canvas.draw_curve(curve, colour),
                Style::Line | Style::Baseline => canvas.draw_line(curve, colour),
            }
            if !curve.name.is_empty() {
                let name = escape(&curve.name);
                legend += &format!("<span style='color:{colour}'>● {name}</span>");
            }
        }
        if self
            .curves
            .iter()
            .any(|curve| curve.style == Style::Baseline)
        {
            legend += "<span>- - baseline</span>";
        }
        for limit in &self.limits {
            match limit.place {
                Some(place) => canvas.draw_mark(limit, place.across, used[place.curve]),
                None => canvas.draw_limit(limit),
            }
        }

        let title = escape(&self.title);
        Some(format!(
            "<figure><figcaption>{title}{legend}</figcaption>\
             <svg viewBox='0 0 560 220' role=img aria-label='{title}'>{}</svg></figure>",
            canvas.svg
        ))
    }

    fn points(&self) -> impl Iterator<Item = &Point> {
        self.curves.iter().flat_map(|curve| &curve.points)
    }

    fn axis_across(&self) -> Axis {
        let end = self.points().map(|point| point.across).fold(0.0, f64::max);
        match self.across {
            Across::Nines => Axis::whole(end.min(f64::from(MAX_NINES))),
            Across::Unit(_) => Axis::linear(0.0, end),
        }
    }

    /// An axis that holds every point and every limit. A linear one has some room at the top.
    fn axis_up(&self) -> Axis {
        let plotted = self.points().flat_map(|point| [point.least, point.most]);
        let limits = self.limits.iter().map(|limit| limit.value);

        let mut low = f64::INFINITY;
        let mut high = f64::NEG_INFINITY;
        for value in plotted.chain(limits) {
            low = low.min(value);
            high = high.max(value);
        }

        match self.across {
            Across::Nines if high < LOGARITHMIC_RATIO * low => Axis::linear(0.0, high * 1.08),
            Across::Nines => Axis::logarithmic(low.max(high / MAX_LOGARITHMIC_RANGE), high),
            Across::Unit(_) => {
                let bottom = low.min(0.0);
                Axis::linear(bottom, high + (high - bottom) / 12.0)
            }
        }
    }
}

/// The curve ends where it has reached the greatest value, since so many values show no more.
fn percentile_points(distribution: &Distribution, unit: f64) -> Vec<Point> {
    let shown_nines = (distribution.histogram().len() as f64).log10();
    let steps = (shown_nines * f64::from(POINTS_PER_NINE)) as u32 + 1;

    let mut points = Vec::new();
    for step in 1..=steps.clamp(2, MAX_NINES * POINTS_PER_NINE) {
        let nines = f64::from(step) / f64::from(POINTS_PER_NINE);
        let percentile = 100.0 - 100.0 * 0.1f64.powf(nines);
        // Zero has no place on a logarithmic axis.
        let value = distribution.count_at(percentile).max(1) as f64 / unit;

        points.push(Point {
            across: nines,
            least: value,
            most: value,
        });
    }
    points
}

/// The SVG elements of a plot, and the axes that place them.
struct Canvas {
    across: Axis,
    up: Axis,
    svg: String,
}

impl Canvas {
    fn x(&self, value: f64) -> f64 {
        LEFT + self.across.share(value) * (RIGHT - LEFT)
    }

    fn y(&self, value: f64) -> f64 {
        BOTTOM - self.up.share(value) * (BOTTOM - TOP)
    }

    /// Draws a line and a label for each tick of both axes.
    fn draw_grid(&mut self, across: Across) {
        for &tick in &self.up.ticks {
            let y = self.y(tick);
            let label = number(tick);
            self.svg += &format!(
                "<path class=grid d='M{LEFT} {y:.1}H{RIGHT}'/>\
                 <text x='52' y='{y:.1}' dy='4' text-anchor='end'>{label}</text>"
            );
        }

        for &tick in &self.across.ticks {
            let x = self.x(tick);
            let label = match across {
                Across::Nines => PERCENTILES[tick as usize].to_owned(),
                Across::Unit(unit) => format!("{} {unit}", number(tick)),
            };
            self.svg += &format!(
                "<path class=grid d='M{x:.1} {TOP}V{BOTTOM}'/>\
                 <text x='{x:.1}' y='212' text-anchor='middle'>{label}</text>"
            );
        }
    }

    /// Draws one polygon, which goes out along the most and comes back along the least.
    fn draw_curve(&mut self, curve: &Curve, colour: &str) {
        let mut outline = String::new();
        for point in &curve.points {
            outline += &format!("{:.1},{:.1} ", self.x(point.across), self.y(point.most));
        }
        for point in curve.points.iter().rev() {
            outline += &format!("{:.1},{:.1} ", self.x(point.across), self.y(point.least));
        }

        self.svg += &format!(
            "<polygon points='{outline}' fill='{colour}' fill-opacity='.3' \
             stroke='{colour}' stroke-width='1.3' stroke-linejoin='round'/>"
        );
    }

    fn draw_line(&mut self, curve: &Curve, colour: &str) {
        let (dashes, fill) = match curve.style {
            Style::Baseline => ("5 4", "#fff"),
            Style::Band | Style::Line => ("none", colour),
        };

        let mut path = String::new();
        let mut dots = String::new();
        for point in &curve.points {
            let x = self.x(point.across);
            let y = self.y(point.most);
            path += &format!("{x:.1},{y:.1} ");
            if curve.points.len() <= MAX_DOTS {
                dots += &format!(
                    "<circle cx='{x:.1}' cy='{y:.1}' r='3' fill='{fill}' stroke='{colour}'/>"
                );
            }
        }
        self.svg += &format!(
            "<polyline points='{path}' fill='none' stroke='{colour}' stroke-width='1.5' \
             stroke-dasharray='{dashes}'/>{dots}"
        );
    }

    /// Draws a short bar in its curve's colour, with its name on the side that has room.
    fn draw_mark(&mut self, limit: &Limit, across: f64, colour: &str) {
        let x = self.x(across);
        let y = self.y(limit.value);
        let name = escape(&limit.name);
        let (anchor, shift) = if x < LEFT.midpoint(RIGHT) {
            ("start", 12)
        } else {
            ("end", -12)
        };
        self.svg += &format!(
            "<path d='M{x:.1} {y:.1}m-8 0h16' stroke='{colour}' stroke-width='3'/>\
             <text class=mark x='{x:.1}' y='{y:.1}' dx='{shift}' dy='4' fill='{colour}' \
             text-anchor='{anchor}'>{name}</text>"
        );
    }

    fn draw_limit(&mut self, limit: &Limit) {
        let y = self.y(limit.value);
        let name = escape(&limit.name);
        self.svg += &format!(
            "<path class=limit d='M{LEFT} {y:.1}H{RIGHT}'/>\
             <text class=limit x='{RIGHT}' y='{y:.1}' dy='-4' text-anchor='end'>{name}</text>"
        );
    }
}

/// A tick's value, with no trailing zeros.
fn number(value: f64) -> String {
    format!("{value:.6}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}
