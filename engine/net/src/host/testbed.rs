//! Two private network namespaces, joined by a veth pair.
//!
//! The namespaces have no names, so they end with the process.

use super::cores::on_own_thread;
use super::link::Link;
use super::netlink;
use grainline_proto::{Context, Result};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::sched::{CloneFlags, setns, unshare};
use std::os::unix::fs::MetadataExt;
use std::{fs::File, net::Ipv4Addr, os::fd::AsRawFd};

/// The file that stands for the calling thread's network namespace.
const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";

// The addresses are from the range that is set aside for documentation (RFC 5737).
const SENDER_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const RECEIVER_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const PREFIX_LENGTH: u8 = 24;

/// A network namespace, which lasts at least as long as this does.
pub struct Namespace {
    file: File,
}

impl Namespace {
    /// Makes a namespace with nothing in it but loopback, which is up.
    pub fn new() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .or_failed("cannot make a network namespace, which needs root")?;
            bring_up(&Link::named("lo")?)?;

            let file = File::open(OWN_NAMESPACE).or_failed("cannot hold a network namespace")?;
            Ok(Self { file })
        })
    }

    /// Returns a number that tells the calling thread's namespace from any other.
    pub fn current() -> u64 {
        std::fs::metadata(OWN_NAMESPACE).map_or(0, |found| found.ino())
    }

    /// Runs `work` inside. The sockets, threads and processes that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.file, CloneFlags::CLONE_NEWNET)
                .or_failed("cannot enter a network namespace")?;
            work()
        })
    }
}

/// One end of a [`VethPair`].
pub struct End {
    /// The namespace that it is in.
    pub namespace: Namespace,
    /// The name of its interface there.
    pub interface: &'static str,
    /// The address of that interface.
    pub address: Ipv4Addr,
}

/// A virtual Ethernet link between two namespaces of its own.
pub struct VethPair {
    /// The end that is meant to send.
    pub sender: End,
    /// The end that is meant to receive.
    pub receiver: End,
}

impl VethPair {
    /// Makes the pair, gives each end its address, and brings it up. It needs root.
    pub fn new(mtu: u32) -> Result<Self> {
        Self::with_queues(mtu, 1)
    }

    /// The same with so many queues each way, in place of one.
    pub fn with_queues(mtu: u32, queues: u32) -> Result<Self> {
        let sender = End::new("veth0", SENDER_ADDRESS)?;
        let receiver = End::new("veth1", RECEIVER_ADDRESS)?;

        let mut request = sender.link_message(mtu);
        let mut peer = receiver.link_message(mtu);
        if queues > 1 {
            for message in [&mut request, &mut peer] {
                message.attributes.push(LinkAttribute::NumTxQueues(queues));
                message.attributes.push(LinkAttribute::NumRxQueues(queues));
            }
        }
        let peer = InfoVeth::Peer(peer);
        request.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(peer)),
        ]));
        sender.namespace.run(|| {
            netlink::request(Message::NewLink(request), NLM_F_CREATE)
                .or_failed("cannot make a veth pair")
        })?;

        for end in [&sender, &receiver] {
            end.namespace.run(|| end.configure())?;
        }
        Ok(Self { sender, receiver })
    }
}

impl End {
    fn new(interface: &'static str, address: Ipv4Addr) -> Result<Self> {
        Ok(Self {
            namespace: Namespace::new()?,
            interface,
            address,
        })
    }

    /// Describes the interface that is to be made.
    fn link_message(&self, mtu: u32) -> LinkMessage {
        let mut message = LinkMessage::default();
        message.attributes = vec![
            LinkAttribute::IfName(self.interface.to_owned()),
            LinkAttribute::Mtu(mtu),
            LinkAttribute::NumTxQueues(1),
            LinkAttribute::NumRxQueues(1),
            LinkAttribute::NetNsFd(self.namespace.file.as_raw_fd()),
        ];
        message
    }

    /// Gives the interface its address, and brings it up. Call it inside the namespace.
    fn configure(&self) -> Result<()> {
        let link = Link::named(self.interface)?;

        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        request.header.prefix_len = PREFIX_LENGTH;
        request.header.index = link.index;
        request.attributes = vec![
            AddressAttribute::Local(self.address.into()),
            AddressAttribute::Address(self.address.into()),
        ];
        netlink::request(Message::NewAddress(request), NLM_F_CREATE)
            .or_failed("cannot give the veth pair an address")?;

        bring_up(&link)
    }
}

fn bring_up(link: &Link) -> Result<()> {
    let mut request = LinkMessage::default();
    request.header.index = link.index;
    request.header.flags = LinkFlags::Up;
    request.header.change_mask = LinkFlags::Up;

    netlink::request(Message::SetLink(request), 0)
        .or_failed(format_args!("cannot bring {} up", link.name))?;
    Ok(())
}
