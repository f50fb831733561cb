//! Ordinary UDP sockets, which need no privilege. Segmentation offload moves many packets a call each way.

use super::{
    Backend, Envelope, Ledger, Owner, Polled, PortDrops, PortInfo, ReceivePort, SendPort, socket,
};
use crate::host::{Link, Route, clock};
use arrayvec::ArrayVec;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::Fit;
use grainline_proto::wire::sdp::Path;
use grainline_proto::wire::udp::{Datagram, HostAddress, Marking};
use grainline_proto::wire::{Gather, Scatter};
use grainline_proto::{Context, Result, refuse};
use nix::errno::Errno;
use nix::sys::socket::{self as sys, ControlMessageOwned, MsgFlags, SockaddrIn, sockopt};
use socket2::{Domain, MsgHdr, Socket, Type};
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most that one call can send.
const MAX_BYTES: usize = 65_000;
const MAX_SEGMENTS: usize = 64;
/// Asked of the kernel, which doubles it. That rides out 20 ms of UHD.
const RECEIVE_BUFFER: usize = 32 << 20;

/// Holds a sender back so that it cannot overrun the socket of a receiver in the same process.
pub struct Window {
    limit: usize,
    in_flight: AtomicUsize,
}

pub struct UdpOut {
    info: PortInfo,
    socket: Socket,
    /// Packets to one address, all of one size but perhaps the last.
    batch: Vec<u8>,
    to: SocketAddrV4,
    marking: Marking,
    owner: Owner,
    segment: usize,
    filled: usize,
    sent: usize,
    offload: bool,
    dropped: Ledger,
    gone: bool,
    pub window: Option<Arc<Window>>,
}

/// Refuses a marking that a UDP socket on `link` cannot give its packets.
pub(super) fn check_marking(link: &Link, marking: Marking) -> Result<()> {
    let name = &link.name;
    if let Some(id) = marking.vlan
        && link.vlan.is_none_or(|vlan| vlan.id != id)
    {
        refuse!(
            "a UDP socket cannot tag its packets; use AF_XDP, or --iface on a VLAN interface \
             from `ip link add link {name} name {name}.{id} type vlan id {id}`"
        );
    }
    if marking.ttl == 0 {
        refuse!("a UDP socket cannot send with a TTL of 0");
    }
    Ok(())
}

/// The control messages of one `sendmsg`, each laid out as a `cmsghdr` and its data.
#[derive(Default)]
struct ControlMessages {
    bytes: ArrayVec<u8, { 3 * Self::SPACE }>,
}

impl ControlMessages {
    /// A header has the message's length, level and type.
    const HEADER: usize = size_of::<usize>() + 2 * size_of::<i32>();
    /// What a message takes, with data of up to an `int` and its padding.
    const SPACE: usize = Self::HEADER + size_of::<usize>();

    fn push(&mut self, level: i32, kind: i32, data: &[u8]) {
        let mut message = [0; Self::SPACE];
        let len = Self::HEADER + data.len();
        let mut rest = &mut message[..];
        for field in [
            &len.to_ne_bytes()[..],
            &level.to_ne_bytes(),
            &kind.to_ne_bytes(),
            data,
        ] {
            let (place, after) = rest.split_at_mut(field.len());
            place.copy_from_slice(field);
            rest = after;
        }
        self.bytes.extend(message);
    }
}

impl UdpOut {
    pub fn open(route: &Route, marking: Marking) -> Result<Self> {
        let name = &route.link.name;
        check_marking(&route.link, marking)?;
        let open = || -> io::Result<Socket> {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
            socket.set_multicast_ttl_v4(marking.ttl.into())?;
            socket.set_ttl_v4(marking.ttl.into())?;
            socket.set_tos_v4(u32::from(marking.dscp) << 2)?;
            socket.set_send_buffer_size(4 << 20)?;
            // On loopback too, so that no later address can take the packets elsewhere.
            if !route.local || !route.link.ethernet {
                socket.bind_device(Some(name.as_bytes()))?;
            }
            Ok(socket)
        };
        let socket = open().or_failed(format_args!("cannot send on {name}"))?;
        let (link, fit) = (
            Some(route.link.clone()),
            Fit {
                equal_sizes: true,
                best_udp: None,
            },
        );
        let info = PortInfo {
            link,
            fit,
            marking,
            source: HostAddress {
                mac: route.link.mac,
                ip: route.source,
            },
            ..PortInfo::of(Backend::Udp)
        };
        let (batch, to) = (
            vec![0; MAX_BYTES],
            SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0),
        );
        Ok(Self {
            info,
            socket,
            batch,
            to,
            marking,
            owner: Owner::default(),
            segment: 0,
            filled: 0,
            sent: 0,
            offload: true,
            dropped: Ledger::default(),
            gone: false,
            window: None,
        })
    }

    /// Has each packet cross the link by itself, which veth and loopback otherwise spare it.
    pub fn singly(self) -> Self {
        Self {
            offload: false,
            ..self
        }
    }

    fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut control = ControlMessages::default();
        if bytes.len() > self.segment {
            // This has the kernel cut the bytes into datagrams.
            let size = self.segment as u16;
            control.push(libc::SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
        }
        if self.marking != self.info.marking {
            // The socket has the marking that it was opened with.
            let type_of_service = i32::from(self.marking.dscp << 2);
            let ttl = i32::from(self.marking.ttl);
            control.push(libc::SOL_IP, libc::IP_TOS, &type_of_service.to_ne_bytes());
            control.push(libc::SOL_IP, libc::IP_TTL, &ttl.to_ne_bytes());
        }

        let to = self.to.into();
        let slices = [IoSlice::new(bytes)];
        self.socket.sendmsg(
            &MsgHdr::new()
                .with_addr(&to)
                .with_buffers(&slices)
                .with_control(&control.bytes),
            0,
        )
    }
}

