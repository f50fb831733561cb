//! Network interfaces, as the kernel has them.

use super::{netlink, sysfs};
use grainline_proto::wire::udp::{IP_HEADER, Mac};
use grainline_proto::{Context, Result, fail, refuse};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use std::net::{IpAddr, Ipv4Addr};

/// A network interface, as it was when it was looked up.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Link {
    /// The kernel's index of it.
    pub index: u32,
    /// Its name, such as `eth0`.
    pub name: String,
    /// Its Ethernet address, or zeros if it has none.
    pub mac: Mac,
    /// The size of the largest IP packet that it carries.
    pub mtu: usize,
    /// Whether it has been brought up.
    pub up: bool,
    /// Whether it is connected to something.
    pub carrier: bool,
    /// Whether the kernel sends on it, which it starts to do up to a second after the carrier came.
    pub running: bool,
    /// How many times its carrier has come.
    pub carrier_returns: u32,
    /// The index of the bond, bridge or other interface that it is a port of.
    pub master: Option<u32>,
    /// Whether it carries Ethernet frames, which loopback and IP tunnels do not.
    pub ethernet: bool,
    /// The kind of a virtual interface, such as `veth`. A NIC has none.
    pub kind: Option<String>,
    /// Its VLAN, if it is a VLAN interface.
    pub vlan: Option<Vlan>,
    /// The number of receive queues that exist. The driver may use fewer.
    pub queues: u32,
    /// Its IPv4 addresses.
    pub addresses: Vec<Ipv4Addr>,
    /// The packets that the NIC has had no room for.
    pub missed: u64,
}

/// What makes an interface a VLAN interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Vlan {
    /// The index of the interface under it.
    pub parent: u32,
    /// The VLAN id that its packets are tagged with.
    pub id: u16,
}

impl Link {
    /// Lists the interfaces in the calling thread's network namespace.
    pub fn all() -> Result<Vec<Link>> {
        let dump = |request| netlink::dump(request).or_failed("cannot list the network interfaces");

        let mut links = Vec::new();
        for reply in dump(Message::GetLink(LinkMessage::default()))? {
            if let Message::NewLink(message) = reply {
                links.push(Self::from_message(message));
            }
        }

        for reply in dump(Message::GetAddress(AddressMessage::default()))? {
            if let Message::NewAddress(message) = reply
                && let Some(link) = links
                    .iter_mut()
                    .find(|link| link.index == message.header.index)
            {
                link.add_addresses(message);
            }
        }
        Ok(links)
    }

    /// Finds an interface by its name. The error lists those that there are.
    pub fn named(name: &str) -> Result<Link> {
        let all = Self::all()?;
        if let Some(link) = all.iter().find(|link| link.name == name) {
            return Ok(link.clone());
        }

        let names: Vec<_> = all.iter().map(|link| link.name.as_str()).collect();
        refuse!(
            "there is no interface {name:?}; this machine has {}",
            names.join(", ")
        )
    }

    /// Finds an interface by its name, and fails unless it is up.
    pub fn usable(name: &str) -> Result<Link> {
        let link = Self::named(name)?;
        if !link.up {
            fail!("the interface {name} is down; bring it up with `ip link set {name} up`");
        }
        Ok(link)
    }

    /// Finds the interface with this index.
    pub(super) fn with_index(index: u32) -> Result<Option<Link>> {
        Ok(Self::all()?.into_iter().find(|link| link.index == index))
    }

    /// Finds the interface that has this address.
    pub(super) fn with_address(address: Ipv4Addr) -> Result<Option<Link>> {
        let mut all = Self::all()?.into_iter();
        Ok(all.find(|link| link.addresses.contains(&address)))
    }

