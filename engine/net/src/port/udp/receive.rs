//! Receiving a stream's flows, each through a UDP socket of its own.

use super::window::Window;
use crate::host::{Link, clock};
use crate::port::info::{Backend, PortInfo};
use crate::port::receive_port::{Polled, PortDrops, ReceivePort, USUAL_NAP};
use crate::port::socket::{self, BoundSocket, Sharing};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::Gather;
use grainline_proto::wire::sdp::Path;
use grainline_proto::wire::udp::Datagram;
use grainline_proto::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{self as sys, ControlMessageOwned, MsgFlags, SockaddrIn, sockopt};
use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::sync::Arc;

/// Asked of the kernel, which doubles it for its own overheads. That rides out 20 ms of UHD.
const RECEIVE_BUFFER: usize = 32 << 20;
/// Room for the largest batch of datagrams.
const READ_BYTES: usize = 1 << 16;
const CONTROL_BYTES: usize = 256;
/// The most reads of one socket in one poll, so that a busy flow cannot starve the others.
const READS_PER_POLL: usize = 16;

/// The kernel refills a page as soon as it has been read. For a sender on this machine that halves
/// the speed while the page is still in our cache. So a stream above this many bits a second is
/// left to pile up for [`HEAVY_NAP`], if the buffer allows.
const HEAVY_BIT_RATE: f64 = 6e9;
const HEAVY_NAP: TimeSpan = TimeSpan::from_millis(4);

/// The socket of one destination.
pub struct FlowSocket {
    socket: BoundSocket,
    /// What it was opened for: one path, or two that share their destination.
    paths: Vec<Path>,
    /// The address that it is bound to.
    destination: SocketAddrV4,
    /// The size of its receive buffer, as the kernel reports it.
    granted: usize,
}

impl FlowSocket {
    fn open(destination: SocketAddrV4, paths: Vec<Path>, link: Option<&Link>) -> Result<Self> {
        let mut socket = socket::bind(destination, link, Sharing::Shared)?;
        if let Some(link) = link {
            for path in &paths {
                socket.join(path, link)?;
            }
        }

        let doing = format!("cannot set up the socket for {destination}");
        socket::request_receive_buffer(&socket, RECEIVE_BUFFER).or_failed(&doing)?;
        let granted = socket.recv_buffer_size().or_failed(&doing)?;
        // Without it packets merely come one at a time.
        _ = sys::setsockopt(&*socket, sockopt::UdpGroSegment, &true);
        sys::setsockopt(&*socket, sockopt::ReceiveTimestampns, &true).or_failed(&doing)?;

        // The kernel chooses the port if it was given as 0.
        let bound = socket
            .local_addr()
            .ok()
            .and_then(|address| address.as_socket_ipv4());
        Ok(Self {
            socket,
            paths,
            destination: bound.unwrap_or(destination),
            granted,
        })
    }

    /// Whether it brings just these paths to `destination`. A group's sources are part of its
    /// membership, so other sources take another socket.
    fn serves(&self, destination: SocketAddrV4, paths: &[Path]) -> bool {
        self.destination == destination && (!destination.ip().is_multicast() || self.paths == paths)
    }

    /// What it has lost since it was opened.
    pub fn drops(&self) -> PortDrops {
        PortDrops {
            overflow: socket::overflows(&self.socket),
            ..PortDrops::default()
        }
    }
}

/// A receiving port of UDP sockets, one for each destination.
pub struct UdpIn {
    info: PortInfo,
    flows: Vec<Arc<FlowSocket>>,
    buffer: Vec<u8>,
    control: Vec<u8>,
    /// The smallest receive buffer that the kernel gave us.
    granted: usize,
    bit_rate: f64,
    tai_offset: TimeSpan,
    window: Option<Arc<Window>>,
}

impl UdpIn {
    /// Binds each path's destination, and joins its group on `link`.
    ///
    /// `bit_rate` is that of the video, or 0 if there is none.
    pub fn open(paths: &[&Path], bit_rate: f64, link: Option<&Link>) -> Result<Self> {
        Self::sharing(&[], paths, bit_rate, link)
    }

