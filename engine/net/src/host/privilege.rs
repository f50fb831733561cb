//! Capabilities. Each thread has its own, and passes them to the threads that it starts.

use caps::{CapSet, Capability, CapsHashSet};

/// What AF_XDP needs, and last what raises a packet thread's priority.
pub const CAPABILITIES: [(Capability, &str); 5] = [
    (Capability::CAP_NET_RAW, "cap_net_raw"),
    (Capability::CAP_NET_ADMIN, "cap_net_admin"),
    (Capability::CAP_BPF, "cap_bpf"),
    (Capability::CAP_IPC_LOCK, "cap_ipc_lock"),
    (Capability::CAP_SYS_NICE, "cap_sys_nice"),
];

pub(super) fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Whether this thread may make namespaces and interfaces.
pub fn is_privileged() -> bool {
    has(Capability::CAP_SYS_ADMIN) && has(Capability::CAP_NET_ADMIN)
}

/// The command that lets this program use AF_XDP without root.
pub fn setcap_command() -> String {
    let program =
        std::env::current_exe().map_or("grainline".into(), |path| path.display().to_string());
    format!(
        "sudo setcap {}+ep '{}'",
        CAPABILITIES.map(|entry| entry.1).join(","),
        program.replace('\'', r"'\''")
    )
}

/// Gives up this thread's capabilities for good. Root keeps its way into files, since sinks and SDPs are written
/// later. `rules` keeps what removing a card's steering rules needs.
pub fn drop_privileges(rules: bool) {
    let files = [
        Capability::CAP_DAC_OVERRIDE,
        Capability::CAP_DAC_READ_SEARCH,
        Capability::CAP_FOWNER,
        Capability::CAP_CHOWN,
    ];
    let wanted: CapsHashSet = files
        .into_iter()
        .chain(rules.then_some(Capability::CAP_NET_ADMIN))
        .collect();
    let kept = &caps::read(None, CapSet::Effective).unwrap_or_default() & &wanted;
    let dropped = caps::clear(None, CapSet::Inheritable).and_then(|()| {
        [CapSet::Effective, CapSet::Permitted]
            .into_iter()
            .try_for_each(|set| caps::set(None, set, &kept))
    });
    if let Err(error) = dropped {
        log::warn!("cannot give up privileges: {error}");
    }
}

/// Runs `work` without privileges, so that neither it nor a thread that it starts, such as a driver's, has any.
pub fn unprivileged<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let inner = || {
        drop_privileges(false);
        work()
    };
    std::thread::scope(|scope| scope.spawn(inner).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// For a process that faces the network, before it starts any thread: it keeps no capability, can gain none, yields
/// to the media, and ends when its parent does.
#[allow(unsafe_code)]
pub fn renounce_privileges() -> grainline_proto::Result<()> {
    use grainline_proto::Context;
    use nix::sys::{prctl, signal::Signal};
    let doing = "cannot give up privileges";
    // Only root can, and without new privileges the set has no meaning.
    _ = caps::clear(None, CapSet::Bounding);
    [CapSet::Inheritable, CapSet::Effective, CapSet::Permitted]
        .into_iter()
        .try_for_each(|set| caps::clear(None, set))
        .or_failed(doing)?;
    // SAFETY: the call takes no pointer.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 10) };
    prctl::set_no_new_privs()
        .and_then(|()| prctl::set_pdeathsig(Signal::SIGKILL))
        .or_failed(doing)
}
