//! The two compliance models of ST 2110-21 §6.6, run over the times at which packets were seen.

use super::ReadSchedule;
use crate::media::Nanos;

/// How much faster than the mean packet rate the burst model's bucket drains.
const BETA: f64 = 1.10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Verdict {
    /// The highest CINST, counting the packet that has just arrived.
    pub burst: usize,
    /// The highest VRX.
    pub waiting: usize,
    /// Packets that came after they were to be read.
    pub late: u64,
    pub compliant: bool,
}

pub struct Model {
    reads: ReadSchedule,
    /// When the first packet came, and the drain tick of the last.
    last: Option<(Nanos, i64)>,
    level: usize,
    verdict: Verdict,
}

impl Model {
    pub fn new(reads: ReadSchedule) -> Self {
        Self { reads, last: None, level: 0, verdict: Verdict::default() }
    }

    /// Takes packets in order of arrival: each with its frame's start and its place in that frame.
    pub fn packet(&mut self, time: Nanos, frame_start: Nanos, index: usize) {
        let drain_ns = self.reads.frame_ns / (self.reads.packets as f64 * BETA);
        let (first, last_tick) = self.last.unwrap_or((time, 0));
        let tick = ((time - first) as f64 / drain_ns) as i64;
        self.level = self.level.saturating_sub((tick - last_tick).max(0) as usize) + 1;
        self.last = Some((first, tick));
        self.verdict.burst = self.verdict.burst.max(self.level);

        let early_ns = self.reads.read_ns(index) - (time - frame_start) as f64;
        if early_ns < 0.0 {
            self.verdict.late += 1;
        } else {
            self.verdict.waiting = self.verdict.waiting.max((early_ns / self.reads.spacing_ns).ceil() as usize);
        }
    }

    pub fn verdict(&self) -> Verdict {
        let Verdict { burst, waiting, late, .. } = self.verdict;
        let within = burst <= self.reads.max_burst && waiting <= self.reads.max_waiting && late == 0;
        Verdict { compliant: within && self.last.is_some(), ..self.verdict }
    }
}
