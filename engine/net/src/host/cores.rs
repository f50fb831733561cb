//! Which core a packet thread takes, and where the threads that serve it stay.

use grainline_proto::{Context, Result, refuse};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Send,
    Receive,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Placement {
    /// The packet thread's core.
    pub core: usize,
    /// The cores of sources and sinks.
    helpers: Vec<usize>,
    /// There are cores enough for a receiver to spin on its own.
    pub dedicated: bool,
}

impl Placement {
    /// A sender takes the last of `listed` and a receiver the first. An empty list stands for the allowed cores.
    pub fn choose(role: Role, listed: &[usize]) -> Result<Self> {
        Self::nth(role, listed, 0)
    }

    /// The same for further threads, which go on from that end.
    pub fn nth(role: Role, listed: &[usize], index: usize) -> Result<Self> {
        let set =
            sched_getaffinity(Pid::this()).or_failed("cannot read which cores are allowed")?;
        let allowed: Vec<usize> = (0..CpuSet::count())
            .filter(|&core| set.is_set(core) == Ok(true))
            .collect();
        // An isolated core is not among the allowed ones, so only trying it tells.
        if let Some(core) = listed.iter().find(|&&core| !can_pin(core)) {
            refuse!(
                "--cores names core {core}, which this process cannot use; it may use {allowed:?} and isolated cores"
            );
        }
        let choice = if listed.is_empty() { &allowed } else { listed };
        let (last, index) = (choice[choice.len() - 1], index % choice.len());
        let core = choice[if role == Role::Send {
            choice.len() - 1 - index
        } else {
            index
        }];
        let dedicated = allowed.len() >= 4 || !allowed.contains(&core);
        // With few cores the receiver naps and shares its own, which leaves the sender's undisturbed.
        let avoided = if dedicated { core } else { last };
        let mut helpers: Vec<_> = allowed
            .iter()
            .copied()
            .filter(|&other| other != avoided)
            .collect();
        if helpers.is_empty() {
            helpers = allowed;
        }
        Ok(Self {
            core,
            helpers,
            dedicated,
        })
    }

    /// Makes the calling thread the packet thread.
    #[allow(unsafe_code)]
    pub fn enter(&self) {
        core_affinity::set_for_current(core_affinity::CoreId { id: self.core });
        // A high share rather than a real-time class, whose throttling would stop a spinning thread for 50 ms each
        // second. Without the privilege nothing changes.
        // SAFETY: the call takes no pointer. On Linux it acts on the calling thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -20) };
    }

    /// Runs `work` on a packet thread, and waits for it.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let pinned = || {
            self.enter();
            work()
        };
        std::thread::scope(|scope| scope.spawn(pinned).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Keeps the calling thread out of the packet thread's way.
    pub fn enter_helper(&self) {
        // It was measured as possible a moment ago, and costs only speed if it is not.
        _ = set_affinity(&self.helpers);
    }
}

fn set_affinity(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

fn can_pin(core: usize) -> bool {
    std::thread::spawn(move || set_affinity(&[core]).is_ok())
        .join()
        .unwrap_or(false)
}
