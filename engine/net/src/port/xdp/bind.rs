//! Making the shared memory and binding sockets to it, in the best mode that the driver and kernel grant.

use super::device::Device;
use super::{HEADROOM, PAGE, explain};
use crate::host::clock;
use grainline_proto::media::{PageKind, TimeSpan};
use grainline_proto::{Context, Result, fail};
use std::os::fd::{AsRawFd, RawFd};
use std::{io, num::NonZeroU32, ops::Range};
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

/// Buffers for sending, and the size of that ring.
pub const SEND_RING: usize = 1024;

#[derive(Debug, Clone)]
pub struct Shape {
    pub queues: Range<u32>,
    pub buffer_bytes: usize,
    /// For receiving, over all queues. A power of two.
    pub buffers: usize,
    /// Some packets will be larger than one buffer.
    pub multi_buffer: bool,
}

/// What the kernel gave us.
#[derive(Debug, Clone, Copy)]
pub struct Granted {
    pub zero_copy: bool,
    pub multi_buffer: bool,
    pub pages: PageKind,
    /// The packet bytes that one buffer holds.
    pub room: usize,
}

pub struct Queue {
    pub id: u32,
    pub receive: RxQueue,
    pub fill: FillQueue,
}

/// The receiving halves of the sockets.
pub struct Receiving {
    pub queues: Vec<Queue>,
    pub umem: Umem,
    /// The buffers that are neither with the kernel nor being read.
    pub free: Vec<FrameDesc>,
}

/// The sending half of the first socket, with buffers of its own.
pub struct Sending {
    pub ring: TxQueue,
    pub completed: CompQueue,
    pub umem: Umem,
    pub free: Vec<FrameDesc>,
    pub granted: Granted,
}

/// The operating system's error under one of xsk-rs's.
fn cause(error: impl std::error::Error) -> io::Error {
    let code = error
        .source()
        .and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(
        || io::Error::other(error.to_string()),
        io::Error::from_raw_os_error,
    )
}

pub fn bind(device: &Device, shape: Shape) -> Result<(Receiving, Sending)> {
    let name = &device.link.name;
    let interface: Interface = name.parse().or_failed("cannot name the interface")?;
    let single = Shape {
        multi_buffer: false,
        buffer_bytes: PAGE,
        buffers: shape.buffers * shape.buffer_bytes / PAGE,
        ..shape.clone()
    };
    // Multi-buffer came with Linux 6.6. Before that, a packet gets one whole page.
    let attempts = [
        (BindFlags::XDP_ZEROCOPY, &shape),
        (BindFlags::XDP_COPY, &shape),
        (BindFlags::XDP_COPY, &single),
    ];
    let mut last = io::Error::other("no attempt");
    for (mode, shape) in attempts {
        match bind_as(&interface, mode, shape, device.is_ours) {
            Ok(bound) => {
                if !bound.1.granted.zero_copy
                    && grainline_bpf::offers_zero_copy(device.link.index) == Some(true)
                {
                    let hint = if shape.multi_buffer {
                        "; most drivers have it only for an MTU of 1500"
                    } else {
                        ""
                    };
                    log::warn!("{name} refused zero-copy ({last}), so packets are copied{hint}");
                }
                return Ok(bound);
            }
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                fail!(
                    "another {} owns the AF_XDP port of {name}",
                    if device.is_ours {
                        "socket"
                    } else {
                        "Grainline process"
                    }
                )
            }
            Err(error) => last = error,
        }
    }
    Err(explain("bind a socket", &last))
}

