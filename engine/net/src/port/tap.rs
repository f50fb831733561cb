//! Watching an interface without taking anything from the kernel, or from an AF_XDP receiver.

use super::info::{Backend, PortInfo};
use super::membership::Membership;
use super::receive_port::{Polled, PortDrops, ReceivePort};
use super::socket;
use super::wire::is_filler;
use super::xdp::SteeredWatch;
use crate::host::{Link, clock, setcap_command};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::Gather;
use grainline_proto::wire::mirror::Unwrapper;
use grainline_proto::wire::sdp::Path;
use grainline_proto::wire::udp::Datagram;
use grainline_proto::{Context, Result, fail};
use nix::errno::Errno;
use nix::sys::socket::{
    self as sys, ControlMessageOwned, LinkAddr, MsgFlags, SockaddrLike, sockopt,
};
use socket2::{Domain, Socket, Type};
use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;

const RECEIVE_BUFFER: usize = 128 << 20;
/// Room for the largest batch of datagrams, with its headers.
const READ_BYTES: usize = 1 << 17;
const CONTROL_BYTES: usize = 128;
/// The size of `virtio_net_hdr`, which says where a batch of datagrams (GSO) is to be cut.
const OFFLOAD_HEADER: usize = 10;
/// `VIRTIO_NET_HDR_GSO_UDP_L4`: that header's type for such a batch.
const UDP_BATCH: u8 = 5;

/// Every UDP packet that comes to an interface, with the time of its arrival.
///
/// A packet socket shows what the kernel sees, and the steering program copies the rest.
pub struct Tap {
    info: PortInfo,
    socket: Socket,
    steered: SteeredWatch,
    _memberships: Vec<Membership>,
    buffer: Vec<u8>,
    control: Vec<u8>,
    tai_offset: TimeSpan,
    /// Packets come with an offload header and an Ethernet header.
    framed: bool,
    fillers: u64,
    unwrapper: Unwrapper,
}

impl Tap {
    /// Starts watching `link`, and joins the multicast `groups`, so that a switch sends them.
    pub fn open(link: &Link, groups: &[Ipv4Addr]) -> Result<Self> {
        let framed = link.ethernet || link.name == "lo";
        let kind = if framed { Type::RAW } else { Type::DGRAM };
        let Ok(socket) = Socket::new(Domain::PACKET, kind.nonblocking(), None) else {
            fail!(
                "watching {} needs root, or `{}`",
                link.name,
                setcap_command()
            );
        };

        let doing = format!("cannot watch {}", link.name);
        socket::request_receive_buffer(&socket, RECEIVE_BUFFER).or_failed(&doing)?;
        sys::setsockopt(&socket, sockopt::ReceiveTimestampns, &true).or_failed(&doing)?;
        set_packet_option(&socket, libc::PACKET_VNET_HDR, &libc::c_int::from(framed));
        set_packet_option(&socket, libc::PACKET_ADD_MEMBERSHIP, &promiscuous(link));
        bind_to(&socket, link).or_failed(&doing)?;

        let mut memberships = Vec::new();
        for &group in groups {
            let holder = Socket::new(Domain::IPV4, Type::DGRAM, None).or_failed(&doing)?;
            let path = Path::to(SocketAddrV4::new(group, 0));
            // It keeps the socket open.
            let mut membership = Membership::NONE;
            membership.join(&holder, &path, &link.outermost()?)?;
            memberships.push(membership);
        }

        Ok(Self {
            info: PortInfo {
                link: Some(link.clone()),
                ..PortInfo::of(Backend::Udp)
            },
            socket,
            steered: SteeredWatch::open(link),
            _memberships: memberships,
            buffer: vec![0; READ_BYTES],
            control: vec![0; CONTROL_BYTES],
            tai_offset: clock::tai_offset(),
            framed,
            fillers: 0,
            unwrapper: Unwrapper::default(),
        })
    }

    /// How many of the packets that it has read were a wire pacer's fillers.
    pub fn fillers(&self) -> u64 {
        self.fillers
    }

    /// What has been found inside tunnels and timestamp headers.
    pub fn unwrapper(&self) -> &Unwrapper {
        &self.unwrapper
    }

    /// Why some flows of the interface may have gone unseen so far, if they may.
    pub fn blind_spot(&self) -> Option<String> {
        self.steered.blind_spot()
    }
}

/// The membership that has an interface take every frame, whatever its address.
fn promiscuous(link: &Link) -> libc::packet_mreq {
    libc::packet_mreq {
        mr_ifindex: link.index as i32,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    }
}

