//! Comparing a run with one that was saved.

use super::check::{Check, Outcome};
use super::compare::{Rule, Saved, Terms, check_name};
use super::figures::{Figure, LONGEST_STALL};
use super::setup::Setup;
use super::timing::Load;
use grainline_io::read_text;
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 16 << 20;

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
    /// The first release gives none, and had only the usual traffic.
    #[serde(default)]
    traffic: String,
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
    /// How far its sender fell short of the load, if it did.
    sender_shortfall: Option<String>,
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
    pub fn check_setup(&self, setup: &Setup, traffic: &str, load: Option<&Load>) -> Result<()> {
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
        self.check_same("traffic", &Some(self.run.traffic.as_str()), &traffic)?;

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

    /// Returns a saved figure's value.
    pub fn figure(&self, name: &str) -> Option<f64> {
        self.run.figures.get(name).copied()
    }

    /// Compares each saved figure that is among the `names` that this run was to measure.
    /// `tolerance` is a share of the saved value.
    pub fn judge(&self, names: &[String], figures: &[Figure], tolerance: f64) -> Vec<Check> {
        let find = |name: &str| figures.iter().find(|figure| figure.name == name);
        let terms = Terms {
            tolerance,
            longest_stall: find(LONGEST_STALL).map_or(0.0, |figure| figure.value),
        };

        let mut checks = Vec::new();
        for name in names {
            let (Some(rule), Some(value)) = (Rule::of(name), self.figure(name)) else {
                continue;
            };
            let noise = self.run.noise.get(name).copied().unwrap_or(0.0);
            checks.push(match find(name) {
                Some(figure) => rule.judge(figure, Saved { value, noise }, terms),
                None => Check::new(check_name(name), Outcome::NotJudged, "it was not measured"),
            });
        }

        // Such a run's times are its own sender's lateness, which almost anything would pass by.
        let timing = self.run.timing.as_ref();
        if let Some(shortfall) = timing.and_then(|timing| timing.sender_shortfall.as_ref()) {
            let detail = format!("in {}, {shortfall}; save another", self.name);
            checks.push(Check::new("the baseline", Outcome::NotJudged, detail));
        }

        if checks.is_empty() {
            let detail = format!("{} has no figure in common with this run", self.name);
            checks.push(Check::new("the baseline", Outcome::NotJudged, detail));
        }
        checks
    }
}
