//! Which core a packet thread takes, and where the threads that serve it stay.

use super::link::Link;
use super::numa::{self, NodePreference};
use super::topology::Topology;
use grainline_proto::{Context, Result, refuse};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// With this many cores, each packet thread can have one to itself.
const CORES_FOR_DEDICATION: usize = 4;
/// Unless cores are listed, each direction takes at most one in this many of the physical cores.
const UNLISTED_SHARE: usize = 4;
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
    /// Whether it leaves the sources no core of their own, and so must not spin.
    is_crowding: bool,
    /// The NUMA node of its core, on a machine that has several.
    node: Option<usize>,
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
        Ok(Cores::of(role, listed, None)?.nth(index))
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
        if let Some(node) = self.node {
            numa::prefer(node);
        }
    }

    /// Whether it takes the last core that sources and other programs had to themselves.
    pub fn is_crowding(&self) -> bool {
        self.is_crowding
    }

    /// Has the calling thread's new memory come from the packet thread's node, for a while.
    pub fn prefer_memory(&self) -> NodePreference {
        NodePreference::of(self.node)
    }

    /// Keeps its helpers off the cores of other packet threads too, as long as one is left.
    #[must_use]
    pub fn beside(mut self, others: impl IntoIterator<Item = usize>) -> Self {
        for core in others {
            if self.helpers != [core] {
                self.helpers.retain(|&helper| helper != core);
            }
        }
        self
    }
}

/// The cores that one role's packet threads may have, in the order in which they are taken.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cores {
    role: Role,
    /// There is at least one.
    order: Vec<usize>,
    /// How many of them flows may be spread over.
    spread: usize,
    /// The core that a sender takes first.
    senders_core: usize,
    allowed: Vec<usize>,
    is_listed: bool,
}

impl Cores {
    /// Takes the `listed` cores, from the last for senders and from the first for receivers.
    ///
    /// An empty list stands for the allowed cores on the NUMA node of `nic`. Of those, a second
    /// hyperthread of a physical core comes only after all the first ones.
    pub fn of(role: Role, listed: &[usize], nic: Option<&Link>) -> Result<Self> {
        let allowed = allowed_cores()?;

        // An isolated core is not among the allowed ones, so only trying it tells.
        if let Some(core) = listed.iter().find(|&&core| !can_pin(core)) {
            refuse!(
                "`cores` names core {core}, which this process cannot use; it may use {allowed:?} \
                 and isolated cores"
            );
        }

        let topology = Topology::this();
        let node = nic.and_then(|link| topology.node_of_link(link));
        Ok(Self::among(role, listed, allowed, &topology, node))
    }

    fn among(
        role: Role,
        listed: &[usize],
        allowed: Vec<usize>,
        topology: &Topology,
        node: Option<usize>,
    ) -> Self {
        let mut candidates = listed.to_vec();
        if candidates.is_empty() {
            candidates = node.map(|node| topology.cores_of(node)).unwrap_or_default();
            candidates.retain(|core| allowed.contains(core));
        }
        if candidates.is_empty() {
            candidates.clone_from(&allowed);
        }
        let senders_core = candidates[candidates.len() - 1];
        if role == Role::Send {
            candidates.reverse();
        }

        let is_listed = !listed.is_empty();
        let mut order = Vec::new();
        if !is_listed {
            order = topology.one_thread_each(&candidates);
        }
        let physical = order.len();
        for core in candidates {
            if !order.contains(&core) {
                order.push(core);
            }
        }

        let spread = if is_listed {
            order.len()
        } else {
            (physical / UNLISTED_SHARE).max(1)
        };
        Self {
            role,
            order,
            spread,
            senders_core,
            allowed,
            is_listed,
        }
    }

    /// Leaves the other half of a list to the other role. Senders have the middle core of an odd
    /// number, and a single core serves both.
    #[must_use]
    pub fn halved(mut self) -> Self {
        if self.is_listed {
            self.spread = match self.role {
                Role::Send => self.spread.div_ceil(2),
                Role::Receive => (self.spread / 2).max(1),
            };
        }
        self
    }

    /// Whether the user chose them.
    pub fn is_listed(&self) -> bool {
        self.is_listed
    }

    /// The places that flows may be spread over. There is at least one.
    pub fn all(&self) -> Vec<Placement> {
        self.share(0, 1)
    }

    /// The same for the one with this `index`, of so many `users` that take them in turn.
    pub fn share(&self, index: usize, users: usize) -> Vec<Placement> {
        let mut places = vec![self.nth(index)];
        for further in (index..self.spread).step_by(users.max(1)).skip(1) {
            places.push(self.further(further));
        }
        places
    }

