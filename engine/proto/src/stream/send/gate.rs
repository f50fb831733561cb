//! The catch-up gate: the limit on how fast a late sender sends.
//!
//! When the host stalls the sending thread, every packet that fell due meanwhile is due at once.
//! Sent back to back, they could overflow a switch or a receiver. The gate spreads them out: it
//! lets a short burst through, and then one packet every `spacing`. That is faster than the
//! schedule, so the backlog shrinks until packets are again held by their own due times.
//!
//! ```text
//! due    | | | | | | | | | | | | | | | | | | | | | | | | | | | |
//! sent   | | | |    stall    #||||||||||||||||||||| | | | | | | |
//!                            ^ burst, then catching up, then on time
//! ```
//!
//! It is a token bucket kept as a single time, `opens_at`. Each packet moves that time on by
//! `spacing`. While the sender is on time or idle, `opens_at` falls behind the clock, and that lag
//! is the credit for a burst. The lag is capped, and so the burst is.
//!
//! The gate does not keep a late sender within ST 2110-21. The video's limits let it catch up
//! faster than the burst model's bucket drains, so CINST can pass CMAX until it is on time again.

use crate::media::{TaiTime, TimeSpan};

/// Holds back a flow's overdue packets, so that they leave at a bounded rate.
#[derive(Debug, Clone, Copy)]
pub struct CatchUpGate {
    /// The least mean time between packets.
    spacing: TimeSpan,
    /// The furthest that `opens_at` may lag behind the clock.
    max_credit: TimeSpan,
    /// No packet leaves before this.
    opens_at: TaiTime,
}

impl CatchUpGate {
    /// Makes a gate that passes a packet every `spacing`, and `burst` more at once after a pause.
    pub fn new(spacing: TimeSpan, burst: usize) -> Self {
        Self {
            spacing,
            max_credit: spacing * burst as i64,
            opens_at: TaiTime::EPOCH,
        }
    }

    /// Makes a gate that sets no limit, for a flow that is too light to need one.
    pub fn unlimited() -> Self {
        Self::new(TimeSpan::ZERO, 0)
    }

    /// Returns when a packet that is `due` may leave.
    #[inline]
    pub fn release_time(&self, due: TaiTime) -> TaiTime {
        due.max(self.opens_at)
    }

    /// Charges for a packet that left at `now`.
    #[inline]
    pub fn packet_sent(&mut self, now: TaiTime) {
        self.opens_at = self.opens_at.max(now - self.max_credit) + self.spacing;
    }

    /// Makes sure that the gate is open by `time`.
    pub fn open_by(&mut self, time: TaiTime) {
        self.opens_at = self.opens_at.min(time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACING: TimeSpan = TimeSpan::from_micros(2);
    const NOW: TaiTime = TaiTime::from_nanos(1_000_000_000);

    /// Sends overdue packets at `now` until the gate shuts, and returns how many that was.
    fn send_backlog(gate: &mut CatchUpGate, now: TaiTime) -> usize {
        let mut sent = 0;
        while gate.release_time(TaiTime::EPOCH) <= now {
            gate.packet_sent(now);
            sent += 1;
        }
        sent
    }

    #[test]
    fn a_backlog_leaves_as_one_burst_and_then_at_the_spacing() {
        let mut gate = CatchUpGate::new(SPACING, 32);
        assert_eq!(send_backlog(&mut gate, NOW), 1 + 32);
        assert_eq!(gate.release_time(TaiTime::EPOCH), NOW + SPACING);
        assert_eq!(send_backlog(&mut gate, NOW + SPACING * 5), 5);

        // A longer stall earns no longer burst.
        assert_eq!(send_backlog(&mut gate, NOW + SPACING * 1000), 1 + 32);
    }

    #[test]
    fn the_gate_follows_a_clock_that_steps_back() {
        let mut gate = CatchUpGate::new(SPACING, 32);
        send_backlog(&mut gate, NOW);

        let earlier = NOW - TimeSpan::from_millis(500);
        gate.open_by(earlier);
        assert_eq!(gate.release_time(earlier), earlier);
    }
}
