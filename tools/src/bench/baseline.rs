//! Comparing a run with one that was saved.

use super::check::{Check, Outcome, Uncompared};
use super::compare::{Rule, Saved, Terms, check_name};
use super::figure::Figure;
use super::figures::{LONGEST_STALL, RETURN_PREFIX, is_mostly_lateness};
use super::setup::Setup;
use super::timing::Load;
use grainline_io::read_text;
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 16 << 20;
/// A sender that was this many microseconds late at p99 was stopped, and not just jostled.
const STOPPED_MICROS: f64 = 100e3;
/// The times that rise when transit does.
const TIMES_WITH_TRANSIT: [&str; 3] = ["latency_us", "frame_latency_us", "delay_variation_us"];

/// The parts of a saved `--json` run that are read. Any but the figures may be left out.
#[derive(Deserialize)]
struct SavedRun {
    figures: HashMap<String, f64>,
    #[serde(default)]
    noise: HashMap<String, f64>,
    /// Why some figures could not be believed, by name.
    #[serde(default)]
    doubts: HashMap<String, String>,
    /// The first release gives none.
    verdict: Option<String>,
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
            link_rise: 0.0,
        };
        let doubt = self.doubt();

        let mut checks = Vec::new();
        for name in names {
            let (Some(rule), Some(saved)) = (Rule::of(name), self.saved(name)) else {
                continue;
            };
            let terms = Terms {
                link_rise: self.link_rise(name, figures, terms).unwrap_or(0.0),
                ..terms
            };
            let check = match find(name) {
                Some(figure) => rule.judge(figure, saved, terms),
                None => Check::new(check_name(name), Outcome::NotJudged, "it was not measured"),
            };

            let own_doubt = self.run.doubts.get(name);
            let own_doubt = own_doubt.map(|doubt| format!("in the baseline {doubt}"));
            checks.push(
                check
                    .unless(doubt.as_ref().map(|_| "the baseline is in doubt"))
                    .unless(own_doubt.as_deref()),
            );
        }

        if let Some(doubt) = doubt {
            let detail = format!("in {}, {doubt}; save another", self.name);
            checks.insert(0, Check::new("the baseline", Outcome::NotJudged, detail));
        }

        if checks.is_empty() {
            let detail = format!("{} has no figure in common with this run", self.name);
            checks.push(Check::new("the baseline", Outcome::NotJudged, detail));
        }
        checks
    }

    /// Lists the figures that would have been compared, if both runs had been meant to have them.
    pub fn uncompared(&self, names: &[String], figures: &[Figure]) -> Vec<Uncompared> {
        let mut only_saved: Vec<_> = self.run.figures.keys().collect();
        only_saved.retain(|name| !names.contains(name));
        only_saved.sort();
        let only_saved = only_saved
            .into_iter()
            .map(|name| (name, "this run did not test it"));

        let only_ours = figures
            .iter()
            .filter(|figure| self.figure(&figure.name).is_none())
            .map(|figure| (&figure.name, "the baseline does not have it"));

        only_saved
            .chain(only_ours)
            .filter(|(name, _)| Rule::of(name).is_some())
            .map(|(name, reason)| Uncompared {
                figure: name.clone(),
                reason,
            })
            .collect()
    }

    fn saved(&self, name: &str) -> Option<Saved> {
        Some(Saved {
            value: self.figure(name)?,
            noise: self.run.noise.get(name).copied().unwrap_or(0.0),
        })
    }

    /// Returns how far transit rose at the same point as a time that includes it, if it is missed.
    fn link_rise(&self, name: &str, figures: &[Figure], terms: Terms) -> Option<f64> {
        let (group, point) = name.split_once('.')?;
        let time = group.strip_prefix(RETURN_PREFIX).unwrap_or(group);
        if !TIMES_WITH_TRANSIT.contains(&time) {
            return None;
        }

        let name = format!("{}transit_us.{point}", group.strip_suffix(time)?);
        let transit = figures.iter().find(|figure| figure.name == name)?;
        let saved = self.saved(&name)?;
        let outcome = Rule::of(&name)?.judge(transit, saved, terms).outcome();
        (outcome == Outcome::Missed).then_some(transit.value - saved.value)
    }

    /// Says why the saved run is no standard, if it is none. Almost anything would pass by it.
    fn doubt(&self) -> Option<String> {
        let timing = self.run.timing.as_ref();
        if let Some(shortfall) = timing.and_then(|timing| timing.sender_shortfall.clone()) {
            return Some(shortfall);
        }
        if let Some(verdict) = &self.run.verdict
            && !matches!(verdict.as_str(), "passed" | "measured")
        {
            return Some(format!("the verdict is {}", json!(verdict)));
        }
        if self.figure("lost_in_sender") > Some(0.0) {
            return Some("the sender did not send the whole load".to_owned());
        }

        for way in ["", RETURN_PREFIX] {
            let time = |name: &str| self.figure(&format!("{way}{name}"));
            if let (Some(latency), Some(transit)) = (time("latency_us.p50"), time("transit_us.p50"))
                && is_mostly_lateness(latency, transit)
            {
                return Some("most of the latency is the sender's own lateness".to_owned());
            }
            if time("schedule_error_us.p99") > Some(STOPPED_MICROS) {
                return Some("the sender was held up for a long time".to_owned());
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Outcome::{Missed, NotJudged, Passed};

    const LATENCY: &str = "latency_us.p50";
    const TRANSIT: &str = "transit_us.p50";

    fn baseline(json: &Value) -> Baseline {
        Baseline {
            name: "saved.json".to_owned(),
            run: SavedRun::deserialize(json).unwrap(),
        }
    }

    fn good_run() -> Value {
        json!({"figures": {LATENCY: 70.0, TRANSIT: 60.0}})
    }

    /// Judges a run whose median latency and transit have these values in its parts.
    fn judge(saved: &Value, latency: [f64; 5], transit: [f64; 5]) -> Vec<Check> {
        let figures = [(LATENCY, latency), (TRANSIT, transit)].map(|(name, parts)| Figure {
            parts: parts.to_vec(),
            ..Figure::new(name, parts[2])
        });
        baseline(saved).judge(&[LATENCY, TRANSIT].map(str::to_owned), &figures, 0.25)
    }

    #[test]
    fn nothing_passes_against_a_run_that_was_in_doubt() {
        let outcomes = |saved: &Value| -> Vec<_> {
            let checks = judge(saved, [70.0; 5], [60.0; 5]);
            checks.iter().map(Check::outcome).collect()
        };
        assert_eq!(outcomes(&good_run()), [Passed; 2]);

        for (verdict, is_sound) in [
            ("passed", true),
            ("measured", true),
            ("missed", false),
            ("not_judged", false),
            ("incomplete", false),
        ] {
            let mut saved = good_run();
            saved["verdict"] = json!(verdict);
            assert_eq!(outcomes(&saved).contains(&Passed), is_sound, "{verdict}");
        }
        for name in [LATENCY, "schedule_error_us.p99", "lost_in_sender"] {
            let mut saved = good_run();
            saved["figures"][name] = json!(1.2e6);
            assert_eq!(outcomes(&saved), [NotJudged; 3], "{name}");
        }

        let mut saved = good_run();
        saved["doubts"] = json!({LATENCY: "the two clocks differ"});
        assert_eq!(outcomes(&saved), [NotJudged, Passed]);
    }

    #[test]
    fn latency_that_rose_with_transit_is_the_links_and_not_noise() {
        let filling = [40e3, 120e3, 210e3, 290e3, 380e3];
        let latency = &judge(&good_run(), filling, filling)[0];
        assert_eq!(latency.outcome(), Missed);
        assert!(latency.detail.contains("the rise is the link's"));

        for transit in [60.0, 600.0] {
            let latency = &judge(&good_run(), filling, [transit; 5])[0];
            assert_eq!(latency.outcome(), NotJudged);
        }
    }

    #[test]
    fn figures_that_only_one_run_has_are_listed() {
        let saved = json!({"figures": {LATENCY: 70, "throughput_gbps.64": 1, "gap_us.max": 9}});
        let names = [LATENCY, TRANSIT].map(str::to_owned);
        let figures = names.clone().map(|name| Figure::new(name, 1.0));

        let listed = baseline(&saved).uncompared(&names, &figures);
        let listed: Vec<_> = listed.iter().map(|left| left.figure.as_str()).collect();
        assert_eq!(listed, ["throughput_gbps.64", TRANSIT]);
    }
}
