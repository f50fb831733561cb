//! Work on another thread that can be watched and stopped without ever making it wait.
//!
//! The owner has a [`Task`], and the working thread the [`Control`] behind it.

use crossbeam::queue::ArrayQueue;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// The time between two checks of whether a task has ended.
const END_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// What is left of finished work.
///
/// The waiting thread takes it apart, since a packet thread frees nothing.
pub(super) trait Ending<R>: Send {
    fn report(self: Box<Self>) -> R;
}

/// A worker as its tasks see it.
pub(super) trait Host: Send + Sync {
    /// Whether its thread has ended, which with tasks left means that it has panicked.
    fn has_died(&self) -> bool;
    /// Cuts its thread's sleep short.
    fn wake(&self);
    /// Gives up one task's place on it.
    fn leave(&self);
}

/// The working thread's side of a task with the status `S` and the report `R`.
pub(super) struct Control<S, R> {
    stop: AtomicBool,
    /// Set before `stop` when the work is to be taken as complete, and not as interrupted.
    concluded: AtomicBool,
    /// The newest status, until the owner has read it.
    status: ArrayQueue<S>,
    ending: ArrayQueue<Box<dyn Ending<R>>>,
}

impl<S, R> Control<S, R> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            stop: AtomicBool::new(false),
            concluded: AtomicBool::new(false),
            status: ArrayQueue::new(1),
            ending: ArrayQueue::new(1),
        })
    }

    /// Whether the owner has asked for an end.
    #[inline]
    pub fn should_stop(&self) -> bool {
        self.stop.load(Ordering::Acquire)
    }

    /// Whether the stop that [`Control::should_stop`] has shown is the work's natural end.
    pub fn is_concluded(&self) -> bool {
        self.concluded.load(Ordering::Relaxed)
    }

    /// Replaces the status that the owner will see next.
    pub fn publish(&self, status: S) {
        self.status.force_push(status);
    }

    /// Hands the finished work back to the owner.
    pub fn end(&self, ending: Box<dyn Ending<R>>) {
        self.ending.force_push(ending);
    }
}

/// Work that runs on another thread.
///
/// It gives a status `S` as it runs, and a report `R` at the end. Dropping it stops the work, and
/// waits for that.
pub struct Task<S, R> {
    control: Arc<Control<S, R>>,
    latest: S,
    host: Arc<dyn Host>,
    /// The ending has been taken, so there is nothing more to wait for.
    reported: bool,
}

impl<S: Default, R> Task<S, R> {
    pub(super) fn new(control: Arc<Control<S, R>>, host: Arc<dyn Host>) -> Self {
        Self {
            control,
            latest: S::default(),
            host,
            reported: false,
        }
    }
}

impl<S: Copy, R> Task<S, R> {
    /// The status that the work last published. A packet thread does so every 50 ms.
    pub fn status(&mut self) -> S {
        if let Some(newer) = self.control.status.pop() {
            self.latest = newer;
        }
        self.latest
    }
}

impl<S, R> Task<S, R> {
    /// Asks for a clean end, and returns at once.
    pub fn stop(&self) {
        self.control.stop.store(true, Ordering::Release);
        self.host.wake();
    }

    /// Like [`Task::stop`], for a stream that is known to be over.
    ///
    /// A receiver takes its stream as ended and not as cut off, so it delivers a frame that is
    /// still incomplete, and counts what is missing from it. Other tasks just stop.
    pub fn conclude(&self) {
        self.control.concluded.store(true, Ordering::Relaxed);
        self.stop();
    }

    /// Whether the work has left its thread, so that [`Task::wait`] need not wait for that.
    pub fn is_finished(&self) -> bool {
        !self.control.ending.is_empty() || self.host.has_died()
    }

    /// Waits for the end, and gives the report.
    ///
    /// # Panics
    ///
    /// If the working thread has panicked.
    pub fn wait(mut self) -> R {
        self.await_ending()
            .expect("the packet thread has panicked")
            .report()
    }

    fn await_ending(&mut self) -> Option<Box<dyn Ending<R>>> {
        while !self.reported && !self.is_finished() {
            std::thread::sleep(END_POLL_INTERVAL);
        }
        self.reported = true;
        self.control.ending.pop()
    }
}

impl<S, R> Drop for Task<S, R> {
    fn drop(&mut self) {
        self.stop();
        if let Some(ending) = self.await_ending() {
            // Making the report is what stops a source and gives the sinks their last frames.
            ending.report();
        }
        self.host.leave();
    }
}
