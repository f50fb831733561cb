//! Frame memory: one mapping, in hugepages where the machine has them, cut into buffers.
#![allow(unsafe_code)]

use crate::{Context, Result, fail};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::ops::{Deref, DerefMut};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{alloc::Layout, fmt, fs, fs::File, io, ptr, slice, sync::Arc};

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

static LENDABLE: AtomicBool = AtomicBool::new(false);

/// From here on, every buffer of this process is made so that it can be lent to another. Without reserved hugepages
/// such memory is a little slower.
pub fn make_buffers_lendable() {
    LENDABLE.store(true, Relaxed);
}

/// Where a buffer lies in a memory file, which others can map and cannot change.
#[derive(Debug, Clone)]
pub struct Lendable {
    pub file: Arc<File>,
    pub offset: usize,
}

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
    let field = info.lines().find_map(|line| {
        line.strip_prefix("MemAvailable:")?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    });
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
    file: Option<Arc<File>>,
}

// SAFETY: a mapping is only an address range to unmap; its bytes are reached through `Buffer` alone.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn of_file(
        file: Arc<File>,
        layout: Layout,
        kind: PageKind,
        protection: i32,
    ) -> io::Result<Self> {
        // SAFETY: a new mapping overlaps nothing.
        let start = unsafe {
            libc::mmap(
                ptr::null_mut(),
                layout.size(),
                protection,
                libc::MAP_SHARED | libc::MAP_POPULATE,
                file.as_raw_fd(),
                0,
            )
        };
        if start == libc::MAP_FAILED {
            Err(io::Error::last_os_error())
        } else {
            Ok(Self {
                start: start.cast(),
                layout,
                kind,
                file: Some(file),
            })
        }
    }

    fn lendable(layout: Layout, kind: PageKind) -> io::Result<Self> {
        let size = if kind == PageKind::Huge {
            MFdFlags::MFD_HUGETLB
        } else {
            MFdFlags::empty()
        };
        let file = Arc::new(File::from(memfd_create(
            "grainline",
            MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING | size,
        )?));
        file.set_len(layout.size() as u64)?;
        let mapping = Self::of_file(
            file.clone(),
            layout,
            kind,
            libc::PROT_READ | libc::PROT_WRITE,
        )?;
        fcntl(
            &file,
            FcntlArg::F_ADD_SEALS(
                SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_FUTURE_WRITE,
            ),
        )?;
        Ok(mapping)
    }

    fn new(bytes: usize, lendable: bool) -> Result<Self> {
        let Ok(layout) = Layout::from_size_align(bytes.next_multiple_of(HUGE_PAGE), PAGE) else {
            fail!("{bytes} bytes of frames cannot be addressed");
        };
        let huge = if lendable {
            Self::lendable(layout, PageKind::Huge).ok()
        } else {
            // SAFETY: the layout is not empty, and null is checked for.
            let start = unsafe { hugepage_rs::alloc(layout) };
            (!start.is_null()).then(|| Self {
                start,
                layout,
                kind: PageKind::Huge,
                file: None,
            })
        };
        if let Some(mapping) = huge {
            return Ok(mapping);
        }
        // The kernel would grant it, and then kill us for touching it.
        if bytes > 64 << 20 && bytes > available_memory() {
            fail!(
                "the frames need {} MiB, and {} MiB is free; free some memory or use a smaller format",
                bytes >> 20,
                available_memory() >> 20
            );
        }
        if lendable {
            return Self::lendable(layout, PageKind::Ordinary).or_failed(format_args!(
                "cannot get {} MiB of shared memory",
                bytes >> 20
            ));
        }
        let (protection, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), layout.size(), protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            let cause = io::Error::last_os_error();
            fail!(
                "cannot get {} MiB for frames: {cause}; free some memory or use a smaller format",
                bytes >> 20
            );
        }
        // SAFETY: the advice changes no contents. A refusal costs only speed.
        unsafe { libc::madvise(start, layout.size(), libc::MADV_HUGEPAGE) };
        Ok(Self {
            start: start.cast(),
            layout,
            kind: PageKind::Transparent,
            file: None,
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range came from the matching call in `new`, and its last buffer is gone.
        unsafe {
            match self.kind {
                PageKind::Huge if self.file.is_none() => {
                    hugepage_rs::dealloc(self.start, self.layout)
                }
                _ => drop(libc::munmap(self.start.cast(), self.layout.size())),
            }
        }
    }
}

/// Another process's memory file, mapped for reading.
#[derive(Clone)]
pub struct Loan(Arc<Mapping>);

impl Loan {
    pub fn map(file: File) -> io::Result<Self> {
        // A file that could shrink would kill us for reading it.
        if fcntl(&file, FcntlArg::F_GET_SEALS)? & SealFlag::F_SEAL_SHRINK.bits() == 0 {
            return Err(io::Error::other("the memory is not sealed"));
        }
        let layout = Layout::from_size_align(file.metadata()?.len() as usize, PAGE)
            .map_err(io::Error::other)?;
        Mapping::of_file(Arc::new(file), layout, PageKind::Ordinary, libc::PROT_READ)
            .map(|mapping| Self(Arc::new(mapping)))
    }

    /// Some of its bytes, which the lender leaves alone while `lease` lives.
    pub fn part(
        &self,
        offset: usize,
        len: usize,
        lease: impl Send + Sync + 'static,
    ) -> Option<super::Shared<Buffer>> {
        offset
            .checked_add(len)
            .filter(|&end| end <= self.0.layout.size())?;
        // SAFETY: the range is mapped while the owner lives, and a shared buffer is never written.
        Some(super::Shared::new(unsafe {
            Buffer::borrowed(
                self.0.start.add(offset),
                len,
                None,
                Arc::new((self.clone(), lease)),
            )
        }))
    }
}

/// Bytes with one user. Those that we allocate are page-aligned, and start as zeros.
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
    /// Cuts `count` buffers from one mapping and touches every page, so that no fault is left for the packet path.
    pub fn allocate(len: usize, count: usize) -> Result<Vec<Buffer>> {
        Self::cut(len, count, LENDABLE.load(Relaxed))
    }

    pub fn allocate_lendable(len: usize) -> Result<Buffer> {
        Ok(Self::cut(len, 1, true)?.remove(0))
    }

    fn cut(len: usize, count: usize, lendable: bool) -> Result<Vec<Buffer>> {
        let stride = len.max(1).next_multiple_of(PAGE);
        let mapping = Arc::new(Mapping::new(stride * count.max(1), lendable)?);
        for offset in (0..stride * count).step_by(PAGE) {
            // SAFETY: the offset is inside the mapping, which nobody else has yet.
            unsafe { mapping.start.add(offset).write_volatile(0) };
        }
        let cut = |index| Buffer {
            start: mapping.start.wrapping_add(index * stride),
            len,
            pages: mapping.kind,
            lendable: mapping.file.clone().map(|file| Lendable {
                file,
                offset: index * stride,
            }),
            _owner: mapping.clone(),
        };
        Ok((0..count).map(cut).collect())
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
        let place = |outer: &Buffer| {
            outer.lendable.clone().map(|place| Lendable {
                offset: place.offset + (start.addr() - outer.start.addr()),
                ..place
            })
        };
        Self {
            start,
            len,
            pages: within.map_or(PageKind::Ordinary, Buffer::pages),
            lendable: within.and_then(place),
            _owner: owner,
        }
    }

    pub fn lendable(&self) -> Option<&Lendable> {
        self.lendable.as_ref()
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