impl SendPort for UdpOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn has_room(&mut self, envelope: &Envelope, len: usize) -> bool {
        let joins = envelope.headers.destination == self.to
            && envelope.marking == self.marking
            && envelope.owner == self.owner
            && len <= self.segment
            && self.filled.is_multiple_of(self.segment)
            && self.filled + len <= MAX_BYTES.min(MAX_SEGMENTS * self.segment);
        joins || self.flush()
    }

    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        self.has_room(envelope, len).then_some(())?;
        if self.filled == 0 {
            self.to = envelope.headers.destination;
            self.marking = envelope.marking;
            self.owner = envelope.owner;
            self.segment = len;
        }
        self.filled += len;
        Some(Scatter::whole(
            &mut self.batch[self.filled - len..self.filled],
        ))
    }

    fn flush(&mut self) -> bool {
        while self.sent < self.filled {
            if self
                .window
                .as_ref()
                .is_some_and(|window| window.in_flight.load(Relaxed) > window.limit)
            {
                return false;
            }
            let end = if self.offload {
                self.filled
            } else {
                self.filled.min(self.sent + self.segment)
            };
            let (bytes, window) = (&self.batch[self.sent..end], self.window.as_ref());
            window.inspect(|window| _ = window.in_flight.fetch_add(bytes.len(), Relaxed));
            if let Err(error) = self.send(bytes) {
                window.inspect(|window| _ = window.in_flight.fetch_sub(bytes.len(), Relaxed));
                match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
                    Errno::EAGAIN | Errno::EINTR => return false,
                    // The interface cannot segment for us.
                    Errno::EIO | Errno::EINVAL if self.offload => {
                        self.offload = false;
                        continue;
                    }
                    errno => {
                        self.gone |= matches!(errno, Errno::ENODEV | Errno::ENXIO);
                        let packets = bytes.len().div_ceil(self.segment);
                        self.dropped.record(self.owner, packets as u64);
                    }
                }
            }
            self.sent = end;
        }
        (self.filled, self.sent) = (0, 0);
        true
    }

    fn dropped(&self) -> Option<&Ledger> {
        Some(&self.dropped)
    }

    fn is_alive(&mut self) -> bool {
        !self.gone
    }
}

struct Incoming {
    socket: Socket,
    destination: SocketAddrV4,
}

pub struct UdpIn {
    info: PortInfo,
    flows: Vec<Incoming>,
    buffer: Vec<u8>,
    control: Vec<u8>,
    /// The smallest receive buffer that the kernel gave us.
    granted: usize,
    bit_rate: f64,
    nap: TimeSpan,
    tai_offset: TimeSpan,
    window: Option<Arc<Window>>,
}

