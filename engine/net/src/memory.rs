//! Frame memory: one mapping, in hugepages where the machine has them, cut into buffers.
#![allow(unsafe_code)]

use grainline_proto::media::{Buffer, Lendable, PageKind, Pool, Shared};
use grainline_proto::{Context, Result, fail};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::{alloc::Layout, fs, fs::File, io, ptr};

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

static LENDABLE: AtomicBool = AtomicBool::new(false);

/// From here on, every buffer of this process is made so that it can be lent to another. Without reserved hugepages
/// such memory is a little slower.
pub fn make_buffers_lendable() {
    LENDABLE.store(true, Relaxed);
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
    ) -> Option<Shared<Buffer>> {
        offset
            .checked_add(len)
            .filter(|&end| end <= self.0.layout.size())?;
        // SAFETY: the range is mapped while the owner lives, and a shared buffer is never written.
        Some(Shared::new(unsafe {
            Buffer::borrowed(
                self.0.start.add(offset),
                len,
                None,
                Arc::new((self.clone(), lease)),
            )
        }))
    }
}

/// Cuts `count` buffers from one mapping and touches every page, so that no fault is left for the
/// packet path. They are page-aligned, and start as zeros.
pub fn allocate(len: usize, count: usize) -> Result<Vec<Buffer>> {
    cut(len, count, LENDABLE.load(Relaxed))
}

/// One buffer, as [`allocate`] makes them.
pub fn allocate_one(len: usize) -> Result<Buffer> {
    Ok(allocate(len, 1)?.remove(0))
}

/// One buffer that can be lent to another process.
pub fn allocate_lendable(len: usize) -> Result<Buffer> {
    Ok(cut(len, 1, true)?.remove(0))
}

/// The same as [`allocate`], with advice, once, if large frames did not get reserved hugepages.
pub fn allocate_frames(bytes: usize, count: usize) -> Result<Vec<Buffer>> {
    static NOTED: Once = Once::new();

    let buffers = allocate(bytes, count)?;
    if buffers[0].pages() == PageKind::Transparent && bytes >= 4 << 20 {
        NOTED.call_once(|| {
            log::info!(
                "frames are in transparent hugepages, since the reserved pool lacks {} free pages; \
                 `grainline host apply` adds them",
                (bytes * count).div_ceil(HUGE_PAGE)
            );
        });
    }
    Ok(buffers)
}

/// A pool of `count` frame buffers.
pub fn frame_pool(bytes: usize, count: usize) -> Result<Pool<Buffer>> {
    allocate_frames(bytes, count).map(Pool::new)
}

fn cut(len: usize, count: usize, lendable: bool) -> Result<Vec<Buffer>> {
    let stride = len.max(1).next_multiple_of(PAGE);
    let mapping = Arc::new(Mapping::new(stride * count.max(1), lendable)?);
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
