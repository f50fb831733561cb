//! Sending through one UDP socket.

use super::window::Window;
use crate::host::{Link, Route};
use crate::port::departures::Progress;
use crate::port::envelope::Envelope;
use crate::port::info::{Backend, PortInfo};
use crate::port::ledger::{Ledger, Owner};
use crate::port::send_port::SendPort;
use arrayvec::ArrayVec;
use grainline_proto::media::TaiTime;
use grainline_proto::stream::Fit;
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::{HostAddress, Marking};
use grainline_proto::{Context, Result, refuse};
use nix::errno::Errno;
use socket2::{Domain, MsgHdr, Socket, Type};
use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

/// The most bytes, and the most datagrams, that one call can send.
const MAX_BYTES: usize = 65_000;
const MAX_SEGMENTS: usize = 64;
const SEND_BUFFER: usize = 4 << 20;

/// A sending port on one UDP socket.
///
/// It gathers packets into a batch for as long as the kernel could cut them apart again, and sends
/// the batch when it is flushed or the next packet does not fit.
pub struct UdpOut {
    info: PortInfo,
    socket: Socket,
    batch: Batch,
    /// The bytes of all the packets that have been built.
    built: u64,
    /// The kernel is given whole batches, and not one packet at a time.
    offload: bool,
    dropped: Ledger,
    /// The interface has been removed.
    gone: bool,
    /// If it is set, the port sends no faster than the receiver that made it reads.
    pub window: Option<Arc<Window>>,
}

/// One stream's packets to one address, all of one size but perhaps the last.
struct Batch {
    bytes: Vec<u8>,
    to: SocketAddrV4,
    marking: Marking,
    owner: Owner,
    /// The size of each packet.
    segment: usize,
    /// How many of the bytes hold packets, and how many of those have been sent.
    filled: usize,
    sent: usize,
}

impl Batch {
    /// Whether a packet can go after those that it has.
    #[inline]
    fn admits(&self, envelope: &Envelope, len: usize) -> bool {
        envelope.headers.destination == self.to
            && envelope.marking == self.marking
            && envelope.owner == self.owner
            && len <= self.segment
            && self.filled.is_multiple_of(self.segment)
            && self.filled + len <= MAX_BYTES.min(MAX_SEGMENTS * self.segment)
    }

    /// Gives room for a packet that it admits, or for its first.
    #[inline]
    fn push(&mut self, envelope: &Envelope, len: usize) -> &mut [u8] {
        if self.filled == 0 {
            self.to = envelope.headers.destination;
            self.marking = envelope.marking;
            self.owner = envelope.owner;
            self.segment = len;
        }
        self.filled += len;
        &mut self.bytes[self.filled - len..self.filled]
    }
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

    #[inline]
    fn push(&mut self, level: i32, kind: i32, data: &[u8]) {
        const WORD: usize = size_of::<usize>();
        let mut message = [0; Self::SPACE];
        message[..WORD].copy_from_slice(&(Self::HEADER + data.len()).to_ne_bytes());
        message[WORD..][..4].copy_from_slice(&level.to_ne_bytes());
        message[WORD + 4..][..4].copy_from_slice(&kind.to_ne_bytes());
        message[Self::HEADER..][..data.len()].copy_from_slice(data);
        self.bytes.extend(message);
    }
}

/// Refuses a marking that a UDP socket on `link` cannot give its packets.
pub fn check_marking(link: &Link, marking: Marking) -> Result<()> {
    let name = &link.name;
    if let Some(id) = marking.vlan
        && link.vlan.is_none_or(|vlan| vlan.id != id)
    {
        refuse!(
            "a UDP socket cannot tag its packets; use AF_XDP, or `iface` on a VLAN interface \
             from `ip link add link {name} name {name}.{id} type vlan id {id}`"
        );
    }
    if marking.ttl == 0 {
        refuse!("a UDP socket cannot send with a TTL of 0");
    }
    Ok(())
}

/// The IP header's byte that holds the DSCP, above the two bits of ECN.
fn type_of_service(marking: Marking) -> u8 {
    marking.dscp << 2
}

