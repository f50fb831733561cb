//! The objects through which an input takes its buffers from our pool, in each generation.

use super::pool::FramePool;
use crate::decklink::abi::{self, Input};
use crate::decklink::com::{Address, Com, Iid, Lent, Status};
use crate::decklink::generation::Generation;
use crate::decklink::modes::VideoMode;
use crate::decklink::object::{Implementation, Object, Ours, Out, Table, table};
use crate::decklink::video_buffer::{Memory, VideoBuffer};
use grainline_proto::Result;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Arc;

/// The frame memory of one video format.
pub struct FrameMemory {
    /// The buffers.
    pub pool: Arc<FramePool>,
    /// An [`Allocator`] or a [`Provider`], as the generation needs.
    object: Com,
}

impl FrameMemory {
    /// Memory for `count` pictures of `frame_bytes` each.
    pub fn new(frame_bytes: usize, count: usize) -> Result<Self> {
        let pool = Arc::new(FramePool::new(frame_bytes, count)?);
        let object = if Generation::in_use() >= Generation::V14_3 {
            Ours::new(Provider(pool.clone())).share()
        } else {
            Ours::new(Allocator(pool.clone())).share()
        };
        Ok(Self { pool, object })
    }

    /// Enables an input so that it captures into this memory. A driver that refuses the memory uses
    /// its own, which is counted frame by frame.
    pub fn enable(&self, input: &Input, mode: VideoMode, flags: u32) -> Status {
        let object = Lent::new(&self.object);
        if Generation::in_use() < Generation::V14_3 {
            input.set_allocator(object);
        } else if input
            .enable_video_into(mode.display, mode.pixels, flags, object)
            .is_ok()
        {
            return Status::OK;
        }
        input.enable_video(mode.display, mode.pixels, flags)
    }

    /// Makes a disabled input let go of its memory. From 14.3 on, disabling has done that.
    pub fn withdraw(input: &Input) {
        if Generation::in_use() < Generation::V14_3 {
            input.set_allocator(Lent::NONE);
        }
    }
}

/// What drivers before 14.3 take bare addresses from.
struct Allocator(Arc<FramePool>);

impl Allocator {
    extern "C" fn allocate(
        this: &Object<Self>,
        size: u32,
        out: &mut MaybeUninit<Address>,
    ) -> Status {
        match out.write(this.0.take(size as usize)) {
            Some(_) => Status::OK,
            None => Status::OUT_OF_MEMORY,
        }
    }

    extern "C" fn release(this: &Object<Self>, address: *mut u8) -> Status {
        this.0.give_back(address);
        Status::OK
    }

    /// This stands for both `Commit` and `Decommit`, since the pool is always there.
    extern "C" fn nothing_to_do(_: &Object<Self>) -> Status {
        Status::OK
    }
}

impl Implementation for Allocator {
    fn id() -> Iid {
        abi::ALLOCATOR
    }

    fn table() -> Table {
        table![
            Self::allocate,
            Self::release,
            Self::nothing_to_do,
            Self::nothing_to_do
        ]
    }
}

/// What drivers from 14.3 on ask for an allocator of each size of buffer.
struct Provider(Arc<FramePool>);

impl Provider {
    extern "C" fn allocator(
        this: &Object<Self>,
        size: u32,
        _width: u32,
        _height: u32,
        _row_bytes: u32,
        _pixels: u32,
        out: Out,
    ) -> Status {
        let allocator = BufferAllocator {
            pool: this.0.clone(),
            size: size as usize,
        };
        out.write(Some(Ours::new(allocator).share()));
        Status::OK
    }
}

impl Implementation for Provider {
    fn id() -> Iid {
        abi::provider()
    }

    fn table() -> Table {
        table![Self::allocator]
    }
}

/// It makes video buffers of one size.
struct BufferAllocator {
    pool: Arc<FramePool>,
    size: usize,
}

impl BufferAllocator {
    extern "C" fn allocate(this: &Object<Self>, out: Out) -> Status {
        let Some(address) = this.pool.take(this.size) else {
            out.write(None);
            return Status::OUT_OF_MEMORY;
        };
        let loan = Loan {
            pool: this.pool.clone(),
            address,
            size: this.size,
        };
        out.write(Some(Ours::new(VideoBuffer(loan)).share()));
        Status::OK
    }
}

impl Implementation for BufferAllocator {
    fn id() -> Iid {
        abi::buffer_allocator()
    }

    fn table() -> Table {
        table![Self::allocate]
    }
}

/// One of the pool's buffers, which goes back when the driver lets it go.
struct Loan {
    pool: Arc<FramePool>,
    address: NonNull<u8>,
    size: usize,
}

// SAFETY: the address is only passed on, and the pool is shared among threads.
unsafe impl Send for Loan {}
// SAFETY: as above.
unsafe impl Sync for Loan {}

impl Memory for Loan {
    fn address(&self) -> *mut u8 {
        self.address.as_ptr()
    }

    fn size(&self) -> usize {
        self.size
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.pool.give_back(self.address.as_ptr());
    }
}
