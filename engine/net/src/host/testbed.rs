//! Two private network namespaces joined by a veth pair. They have no names, so they end with the process.

use super::{Link, netlink};
use grainline_proto::{Context, Result};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::sched::{CloneFlags, setns, unshare};
use std::os::unix::fs::MetadataExt;
use std::{fs::File, net::Ipv4Addr, os::fd::AsRawFd, panic::resume_unwind, thread};

pub struct Namespace(File);

impl Namespace {
    /// A namespace with nothing in it but loopback, which is up.
    pub fn new() -> Result<Self> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)
                .or_failed("cannot make a network namespace, which needs root")?;
            bring_up(&Link::named("lo")?)?;
            File::open("/proc/thread-self/ns/net").or_failed("cannot hold a network namespace")
        };
        thread::spawn(make)
            .join()
            .unwrap_or_else(|panic| resume_unwind(panic))
            .map(Self)
    }

    /// A number for the calling thread's namespace.
    pub fn current() -> u64 {
        std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |found| found.ino())
    }

    /// Runs `work` inside. The sockets, threads and processes that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET)
                .or_failed("cannot enter a network namespace")?;
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| resume_unwind(panic))
    }
}

pub struct End {
    pub namespace: Namespace,
    pub interface: &'static str,
    pub address: Ipv4Addr,
}

pub struct VethPair {
    pub sender: End,
    pub receiver: End,
}

impl VethPair {
    pub fn new(mtu: u32) -> Result<Self> {
        // The addresses are from the range set aside for documentation (RFC 5737).
        let end = |interface, host| {
            Ok(End {
                namespace: Namespace::new()?,
                interface,
                address: Ipv4Addr::new(192, 0, 2, host),
            })
        };
        let (sender, receiver): (End, End) = (end("veth0", 1)?, end("veth1", 2)?);
        let describe = |end: &End| {
            let mut message = LinkMessage::default();
            message.attributes = vec![
                LinkAttribute::IfName(end.interface.to_owned()),
                LinkAttribute::Mtu(mtu),
                LinkAttribute::NumTxQueues(1),
                LinkAttribute::NumRxQueues(1),
                LinkAttribute::NetNsFd(end.namespace.0.as_raw_fd()),
            ];
            message
        };
        let mut request = describe(&sender);
        let peer = InfoData::Veth(InfoVeth::Peer(describe(&receiver)));
        request.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(peer),
        ]));
        let create = || {
            netlink::request(Message::NewLink(request), NLM_F_CREATE)
                .or_failed("cannot make a veth pair")
        };
        sender.namespace.run(create)?;
        [&sender, &receiver]
            .into_iter()
            .try_for_each(|end| end.namespace.run(|| end.configure()))?;
        Ok(Self { sender, receiver })
    }
}

impl End {
    fn configure(&self) -> Result<()> {
        let link = Link::named(self.interface)?;
        let mut request = AddressMessage::default();
        (
            request.header.family,
            request.header.prefix_len,
            request.header.index,
        ) = (AddressFamily::Inet, 24, link.index);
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
    (
        request.header.index,
        request.header.flags,
        request.header.change_mask,
    ) = (link.index, LinkFlags::Up, LinkFlags::Up);
    netlink::request(Message::SetLink(request), 0)
        .or_failed(format_args!("cannot bring {} up", link.name))
        .map(drop)
}
