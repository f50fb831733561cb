//! Comparing a run with one that was saved.

use super::figures::Figure;
use super::limit::Check;
use super::rig::Setup;
use super::timing::Load;
use grainline_io::read_text;
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 16 << 20;
/// Noise of up to this many microseconds is never worth a warning.
const QUIET_MICROS: f64 = 10.0;
/// The counts of packets that are compared.
const COMPARED_COUNTS: [&str; 4] = [
    "lost_on_link",
    "lost_in_receiver",
    "packets_reordered",
    "packets_duplicate",
];

/// The parts of a saved `--json` run that are read. Any but the figures may be left out.
#[derive(Deserialize)]
struct SavedRun {
    figures: HashMap<String, f64>,
    #[serde(default)]
    noise: HashMap<String, f64>,
    /// Why the run was cut short, if it was.
    error: Option<String>,
    #[serde(default)]
    sender: SavedEnd,
    #[serde(default)]
    receiver: SavedEnd,
    round_trip: Option<bool>,
    timing: Option<SavedTiming>,
}

#[derive(Default, Deserialize)]
struct SavedEnd {
    backend: Option<String>,
    driver: Option<String>,
}

#[derive(Deserialize)]
struct SavedTiming {
    load: Option<String>,
}

/// A saved run, which a new one must be no worse than.
pub struct Baseline {
    /// The file's name, for messages.
    name: String,
    run: SavedRun,
}

impl Baseline {
    /// Reads a saved run, and refuses one that is not whole.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let hint = "save one with `grainline bench --json >FILE`";

        let json: Value = serde_json::from_str(&read_text(path, MAX_FILE_BYTES)?)
            .or_input(format_args!("{name} is not a saved run; {hint}"))?;
        match SavedRun::deserialize(json) {
            Ok(run) if !run.figures.is_empty() && run.error.is_none() => Ok(Self { name, run }),
            _ => refuse!("{name} is not a whole run with its figures; {hint}"),
        }
    }

    /// Refuses to compare with a run on another kind of link, or under another load.
    pub fn check_setup(&self, setup: &Setup, load: Option<&Load>) -> Result<()> {
        let SavedRun {
            sender, receiver, ..
        } = &self.run;
        self.check_same("sender backend", &sender.backend, &setup.sender.backend)?;
        self.check_same(
            "receiver backend",
            &receiver.backend,
            &setup.receiver.backend,
        )?;
        self.check_same("sender driver", &sender.driver, &setup.sender.driver)?;
        self.check_same("round trip", &self.run.round_trip, &setup.round_trip)?;

        if let Some(load) = load
            && let Some(timing) = &self.run.timing
        {
            self.check_same("timing load", &timing.load, &load.name)?;
        }
        Ok(())
    }

    fn check_same<T>(&self, what: &str, saved: &Option<T>, ours: &T) -> Result<()>
    where
        T: PartialEq + Serialize,
    {
        if let Some(saved) = saved
            && saved != ours
        {
            refuse!(
                "{} has the {what} {}, and this run {}; use the same options, or save a new one",
                self.name,
                json!(saved),
                json!(ours)
            );
        }
        Ok(())
    }

    /// Compares the figures that both runs have. `tolerance` is a share of the saved value.
    pub fn judge(&self, figures: &[Figure], tolerance: f64) -> Vec<Check> {
        let mut checks: Vec<_> = figures
            .iter()
            .filter_map(|figure| self.compare(figure, tolerance))
            .collect();

        if checks.is_empty() {
            checks.push(Check {
                name: "the baseline".to_owned(),
                passed: false,
                detail: format!("{} has no figure in common with this run", self.name),
            });
        }
        checks
    }

    /// Returns `None` for a figure that is not compared.
    ///
    /// The far tails and the sender's own loss are left to limits, since a single stall of the host
    /// decides them.
    fn compare(&self, figure: &Figure, tolerance: f64) -> Option<Check> {
        let Figure { name, value, .. } = figure;
        let saved = *self.run.figures.get(name)?;
        let noise = figure.noise + self.run.noise.get(name).unwrap_or(&0.0);

        let at_least = |least: f64| Bound {
            is_kept: *value >= least,
            text: format!("at least {least:.2}"),
        };
        let at_most = |most: f64, decimals: usize| Bound {
            is_kept: *value <= most,
            text: format!("at most {most:.decimals$}"),
        };
        let lower = saved * (1.0 - tolerance);
        let upper = saved * (1.0 + tolerance);

        let bound = match name.split_once('.') {
            Some(("throughput_gbps", _)) => at_least(lower),
            // Streams are whole, and a link that carried any must still carry one.
            Some(("streams", _)) => at_least(lower.floor().max(saved.min(1.0))),
            Some((group, "p50" | "p90" | "p99")) if group != "gap_us" => at_most(upper + noise, 1),
            None if COMPARED_COUNTS.contains(&name.as_str()) => at_most(upper, 0),
            _ => return None,
        };

        if noise > saved.max(QUIET_MICROS) {
            log::warn!(
                "{name} varied by {noise:.0} µs within the two runs, so comparing it shows little; \
                 use a quieter host"
            );
        }
        Some(Check {
            name: format!("{name} against the baseline"),
            passed: bound.is_kept,
            detail: format!("it is {value}, was {saved}, and may be {}", bound.text),
        })
    }
}

/// What a saved value allows of a new one.
struct Bound {
    is_kept: bool,
    text: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_run_allows_for_the_noise_of_both_and_the_tolerance() {
        let saved = json!({
            "figures": {
                "latency_us.p99": 100,
                "latency_us.max": 1,
                "streams.1080p60": 8,
            },
            "noise": {"latency_us.p99": 20},
        });
        let baseline = Baseline {
            name: String::new(),
            run: SavedRun::deserialize(saved).unwrap(),
        };
        let passes = |name: &str, value| {
            let figure = Figure {
                name: name.to_owned(),
                value,
                noise: 5.0,
            };
            baseline.judge(&[figure], 0.1)[0].passed
        };

        assert!(passes("latency_us.p99", 134.9));
        assert!(!passes("latency_us.p99", 135.1));
        assert!(passes("streams.1080p60", 7.0));
        assert!(!passes("streams.1080p60", 6.0));
        assert!(!passes("jitter_us.p50", 0.0));
    }
}
