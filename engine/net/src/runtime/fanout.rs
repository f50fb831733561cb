//! Sinks, each on its own thread behind its own queue, so that a slow one delays no other,
//! and one that fails ends no other.

use super::ends::{Count, Sink};
use super::progress::{self, Activity, Actor};
use super::thread::{join, spawn};
use crate::host::{Placement, clock, drop_privileges};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{Frame, Signal, SteadyTime, TimeSpan};
use grainline_proto::{Error, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, fence};
use std::thread::{self, JoinHandle, Thread};

/// The usual queue has this many frames, and as many more as fit in [`EXTRA_QUEUE_BYTES`].
const MIN_DEPTH: usize = 4;
const EXTRA_QUEUE_BYTES: usize = 16 << 20;
const MAX_DEPTH: usize = 64;

/// The time from this frame to the next in a burst that is paced: half a frame period.
pub fn burst_interval(frame: &Frame) -> TimeSpan {
    let picture = frame.picture.as_ref();
    let rate = picture.map_or(Signal::BLOCK_RATE, |picture| picture.format.rate);
    rate.period() / 2
}

/// What is left when a sink has finished.
#[derive(Debug, Clone, Default)]
pub struct SinkReport {
    /// The frames that it wrote.
    pub frames: u64,
    /// Frames that it lost by being too slow.
    pub dropped: u64,
    /// What it counted. It is empty after an error.
    pub tally: Vec<Count>,
    /// The error that stopped it, or that came as it finished.
    pub error: Option<Error>,
}

/// Any number of sinks, all of which get every frame. Offering one never blocks.
pub struct Fanout {
    branches: Vec<Branch>,
    /// The sinks that have not failed, here and in any fanout that was started with this one.
    working: Arc<AtomicUsize>,
    held: usize,
    /// Until this time, a further frame would be part of a burst.
    next_due: SteadyTime,
}

impl Fanout {
    /// A queue that keeps a UHD receiver within eight frames, and is longer where frames are small.
    pub fn usual_depth(frame_bytes: usize) -> usize {
        (MIN_DEPTH + EXTRA_QUEUE_BYTES / frame_bytes.max(1)).min(MAX_DEPTH)
    }

    /// Starts a thread for each sink, for which up to `depth` frames may wait.
    ///
    /// With a `placement`, those threads keep off that packet thread's core.
    pub fn start(
        sinks: Vec<Box<dyn Sink>>,
        depth: usize,
        placement: Option<&Placement>,
    ) -> Result<Self> {
        let working = Arc::new(AtomicUsize::new(sinks.len()));
        Self::start_among(working, sinks, depth, placement)
    }

    /// Starts a fanout for each sink, as for the links of one signal. None of them
    /// [has failed](Self::has_failed) until every sink has.
    pub fn start_each(sinks: Vec<Box<dyn Sink>>, depth: usize) -> Result<Vec<Self>> {
        let working = Arc::new(AtomicUsize::new(sinks.len()));
        let start = |sink| Self::start_among(working.clone(), vec![sink], depth, None);
        sinks.into_iter().map(start).collect()
    }

    fn start_among(
        working: Arc<AtomicUsize>,
        sinks: Vec<Box<dyn Sink>>,
        depth: usize,
        placement: Option<&Placement>,
    ) -> Result<Self> {
        // The queues all end with the same frames. Each sink has the one that it is writing too.
        let held = depth + sinks.iter().map(|sink| 1 + sink.holds()).sum::<usize>();
        let branches = sinks
            .into_iter()
            .map(|sink| Branch::start(sink, depth, placement.cloned(), working.clone()))
            .collect::<Result<_>>()?;
        Ok(Self {
            branches,
            working,
            held,
            next_due: SteadyTime::EPOCH,
        })
    }

    /// The most frames that the queues and the sinks hold at once.
    pub fn held(&self) -> usize {
        self.held
    }

    /// Whether every working sink has room for a frame.
    pub fn all_ready(&self) -> bool {
        self.working_branches().all(Branch::has_room)
    }

    /// Whether at least one working sink has room for a frame.
    pub fn any_ready(&self) -> bool {
        self.working_branches().any(Branch::has_room)
    }

    fn working_branches(&self) -> impl Iterator<Item = &Branch> {
        self.branches
            .iter()
            .filter(|branch| !branch.queue.has_stopped())
    }

    /// Whether a live frame that could wait should be offered now.
    ///
    /// While a sink is full, frames go at no more than twice their rate. So a sink that is only
    /// slower than the others gets all of a burst, and one that is stuck holds up none of them.
    pub fn is_due(&self) -> bool {
        self.all_ready() || clock::steady() >= self.next_due
    }

    /// The time until [`Fanout::is_due`] is true, even if no sink makes room.
    pub(super) fn time_until_due(&self) -> TimeSpan {
        self.next_due.saturating_since(clock::steady())
    }

