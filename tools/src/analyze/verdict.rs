//! The conclusion, and whether it meets `--strict` and `--require`.

use super::gap::{Gap, Weight};
use crate::report::{Standing, Verdict};
use clap::ValueEnum;
use grainline_proto::measure::{Analyser, Content, Fault};
use grainline_proto::wire::sdp::Pace;
use std::collections::BTreeSet;

/// The verdict names this many faults, and as many gaps, and counts the rest.
const MAX_NAMED: usize = 3;

/// The values of `--require`, which are the sender types of ST 2110-21.
#[derive(Clone, Copy, ValueEnum)]
pub enum Required {
    Narrow,
    Linear,
    Wide,
}

impl Required {
    /// Whether a sender of this type is at least as well paced as is required.
    fn is_met_by(self, pace: Pace) -> bool {
        match self {
            Self::Narrow => pace == Pace::Narrow,
            Self::Linear => matches!(pace, Pace::Narrow | Pace::Linear),
            Self::Wide => true,
        }
    }
}

/// What the user has asked to be held to.
#[derive(Clone, Copy)]
pub struct Gates {
    /// `--strict`.
    pub strict: bool,
    /// `--require`.
    pub require: Option<Required>,
}

/// All that the verdict rests on.
#[derive(Default)]
pub struct Grounds {
    /// The flows that were seen, and those that an SDP names in vain.
    pub flows: usize,
    /// One sentence for each flow that has any fault.
    pub faults: Vec<String>,
    /// What was not judged, from the weightiest.
    pub gaps: Vec<Gap>,
    /// The sender types of the video flows.
    pub paces: BTreeSet<String>,
}

/// The verdict, for people and for programs.
pub struct Conclusion {
    /// The banner.
    pub verdict: Verdict,
    /// The JSON's word for it.
    pub result: &'static str,
    /// Whether the exit status is to be 3.
    pub missed_gate: bool,
}

impl Grounds {
    fn has_gap(&self, weight: Weight) -> bool {
        self.gaps.iter().any(|gap| gap.weight >= weight)
    }

    /// Words the faults, or else what was not judged, or else how the video is paced.
    pub fn conclude(&self, analyser: &Analyser, gates: Gates) -> Conclusion {
        let all = match self.flows {
            1 => "1 flow".to_owned(),
            many => format!("{many} flows"),
        };
        let (mut standing, mut result, mut text) = if !self.faults.is_empty() {
            let named = first_few(self.faults.iter());
            (
                Standing::Bad,
                "fail",
                format!(
                    "Faults in {} of {all}: {named}.",
                    self.faults.len().min(self.flows)
                ),
            )
        } else if self.flows == 0 {
            (
                Standing::Neutral,
                "incomplete",
                "No UDP flow was seen.".to_owned(),
            )
        } else if self.has_gap(Weight::Strict) {
            (
                Standing::Neutral,
                "incomplete",
                format!("Incomplete: this capture of {all} could not be judged in full."),
            )
        } else {
            (Standing::Good, "pass", format!("No fault in {all}."))
        };

        if self.faults.is_empty() && !self.paces.is_empty() && !self.has_gap(Weight::Every) {
            let paces = Vec::from_iter(self.paces.iter().map(String::as_str));
            text += &format!(" The video's pacing is {}.", paces.join(" and "));
        }
        if !self.gaps.is_empty() {
            text += &format!(
                " Not judged: {}.",
                first_few(self.gaps.iter().map(|gap| &gap.text))
            );
        }

        let mut missed_gate = false;
        if gates.strict && standing != Standing::Good {
            text += " --strict is not met.";
            missed_gate = true;
        }
        if let Some(required) = gates.require {
            let shortfall = if self.has_gap(Weight::Every) {
                Some("the capture cannot show that it is")
            } else {
                shortfall(analyser, required)
            };
            if let Some(shortfall) = shortfall {
                text += &format!(" --require is not met: {shortfall}.");
                missed_gate = true;
            }
        }
        if missed_gate {
            if standing == Standing::Good {
                result = "fail";
            }
            standing = Standing::Bad;
        }

        Conclusion {
            verdict: Verdict::new(standing, text),
            result,
            missed_gate,
        }
    }
}

fn first_few<'a>(texts: impl ExactSizeIterator<Item = &'a String>) -> String {
    let more = texts.len().saturating_sub(MAX_NAMED);
    let mut named: Vec<_> = texts.take(MAX_NAMED).cloned().collect();
    if more > 0 {
        named.push(format!("and {more} more"));
    }
    named.join("; ")
}

/// Says why `--require` is not met, unless nothing is missing and there is video, all so paced.
fn shortfall(analyser: &Analyser, required: Required) -> Option<&'static str> {
    let mut has_video = false;
    for flow in &analyser.flows {
        if flow.count().lost > 0 {
            return Some("packets were lost");
        }
        if flow.timeline.total(Fault::Incomplete).is_some() {
            return Some("some video has pixels missing");
        }

        if let (Content::Sdi(_), Required::Narrow) = (&flow.content, required) {
            return Some("ST 2022-6 is at best linear, so require that of it");
        }

        if let Some(video) = flow.content.video() {
            if !video
                .verdict()
                .pace
                .is_some_and(|pace| required.is_met_by(pace))
            {
                return Some("some video is less well paced");
            }
            has_video = true;
        }
    }
    (!has_video).then_some("there is no video")
}
