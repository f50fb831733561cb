//! Loss against load, as in RFC 2544 §26.3.

use super::ethernet::FRAMING;
use super::loss::Loss;
use super::outcome::Leg;
use super::rig::Rig;
use super::search::{even, flat_out};
use super::spread::Direction;
use crate::console;
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;

/// The load falls from its highest in this many equal steps.
const STEPS: u32 = 10;
/// The curve ends when this many loads in a row have passed.
const CLEAN_LOADS: usize = 2;
/// It starts at no more than this many times what arrived flat out, so that it shows the knee.
const HIGHEST_OVERLOAD: f64 = 2.0;

/// One direction at one load.
pub struct CurvePoint {
    /// Which way the packets went.
    pub direction: Direction,
    /// The packets that were really sent each second.
    pub packets_per_second: f64,
    /// The packets that were sent.
    pub packets: u64,
    /// Those that were lost, and any that the sender was too slow for.
    pub loss: Loss,
    /// How much the delay grew, if a queue was taking what the link could not.
    pub queue_growth: Option<TimeSpan>,
}

impl CurvePoint {
    fn of(leg: &Leg) -> Self {
        Self {
            direction: leg.direction,
            packets_per_second: leg.sent_rate(),
            packets: leg.offered.packets,
            loss: leg.loss,
            queue_growth: leg.queue_growth(),
        }
    }

    /// Returns whether all that was sent arrived, with no queue filling.
    pub fn is_carried(&self) -> bool {
        self.loss.link + self.loss.receiver == 0 && self.queue_growth.is_none()
    }

    /// Returns the share of the packets sent that were lost beyond the sender.
    pub fn percent_lost(&self) -> f64 {
        100.0 * (self.loss.link + self.loss.receiver) as f64 / self.packets.max(1) as f64
    }
}

/// The frame-loss curve of one frame size.
pub struct Curve {
    /// The size of the Ethernet frames, with their checksum.
    pub frame_bytes: usize,
    /// Its points, from the highest load down. There are none if no packet arrived.
    pub points: Vec<CurvePoint>,
}

/// Measures the curve, in trials of this length.
pub fn measure(rig: &mut Rig, frame_bytes: usize, duration: TimeSpan) -> Result<Curve> {
    let bytes = frame_bytes - FRAMING;
    let first = flat_out(rig, bytes, duration)?;
    let highest =
        (first.least(Leg::sent_rate)).min(HIGHEST_OVERLOAD * first.least(Leg::arrival_rate));

    let mut points = Vec::new();
    let mut clean_loads = 0;
    for step in (1..=STEPS).rev() {
        if clean_loads == CLEAN_LOADS || highest == 0.0 || console::interrupted() {
            break;
        }
        let rate = highest * f64::from(step) / f64::from(STEPS);
        let trial = rig.trial(&even(bytes, rate, duration))?;

        points.extend(trial.legs().map(CurvePoint::of));
        clean_loads = match trial.failure() {
            Some(_) => 0,
            None => clean_loads + 1,
        };
    }
    Ok(Curve {
        frame_bytes,
        points,
    })
}
