//! The two compliance models of ST 2110-21 §6.6, run over the times at which packets were seen.
//!
//! The **burst model** (§6.6.1) protects the buffers of switches. Each packet joins a leaky
//! bucket, from which one packet drains every TDRAIN, a little faster than the stream's mean
//! rate. The bucket's level is CINST, and it must never pass CMAX.
//!
//! The **buffer model** (§6.6.2) protects the receiver. Each packet waits in a buffer until the
//! [`ReadSchedule`] reads it. The number waiting is VRX, which must never pass VRXFULL, and no
//! packet may come after its read.
//!
//! ```text
//!             +--> bucket, CINST <= CMAX  --> one packet drains every TDRAIN
//! packets ----+
//!             +--> buffer, VRX <= VRXFULL --> each packet is read at its TPR
//! ```

use super::read_schedule::ReadSchedule;
use crate::media::TaiTime;

/// What the models found in a stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Verdict {
    /// The highest CINST, counting the packet that had just arrived.
    pub burst: usize,
    /// The highest VRX.
    pub waiting: usize,
    /// The packets that came after they were to be read.
    pub late: u64,
    /// Whether there were packets, and all of them kept within both models.
    pub compliant: bool,
}

/// The burst model's leaky bucket, which is the same for every type of sender.
pub(crate) struct Bucket {
    /// TDRAIN: the time in which one packet drains.
    drain_ns: f64,
    /// When the first packet came. Drains are counted from then.
    start: Option<TaiTime>,
    /// The drains that had happened when the last packet came.
    drains: i64,
    /// CINST just after the last packet.
    level: usize,
}

impl Bucket {
    /// Makes an empty bucket for a stream with the packet rate of `reads`.
    pub fn new(reads: &ReadSchedule) -> Self {
        Self {
            drain_ns: reads.drain_ns(),
            start: None,
            drains: 0,
            level: 0,
        }
    }

    /// Adds a packet that arrived at `time`, and returns CINST with that packet counted.
    pub fn packet(&mut self, time: TaiTime) -> usize {
        let start = *self.start.get_or_insert(time);
        let drains = ((time - start).as_nanos() as f64 / self.drain_ns) as i64;
        // The times in a capture can go backwards, which drains nothing.
        let drained = drains.saturating_sub(self.drains).max(0) as usize;

        self.drains = drains;
        self.level = self.level.saturating_sub(drained) + 1;
        self.level
    }
}

/// Judges one video stream by both models.
pub struct Model {
    reads: ReadSchedule,
    bucket: Bucket,
    highest_burst: usize,
    highest_waiting: usize,
    late: u64,
}

impl Model {
    /// Starts to judge a stream against the times and limits of `reads`.
    pub fn new(reads: ReadSchedule) -> Self {
        Self {
            reads,
            bucket: Bucket::new(&reads),
            highest_burst: 0,
            highest_waiting: 0,
            late: 0,
        }
    }

    /// Takes the next packet in order of arrival, with its frame's start and its place in that
    /// frame.
    pub fn packet(&mut self, time: TaiTime, frame_start: TaiTime, index: usize) {
        let burst = self.bucket.packet(time);
        self.highest_burst = self.highest_burst.max(burst);

        let reads_early = self.reads.reads_until(index, time - frame_start);
        if reads_early < 0.0 {
            self.late += 1;
        } else {
            self.highest_waiting = self.highest_waiting.max(reads_early.ceil() as usize);
        }
    }

    /// Returns the verdict on the packets so far.
    pub fn verdict(&self) -> Verdict {
        // The level is zero only if no packet came, and an empty stream does not comply.
        let keeps_burst_model = (1..=self.reads.max_burst).contains(&self.highest_burst);
        let keeps_buffer_model = self.highest_waiting <= self.reads.max_waiting && self.late == 0;

        Verdict {
            burst: self.highest_burst,
            waiting: self.highest_waiting,
            late: self.late,
            compliant: keeps_burst_model && keeps_buffer_model,
        }
    }
}
