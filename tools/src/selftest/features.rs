//! What each NIC did while it carried a stream: zero-copy, steering and timestamps.

use super::report::{Outcome, Report};
use super::trial::Trial;
use crate::units::{count, duration};
use grainline_net::host::tuning::Standing;
use grainline_net::host::{
    Ethtool, Link, NoSteering, Phc, Stamps, Timestamping, ptp_state, try_steering,
};
use grainline_proto::media::TimeSpan;

/// The MTU that packets of the standard size need.
pub const STANDARD_MTU: usize = 1500;
/// The steering program takes a NIC's time of arrival only if it is this near to TAI.
const MAX_CLOCK_OFFSET: TimeSpan = TimeSpan::from_millis(5);
const NOTHING_RECEIVED: &str = "it received no stream";

/// Judges an interface by a trial that it `sent`, and by one that it `received`.
pub fn judge(link: &Link, sent: Option<&Trial>, received: Option<&Trial>, report: &mut Report) {
    let device = link.device_or_self();
    let name = &link.name;

    report.add_for(name, "zero-copy", judge_zero_copy(&device, sent, received));
    let steering = judge_steering(&device.name, try_steering(link), received);
    report.add_for(name, "steering", steering);
    let timestamps = judge_timestamps(StampFacts::of(&device.name), received);
    report.add_for(name, "timestamps", timestamps);
}

/// Repeats what `host check` found of PTP, if `ptp4l` is running.
pub fn judge_ptp(report: &mut Report) {
    let finding = report.findings.iter().find(|finding| finding.name == "PTP");
    let outcome = match (ptp_state(None), finding) {
        (Err(cause), _) => Outcome::not_judged(cause),
        (Ok(_), None) => Outcome::not_judged("the host could not be checked"),
        (Ok(_), Some(finding)) if finding.standing == Standing::Ok => Outcome::pass(&finding.found),
        (Ok(_), Some(finding)) => Outcome::fail(&finding.found, &finding.fix),
    };
    report.add("PTP", outcome);
}

fn judge_zero_copy(device: &Link, sent: Option<&Trial>, received: Option<&Trial>) -> Outcome {
    if let Some(kind) = &device.kind {
        return Outcome::not_judged(format!("a {kind} interface has no NIC, and always copies"));
    }

    let sides = [
        ("sent", sent.map(|trial| trial.sending_port.zero_copy)),
        (
            "received",
            received.map(|trial| trial.receiving_port.zero_copy),
        ),
    ];
    let those = |wanted: Option<bool>| {
        let sides = sides.iter().filter(|(_, zero_copy)| *zero_copy == wanted);
        sides
            .map(|(verb, _)| *verb)
            .collect::<Vec<_>>()
            .join(" and ")
    };

    let copied = those(Some(false));
    if !copied.is_empty() {
        let fix = if device.mtu > STANDARD_MTU {
            "set the MTU to 1500, since most drivers have no zero-copy for jumbo frames"
        } else {
            "use a newer kernel, or a NIC whose driver has zero-copy; the manual lists them"
        };
        return Outcome::fail(
            format!("the kernel copied the packets that it {copied}"),
            fix,
        );
    }
    match those(None).as_str() {
        "" => Outcome::pass("it sent and received from our own buffers, by the kernel's answer"),
        untried => Outcome::not_judged(format!("it {untried} no stream that arrived")),
    }
}

fn judge_steering(
    name: &str,
    trial_rule: Result<(), NoSteering>,
    received: Option<&Trial>,
) -> Outcome {
    match trial_rule {
        Ok(()) => {}
        Err(cause @ NoSteering::NtupleOff) => {
            return Outcome::fail(
                cause.to_string(),
                format!("run `ethtool -K {name} ntuple on`, or `grainline host apply`"),
            );
        }
        Err(cause @ NoSteering::Refused(_)) => {
            return Outcome::fail(
                cause.to_string(),
                format!(
                    "remove the rules of other shapes that `ethtool -n {name}` lists, or else \
                     send us this report"
                ),
            );
        }
        Err(cause) => return Outcome::not_judged(cause.to_string()),
    }

    match received {
        None => Outcome::not_judged(format!("it takes rules, but {NOTHING_RECEIVED}")),
        Some(trial) if !trial.was_steered => Outcome::fail(
            "it takes rules, but the stream was given none",
            "stop any other Grainline process on the interface, or else send us this report",
        ),
        Some(trial) if trial.drops.wrong_queue > 0 => Outcome::fail(
            format!(
                "{} packets came on another queue than their rule names",
                count(trial.drops.wrong_queue)
            ),
            format!(
                "look for a rule that overrides ours in `ethtool -n {name}`, or turn rules off \
                 with `ethtool -K {name} ntuple off`"
            ),
        ),
        Some(trial) => Outcome::pass(format!(
            "a rule put all {} packets on its queue",
            count(trial.packets_arrived)
        )),
    }
}

