//! Which core a packet thread takes, and where the threads that serve it stay.

use grainline_proto::{Context, Result, refuse};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// With this many cores, each packet thread can have one to itself.
const CORES_FOR_DEDICATION: usize = 4;
/// The nice value of a packet thread, which gives it the highest share of its core.
const PACKET_THREAD_NICE: libc::c_int = -20;
/// How late the kernel may wake a packet thread.
const TIMER_SLACK_NS: libc::c_ulong = 1000;

/// What a packet thread does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It sends. Senders take cores from the end of the list.
    Send,
    /// It receives. Receivers take cores from the start of the list.
    Receive,
}

/// The core of one packet thread, and the cores of the threads that serve it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Placement {
    /// The core that the packet thread is pinned to.
    pub core: usize,
    /// The cores of sources and sinks.
    helpers: Vec<usize>,
    /// Whether there are cores enough for a receiver to spin on its own.
    pub dedicated: bool,
}

impl Placement {
    /// Places a sender on the last core of `listed`, or a receiver on the first.
    ///
    /// An empty list stands for the cores that the process is allowed.
    pub fn choose(role: Role, listed: &[usize]) -> Result<Self> {
        Self::nth(role, listed, 0)
    }

    /// Places a further thread, `index` cores in from its role's end of the list, wrapping round.
    pub fn nth(role: Role, listed: &[usize], index: usize) -> Result<Self> {
        let allowed = allowed_cores()?;

        // An isolated core is not among the allowed ones, so only trying it tells.
        if let Some(core) = listed.iter().find(|&&core| !can_pin(core)) {
            refuse!(
                "`cores` names core {core}, which this process cannot use; it may use {allowed:?} \
                 and isolated cores"
            );
        }

        let candidates = if listed.is_empty() { &allowed } else { listed };
        let last = candidates.len() - 1;
        let index = index % candidates.len();
        let core = match role {
            Role::Send => candidates[last - index],
            Role::Receive => candidates[index],
        };
        let dedicated = allowed.len() >= CORES_FOR_DEDICATION || !allowed.contains(&core);

        // With few cores the receiver naps and shares its own, which leaves the sender's alone.
        let avoided = if dedicated { core } else { candidates[last] };
        let mut helpers = allowed;
        if helpers != [avoided] {
            helpers.retain(|&other| other != avoided);
        }

        Ok(Self {
            core,
            helpers,
            dedicated,
        })
    }

    /// Makes the calling thread the packet thread: pins it, and raises its priority.
    #[allow(unsafe_code)]
    pub fn enter(&self) {
        core_affinity::set_for_current(core_affinity::CoreId { id: self.core });

        // This is a high share rather than a real-time class, whose throttling would stop a
        // spinning thread for 50 ms each second. Without the privilege nothing changes.
        // SAFETY: the call takes no pointer. On Linux it acts on the calling thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, PACKET_THREAD_NICE) };

        // By default the kernel may wake a sleeper 50 µs late, to save itself an interrupt.
        // SAFETY: the call takes no pointer, and acts on the calling thread alone.
        unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, TIMER_SLACK_NS) };
    }

    /// Runs `work` on a new packet thread, and waits for it.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            self.enter();
            work()
        })
    }

    /// Keeps the calling thread out of the packet thread's way.
    pub fn enter_helper(&self) {
        // These cores were allowed a moment ago, and a failure costs only speed.
        _ = set_affinity(&self.helpers);
    }
}

/// Runs `work` on a new thread, and waits for it. A panic there becomes one here.
///
/// Affinity, capabilities and namespaces belong to a thread, so `work` can change them freely.
pub(super) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn allowed_cores() -> Result<Vec<usize>> {
    let set = sched_getaffinity(Pid::this()).or_failed("cannot read which cores are allowed")?;
    let all = 0..CpuSet::count();
    Ok(all.filter(|&core| set.is_set(core) == Ok(true)).collect())
}

/// Confines the calling thread to these cores.
fn set_affinity(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    for &core in cores {
        set.set(core)?;
    }
    sched_setaffinity(Pid::from_raw(0), &set)
}

fn can_pin(core: usize) -> bool {
    on_own_thread(|| set_affinity(&[core]).is_ok())
}
