//! Network interfaces, as the kernel has them.

use super::{Route, netlink};
use grainline_proto::wire::udp::Mac;
use grainline_proto::{Context, Error, Result, fail};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: usize,
    pub up: bool,
    pub carrier: bool,
    pub ethernet: bool,
    /// The kind of a virtual interface, such as `veth`.
    pub kind: Option<String>,
    /// For a VLAN interface: the index of the one under it, and its id.
    pub vlan: Option<Vlan>,
    /// The receive queues that exist. The driver may use fewer.
    pub queues: u32,
    pub addresses: Vec<Ipv4Addr>,
    /// Packets that the card has had no room for.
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
    pub fn all() -> Result<Vec<Link>> {
        let doing = "cannot list the network interfaces";
        let links = netlink::dump(Message::GetLink(LinkMessage::default())).or_failed(doing)?;
        let links = links.into_iter().filter_map(|reply| {
            if let Message::NewLink(link) = reply {
                Some(link)
            } else {
                None
            }
        });
        let mut links: Vec<Link> = links.map(Self::from_message).collect();
        for reply in
            netlink::dump(Message::GetAddress(AddressMessage::default())).or_failed(doing)?
        {
            let Message::NewAddress(message) = reply else {
                continue;
            };
            let Some(link) = links
                .iter_mut()
                .find(|link| link.index == message.header.index)
            else {
                continue;
            };
            for attribute in message.attributes {
                if let AddressAttribute::Local(IpAddr::V4(address)) = attribute {
                    link.addresses.push(address);
                }
            }
        }
        Ok(links)
    }

    fn from_message(message: LinkMessage) -> Self {
        let mut link = Link {
            index: message.header.index,
            up: message.header.flags.contains(LinkFlags::Up),
            carrier: message.header.flags.contains(LinkFlags::LowerUp),
            ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Link::default()
        };
        let (mut parent, mut vlan) = (None, None);
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(bytes) => link.mac = bytes.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => link.mtu = mtu as usize,
                LinkAttribute::NumRxQueues(queues) => link.queues = queues,
                LinkAttribute::Stats64(counts) => {
                    link.missed = counts.rx_missed_errors.max(counts.rx_fifo_errors)
                }
                LinkAttribute::LinkInfo(items) => {
                    for item in items {
                        match item {
                            LinkInfo::Kind(kind) => link.kind = Some(kind.to_string()),
                            LinkInfo::Data(InfoData::Vlan(facts)) => {
                                vlan = facts.iter().find_map(|fact| {
                                    if let InfoVlan::Id(id) = fact {
                                        Some(*id)
                                    } else {
                                        None
                                    }
                                });
                            }
                            _ => {}
                        }
                    }
                }
                _ => {}
            }
        }
        Link {
            vlan: parent.zip(vlan).map(|(parent, id)| Vlan { parent, id }),
            ..link
        }
    }

    pub fn state(&self) -> &'static str {
        match (self.up, self.carrier) {
            (false, _) => "down",
            (true, false) => "no carrier",
            (true, true) => "up",
        }
    }

    /// Itself, or the interface under a VLAN interface.
    pub fn device(&self) -> Result<Link> {
        let Some(Vlan { parent, .. }) = self.vlan else {
            return Ok(self.clone());
        };
        let found = Self::all()?.into_iter().find(|link| link.index == parent);
        found.ok_or_else(|| {
            Error::failed(format!(
                "the interface under {} is in another namespace",
                self.name
            ))
        })
    }

    /// Whether it is set up for busy polling.
    pub fn defers_interrupts(&self) -> bool {
        let is_set = |knob| {
            std::fs::read_to_string(format!("/sys/class/net/{}/{knob}", self.name))
                .is_ok_and(|text| text.trim() != "0")
        };
        is_set("napi_defer_hard_irqs") && is_set("gro_flush_timeout")
    }

    pub(super) fn set_mtu(&self, mtu: u32) -> std::io::Result<()> {
        let mut request = LinkMessage::default();
        (request.header.index, request.attributes) = (self.index, vec![LinkAttribute::Mtu(mtu)]);
        netlink::request(Message::SetLink(request), 0).map(drop)
    }

    pub fn named(name: &str) -> Result<Link> {
        let all = Self::all()?;
        let names: Vec<_> = all.iter().map(|link| link.name.as_str()).collect();
        let missing = || {
            Error::input(format!(
                "there is no interface {name:?}; this machine has {}",
                names.join(", ")
            ))
        };
        all.iter()
            .find(|link| link.name == name)
            .cloned()
            .ok_or_else(missing)
    }

    /// The same, and it must be up.
    pub fn usable(name: &str) -> Result<Link> {
        let link = Self::named(name)?;
        if !link.up {
            fail!("the interface {name} is down; bring it up with `ip link set {name} up`");
        }
        Ok(link)
    }

    /// The interface on which a flow arrives, if that is one interface. A group comes from the way to its source.
    pub fn receiving(flow: SocketAddrV4, sources: &[Ipv4Addr]) -> Result<Option<Link>> {
        let address = *flow.ip();
        if address.is_multicast() {
            let from_source = sources
                .first()
                .and_then(|&source| Route::to(source, None).ok())
                .filter(|route| !route.local);
            return Ok(Some(
                from_source
                    .map_or_else(|| Route::to(address, None), Ok)?
                    .link,
            ));
        }
        Ok(Self::all()?
            .into_iter()
            .find(|link| link.addresses.contains(&address)))
    }
}
