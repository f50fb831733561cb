//! What each thread is doing, so that a watchdog can tell one that is stuck from one that waits.
//!
//! A thread marks the start of each step with one store to memory of its own. Nothing here judges:
//! a program that has a watchdog reads the [`marks`] from time to time.

use nix::unistd::gettid;
use std::cell::OnceCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// The low bits of a state hold the activity, and the rest count the steps.
const ACTIVITY_MASK: u64 = 0b11;

static WATCHED: Mutex<Vec<Weak<Slot>>> = Mutex::new(Vec::new());

thread_local! {
    static OWN: OnceCell<Arc<Slot>> = const { OnceCell::new() };
}

/// What a watched thread or process is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Actor {
    /// A thread that reads a source.
    Source,
    /// A thread that writes a sink.
    Sink,
    /// A thread that moves packets or frames, and waits for no other.
    Mover,
    /// A thread that runs a session or a server, and may wait for other threads.
    Control,
    /// A child process of this name, such as FFmpeg.
    Child(&'static str),
}

/// What a step does, which says how long it may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    /// It waits for input, for as long as that takes.
    Waiting = 0,
    /// It handles a frame or a batch of packets, and should soon be done.
    Working = 1,
    /// It completes a file, which can take a slow disk a long time.
    Closing = 2,
}

/// Where one thread or child has got to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark {
    /// The kernel's number for it.
    pub id: i32,
    /// What it is for.
    pub actor: Actor,
    /// What its latest step does.
    pub activity: Activity,
    /// It changes with every step.
    pub step: u64,
}

/// It has a cache line to itself, since a packet thread writes it in every round.
#[repr(align(64))]
struct Slot {
    id: i32,
    actor: Actor,
    state: AtomicU64,
}

impl Slot {
    fn register(id: i32, actor: Actor) -> Arc<Self> {
        let state = AtomicU64::new(0);
        let slot = Arc::new(Self { id, actor, state });

        let mut all = watched();
        all.retain(|slot| slot.strong_count() > 0);
        all.push(Arc::downgrade(&slot));
        slot
    }

    #[inline]
    fn begin(&self, activity: Activity) {
        let next = (self.state.load(Relaxed) | ACTIVITY_MASK) + 1;
        self.state.store(next | activity as u64, Relaxed);
    }

    fn mark(&self) -> Mark {
        let step = self.state.load(Relaxed);
        let activity = match step & ACTIVITY_MASK {
            0 => Activity::Waiting,
            1 => Activity::Working,
            _ => Activity::Closing,
        };
        Mark {
            id: self.id,
            actor: self.actor,
            activity,
            step,
        }
    }
}

fn watched() -> MutexGuard<'static, Vec<Weak<Slot>>> {
    WATCHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Has the calling thread watched until it ends. It counts as waiting until its first step.
pub fn watch_thread(actor: Actor) {
    OWN.with(|own| {
        own.get_or_init(|| Slot::register(gettid().as_raw(), actor));
    });
}

/// A child process that is watched until this is dropped.
pub struct WatchedChild {
    slot: Arc<Slot>,
}

impl WatchedChild {
    /// Watches the process `pid`, which runs `program`.
    pub fn new(pid: u32, program: &'static str) -> Self {
        Self {
            slot: Slot::register(pid as i32, Actor::Child(program)),
        }
    }

    /// Says whether output is due from it. Each change starts a new step.
    pub fn set_due(&self, is_due: bool) {
        let activity = if is_due {
            Activity::Working
        } else {
            Activity::Waiting
        };
        if self.slot.mark().activity != activity {
            self.slot.begin(activity);
        }
    }
}

/// Starts the calling thread's next step. On a thread that is not watched it does nothing.
#[inline]
pub fn begin(activity: Activity) {
    OWN.with(|own| {
        if let Some(slot) = own.get() {
            slot.begin(activity);
        }
    });
}

/// Does `work` as one step, and then goes back to what the thread was doing.
pub fn during<T>(activity: Activity, work: impl FnOnce() -> T) -> T {
    let before = OWN.with(|own| own.get().map(|slot| slot.mark().activity));
    begin(activity);
    let result = work();
    begin(before.unwrap_or(Activity::Waiting));
    result
}

/// Where every watched thread and child of this process has got to.
pub fn marks() -> Vec<Mark> {
    let all = watched();
    let alive = all.iter().filter_map(Weak::upgrade);
    alive.map(|slot| slot.mark()).collect()
}
