//! The machine: its clock, cores, memory and network interfaces.

pub mod clock;
mod cores;
mod link;
mod memory;
mod netlink;
mod testbed;

pub use cores::{Placement, Role};
pub use link::{Link, Route};
pub use memory::{HugepageLoan, available_memory};
pub use testbed::{End, Namespace, VethPair};

/// Whether this process may make namespaces and interfaces.
pub fn is_privileged() -> bool {
    let has = |capability| caps::has_cap(None, caps::CapSet::Effective, capability).unwrap_or(false);
    has(caps::Capability::CAP_SYS_ADMIN) && has(caps::Capability::CAP_NET_ADMIN)
}
