//! A source on its own thread, and the queue through which its frames come.

use super::ends::{Count, Next, Source};
use super::progress::{self, Activity, Actor};
use super::thread::{join, spawn};
use crate::host::{Placement, clock, drop_privileges};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{Frame, TimeSpan};
use grainline_proto::stream::Sender;
use grainline_proto::{Error, Result};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle, Thread};

/// Frames read ahead of a file or a generator.
const READ_AHEAD: usize = 4;
/// The time between two polls of a source whose next frame may be needed at any moment.
const POLL_INTERVAL: TimeSpan = TimeSpan::from_micros(500);
/// A source that is this many frames ahead of its user is polled only twice in a frame period.
const WELL_AHEAD: usize = 2;
/// The longest that the source's thread sleeps at a time, here or in the source.
const LONGEST_SLEEP: TimeSpan = TimeSpan::from_millis(50);
/// How long a source is given to stop before it is left behind.
const STOP_TIMEOUT: TimeSpan = TimeSpan::from_millis(500);
const STOP_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(1);

/// Why a feed has no more frames.
pub enum FeedEnd {
    /// The source ended, the limit was reached, or the feed was stopped.
    Done,
    /// The signal changed. The source goes on from there.
    Changed(Box<dyn Source>),
    /// The source gave this error.
    Failed(Error),
}

/// What is left when a feed has finished.
pub struct SourceReport {
    /// Why it finished.
    pub end: FeedEnd,
    /// Frames of a live source that were lost because their user was behind.
    pub dropped: u64,
    /// What the source counted.
    pub tally: Vec<Count>,
}

/// The frames of a source that runs on its own thread. Taking one never blocks.
pub struct Feed {
    shared: Arc<Shared>,
    live: bool,
    has_reserve: bool,
    thread: JoinHandle<SourceReport>,
}

/// What the source's thread and the feed's user both see.
struct Shared {
    frames: ArrayQueue<Frame>,
    /// Frames that have been used, for the source's thread to drop.
    used: ArrayQueue<Frame>,
    /// No more frames will be queued.
    ended: AtomicBool,
    stop: AtomicBool,
    dropped: AtomicU64,
    /// The user's thread, if it sleeps until there is a frame or the end.
    sleeper: OnceLock<Thread>,
}

/// Why a source that has not failed is no longer read.
enum Stopped {
    Done,
    Changed,
}

impl Feed {
    /// Starts reading a source. It ends after `limit` frames, if there are that many.
    ///
    /// With a `placement`, the source's thread keeps off that packet thread's core.
    pub fn start(
        source: Box<dyn Source>,
        limit: Option<u64>,
        placement: Option<Placement>,
    ) -> Result<Self> {
        let backlog = source.backlog();
        let capacity = backlog.unwrap_or(READ_AHEAD);
        let has_reserve = source.has_reserve();
        let shared = Arc::new(Shared {
            frames: ArrayQueue::new(capacity),
            // It is emptied before each frame is read, so this is room for all that can be out.
            used: ArrayQueue::new(capacity + Sender::MAX_FRAMES_IN_HAND + 2),
            ended: AtomicBool::new(false),
            stop: AtomicBool::new(false),
            dropped: AtomicU64::new(0),
            sleeper: OnceLock::new(),
        });

        let threads_share = shared.clone();
        let thread = spawn("source", move || {
            if let Some(placement) = placement {
                placement.enter_helper();
            }
            drop_privileges(false);
            progress::watch_thread(Actor::Source);
            threads_share.run(source, limit.unwrap_or(u64::MAX))
        })?;

        Ok(Self {
            shared,
            live: backlog.is_some(),
            has_reserve,
            thread,
        })
    }

    /// Whether the source makes frames at its own pace, and cannot be held up.
    pub fn is_live(&self) -> bool {
        self.live
    }

    /// Whether a live source's frames can wait a little. See [`Source::has_reserve`].
    pub(super) fn has_reserve(&self) -> bool {
        self.has_reserve
    }

