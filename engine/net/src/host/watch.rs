//! A thread that is woken by every change to a network interface.

use super::privilege::unprivileged;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::thread::{self, JoinHandle};

/// Watches the interfaces of one network namespace until it is dropped.
pub struct LinkWatch {
    /// Closing it ends the thread.
    stop: Option<PipeWriter>,
    thread: Option<JoinHandle<()>>,
}

impl LinkWatch {
    /// Has `changed` called, without privileges, after each change in the caller's namespace.
    pub fn start(changed: impl Fn() + Send + 'static) -> io::Result<Self> {
        let mut events = Socket::new(NETLINK_ROUTE)?;
        events.bind(&SocketAddr::new(0, libc::RTMGRP_LINK as u32))?;
        let (stopped, stop) = io::pipe()?;

        let watch = move || {
            while await_event(&events, &stopped) {
                changed();
            }
        };
        let thread = unprivileged(|| thread::Builder::new().name("links".into()).spawn(watch))?;
        Ok(Self {
            stop: Some(stop),
            thread: Some(thread),
        })
    }
}

impl Drop for LinkWatch {
    fn drop(&mut self) {
        self.stop = None;
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

/// Waits for events and discards them. Returns false once the watch has been dropped.
///
/// What they say is not read, since the kernel drops some when many come at once.
fn await_event(events: &Socket, stopped: &PipeReader) -> bool {
    let mut waiting =
        [events.as_fd(), stopped.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    // A signal ends the wait early, which costs only a needless look at the interfaces.
    _ = poll(&mut waiting, PollTimeout::NONE);

    while events
        .recv(&mut &mut [0; 1][..], libc::MSG_DONTWAIT)
        .is_ok()
    {}
    waiting[1].any() != Some(true)
}