impl UdpIn {
    /// `bit_rate` is that of the video, if any.
    pub fn open(paths: &[&Path], bit_rate: f64, link: Option<&Link>) -> Result<Self> {
        let (mut flows, mut granted) = (Vec::<Incoming>::new(), usize::MAX);
        for path in paths {
            let join =
                |socket: &Socket| link.map_or(Ok(()), |link| socket::join(socket, path, link));
            if let Some(flow) = flows
                .iter()
                .find(|flow| flow.destination == path.destination)
            {
                join(&flow.socket)?;
                continue;
            }
            let (socket, doing) = (
                socket::bind(path.destination, link, true)?,
                format!("cannot set up the socket for {}", path.destination),
            );
            join(&socket)?;
            if sys::setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
                socket
                    .set_recv_buffer_size(RECEIVE_BUFFER)
                    .or_failed(&doing)?;
            }
            granted = granted.min(socket.recv_buffer_size().or_failed(&doing)?);
            // Without it packets merely come one at a time.
            _ = sys::setsockopt(&socket, sockopt::UdpGroSegment, &true);
            sys::setsockopt(&socket, sockopt::ReceiveTimestampns, &true).or_failed(&doing)?;
            let bound = socket
                .local_addr()
                .ok()
                .and_then(|address| address.as_socket_ipv4());
            flows.push(Incoming {
                socket,
                destination: bound.unwrap_or(path.destination),
            });
        }
        let info = PortInfo {
            link: link.cloned(),
            ..PortInfo::of(Backend::Udp)
        };
        let (buffer, control) = (vec![0; 1 << 16], vec![0; 256]);
        // The kernel refills a page as soon as it has been read. For a sender on this machine that halves the speed
        // while the page is still in our cache, so a heavy stream is left to pile up a little.
        let nap = if bit_rate > 6e9 && granted >= RECEIVE_BUFFER {
            TimeSpan::from_millis(4)
        } else {
            TimeSpan::from_micros(100)
        };
        Ok(Self {
            info,
            flows,
            buffer,
            control,
            granted,
            bit_rate,
            nap,
            tai_offset: clock::tai_offset(),
            window: None,
        })
    }

    /// Has the kernel hand over, stamp and drop each packet by itself.
    pub fn singly(self) -> Self {
        self.flows
            .iter()
            .for_each(|flow| _ = sys::setsockopt(&flow.socket, sockopt::UdpGroSegment, &false));
        self
    }

    /// What to tell the user if the socket's buffer holds less than 20 ms of the stream.
    pub fn shortfall(&self) -> Option<String> {
        let milliseconds = self.granted as f64 / 2.0 / (self.bit_rate / 8.0) * 1000.0;
        (self.granted < 2 * RECEIVE_BUFFER && milliseconds < 20.0).then(|| {
            format!(
                "the socket's buffer holds {milliseconds:.1} ms of this stream, and needs 20 ms to lose nothing; \
                 raise it with `sudo sysctl net.core.rmem_max={RECEIVE_BUFFER}`"
            )
        })
    }

    /// The port that the first flow is bound to, for when the kernel was left to choose it.
    pub fn local_port(&self) -> Option<u16> {
        Some(self.flows.first()?.destination.port())
    }

    /// A window for the one sender that feeds this port.
    pub fn window(&mut self) -> Arc<Window> {
        self.window
            .insert(Arc::new(Window {
                limit: self.granted / 4,
                in_flight: AtomicUsize::new(0),
            }))
            .clone()
    }

    /// Returns false if nothing was waiting.
    fn read(&mut self, index: usize, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<bool> {
        let (flow, mut slices) = (&mut self.flows[index], [IoSliceMut::new(&mut self.buffer)]);
        let control = Some(&mut self.control[..]);
        let message = match sys::recvmsg::<SockaddrIn>(
            flow.socket.as_raw_fd(),
            &mut slices,
            control,
            MsgFlags::empty(),
        ) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(false),
            received => {
                received.or_failed(format_args!("cannot receive on {}", flow.destination))?
            }
        };
        let (len, source) = (
            message.bytes,
            message
                .address
                .map_or(Ipv4Addr::UNSPECIFIED, |from| from.ip()),
        );
        let (mut segment, mut time) = (len, None);
        for item in message.cmsgs().into_iter().flatten() {
            match item {
                ControlMessageOwned::UdpGroSegments(size) => segment = size as usize,
                ControlMessageOwned::ScmTimestampns(at) => {
                    time = Some(
                        TaiTime::from_nanos(at.tv_nsec())
                            + TimeSpan::from_secs(at.tv_sec())
                            + self.tai_offset,
                    )
                }
                _ => {}
            }
        }
        let (time, destination) = (time.unwrap_or_else(clock::tai), flow.destination);
        for payload in self.buffer[..len].chunks(segment.max(1)) {
            deliver(
                &Datagram {
                    source,
                    destination,
                    payload: Gather::whole(payload),
                    missing: 0,
                },
                time,
            );
        }
        if let Some(window) = &self.window {
            _ = window
                .in_flight
                .fetch_update(Relaxed, Relaxed, |bytes| Some(bytes.saturating_sub(len)));
        }
        Ok(true)
    }
}

impl ReceivePort for UdpIn {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        let mut polled = Polled::Idle;
        // Video last, so that a frame's sound and data are in before it ends.
        for index in (0..self.flows.len()).rev() {
            for _ in 0..16 {
                if !self.read(index, deliver)? {
                    break;
                }
                polled = Polled::Packets;
            }
        }
        Ok(polled)
    }

    fn nap(&self) -> TimeSpan {
        self.nap
    }

    fn drops(&self) -> PortDrops {
        PortDrops {
            overflow: self
                .flows
                .iter()
                .map(|flow| socket::overflows(&flow.socket))
                .sum(),
            ..PortDrops::default()
        }
    }
}
