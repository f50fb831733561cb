//! The health of each of a flow's two paths (ST 2022-7), before they are merged.
//!
//! Merging hides the loss of a path until the other fails too, so each is also counted alone. The
//! lag between them is sampled: we note a packet that one path brings first, time its copy on the
//! other, and then note another.

use crate::media::{TaiTime, TimeSpan};

/// What one of two paths has brought.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PathCounters {
    /// The packets that came on this path, whether or not the other brought them first.
    pub packets: u64,
    /// The packets missing on this path, whether or not the other brought them.
    pub lost: u64,
    /// How long it has been silent while the other was not.
    pub silence: TimeSpan,
    /// How long after the other path its packets come, when it is the later.
    pub lag: TimeSpan,
}

/// How far a path has got.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// The highest sequence number that it has brought.
    highest: i64,
    /// When it last brought a packet.
    heard: TaiTime,
}

/// A packet that one path has brought, and the other not yet.
#[derive(Clone, Copy)]
struct LagSample {
    path: usize,
    sequence: i64,
    arrival: TaiTime,
}

/// Watches the two paths of one flow, which are numbered 0 and 1.
#[derive(Default)]
pub struct Paths {
    counters: [PathCounters; 2],
    /// `None` for a path that has brought nothing of this sender's.
    progress: [Option<Progress>; 2],
    /// Where the stream began, which is as far as a path that has brought nothing has got.
    start: Option<Progress>,
    lag_sample: Option<LagSample>,
}

impl Paths {
    /// Keeps the counts, and forgets the sequence numbers, because another sender has taken over.
    pub fn restart(&mut self) {
        *self = Self {
            counters: self.counters,
            ..Self::default()
        };
    }

    /// Counts a packet, and returns whether it is in order on its own path.
    ///
    /// `is_new` says that no copy of it came before, on either path.
    #[inline]
    pub fn record(&mut self, path: usize, sequence: i64, is_new: bool, time: TaiTime) -> bool {
        let just_before = Progress {
            highest: sequence - 1,
            heard: time,
        };
        self.start.get_or_insert(just_before);
        let highest = self.progress[path].unwrap_or(just_before).highest;
        let in_order = sequence > highest;

        let counters = &mut self.counters[path];
        counters.packets += 1;
        if in_order {
            counters.lost += (sequence - highest - 1) as u64;
        } else if is_new {
            counters.lost = counters.lost.saturating_sub(1);
        }
        self.progress[path] = Some(Progress {
            highest: highest.max(sequence),
            heard: time,
        });

        self.sample_lag(path, sequence, is_new, time);
        in_order
    }

    #[inline]
    fn sample_lag(&mut self, path: usize, sequence: i64, is_new: bool, time: TaiTime) {
        match self.lag_sample {
            None if is_new => {
                self.lag_sample = Some(LagSample {
                    path,
                    sequence,
                    arrival: time,
                });
            }
            Some(sample) if sample.path != path && sequence >= sample.sequence => {
                // A higher number means that this path lost the copy, so the sample is wasted.
                if sequence == sample.sequence {
                    // The copy that we read second may still have arrived first.
                    let lag = time - sample.arrival;
                    self.counters[path].lag = lag.max(TimeSpan::ZERO);
                    self.counters[sample.path].lag = (-lag).max(TimeSpan::ZERO);
                }
                self.lag_sample = None;
            }
            _ => {}
        }
    }

    /// Returns the counters of both paths, which may be up to `skew` apart.
    pub fn counters(&self, skew: TimeSpan) -> [PathCounters; 2] {
        [self.counters_of(0, skew), self.counters_of(1, skew)]
    }

    fn counters_of(&self, path: usize, skew: TimeSpan) -> PathCounters {
        let progress_of = |path: usize| self.progress[path].or(self.start).unwrap_or_default();
        let own = progress_of(path);
        let other = progress_of(1 - path);

        let mut counters = self.counters[path];
        counters.silence = (other.heard - own.heard).max(TimeSpan::ZERO);
        // A path that has been silent for longer than the skew has lost all that came since.
        if counters.silence > skew {
            counters.lost += (other.highest - own.highest).max(0) as u64;
        }
        counters
    }
}
