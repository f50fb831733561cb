//! The pacer of a video flow: it holds packets to the [`Gate`], and judges when they really left.
//!
//! A frame is *on time* if it kept both models of ST 2110-21. No packet is ever sent before the
//! schedule allows, so the receiver's buffer cannot overflow. That leaves two things to check: that
//! every packet had left by its read time, and that the standard's bucket never passed CMAX.

use super::gate::Gate;
use crate::media::{TaiTime, TimeSpan};
use crate::stream::schedule::{Pacing, Schedule};

/// With [`Pacing::Burst`], a late sender runs at most this much faster than its schedule.
const BURST_SPEED: f64 = 1.5;
/// And it starts with a burst of this many packets, or of one batch if that is more.
const BURST_PACKETS: usize = 32;
/// The wire's clock is known only within a few parts in a thousand while it is being corrected, so
/// its gate drains this much more slowly than the standard's bucket.
const WIRE_DRAIN_MARGIN: f64 = 1.005;

/// Keeps one video flow to its gate, and counts the frames that were on time.
pub struct Pacer {
    gate: Gate,
    /// The standard's own bucket, where the gate is a looser one.
    standard: Option<Gate>,
    /// The read time of the first packet that has been built and is not known to have left.
    unsent_deadline: Option<TaiTime>,
    /// A frame's last packet is among those.
    is_frame_ending: bool,
    /// The current frame has broken one of the models.
    has_missed: bool,
    frames_judged: u64,
    frames_on_time: u64,
}

impl Pacer {
    /// Makes the pacer of a flow that is sent to `schedule`.
    pub fn new(schedule: &Schedule) -> Self {
        let reads = &schedule.reads;
        // Rounding up keeps each gate on the safe side.
        let span = |nanos: f64| TimeSpan::from_nanos(nanos.ceil() as i64);
        let standard = Gate::new(span(reads.drain_ns()), reads.max_burst);

        let gate = match schedule.pacing {
            Pacing::Compliant => standard,
            Pacing::Burst => Gate::new(
                span(reads.spacing_ns / BURST_SPEED),
                schedule.batch.max(BURST_PACKETS) + 1,
            ),
            Pacing::Wire => {
                let spare_places = (reads.max_burst / 4).max(1);
                Gate::new(
                    span(reads.drain_ns() * WIRE_DRAIN_MARGIN),
                    reads.max_burst - spare_places,
                )
            }
        };
        Self {
            gate,
            standard: (schedule.pacing == Pacing::Burst).then_some(standard),
            unsent_deadline: None,
            is_frame_ending: false,
            has_missed: false,
            frames_judged: 0,
            frames_on_time: 0,
        }
    }

    /// Returns when a packet that is `due` may be built, or `None` until earlier ones have left.
    #[inline]
    pub fn release_time(&self, due: TaiTime) -> Option<TaiTime> {
        // A frame is judged before the next begins.
        if self.is_frame_ending {
            return None;
        }
        Some(self.gate.opens_at()?.max(due))
    }

    /// Notes a packet that has been built. `deadline` is its read time.
    #[inline]
    pub fn packet_built(&mut self, deadline: TaiTime, ends_frame: bool) {
        self.gate.packet_built();
        if let Some(standard) = &mut self.standard {
            standard.packet_built();
        }
        // Read times only rise, so the first is the one that can be missed first.
        self.unsent_deadline.get_or_insert(deadline);
        self.is_frame_ending = ends_frame;
    }

    /// Notes that every packet which has been built had left by `time`.
    #[inline]
    pub fn packets_left(&mut self, time: TaiTime) {
        let Some(deadline) = self.unsent_deadline.take() else {
            return;
        };
        self.gate.packets_left(time);
        self.has_missed |= time > deadline;
        if let Some(standard) = &mut self.standard {
            standard.packets_left(time);
            self.has_missed |= standard.has_overflowed(time);
        }

        if std::mem::take(&mut self.is_frame_ending) {
            let has_missed = std::mem::take(&mut self.has_missed);
            self.frames_judged += 1;
            self.frames_on_time += u64::from(!has_missed);
        }
    }

    /// Has the current frame not counted as on time, since its packets' times are not known.
    pub fn doubt_timing(&mut self) {
        self.has_missed = true;
    }

    /// Follows the clock onto a timeline that is `step` later.
    pub fn shift(&mut self, step: TimeSpan) {
        self.gate.shift(step);
        if let Some(standard) = &mut self.standard {
            standard.shift(step);
        }
        if let Some(deadline) = &mut self.unsent_deadline {
            *deadline += step;
        }
    }

    /// Returns how many frames have left, on time or not.
    pub fn frames_judged(&self) -> u64 {
        self.frames_judged
    }

    /// Returns how many frames have kept both models.
    pub fn frames_on_time(&self) -> u64 {
        self.frames_on_time
    }
}
