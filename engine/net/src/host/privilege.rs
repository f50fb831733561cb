//! Capabilities. Each thread has its own, and passes them to the threads that it starts.

use super::cores::on_own_thread;
use caps::errors::CapsError;
use caps::{CapSet, Capability, CapsHashSet};
use grainline_proto::{Context, Result};
use nix::sys::{prctl, signal::Signal};

/// What AF_XDP needs, and last what raises a packet thread's priority.
pub(super) const NEEDED: [Capability; 5] = [
    Capability::CAP_NET_RAW,
    Capability::CAP_NET_ADMIN,
    Capability::CAP_BPF,
    Capability::CAP_IPC_LOCK,
    Capability::CAP_SYS_NICE,
];

/// What lets root reach any file.
const FILE_ACCESS: [Capability; 4] = [
    Capability::CAP_DAC_OVERRIDE,
    Capability::CAP_DAC_READ_SEARCH,
    Capability::CAP_FOWNER,
    Capability::CAP_CHOWN,
];

/// The nice value of a thread that must yield to the media.
const BACKGROUND_NICE: libc::c_int = 10;

/// Returns whether the calling thread has a capability in effect.
pub(super) fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Returns a capability's name as `setcap` writes it, such as `cap_bpf`.
pub(super) fn name_of(capability: Capability) -> String {
    capability.to_string().to_lowercase()
}

/// Returns whether this thread may make namespaces and interfaces.
pub fn is_privileged() -> bool {
    has(Capability::CAP_SYS_ADMIN) && has(Capability::CAP_NET_ADMIN)
}

/// Returns the shell command that lets this program use AF_XDP without root.
pub fn setcap_command() -> String {
    let program = match std::env::current_exe() {
        Ok(path) => path.display().to_string(),
        Err(_) => "grainline".to_owned(),
    };
    let capabilities = NEEDED.map(name_of).join(",");
    let quoted = program.replace('\'', r"'\''");
    format!("sudo setcap {capabilities}+ep '{quoted}'")
}

/// Gives up this thread's capabilities for good.
///
/// Root keeps its way into files, since sinks and SDPs are written later. With `keep_rules`, the
/// thread also keeps what it needs to remove a NIC's steering rules.
pub fn drop_privileges(keep_rules: bool) {
    let mut wanted = CapsHashSet::from(FILE_ACCESS);
    if keep_rules {
        wanted.insert(Capability::CAP_NET_ADMIN);
    }

    let held = caps::read(None, CapSet::Effective).unwrap_or_default();
    if let Err(error) = keep_only(&(&held & &wanted)) {
        log::warn!("cannot give up privileges: {error}");
    }
}

fn keep_only(kept: &CapsHashSet) -> std::result::Result<(), CapsError> {
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, kept)?;
    caps::set(None, CapSet::Permitted, kept)
}

/// Runs `work` without privileges, so that no thread that it starts, such as a driver's, has any.
pub fn unprivileged<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    on_own_thread(|| {
        drop_privileges(false);
        work()
    })
}

/// Lowers the calling thread's priority for good, so that its work waits for the media's.
#[allow(unsafe_code)]
pub fn yield_to_media() {
    // SAFETY: the call takes no pointer.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, BACKGROUND_NICE) };
}

/// Confines a process that faces the network. Call it before the process starts any thread.
///
/// The process keeps no capability, can gain none, and ends with its parent.
pub fn renounce_privileges() -> Result<()> {
    let doing = "cannot give up privileges";

    // Only root can clear this set, and without new privileges it has no meaning.
    _ = caps::clear(None, CapSet::Bounding);
    for set in [CapSet::Inheritable, CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set).or_failed(doing)?;
    }

    prctl::set_no_new_privs().or_failed(doing)?;
    prctl::set_pdeathsig(Signal::SIGKILL).or_failed(doing)
}
