//! Every UDP packet that the kernel sees on an interface, with the time of its arrival.

use super::{Backend, Polled, PortDrops, PortInfo, ReceivePort, socket};
use crate::host::{Link, clock, setcap_command};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::sdp::Path;
use grainline_proto::wire::{Gather, udp::Datagram};
use grainline_proto::{Context, Result, fail};
use nix::errno::Errno;
use nix::sys::socket::{
    self as sys, ControlMessageOwned, LinkAddr, MsgFlags, SockaddrLike, sockopt,
};
use socket2::{Domain, Socket, Type};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::{io::IoSliceMut, os::fd::AsRawFd};

const BUFFER: usize = 128 << 20;
/// `virtio_net_hdr`, which says where a batch of datagrams (GSO) is to be cut.
const OFFLOAD_HEADER: usize = 10;
const UDP_BATCH: u8 = 5;

pub struct Tap {
    info: PortInfo,
    socket: Socket,
    _memberships: Vec<Socket>,
    buffer: Vec<u8>,
    control: Vec<u8>,
    tai_offset: TimeSpan,
    /// Packets come with an offload header and an Ethernet header.
    framed: bool,
}

impl Tap {
    /// Joins the multicast `groups`, so that a switch sends them.
    #[allow(unsafe_code)]
    pub fn open(link: &Link, groups: &[Ipv4Addr]) -> Result<Self> {
        let framed = link.ethernet || link.name == "lo";
        let Ok(socket) = Socket::new(
            Domain::PACKET,
            if framed { Type::RAW } else { Type::DGRAM }.nonblocking(),
            None,
        ) else {
            fail!(
                "watching {} needs root, or `{}`",
                link.name,
                setcap_command()
            );
        };
        let doing = format!("cannot watch {}", link.name);
        if sys::setsockopt(&socket, sockopt::RcvBufForce, &BUFFER).is_err() {
            socket.set_recv_buffer_size(BUFFER).or_failed(&doing)?;
        }
        sys::setsockopt(&socket, sockopt::ReceiveTimestampns, &true).or_failed(&doing)?;
        // Loopback would show each packet twice, going and coming.
        let protocol = (if link.ethernet {
            libc::ETH_P_ALL
        } else {
            libc::ETH_P_IP
        } as u16)
            .to_be();
        let (family, sll_ifindex) = (libc::AF_PACKET as u16, link.index as i32);
        let raw = libc::sockaddr_ll {
            sll_family: family,
            sll_protocol: protocol,
            sll_ifindex,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let everything = libc::packet_mreq {
            mr_ifindex: sll_ifindex,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        // SAFETY: each pointer is to a whole value of the type and size that is stated.
        let address = unsafe {
            let on = libc::c_int::from(framed);
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_VNET_HDR,
                (&raw const on).cast(),
                4,
            );
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                (&raw const everything).cast(),
                size_of_val(&everything) as _,
            );
            LinkAddr::from_raw((&raw const raw).cast(), Some(size_of_val(&raw) as _))
        };
        address
            .ok_or(Errno::EINVAL)
            .and_then(|address| sys::bind(socket.as_raw_fd(), &address))
            .or_failed(&doing)?;
        let join = |&group: &Ipv4Addr| {
            let holder = Socket::new(Domain::IPV4, Type::DGRAM, None).or_failed(&doing)?;
            socket::join(
                &holder,
                &Path {
                    destination: SocketAddrV4::new(group, 0),
                    sources: Vec::new(),
                },
                link,
            )
            .map(|()| holder)
        };
        let (info, memberships) = (
            PortInfo {
                link: Some(link.clone()),
                ..PortInfo::of(Backend::Udp)
            },
            groups.iter().map(join).collect::<Result<_>>()?,
        );
        Ok(Self {
            info,
            socket,
            _memberships: memberships,
            buffer: vec![0; 1 << 17],
            framed,
            control: vec![0; 128],
            tai_offset: clock::tai_offset(),
        })
    }
}

impl ReceivePort for Tap {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let mut slices = [IoSliceMut::new(&mut self.buffer)];
        let message = match sys::recvmsg::<LinkAddr>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut self.control),
            MsgFlags::empty(),
        ) {
            // The last is a batch of a kind that the kernel cannot describe, which is not UDP since Linux 6.2.
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN | Errno::EINVAL) => {
                return Ok(Polled::Idle);
            }
            received => received.or_failed("cannot watch the interface")?,
        };
        let stamp = message
            .cmsgs()
            .into_iter()
            .flatten()
            .find_map(|item| match item {
                ControlMessageOwned::ScmTimestampns(at) => Some(
                    TaiTime::from_nanos(at.tv_nsec())
                        + TimeSpan::from_secs(at.tv_sec())
                        + self.tai_offset,
                ),
                _ => None,
            });
        let (len, ether_type) = (
            message.bytes,
            message
                .address
                .map_or(0, |from| u16::from_be(from.protocol())),
        );
        let (bytes, time) = (&self.buffer[..len], stamp.unwrap_or_else(clock::tai));
        let (whole, each) = match bytes
            .split_first_chunk::<OFFLOAD_HEADER>()
            .filter(|_| self.framed)
        {
            Some((&[_, kind, _, _, low, high, ..], frame)) => {
                let each =
                    (kind == UDP_BATCH).then_some(usize::from(u16::from_ne_bytes([low, high])));
                (
                    Datagram::from_ethernet(Gather::whole(frame)),
                    each.filter(|&each| each > 0),
                )
            }
            None => (
                Datagram::from_ether_type(ether_type, Gather::whole(bytes)),
                None,
            ),
        };
        match (whole, each) {
            (Some(batch), Some(each)) => {
                let parts = batch.payload.head().chunks(each);
                parts.for_each(|part| {
                    deliver(
                        &Datagram {
                            payload: Gather::whole(part),
                            ..batch
                        },
                        time,
                    )
                });
            }
            _ => whole.iter().for_each(|datagram| deliver(datagram, time)),
        }
        Ok(Polled::Packets)
    }

    fn drops(&self) -> PortDrops {
        PortDrops {
            overflow: socket::overflows(&self.socket),
            ..PortDrops::default()
        }
    }
}
