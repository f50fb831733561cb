//! Processes that have no job any more and have not yet ended. Nothing here waits for one.
//!
//! They are the FFmpeg children of a process that has gone, and killed processes that the kernel
//! still holds, as it does while a disk or a driver does not answer.

use crate::process_id::ProcessId;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use nix::sys::signal::Signal;
use std::process::Child;

/// An encoder whose input has ended has this long to close its file.
const CLOSE_TIMEOUT: TimeSpan = TimeSpan::from_secs(10);
/// A process that outlives SIGKILL by this long is not waited for.
pub const KILL_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);

struct Stray {
    id: ProcessId,
    kill_at: SteadyTime,
}

/// All such processes of a supervisor.
#[derive(Default)]
pub struct Strays {
    running: Vec<Stray>,
    /// Our own children, until the kernel has given their status.
    unreaped: Vec<Child>,
}

impl Strays {
    /// Takes the children of a process that has ended. One that is stopped cannot close its file.
    pub fn add_orphans(&mut self, orphans: Vec<ProcessId>) {
        let now = clock::steady();
        for id in orphans {
            let kill_at = if id.is_stopped() {
                now
            } else {
                now + CLOSE_TIMEOUT
            };
            self.running.push(Stray { id, kill_at });
        }
    }

    /// Takes a process that should have ended, if it has not.
    pub fn add_if_held(&mut self, id: ProcessId) {
        if id.is_running() {
            log::warn!(
                "process {} is held in the kernel, and is left behind",
                id.pid
            );
            let kill_at = clock::steady() - KILL_TIMEOUT;
            self.running.push(Stray { id, kill_at });
        }
    }

    /// Takes the status of a child that has been killed, whenever the kernel gives it.
    pub fn reap(&mut self, child: Option<Child>) {
        self.unreaped.extend(child);
    }

    /// Kills those whose time is up. Returns whether any has ended, and so let go of its files.
    pub fn sweep(&mut self) -> bool {
        self.unreaped
            .retain_mut(|child| matches!(child.try_wait(), Ok(None)));

        let before = self.running.len();
        self.running.retain(|stray| stray.id.is_running());
        for stray in &self.running {
            if clock::steady() >= stray.kill_at {
                stray.id.signal(Signal::SIGKILL);
            }
        }
        self.running.len() < before
    }

    /// Whether any may still end soon.
    pub fn are_worth_waiting_for(&self) -> bool {
        let mut all = self.running.iter();
        all.any(|stray| clock::steady() < stray.kill_at + KILL_TIMEOUT)
    }
}