    /// Places a thread `index` cores in from its role's end, wrapping round.
    pub fn nth(&self, index: usize) -> Placement {
        let core = self.order[index % self.order.len()];
        let dedicated = self.allowed.len() >= CORES_FOR_DEDICATION || !self.allowed.contains(&core);

        // With few cores the receiver naps and shares its own, which leaves the sender's alone.
        let avoided = if dedicated { core } else { self.senders_core };
        let placement = Placement {
            core,
            helpers: self.allowed.clone(),
            dedicated,
            is_crowding: false,
            node: Topology::this().node_of_core(core),
        };
        placement.beside([avoided])
    }

    /// Places a thread that flows are spread to, which must leave room for the rest of the work.
    fn further(&self, index: usize) -> Placement {
        let mut placement = self.nth(index);
        match self.role {
            Role::Send => {
                let taken = &self.order[..=index];
                placement.is_crowding = self.allowed.contains(&placement.core)
                    && self.allowed.iter().all(|core| taken.contains(core));
                if placement.is_crowding {
                    placement.helpers = vec![placement.core];
                }
            }
            // A sender that was given the same list is on that core.
            Role::Receive => placement.dedicated &= placement.core != self.senders_core,
        }
        placement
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

#[cfg(test)]
mod tests {
    use super::super::topology::model::TwoSockets;
    use super::*;

    /// The cores that flows are spread over, on the model's 32, with the NIC at a PCI address.
    fn spread(role: Role, listed: &[usize], address: &str) -> Vec<usize> {
        let model = TwoSockets::new();
        let node = model.topology.node_of_device(address);
        let cores = Cores::among(role, listed, (0..32).collect(), &model.topology, node);
        numbers(cores.all())
    }

    fn numbers(places: Vec<Placement>) -> Vec<usize> {
        places.iter().map(|place| place.core).collect()
    }

    fn listed(role: Role, list: &[usize], allowed: usize) -> Cores {
        Cores::among(role, list, (0..allowed).collect(), &Topology::this(), None)
    }

    #[test]
    fn unlisted_cores_are_on_the_nics_node_and_share_no_physical_core() {
        assert_eq!(spread(Role::Receive, &[], TwoSockets::ON_NODE_0), [0, 2]);
        assert_eq!(spread(Role::Send, &[], TwoSockets::ON_NODE_0), [15, 13]);
        assert_eq!(spread(Role::Receive, &[], TwoSockets::ON_NODE_1), [16, 18]);
        assert_eq!(spread(Role::Send, &[], TwoSockets::ON_NODE_1), [31, 29]);
        assert_eq!(
            spread(Role::Send, &[], TwoSockets::ON_NO_NODE),
            [31, 29, 27, 25]
        );
    }

    #[test]
    fn listed_cores_are_all_used_wherever_they_are() {
        assert_eq!(
            spread(Role::Send, &[0, 1, 2, 2], TwoSockets::ON_NODE_1),
            [2, 1, 0]
        );
    }

    #[test]
    fn a_process_that_is_kept_off_the_nics_node_uses_what_it_has() {
        let model = TwoSockets::new();
        let cores = Cores::among(Role::Send, &[], vec![2, 3], &model.topology, Some(1));
        assert_eq!(numbers(cores.all()), [3]);
    }

    #[test]
    fn directions_and_users_with_one_list_get_different_cores() {
        let list = [2, 3, 4, 5, 6, 7, 8];
        let share = |role, index| numbers(listed(role, &list, 16).halved().share(index, 2));
        assert_eq!(share(Role::Send, 0), [8, 6]);
        assert_eq!(share(Role::Send, 1), [7, 5]);
        assert_eq!(share(Role::Receive, 0), [2, 4]);
        assert_eq!(share(Role::Receive, 1), [3]);
    }

    #[test]
    fn spreading_leaves_room_for_the_sources_and_for_a_sender() {
        let senders = listed(Role::Send, &[0, 1, 2, 3], 4).all();
        let crowding: Vec<_> = senders.iter().map(Placement::is_crowding).collect();
        assert_eq!(crowding, [false, false, false, true]);
        assert_eq!(senders[0].clone().beside([3, 2, 1, 0]).helpers, [0]);

        let receivers = listed(Role::Receive, &[2, 3], 8).all();
        assert!(receivers[0].dedicated && !receivers[1].dedicated);
    }
}