    /// The next frame, [`Next::Wait`] or [`Next::End`].
    pub fn next(&self) -> Next {
        // Read first, or a last frame that is queued between the two reads would be missed.
        let ended = self.shared.ended.load(Ordering::Acquire);
        match self.shared.frames.pop() {
            Some(frame) => Next::Frame(frame),
            None if ended => Next::End,
            None => Next::Wait,
        }
    }

    /// Takes back a frame from a thread that must free nothing. The frame may be the last user of
    /// its memory, as when the source has ended or changed and its pool has gone.
    pub(super) fn give_back(&self, frame: Frame) {
        self.shared.used.force_push(frame);
    }

    /// Has the source refill its queue now, for a user that runs faster than real time.
    pub(super) fn hurry(&self) {
        self.thread.thread().unpark();
    }

    /// Has the calling thread unparked whenever a frame is queued, and at the end.
    pub(super) fn wake_this_thread(&self) {
        self.shared.sleeper.get_or_init(thread::current);
    }

    /// Stops the source and gives its report. One that is stuck reading a pipe is left behind.
    pub fn finish(self) -> SourceReport {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.hurry();

        let deadline = clock::steady() + STOP_TIMEOUT;
        let has_ended = || self.shared.ended.load(Ordering::Acquire);
        while !has_ended() && clock::steady() < deadline {
            clock::sleep(STOP_POLL_INTERVAL);
        }

        if has_ended() || self.thread.is_finished() {
            join(self.thread)
        } else {
            self.shared.report(FeedEnd::Done, Vec::new())
        }
    }
}

impl Shared {
    /// The whole life of the source's thread.
    fn run(&self, mut source: Box<dyn Source>, limit: u64) -> SourceReport {
        source.allow_blocking(LONGEST_SLEEP);
        let stopped = self.fill(source.as_mut(), limit);
        self.ended.store(true, Ordering::Release);
        self.wake_user();

        let tally = source.tally();
        let end = match stopped {
            Ok(Stopped::Done) => FeedEnd::Done,
            Ok(Stopped::Changed) => FeedEnd::Changed(source),
            Err(error) => FeedEnd::Failed(error),
        };
        self.report(end, tally)
    }

    /// Queues up to `left` frames. When the queue is full, a live source with no reserve loses its
    /// oldest frame, which does not count towards the limit, and any other waits.
    fn fill(&self, source: &mut dyn Source, mut left: u64) -> Result<Stopped> {
        while left > 0 && !self.stop.load(Ordering::Relaxed) {
            // This frees their buffers for the source.
            while self.used.pop().is_some() {}

            let can_wait = source.backlog().is_none() || source.has_reserve();
            let must_wait = self.frames.is_full() && can_wait;
            let next = if must_wait {
                Next::Wait
            } else {
                progress::during(Activity::Working, || source.next())?
            };

            match next {
                Next::Frame(frame) => {
                    if self.frames.force_push(frame).is_some() {
                        self.dropped.fetch_add(1, Ordering::Relaxed);
                    } else {
                        left -= 1;
                    }
                    self.wake_user();
                }
                Next::Wait => thread::park_timeout(self.pause(source).to_duration()),
                Next::Changed => return Ok(Stopped::Changed),
                Next::End => break,
            }
        }
        Ok(Stopped::Done)
    }

    /// How long to sleep when there is no frame, or no room for one. A user that takes frames
    /// faster than real time cuts it short.
    fn pause(&self, source: &dyn Source) -> TimeSpan {
        if source.backlog().is_none() && self.frames.len() >= WELL_AHEAD {
            (source.signal().rate.period() / 2).min(LONGEST_SLEEP)
        } else {
            POLL_INTERVAL
        }
    }

    fn wake_user(&self) {
        if let Some(thread) = self.sleeper.get() {
            thread.unpark();
        }
    }

    fn report(&self, end: FeedEnd, tally: Vec<Count>) -> SourceReport {
        SourceReport {
            end,
            dropped: self.dropped.load(Ordering::Relaxed),
            tally,
        }
    }
}
