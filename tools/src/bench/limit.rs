//! Limits that figures must keep to, such as `latency_us.p99<=200`.

use super::check::{Check, Outcome};
use super::figure::Figure;
use grainline_proto::media::VideoFormat;
use grainline_proto::{Error, Result, refuse};
use std::str::FromStr;

/// The ways to write a relation. Those of two characters come first, since they hold the others.
const RELATIONS: [&str; 6] = ["<=", ">=", "==", "<", ">", "="];

/// A bound on one figure.
#[derive(Clone)]
pub struct Limit {
    /// The name of the figure.
    pub figure: String,
    /// One of [`RELATIONS`], as it was written.
    relation: &'static str,
    /// The number that the figure is compared with.
    pub value: f64,
}

impl FromStr for Limit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let plain = text.to_lowercase().replace('≤', "<=").replace('≥', ">=");

        for relation in RELATIONS {
            if let Some((figure, value)) = plain.split_once(relation)
                && let Ok(value) = value.trim().parse::<f64>()
                && value.is_finite()
            {
                return Ok(Self {
                    figure: usual_spelling(figure.trim()),
                    relation,
                    value,
                });
            }
        }
        refuse!(
            "it must be a figure, one of < <= = >= >, and a plain number, in quotes: \
             'latency_us.p99<=200'"
        )
    }
}

/// A video format can be written in several ways, and its figure has only one of them.
fn usual_spelling(figure: &str) -> String {
    match figure.strip_prefix("streams.").map(VideoFormat::from_str) {
        Some(Ok(format)) => format!("streams.{}", format.name()),
        _ => figure.to_owned(),
    }
}

/// Returns the part of a figure's name that is before its first dot.
fn group_of(name: &str) -> &str {
    name.split('.').next().unwrap_or(name)
}

impl Limit {
    /// Refuses a limit on a figure that is not among `names`, and suggests some that are.
    pub fn check_name(&self, names: &[String]) -> Result<()> {
        if names.contains(&self.figure) {
            return Ok(());
        }

        let all = names.iter().map(String::as_str);
        let mut choices: Vec<_> = all
            .clone()
            .filter(|name| group_of(name) == group_of(&self.figure))
            .collect();
        if choices.is_empty() {
            // One percentile stands for all those of its measure.
            choices.extend(all.filter(|name| !name.contains("_us.") || name.ends_with(".p99")));
        }

        refuse!(
            "this run has no figure {:?}; it has {}",
            self.figure,
            choices.join(", ")
        )
    }

    /// Judges the figure. One that could not be measured does not pass.
    pub fn judge(&self, figure: Option<&Figure>) -> Check {
        let name = format!("{} {} {}", self.figure, self.relation, self.value);
        let Some(figure) = figure else {
            return Check::new(name, Outcome::NotJudged, "it was not measured");
        };

        let outcome = if self.allows(figure.value) {
            Outcome::Passed
        } else {
            Outcome::Missed
        };
        Check::new(name, outcome, figure.in_words()).unless(figure.doubt.as_deref())
    }

    fn allows(&self, measured: f64) -> bool {
        match self.relation {
            "<" => measured < self.value,
            "<=" => measured <= self.value,
            ">" => measured > self.value,
            ">=" => measured >= self.value,
            _ => measured == self.value,
        }
    }
}
