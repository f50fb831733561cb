//! The frame memory that a capturing card writes into. The driver's thread calls it, so it never waits.

use super::abi::{ALLOCATOR, Address, Iid, Status};
use super::object::{Implementation, Object, table};
use crossbeam::queue::ArrayQueue;
use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::Buffer;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const PAGE: usize = 4096;
/// The most buffers that the heap lends once the pool is used up. Beyond it the card drops frames.
const MAX_SPILLED: usize = 32;

pub struct Allocator {
    buffers: Vec<Buffer>,
    free: ArrayQueue<usize>,
    /// The addresses that the heap has lent, or 0.
    spilled: [AtomicUsize; MAX_SPILLED],
}

impl Allocator {
    pub fn new(frame_bytes: usize, count: usize) -> Result<Self> {
        // The driver may ask for more than the picture, such as room for the blanking lines.
        let (buffers, free) = (
            memory::allocate(frame_bytes + frame_bytes / 16 + PAGE, count)?,
            ArrayQueue::new(count),
        );
        (0..count).for_each(|index| _ = free.push(index));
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

    fn replace_spilled(&self, old: usize, new: usize) -> bool {
        self.spilled
            .iter()
            .any(|slot| slot.compare_exchange(old, new, Relaxed, Relaxed).is_ok())
    }

    fn spill(&self, size: usize) -> *mut u8 {
        // SAFETY: the size is a multiple of the alignment, and null is passed on as a failure.
        let address = unsafe { libc::aligned_alloc(PAGE, size.next_multiple_of(PAGE)) };
        if self.replace_spilled(0, address.addr()) {
            return address.cast();
        }
        // SAFETY: nobody else has seen it.
        unsafe { libc::free(address) };
        std::ptr::null_mut()
    }

    extern "C" fn allocate(
        this: &Object<Self>,
        size: u32,
        buffer: &mut MaybeUninit<Address>,
    ) -> Status {
        let pooled = (size as usize <= this.buffers[0].capacity())
            .then(|| this.free.pop())
            .flatten();
        let address = pooled.map_or_else(
            || this.spill(size as usize),
            |index| this.buffers[index].device_address(),
        );
        if buffer.write(NonNull::new(address)).is_some() {
            Status::OK
        } else {
            Status::OUT_OF_MEMORY
        }
    }

    /// After a change of format, a driver may give back here what an earlier allocator lent. That is left alone.
    extern "C" fn release(this: &Object<Self>, address: *mut u8) -> Status {
        if let Some(index) = this.index_of(address) {
            _ = this.free.push(index);
        } else if this.replace_spilled(address.addr(), 0) {
            // SAFETY: it came from `spill`, and has just left the list.
            unsafe { libc::free(address.cast()) };
        }
        Status::OK
    }

    extern "C" fn nothing_to_do(_: &Object<Self>) -> Status {
        Status::OK
    }
}

impl Implementation for Allocator {
    const ID: Iid = ALLOCATOR;
    const TABLE: &'static [*const ()] = table![
        Self::allocate,
        Self::release,
        Self::nothing_to_do,
        Self::nothing_to_do
    ];
}