    /// Sleeps until a full sink has taken a frame or has stopped, for at most `timeout`. It may
    /// return sooner.
    pub(super) fn await_room(&self, timeout: TimeSpan) {
        let Some(full) = self.working_branches().find(|branch| !branch.has_room()) else {
            return;
        };
        full.queue.sleeper.force_push(thread::current());

        // The sink may have made room before it could know of us.
        fence(Ordering::SeqCst);
        if !full.has_room() {
            thread::park_timeout(timeout.to_duration());
        }
    }

    /// Queues a frame for every working sink. A sink whose queue is full loses its oldest frame.
    pub fn offer(&mut self, frame: &Frame) {
        self.next_due = clock::steady() + burst_interval(frame);
        for branch in &mut self.branches {
            if branch.queue.has_stopped() {
                continue;
            }
            if branch.queue.frames.force_push(frame.clone()).is_some() {
                branch.dropped += 1;
            }
            branch.thread.thread().unpark();
        }
    }

    /// The frames lost by slow sinks, summed over them.
    pub fn dropped(&self) -> u64 {
        self.branches.iter().map(|branch| branch.dropped).sum()
    }

    /// Whether every sink has stopped with an error, so that frames have nowhere to go.
    pub fn has_failed(&self) -> bool {
        !self.branches.is_empty() && self.working.load(Ordering::Acquire) == 0
    }

    /// Waits for every sink to write what it has, and gives their reports in their order.
    pub fn finish(mut self) -> Vec<SinkReport> {
        self.close();
        let report = |branch: Branch| SinkReport {
            dropped: branch.dropped,
            ..join(branch.thread)
        };
        self.branches.drain(..).map(report).collect()
    }

    fn close(&self) {
        for branch in &self.branches {
            branch.queue.closed.store(true, Ordering::Release);
            branch.thread.thread().unpark();
        }
    }
}

impl Drop for Fanout {
    fn drop(&mut self) {
        self.close();
    }
}

/// One sink's thread, and the way to it.
struct Branch {
    queue: Arc<SinkQueue>,
    thread: JoinHandle<SinkReport>,
    dropped: u64,
}

impl Branch {
    fn start(
        sink: Box<dyn Sink>,
        depth: usize,
        placement: Option<Placement>,
        working: Arc<AtomicUsize>,
    ) -> Result<Self> {
        let queue = Arc::new(SinkQueue {
            frames: ArrayQueue::new(depth),
            closed: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            sleeper: ArrayQueue::new(1),
            working,
        });

        let threads_queue = queue.clone();
        let thread = spawn("sink", move || {
            if let Some(placement) = placement {
                placement.enter_helper();
            }
            drop_privileges(false);
            progress::watch_thread(Actor::Sink);
            threads_queue.run(sink)
        })?;

        Ok(Self {
            queue,
            thread,
            dropped: 0,
        })
    }

    fn has_room(&self) -> bool {
        !self.queue.frames.is_full()
    }
}

struct SinkQueue {
    frames: ArrayQueue<Frame>,
    /// No more frames will be queued.
    closed: AtomicBool,
    /// The sink takes no more frames.
    stopped: AtomicBool,
    /// The thread that is waiting for room, if one is.
    sleeper: ArrayQueue<Thread>,
    working: Arc<AtomicUsize>,
}

/// Takes a sink out of service when it is dropped, even by a panic.
struct InService<'a>(&'a SinkQueue);

impl Drop for InService<'_> {
    fn drop(&mut self) {
        let queue = self.0;
        queue.stopped.store(true, Ordering::Release);
        queue.working.fetch_sub(1, Ordering::AcqRel);
        // The source needs these frames' buffers back, for the other sinks.
        while queue.frames.pop().is_some() {}
        queue.wake_sleeper();
    }
}

impl SinkQueue {
    fn has_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }

    fn wake_sleeper(&self) {
        if let Some(thread) = self.sleeper.pop() {
            thread.unpark();
        }
    }

    /// The whole life of a sink's thread.
    fn run(&self, mut sink: Box<dyn Sink>) -> SinkReport {
        let mut report = SinkReport::default();
        let written = self.drain(sink.as_mut(), &mut report.frames);

        // Even a sink that has failed is finished, so that what it did write is kept.
        let finished = progress::during(Activity::Closing, || sink.finish());
        match written.and(finished) {
            Ok(tally) => report.tally = tally,
            Err(error) => report.error = Some(error),
        }
        report
    }

    /// Writes frames until the queue is closed and empty.
    fn drain(&self, sink: &mut dyn Sink, written: &mut u64) -> Result<()> {
        let _in_service = InService(self);
        loop {
            // Read first, or a last frame that is queued between the two reads would be missed.
            let closed = self.closed.load(Ordering::Acquire);
            match self.frames.pop() {
                Some(frame) => {
                    self.wake_sleeper();
                    progress::during(Activity::Working, || sink.write(&frame))?;
                    *written += 1;
                }
                None if closed => return Ok(()),
                None => thread::park(),
            }
        }
    }
}
