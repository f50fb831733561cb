//! What fails a run even when no limit is given.

use super::check::{Check, Outcome};
use super::reach::{Delivery, Reach};
use super::results::Results;
use super::timing::Timing;
use crate::units::count;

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
    if let Some(reach) = &results.reach {
        checks.extend(of_reach(reach));
    }
    if results.setup.corrupted > 0 {
        let detail = format!(
            "{} packets arrived corrupted",
            count(results.setup.corrupted)
        );
        checks.push(fault("payloads arrive intact", detail));
    }
    if results.is_soak
        && let Some(timing) = &results.timing
    {
        checks.push(of_soak(timing));
    }
    checks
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
