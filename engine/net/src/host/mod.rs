//! The machine: its clock, cores, memory and network interfaces.

pub(crate) mod buffers;
pub(crate) mod capacity;
pub mod clock;
mod coalescing;
mod cores;
pub(crate) mod drivers;
mod ethtool;
mod hugepages;
mod igmp;
mod link;
mod lock;
mod machine;
mod missed;
mod netlink;
mod numa;
mod phc;
mod privilege;
mod ptp;
mod route;
mod rss;
mod rules;
mod stack;
mod steering;
mod sysfs;
mod testbed;
mod timestamps;
mod topology;
pub mod tuning;
mod watch;

pub use cores::{Cores, Placement, Role};
pub use ethtool::{Driver, Ethtool, RingSizes, Rings};
pub use grainline_proto::stream::Load;
pub use hugepages::HugepageLoan;
pub(crate) use igmp::joined_groups;
pub use link::{Link, Vlan};
pub use lock::ptp_state;
pub use machine::{CoreShares, CoreTimes, Machine, Stalls};
pub(crate) use missed::missed_packets;
pub use numa::NodePreference;
pub use phc::{ClockOffset, Phc};
pub use privilege::{
    drop_privileges, is_privileged, renounce_privileges, setcap_command, unprivileged,
    yield_to_media,
};
pub use route::Route;
pub(crate) use rules::{PROBE_FLOW, Rules};
pub use steering::{NoSteering, try_steering};
pub use testbed::{End, Namespace, VethPair};
pub use timestamps::{Stamps, Timestamping};
pub(crate) use watch::LinkWatch;
