//! Making the shared memory and binding sockets to it, in the best mode that the driver and the
//! kernel grant.

use super::explain::explain;
use super::nic::Nic;
use super::shape::{HEADROOM, Shape};
use super::socket::{Granted, Queue, ReceivingHalf, SendingHalf, is_zero_copy};
use crate::host::{NodePreference, clock};
use grainline_proto::Result;
use grainline_proto::media::{PageKind, TimeSpan};
use std::io;
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FrameDesc, Socket, TxQueue, Umem};

/// The kernel frees a queue some time after its last socket is closed. These wait 5 s for that.
const BUSY_RETRIES: u32 = 500;
const BUSY_RETRY_INTERVAL: TimeSpan = TimeSpan::from_millis(10);
/// It also gives back a closed socket's locked memory late. These wait 1 s for that.
const MEMORY_RETRIES: u32 = 100;

/// New sockets on one memory. Their fill rings are stocked.
pub struct Bound {
    pub receiving: ReceivingHalf,
    /// In the order of their queues. They are as many as the shape asks for.
    pub sending: Vec<SendingHalf>,
}

/// Why no socket was bound.
pub struct BindError(io::Error);

impl BindError {
    /// Whether the queue has a socket already.
    pub fn is_busy(&self) -> bool {
        self.0.raw_os_error() == Some(libc::EBUSY)
    }

    /// Whether the queue is not in use. A driver may use fewer queues than it has made.
    pub fn is_unused_queue(&self) -> bool {
        self.0.raw_os_error() == Some(libc::EINVAL)
    }

    /// Whether the buffers are over the limit on locked memory.
    fn is_over_memory_limit(&self) -> bool {
        self.0.raw_os_error() == Some(libc::ENOBUFS)
    }

    /// Fails in words for the user.
    pub fn explained<T>(&self, nic: &Nic) -> Result<T> {
        if self.is_busy() {
            nic.queue_is_taken()
        } else {
            Err(explain("bind a socket", &self.0))
        }
    }

    /// The operating system's error under one of xsk-rs's.
    fn from_xsk(error: impl std::error::Error) -> Self {
        let source = error.source().and_then(|source| source.downcast_ref());
        Self(match source.and_then(io::Error::raw_os_error) {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::other(error.to_string()),
        })
    }
}

/// Binds in zero-copy if the driver can, and otherwise in copy mode.
///
/// Each mode is asked for by name, since the kernel would fall back to copying in silence.
pub fn bind(nic: &Nic, shape: &Shape) -> Result<Bound, BindError> {
    // The kernel takes the pages of the buffers and the rings while this thread binds.
    let _node = NodePreference::near(&nic.link);

    let must_copy = nic.must_copy.load(Relaxed) || !shape.tries_zero_copy;
    let refusal = if must_copy {
        BindError(io::ErrorKind::Unsupported.into())
    } else {
        let shape = shape.for_zero_copy(&nic.buffer_needs());
        match bind_in_mode(nic, BindFlags::XDP_ZEROCOPY, &shape) {
            Err(error) if !error.is_busy() => error,
            outcome => return outcome,
        }
    };

    // If the buffers fitted the limit for that attempt, they will again once it has been undone.
    let mut retries_left = if refusal.is_over_memory_limit() {
        0
    } else {
        MEMORY_RETRIES
    };
    let mut copying = bind_in_mode(nic, BindFlags::XDP_COPY, shape);
    while retries_left > 0 && copying.as_ref().is_err_and(BindError::is_over_memory_limit) {
        retries_left -= 1;
        clock::sleep(BUSY_RETRY_INTERVAL);
        copying = bind_in_mode(nic, BindFlags::XDP_COPY, shape);
    }

    let bound = match copying {
        // Multi-buffer came with Linux 6.6.
        Err(error) if !error.is_busy() => {
            bind_in_mode(nic, BindFlags::XDP_COPY, &shape.single_buffer())?
        }
        outcome => outcome?,
    };

    if !must_copy && grainline_bpf::offers_zero_copy(nic.link.index) == Some(true) {
        let hint = if nic.link.mtu > 1500 {
            "; most drivers have it only for an MTU of 1500"
        } else {
            ""
        };
        log::warn!(
            "{} refused zero-copy ({}), so packets are copied{hint}",
            nic.link.name,
            refusal.0
        );
    }
    Ok(bound)
}

