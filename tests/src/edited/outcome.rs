//! What `grainline receive` wrote and said, and the checks that many tests make of it.

use super::capture::{Capture, Flow};
use super::runs::{Run, sent};
use super::signal::{Audio, Signal};
use crate::{Finished, Lab};
use serde_json::Value;

/// The result of receiving a capture.
pub struct Outcome {
    /// The command, with its JSON and its log.
    pub report: Finished,
    /// What the raw video holds.
    pub pictures: Vec<Run>,
    /// What the WAV file holds, if the audio is numbered.
    pub samples: Vec<Run>,
    /// What the `.jsonl` file holds, frame by frame.
    pub captions: Vec<Run>,
    /// The WAV file's samples.
    pub pcm: Vec<u8>,
    signal: Signal,
}

impl Outcome {
    /// Reads `out.uyvy`, `out.wav` and `out.jsonl`, of which any may be absent.
    pub(super) fn read(lab: &Lab, report: Finished, signal: Signal) -> Self {
        let take = |name| {
            let bytes = std::fs::read(lab.path(name)).unwrap_or_default();
            _ = std::fs::remove_file(lab.path(name));
            bytes
        };

        let mut pcm = take("out.wav");
        if let Some(chunk) = pcm.windows(4).position(|name| name == b"data") {
            pcm.drain(..chunk + 8);
        }
        let jsonl = String::from_utf8(take("out.jsonl")).expect("text");

        Self {
            pictures: Run::of_pictures(&take("out.uyvy")),
            samples: match signal.audio {
                Audio::Numbered => Run::of_samples(&pcm),
                Audio::Tone => Vec::new(),
            },
            captions: Run::of_captions(&jsonl, report.number("frames") as usize),
            pcm,
            report,
            signal,
        }
    }

    /// What was written of one flow.
    pub fn runs(&self, flow: Flow) -> &[Run] {
        match flow {
            Flow::Video => &self.pictures,
            Flow::Audio => &self.samples,
            Flow::Ancillary => &self.captions,
        }
    }

    /// A number that the JSON gives for one flow.
    #[track_caller]
    pub fn number(&self, flow: Flow, key: &str) -> f64 {
        self.report
            .number_at(&format!("/flows/{}/{key}", flow.name()))
    }

    /// Fails, and shows all that is known, unless the claim holds.
    #[track_caller]
    pub fn assert(&self, holds: bool, claim: &str) -> &Self {
        let start = |runs: &[Run]| format!("{:?}", &runs[..runs.len().min(12)]);
        assert!(
            holds,
            "expected {claim}\npictures {}\nsamples {}\ncaptions {}\nfrom {}",
            start(&self.pictures),
            start(&self.samples),
            start(&self.captions),
            self.report
        );
        self
    }

    /// Fails unless this is what was written of the flow.
    #[track_caller]
    pub fn assert_runs(&self, flow: Flow, expected: &[Run]) -> &Self {
        let claim = format!("the {} to be {expected:?}", flow.name());
        self.assert(self.runs(flow) == expected, &claim)
    }

    fn everything(&self, flow: Flow) -> [Run; 1] {
        [Run::Sent(match flow {
            Flow::Video | Flow::Ancillary => 0..self.signal.frames(),
            Flow::Audio => 0..self.signal.samples(),
        })]
    }

    /// Fails unless each of these flows is the source's, with nothing added, and so in sync.
    #[track_caller]
    pub fn assert_exact(&self, flows: impl IntoIterator<Item = Flow>) -> &Self {
        for flow in flows {
            self.assert_runs(flow, &self.everything(flow));
        }
        self
    }

    /// Fails unless all of each flow is there in one piece, with at most filling at either end.
    #[track_caller]
    pub fn assert_unbroken(&self, flows: impl IntoIterator<Item = Flow>) -> &Self {
        for flow in flows {
            let [everything] = self.everything(flow);
            let claim = format!("the {} to have {everything:?} in one piece", flow.name());
            self.assert(self.runs(flow).contains(&everything), &claim);
        }
        self
    }

