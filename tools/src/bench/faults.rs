//! What fails a run even when no limit is given.

use super::check::{Check, Outcome};
use super::figures::doubt_of_clocks;
use super::flows::Flow;
use super::loss::counted;
use super::reach::{Delivery, Reach};
use super::results::Results;
use super::setup::Setup;
use super::spread::Direction;
use super::timing::{Course, Timing};
use crate::units::duration;
use grainline_proto::media::TimeSpan;

fn fault(name: impl Into<String>, detail: impl Into<String>) -> Check {
    Check::new(name, Outcome::Missed, detail)
}

/// Returns a missed check for each fault of the link, and the check of a soak.
pub fn of(results: &Results) -> Vec<Check> {
    let mut checks = Vec::new();

    for silence in &results.silences {
        let size = silence.frame_bytes;
        let detail = format!("no frame of {size} bytes arrived: {}", silence.cause);
        checks.push(fault(format!("frames of {size} bytes arrive"), detail));
    }
    // An interrupted trial does not wait for its last packets.
    if results.cut_short.is_none() {
        let silent = results.setup.by_flow.silent();
        checks.extend(silent.map(|flow| of_silent_flow(flow, &results.setup)));
    }
    if let Some(reach) = &results.reach {
        checks.extend(of_reach(reach));
    }
    if results.setup.corrupted > 0 {
        let detail = format!(
            "{} arrived corrupted",
            counted(results.setup.corrupted, "packet")
        );
        checks.push(fault("payloads arrive intact", detail));
    }
    if results.is_soak
        && let Some(timing) = &results.timing
    {
        checks.push(of_soak(timing));
        for course in &timing.courses {
            checks.extend(of_growth(course, timing, &results.setup));
        }
    }
    checks
}

fn of_silent_flow(flow: &Flow, setup: &Setup) -> Check {
    let Flow {
        number, udp_port, ..
    } = flow;
    let way = match flow.direction {
        Direction::Outward => "flow",
        Direction::Return => "return flow",
    };
    let arrived = if setup.round_trip {
        "came back"
    } else {
        "arrived"
    };
    fault(
        format!("{way} {number} arrives"),
        format!("no packet of {way} {number}, to UDP port {udp_port}, {arrived}"),
    )
}

fn of_reach(reach: &Reach) -> Vec<Check> {
    let mut checks = Vec::new();
    if reach.outward == Delivery::NeverArrives {
        checks.push(fault(
            "the outward path carries packets",
            "no packet reached the far end",
        ));
    }
    if reach.back == Delivery::NeverArrives {
        let detail = "the return path is dead: no packet from the far end arrived";
        checks.push(fault("the return path carries packets", detail));
    }
    // A link that carries nothing says nothing of multicast.
    if reach.multicast == Delivery::NeverArrives && reach.outward == Delivery::Arrives {
        let detail = format!("unicast arrives, but no multicast to {} does", reach.group);
        checks.push(fault("multicast arrives", detail));
    }
    checks
}

fn of_soak(timing: &Timing) -> Check {
    let loss = timing.loss();
    let outcome = if loss.link > 0 {
        Outcome::Missed
    } else if loss.total() > 0 {
        Outcome::NotJudged
    } else {
        Outcome::Passed
    };
    let detail = format!("it lost {}", loss.in_words());
    Check::new("the link loses nothing in the soak", outcome, detail)
        .unless(timing.shortfall().as_deref())
}

/// Returns the check that a soak does not pass if its delay grew.
fn of_growth(course: &Course, timing: &Timing, setup: &Setup) -> Option<Check> {
    let leg = &course.leg;
    let growth = leg.queue_growth()?;

    let last_part = course.parts.iter().rfind(|part| !part.transit.is_empty())?;
    let lasting = last_part.transit.at(50.0) - course.histograms.transit.at(0.0);
    let stall = timing.longest_stall().unwrap_or_default();
    let doubt = if leg.has_grown_returning {
        Some("that may be the reflector's doing")
    } else if may_be_a_stall(growth, lasting, stall) {
        Some("a stall of a host could explain that")
    } else {
        doubt_of_clocks(course, setup)
    };

    let delay = match leg.direction {
        Direction::Outward => "the delay",
        Direction::Return => "the return delay",
    };
    let name = format!("{delay} does not grow in the soak");
    let grew = format!("{delay} grew by {}", duration(growth));
    Some(match doubt {
        Some(doubt) => Check::new(name, Outcome::NotJudged, format!("{grew}, but {doubt}")),
        None => fault(
            name,
            format!("{grew}, so a queue is filling and the link does not carry this load"),
        ),
    })
}

/// A queue delays most packets of the run's last part, by `lasting`. A stall delays only a few.
fn may_be_a_stall(growth: TimeSpan, lasting: TimeSpan, longest_stall: TimeSpan) -> bool {
    growth <= longest_stall || lasting < growth / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filling_queue_is_told_from_a_stall() {
        let judge = |millis: [i64; 3]| {
            let [growth, lasting, stall] = millis.map(TimeSpan::from_millis);
            may_be_a_stall(growth, lasting, stall)
        };
        assert!(!judge([573, 580, 20]));
        assert!(judge([573, 0, 20]));
        assert!(judge([15, 15, 20]));
    }
}
