//! Naming, finding and signalling a process that need not be our child.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use procfs::process::{Process, Stat};
use serde::{Deserialize, Serialize};

/// Names one process for good, though the kernel uses its number again.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ProcessId {
    /// Its number.
    pub pid: u32,
    /// When it started, in the kernel's ticks since boot.
    pub start_time: u64,
}

fn stat_of(pid: u32) -> Option<Stat> {
    Process::new(pid as i32).ok()?.stat().ok()
}

impl ProcessId {
    /// `None` once the process has ended.
    pub fn of(pid: u32) -> Option<Self> {
        let stat = stat_of(pid)?;
        // Its first thread may have ended while another is still held in the kernel.
        let has_ended = stat.state == 'Z' && stat.num_threads <= 1;
        (!has_ended).then_some(Self {
            pid,
            start_time: stat.starttime,
        })
    }

    /// The id of a child that has just been started, and may have ended already.
    pub fn of_child(pid: u32) -> Self {
        Self::of(pid).unwrap_or(Self { pid, start_time: 0 })
    }

    /// Whether it has not ended.
    pub fn is_running(self) -> bool {
        Self::of(self.pid) == Some(self)
    }

    /// Whether a signal or a debugger has stopped it.
    pub fn is_stopped(self) -> bool {
        stat_of(self.pid).is_some_and(|stat| "Tt".contains(stat.state))
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(self, signal: Signal) {
        if self.is_running() {
            // It may have ended this instant.
            _ = kill(Pid::from_raw(self.pid as i32), signal);
        }
    }
}