    fn from_message(message: LinkMessage) -> Self {
        let mut link = Link {
            index: message.header.index,
            up: message.header.flags.contains(LinkFlags::Up),
            carrier: message.header.flags.contains(LinkFlags::LowerUp),
            running: message.header.flags.contains(LinkFlags::Running),
            ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Link::default()
        };

        let mut parent = None;
        let mut details = Vec::new();
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(bytes) => link.mac = bytes.try_into().unwrap_or_default(),
                LinkAttribute::Controller(index) => link.master = Some(index),
                LinkAttribute::CarrierUpCount(count) => link.carrier_returns = count,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu as usize,
                LinkAttribute::NumRxQueues(queues) => link.queues = queues,
                LinkAttribute::Stats64(counts) => {
                    link.missed = counts.rx_missed_errors.max(counts.rx_fifo_errors);
                }
                LinkAttribute::LinkInfo(items) => details.extend(items),
                _ => {}
            }
        }

        for detail in details {
            match detail {
                LinkInfo::Kind(kind) => link.kind = Some(kind.to_string()),
                LinkInfo::Data(InfoData::Vlan(facts)) => link.vlan = Vlan::of(parent, &facts),
                _ => {}
            }
        }
        link
    }

    fn add_addresses(&mut self, message: AddressMessage) {
        for attribute in message.attributes {
            if let AddressAttribute::Local(IpAddr::V4(address)) = attribute {
                self.addresses.push(address);
            }
        }
    }

    /// Fails unless it carries Ethernet frames, as AF_XDP needs.
    pub(crate) fn check_ethernet(&self) -> Result<()> {
        if !self.ethernet {
            fail!("{} is not an Ethernet interface", self.name);
        }
        Ok(())
    }

    /// Refuses datagrams of this size, with their UDP header, if its MTU is too small for them.
    pub fn check_mtu(&self, udp_bytes: usize) -> Result<()> {
        let Link { name, mtu, .. } = self;
        let needed = udp_bytes + IP_HEADER;
        if needed > *mtu {
            refuse!(
                "packets of {needed} bytes are above the MTU of {name}, which is {mtu}; use \
                 `max_udp = {}`, or `ip link set {name} mtu 9000` here and at every hop",
                mtu.saturating_sub(IP_HEADER)
            );
        }
        Ok(())
    }

    /// Returns its state in a word or two: `down`, `no carrier` or `up`.
    pub fn state(&self) -> &'static str {
        match (self.up, self.carrier) {
            (false, _) => "down",
            (true, false) => "no carrier",
            (true, true) => "up",
        }
    }

    /// Returns the interface under a VLAN interface, or else the interface itself.
    pub fn device(&self) -> Result<Link> {
        let Some(vlan) = self.vlan else {
            return Ok(self.clone());
        };
        match Self::with_index(vlan.parent)? {
            Some(parent) => Ok(parent),
            None => fail!("the interface under {} is in another namespace", self.name),
        }
    }

    /// Returns its [device](Link::device), or the interface itself if that is out of reach.
    pub fn device_or_self(&self) -> Link {
        self.device().unwrap_or_else(|_| self.clone())
    }

    /// Returns whether it is set up for busy polling.
    pub fn defers_interrupts(&self) -> bool {
        let is_set = |knob| sysfs::read(&self.sysfs_path(knob)).is_some_and(|value| value != "0");
        is_set("napi_defer_hard_irqs") && is_set("gro_flush_timeout")
    }

    /// Returns the path of one of its files under `/sys`.
    pub(super) fn sysfs_path(&self, knob: &str) -> String {
        format!("/sys/class/net/{}/{knob}", self.name)
    }

    pub(super) fn set_mtu(&self, mtu: u32) -> std::io::Result<()> {
        let mut request = LinkMessage::default();
        request.header.index = self.index;
        request.attributes = vec![LinkAttribute::Mtu(mtu)];

        netlink::request(Message::SetLink(request), 0)?;
        Ok(())
    }
}

impl Vlan {
    fn of(parent: Option<u32>, facts: &[InfoVlan]) -> Option<Self> {
        let id = facts.iter().find_map(|fact| match fact {
            InfoVlan::Id(id) => Some(*id),
            _ => None,
        })?;
        Some(Self {
            parent: parent?,
            id,
        })
    }
}
