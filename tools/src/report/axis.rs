//! A plot's axis, and where its ticks go.

/// A linear axis is cut into about this many steps.
const STEPS: f64 = 5.0;

/// An axis that runs from its first tick to its last. It has at least two.
pub struct Axis {
    /// The values that get a grid line and a label, from the lowest.
    pub ticks: Vec<f64>,
    is_logarithmic: bool,
}

impl Axis {
    /// An axis that covers `low` to `high`, in steps of 1, 2 or 5 times a power of ten.
    pub fn linear(low: f64, high: f64) -> Self {
        let range = if high > low { high - low } else { 1.0 };
        let least_step = range / STEPS;
        let power = 10f64.powf(least_step.log10().floor());
        let step = [power, 2.0 * power, 5.0 * power]
            .into_iter()
            .find(|&step| step >= least_step)
            .unwrap_or(10.0 * power);

        let first = (low / step).floor() as i64;
        let last = ((high / step).ceil() as i64).max(first + 1);
        Self {
            ticks: (first..=last).map(|index| index as f64 * step).collect(),
            is_logarithmic: false,
        }
    }

    /// An axis from 0 to at least `high`, with a tick at each whole number.
    pub fn whole(high: f64) -> Self {
        let last = (high.ceil() as u32).max(1);
        Self {
            ticks: (0..=last).map(f64::from).collect(),
            is_logarithmic: false,
        }
    }

    /// An axis that covers `low` to `high`, with a tick at each power of ten.
    pub fn logarithmic(low: f64, high: f64) -> Self {
        let first = low.log10().floor() as i32;
        let last = (high.log10().ceil() as i32).max(first + 1);
        Self {
            ticks: (first..=last).map(|power| 10f64.powi(power)).collect(),
            is_logarithmic: true,
        }
    }

    /// How far along the axis a value is, from 0 to 1. One that is off the axis is put at its end.
    pub fn share(&self, value: f64) -> f64 {
        let scaled = |value: f64| {
            if self.is_logarithmic {
                value.ln()
            } else {
                value
            }
        };
        let first = scaled(self.ticks[0]);
        let last = scaled(self.ticks[self.ticks.len() - 1]);

        ((scaled(value) - first) / (last - first)).clamp(0.0, 1.0)
    }
}
