//! Limits on figures, and comparison with a saved run.

use super::figures::Figure;
use super::{rig::Setup, timing::Load};
use grainline_io::read_text;
use grainline_proto::media::VideoFormat;
use grainline_proto::{Context, Error, Result, refuse};
use serde_json::Value;
use std::{path::Path, str::FromStr};

pub struct Check {
    pub name: String,
    pub passed: bool,
    pub detail: String,
}

#[derive(Clone)]
pub struct Limit {
    pub figure: String,
    relation: &'static str,
    pub value: f64,
}

impl FromStr for Limit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let plain = text.to_lowercase().replace('≤', "<=").replace('≥', ">=");
        let read = |relation: &'static str| {
            let (figure, value) = plain.split_once(relation)?;
            let format = figure
                .trim()
                .strip_prefix("streams.")
                .and_then(|name| name.parse::<VideoFormat>().ok());
            let figure = format.map_or(figure.trim().to_owned(), |format| {
                format!("streams.{}", format.name())
            });
            Some(Self {
                figure,
                relation,
                value: value
                    .trim()
                    .parse()
                    .ok()
                    .filter(|value: &f64| value.is_finite())?,
            })
        };
        let found = ["<=", ">=", "==", "<", ">", "="].into_iter().find_map(read);
        found.ok_or_else(|| {
            Error::input(
                "it must be a figure, one of < <= = >= >, and a plain number, in quotes: 'latency_us.p99<=200'",
            )
        })
    }
}

impl Limit {
    pub fn check_name(&self, names: &[String]) -> Result<()> {
        if !names.contains(&self.figure) {
            let group = |name: &str| name.split('.').next().map(str::to_owned);
            let mut choices: Vec<_> = names
                .iter()
                .filter(|name| group(name) == group(&self.figure))
                .cloned()
                .collect();
            if choices.is_empty() {
                choices.extend(
                    names
                        .iter()
                        .filter(|name| !name.contains("_us.") || name.ends_with(".p99"))
                        .cloned(),
                );
            }
            refuse!(
                "this run has no figure {:?}; it has {}",
                self.figure,
                choices.join(", ")
            );
        }
        Ok(())
    }

    /// A figure that could not be measured misses its limit.
    pub fn judge(&self, figures: &[Figure]) -> Check {
        let found = figures
            .iter()
            .find(|figure| figure.name == self.figure)
            .map(|figure| figure.value);
        let passed = found.is_some_and(|found| {
            self.relation.contains(if found < self.value {
                '<'
            } else if found > self.value {
                '>'
            } else {
                '='
            })
        });
        let detail = found.map_or("it was not measured".to_owned(), |found| {
            format!("it is {found}")
        });
        Check {
            name: format!("{} {} {}", self.figure, self.relation, self.value),
            passed,
            detail,
        }
    }
}

pub struct Baseline {
    name: String,
    run: Value,
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self> {
        let (name, hint) = (
            path.display().to_string(),
            "save one with `grainline bench --json >FILE`",
        );
        let run: Value = serde_json::from_str(&read_text(path, 16 << 20)?)
            .or_input(format_args!("{name} is not a saved run; {hint}"))?;
        if run["figures"]
            .as_object()
            .is_none_or(|figures| figures.is_empty() || !figures.values().all(Value::is_number))
            || run["error"].is_string()
        {
            refuse!("{name} is not a whole run with its figures; {hint}");
        }
        Ok(Self { name, run })
    }

    /// Refuses a run of something else.
    pub fn check_setup(&self, setup: &Setup, load: Option<&Load>) -> Result<()> {
        let ours: [(&str, Value); 5] = [
            ("/sender/backend", setup.sender.backend.clone().into()),
            ("/receiver/backend", setup.receiver.backend.clone().into()),
            ("/sender/driver", setup.sender.driver.clone().into()),
            ("/round_trip", setup.round_trip.into()),
            ("/timing/load", load.map(|load| load.name.clone()).into()),
        ];
        for (key, value) in ours.into_iter().filter(|entry| !entry.1.is_null()) {
            if let Some(saved) = self.run.pointer(key).filter(|saved| **saved != value) {
                refuse!(
                    "{} has the {} {saved}, and this run {value}; use the same options, or save a new one",
                    self.name,
                    key[1..].replace(['/', '_'], " ")
                );
            }
        }
        Ok(())
    }

    /// The far tails and the sender's own loss are left to limits, since a single stall of the host decides them.
    pub fn judge(&self, figures: &[Figure], tolerance: f64) -> Vec<Check> {
        let compare = |figure: &Figure| {
            let (name, saved) = (&figure.name, self.run["figures"][&figure.name].as_f64()?);
            let noise = figure.noise + self.run["noise"][name].as_f64().unwrap_or(0.0);
            let (passed, allowed) = match name.split_once('.') {
                Some(("throughput_gbps" | "streams", _)) => {
                    let least = saved * (1.0 - tolerance);
                    let least = if name.starts_with("streams") {
                        least.floor().max(saved.min(1.0))
                    } else {
                        least
                    };
                    (figure.value >= least, format!("at least {least:.2}"))
                }
                Some((group, "p50" | "p90" | "p99")) if group != "gap_us" => {
                    let most = saved * (1.0 + tolerance) + noise;
                    (figure.value <= most, format!("at most {most:.1}"))
                }
                None if [
                    "lost_on_link",
                    "lost_in_receiver",
                    "packets_reordered",
                    "packets_duplicate",
                ]
                .contains(&name.as_str()) =>
                {
                    (
                        figure.value <= saved * (1.0 + tolerance),
                        format!("at most {:.0}", saved * (1.0 + tolerance)),
                    )
                }
                _ => return None,
            };
            if noise > saved.max(10.0) {
                log::warn!(
                    "{name} varied by {noise:.0} µs within the two runs, so comparing it shows little; use a quieter host"
                );
            }
            Some(Check {
                name: format!("{name} against the baseline"),
                passed,
                detail: format!("it is {}, was {saved}, and may be {allowed}", figure.value),
            })
        };
        let mut checks: Vec<_> = figures.iter().filter_map(compare).collect();
        if checks.is_empty() {
            checks.push(Check {
                name: "the baseline".to_owned(),
                passed: false,
                detail: format!("{} has no figure in common with this run", self.name),
            });
        }
        checks
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_saved_run_allows_for_the_noise_of_both_and_the_tolerance() {
        let run = json!({"figures": {"latency_us.p99": 100, "latency_us.max": 1, "streams.1080p60": 8}, "noise": {"latency_us.p99": 20}});
        let passes = |name: &str, value| {
            let checks = Baseline {
                name: String::new(),
                run: run.clone(),
            }
            .judge(
                &[Figure {
                    name: name.to_owned(),
                    value,
                    noise: 5.0,
                }],
                0.1,
            );
            checks[0].passed
        };
        assert_eq!(
            [134.9, 135.1].map(|value| passes("latency_us.p99", value)),
            [true, false]
        );
        assert_eq!(
            [7.0, 6.0].map(|value| passes("streams.1080p60", value)),
            [true, false]
        );
        assert!(!passes("jitter_us.p50", 0.0));
    }
}