fn open_socket(route: &Route, marking: Marking) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    socket.set_multicast_ttl_v4(marking.ttl.into())?;
    socket.set_ttl_v4(marking.ttl.into())?;
    socket.set_tos_v4(type_of_service(marking).into())?;
    socket.set_send_buffer_size(SEND_BUFFER)?;

    // Linux never chooses a loopback address as a group's source, and the SDP's filter names it.
    if let Some(own) = route.link.addresses.first().filter(|own| own.is_loopback()) {
        socket.set_multicast_if_v4(own)?;
    }

    // On loopback too, so that no later address can take the packets elsewhere.
    if !route.local || !route.link.ethernet {
        socket.bind_device(Some(route.link.name.as_bytes()))?;
    }
    Ok(socket)
}

impl UdpOut {
    /// Opens a socket on the route's interface, for packets to any address.
    pub fn open(route: &Route, marking: Marking) -> Result<Self> {
        check_marking(&route.link, marking)?;
        let socket = open_socket(route, marking)
            .or_failed(format_args!("cannot send on {}", route.link.name))?;

        let info = PortInfo {
            link: Some(route.link.clone()),
            fit: Fit {
                equal_sizes: true,
                best_udp: None,
            },
            marking,
            source: HostAddress {
                mac: route.link.mac,
                ip: route.source,
            },
            ..PortInfo::of(Backend::Udp)
        };
        let batch = Batch {
            bytes: vec![0; MAX_BYTES],
            to: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0),
            marking,
            owner: Owner::default(),
            segment: 0,
            filled: 0,
            sent: 0,
        };
        Ok(Self {
            info,
            socket,
            batch,
            built: 0,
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

    /// Sends the next `len` bytes of the batch with one system call.
    fn send(&self, len: usize) -> nix::Result<()> {
        let batch = &self.batch;
        let mut control = ControlMessages::default();
        if len > batch.segment {
            // This has the kernel cut the bytes into datagrams.
            let size = batch.segment as u16;
            control.push(libc::SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
        }
        if batch.marking != self.info.marking {
            // The socket itself has the marking that it was opened with.
            let service = i32::from(type_of_service(batch.marking));
            let ttl = i32::from(batch.marking.ttl);
            control.push(libc::SOL_IP, libc::IP_TOS, &service.to_ne_bytes());
            control.push(libc::SOL_IP, libc::IP_TTL, &ttl.to_ne_bytes());
        }

        let to = batch.to.into();
        let slices = [IoSlice::new(&batch.bytes[batch.sent..][..len])];
        let message = MsgHdr::new()
            .with_addr(&to)
            .with_buffers(&slices)
            .with_control(&control.bytes);
        match self.socket.sendmsg(&message, 0) {
            Ok(_) => Ok(()),
            Err(error) => Err(Errno::from_raw(error.raw_os_error().unwrap_or(0))),
        }
    }

    /// The same within the window, if there is one. A full window is like a full socket.
    fn send_within_window(&self, len: usize) -> nix::Result<()> {
        let Some(window) = &self.window else {
            return self.send(len);
        };
        if !window.admit(len) {
            return Err(Errno::EAGAIN);
        }
        self.send(len).inspect_err(|_| window.release(len))
    }
}

impl SendPort for UdpOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn has_room(&mut self, envelope: &Envelope, len: usize) -> bool {
        self.batch.admits(envelope, len) || self.flush()
    }

    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        if !self.has_room(envelope, len) {
            return None;
        }
        self.built += len as u64;
        Some(Scatter::whole(self.batch.push(envelope, len)))
    }

    fn flush(&mut self) -> bool {
        while self.batch.sent < self.batch.filled {
            let unsent = self.batch.filled - self.batch.sent;
            let len = if self.offload {
                unsent
            } else {
                unsent.min(self.batch.segment)
            };

            match self.send_within_window(len) {
                Ok(()) => {}
                Err(Errno::EAGAIN | Errno::EINTR) => return false,
                // The interface cannot segment for us.
                Err(Errno::EIO | Errno::EINVAL) if self.offload => {
                    self.offload = false;
                    continue;
                }
                Err(errno) => {
                    self.gone |= matches!(errno, Errno::ENODEV | Errno::ENXIO);
                    let packets = len.div_ceil(self.batch.segment);
                    self.dropped.record(self.batch.owner, packets as u64);
                }
            }
            self.batch.sent += len;
        }

        self.batch.filled = 0;
        self.batch.sent = 0;
        true
    }

    fn progress(&mut self) -> Progress {
        let held = self.batch.filled - self.batch.sent;
        Progress {
            built: self.built,
            departed: self.built - held as u64,
        }
    }

    fn dropped(&self) -> Option<&Ledger> {
        Some(&self.dropped)
    }

    fn is_alive(&mut self) -> bool {
        !self.gone
    }
}
