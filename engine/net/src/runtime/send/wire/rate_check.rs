//! Checking that a port's frames complete at its link's rate, without which it is no clock.

use crate::port::{WirePort, WireSettings};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::{Result, refuse};

/// The rate is measured over several spans and the middle one is taken, so that a stall of our own
/// in a few of them changes nothing.
const SPANS: usize = 9;
const SPAN: TimeSpan = TimeSpan::from_millis(20);
/// How far from nominal the rate may be. It is as far as the servo can follow.
const TOLERANCE: f64 = 0.02;
/// The most fillers between two flushes.
const BATCH: usize = 256;

/// Keeps the port's ring full of fillers for 180 ms of the clock `now`, and refuses the port unless
/// they complete at the link's rate.
pub fn check_link_rate<P: WirePort + ?Sized>(
    port: &mut P,
    settings: &WireSettings,
    mut now: impl FnMut() -> TaiTime,
) -> Result<()> {
    if port.completed().is_none() {
        return Ok(());
    }

    let mut rates = [0.0; SPANS];
    for rate in &mut rates {
        *rate = measure_megabits(port, &mut now);
    }
    rates.sort_by(f64::total_cmp);
    let measured = rates[SPANS / 2];

    let nominal = f64::from(settings.megabits);
    let reason = if measured > nominal * (1.0 + TOLERANCE) {
        "the NIC drops them or hands them back, or `link_speed` is too low; try `filler_to = reserved`"
    } else if measured < nominal * (1.0 - TOLERANCE) {
        "the link is down, paused, shared or limited, the machine cannot fill it, or `link_speed` is \
         too high; switch flow control off with `ethtool -A`"
    } else {
        return Ok(());
    };
    refuse!(
        "`pacer = wire` needs fillers to leave {} at the link's {nominal:.0} Mb/s, and they \
         complete at {measured:.0} Mb/s: {reason}, or use `pacer = software`",
        port.info().interface().unwrap_or("the port")
    )
}

fn measure_megabits<P: WirePort + ?Sized>(port: &mut P, now: &mut impl FnMut() -> TaiTime) -> f64 {
    port.flush();
    let start = now();
    let first = port.completed().unwrap_or(0);

    let mut elapsed = TimeSpan::ZERO;
    while elapsed.abs() < SPAN {
        port.queue_fillers(BATCH);
        port.flush();
        elapsed = now() - start;
    }
    let bytes = port.completed().unwrap_or(0) - first;
    bytes as f64 * 8.0 / elapsed.as_micros_f64()
}
