//! A receiver's frame memory, which can outlive the receiver.
//!
//! It starts with what a signal needs when its flows arrive together. Pictures that wait for a
//! later flow need more. The packet thread may not allocate, so the stock only says how many more
//! it wants, is given them, and gives them back when they have been idle for a while.

use crate::Result;
use crate::media::{
    Allocator, Buffer, Layout, PageKind, Pool, Shared, SteadyTime, TimeSpan, VideoFormat,
};

/// A need is remembered for between one and two of these.
const DEMAND_WINDOW: TimeSpan = TimeSpan::from_secs(5);

/// The frame memory that a receiver needs. Receivers with equal needs can use the same memory.
///
/// Buffers serve only the very layout and format that they were made for, since unpacking leaves
/// padding alone.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FrameNeed {
    pub(super) format: VideoFormat,
    pub(super) layout: Layout,
    /// The buffers that it starts with.
    pub(super) buffers: usize,
    /// The most that may be added to those.
    pub(super) most_added: usize,
}

impl FrameNeed {
    /// Returns the size of one buffer.
    pub fn frame_bytes(&self) -> usize {
        self.layout.frame_bytes(&self.format)
    }

    /// Returns whether buffers made for `other` can hold our pictures.
    pub(super) fn has_pictures_of(&self, other: &Self) -> bool {
        self.format == other.format && self.layout == other.layout
    }
}

/// A receiver's frame memory. Making it takes many frame periods, so it can pass to the next
/// receiver.
pub struct FrameStock {
    pub(super) need: FrameNeed,
    pub(super) pool: Pool<Buffer>,
    pub(super) pages: PageKind,
    /// The address of each buffer that has been added.
    added: Vec<usize>,
    /// The most added buffers that were needed, in this window and in the one before.
    demand: [usize; 2],
    window_end: SteadyTime,
}

impl FrameStock {
    /// Makes a stock that has no memory yet.
    pub(super) fn empty(need: FrameNeed) -> Self {
        Self {
            need,
            pool: Pool::new([]),
            pages: PageKind::Ordinary,
            added: Vec::with_capacity(need.most_added),
            demand: [0; 2],
            window_end: SteadyTime::EPOCH,
        }
    }

    /// Allocates the buffers that a receiver starts with.
    pub(super) fn allocate(need: FrameNeed, allocate: Allocator) -> Result<Self> {
        let buffers = allocate(need.frame_bytes(), need.buffers)?;
        let pages = buffers[0].pages();
        let mut pool = Pool::new(buffers);
        pool.reserve(need.most_added);
        Ok(Self {
            pool,
            pages,
            ..Self::empty(need)
        })
    }

    /// Returns how many buffers have been added.
    pub(super) fn added(&self) -> usize {
        self.added.len()
    }

    /// Notes that `count` added buffers are needed now.
    pub(super) fn demand(&mut self, count: usize) {
        self.demand[0] = self.demand[0].max(count.min(self.need.most_added));
    }

    /// Lets old demand be forgotten.
    pub(super) fn tick(&mut self, now: SteadyTime) {
        if now >= self.window_end {
            self.demand = [0, self.demand[0]];
            self.window_end = now + DEMAND_WINDOW;
        }
    }

    fn recent_demand(&self) -> usize {
        self.demand[0].max(self.demand[1])
    }

    /// Returns how many more buffers it should be given.
    pub(super) fn wanted(&self) -> usize {
        self.recent_demand().saturating_sub(self.added())
    }

    /// Adds a buffer, or gives it back if there is no room for it.
    pub(super) fn add(&mut self, buffer: Shared<Buffer>) -> Option<Shared<Buffer>> {
        if self.added() == self.need.most_added {
            return Some(buffer);
        }
        self.added.push(buffer.as_ref().as_ptr().addr());
        self.pool.add(buffer);
        None
    }

    /// Removes an added buffer that is free and no longer needed.
    pub(super) fn take_surplus(&mut self) -> Option<Shared<Buffer>> {
        if self.added() <= self.recent_demand() {
            return None;
        }
        let is_added = |buffer: &Buffer| self.added.contains(&buffer.as_ptr().addr());
        let surplus = self.pool.remove_free(is_added)?;
        let address = surplus.as_ref().as_ptr().addr();
        self.added.retain(|&added| added != address);
        Some(surplus)
    }
}
