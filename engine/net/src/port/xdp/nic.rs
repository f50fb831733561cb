//! The NIC under an AF_XDP port, and what it can do.

use crate::host::buffers::BufferNeeds;
use crate::host::{Ethtool, Link, Rules, clock};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Error, Result};
use std::net::SocketAddrV4;
use std::sync::atomic::AtomicBool;

pub(super) use crate::host::PROBE_FLOW;

const CARRIER_TIMEOUT: TimeSpan = TimeSpan::from_secs(10);
const CARRIER_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(20);

/// One Ethernet interface.
pub struct Nic {
    /// Never a VLAN interface, but the one under it.
    pub link: Link,
    pub ethtool: Ethtool,
    /// Whether no other Grainline process has the interface.
    pub is_ours: bool,
    /// Zero-copy is not to be tried, since the driver refuses the program that it needs.
    pub must_copy: AtomicBool,
}

impl Nic {
    /// How many queues are in use. A driver that does not say may use fewer.
    pub fn queues(&self) -> u32 {
        self.ethtool.queues().unwrap_or(self.link.queues).max(1)
    }

    /// What the size and number of its buffers depend on.
    pub fn buffer_needs(&self) -> BufferNeeds {
        BufferNeeds::of(&self.link, &self.ethtool)
    }

    /// Whether its driver may have zero-copy. Before Linux 6.3 only binding tells.
    pub fn may_be_zero_copy(&self) -> bool {
        grainline_bpf::offers_zero_copy(self.link.index).unwrap_or(self.link.kind.is_none())
    }

    /// Whether it can put a flow on a queue of our choice.
    ///
    /// Only trying a rule tells: some NICs have rules, but not for UDP.
    pub fn can_steer(&self, flow: SocketAddrV4) -> bool {
        self.queues() > 1 && self.is_ours && self.ethtool.try_rule(flow).is_ok()
    }

    /// Waits for the link to come back. Binding and attaching reset some NICs for seconds.
    pub fn await_carrier(&self) {
        let is_virtual = self.link.kind.is_some();
        let lacks_carrier = || Link::named(&self.link.name).is_ok_and(|now| now.up && !now.running);

        let deadline = clock::steady() + CARRIER_TIMEOUT;
        while !is_virtual && lacks_carrier() && clock::steady() < deadline {
            clock::sleep(CARRIER_POLL_INTERVAL);
        }
    }

    /// The failure for a queue that has a socket already.
    pub fn queue_is_taken<T>(&self) -> Result<T> {
        let owner = if self.is_ours {
            "socket"
        } else {
            "Grainline process"
        };
        Err(Error::failed(format!(
            "another {owner} owns the AF_XDP port of {}",
            self.link.name
        )))
    }
}
