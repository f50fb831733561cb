//! A run in a few sentences, which claim only what it showed.

use super::check::{Check, Outcome, Uncompared};
use super::curve::Curve;
use super::figures::{doubt_of_clocks, is_mostly_lateness};
use super::loss::counted;
use super::reach::Delivery;
use super::results::Results;
use super::search::{Burst, Ceiling, Streams, Throughput};
use super::setup::Setup;
use super::spread::Direction;
use super::timing::{Course, Timing};
use crate::report::{Standing, Verdict};
use crate::units::{count, duration};

/// How a run came out.
pub struct Conclusion {
    /// One word for programs: `passed`, `missed`, `not_judged`, `incomplete` or `measured`.
    pub word: &'static str,
    /// The same for people.
    pub verdict: Verdict,
}

/// Sums up a run. `faults` are those of the link itself, and `gate` the checks that were asked for.
pub fn conclude(
    results: &Results,
    faults: &[Check],
    gate: &[Check],
    uncompared: &[Uncompared],
) -> Conclusion {
    let all = || faults.iter().chain(gate);
    let with = |outcome| all().filter(move |check| check.outcome() == outcome);
    let findings = Findings::of(results);

    let (word, standing, opening) = if let Some(cause) = &results.cut_short {
        ("incomplete", Standing::Bad, format!("INCOMPLETE: {cause}."))
    } else if with(Outcome::Missed).next().is_some() {
        ("missed", Standing::Bad, failures(faults, gate))
    } else if let Some(first) = with(Outcome::NotJudged).next() {
        let text = format!(
            "NOT JUDGED, and so not a pass: {} of {} checks, first {} ({}).",
            with(Outcome::NotJudged).count(),
            all().count(),
            first.name,
            first.detail
        );
        ("not_judged", Standing::Doubtful, text)
    } else if !uncompared.is_empty() {
        (
            "passed",
            Standing::Good,
            "Every check that was made passed.".to_owned(),
        )
    } else if all().next().is_some() {
        ("passed", Standing::Good, "Every check passed.".to_owned())
    } else if findings.is_worrying {
        ("measured", Standing::Doubtful, String::new())
    } else {
        ("measured", Standing::Neutral, String::new())
    };

    let mut sentences = vec![opening];
    sentences.extend(omissions(uncompared));
    sentences.extend(findings.sentences);
    let text = sentences.join(" ");
    Conclusion {
        word,
        verdict: Verdict::new(standing, text.trim()),
    }
}

/// Names what was not compared with the baseline, in a sentence for each reason.
fn omissions(uncompared: &[Uncompared]) -> impl Iterator<Item = String> {
    uncompared
        .chunk_by(|one, next| one.reason == next.reason)
        .map(|group| {
            // A time is named once, and not at each of its points.
            let mut names: Vec<_> = group
                .iter()
                .map(|left| left.figure.split("_us.").next().unwrap_or_default())
                .collect();
            names.dedup();
            format!(
                "NOT COMPARED, since {}: {}.",
                group[0].reason,
                names.join(", ")
            )
        })
}

/// Names every fault, and the first of the other checks that was missed.
fn failures(faults: &[Check], gate: &[Check]) -> String {
    let is_missed = |check: &&Check| check.outcome() == Outcome::Missed;
    let faults = faults.iter().filter(is_missed);
    let mut sentences: Vec<_> = faults
        .map(|fault| format!("FAILED: {}.", fault.detail))
        .collect();

    if let Some(first) = gate.iter().find(is_missed) {
        sentences.push(format!(
            "MISSED {} of {} checks, first {} ({}).",
            gate.iter().filter(is_missed).count(),
            gate.len(),
            first.name,
            first.detail
        ));
    }
    sentences.join(" ")
}

/// Returns a rate in Gb/s, with enough digits for a slow link.
pub fn rate_in_words(gigabits: f64) -> String {
    if gigabits >= 0.1 {
        format!("{gigabits:.2} Gb/s")
    } else {
        format!("{:.2} Mb/s", gigabits * 1e3)
    }
}

/// The headline of each test.
#[derive(Default)]
struct Findings {
    sentences: Vec<String>,
    /// Whether something was lost or left open, which a calm colour would hide.
    is_worrying: bool,
}

