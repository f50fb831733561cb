//! The machine: its clock, cores, memory and network interfaces.

mod capacity;
pub mod clock;
mod cores;
mod ethtool;
mod link;
mod machine;
mod memory;
mod netlink;
mod privilege;
mod ptp;
mod route;
mod testbed;
pub mod tuning;

pub use cores::{Placement, Role};
pub(crate) use ethtool::Rules;
pub use ethtool::{Driver, Ethtool, RingSizes, Rings};
pub use grainline_proto::stream::Load;
pub use link::{Link, Vlan};
pub use machine::{CoreTimes, Machine, Stalls};
pub use memory::HugepageLoan;
pub use privilege::{
    drop_privileges, is_privileged, renounce_privileges, setcap_command, unprivileged,
};
pub use ptp::ptp_state;
pub use route::Route;
pub use testbed::{End, Namespace, VethPair};
