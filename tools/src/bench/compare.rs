//! Whether one figure is worse than its saved value, or the runs were too noisy to tell.
//!
//! The saved run alone sets what is allowed. The new run's noise can turn a miss into "not judged",
//! and never into a pass.

use super::check::{Check, Outcome};
use super::figure::Figure;
use super::figures::RETURN_PREFIX;

/// Times other than the median transit may always rise by this many microseconds.
const QUIET_MICROS: f64 = 10.0;
/// The saved noise adds no more than this share to the median transit that is allowed.
const MOST_NOISE_ALLOWED: f64 = 0.25;
/// A saved median transit whose noise is more than this share of it is too unsteady to pass by.
const MOST_NOISE_TRUSTED: f64 = 1.0;
/// A median transit this share above the saved one, or less, may be only the host's mood.
const DRIFT_BETWEEN_RUNS: f64 = 0.6;
/// So may a rise of this many microseconds. Transit includes the kernel's work at both ends, which
/// on a shared host takes from 3 to 10 µs, and keeps to one level for seconds.
const DRIFT_MICROS: f64 = 8.0;
/// The longest stall of a shared host, in microseconds. The short watch before a run may miss it.
const RARE_STALL_MICROS: f64 = 50e3;
/// The counts of packets that are compared.
const COMPARED_COUNTS: [&str; 5] = [
    "lost_on_link",
    "lost_in_receiver",
    "packets_reordered",
    "packets_duplicate",
    "packets_corrupted",
];

/// A figure of the saved run.
#[derive(Clone, Copy)]
pub struct Saved {
    /// Its value.
    pub value: f64,
    /// How far apart its values in the parts of that run were.
    pub noise: f64,
}

/// What a comparison needs beside the two figures.
#[derive(Clone, Copy)]
pub struct Terms {
    /// How much worse a figure may be, as a share of the saved value.
    pub tolerance: f64,
    /// The longest stall of the new run's host, in microseconds.
    pub longest_stall: f64,
    /// How many microseconds the link is known to have added to this figure.
    pub link_rise: f64,
}

/// The way in which a figure is compared.
#[derive(Clone, Copy)]
pub enum Rule {
    Rate,
    Streams,
    Count,
    /// The link's own delay, which the hosts' stalls do not move.
    MedianTransit,
    TransitTail,
    /// A time that includes the sender's lateness.
    SendersTime,
}

/// An outcome, and the words that follow "it is … and was …".
struct Finding {
    outcome: Outcome,
    text: String,
}

impl Finding {
    fn plain(is_kept: bool, text: String) -> Self {
        let outcome = if is_kept {
            Outcome::Passed
        } else {
            Outcome::Missed
        };
        Self { outcome, text }
    }

    fn too_noisy(self, reason: &str) -> Self {
        Self {
            outcome: Outcome::NotJudged,
            text: format!("{}; too noisy to judge: {reason}", self.text),
        }
    }
}

impl Rule {
    /// Returns the rule of a figure, or `None` if it is not compared.
    ///
    /// The far tails and the sender's own loss are left to limits, since a single stall of the host
    /// decides them.
    pub fn of(name: &str) -> Option<Self> {
        let name = name.strip_prefix(RETURN_PREFIX).unwrap_or(name);
        match name.split_once('.') {
            Some(("throughput_gbps" | "burst_frames", _)) => Some(Self::Rate),
            Some(("streams", _)) => Some(Self::Streams),
            Some(("transit_us", "p50")) => Some(Self::MedianTransit),
            Some(("transit_us", "p90" | "p99")) => Some(Self::TransitTail),
            Some((group, "p50" | "p90" | "p99")) if group != "gap_us" => Some(Self::SendersTime),
            None if COMPARED_COUNTS.contains(&name) => Some(Self::Count),
            _ => None,
        }
    }

