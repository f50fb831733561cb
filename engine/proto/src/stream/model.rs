//! The two compliance models of ST 2110-21 §6.6, run over the times at which packets were seen.

use super::ReadSchedule;
use crate::media::TaiTime;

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

/// The burst model's bucket, which is the same for every type of sender.
pub(crate) struct Bucket {
    drain_ns: f64,
    /// When the first packet came, and the drain tick of the last.
    last: Option<(TaiTime, i64)>,
    level: usize,
}

impl Bucket {
    pub fn new(reads: &ReadSchedule) -> Self {
        Self {
            drain_ns: reads.frame_ns / (reads.packets as f64 * BETA),
            last: None,
            level: 0,
        }
    }

    /// Returns CINST, counting the packet that has just arrived.
    pub fn packet(&mut self, time: TaiTime) -> usize {
        let (first, last_tick) = self.last.unwrap_or((time, 0));
        let tick = ((time - first).as_nanos() as f64 / self.drain_ns) as i64;
        self.level = self
            .level
            .saturating_sub(tick.saturating_sub(last_tick).max(0) as usize)
            + 1;
        self.last = Some((first, tick));
        self.level
    }
}

pub struct Model {
    reads: ReadSchedule,
    bucket: Bucket,
    verdict: Verdict,
}

impl Model {
    pub fn new(reads: ReadSchedule) -> Self {
        Self {
            reads,
            bucket: Bucket::new(&reads),
            verdict: Verdict::default(),
        }
    }

    /// Takes packets in order of arrival: each with its frame's start and its place in that frame.
    pub fn packet(&mut self, time: TaiTime, frame_start: TaiTime, index: usize) {
        self.verdict.burst = self.verdict.burst.max(self.bucket.packet(time));
        match self.reads.reads_until(index, time - frame_start) {
            ..0.0 => self.verdict.late += 1,
            early => self.verdict.waiting = self.verdict.waiting.max(early.ceil() as usize),
        }
    }

    pub fn verdict(&self) -> Verdict {
        let Verdict {
            burst,
            waiting,
            late,
            ..
        } = self.verdict;
        let within = (1..=self.reads.max_burst).contains(&burst)
            && waiting <= self.reads.max_waiting
            && late == 0;
        Verdict {
            compliant: within,
            ..self.verdict
        }
    }
}
