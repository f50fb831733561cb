//! The two halves of AF_XDP sockets.
//!
//! Buffers go round through four rings. To receive, we put empty buffers in the fill ring, and the
//! kernel returns them in the receive ring. To send, we put full ones in the send ring, and the
//! kernel returns them in the completion ring. The halves have separate buffers, so two threads can
//! use them without a lock. A socket is closed when both of its halves are gone.

use super::shape::RECEIVE_BATCH;
use grainline_proto::media::PageKind;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

/// How long one read may poll the driver, in microseconds.
const BUSY_POLL_MICROS: i32 = 20;

/// What the kernel gave us.
#[derive(Debug, Clone, Copy)]
pub struct Granted {
    pub zero_copy: bool,
    /// A packet may take several buffers.
    pub multi_buffer: bool,
    /// What backs the buffers.
    pub pages: PageKind,
    /// The packet bytes that one buffer holds.
    pub room: usize,
}

/// The receiving rings of one socket.
pub struct Queue {
    /// The NIC's number for the queue.
    pub id: u32,
    pub receive: RxQueue,
    pub fill: FillQueue,
}

/// The receiving halves of sockets that share one memory.
pub struct ReceivingHalf {
    pub queues: Vec<Queue>,
    pub umem: Umem,
    /// The buffers that are neither with the kernel nor being read.
    pub free: Vec<FrameDesc>,
    pub granted: Granted,
}

/// The sending half of one socket, with buffers of its own.
pub struct SendingHalf {
    /// The NIC's number for the queue.
    pub queue: u32,
    pub ring: TxQueue,
    pub completed: CompQueue,
    pub umem: Umem,
    /// The buffers that hold no packet.
    pub free: Vec<FrameDesc>,
    /// How many buffers are in the ring or with the driver.
    pub in_flight: usize,
    /// The address of a buffer that is sent again and again, and so is never free.
    pub shared_buffer: Option<usize>,
    pub granted: Granted,
}

impl ReceivingHalf {
    /// Gives the kernel up to `count` free buffers to receive into, on the queue at `index`.
    #[inline]
    pub fn stock(&mut self, index: usize, count: usize) {
        let fill = &mut self.queues[index].fill;
        let count = count.min(self.free.len());
        let kept = self.free.len() - count.min(fill.nb_free(count as u32) as usize);
        // SAFETY: the buffers belong to this memory, and leave the free list as the kernel gets
        // them.
        let given = unsafe { fill.produce(&self.free[kept..]) };
        self.free.truncate(self.free.len() - given);
    }

    /// Gives new sockets their first buffers, at least `least` to each if there are that many.
    ///
    /// Several queues share out half now. The one that turns out busy is then given all the rest.
    pub fn stock_all(&mut self, least: usize) {
        let queues = self.queues.len();
        let share = self.free.len() / queues;
        let count = if queues == 1 {
            share
        } else {
            least.max(share / 2).min(share)
        };
        for index in 0..queues {
            self.stock(index, count);
        }
    }

    /// Throws away the packets that an earlier receiver left unread.
    pub fn discard_waiting(&mut self) {
        let mut batch = [FrameDesc::default(); RECEIVE_BATCH];
        for index in 0..self.queues.len() {
            // The buffers go back only afterwards, so a flow that still comes cannot keep us.
            let mut discarded = 0;
            loop {
                // SAFETY: the descriptors are overwritten with buffers of this memory.
                let count = unsafe { self.queues[index].receive.consume(&mut batch) };
                if count == 0 {
                    break;
                }
                self.free.extend_from_slice(&batch[..count]);
                discarded += count;
            }
            self.stock(index, discarded);
        }
    }
}

impl Queue {
    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps the socket open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.receive.fd().as_raw_fd()) }
    }

    /// Has the driver look at the fill ring. With busy polling, this is also what runs it.
    pub fn wake(&self) {
        let socket = self.fd().as_raw_fd();
        // SAFETY: an empty read has no pointer to follow.
        unsafe { libc::recv(socket, std::ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    }

    /// Asks for our reads to run the driver in place of its interrupts. Returns whether they will.
    pub fn prefer_busy_polling(&self) -> bool {
        prefer_busy_polling(self.fd())
    }
}

impl SendingHalf {
    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps the socket open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.fd().as_raw_fd()) }
    }

    /// Has the driver raise the queue's interrupt. Unlike a kick, this works under busy polling.
    pub fn wake(&self) {
        let mut entry = libc::pollfd {
            fd: self.fd().as_raw_fd(),
            events: libc::POLLOUT,
            revents: 0,
        };
        // SAFETY: the pointer is to one entry, and a timeout of zero never waits.
        unsafe { libc::poll(&mut entry, 1, 0) };
    }

    /// Puts sent buffers on top of the free list, so that the next packets are built in cache.
    pub fn reclaim(&mut self) {
        let before = self.free.len();
        self.free
            .resize(before + self.in_flight, FrameDesc::default());
        // SAFETY: only this memory's buffers are ever completed.
        let count = unsafe { self.completed.consume(&mut self.free[before..]) };
        self.free.truncate(before + count);
        self.in_flight -= count;

        if let Some(shared) = self.shared_buffer {
            self.free
                .extract_if(before.., |buffer| buffer.addr() == shared)
                .for_each(drop);
        }
    }
}

/// Asks for a socket's system calls to run the driver in place of its interrupts.
///
/// Returns whether they will.
pub fn prefer_busy_polling(socket: BorrowedFd) -> bool {
    set_option(socket, libc::SO_PREFER_BUSY_POLL, 1)
        && set_option(socket, libc::SO_BUSY_POLL, BUSY_POLL_MICROS)
        && set_option(socket, libc::SO_BUSY_POLL_BUDGET, RECEIVE_BATCH as i32)
}

fn set_option(socket: BorrowedFd, name: i32, value: i32) -> bool {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: each of these options is one `int`, and `len` is its size.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            name,
            (&raw const value).cast(),
            len,
        )
    };
    status == 0
}

/// Whether the kernel has bound a socket in zero-copy.
pub fn is_zero_copy(socket: RawFd) -> bool {
    let [options] = option(socket, libc::XDP_OPTIONS);
    options & u64::from(libc::XDP_OPTIONS_ZEROCOPY) != 0
}

/// The packets that found no buffer, or no room in the receive ring.
pub fn overflows(socket: RawFd) -> u64 {
    let [dropped, _, _, ring_full, _, _] = option(socket, libc::XDP_STATISTICS);
    dropped + ring_full
}

/// The times that the kernel has looked for a buffer in the fill ring, and found none.
pub fn empty_fill_rings(socket: RawFd) -> u64 {
    let [_, _, _, _, fill_ring_empty, _] = option(socket, libc::XDP_STATISTICS);
    fill_ring_empty
}

/// One of a socket's options, as 64-bit words.
fn option<const WORDS: usize>(socket: RawFd, name: i32) -> [u64; WORDS] {
    let mut words = [0u64; WORDS];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: `len` is the buffer's size. On failure the buffer stays zero.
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