    /// Compares a figure with its saved value.
    pub fn judge(self, figure: &Figure, saved: Saved, terms: Terms) -> Check {
        let value = figure.value;
        let lower = saved.value * (1.0 - terms.tolerance);
        let upper = saved.value * (1.0 + terms.tolerance);
        let at_least =
            |least: f64| Finding::plain(value >= least, format!("may be at least {least:.4}"));

        let finding = match self {
            Self::Rate => at_least(lower),
            // Streams are whole, and a link that carried any must still carry one.
            Self::Streams => at_least(lower.floor().max(saved.value.min(1.0))),
            Self::Count => Finding::plain(value <= upper, format!("may be at most {upper:.0}")),
            Self::MedianTransit => median_transit(figure, saved, upper),
            Self::TransitTail => transit_tail(figure, upper + saved.noise + QUIET_MICROS, terms),
            Self::SendersTime => {
                senders_time(figure, saved, upper + saved.noise + QUIET_MICROS, terms)
            }
        };
        let detail = format!(
            "{}, was {}, and {}",
            figure.in_words(),
            saved.value,
            finding.text
        );
        Check::new(check_name(&figure.name), finding.outcome, detail)
            .unless(figure.doubt.as_deref())
    }
}

/// Returns the name of the check of a figure.
pub fn check_name(figure: &str) -> String {
    format!("{figure} against the baseline")
}

/// Returns the middle value, or the lower of the two in the middle.
fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len().checked_sub(1)? / 2).copied()
}

/// Every part of the run must keep the bound, so that a rise in mid-run is caught.
fn median_transit(figure: &Figure, saved: Saved, upper: f64) -> Finding {
    let most = upper + saved.noise.min(MOST_NOISE_ALLOWED * saved.value.abs());
    let parts = &figure.parts;
    let worst = parts.iter().copied().fold(figure.value, f64::max);
    let text = format!("may be at most {most:.1} in every part of the run; the worst has {worst}");
    let finding = Finding::plain(worst <= most, text);

    if worst <= most {
        if saved.noise > MOST_NOISE_TRUSTED * saved.value {
            return finding
                .too_noisy("the baseline itself varied by more than its value; save another");
        }
        return finding;
    }

    // A rise that lasts is in the whole, in two parts in a row, or in the last.
    let in_two_parts = parts.windows(2).map(|pair| pair[0].min(pair[1]));
    let lasting = in_two_parts
        .chain(parts.last().copied())
        .fold(figure.value, f64::max);
    // One step between two levels does not move this, and noise does.
    let unsteadiness = median(parts.windows(2).map(|pair| (pair[1] - pair[0]).abs()));
    let drift = (saved.value * DRIFT_BETWEEN_RUNS).max(DRIFT_MICROS);
    let certain = (upper + saved.noise).max(saved.value + drift);

    if lasting - unsteadiness.unwrap_or(0.0) > certain {
        finding
    } else {
        finding.too_noisy("the rise is brief, or no more than runs differ by")
    }
}

/// A tail is the link's only if no stall of the host explains it.
fn transit_tail(figure: &Figure, most: f64, terms: Terms) -> Finding {
    let finding = Finding::plain(figure.value <= most, format!("may be at most {most:.1}"));
    let rise = figure.value - most;
    let is_brief = median(figure.parts.iter().copied()).is_some_and(|typical| typical <= most);

    if finding.outcome == Outcome::Passed {
        finding
    } else if rise <= terms.longest_stall {
        finding.too_noisy("this host stalls for longer than the rise")
    } else if is_brief && rise <= RARE_STALL_MICROS {
        finding.too_noisy("the rise is brief, as a stall of either host would make it")
    } else {
        finding
    }
}

