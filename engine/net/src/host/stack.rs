//! Interfaces that are stacked on others, such as bonds, bridges and macvlans.

use super::link::Link;
use grainline_proto::Result;

/// The kinds of virtual interface that have a driver and queues of their own, as a NIC has.
const SELF_CONTAINED: [&str; 4] = ["veth", "netkit", "tun", "dummy"];

/// The kinds of master whose own interface is not where their ports' packets arrive.
const PASSIVE_MASTERS: [&str; 2] = ["vrf", "openvswitch"];

impl Link {
    /// Returns the bond, team or bridge that this is a port of, or else the interface itself.
    ///
    /// The kernel hands a port's packets to that, ARP replies and IGMP queries among them. So a
    /// socket on the port itself hears nothing.
    pub fn outermost(&self) -> Result<Link> {
        let mut link = self.clone();
        while let Some(index) = link.master {
            match Self::with_index(index)? {
                Some(master) if !master.is_one_of(&PASSIVE_MASTERS) => link = master,
                _ => break,
            }
        }
        Ok(link)
    }

    /// Returns whether its packets really come and go through other interfaces.
    ///
    /// A VLAN interface is, so ask this of its [device](Link::device).
    pub fn is_stacked(&self) -> Result<bool> {
        if self.kind.is_some() {
            return Ok(!self.is_one_of(&SELF_CONTAINED));
        }
        // A cloud's paravirtual NIC has no kind, and may have a virtual function as its port.
        let all = Self::all()?;
        Ok(all.iter().any(|link| link.master == Some(self.index)))
    }

    pub(crate) fn is_bridge(&self) -> bool {
        self.is_one_of(&["bridge"])
    }

    fn is_one_of(&self, kinds: &[&str]) -> bool {
        let kind = self.kind.as_deref();
        kind.is_some_and(|kind| kinds.contains(&kind))
    }
}
