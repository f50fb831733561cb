//! The supervisor's hold on the web process.

use crate::folders::Folders;
use crate::process::{Failure, part_command};
use crate::process_id::ProcessId;
use crate::progress::{Vigil, WEB};
use crate::strays::Strays;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use nix::sys::signal::Signal;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::process::Child;

/// The web process is started no more often than this.
const RESTART_DELAY: TimeSpan = TimeSpan::from_secs(1);
/// It has this long to leave the registry, when the studio ends.
const STOP_TIMEOUT: TimeSpan = TimeSpan::from_secs(10);
const STOP_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(5);

/// The web process, which is started again whenever it ends or stalls.
pub struct WebChild {
    /// It is held here, so that the address stays served while the web process restarts.
    listener: TcpListener,
    child: Option<Child>,
    vigil: Vigil,
    next_start: SteadyTime,
}

impl WebChild {
    /// One that has yet to be started.
    pub fn new(listener: TcpListener) -> Self {
        Self {
            listener,
            child: None,
            vigil: Vigil::default(),
            next_start: SteadyTime::EPOCH,
        }
    }

    /// Starts it when that is due. Returns its failure, if it has just failed.
    pub fn keep_running(&mut self, folders: &Folders, strays: &mut Strays) -> Option<Failure> {
        let Some(child) = &mut self.child else {
            self.start_if_due(folders);
            return None;
        };

        let failure = if let Ok(Some(status)) = child.try_wait() {
            Failure::new(format!("it ended with {status}"), false)
        } else {
            let cause = self.vigil.stall(folders, WEB, child.id())?;
            _ = child.kill();
            Failure::new(cause.to_owned(), true)
        };
        log::warn!("ALARM: the web process {failure}");
        strays.reap(self.child.take());
        Some(failure)
    }

    fn start_if_due(&mut self, folders: &Folders) {
        if clock::steady() < self.next_start {
            return;
        }
        self.next_start = clock::steady() + RESTART_DELAY;
        self.vigil = Vigil::default();

        // It takes the listening socket as its standard input.
        let start = |socket| part_command(folders).stdin(OwnedFd::from(socket)).spawn();
        match self.listener.try_clone().and_then(start) {
            Ok(child) => self.child = Some(child),
            Err(error) => log::warn!("cannot start the web process: {error}"),
        }
    }

    /// Ends it with this signal, or else kills it.
    pub fn end(&mut self, signal: Signal) {
        let Some(mut child) = self.child.take() else {
            return;
        };
        let id = ProcessId::of_child(child.id());
        id.signal(signal);
        id.signal(Signal::SIGCONT);

        let deadline = clock::steady() + STOP_TIMEOUT;
        while matches!(child.try_wait(), Ok(None)) && clock::steady() < deadline {
            clock::sleep(STOP_POLL_INTERVAL);
        }
        _ = child.kill();
    }
}