/// One stall of the sender spoils a part, so the middle part stands for the run.
fn senders_time(figure: &Figure, saved: Saved, most: f64, terms: Terms) -> Finding {
    let parts = figure.parts.iter().copied();
    let typical = median(parts.clone()).unwrap_or(figure.value);
    let text =
        format!("may be at most {most:.1} in most parts of the run; the middle one has {typical}");
    let finding = Finding::plain(typical <= most, text);

    let best = parts.fold(typical, f64::min);
    if typical <= most {
        finding
    } else if terms.link_rise > 0.0 && 2.0 * terms.link_rise >= typical - saved.value {
        let text = format!(
            "{}; the rise is the link's, whose transit rose by {:.1}",
            finding.text, terms.link_rise
        );
        Finding { text, ..finding }
    } else if best - most <= terms.longest_stall.max(figure.noise()) {
        finding.too_noisy("the rise is within this host's stalls, or this run's own spread")
    } else {
        finding
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Outcome::{Missed, NotJudged, Passed};

    /// Judges a run with these parts against a saved value of 9 with this noise.
    fn outcome(name: &str, parts: [f64; 5], noise: f64) -> Outcome {
        let figure = Figure {
            parts: parts.to_vec(),
            ..Figure::new(name, median(parts.into_iter()).unwrap())
        };
        let terms = Terms {
            tolerance: 0.25,
            longest_stall: 500.0,
            link_rise: 0.0,
        };
        let rule = Rule::of(name).unwrap();
        rule.judge(&figure, Saved { value: 9.0, noise }, terms)
            .outcome()
    }

    #[test]
    fn a_doubled_median_transit_is_missed_wherever_it_starts() {
        for start in 0..5 {
            let mut parts = [9.0, 9.4, 8.8, 9.1, 9.3];
            parts[start..].iter_mut().for_each(|part| *part *= 2.0);
            assert_eq!(outcome("transit_us.p50", parts, 1.0), Missed, "{parts:?}");
            assert_eq!(outcome("return_transit_us.p50", parts, 1.0), Missed);
        }
    }

    #[test]
    fn a_runs_own_spread_never_makes_it_pass() {
        let filling = [9.0, 86e3, 172e3, 258e3, 344e3];
        for name in ["transit_us.p50", "transit_us.p90"] {
            assert_eq!(outcome(name, filling, 1.0), Missed, "{name}");
        }
        assert_eq!(outcome("latency_us.p90", filling, 1.0), NotJudged);
    }

    #[test]
    fn noise_is_neither_a_miss_nor_a_pass() {
        let steady = [9.0, 10.0, 11.5, 9.0, 8.0];
        assert_eq!(outcome("transit_us.p50", steady, 1.0), Passed);
        assert_eq!(outcome("transit_us.p50", steady, 20.0), NotJudged);
        assert_eq!(
            outcome("transit_us.p50", [9.0, 30.0, 9.0, 9.0, 9.0], 1.0),
            NotJudged
        );
        assert_eq!(outcome("transit_us.p50", [13.0; 5], 1.0), NotJudged);

        assert_eq!(
            outcome("latency_us.p99", [9.0, 4e3, 9.0, 9.0, 9.0], 1.0),
            Passed
        );
        assert_eq!(outcome("latency_us.p99", [400.0; 5], 1.0), NotJudged);
        assert_eq!(outcome("latency_us.p99", [900.0; 5], 1.0), Missed);
    }

    #[test]
    fn what_a_host_does_to_transit_by_itself_is_no_miss() {
        assert_eq!(outcome("transit_us.p50", [16.0; 5], 1.0), NotJudged);

        let terms = Terms {
            tolerance: 0.25,
            longest_stall: 500.0,
            link_rise: 0.0,
        };
        let saved = Saved {
            value: 9.0,
            noise: 1.0,
        };
        let with_one_part_at = |micros: f64| {
            let figure = Figure {
                parts: vec![9.0, micros, 9.0, 9.0, 9.0],
                ..Figure::new("transit_us.p99", micros)
            };
            Rule::TransitTail.judge(&figure, saved, terms).outcome()
        };
        assert_eq!(with_one_part_at(20e3), NotJudged);
        assert_eq!(with_one_part_at(172e3), Missed);
    }

    #[test]
    fn streams_may_fall_by_the_tolerance_rounded_down() {
        assert_eq!(outcome("streams.1080p60", [6.0; 5], 0.0), Passed);
        assert_eq!(outcome("streams.1080p60", [5.0; 5], 0.0), Missed);
        assert!(Rule::of("latency_us.max").is_none());
    }
}
