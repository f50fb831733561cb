//! Frame memory: one mapping, in hugepages where the machine has them, cut into buffers.
#![allow(unsafe_code)]

use grainline_proto::media::{Buffer, Lendable, PageKind, Pool, Shared};
use grainline_proto::{Context, Result, fail};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use procfs::{Current, Meminfo};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::{alloc::Layout, fs, fs::File, io, ptr};

const PAGE: usize = 4096;
pub(crate) const HUGE_PAGE: usize = 2 << 20;
const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

/// What is taken to be free where the kernel does not say.
const ASSUMED_AVAILABLE: usize = 1 << 30;
/// A mapping of up to this size is made without asking whether there is room for it.
const ALWAYS_AFFORDABLE: usize = 64 << 20;
/// Frames of this size or more are worth advice about hugepages.
const LARGE_FRAME: usize = 4 << 20;
/// A mapping is rounded up to whole hugepages only if that adds no more than one part in so many.
/// A 1080p frame gets its hugepages in every usual layout.
const ROUNDING_SHARE: usize = 4;

static LENDABLE: AtomicBool = AtomicBool::new(false);

/// From here on, makes every buffer of this process so that it can be lent to another.
///
/// Without reserved hugepages, such memory is a little slower.
pub fn make_buffers_lendable() {
    LENDABLE.store(true, Relaxed);

    // Each buffer that is added for a late flow is a file, and the usual limit is only 1024.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
}

/// Returns the bytes that can be taken without swapping or passing our control group's limit.
pub fn available_memory() -> usize {
    let reported = Meminfo::current().ok().and_then(|info| info.mem_available);
    let available = reported.map_or(ASSUMED_AVAILABLE, |bytes| bytes as usize);
    available.min(control_group_limit().unwrap_or(usize::MAX))
}

/// Without a limit the file holds the word `max`, which gives `None`.
fn control_group_limit() -> Option<usize> {
    let text = fs::read_to_string("/sys/fs/cgroup/memory.max").ok()?;
    text.trim().parse().ok()
}

/// Returns the memory that [`allocate`] takes for `count` buffers of `len` bytes.
pub fn footprint(len: usize, count: usize) -> usize {
    let bytes = stride_of(len).saturating_mul(count);
    match bytes.checked_next_multiple_of(HUGE_PAGE) {
        Some(rounded) if rounded - bytes <= bytes / ROUNDING_SHARE => rounded,
        _ => bytes,
    }
}

/// The distance from one buffer of a mapping to the next.
fn stride_of(len: usize) -> usize {
    len.max(1).next_multiple_of(PAGE)
}

/// A range of mapped memory, which is unmapped when this is dropped.
struct Mapping {
    start: *mut u8,
    layout: Layout,
    kind: PageKind,
    /// The memory file behind it, through which another process can map it.
    file: Option<Arc<File>>,
}

