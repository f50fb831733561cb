//! Watching another process, by its heartbeats.

use super::heartbeat::{Heartbeat, STALL_SECONDS};
use crate::folders::Folders;
use crate::process_id::ProcessId;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};

const LOOKS_A_SECOND: u32 = 2;
const LOOK_INTERVAL: TimeSpan = TimeSpan::from_millis(1000 / LOOKS_A_SECOND as i64);
/// So many looks without a heartbeat are usual, and the kernel is not asked about them.
const USUAL_GAP: u32 = LOOKS_A_SECOND + 1;

/// What is known of one process's progress.
#[derive(Default)]
pub struct Vigil {
    next_look: Option<SteadyTime>,
    /// The count of its latest heartbeat.
    count: u64,
    /// The looks since that heartbeat.
    silent_looks: u32,
    /// The looks since any sign of life.
    lifeless_looks: u32,
    /// How often its threads had slept, when the kernel was last asked.
    sleeps: Option<u64>,
    stall: Option<String>,
}

/// What the kernel says of a process.
#[derive(Clone, Copy, Default)]
struct Life {
    /// Some thread has a core, or waits for one.
    is_runnable: bool,
    /// How often its threads have gone to sleep.
    sleeps: u64,
}

impl Life {
    fn of(pid: u32) -> Self {
        let tasks = procfs::process::Process::new(pid as i32).and_then(|process| process.tasks());
        let tasks = tasks.into_iter().flatten().flatten();

        let mut life = Self::default();
        for status in tasks.filter_map(|task| task.status().ok()) {
            life.is_runnable |= status.state.starts_with('R');
            life.sleeps += status.voluntary_ctxt_switches.unwrap_or(0);
        }
        life
    }
}

impl Vigil {
    /// Looks at the process if that is due, and says how it has stalled, if it has.
    pub fn stall(&mut self, folders: &Folders, key: &str, pid: u32) -> Option<&str> {
        if self.is_due(clock::steady()) {
            self.look(Heartbeat::read(folders, key, pid), || Life::of(pid));
        }
        self.stall.as_deref()
    }

    /// The children that the process last had.
    pub fn children(folders: &Folders, key: &str, pid: u32) -> Vec<ProcessId> {
        Heartbeat::read(folders, key, pid).map_or(Vec::new(), |beat| beat.children)
    }

    fn is_due(&mut self, now: SteadyTime) -> bool {
        let is_due = self.next_look.is_none_or(|next| now >= next);
        if is_due {
            self.next_look = Some(now + LOOK_INTERVAL);
        }
        is_due
    }

    fn look(&mut self, beat: Option<Heartbeat>, ask_kernel: impl FnOnce() -> Life) {
        if let Some(beat) = beat.filter(|beat| beat.count != self.count) {
            *self = Self {
                next_look: self.next_look,
                count: beat.count,
                stall: beat.stall,
                ..Self::default()
            };
            return;
        }

        self.silent_looks = self.silent_looks.saturating_add(1);
        self.lifeless_looks = self.lifeless_looks.saturating_add(1);
        if self.silent_looks > USUAL_GAP {
            // It may be starved of a core, or be of a release that has no heartbeat.
            let life = ask_kernel();
            let earlier = self.sleeps.replace(life.sleeps);
            if life.is_runnable || earlier.is_some_and(|sleeps| sleeps != life.sleeps) {
                self.lifeless_looks = 0;
            }
        }
        if self.lifeless_looks >= STALL_SECONDS * LOOKS_A_SECOND {
            self.stall = Some(format!("it has not run for {STALL_SECONDS} s"));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The look at which a process with no heartbeat is found stalled.
    fn stalls_at(life: impl Fn(u64) -> Life) -> Option<u64> {
        let mut vigil = Vigil::default();
        (1..1000).find(|&look| {
            vigil.look(None, || life(look));
            vigil.stall.is_some()
        })
    }

    #[test]
    fn a_silent_process_is_stalled_only_if_it_neither_runs_nor_waits_for_a_core() {
        let life = |is_runnable, sleeps| Life {
            is_runnable,
            sleeps,
        };
        assert_eq!(stalls_at(|_| life(false, 7)), Some(12));
        assert_eq!(stalls_at(|_| life(true, 7)), None);
        assert_eq!(stalls_at(|look| life(false, look / 5)), None);
    }

    #[test]
    fn a_pause_of_an_hour_is_one_look() {
        let mut vigil = Vigil::default();
        let later = SteadyTime::EPOCH + TimeSpan::from_secs(3600);
        let looks = [SteadyTime::EPOCH, later, later].map(|now| vigil.is_due(now));
        assert_eq!(looks, [true, true, false]);
    }
}
