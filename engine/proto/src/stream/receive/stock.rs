//! A receiver's frame memory, which can outlive the receiver.

use crate::media::{Buffer, Layout, PageKind, Pool, VideoFormat};

/// The frame memory that a receiver needs. Receivers with equal needs can use the same memory.
///
/// Buffers serve only the very layout and format that they were made for, since unpacking leaves
/// padding alone.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FrameNeed {
    pub(super) format: VideoFormat,
    pub(super) layout: Layout,
    pub(super) buffers: usize,
}

/// A receiver's frame memory. Making it takes many frame periods, so it can pass to the next
/// receiver.
pub struct FrameStock {
    pub(super) need: FrameNeed,
    pub(super) pool: Pool<Buffer>,
    pub(super) pages: PageKind,
}