fn bind_as(
    interface: &Interface,
    mode: BindFlags,
    shape: &Shape,
    patient: bool,
) -> io::Result<(Receiving, Sending)> {
    let ring = |size: usize| QueueSize::new(size as u32).map_err(cause);
    let memory = UmemConfig::builder()
        .frame_size(FrameSize::new(shape.buffer_bytes as u32).map_err(cause)?)
        .fill_queue_size(ring(shape.buffers)?)
        .comp_queue_size(ring(SEND_RING)?)
        .build()
        .map_err(cause)?;
    let count = NonZeroU32::new((shape.buffers + SEND_RING) as u32).unwrap_or(NonZeroU32::MIN);
    let ((umem, mut free), pages) = match Umem::new(memory, count, true) {
        Ok(made) => (made, PageKind::Huge),
        Err(_) => (
            Umem::new(memory, count, false).map_err(cause)?,
            PageKind::Ordinary,
        ),
    };
    let scatter = if shape.multi_buffer {
        BindFlags::XDP_USE_SG
    } else {
        BindFlags::empty()
    };
    let config = SocketConfig::builder()
        .rx_queue_size(ring(shape.buffers)?)
        .tx_queue_size(ring(SEND_RING)?)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(mode | scatter | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    let (first, ring, completed) =
        bind_queue(config, &umem, interface, shape.queues.start, patient)?;
    let mut queues = vec![first];
    for id in shape.queues.clone().skip(1) {
        match bind_queue(config, &umem, interface, id, patient) {
            // A driver may use fewer queues than it has made.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => break,
            bound => queues.push(bound?.0),
        }
    }
    let zero_copy = is_zero_copy(ring.fd().as_raw_fd());
    let granted = Granted {
        zero_copy,
        multi_buffer: shape.multi_buffer,
        pages,
        room: shape.buffer_bytes - HEADROOM,
    };
    let sending = Sending {
        ring,
        completed,
        umem: umem.clone(),
        free: free.split_off(shape.buffers),
        granted,
    };
    Ok((Receiving { queues, umem, free }, sending))
}

impl Receiving {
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

impl Queue {
    pub fn fd(&self) -> RawFd {
        self.receive.fd().as_raw_fd()
    }

    /// Has the driver look at the fill ring. With busy polling, this is also what runs it.
    pub fn wake(&self) {
        // SAFETY: an empty read has no pointer to follow.
        unsafe { libc::recv(self.fd(), std::ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    }

    /// Returns whether the kernel agreed.
    pub fn prefer_busy_polling(&self, batch: usize) -> bool {
        [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, 20),
            (libc::SO_BUSY_POLL_BUDGET, batch as i32),
        ]
        .into_iter()
        .all(|(name, value)| {
            // SAFETY: each option is one `int`.
            unsafe {
                libc::setsockopt(
                    self.fd(),
                    libc::SOL_SOCKET,
                    name,
                    (&raw const value).cast(),
                    4,
                ) == 0
            }
        })
    }
}

fn bind_queue(
    config: SocketConfig,
    umem: &Umem,
    interface: &Interface,
    id: u32,
    patient: bool,
) -> io::Result<(Queue, TxQueue, CompQueue)> {
    // The kernel frees a queue some time after its last socket is closed.
    let mut waits = 0..if patient { 500 } else { 0 };
    loop {
        // SAFETY: libxdp is told to load no program, so sharing the memory between sockets frees none twice.
        match unsafe { Socket::new(config, umem, interface, id) }.map_err(cause) {
            Ok((send, receive, Some((fill, completed)))) => {
                return Ok((Queue { id, receive, fill }, send, completed));
            }
            Ok(_) => return Err(io::Error::from_raw_os_error(libc::EBUSY)),
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) && waits.next().is_some() => {
                clock::sleep(TimeSpan::from_millis(10))
            }
            Err(error) => return Err(error),
        }
    }
}

/// One of a socket's options, as 64-bit words.
fn option<const WORDS: usize>(socket: RawFd, name: i32) -> [u64; WORDS] {
    let (mut words, mut len) = ([0u64; WORDS], (8 * WORDS) as libc::socklen_t);
    // SAFETY: `len` is the buffer's size. On failure it stays zero.
    unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_XDP,
            name,
            words.as_mut_ptr().cast(),
            &mut len,
        )
    };
    words
}

fn is_zero_copy(socket: RawFd) -> bool {
    option::<1>(socket, libc::XDP_OPTIONS)[0] & u64::from(libc::XDP_OPTIONS_ZEROCOPY) != 0
}

/// Packets that found no buffer, or no room in the ring.
pub fn overflows(socket: RawFd) -> u64 {
    let [dropped, _, _, ring_full, ..] = option::<6>(socket, libc::XDP_STATISTICS);
    dropped + ring_full
}
