//! Exact frames at the highest format that fits the link.

use super::report::{Outcome, Report};
use super::trial::{Direction, Finding, Settings, Trial};
use crate::host::load_of;
use crate::units::count;
use grainline_net::host::Link;
use grainline_proto::media::VideoFormat;
use grainline_proto::wire::sdp::Video;
use std::net::SocketAddrV4;

const EXACT: &str = "exact frames";
const RATE: &str = "full rate";
/// The lines that are judged here.
pub const TESTS: [&str; 2] = [EXACT, RATE];

/// The formats that are tried, from the highest down. The last two are for emulated machines.
const LADDER: [&str; 10] = [
    "4320p60",
    "4320p30",
    "2160p60",
    "2160p50",
    "2160p30",
    "1080p60",
    "1080i50",
    "576i50",
    "320x180p25",
    "320x48p25",
];
/// Where a link that has no speed starts on the ladder.
const FIRST_FOR_VIRTUAL: usize = 2;
/// The share of a link that a stream's mean rate may take. Narrow video is 4% faster during its
/// active lines, and SD 9%.
const USABLE_SHARE: f64 = 0.91;

const TUNE: &str = "run `grainline host apply` for both interfaces, follow the advice of its \
                    check, and give `cores` that are isolated";

/// The formats that fit both links, highest first. There is at least one.
pub fn formats_to_try(links: [&Link; 2], settings: &Settings) -> Vec<VideoFormat> {
    match settings.format {
        Some(format) => vec![format],
        None => ladder_below(links.iter().filter_map(|link| link.megabits()).min()),
    }
}

fn ladder_below(megabits: Option<u32>) -> Vec<VideoFormat> {
    let all = LADDER.map(|name| name.parse().expect("it is a format"));
    let first = match megabits {
        None => FIRST_FOR_VIRTUAL,
        Some(megabits) => {
            let room = f64::from(megabits) * 1e6 * USABLE_SHARE;
            let fits = |&format: &VideoFormat| load_of(Video::of(format)).bits_per_second() <= room;
            all.iter().position(fits).unwrap_or(all.len() - 1)
        }
    };
    all[first..].to_vec()
}

/// Goes down the formats until the machine holds one. Returns the last, if it arrived exact.
pub fn test(
    direction: &Direction,
    destination: SocketAddrV4,
    formats: &[VideoFormat],
    report: &mut Report,
) -> Option<VideoFormat> {
    let mut trials = Vec::new();
    for &format in formats {
        let trial = match direction.run(format, destination, direction.settings.length) {
            Ok(trial) => trial,
            Err(error) => {
                report.add(EXACT, Outcome::of_error(&error));
                report.add(RATE, Outcome::not_judged("the stream could not be run"));
                return None;
            }
        };
        report.trials.push(trial.to_string());

        // A lower format would only hide a fault of the path.
        let is_too_much = matches!(trial.finding(), Finding::LostHere | Finding::Slow);
        trials.push(trial);
        if !is_too_much {
            break;
        }
    }

    let is_virtual = direction.from.is_virtual() && direction.to.is_virtual();
    let must_hold_first = direction.settings.format.is_some() || !is_virtual;
    report.add(EXACT, judge_exactness(&trials, must_hold_first));
    report.add(RATE, judge_rate(&trials, must_hold_first));

    let last = trials.last()?;
    fault_of(last).is_none().then_some(last.format)
}

/// The failure of a trial whose frames were not all exact.
pub fn fault_of(trial: &Trial) -> Option<Outcome> {
    let exactness = trial.exactness();
    let shortfall = trial.shortfall;

    Some(match trial.finding() {
        Finding::Held | Finding::Slow => return None,
        Finding::Silent => Outcome::fail(
            format!("no packet of {} arrived", trial.format.name()),
            "a small stream did arrive, so look for a policer or storm control on the switch",
        ),
        Finding::Altered => Outcome::fail(
            format!(
                "{exactness}; {} arrived whole, but with other bytes than were sent",
                count(trial.tally.altered)
            ),
            "try a direct cable. If it stays, a NIC, its driver or the memory changes data: send \
             us this report",
        ),
        Finding::LostOnPath => Outcome::fail(
            format!(
                "{exactness}; {} packets and {} whole frames were lost, and neither end counted \
                 a drop",
                count(trial.packets_lost),
                count(trial.frames_missing)
            ),
            "look for errors and discards in `ethtool -S` and on the switch's two ports, check that \
             their MTU is 1500 or more, and try another cable",
        ),
        Finding::LostHere => Outcome::fail(
            format!(
                "{exactness}; this machine could not send {} packets, had no room for {}, and \
                 dropped {} frames",
                count(shortfall.packets_unsent),
                count(shortfall.packets_overflowed),
                count(shortfall.frames_dropped)
            ),
            TUNE,
        ),
    })
}