impl Findings {
    fn of(results: &Results) -> Self {
        let mut findings = Self::default();
        findings.add_streams(&results.streams);
        findings.add_throughput(&results.throughput);
        findings.add_bursts(&results.bursts);
        for curve in &results.curves {
            findings.add_curve(curve);
        }
        if let Some(timing) = &results.timing {
            findings.add_timing(timing, &results.setup);
        }
        findings.add_reach(results);
        findings
    }

    fn say(&mut self, sentence: String) {
        self.sentences.push(sentence);
    }

    fn warn(&mut self, sentence: String) {
        self.is_worrying = true;
        self.say(sentence);
    }

    fn add_streams(&mut self, streams: &[Streams]) {
        let mut carried = Vec::new();
        let mut untried = Vec::new();
        for found in streams.iter().filter(|found| !found.ceiling.is_silent) {
            let name = found.format.name();
            let party = found.ceiling.party;
            if party.is_the_link() {
                carried.push(format!("{} × {name}", found.streams));
            } else if found.streams > 0 {
                carried.push(format!(
                    "at least {} × {name}{}",
                    found.streams,
                    floor_note(&found.ceiling)
                ));
            } else {
                untried.push(format!(
                    "Whether it takes {name} was not shown, since {} did not keep up with one stream.",
                    party.name()
                ));
            }
        }

        if !carried.is_empty() {
            self.say(format!("The link carries {}.", carried.join(", or ")));
        }
        for sentence in untried {
            self.warn(sentence);
        }
    }

    fn add_throughput(&mut self, throughput: &[Throughput]) {
        let mut rates = Vec::new();
        for found in throughput.iter().filter(|found| !found.ceiling.is_silent) {
            let size = found.frame_bytes;
            if found.packets_per_second > 0.0 {
                let rate = rate_in_words(found.gigabits());
                rates.push(format!(
                    "{rate} in {size}-byte frames{}",
                    floor_note(&found.ceiling)
                ));
            } else {
                let party = found.ceiling.party.name();
                self.warn(format!(
                    "With {size}-byte frames, {party} failed every rate that was tried."
                ));
            }
        }
        if !rates.is_empty() {
            self.say(format!("It lost nothing at {}.", rates.join(", and at ")));
        }
    }

    fn add_bursts(&mut self, bursts: &[Burst]) {
        for found in bursts.iter().filter(|found| !found.ceiling.is_silent) {
            self.say(format!(
                "A burst of {} of {} bytes lost nothing{}.",
                counted(found.frames, "frame"),
                found.frame_bytes,
                floor_note(&found.ceiling)
            ));
        }
    }

    fn add_curve(&mut self, curve: &Curve) {
        for (direction, way) in [
            (Direction::Outward, ""),
            (Direction::Return, " on the way back"),
        ] {
            let points = || {
                curve
                    .points
                    .iter()
                    .filter(|point| point.direction == direction)
            };
            let Some(highest) = points().next() else {
                continue;
            };
            let load = format!(
                "At {} of {} bytes a second{way}",
                counted(highest.packets_per_second as u64, "frame"),
                curve.frame_bytes
            );
            let lost = highest.percent_lost();
            match highest.queue_growth {
                Some(growth) => self.warn(format!(
                    "{load}, the load is NOT CARRIED: the delay grew by {} as a queue filled, and \
                     {lost:.1}% were lost before the trial ended.",
                    duration(growth)
                )),
                None => self.say(format!("{load}, {lost:.1}% are lost.")),
            }

            if !highest.is_carried() {
                let carried = points().filter(|point| point.is_carried());
                match carried.map(|point| point.packets_per_second as u64).max() {
                    Some(rate) => self.say(format!(
                        "The highest load that was carried is {} a second.",
                        count(rate)
                    )),
                    None => self.warn("No load that was tried was carried.".to_owned()),
                }
            }
        }
    }

