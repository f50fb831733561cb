//! Moving frames from a source to sinks, through any change of signal.

use grainline_io::{Count, Next, Source};
use grainline_net::host::Placement;
use grainline_net::runtime::{Copying, Fanout, Feed, FeedEnd};
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::{Error, Result};
use std::sync::{Arc, Mutex, MutexGuard};

/// What a source, or a chain of stages, has delivered to the sinks.
#[derive(Debug, Clone)]
pub struct PumpReport {
    /// The latest signal.
    pub signal: Signal,
    /// The frames that were offered to the sinks.
    pub frames: u64,
    /// Those of them that have parts of an earlier picture.
    pub frames_damaged: u64,
    /// The frames of a live source that were lost before the sinks.
    pub source_dropped: u64,
    /// The counts that the source and its stages keep.
    pub counts: Vec<Count>,
    /// What ended the source, if it failed.
    pub error: Option<Error>,
}

impl PumpReport {
    /// The totals of two runs into the same sinks.
    pub(crate) fn followed_by(self, mut later: Self) -> Self {
        later.frames += self.frames;
        later.frames_damaged += self.frames_damaged;
        later.source_dropped += self.source_dropped;
        for earlier in self.counts {
            match later
                .counts
                .iter_mut()
                .find(|count| count.name == earlier.name)
            {
                Some(count) => count.value += earlier.value,
                None => later.counts.push(earlier),
            }
        }
        later
    }
}

/// How a [`Pump`] is doing.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PumpStatus {
    pub signal: Signal,
    pub frames: u64,
    pub frames_damaged: u64,
    /// The frames that slow sinks have lost since they were opened.
    pub sink_dropped: u64,
}

/// Where a pump's frames first come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// A source that waits, or one that cannot keep a frame, as a capture card cannot.
    Source,
    /// A receiver or the bus, whose frames may come in a burst, and can wait there meanwhile.
    Queue,
}

/// What the source's thread has seen pass.
struct Seen {
    signal: Signal,
    frames_damaged: u64,
}

fn lock(seen: &Mutex<Seen>) -> MutexGuard<'_, Seen> {
    seen.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

/// A source whose changes of signal do not interrupt it. Each frame carries its own format, and
/// that is all that a sink needs.
struct Unbroken {
    source: Box<dyn Source>,
    origin: Origin,
    seen: Arc<Mutex<Seen>>,
}

impl Source for Unbroken {
    fn signal(&self) -> Signal {
        self.source.signal()
    }

    fn backlog(&self) -> Option<usize> {
        self.source.backlog()
    }

    fn has_reserve(&self) -> bool {
        self.origin == Origin::Queue
    }

    fn allow_blocking(&mut self, timeout: TimeSpan) {
        self.source.allow_blocking(timeout);
    }

    fn next(&mut self) -> Result<Next> {
        let next = self.source.next()?;
        match &next {
            Next::Changed => {
                lock(&self.seen).signal = self.source.signal();
                return Ok(Next::Wait);
            }
            Next::Frame(frame) if frame.damaged => lock(&self.seen).frames_damaged += 1,
            _ => {}
        }
        Ok(next)
    }

    fn tally(&self) -> Vec<Count> {
        self.source.tally()
    }
}

/// Copies a source's frames to sinks, on threads of its own.
pub(crate) struct Pump {
    task: Copying,
    seen: Arc<Mutex<Seen>>,
}

/// What is left of a [`Pump`].
pub(crate) struct PumpEnd {
    pub report: PumpReport,
    /// Still open, for another source to go on into.
    pub sinks: Fanout,
}

impl Pump {
    /// It ends after `limit` frames, at the source's end, or when every sink has failed. The source's thread
    /// keeps out of the way of the packet thread that has `placement`.
    pub fn start(
        source: Box<dyn Source>,
        origin: Origin,
        sinks: Fanout,
        limit: Option<u64>,
        placement: Option<Placement>,
    ) -> Result<Self> {
        let seen = Arc::new(Mutex::new(Seen {
            signal: source.signal(),
            frames_damaged: 0,
        }));
        let source = Box::new(Unbroken {
            source,
            origin,
            seen: seen.clone(),
        });
        let task = Copying::between(Feed::start(source, limit, placement)?, sinks)?;
        Ok(Self { task, seen })
    }

    pub fn status(&mut self) -> PumpStatus {
        let copied = self.task.status();
        let seen = lock(&self.seen);
        PumpStatus {
            signal: seen.signal,
            frames: copied.frames,
            frames_damaged: seen.frames_damaged,
            sink_dropped: copied.sink_dropped,
        }
    }

    pub fn stop(&self) {
        self.task.stop();
    }

    pub fn is_finished(&self) -> bool {
        self.task.is_finished()
    }

    /// Waits for the end.
    pub fn wait(self) -> PumpEnd {
        let copied = self.task.wait();
        let seen = lock(&self.seen);
        let report = PumpReport {
            signal: seen.signal,
            frames: copied.frames,
            frames_damaged: seen.frames_damaged,
            source_dropped: copied.source.dropped,
            counts: copied.source.tally,
            error: match copied.source.end {
                FeedEnd::Failed(error) => Some(error),
                FeedEnd::Done | FeedEnd::Changed(_) => None,
            },
        };
        PumpEnd {
            report,
            sinks: copied.fanout,
        }
    }
}
