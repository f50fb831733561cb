//! The bytes of one picture, wherever they lie. Mapping the memory is the host's job.
#![allow(unsafe_code)]

use crate::Result;
use std::ops::{Deref, DerefMut};
use std::{fmt, fs::File, slice, sync::Arc};

/// Makes `count` zeroed buffers of `bytes` each. Logic that needs frame memory is given one of
/// these.
pub type Allocator = fn(bytes: usize, count: usize) -> Result<Vec<Buffer>>;

/// Where a buffer lies in a memory file, which others can map and cannot change.
#[derive(Debug, Clone)]
pub struct Lendable {
    /// The memory file, whose descriptor can be passed to another process.
    pub file: Arc<File>,
    /// Where the buffer starts in the file, in bytes.
    pub offset: usize,
}

/// The kind of memory pages that back a buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PageKind {
    /// Pages from the kernel's reserved hugepage pool.
    Huge,
    /// Ordinary memory, which the kernel was asked to back with transparent hugepages.
    Transparent,
    /// Pages of the usual size.
    Ordinary,
}

/// A range of mapped memory with a single owner. It dereferences to its bytes.
pub struct Buffer {
    start: *mut u8,
    len: usize,
    pages: PageKind,
    lendable: Option<Lendable>,
    /// Keeps the bytes mapped.
    _owner: Arc<dyn Send + Sync>,
}

// SAFETY: a buffer owns its range of the mapping, as a `Box<[u8]>` would.
unsafe impl Send for Buffer {}
// SAFETY: as above.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// Takes over a range of a mapping.
    ///
    /// # Safety
    /// The bytes are initialised. While `owner` lives, they stay mapped and nothing else uses them.
    pub unsafe fn from_raw(
        start: *mut u8,
        len: usize,
        pages: PageKind,
        lendable: Option<Lendable>,
        owner: Arc<dyn Send + Sync>,
    ) -> Self {
        Self {
            start,
            len,
            pages,
            lendable,
            _owner: owner,
        }
    }

    /// An [`Allocator`] of ordinary heap memory, for tests and small pictures.
    pub fn on_heap(len: usize, count: usize) -> Result<Vec<Self>> {
        let one = |_| {
            let mut bytes = vec![0u8; len];
            let start = bytes.as_mut_ptr();
            // SAFETY: moving the vector does not move its bytes, and nothing else can reach it.
            unsafe { Self::from_raw(start, len, PageKind::Ordinary, None, Arc::new(bytes)) }
        };
        Ok((0..count).map(one).collect())
    }

    /// Somebody else's bytes, such as a driver's. They may lie `within` a buffer that we gave it.
    ///
    /// # Safety
    /// While `owner` lives, they stay mapped and nothing else writes them.
    pub unsafe fn borrowed(
        start: *mut u8,
        len: usize,
        within: Option<&Buffer>,
        owner: Arc<dyn Send + Sync>,
    ) -> Self {
        let lendable = within.and_then(|outer| {
            let place = outer.lendable.as_ref()?;
            Some(Lendable {
                file: place.file.clone(),
                offset: place.offset + (start.addr() - outer.start.addr()),
            })
        });

        Self {
            start,
            len,
            pages: within.map_or(PageKind::Ordinary, Buffer::pages),
            lendable,
            _owner: owner,
        }
    }

    /// Where another process can map it, if it lies in a memory file.
    pub fn lendable(&self) -> Option<&Lendable> {
        self.lendable.as_ref()
    }

    /// The kind of pages that back it.
    pub fn pages(&self) -> PageKind {
        self.pages
    }

    /// Its length, without making a slice of bytes that a device may be writing.
    pub fn capacity(&self) -> usize {
        self.len
    }

    /// The address to give a device that fills the buffer. No slice of it may be in use while the
    /// device writes.
    pub fn device_address(&self) -> *mut u8 {
        self.start
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the range is ours alone, initialised, and mapped for as long as we hold its
        // owner.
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
