//! The times that the timing test measures, and the percentiles at which it reports them.

use grainline_proto::stream::Distribution;

/// One point of a distribution.
#[derive(Clone, Copy)]
pub struct Percentile {
    /// Its name in a figure, and at the head of a table.
    pub name: &'static str,
    /// The share of the values that are at or below it, in per cent.
    pub rank: f64,
}

const fn percentile(name: &'static str, rank: f64) -> Percentile {
    Percentile { name, rank }
}

/// The points that are reported of every measure.
pub const PERCENTILES: [Percentile; 8] = [
    percentile("min", 0.0),
    percentile("p50", 50.0),
    percentile("p90", 90.0),
    percentile("p99", 99.0),
    percentile("p99.9", 99.9),
    percentile("p99.99", 99.99),
    percentile("p99.999", 99.999),
    percentile("max", 100.0),
];

/// One kind of time. [`Measure::meaning`] says what each is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    Latency,
    FrameLatency,
    Transit,
    ScheduleError,
    DelayVariation,
    Jitter,
    Gap,
}

impl Measure {
    /// Every measure, in the order in which they are reported.
    pub const ALL: [Self; 7] = [
        Self::Latency,
        Self::FrameLatency,
        Self::Transit,
        Self::ScheduleError,
        Self::DelayVariation,
        Self::Jitter,
        Self::Gap,
    ];

    /// Returns its name in figures and files.
    pub fn key(self) -> &'static str {
        match self {
            Self::Latency => "latency",
            Self::FrameLatency => "frame_latency",
            Self::Transit => "transit",
            Self::ScheduleError => "schedule_error",
            Self::DelayVariation => "delay_variation",
            Self::Jitter => "jitter",
            Self::Gap => "gap",
        }
    }

    /// Returns its name for people.
    pub fn label(self) -> &'static str {
        match self {
            Self::Latency => "packet latency",
            Self::FrameLatency => "frame latency",
            Self::Transit => "transit",
            Self::ScheduleError => "schedule error",
            Self::DelayVariation => "delay variation",
            Self::Jitter => "jitter",
            Self::Gap => "packet gap",
        }
    }

    /// Says what it times.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Latency => "due to arrival",
            Self::FrameLatency => "first due to last arrival",
            Self::Transit => "sending to arrival",
            Self::ScheduleError => "due to sending",
            Self::DelayVariation => "latency above the least",
            Self::Jitter => "RFC 3550",
            Self::Gap => "arrival to arrival",
        }
    }

    /// Returns whether it needs the clocks of the two ends to agree.
    pub fn spans_clocks(self) -> bool {
        matches!(self, Self::Latency | Self::FrameLatency | Self::Transit)
    }

    /// Returns what the names of its figures start with, such as `latency_us.`.
    pub fn figure_prefix(self) -> String {
        format!("{}_us.", self.key())
    }

    /// Returns the name of one of its figures, such as `latency_us.p99`.
    pub fn figure_name(self, percentile: Percentile) -> String {
        self.figure_prefix() + percentile.name
    }
}

/// A histogram for each [`Measure`].
#[derive(Default)]
pub struct Histograms {
    pub latency: Distribution,
    pub frame_latency: Distribution,
    pub transit: Distribution,
    pub schedule_error: Distribution,
    pub delay_variation: Distribution,
    pub jitter: Distribution,
    pub gap: Distribution,
}

impl Histograms {
    /// Returns the histogram of one measure.
    pub fn of(&self, measure: Measure) -> &Distribution {
        match measure {
            Measure::Latency => &self.latency,
            Measure::FrameLatency => &self.frame_latency,
            Measure::Transit => &self.transit,
            Measure::ScheduleError => &self.schedule_error,
            Measure::DelayVariation => &self.delay_variation,
            Measure::Jitter => &self.jitter,
            Measure::Gap => &self.gap,
        }
    }

    /// Returns the measures that have any value.
    pub fn measured(&self) -> impl Iterator<Item = Measure> {
        let all = Measure::ALL.into_iter();
        all.filter(|&measure| !self.of(measure).is_empty())
    }
}
