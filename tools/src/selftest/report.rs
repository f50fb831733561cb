//! The lines of a self-test, and the report that holds them.

use super::inventory::Inventory;
use crate::console::{interrupted, printable};
use crate::host::{comparison_of, heading_of};
use crate::wording::worded;
use grainline_net::host::tuning::Finding;
use grainline_proto::Error;
use serde::Serialize;
use std::fmt::Write;

/// What one line of the self-test came to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum Outcome {
    /// It was tried, and it works.
    Pass { found: String },
    /// It was tried, and it does not work.
    Fail { found: String, fix: String },
    /// It could not be tried, or the trial shows neither.
    NotJudged { reason: String },
}

impl Outcome {
    pub fn pass(found: impl Into<String>) -> Self {
        Self::Pass {
            found: found.into(),
        }
    }

    pub fn fail(found: impl AsRef<str>, fix: impl AsRef<str>) -> Self {
        Self::Fail {
            found: worded(found.as_ref()),
            fix: worded(fix.as_ref()),
        }
    }

    pub fn not_judged(reason: impl AsRef<str>) -> Self {
        Self::NotJudged {
            reason: worded(reason.as_ref()),
        }
    }

    /// The outcome of a trial that could not be run to its end.
    pub fn of_error(error: &Error) -> Self {
        Self::fail(
            error.to_string(),
            "if that does not say what to change, send us this report",
        )
    }

    /// The word that its line starts with.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Pass { .. } => "pass",
            Self::Fail { .. } => "FAIL",
            Self::NotJudged { .. } => "not judged",
        }
    }
}

/// One thing that was tested.
#[derive(Debug, Clone, Serialize)]
pub struct Line {
    /// What was tested, such as `zero-copy`.
    pub test: &'static str,
    /// The interface that it is about, if it is about one alone.
    pub interface: Option<String>,
    #[serde(flatten)]
    pub outcome: Outcome,
}

impl Line {
    fn name(&self) -> String {
        match &self.interface {
            Some(interface) => format!("{interface} {}", self.test),
            None => self.test.to_owned(),
        }
    }
}

/// How many lines came to each outcome.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Totals {
    pub passed: usize,
    pub failed: usize,
    pub not_judged: usize,
}

/// All that a self-test has found.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub inventory: Inventory,
    pub lines: Vec<Line>,
    /// The figures of each trial, in the order in which they ran.
    pub trials: Vec<String>,
    /// What `host check` says of the interfaces.
    pub findings: Vec<Finding>,
    /// Whether the user stopped it before its end.
    pub interrupted: bool,
}

impl Report {
    /// A report with nothing tested yet.
    pub fn new(inventory: Inventory) -> Self {
        Self {
            inventory,
            lines: Vec::new(),
            trials: Vec::new(),
            findings: Vec::new(),
            interrupted: false,
        }
    }

    /// Adds a line about the whole path, or the card.
    pub fn add(&mut self, test: &'static str, outcome: Outcome) {
        self.push(None, test, outcome);
    }

    /// Adds a line about one interface.
    pub fn add_for(&mut self, interface: &str, test: &'static str, outcome: Outcome) {
        self.push(Some(interface.to_owned()), test, outcome);
    }

    fn push(&mut self, interface: Option<String>, test: &'static str, mut outcome: Outcome) {
        // What an interrupted trial did not show is no fault, whatever followed from that.
        if interrupted() && !matches!(outcome, Outcome::Pass { .. }) {
            outcome = Outcome::not_judged("the self-test was interrupted");
        }
        self.lines.push(Line {
            test,
            interface,
            outcome,
        });
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for line in &self.lines {
            match line.outcome {
                Outcome::Pass { .. } => totals.passed += 1,
                Outcome::Fail { .. } => totals.failed += 1,
                Outcome::NotJudged { .. } => totals.not_judged += 1,
            }
        }
        totals
    }

    /// What was tested on, each line, and the totals. This is what the terminal shows.
    pub fn verdicts(&self) -> String {
        let mut text = String::new();
        for line in self.inventory.lines() {
            _ = writeln!(text, "{}", printable(&line));
        }
        text.push('\n');

        let names = self.lines.iter().map(|line| line.name().len());
        let width = names.max().unwrap_or(0);
        let mut row = |label: &str, name: &str, words: &str| {
            let row = format!("{label:10}  {name:width$}  {words}");
            _ = writeln!(text, "{}", printable(&row));
        };
        for line in &self.lines {
            let word = line.outcome.word();
            match &line.outcome {
                Outcome::Pass { found } => row(word, &line.name(), found),
                Outcome::NotJudged { reason } => row(word, &line.name(), reason),
                Outcome::Fail { found, fix } => {
                    row(word, &line.name(), found);
                    row("", "", &format!("fix: {fix}"));
                }
            }
        }

        let Totals {
            passed,
            failed,
            not_judged,
        } = self.totals();
        _ = writeln!(
            text,
            "\n{passed} passed, {failed} failed, and {not_judged} could not be judged."
        );
        if self.interrupted {
            text.push_str("The self-test was interrupted, so it is not complete.\n");
        }
        text
    }

    /// The file: the verdicts, and all that a maintainer would ask for next.
    pub fn file(&self, log: &[String]) -> String {
        let findings: Vec<String> = self.findings.iter().map(finding_in_words).collect();

        let mut text = self.verdicts();
        for (title, lines) in [
            ("Trials", &self.trials[..]),
            ("Host check", &findings),
            ("Log", log),
        ] {
            if !lines.is_empty() {
                _ = writeln!(text, "\n{title}");
            }
            for line in lines {
                _ = writeln!(text, "  {}", printable(line));
            }
        }
        text
    }
}

fn finding_in_words(finding: &Finding) -> String {
    format!("{}: {}", heading_of(finding), comparison_of(finding))
}
