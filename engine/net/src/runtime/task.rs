//! Work on another thread that can be watched and stopped without ever making it wait.

use crate::port::MAX_ACCOUNTS;
use crossbeam::queue::ArrayQueue;
use grainline_proto::{Context, Result, fail};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// The most streams on one packet thread.
pub const MAX_STREAMS: usize = MAX_ACCOUNTS;

/// What is left of finished work. The waiting thread takes it apart, since a packet thread frees nothing.
pub(super) trait Ending<R>: Send {
    fn report(self: Box<Self>) -> R;
}

/// The working side.
pub(super) struct Control<S, R> {
    stop: AtomicBool,
    /// Set before `stop` when the work is to be taken as complete, and not as interrupted.
    concluded: AtomicBool,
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

    #[inline]
    pub fn should_stop(&self) -> bool {
        self.stop.load(Ordering::Acquire)
    }

    /// Whether the stop that [`Control::should_stop`] has shown is the work's natural end.
    pub fn is_concluded(&self) -> bool {
        self.concluded.load(Ordering::Relaxed)
    }

    pub fn publish(&self, status: S) {
        self.status.force_push(status);
    }

    pub fn end(&self, ending: Box<dyn Ending<R>>) {
        self.ending.force_push(ending);
    }
}

/// How work reaches a thread.
pub(super) struct Inbox<J> {
    jobs: ArrayQueue<Box<J>>,
    closed: AtomicBool,
}

impl<J> Inbox<J> {
    #[inline]
    pub fn take(&self) -> Option<Box<J>> {
        if self.jobs.is_empty() {
            None
        } else {
            self.jobs.pop()
        }
    }

    /// Whether the worker and all its tasks have been dropped, so that no job can come.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    /// Sleeps until there is a job. `None` once there will be no more.
    pub fn wait(&self) -> Option<Box<J>> {
        loop {
            match (self.closed.load(Ordering::Acquire), self.jobs.pop()) {
                (false, None) => thread::park(),
                (_, job) => return job,
            }
        }
    }
}

/// A thread that runs until this and all its tasks have been dropped.
pub(super) struct Worker<J> {
    inbox: Arc<Inbox<J>>,
    thread: Option<JoinHandle<()>>,
    tasks: AtomicUsize,
}

/// A worker as its tasks see it.
pub(super) trait Host: Send + Sync {
    fn has_died(&self) -> bool;
    fn wake(&self);
    fn leave(&self);
}

impl<J: Send + 'static> Worker<J> {
    pub fn start(name: &str, work: impl FnOnce(&Inbox<J>) + Send + 'static) -> Result<Arc<Self>> {
        let inbox = Arc::new(Inbox {
            jobs: ArrayQueue::new(MAX_STREAMS),
            closed: AtomicBool::new(false),
        });
        let theirs = inbox.clone();
        Ok(Arc::new(Self {
            inbox,
            thread: Some(spawn(name, move || work(&theirs))?),
            tasks: AtomicUsize::new(0),
        }))
    }

    pub fn add<S: Default, R>(
        self: &Arc<Self>,
        job: Box<J>,
        control: Arc<Control<S, R>>,
    ) -> Result<Task<S, R>> {
        if self.tasks.fetch_add(1, Ordering::Relaxed) >= MAX_STREAMS
            || self.inbox.jobs.push(job).is_err()
        {
            self.leave();
            fail!("a core takes at most {MAX_STREAMS} streams; give more cores");
        }
        self.wake();
        Ok(Task {
            control,
            latest: S::default(),
            host: self.clone(),
            reported: false,
        })
    }
}

impl<J: Send> Host for Worker<J> {
    fn has_died(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn wake(&self) {
        self.thread
            .iter()
            .for_each(|thread| thread.thread().unpark());
    }

    fn leave(&self) {
        self.tasks.fetch_sub(1, Ordering::Relaxed);
    }
}

impl<J> Drop for Worker<J> {
    fn drop(&mut self) {
        self.inbox.closed.store(true, Ordering::Release);
        self.thread
            .iter()
            .for_each(|thread| thread.thread().unpark());
        _ = self.thread.take().map(JoinHandle::join);
    }
}

pub(super) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    thread::Builder::new()
        .name(name.to_owned())
        .spawn(work)
        .or_failed("cannot start a thread")
}

pub(super) fn join<T>(thread: JoinHandle<T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// It gives a status `S` as it runs, and a report `R` at the end. Dropping it stops it.
pub struct Task<S, R> {
    control: Arc<Control<S, R>>,
    latest: S,
    host: Arc<dyn Host>,
    reported: bool,
}

impl<S: Copy, R> Task<S, R> {
    pub fn status(&mut self) -> S {
        self.latest = self.control.status.pop().unwrap_or(self.latest);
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

    pub fn is_finished(&self) -> bool {
        !self.control.ending.is_empty() || self.host.has_died()
    }

    fn ending(&mut self) -> Option<Box<dyn Ending<R>>> {
        while !self.reported && !self.is_finished() {
            thread::sleep(Duration::from_millis(1));
        }
        self.reported = true;
        self.control.ending.pop()
    }

    /// Waits for the end.
    pub fn wait(mut self) -> R {
        self.ending()
            .expect("the packet thread has panicked")
            .report()
    }
}

impl<S, R> Drop for Task<S, R> {
    fn drop(&mut self) {
        self.stop();
        _ = self.ending().map(Ending::report);
        self.host.leave();
    }
}
