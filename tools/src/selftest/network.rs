//! The order of the tests between two interfaces, and whether packets cross at all.

use super::features::STANDARD_MTU;
use super::pictures::LAYOUT;
use super::report::{Outcome, Report};
use super::trial::{Direction, Finding, Settings, Trial};
use super::{features, frames, pacing};
use crate::host::needs_of;
use grainline_net::host::tuning::examine;
use grainline_net::host::{Link, Route};
use grainline_proto::Result;
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::wire::sdp::Video;
use std::net::SocketAddrV4;

/// About 8 Mb/s, which any link carries and any machine holds.
const SMALL_FORMAT: &str = "320x48p25";
const SHORT_TRIAL: TimeSpan = TimeSpan::from_secs(1);

const UNICAST: &str = "unicast";
const MULTICAST: &str = "multicast";
const NOTHING_CROSSED: &str = "no stream crossed the path";

/// Tests the path between two interfaces, and what each of them can do.
pub fn test(first: &Link, second: &Link, settings: &Settings, report: &mut Report) {
    let links = [first, second];
    let formats = frames::formats_to_try(links, settings);
    let interfaces = vec![first.clone(), second.clone()];
    let needs = needs_of(
        Video::of(formats[0]),
        LAYOUT,
        interfaces,
        settings.cores.as_ref(),
    );
    match needs.and_then(|needs| examine(&needs)) {
        Ok(findings) => report.findings = findings,
        Err(error) => log::warn!("the host could not be checked: {error}"),
    }

    let mut are_links_fit = true;
    for link in links {
        let outcome = judge_link(link);
        are_links_fit &= matches!(outcome, Outcome::Pass { .. });
        report.add_for(&link.name, "link", outcome);
    }

    // A direction's ports are closed before the other's are opened, since they want the same queues.
    let backward = cross(
        &Direction::new(second, first, settings),
        are_links_fit,
        report,
    );
    let direction = Direction::new(first, second, settings);
    let forward = cross(&direction, are_links_fit, report);

    for (link, sent, received) in [(first, &forward, &backward), (second, &backward, &forward)] {
        features::judge(link, sent.first(), received.first(), report);
    }
    features::judge_ptp(report);

    // The heavy trials are unicast where they can be, so that no switch floods them.
    let Some(destination) = forward.first().map(|trial| trial.destination) else {
        for test in frames::TESTS.into_iter().chain(pacing::TESTS) {
            report.add(test, Outcome::not_judged(NOTHING_CROSSED));
        }
        return;
    };
    let carried = frames::test(&direction, destination, &formats, report);
    drop(direction);
    pacing::test(first, second, destination, carried, settings, report);
}

fn judge_link(link: &Link) -> Outcome {
    let name = &link.name;
    if !link.up {
        return Outcome::fail("it is down", format!("run `ip link set {name} up`"));
    }
    if !link.carrier {
        return Outcome::fail(
            "it has no carrier",
            "check the cable or the optics, and that both ends are up with the same speed and FEC",
        );
    }
    if link.mtu < STANDARD_MTU {
        return Outcome::fail(
            format!("its MTU is {}, and ST 2110 needs {STANDARD_MTU}", link.mtu),
            format!("run `ip link set {name} mtu {STANDARD_MTU}`"),
        );
    }
    Outcome::pass(match link.megabits() {
        Some(megabits) => format!("up at {} Gb/s", f64::from(megabits) / 1e3),
        None => "up, with no speed".to_owned(),
    })
}

/// Sends a small stream by unicast and by multicast. Its lines name the interface that receives.
///
/// Returns the trials in which packets arrived, with unicast first.
fn cross(direction: &Direction, are_links_fit: bool, report: &mut Report) -> Vec<Trial> {
    let format: VideoFormat = SMALL_FORMAT.parse().expect("it is a format");
    let length = SHORT_TRIAL.min(direction.settings.length);
    let mut crossed = Vec::new();

    let destinations = [
        (UNICAST, unicast_destination(direction)),
        (MULTICAST, Ok(direction.settings.group)),
    ];
    for (test, destination) in destinations {
        let outcome = match destination {
            _ if !are_links_fit => Outcome::not_judged("a link has failed its own test"),
            Err(reason) => Outcome::not_judged(reason),
            Ok(destination) => match direction.run(format, destination, length) {
                Err(error) => Outcome::of_error(&error),
                Ok(trial) => {
                    let outcome = judge_crossing(direction, &trial, !crossed.is_empty());
                    report.trials.push(trial.to_string());
                    if trial.finding() != Finding::Silent {
                        crossed.push(trial);
                    }
                    outcome
                }
            },
        };
        report.add_for(&direction.to.name, test, outcome);
    }
    crossed
}

/// The receiving interface's own address, or the reason why it cannot be sent to.
fn unicast_destination(direction: &Direction) -> Result<SocketAddrV4, String> {
    let Direction { from, to, .. } = direction;
    let Some(&address) = to.addresses.first() else {
        return Err(format!("{} has no IPv4 address", to.name));
    };

    let route = Route::to(address, Some(from)).map_err(|error| error.to_string())?;
    if route.local || route.next_mac() != Ok(Some(to.mac)) {
        return Err(format!(
            "the route from {} to {address} does not lead straight to {}",
            from.name, to.name
        ));
    }
    Ok(SocketAddrV4::new(address, direction.settings.group.port()))
}

fn judge_crossing(direction: &Direction, trial: &Trial, has_unicast_crossed: bool) -> Outcome {
    let from = &direction.from.name;
    if trial.finding() != Finding::Silent {
        return frames::fault_of(trial)
            .unwrap_or_else(|| Outcome::pass(format!("from {from}, {}", trial.exactness())));
    }

    let found = format!(
        "nothing that {from} sent to {} arrived in {} s",
        trial.destination,
        direction.settings.wait.as_secs_f64()
    );
    let fix = if has_unicast_crossed {
        "unicast arrives, so look at the switch: it must have an IGMP querier if it snoops, and \
         must not filter this group"
    } else {
        "check that the two are cabled together or are on one VLAN of a switch, whose ports are \
         edge ports with an MTU of 1500 or more; or give a longer `wait`"
    };
    Outcome::fail(found, fix)
}