    /// Like [`UdpIn::open`], but it shares those of an earlier port's sockets that serve a path.
    pub(in crate::port) fn sharing(
        earlier: &[Arc<FlowSocket>],
        paths: &[&Path],
        bit_rate: f64,
        link: Option<&Link>,
    ) -> Result<Self> {
        let mut flows = Vec::new();
        for (index, path) in paths.iter().enumerate() {
            let destination = path.destination;
            let goes_there = |other: &&Path| other.destination == destination;
            if paths[..index].iter().any(goes_there) {
                continue;
            }

            let paths: Vec<Path> = paths.iter().copied().filter(goes_there).cloned().collect();
            let shared = earlier.iter().find(|flow| flow.serves(destination, &paths));
            flows.push(match shared {
                Some(flow) => flow.clone(),
                None => Arc::new(FlowSocket::open(destination, paths, link)?),
            });
        }

        Ok(Self {
            info: PortInfo {
                link: link.cloned(),
                ..PortInfo::of(Backend::Udp)
            },
            granted: flows
                .iter()
                .map(|flow| flow.granted)
                .min()
                .unwrap_or(usize::MAX),
            flows,
            buffer: vec![0; READ_BYTES],
            control: vec![0; CONTROL_BYTES],
            bit_rate,
            tai_offset: clock::tai_offset(),
            window: None,
        })
    }

    /// Its sockets, for a later port to share.
    pub(in crate::port) fn sockets(&self) -> Vec<Arc<FlowSocket>> {
        self.flows.clone()
    }

    /// Has the kernel hand over, stamp and drop each packet by itself.
    pub fn singly(self) -> Self {
        for flow in &self.flows {
            _ = sys::setsockopt(&*flow.socket, sockopt::UdpGroSegment, &false);
        }
        self
    }

    /// What to tell the user if the socket's buffer holds less than 20 ms of the stream.
    pub fn shortfall(&self) -> Option<String> {
        let usable_bytes = self.granted as f64 / 2.0;
        let milliseconds = usable_bytes / (self.bit_rate / 8.0) * 1000.0;

        if self.granted < 2 * RECEIVE_BUFFER && milliseconds < 20.0 {
            Some(format!(
                "the socket's buffer holds {milliseconds:.1} ms of this stream, and needs 20 ms to \
                 lose nothing; raise it with `sudo sysctl net.core.rmem_max={RECEIVE_BUFFER}`"
            ))
        } else {
            None
        }
    }

    /// The UDP port that the first flow is bound to, for when the kernel was left to choose it.
    pub fn local_port(&self) -> Option<u16> {
        Some(self.flows.first()?.destination.port())
    }

    /// Makes a window for the one sender that feeds this port.
    pub fn window(&mut self) -> Arc<Window> {
        // Half of what the buffer can hold.
        let window = Arc::new(Window::new(self.granted / 4));
        self.window = Some(window.clone());
        window
    }

    /// Reads one batch of datagrams from a flow's socket. Returns false if nothing was waiting.
    fn read(&mut self, index: usize, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<bool> {
        let flow = &self.flows[index];
        let mut slices = [IoSliceMut::new(&mut self.buffer)];
        let message = match sys::recvmsg::<SockaddrIn>(
            flow.socket.as_raw_fd(),
            &mut slices,
            Some(&mut self.control),
            MsgFlags::empty(),
        ) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(false),
            received => {
                received.or_failed(format_args!("cannot receive on {}", flow.destination))?
            }
        };

        let len = message.bytes;
        let source = message
            .address
            .map_or(Ipv4Addr::UNSPECIFIED, |from| from.ip());
        let mut segment = len;
        let mut time = None;
        for item in message.cmsgs().into_iter().flatten() {
            match item {
                ControlMessageOwned::UdpGroSegments(size) => segment = size as usize,
                ControlMessageOwned::ScmTimestampns(stamp) => {
                    time = Some(socket::arrival_time(stamp, self.tai_offset));
                }
                _ => {}
            }
        }

        // A batch has one stamp, which all its datagrams share.
        let time = time.unwrap_or_else(clock::tai);
        for payload in self.buffer[..len].chunks(segment.max(1)) {
            let datagram = Datagram {
                source,
                destination: flow.destination,
                payload: Gather::whole(payload),
                missing: 0,
            };
            deliver(&datagram, time);
        }

        if let Some(window) = &self.window {
            window.release(len);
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
        // Video last, so that a frame's audio and ancillary data are in before it ends.
        for index in (0..self.flows.len()).rev() {
            for _ in 0..READS_PER_POLL {
                if !self.read(index, deliver)? {
                    break;
                }
                polled = Polled::Packets;
            }
        }
        Ok(polled)
    }

    fn nap(&self) -> TimeSpan {
        if self.bit_rate > HEAVY_BIT_RATE && self.granted >= RECEIVE_BUFFER {
            HEAVY_NAP
        } else {
            USUAL_NAP
        }
    }

    fn drops(&self) -> PortDrops {
        self.flows.iter().map(|flow| flow.drops()).sum()
    }
}
