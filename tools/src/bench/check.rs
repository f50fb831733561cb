//! The outcome of judging one thing.

use serde::Serialize;

/// Whether something did as was asked. Only the first is a pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Passed,
    Missed,
    /// The run did not show either.
    NotJudged,
}

/// A figure that only one of a run and its baseline has. It neither passes nor fails.
#[derive(Serialize)]
pub struct Uncompared {
    /// The figure's name.
    pub figure: String,
    /// Which of the two lacks it.
    pub reason: &'static str,
}

/// One thing that was asked of a run.
#[derive(Serialize)]
pub struct Check {
    /// What was asked.
    pub name: String,
    /// Whether it was shown to be so.
    passed: bool,
    /// The same, with a miss told from what could not be judged.
    outcome: Outcome,
    /// What was found, in words.
    pub detail: String,
}

impl Check {
    /// Makes a check with this outcome.
    pub fn new(name: impl Into<String>, outcome: Outcome, detail: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            passed: outcome == Outcome::Passed,
            outcome,
            detail: detail.into(),
        }
    }

    /// Returns how it came out.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// Takes a pass back, if there is a reason to doubt it.
    #[must_use]
    pub fn unless(self, doubt: Option<&str>) -> Self {
        match doubt {
            Some(doubt) if self.passed => Self::new(
                self.name,
                Outcome::NotJudged,
                format!("{}, but {doubt}", self.detail),
            ),
            _ => self,
        }
    }
}
