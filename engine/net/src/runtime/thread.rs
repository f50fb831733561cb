//! Starting and joining the runtime's threads.

use grainline_proto::{Context, Result};
use std::thread::{self, JoinHandle, ScopedJoinHandle};

/// Starts a thread with the name that `top` and `perf` will show.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    thread::Builder::new()
        .name(name.to_owned())
        .spawn(work)
        .or_failed("cannot start a thread")
}

/// Waits for a thread's result. If the thread panicked, so does the caller.
pub fn join<T>(thread: JoinHandle<T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The same for a scoped thread.
pub fn join_scoped<T>(thread: ScopedJoinHandle<T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