// SAFETY: a mapping is only a range to unmap; its bytes are reached through `Buffer` alone.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps `bytes`: in reserved hugepages if they fill whole ones and there are enough, and
    /// otherwise as it can.
    fn new(bytes: usize, lendable: bool) -> Result<Self> {
        let Ok(layout) = Layout::from_size_align(bytes, PAGE) else {
            fail!("{bytes} bytes of frames cannot be addressed");
        };

        let huge = if !bytes.is_multiple_of(HUGE_PAGE) {
            None
        } else if lendable {
            Self::lendable(layout, PageKind::Huge).ok()
        } else {
            Self::in_reserved_hugepages(layout)
        };
        if let Some(mapping) = huge {
            return Ok(mapping);
        }

        // The kernel would grant it, and then kill us for touching it.
        let mib = bytes >> 20;
        if bytes > ALWAYS_AFFORDABLE && bytes > available_memory() {
            fail!(
                "the frames need {mib} MiB, and {} MiB is free; free some memory or use a smaller \
                 format",
                available_memory() >> 20
            );
        }

        if lendable {
            return Self::lendable(layout, PageKind::Ordinary)
                .or_failed(format_args!("cannot get {mib} MiB of shared memory"));
        }
        match Self::in_transparent_hugepages(layout) {
            Ok(mapping) => Ok(mapping),
            Err(cause) => fail!(
                "cannot get {mib} MiB for frames: {cause}; free some memory or use a smaller format"
            ),
        }
    }

    fn in_reserved_hugepages(layout: Layout) -> Option<Self> {
        // SAFETY: the layout is not empty, and null is checked for.
        let start = unsafe { hugepage_rs::alloc(layout) };
        if start.is_null() {
            return None;
        }

        Some(Self {
            start,
            layout,
            kind: PageKind::Huge,
            file: None,
        })
    }

    fn in_transparent_hugepages(layout: Layout) -> io::Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), layout.size(), READ_WRITE, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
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

    /// Maps a new memory file, and seals it so that a borrower can neither write nor resize it.
    fn lendable(layout: Layout, kind: PageKind) -> io::Result<Self> {
        let mut flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        if kind == PageKind::Huge {
            flags |= MFdFlags::MFD_HUGETLB;
        }
        let file = Arc::new(File::from(memfd_create("grainline", flags)?));
        file.set_len(layout.size() as u64)?;

        // Our own mapping comes before the seals, so it alone stays writable.
        let mapping = Self::of_file(file.clone(), layout, kind, READ_WRITE)?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_FUTURE_WRITE;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(mapping)
    }

    fn of_file(
        file: Arc<File>,
        layout: Layout,
        kind: PageKind,
        protection: libc::c_int,
    ) -> io::Result<Self> {
        let flags = libc::MAP_SHARED | libc::MAP_POPULATE;
        let fd = file.as_raw_fd();
        // SAFETY: a new mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), layout.size(), protection, flags, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }

        Ok(Self {
            start: start.cast(),
            layout,
            kind,
            file: Some(file),
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.kind == PageKind::Huge && self.file.is_none() {
            // SAFETY: the range came from `hugepage_rs::alloc`, and its last buffer is gone.
            unsafe { hugepage_rs::dealloc(self.start, self.layout) };
        } else {
            // SAFETY: the range came from `mmap`, and its last buffer is gone.
            unsafe { libc::munmap(self.start.cast(), self.layout.size()) };
        }
    }
}

/// Another process's memory file, mapped for reading.
#[derive(Clone)]
pub struct Loan {
    mapping: Arc<Mapping>,
}

impl Loan {
    /// Maps the whole of a memory file, which must be sealed against shrinking.
    pub fn map(file: File) -> io::Result<Self> {
        // A file that could shrink would kill us for reading it.
        let seals = fcntl(&file, FcntlArg::F_GET_SEALS)?;
        if seals & SealFlag::F_SEAL_SHRINK.bits() == 0 {
            return Err(io::Error::other("the memory is not sealed"));
        }

        let size = file.metadata()?.len() as usize;
        let layout = Layout::from_size_align(size, PAGE).map_err(io::Error::other)?;
        let mut mapping =
            Mapping::of_file(Arc::new(file), layout, PageKind::Ordinary, libc::PROT_READ)?;
        // A loan is not lent on, and a lender may have a file for each of its buffers.
        mapping.file = None;
        Ok(Self {
            mapping: Arc::new(mapping),
        })
    }

    /// Returns some of its bytes, which the lender leaves alone while `lease` lives.
    ///
    /// Returns `None` if they are not all inside the file.
    pub fn part(
        &self,
        offset: usize,
        len: usize,
        lease: impl Send + Sync + 'static,
    ) -> Option<Shared<Buffer>> {
        if offset.checked_add(len)? > self.mapping.layout.size() {
            return None;
        }

        let owner = Arc::new((self.clone(), lease));
        // SAFETY: the range is mapped while the owner lives, and a shared buffer is never written.
        let buffer = unsafe { Buffer::borrowed(self.mapping.start.add(offset), len, None, owner) };
        Some(Shared::new(buffer))
    }
}

/// Cuts `count` buffers from one mapping and touches every page, so that no fault is left for the
/// packet path. They are page-aligned, and start as zeros.
pub fn allocate(len: usize, count: usize) -> Result<Vec<Buffer>> {
    cut(len, count, LENDABLE.load(Relaxed))
}

/// Allocates one buffer, as [`allocate`] makes them.
pub fn allocate_one(len: usize) -> Result<Buffer> {
    Ok(allocate(len, 1)?.remove(0))
}

/// Allocates one buffer that can be lent to another process.
pub fn allocate_lendable(len: usize) -> Result<Buffer> {
    Ok(cut(len, 1, true)?.remove(0))
}

/// Allocates a pool of `count` buffers that can be lent to another process.
pub fn lendable_pool(len: usize, count: usize) -> Result<Pool<Buffer>> {
    cut(len, count, true).map(Pool::new)
}

/// Allocates as [`allocate`] does, and advises once if large frames got no reserved hugepages.
pub fn allocate_frames(bytes: usize, count: usize) -> Result<Vec<Buffer>> {
    static NOTED: Once = Once::new();

    let buffers = allocate(bytes, count)?;
    if buffers[0].pages() == PageKind::Transparent && bytes >= LARGE_FRAME {
        NOTED.call_once(|| {
            log::info!(
                "frames are in transparent hugepages, since the reserved pool lacks {} free \
                 pages; `grainline host apply` adds them",
                (bytes * count).div_ceil(HUGE_PAGE)
            );
        });
    }
    Ok(buffers)
}

/// Allocates a pool of `count` frame buffers.
pub fn frame_pool(bytes: usize, count: usize) -> Result<Pool<Buffer>> {
    allocate_frames(bytes, count).map(Pool::new)
}

fn cut(len: usize, count: usize, lendable: bool) -> Result<Vec<Buffer>> {
    let stride = stride_of(len);
    let mapping = Arc::new(Mapping::new(footprint(len, count.max(1)), lendable)?);
    for offset in (0..stride * count).step_by(PAGE) {
        // SAFETY: the offset is inside the mapping, which nobody else has yet.
        unsafe { mapping.start.add(offset).write_volatile(0) };
    }

    let buffer_at = |offset: usize| {
        let lendable = mapping.file.clone().map(|file| Lendable { file, offset });
        let start = mapping.start.wrapping_add(offset);
        // SAFETY: the ranges lie inside the mapping and do not overlap, and each keeps it alive.
        unsafe { Buffer::from_raw(start, len, mapping.kind, lendable, mapping.clone()) }
    };
    Ok((0..count).map(|index| buffer_at(index * stride)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_nearly_fills_hugepages_is_rounded_up_to_them() {
        let file_bytes = |len| {
            let buffer = allocate_lendable(len).unwrap();
            buffer.lendable().unwrap().file.metadata().unwrap().len() as usize
        };
        assert_eq!(file_bytes(0), PAGE);
        assert_eq!(file_bytes(36_000), 9 * PAGE);
        assert_eq!(file_bytes(HUGE_PAGE + 1), HUGE_PAGE + PAGE);
        assert_eq!(file_bytes(5_184_000), 3 * HUGE_PAGE);
    }

    #[test]
    fn the_kernel_says_how_much_memory_is_available() {
        let info = Meminfo::current().unwrap();
        assert!(info.mem_available.is_some());
        assert!((1 << 20..=info.mem_total).contains(&(available_memory() as u64)));
    }
}
