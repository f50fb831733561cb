//! The vector kernels of x86-64, and the control of its caches.
//!
//! There are two kinds of kernel. [`lanes`] serves the layouts whose samples are packed across
//! bytes, with [`avx2`] or [`avx512`], from the description in [`lane`]. [`weave`] serves planar
//! layouts and BGRA. [`strands`] serves the downscaler.
#![allow(unsafe_code)]

mod avx2;
mod avx512;
mod cache;
mod kernel;
mod lane;
mod lanes;
mod planes;
mod shuffle;
mod strands;
mod weave;
mod widen;

pub use cache::{
    copy_from_frame, fence, prefetch_for_writing, prefetch_later_packet, stream_to_frame,
};
pub use kernel::Kernel;
pub use strands::{join_strands, split_strands};
pub use widen::widened;
