//! The frame memory that a capturing card writes into. The driver's thread calls it, so it never
//! waits.

use crossbeam::queue::ArrayQueue;
use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::Buffer;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const PAGE: usize = 4096;
/// The most buffers that the heap lends once the pool is used up. Beyond it the card drops frames.
const MAX_SPILLED: usize = 32;
/// What an unused entry of the list of spilled buffers holds.
const UNUSED: usize = 0;

/// A pool of frame buffers for the driver, which spills over into the heap when they run out or
/// are too small.
pub struct FramePool {
    buffers: Vec<Buffer>,
    /// The indices of the buffers that the driver does not have.
    free: ArrayQueue<usize>,
    /// The addresses that the heap has lent.
    spilled: [AtomicUsize; MAX_SPILLED],
}

impl FramePool {
    /// A pool of `count` buffers, each for a picture of `frame_bytes`.
    pub fn new(frame_bytes: usize, count: usize) -> Result<Self> {
        // The driver may ask for more than the picture, such as room for the blanking lines.
        let buffers = memory::allocate(frame_bytes + frame_bytes / 16 + PAGE, count)?;

        let free = ArrayQueue::new(count);
        for index in 0..count {
            _ = free.push(index);
        }
        Ok(Self {
            buffers,
            free,
            spilled: Default::default(),
        })
    }

    fn index_of(&self, address: *mut u8) -> Option<usize> {
        self.buffers.iter().position(|buffer| {
            address.addr().wrapping_sub(buffer.device_address().addr()) < buffer.capacity()
        })
    }

    /// The pool's buffer that an address lies in.
    pub fn buffer_at(&self, address: *mut u8) -> Option<&Buffer> {
        self.index_of(address).map(|index| &self.buffers[index])
    }

    /// Changes one entry of the list from `old` to `new`. Returns false if none holds `old`.
    fn replace_spilled(&self, old: usize, new: usize) -> bool {
        self.spilled
            .iter()
            .any(|slot| slot.compare_exchange(old, new, Relaxed, Relaxed).is_ok())
    }

    /// A buffer from the heap, or null if too many are out.
    fn spill(&self, size: usize) -> *mut u8 {
        // SAFETY: the size is a multiple of the alignment, and null is passed on as a failure.
        let address = unsafe { libc::aligned_alloc(PAGE, size.next_multiple_of(PAGE)) };
        if self.replace_spilled(UNUSED, address.addr()) {
            return address.cast();
        }
        // SAFETY: nobody else has seen it.
        unsafe { libc::free(address) };
        std::ptr::null_mut()
    }

    /// Lends a buffer of at least this size, unless too many are out.
    pub fn take(&self, size: usize) -> Option<NonNull<u8>> {
        let address = if size <= self.buffers[0].capacity()
            && let Some(index) = self.free.pop()
        {
            self.buffers[index].device_address()
        } else {
            self.spill(size)
        };
        NonNull::new(address)
    }

    /// Takes a buffer back. After a change of format, a driver may give back here what an earlier
    /// pool lent. That is left alone.
    pub fn give_back(&self, address: *mut u8) {
        if let Some(index) = self.index_of(address) {
            _ = self.free.push(index);
        } else if self.replace_spilled(address.addr(), UNUSED) {
            // SAFETY: it came from `spill`, and has just left the list.
            unsafe { libc::free(address.cast()) };
        }
    }
}
