//! The gate: the limit on how fast a late sender sends.
//!
//! When the host stalls the sending thread, every packet that fell due meanwhile is due at once.
//! Sent back to back, they could overflow a switch or a receiver. The gate lets a short burst
//! through, and then one packet every `spacing`. That is faster than the schedule, so the backlog
//! shrinks until packets are again held by their own due times.
//!
//! ```text
//! due    | | | | | | | | | | | | | | | | | | | | | | | | | | | |
//! sent   | | | |    stall    #||||||||||||||||||||| | | | | | | |
//!                            ^ burst, then catching up, then on time
//! ```
//!
//! It is a leaky bucket. With a `spacing` of TDRAIN and a `capacity` of CMAX it is the very bucket
//! of ST 2110-21 §6.6.1, so what it lets through keeps that model. The bucket is kept as one time,
//! `empty_at`, at which it will have drained, and each packet moves that on by `spacing`.
//!
//! Building a packet and its leaving are two steps, and the host may stall between them. So a
//! packet is counted twice over, each time on the safe side. It is let through by a time that was
//! read *before* it was built, and it takes a place in the bucket from then. It starts to drain
//! only from a time that was read *after* it had left. Whenever it really left between the two, the
//! real bucket is never fuller than this one.

use crate::media::{TaiTime, TimeSpan};

/// Holds back a flow's packets, so that they leave at a bounded rate.
#[derive(Debug, Clone, Copy)]
pub struct Gate {
    /// The time in which one packet drains.
    spacing: TimeSpan,
    /// The most packets that the bucket holds.
    capacity: i64,
    /// When the packets that have left will all have drained.
    empty_at: TaiTime,
    /// The packets that have been built, and are not known to have left.
    unsent: i64,
}

impl Gate {
    /// Makes a gate that passes `capacity` packets at once, and then one every `spacing`.
    pub fn new(spacing: TimeSpan, capacity: usize) -> Self {
        Self {
            spacing,
            capacity: capacity as i64,
            empty_at: TaiTime::EPOCH,
            unsent: 0,
        }
    }

    /// Returns when the bucket has room for one more packet, or `None` while it is full of packets
    /// that have not left.
    #[inline]
    pub fn opens_at(&self) -> Option<TaiTime> {
        let places = self.capacity - self.unsent - 1;
        (places >= 0).then(|| self.empty_at - self.spacing * places)
    }

    /// Takes a place for a packet that has been built.
    #[inline]
    pub fn packet_built(&mut self) {
        self.unsent += 1;
    }

    /// Lets the packets that have been built start to drain, since they had all left by `time`.
    #[inline]
    pub fn packets_left(&mut self, time: TaiTime) {
        self.empty_at = self.empty_at.max(time) + self.spacing * self.unsent;
        self.unsent = 0;
    }

    /// Returns whether the bucket held more than it should at `time`, when its last packets left.
    #[inline]
    pub fn has_overflowed(&self, time: TaiTime) -> bool {
        self.empty_at - time > self.spacing * self.capacity
    }

    /// Follows the clock onto a timeline that is `step` later.
    pub fn shift(&mut self, step: TimeSpan) {
        self.empty_at += step;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACING: TimeSpan = TimeSpan::from_micros(2);
    const NOW: TaiTime = TaiTime::from_nanos(1_000_000_000);

    /// Builds overdue packets at `now` until the gate shuts, and returns how many that was.
    fn build_backlog(gate: &mut Gate, now: TaiTime) -> usize {
        let mut built = 0;
        while gate.opens_at().is_some_and(|time| time <= now) {
            gate.packet_built();
            built += 1;
        }
        built
    }

    #[test]
    fn a_backlog_leaves_as_one_burst_and_then_at_the_spacing() {
        let mut gate = Gate::new(SPACING, 16);
        assert_eq!(build_backlog(&mut gate, NOW), 16);
        gate.packets_left(NOW);
        assert_eq!(gate.opens_at(), Some(NOW + SPACING));
        assert_eq!(build_backlog(&mut gate, NOW + SPACING * 5), 5);
        gate.packets_left(NOW + SPACING * 5);
        assert!(!gate.has_overflowed(NOW + SPACING * 5));

        // A longer stall earns no longer burst.
        assert_eq!(build_backlog(&mut gate, NOW + SPACING * 1000), 16);
    }

    #[test]
    fn packets_that_were_held_up_after_they_were_built_drain_from_when_they_left() {
        let mut gate = Gate::new(SPACING, 16);
        build_backlog(&mut gate, NOW);
        let after_stall = NOW + TimeSpan::from_millis(8);
        assert_eq!(build_backlog(&mut gate, after_stall), 0);

        gate.packets_left(after_stall);
        assert_eq!(gate.opens_at(), Some(after_stall + SPACING));
    }

    #[test]
    fn the_gate_follows_a_clock_that_steps_back() {
        let mut gate = Gate::new(SPACING, 16);
        build_backlog(&mut gate, NOW);
        gate.packets_left(NOW);

        let step = TimeSpan::from_millis(-500);
        gate.shift(step);
        assert_eq!(gate.opens_at(), Some(NOW + step + SPACING));
    }
}