/// Sets an option of a packet socket, if the kernel lets us.
#[allow(unsafe_code)]
fn set_packet_option<T>(socket: &Socket, name: i32, value: &T) {
    let len = size_of::<T>() as libc::socklen_t;
    let value = std::ptr::from_ref(value).cast();
    // SAFETY: the pointer is to a whole value of the size that is stated.
    unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, name, value, len) };
}

#[allow(unsafe_code)]
fn bind_to(socket: &Socket, link: &Link) -> nix::Result<()> {
    // With every protocol, loopback would show each packet twice, going and coming.
    let protocol = if link.ethernet {
        libc::ETH_P_ALL
    } else {
        libc::ETH_P_IP
    };
    let raw = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (protocol as u16).to_be(),
        sll_ifindex: link.index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };

    let len = size_of_val(&raw) as libc::socklen_t;
    // SAFETY: the pointer is to a whole address of the size that is stated.
    let address = unsafe { LinkAddr::from_raw((&raw const raw).cast(), Some(len)) };
    sys::bind(socket.as_raw_fd(), &address.ok_or(Errno::EINVAL)?)
}

/// The size of each datagram, if an offload header says that its frame is a batch of them.
fn segment_size(header: &[u8; OFFLOAD_HEADER]) -> Option<usize> {
    let [_flags, kind, _, _, size_0, size_1, ..] = *header;
    let size = usize::from(u16::from_ne_bytes([size_0, size_1]));
    if kind == UDP_BATCH && size > 0 {
        Some(size)
    } else {
        None
    }
}

impl ReceivePort for Tap {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let steered = self.steered.poll(deliver);
        let polled = self.poll_socket(deliver)?;
        Ok(if steered > 0 { Polled::Packets } else { polled })
    }

    fn drops(&self) -> PortDrops {
        PortDrops {
            overflow: socket::overflows(&self.socket) + self.steered.missed(),
            ..PortDrops::default()
        }
    }
}

impl Tap {
    /// Reads one packet, or one batch of datagrams, from the packet socket.
    fn poll_socket(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let mut slices = [IoSliceMut::new(&mut self.buffer)];
        let message = match sys::recvmsg::<LinkAddr>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut self.control),
            MsgFlags::empty(),
        ) {
            // The last is a batch of a kind that the kernel cannot describe, which is not UDP
            // since Linux 6.2.
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN | Errno::EINVAL) => {
                return Ok(Polled::Idle);
            }
            received => received.or_failed("cannot watch the interface")?,
        };

        let mut time = None;
        for item in message.cmsgs().into_iter().flatten() {
            if let ControlMessageOwned::ScmTimestampns(stamp) = item {
                time = Some(socket::arrival_time(stamp, self.tai_offset));
            }
        }
        let time = time.unwrap_or_else(clock::tai);
        let ether_type = message
            .address
            .map_or(0, |from| u16::from_be(from.protocol()));
        let len = message.bytes;
        let bytes = &self.buffer[..len];

        let mut segment = None;
        let datagram = if self.framed
            && let Some((offload, frame)) = bytes.split_first_chunk()
        {
            segment = segment_size(offload);
            Datagram::from_ethernet(Gather::whole(frame))
        } else {
            Datagram::from_ether_type(ether_type, Gather::whole(bytes))
        };

        if segment.is_none() && datagram.is_none_or(|datagram| Unwrapper::may_be_tunnel(&datagram))
        {
            let link_header = if self.framed {
                OFFLOAD_HEADER + libc::ETH_HLEN as usize
            } else {
                0
            };
            let packet = bytes.get(link_header..).unwrap_or_default();
            if let Some((inner, time)) = self.unwrapper.open(ether_type, packet, time) {
                deliver(&inner, time);
                return Ok(Polled::Packets);
            }
        }

        match (datagram, segment) {
            (Some(batch), Some(segment)) => {
                for part in batch.payload.head().chunks(segment) {
                    let payload = Gather::whole(part);
                    deliver(&Datagram { payload, ..batch }, time);
                }
            }
            (Some(datagram), None) => deliver(&datagram, time),
            (None, _) => {
                let payload = bytes.get(OFFLOAD_HEADER + libc::ETH_HLEN as usize..);
                let payload = payload.unwrap_or_default();
                self.fillers += u64::from(self.framed && is_filler(ether_type, payload));
            }
        }
        Ok(Polled::Packets)
    }
}
