//! A running thread that can be watched and stopped without ever making it wait.

use crate::{Context, Result};
use crossbeam::queue::ArrayQueue;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

/// The thread's side.
pub(super) struct Control<S> {
    stop: AtomicBool,
    status: ArrayQueue<S>,
}

impl<S> Control<S> {
    #[inline]
    pub fn should_stop(&self) -> bool {
        self.stop.load(Relaxed)
    }

    pub fn publish(&self, status: S) {
        self.status.force_push(status);
    }
}

/// It gives a status `S` as it runs, and a report `R` at the end. Dropping it stops it.
pub struct Task<S, R> {
    control: Arc<Control<S>>,
    latest: S,
    thread: Option<JoinHandle<R>>,
}

pub(super) fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    thread::Builder::new().name(name.to_owned()).spawn(work).or_failed("cannot start a thread")
}

pub(super) fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl<S: Copy + Default + Send + 'static, R: Send + 'static> Task<S, R> {
    pub(super) fn start(name: &str, work: impl FnOnce(&Control<S>) -> R + Send + 'static) -> Result<Self> {
        let control = Arc::new(Control { stop: AtomicBool::new(false), status: ArrayQueue::new(1) });
        let shared = control.clone();
        Ok(Self { control, latest: S::default(), thread: Some(spawn(name, move || work(&shared))?) })
    }

    pub fn status(&mut self) -> S {
        self.latest = self.control.status.pop().unwrap_or(self.latest);
        self.latest
    }

    /// Asks for a clean end, and returns at once.
    pub fn stop(&self) {
        self.control.stop.store(true, Relaxed);
    }

    pub fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for the end.
    pub fn wait(mut self) -> R {
        join(self.thread.take().expect("only this method takes the thread"))
    }
}

impl<S, R> Drop for Task<S, R> {
    fn drop(&mut self) {
        self.control.stop.store(true, Relaxed);
        _ = self.thread.take().map(JoinHandle::join);
    }
}
