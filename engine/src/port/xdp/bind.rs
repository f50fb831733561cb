//! Making the shared memory and binding sockets to it, in the best mode that the driver and kernel grant.

use super::{PAGE, explain};
use crate::host::{Link, clock};
use crate::media::{MILLISECOND, PageKind};
use crate::{Context, Result, fail};
use std::os::fd::{AsRawFd, RawFd};
use std::{io, num::NonZeroU32};
use xsk_rs::config::{BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

/// Every count but `queues` is a power of two.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub queues: u32,
    pub buffer_bytes: usize,
    pub buffers: usize,
    pub receive_ring: usize,
    pub send_ring: usize,
    /// Some packets will be larger than one buffer.
    pub multi_buffer: bool,
}

pub struct Queue {
    pub send: TxQueue,
    pub completed: CompQueue,
    pub receive: RxQueue,
    pub fill: FillQueue,
}

impl Queue {
    pub fn fd(&self) -> RawFd {
        self.send.fd().as_raw_fd()
    }
}

pub struct Sockets {
    pub queues: Vec<Queue>,
    pub umem: Umem,
    /// The buffers that are neither with the kernel nor being filled.
    pub free: Vec<FrameDesc>,
    pub zero_copy: bool,
    pub multi_buffer: bool,
    pub pages: PageKind,
}

/// The operating system's error under one of xsk-rs's.
fn cause(error: impl std::error::Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}

impl Sockets {
    pub fn bind(link: &Link, shape: Shape) -> Result<Self> {
        let interface: Interface = link.name.parse().or_failed("cannot name the interface")?;
        // Multi-buffer came with Linux 6.6. Before that, a packet gets one whole page.
        let single = Shape {
            multi_buffer: false,
            buffer_bytes: PAGE,
            buffers: shape.buffers * shape.buffer_bytes / PAGE,
            ..shape
        };
        let attempts = [(BindFlags::XDP_ZEROCOPY, shape), (BindFlags::XDP_COPY, shape), (BindFlags::XDP_COPY, single)];
        let mut last = io::Error::other("no attempt");
        for (mode, shape) in attempts {
            match Self::bind_as(&interface, mode, shape) {
                Ok(sockets) => return Ok(sockets),
                Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                    fail!("another process has an AF_XDP socket on {}", link.name)
                }
                Err(error) => last = error,
            }
        }
        Err(explain("bind a socket", &last))
    }

    fn bind_as(interface: &Interface, mode: BindFlags, shape: Shape) -> io::Result<Self> {
        let ring = |size: usize| QueueSize::new(size as u32).map_err(cause);
        let memory = UmemConfig::builder()
            .frame_size(FrameSize::new(shape.buffer_bytes as u32).map_err(cause)?)
            .fill_queue_size(ring(shape.receive_ring)?)
            .comp_queue_size(ring(shape.send_ring)?)
            .build()
            .map_err(cause)?;
        let count = NonZeroU32::new(shape.buffers as u32).unwrap_or(NonZeroU32::MIN);
        let ((umem, free), pages) = match Umem::new(memory, count, true) {
            Ok(made) => (made, PageKind::Huge),
            Err(_) => (Umem::new(memory, count, false).map_err(cause)?, PageKind::Ordinary),
        };
        let scatter = if shape.multi_buffer { BindFlags::XDP_USE_SG } else { BindFlags::empty() };
        let config = SocketConfig::builder()
            .rx_queue_size(ring(shape.receive_ring)?)
            .tx_queue_size(ring(shape.send_ring)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | scatter | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let mut queues = Vec::new();
        for id in 0..shape.queues {
            match bind_queue(config, &umem, interface, id) {
                // A driver may use fewer queues than it has made.
                Err(error) if id > 0 && error.raw_os_error() == Some(libc::EINVAL) => break,
                queue => queues.push(queue?),
            }
        }
        let zero_copy = is_zero_copy(queues[0].fd());
        Ok(Self { queues, umem, free, zero_copy, multi_buffer: shape.multi_buffer, pages })
    }

    /// Gives the kernel up to `count` free buffers to receive into on one queue.
    #[inline]
    pub fn stock(&mut self, queue: usize, count: usize) {
        let fill = &mut self.queues[queue].fill;
        let count = count.min(self.free.len());
        let kept = self.free.len() - count.min(fill.nb_free(count as u32) as usize);
        // SAFETY: the buffers belong to this memory, and leave the free list as the kernel gets them.
        let given = unsafe { fill.produce(&self.free[kept..]) };
        self.free.truncate(self.free.len() - given);
    }
}

fn bind_queue(config: SocketConfig, umem: &Umem, interface: &Interface, id: u32) -> io::Result<Queue> {
    // The kernel frees a queue some time after its last socket is closed.
    let mut waits = 0..100;
    loop {
        // SAFETY: libxdp is told to load no program, so sharing the memory between sockets frees none twice.
        match unsafe { Socket::new(config, umem, interface, id) }.map_err(cause) {
            Ok((send, receive, Some((fill, completed)))) => return Ok(Queue { send, completed, receive, fill }),
            Ok(_) => return Err(io::Error::from_raw_os_error(libc::EBUSY)),
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) && waits.next().is_some() => {
                clock::sleep(10 * MILLISECOND)
            }
            Err(error) => return Err(error),
        }
    }
}

fn is_zero_copy(socket: RawFd) -> bool {
    let (mut flags, mut len) = (0u32, size_of::<u32>() as libc::socklen_t);
    // SAFETY: the option is one 32-bit word, and `len` says so.
    let status =
        unsafe { libc::getsockopt(socket, libc::SOL_XDP, libc::XDP_OPTIONS, (&raw mut flags).cast(), &mut len) };
    status == 0 && flags & libc::XDP_OPTIONS_ZEROCOPY != 0
}
