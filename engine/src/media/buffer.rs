//! Frame memory: one mapping, in hugepages where the machine has them, cut into buffers.
#![allow(unsafe_code)]

use crate::{Result, fail};
use std::ops::{Deref, DerefMut};
use std::{alloc::Layout, fmt, fs, io, ptr, slice, sync::Arc};

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

/// What backs a buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PageKind {
    /// Pages from the kernel's reserved hugepage pool.
    Huge,
    /// Ordinary memory, which the kernel was asked to back with transparent hugepages.
    Transparent,
    Ordinary,
}

/// The bytes that can be taken without swapping or passing our control group's limit.
pub fn available_memory() -> usize {
    let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let field =
        info.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.split_whitespace().next()?.parse().ok());
    field.map_or(1 << 30, |kib: usize| kib << 10).min(
        fs::read_to_string("/sys/fs/cgroup/memory.max")
            .ok()
            .and_then(|text| text.trim().parse().ok())
            .unwrap_or(usize::MAX),
    )
}

struct Mapping {
    start: *mut u8,
    layout: Layout,
    kind: PageKind,
}

// SAFETY: a mapping is only an address range to unmap; its bytes are reached through `Buffer` alone.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(bytes: usize) -> Result<Self> {
        let Ok(layout) = Layout::from_size_align(bytes.next_multiple_of(HUGE_PAGE), PAGE) else {
            fail!("{bytes} bytes of frames cannot be addressed");
        };
        // SAFETY: the layout is not empty, and null is checked for.
        let start = unsafe { hugepage_rs::alloc(layout) };
        if !start.is_null() {
            return Ok(Self { start, layout, kind: PageKind::Huge });
        }
        // The kernel would grant it, and then kill us for touching it.
        if bytes > 64 << 20 && bytes > available_memory() {
            fail!(
                "the frames need {} MiB, and {} MiB is free; free some memory or use a smaller format",
                bytes >> 20,
                available_memory() >> 20
            );
        }
        let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), layout.size(), protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            let cause = io::Error::last_os_error();
            fail!("cannot get {} MiB for frames: {cause}; free some memory or use a smaller format", bytes >> 20);
        }
        // SAFETY: the advice changes no contents. A refusal costs only speed.
        unsafe { libc::madvise(start, layout.size(), libc::MADV_HUGEPAGE) };
        Ok(Self { start: start.cast(), layout, kind: PageKind::Transparent })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range came from the matching call in `new`, and its last buffer is gone.
        unsafe {
            match self.kind {
                PageKind::Huge => hugepage_rs::dealloc(self.start, self.layout),
                _ => drop(libc::munmap(self.start.cast(), self.layout.size())),
            }
        }
    }
}

/// Bytes with one user. Those that we allocate are page-aligned, and start as zeros.
pub struct Buffer {
    start: *mut u8,
    len: usize,
    pages: PageKind,
    /// Keeps the bytes mapped.
    _owner: Arc<dyn Send + Sync>,
}

// SAFETY: a buffer owns its range of the mapping, as a `Box<[u8]>` would.
unsafe impl Send for Buffer {}
// SAFETY: as above.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// Cuts `count` buffers from one mapping and touches every page, so that no fault is left for the packet path.
    pub fn allocate(len: usize, count: usize) -> Result<Vec<Buffer>> {
        let stride = len.max(1).next_multiple_of(PAGE);
        let mapping = Arc::new(Mapping::new(stride * count.max(1))?);
        for offset in (0..stride * count).step_by(PAGE) {
            // SAFETY: the offset is inside the mapping, which nobody else has yet.
            unsafe { mapping.start.add(offset).write_volatile(0) };
        }
        let cut = |index| Buffer {
            start: mapping.start.wrapping_add(index * stride),
            len,
            pages: mapping.kind,
            _owner: mapping.clone(),
        };
        Ok((0..count).map(cut).collect())
    }

    /// Somebody else's bytes, such as a driver's.
    ///
    /// # Safety
    /// While `owner` lives, they stay mapped and nothing else writes them.
    pub unsafe fn borrowed(start: *mut u8, len: usize, pages: PageKind, owner: Arc<dyn Send + Sync>) -> Self {
        Self { start, len, pages, _owner: owner }
    }

    pub fn pages(&self) -> PageKind {
        self.pages
    }

    /// Its length, without making a slice of bytes that a device may be writing.
    pub fn capacity(&self) -> usize {
        self.len
    }

    /// The address to give a device that fills the buffer. No slice of it may be in use while the device writes.
    pub fn device_address(&self) -> *mut u8 {
        self.start
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the range is ours alone, initialised, and mapped for as long as we hold its owner.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Buffer({} bytes at {:?})", self.len, self.start)
    }
}

impl fmt::Display for PageKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Huge => "hugepages",
            Self::Transparent => "transparent hugepages",
            Self::Ordinary => "ordinary pages",
        })
    }
}