fn bind_in_mode(nic: &Nic, mode: BindFlags, shape: &Shape) -> Result<Bound, BindError> {
    let Memory {
        umem,
        mut buffers,
        pages,
    } = Memory::new(shape)?;

    let config = socket_config(mode, shape)?;
    let mut sockets = Vec::new();
    for &id in &shape.queues {
        match bind_queue(nic, config, &umem, id) {
            Err(error) if error.is_unused_queue() && !sockets.is_empty() => break,
            socket => sockets.push(socket?),
        }
    }

    let granted = Granted {
        zero_copy: is_zero_copy(sockets[0].queue.fd().as_raw_fd()),
        multi_buffer: shape.multi_buffer,
        pages,
        room: shape.buffer_bytes - HEADROOM,
    };

    // Each sending half takes its buffers from the end of the memory. The rest are for receiving.
    let mut queues = Vec::new();
    let mut sending = Vec::new();
    for socket in sockets {
        if sending.len() < shape.sending_halves {
            sending.push(SendingHalf {
                queue: socket.queue.id,
                ring: socket.send,
                completed: socket.completed,
                umem: umem.clone(),
                free: buffers.split_off(buffers.len() - shape.send_ring),
                in_flight: 0,
                shared_buffer: None,
                granted,
            });
        }
        queues.push(socket.queue);
    }
    buffers.truncate(shape.buffers);

    let mut receiving = ReceivingHalf {
        queues,
        umem,
        free: buffers,
        granted,
    };
    receiving.stock_all(shape.least_per_queue);
    Ok(Bound { receiving, sending })
}

/// The memory that sockets share with the kernel, cut into buffers.
struct Memory {
    umem: Umem,
    buffers: Vec<FrameDesc>,
    pages: PageKind,
}

impl Memory {
    /// In huge pages if there are enough.
    fn new(shape: &Shape) -> Result<Self, BindError> {
        let buffer_size = FrameSize::new(shape.buffer_bytes as u32).map_err(BindError::from_xsk)?;
        let config = UmemConfig::builder()
            .frame_size(buffer_size)
            .fill_queue_size(ring_size(shape.buffers)?)
            .comp_queue_size(ring_size(shape.send_ring)?)
            .build()
            .map_err(BindError::from_xsk)?;
        let count = shape.buffers + shape.sending_halves * shape.send_ring;
        let count = NonZeroU32::new(count as u32).unwrap_or(NonZeroU32::MIN);

        let allocate = |pages| {
            let (umem, buffers) =
                Umem::new(config, count, pages == PageKind::Huge).map_err(BindError::from_xsk)?;
            Ok(Self {
                umem,
                buffers,
                pages,
            })
        };
        allocate(PageKind::Huge).or_else(|_: BindError| allocate(PageKind::Ordinary))
    }
}

fn ring_size(entries: usize) -> Result<QueueSize, BindError> {
    QueueSize::new(entries as u32).map_err(BindError::from_xsk)
}

fn socket_config(mode: BindFlags, shape: &Shape) -> Result<SocketConfig, BindError> {
    let mut flags = mode | BindFlags::XDP_USE_NEED_WAKEUP;
    if shape.multi_buffer {
        flags |= BindFlags::XDP_USE_SG;
    }
    Ok(SocketConfig::builder()
        .rx_queue_size(ring_size(shape.buffers)?)
        .tx_queue_size(ring_size(shape.send_ring)?)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(flags)
        .build())
}

/// All four rings of one socket.
struct WholeSocket {
    queue: Queue,
    send: TxQueue,
    completed: CompQueue,
}

fn bind_queue(
    nic: &Nic,
    config: SocketConfig,
    umem: &Umem,
    id: u32,
) -> Result<WholeSocket, BindError> {
    let interface: Interface = nic.link.name.parse().map_err(BindError::from_xsk)?;
    // There is no point in waiting for a queue that another process is using.
    let mut retries_left = if nic.is_ours { BUSY_RETRIES } else { 0 };

    loop {
        // SAFETY: libxdp is told to load no program, so sharing the memory between sockets frees
        // none twice.
        match unsafe { Socket::new(config, umem, &interface, id) }.map_err(BindError::from_xsk) {
            Ok((send, receive, Some((fill, completed)))) => {
                return Ok(WholeSocket {
                    queue: Queue { id, receive, fill },
                    send,
                    completed,
                });
            }
            // Without rings of its own, it would share the queue with another socket.
            Ok((_, _, None)) => return Err(BindError(io::Error::from_raw_os_error(libc::EBUSY))),
            Err(error) if error.is_busy() && retries_left > 0 => {
                retries_left -= 1;
                clock::sleep(BUSY_RETRY_INTERVAL);
            }
            Err(error) => return Err(error),
        }
    }
}