/// How a NIC is set up for stamping the packets that it receives.
#[derive(Clone, Copy)]
struct StampFacts {
    offered: Stamps,
    enabled: Stamps,
    /// TAI less the NIC's clock, if that can be read.
    clock_offset: Option<TimeSpan>,
}

impl StampFacts {
    fn of(name: &str) -> Self {
        let timestamping = Timestamping::of(name);
        let filter = Ethtool::of(name)
            .ok()
            .and_then(|nic| nic.timestamp_filter());
        let phc = timestamping.and_then(|offer| Phc::open(offer.phc?).ok());

        Self {
            offered: timestamping.map_or(Stamps::Nothing, |offer| offer.offered),
            enabled: filter.map_or(Stamps::Nothing, Stamps::of_filter),
            clock_offset: phc.and_then(|phc| Some(phc.measure().ok()?.offset)),
        }
    }
}

fn judge_timestamps(facts: StampFacts, received: Option<&Trial>) -> Outcome {
    if facts.offered != Stamps::All {
        return Outcome::not_judged("it cannot stamp media packets, so the kernel times them");
    }
    if facts.enabled != Stamps::All {
        return Outcome::not_judged(
            "it can stamp every packet, but that is off; `grainline host apply` turns it on",
        );
    }
    let Some(trial) = received else {
        return Outcome::not_judged(NOTHING_RECEIVED);
    };

    let stamped = trial.drops.hardware_stamps;
    let packets = trial.packets_arrived;
    if stamped >= packets {
        return Outcome::pass(format!("it stamped all {} packets", count(packets)));
    }
    match facts.clock_offset {
        Some(offset) if offset.abs() > MAX_CLOCK_OFFSET => Outcome::fail(
            format!(
                "its clock is {} from TAI, so its stamps are not used",
                duration(offset.abs())
            ),
            "run ptp4l and phc2sys on it",
        ),
        _ if stamped == 0 => Outcome::not_judged(
            "it stamps every packet, but its driver or this kernel does not give the stamps to XDP",
        ),
        _ => Outcome::fail(
            format!(
                "it stamped {} of {} packets",
                count(stamped),
                count(packets)
            ),
            "give ptp4l `hwts_filter full`, so that it leaves the NIC's filter alone",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zero_copy_passes_only_if_a_nic_used_it_both_ways() {
        let copying = Trial::perfect("1080p50");
        let mut direct = copying.clone();
        direct.sending_port.zero_copy = true;
        direct.receiving_port.zero_copy = true;
        let judge = |sent, received| judge_zero_copy(&Link::default(), sent, received).word();

        assert_eq!(judge(Some(&direct), Some(&direct)), "pass");
        assert_eq!(judge(Some(&direct), Some(&copying)), "FAIL");
        assert_eq!(judge(Some(&copying), None), "FAIL");
        assert_eq!(judge(Some(&direct), None), "not judged");
    }

    #[test]
    fn steering_passes_only_if_a_rule_held_every_packet() {
        let mut trial = Trial::perfect("1080p50");
        let judge = |rule, trial: &Trial| judge_steering("eth1", rule, Some(trial)).word();

        assert_eq!(judge(Ok(()), &trial), "FAIL");
        trial.was_steered = true;
        assert_eq!(judge(Ok(()), &trial), "pass");
        assert_eq!(judge(Err(NoSteering::NtupleOff), &trial), "FAIL");
        assert_eq!(judge(Err(NoSteering::Unsupported), &trial), "not judged");
        trial.drops.wrong_queue = 1;
        assert_eq!(judge(Ok(()), &trial), "FAIL");
    }

    #[test]
    fn timestamps_pass_only_if_every_packet_had_the_nics_own() {
        let judge = |offset_ms, stamped| {
            let mut trial = Trial::perfect("1080p50");
            trial.drops.hardware_stamps = stamped;
            let facts = StampFacts {
                offered: Stamps::All,
                enabled: Stamps::All,
                clock_offset: Some(TimeSpan::from_millis(offset_ms)),
            };
            judge_timestamps(facts, Some(&trial)).word()
        };

        assert_eq!(judge(0, 1000), "pass");
        assert_eq!(judge(0, 999), "FAIL");
        assert_eq!(judge(0, 0), "not judged");
        assert_eq!(judge(-37_000, 0), "FAIL");
    }
}
