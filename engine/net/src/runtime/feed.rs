//! A source on its own thread, and the queue through which its frames come.

use super::task::{join, spawn};
use crate::host::{Placement, clock};
use crate::runtime::{Count, Next, Source};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{Frame, TimeSpan};
use grainline_proto::{Error, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Frames read ahead of a file or a generator.
const READ_AHEAD: usize = 4;
const RETRY: Duration = Duration::from_micros(500);

struct Shared {
    frames: ArrayQueue<Frame>,
    ended: AtomicBool,
    stop: AtomicBool,
    dropped: AtomicU64,
}

pub enum FeedEnd {
    Done,
    /// The signal changed. The source goes on from there.
    Changed(Box<dyn Source>),
    Failed(Error),
}

pub struct SourceReport {
    pub end: FeedEnd,
    /// Frames of a live source that were lost because their user was behind.
    pub dropped: u64,
    pub tally: Vec<Count>,
}

pub struct Feed {
    shared: Arc<Shared>,
    live: bool,
    thread: JoinHandle<(FeedEnd, Vec<Count>)>,
}

impl Feed {
    /// Ends after `limit` frames, if there are that many.
    pub fn start(
        mut source: Box<dyn Source>,
        limit: Option<u64>,
        placement: Option<Placement>,
    ) -> Result<Self> {
        let live = source.backlog().is_some();
        let frames = ArrayQueue::new(source.backlog().unwrap_or(READ_AHEAD));
        let shared = Arc::new(Shared {
            frames,
            ended: false.into(),
            stop: false.into(),
            dropped: 0.into(),
        });
        let ours = shared.clone();
        let thread = spawn("source", move || {
            placement.inspect(Placement::enter_helper);
            crate::host::drop_privileges(false);
            let changed = ours.fill(source.as_mut(), limit.unwrap_or(u64::MAX));
            ours.ended.store(true, Ordering::Release);
            let tally = source.tally();
            let end = changed.map(|changed| {
                if changed {
                    FeedEnd::Changed(source)
                } else {
                    FeedEnd::Done
                }
            });
            (end.unwrap_or_else(FeedEnd::Failed), tally)
        })?;
        Ok(Self {
            shared,
            live,
            thread,
        })
    }

    pub fn is_live(&self) -> bool {
        self.live
    }

    /// The next frame, [`Next::Wait`] or [`Next::End`].
    pub fn next(&self) -> Next {
        let ended = self.shared.ended.load(Ordering::Acquire);
        self.shared
            .frames
            .pop()
            .map_or(if ended { Next::End } else { Next::Wait }, Next::Frame)
    }

    /// Has the source refill its queue now, for a user that runs faster than real time.
    pub(super) fn hurry(&self) {
        self.thread.thread().unpark();
    }

    /// A source that is stuck reading a pipe is left behind.
    pub fn finish(self) -> SourceReport {
        const PATIENCE: TimeSpan = TimeSpan::from_millis(500);
        self.shared.stop.store(true, Ordering::Relaxed);
        let deadline = clock::steady() + PATIENCE;
        let ended = || self.shared.ended.load(Ordering::Acquire);
        while !ended() && clock::steady() < deadline {
            clock::sleep(TimeSpan::from_millis(1));
        }
        let (end, tally) = if ended() || self.thread.is_finished() {
            join(self.thread)
        } else {
            (FeedEnd::Done, Vec::new())
        };
        SourceReport {
            end,
            dropped: self.shared.dropped.load(Ordering::Relaxed),
            tally,
        }
    }
}

impl Shared {
    /// Returns whether it stopped because the signal changed.
    fn fill(&self, source: &mut dyn Source, mut left: u64) -> Result<bool> {
        while left > 0 && !self.stop.load(Ordering::Relaxed) {
            match if self.frames.is_full() && source.backlog().is_none() {
                Next::Wait
            } else {
                source.next()?
            } {
                Next::Frame(frame) => match self.frames.force_push(frame) {
                    Some(_oldest) => _ = self.dropped.fetch_add(1, Ordering::Relaxed),
                    None => left -= 1,
                },
                Next::Wait => thread::park_timeout(RETRY),
                Next::Changed => return Ok(true),
                Next::End => break,
            }
        }
        Ok(false)
    }
}
