//! Which queues' drivers a busy-polling receiver runs in each round.
//!
//! Running one takes a system call, and brings at most two batches. With dozens of idle queues in
//! every round, the busy one would not get its turn often enough for UHD. So only one idle queue is
//! run in a round. The kernel gives the others back to their interrupts if they wait long.

/// A queue counts as busy for this many rounds after a packet, which outlasts a frame's blanking.
const BUSY_ROUNDS: u64 = 8192;

/// The turns of one port's queues.
pub struct Rota {
    round: u64,
    /// For each queue, the round from which it is idle.
    idle_from: Box<[u64]>,
    /// The queue that is run in this round even if it is idle.
    turn: usize,
}

impl Rota {
    pub fn new(queues: usize) -> Self {
        Self {
            round: 0,
            idle_from: vec![0; queues].into(),
            turn: 0,
        }
    }

    #[inline]
    pub fn next_round(&mut self) {
        self.round += 1;
        self.turn += 1;
        if self.turn >= self.idle_from.len() {
            self.turn = 0;
        }
    }

    /// Whether to run the driver for a queue that has just been read.
    #[inline]
    pub fn is_due(&mut self, queue: usize, had_packets: bool) -> bool {
        if had_packets {
            self.idle_from[queue] = self.round + BUSY_ROUNDS;
            return false;
        }
        self.round < self.idle_from[queue] || queue == self.turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_queue_is_run_in_every_round_and_the_idle_ones_in_turn() {
        let mut rota = Rota::new(64);
        let runs_in = |rota: &mut Rota, rounds| {
            let mut runs = [0; 64];
            for _ in 0..rounds {
                rota.next_round();
                for (queue, count) in runs.iter_mut().enumerate() {
                    *count += u64::from(rota.is_due(queue, false));
                }
            }
            runs
        };

        rota.is_due(5, true);
        let mut expected = [2; 64];
        expected[5] = 128;
        assert_eq!(runs_in(&mut rota, 128), expected);

        runs_in(&mut rota, BUSY_ROUNDS);
        assert_eq!(runs_in(&mut rota, 128), [2; 64]);
    }
}
