//! One named number of a run, with what must be known to judge it.

/// One number that a run found.
#[derive(Default)]
pub struct Figure {
    /// Its name, such as `latency_us.p99` or `streams.1080p60`.
    pub name: String,
    /// Its value, in the unit that the name gives.
    pub value: f64,
    /// Its value in each part of the run that had packets. Only times have any.
    pub parts: Vec<f64>,
    /// Why it cannot pass a check, if it cannot.
    pub doubt: Option<String>,
    /// What else a reader of the value must know.
    pub remark: Option<String>,
}

impl Figure {
    /// Makes a figure with only a value.
    pub fn new(name: impl Into<String>, value: f64) -> Self {
        Self {
            name: name.into(),
            value,
            ..Self::default()
        }
    }

    /// Returns how far apart its values in the parts of the run were.
    pub fn noise(&self) -> f64 {
        let parts = self.parts.iter().copied();
        let spread = parts.clone().reduce(f64::max).zip(parts.reduce(f64::min));
        spread.map_or(0.0, |(most, least)| ((most - least) * 1e3).round() / 1e3)
    }

    /// Says what its value is.
    pub fn in_words(&self) -> String {
        match &self.remark {
            Some(remark) => format!("it is {}, {remark}", self.value),
            None => format!("it is {}", self.value),
        }
    }
}
