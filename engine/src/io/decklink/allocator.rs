//! The frame memory that a capturing card writes into. The driver's thread calls it, so it never waits.

use super::abi::{ALLOCATOR, Address, Iid, Status};
use super::object::{Implementation, Object, table};
use crate::Result;
use crate::media::{Buffer, PageKind};
use crossbeam::queue::ArrayQueue;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const PAGE: usize = 4096;
/// The most buffers that the heap lends once the pool is used up. Beyond it the card drops frames.
const MAX_SPILLED: usize = 32;

pub struct Allocator {
    buffers: Vec<Buffer>,
    free: ArrayQueue<usize>,
    spilled: AtomicUsize,
}

impl Allocator {
    pub fn new(frame_bytes: usize, count: usize) -> Result<Self> {
        // The driver may ask for more than the picture, such as room for the blanking lines.
        let (buffers, free) = (Buffer::allocate(frame_bytes + frame_bytes / 16 + PAGE, count)?, ArrayQueue::new(count));
        (0..count).for_each(|index| _ = free.push(index));
        Ok(Self { buffers, free, spilled: AtomicUsize::new(0) })
    }

    fn index_of(&self, address: *mut u8) -> Option<usize> {
        self.buffers
            .iter()
            .position(|buffer| address.addr().wrapping_sub(buffer.device_address().addr()) < buffer.capacity())
    }

    /// What backs an address, if it lies in the pool.
    pub fn pages_at(&self, address: *mut u8) -> Option<PageKind> {
        self.index_of(address).map(|index| self.buffers[index].pages())
    }

    extern "C" fn allocate(this: &Object<Self>, size: u32, buffer: &mut MaybeUninit<Address>) -> Status {
        let pooled = (size as usize <= this.buffers[0].capacity()).then(|| this.free.pop()).flatten();
        let address = match pooled {
            Some(index) => this.buffers[index].device_address(),
            None if this
                .spilled
                .fetch_update(Relaxed, Relaxed, |count| (count < MAX_SPILLED).then_some(count + 1))
                .is_ok() =>
            {
                // SAFETY: the size is a multiple of the alignment, and null is passed on as a failure.
                unsafe { libc::aligned_alloc(PAGE, (size as usize).next_multiple_of(PAGE)).cast() }
            }
            None => std::ptr::null_mut(),
        };
        if buffer.write(NonNull::new(address)).is_some() { Status::OK } else { Status::OUT_OF_MEMORY }
    }

    unsafe extern "C" fn release(this: &Object<Self>, address: *mut u8) -> Status {
        match this.index_of(address) {
            Some(index) => _ = this.free.push(index),
            None => {
                this.spilled.fetch_sub(1, Relaxed);
                // SAFETY: the driver gives back only what `allocate` gave it, and this was not from the pool.
                unsafe { libc::free(address.cast()) };
            }
        }
        Status::OK
    }

    extern "C" fn nothing_to_do(_: &Object<Self>) -> Status {
        Status::OK
    }
}

impl Implementation for Allocator {
    const ID: Iid = ALLOCATOR;
    const TABLE: &'static [*const ()] = table![Self::allocate, Self::release, Self::nothing_to_do, Self::nothing_to_do];
}