/// `trials` go from the highest format down. Unless it `must_hold_first`, a format that is too much
/// for the machine is no fault.
fn judge_exactness(trials: &[Trial], must_hold_first: bool) -> Outcome {
    let is_excused = |trial: &&Trial| !must_hold_first && trial.finding() == Finding::LostHere;
    let judged: Vec<&Trial> = trials.iter().filter(|trial| !is_excused(trial)).collect();

    // The last trial is the one that can have shown a fault of the path, which matters most.
    let deciding = [judged.last(), judged.first()];
    if let Some(fault) = deciding
        .into_iter()
        .flatten()
        .find_map(|trial| fault_of(trial))
    {
        return fault;
    }
    match judged.first() {
        Some(highest) => Outcome::pass(format!("{}, and no packet was lost", highest.exactness())),
        None => (trials.last().and_then(fault_of))
            .unwrap_or_else(|| Outcome::not_judged("no format was tried")),
    }
}

fn judge_rate(trials: &[Trial], must_hold_first: bool) -> Outcome {
    let (Some(first), Some(last)) = (trials.first(), trials.last()) else {
        return Outcome::not_judged("no format was tried");
    };
    let held = match last.finding() {
        Finding::Held => format!("{} was held", last.format.name()),
        Finding::Slow | Finding::LostHere if trials.len() == 1 => "no other was tried".to_owned(),
        Finding::Slow | Finding::LostHere => "no lower format was held".to_owned(),
        Finding::Silent | Finding::Altered | Finding::LostOnPath => {
            return Outcome::not_judged("the path did not carry the stream whole");
        }
    };

    if !must_hold_first {
        Outcome::not_judged(format!(
            "a virtual link has no speed to fill; from {} down, {held}",
            first.format.name()
        ))
    } else if first.finding() == Finding::Held {
        Outcome::pass(format!("{held} for {} frames", count(first.frames())))
    } else {
        let name = first.format.name();
        Outcome::fail(format!("this machine did not hold {name}; {held}"), TUNE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trial(format: &str, finding: Finding) -> Trial {
        let mut trial = Trial::perfect(format);
        match finding {
            Finding::Silent => trial.packets_arrived = 0,
            Finding::Altered => trial.tally.altered = 1,
            Finding::LostOnPath => trial.frames_missing = 1,
            Finding::LostHere => {
                trial.packets_lost = 9;
                trial.shortfall.packets_overflowed = 9;
            }
            Finding::Slow => trial.shortfall.periods_skipped = 1,
            Finding::Held => {}
        }
        assert_eq!(trial.finding(), finding);
        trial
    }

    fn results(findings: [Finding; 2], must_hold_first: bool) -> [&'static str; 2] {
        let trials = [trial("2160p60", findings[0]), trial("1080p60", findings[1])];
        [judge_exactness, judge_rate].map(|judge| judge(&trials, must_hold_first).word())
    }

    #[test]
    fn the_highest_format_is_the_highest_that_fits() {
        let highest = |megabits| ladder_below(megabits)[0].name();
        assert_eq!(highest(Some(1000)), "576i50");
        assert_eq!(highest(Some(10_000)), "2160p50");
        assert_eq!(highest(Some(25_000)), "4320p30");
        assert_eq!(highest(Some(100_000)), "4320p60");
        assert_eq!(highest(None), "2160p60");
    }

    #[test]
    fn a_lower_format_excuses_only_a_slow_machine_on_a_virtual_link() {
        use Finding::{Altered, Held, LostHere, LostOnPath, Slow};

        assert_eq!(results([LostHere, Held], true), ["FAIL", "FAIL"]);
        assert_eq!(results([Slow, Held], true), ["pass", "FAIL"]);
        assert_eq!(results([LostHere, Held], false), ["pass", "not judged"]);
        assert_eq!(results([LostHere, LostHere], false)[0], "FAIL");
        for fault in [LostOnPath, Altered] {
            assert_eq!(results([Slow, fault], false), ["FAIL", "not judged"]);
        }
    }
}