    fn add_timing(&mut self, timing: &Timing, setup: &Setup) {
        let mut has_times = false;
        for course in &timing.courses {
            if course.leg.arrivals.count.packets > 0 {
                self.add_course(course, setup);
                has_times = true;
            }
        }
        if has_times && let Some(shortfall) = timing.shortfall() {
            self.warn(format!(
                "These times are of a lighter load than was asked for, since {shortfall}."
            ));
        }
    }

    fn add_course(&mut self, course: &Course, setup: &Setup) {
        let leg = &course.leg;
        let way = match leg.direction {
            Direction::Return => "Return",
            Direction::Outward if setup.round_trip => "Round-trip",
            Direction::Outward if setup.return_ends.is_some() => "Outward",
            Direction::Outward => "One-way",
        };
        let packets = counted(leg.loss.total(), "packet");
        let lost = match leg.loss.total() {
            0 => format!("{packets} lost"),
            _ if setup.round_trip => format!(
                "{packets} lost ({}), {} of them on the way back",
                leg.loss.in_words(),
                count(leg.lost_returning)
            ),
            _ => format!("{packets} lost ({})", leg.loss.in_words()),
        };
        self.is_worrying |= leg.loss.total() > 0;

        let latency = &course.histograms.latency;
        match doubt_of_clocks(course, setup) {
            Some(doubt) => self.warn(format!(
                "{way} latency is not known, since {doubt}; {lost}."
            )),
            None => self.say(format!(
                "{way} latency is {} at the median and {} at p99, with {lost}.",
                duration(latency.at(50.0)),
                duration(latency.at(99.0))
            )),
        }
        let transit = course.histograms.transit.at(50.0);
        if is_mostly_lateness(latency.at(50.0).as_micros_f64(), transit.as_micros_f64()) {
            self.say(format!(
                "Most of that is the sender's own lateness: the link takes {} at the median.",
                duration(transit)
            ));
        }
        if let Some(growth) = leg.queue_growth() {
            self.warn(format!(
                "The delay grew by {} during the run.",
                duration(growth)
            ));
        }
    }

    fn add_reach(&mut self, results: &Results) {
        let setup = &results.setup;
        let mut is_multicast_tried = setup.group.is_some();
        let mut is_return_tried = setup.round_trip || setup.return_ends.is_some();
        if let Some(reach) = &results.reach {
            is_multicast_tried |= !matches!(reach.multicast, Delivery::NotTested(_));
            is_return_tried |= !matches!(reach.back, Delivery::NotTested(_));
            if [&reach.outward, &reach.back, &reach.multicast] == [&Delivery::Arrives; 3] {
                self.say("Packets cross in both directions, and so does multicast.".to_owned());
            }
        }

        let untested = [
            ("multicast", is_multicast_tried || !setup.is_external),
            ("the return path", is_return_tried || !setup.is_external),
            (
                "payloads, since the far end is of version 0.1.0",
                setup.is_checked,
            ),
        ];
        let untested = untested.iter().filter(|(_, is_tested)| !is_tested);
        let untested: Vec<_> = untested.map(|&(name, _)| name).collect();
        if !untested.is_empty() {
            self.say(format!("Not tested: {}.", untested.join("; ")));
        }
    }
}

/// Says that a figure is only a floor for the link, if it is.
fn floor_note(ceiling: &Ceiling) -> String {
    if ceiling.party.is_the_link() {
        String::new()
    } else {
        format!(" (limited by {})", ceiling.party.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::curve::CurvePoint;
    use crate::bench::loss::Loss;
    use grainline_proto::media::TimeSpan;

    #[test]
    fn a_load_whose_delay_grew_does_not_read_as_carried() {
        let point = |packets_per_second, growth: Option<i64>| CurvePoint {
            direction: Direction::Outward,
            packets_per_second,
            packets: 100,
            loss: Loss::default(),
            queue_growth: growth.map(TimeSpan::from_millis),
        };
        let mut findings = Findings::default();
        findings.add_curve(&Curve {
            frame_bytes: 1518,
            points: vec![
                point(230.0, Some(87)),
                point(173.0, Some(7)),
                point(146.0, None),
            ],
        });

        assert!(findings.is_worrying && findings.sentences[0].contains("NOT CARRIED"));
        assert!(findings.sentences[1].contains("carried is 146"));
    }
}
