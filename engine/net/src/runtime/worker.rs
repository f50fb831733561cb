//! A thread that takes jobs, each of which its owner follows as a [`Task`].

use super::progress::{self, Activity, Actor};
use super::task::{Control, Host, Task};
use super::thread::spawn;
use crate::port::MAX_ACCOUNTS;
use crossbeam::queue::ArrayQueue;
use grainline_proto::{Result, fail};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

/// The most streams on one packet thread.
pub const MAX_STREAMS: usize = MAX_ACCOUNTS;

/// How jobs of the type `J` reach a thread.
pub struct Inbox<J> {
    jobs: ArrayQueue<Box<J>>,
    closed: AtomicBool,
}

impl<J> Inbox<J> {
    /// The next job, if one is waiting. Each call counts as a step of the thread's progress.
    #[inline]
    pub fn take(&self) -> Option<Box<J>> {
        progress::begin(Activity::Working);

        // Popping an empty queue costs a memory fence, and this is asked on every poll.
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

    /// Sleeps until there is a job. Returns `None` once there will be no more.
    pub fn wait(&self) -> Option<Box<J>> {
        progress::begin(Activity::Waiting);
        loop {
            let closed = self.is_closed();
            let job = self.jobs.pop();
            if job.is_some() || closed {
                return job;
            }
            thread::park();
        }
    }
}

/// A thread that runs until this and all its tasks have been dropped.
pub struct Worker<J> {
    inbox: Arc<Inbox<J>>,
    /// It is `None` only while the worker is being dropped.
    thread: Option<JoinHandle<()>>,
    tasks: AtomicUsize,
}

impl<J: Send + 'static> Worker<J> {
    /// Starts a thread that runs `work`, which must return once its inbox is closed.
    pub fn start(name: &str, work: impl FnOnce(&Inbox<J>) + Send + 'static) -> Result<Arc<Self>> {
        let inbox = Arc::new(Inbox {
            jobs: ArrayQueue::new(MAX_STREAMS),
            closed: AtomicBool::new(false),
        });
        let threads_inbox = inbox.clone();
        let thread = spawn(name, move || {
            progress::watch_thread(Actor::Mover);
            work(&threads_inbox)
        })?;

        Ok(Arc::new(Self {
            inbox,
            thread: Some(thread),
            tasks: AtomicUsize::new(0),
        }))
    }

    /// Gives the thread a job, which reports through `control`.
    pub(super) fn add<S: Default, R>(
        self: &Arc<Self>,
        job: Box<J>,
        control: Arc<Control<S, R>>,
    ) -> Result<Task<S, R>> {
        let earlier_tasks = self.tasks.fetch_add(1, Ordering::Relaxed);
        if earlier_tasks >= MAX_STREAMS || self.inbox.jobs.push(job).is_err() {
            self.leave();
            fail!("a core takes at most {MAX_STREAMS} streams; give more cores");
        }
        self.wake();
        Ok(Task::new(control, self.clone()))
    }
}

impl<J: Send> Host for Worker<J> {
    fn has_died(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn wake(&self) {
        if let Some(handle) = &self.thread {
            handle.thread().unpark();
        }
    }

    fn leave(&self) {
        self.tasks.fetch_sub(1, Ordering::Relaxed);
    }
}

impl<J> Drop for Worker<J> {
    fn drop(&mut self) {
        self.inbox.closed.store(true, Ordering::Release);
        if let Some(handle) = self.thread.take() {
            handle.thread().unpark();
            // A panic there has been printed, and has reached whoever waited for a task.
            _ = handle.join();
        }
    }
}