    /// Fails unless all of each flow is there, once and in order, with filling anywhere.
    #[track_caller]
    pub fn assert_complete(&self, flows: impl IntoIterator<Item = Flow>) -> &Self {
        for flow in flows {
            let claim = format!("all of the {}", flow.name());
            self.assert(sent(self.runs(flow)) == self.everything(flow), &claim);
        }
        self
    }

    /// Fails unless a number of the flow's is within `margin` of this.
    #[track_caller]
    pub fn assert_near(&self, flow: Flow, key: &str, expected: f64, margin: f64) -> &Self {
        let claim = format!("the {}'s {key} to be {expected} ± {margin}", flow.name());
        self.assert((self.number(flow, key) - expected).abs() <= margin, &claim)
    }

    /// The lines of the log that raise an alarm.
    fn alarm_lines(&self) -> impl Iterator<Item = &str> {
        let lines = self.report.stderr.lines();
        lines.filter(|line| line.starts_with("warning: ALARM"))
    }

    /// Fails if any alarm was raised, even one that has ended.
    #[track_caller]
    pub fn assert_no_alarm(&self) -> &Self {
        self.assert(self.alarm_lines().count() == 0, "no alarm")
    }

    /// Fails unless one alarm in the log has all of these words.
    #[track_caller]
    pub fn assert_alarm_says(&self, words: &[&str]) -> &Self {
        let has_words = |line: &str| words.iter().all(|word| line.contains(word));
        let claim = format!("an alarm that says {words:?}");
        self.assert(self.alarm_lines().any(has_words), &claim)
    }

    fn standing_alarms(&self) -> Vec<Value> {
        serde_json::from_value(self.report.json()["alarms"].take()).expect("a list of alarms")
    }

    /// Fails unless every alarm had ended by the end.
    #[track_caller]
    pub fn assert_recovered(&self) -> &Self {
        self.assert(self.standing_alarms().is_empty(), "no alarm at the end")
    }

    /// Fails unless an alarm with this code stands at the end, and has all of these words.
    #[track_caller]
    pub fn assert_stands(&self, code: &str, words: &[&str]) -> &Self {
        let is_it = |alarm: &Value| {
            alarm["code"] == code && words.iter().all(|word| alarm.to_string().contains(word))
        };
        let claim = format!("the alarm {code} with {words:?} at the end");
        self.assert(self.standing_alarms().iter().any(is_it), &claim)
    }

    /// Fails unless the counts agree with what the capture held and with what the files hold.
    #[track_caller]
    pub fn assert_accounts_for(&self, capture: &Capture) -> &Self {
        for flow in Flow::ALL {
            let packets = capture.packets(flow);
            if packets > 0 {
                self.assert_near(flow, "packets", packets as f64, 0.0);
            }
        }

        if capture.packets(Flow::Audio) > 0 {
            self.assert_accounts_for_samples(capture.samples() as f64);
        }

        if capture.packets(Flow::Ancillary) > 0 {
            let dropped = (capture.captions() as f64) - total(&sent(&self.captions));
            let claim = format!("anc_dropped to be {dropped}");
            self.assert(self.report.number("anc_dropped") == dropped, &claim);
        }

        let filled = total(&self.pictures) - total(&sent(&self.pictures));
        let claim = format!("frames_filled to be {filled}");
        self.assert(self.report.number("frames_filled") == filled, &claim)
    }

    #[track_caller]
    fn assert_accounts_for_samples(&self, arrived: f64) {
        let count = |key| self.number(Flow::Audio, key);
        let delivered = arrived - count("samples_late") - count("samples_skipped");
        self.assert_near(Flow::Audio, "samples_arrived", arrived, 0.0)
            .assert_near(Flow::Audio, "samples_delivered", delivered, 0.0);

        if self.signal.audio == Audio::Numbered {
            let written = total(&sent(&self.samples));
            let silent = total(&self.samples) - written;
            self.assert_near(Flow::Audio, "samples_delivered", written, 0.0)
                .assert_near(Flow::Audio, "samples_silent", silent, 0.0);
        }
    }
}

fn total(runs: &[Run]) -> f64 {
    runs.iter().map(Run::count).sum::<usize>() as f64
}
