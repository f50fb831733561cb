//! When a sender makes the system call that has the kernel look at its send ring.

use grainline_proto::media::{SteadyTime, TimeSpan};

/// The least time between two kicks that announce no new packet, where each is an interrupt.
const REMINDER_INTERVAL: TimeSpan = TimeSpan::from_micros(20);

/// What a kick does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KickMode {
    /// It copies the packets and sends them.
    Copy,
    /// It raises an interrupt, whose handler sends them. Intel's drivers always ask for one.
    Interrupt,
    /// It runs the driver, whose interrupts are held back. So it is needed even when the driver
    /// does not ask, as mlx5 does not while it has packets outstanding.
    BusyPoll,
}

/// Decides on the kicks of one socket.
pub struct Kicker {
    mode: KickMode,
    /// Packets have been put in the ring since the last kick.
    has_news: bool,
    next_reminder: SteadyTime,
}

impl Kicker {
    pub fn new(mode: KickMode) -> Self {
        Self {
            mode,
            has_news: false,
            next_reminder: SteadyTime::EPOCH,
        }
    }

    /// Whether to kick a socket with packets in flight, of which `submitted` are new.
    ///
    /// `is_asked` is the driver's flag, and `now` is called only if the time matters.
    #[inline]
    pub fn is_due(
        &mut self,
        submitted: usize,
        is_asked: bool,
        now: impl FnOnce() -> SteadyTime,
    ) -> bool {
        match self.mode {
            KickMode::Copy => is_asked,
            KickMode::BusyPoll => true,
            KickMode::Interrupt => {
                self.has_news |= submitted > 0;
                is_asked && self.is_worth_an_interrupt(now())
            }
        }
    }

    /// Whether a kick that has left packets in the ring must be followed by a wakeup.
    ///
    /// On a socket that prefers busy polling, as the receiving half may have asked, a kick runs
    /// only the handler of the receive queue. igb, igc and ixgbe may have another for sending.
    #[inline]
    pub fn needs_wakeup(&mut self, submitted: usize, now: impl FnOnce() -> SteadyTime) -> bool {
        match self.mode {
            KickMode::Copy => false,
            KickMode::Interrupt => submitted == 0,
            KickMode::BusyPoll => {
                self.has_news = submitted > 0;
                self.is_worth_an_interrupt(now())
            }
        }
    }

    fn is_worth_an_interrupt(&mut self, now: SteadyTime) -> bool {
        if !self.has_news && now < self.next_reminder {
            return false;
        }
        self.has_news = false;
        self.next_reminder = now + REMINDER_INTERVAL;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Spins each microsecond for a millisecond, with a batch every 50. Returns when it kicked.
    fn kicks(mode: KickMode, is_asked: impl Fn(i64) -> bool) -> Vec<i64> {
        let mut kicker = Kicker::new(mode);
        let is_due = |&micros: &i64| {
            let now = || SteadyTime::EPOCH + TimeSpan::from_micros(micros);
            kicker.is_due(usize::from(micros % 50 == 0), is_asked(micros), now)
        };
        (0..1000).filter(is_due).collect()
    }

    /// In Linux 6.12, `i40e_clean_xdp_tx_irq` and `ice_xmit_zc` set the flag and nothing clears it,
    /// and `i40e_xsk_wakeup` and `ice_xsk_wakeup` raise an interrupt whenever the driver is idle.
    #[test]
    fn a_spinning_sender_raises_no_storm_of_interrupts_on_intel() {
        let times = kicks(KickMode::Interrupt, |_| true);
        assert_eq!(times[..4], [0, 20, 40, 50]);
        assert_eq!(times.len(), 60);
    }

    /// In Linux 6.12, `mlx5e_napi_xsk_post` clears the flag while any packet is outstanding.
    #[test]
    fn a_busy_polling_sender_does_not_wait_for_mlx5_to_ask() {
        let times = kicks(KickMode::BusyPoll, |micros| micros == 0);
        assert!((0..1000).step_by(50).all(|batch| times.contains(&batch)));
    }

    /// igb with two queues gives each direction an interrupt of its own.
    #[test]
    fn packets_that_busy_polling_leaves_in_the_ring_get_an_interrupt() {
        let mut kicker = Kicker::new(KickMode::BusyPoll);
        let mut wakes = |submitted, micros| {
            kicker.needs_wakeup(submitted, || {
                SteadyTime::EPOCH + TimeSpan::from_micros(micros)
            })
        };
        let answers = [wakes(1, 0), wakes(0, 5), wakes(1, 6), wakes(0, 26)];
        assert_eq!(answers, [true, false, true, true]);
    }

    #[test]
    fn a_batch_is_announced_as_soon_as_the_driver_asks() {
        let times = kicks(KickMode::Interrupt, |micros| micros != 50);
        assert_eq!(times[..4], [0, 20, 40, 51]);
    }
}
