//! The vector kernels of x86-64. This file checks every range, and the two beside it do the work.
#![allow(unsafe_code)]

mod avx2;
mod avx512;
mod lane;

use super::{Divisor, Geometry, Level};
use crate::media::Layout;
use lane::{Family, Lane};
use std::arch::x86_64::*;

const CACHE_LINE: usize = 64;
/// How far ahead of the packer a frame is fetched. The hardware's own prefetch stops at every system call.
const PREFETCH: usize = 2048;

/// The same for packets. A receive ring holds them in order, a page or half a page apart, so this is a later packet.
const PACKET_PREFETCH: usize = 4096;

/// A place in each plane of a frame. Packed layouts use the first alone.
type Planes = [*mut u8; 3];

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a kernel owns no heap memory")]
enum Tables {
    Avx2 { pack: avx2::Table, unpack: avx2::Table },
    Avx512 { pack: avx512::Table, unpack: avx512::Table },
}

#[derive(Clone)]
pub(super) struct Kernel {
    tables: Tables,
    family: Family,
    unit_groups: Divisor,
    unit_lanes: usize,
}

/// Calls `$function::<FRAME, WIRE>` with a family's bytes a lane. `FRAME` is 8 for planar, the luma alone.
macro_rules! for_family {
    ($family:expr, $module:ident::$function:ident($($argument:expr),*)) => {
        match $family {
            Family::Ten => $module::$function::<16, 15>($($argument),*),
            Family::Twelve => $module::$function::<12, 12>($($argument),*),
            Family::PlanarTen => $module::$function::<PLANAR, 10>($($argument),*),
            Family::PlanarTwelve => $module::$function::<PLANAR, 12>($($argument),*),
        }
    };
}

const PLANAR: usize = 8;

impl Kernel {
    /// `level` must not exceed [`Level::supported`].
    pub fn new(layout: Layout, level: Level) -> Option<Self> {
        assert!(level <= Level::supported());
        let lane = Lane::of(layout)?;
        let tables = match level {
            Level::Scalar => return None,
            Level::Avx2 => Tables::Avx2 { pack: avx2::Table::new(&lane, true), unpack: avx2::Table::new(&lane, false) },
            Level::Avx512 => {
                Tables::Avx512 { pack: avx512::Table::new(&lane, true), unpack: avx512::Table::new(&lane, false) }
            }
        };
        let (unit_groups, unit_lanes) = lane.unit();
        Some(Self { tables, family: lane.family, unit_groups: Divisor::new(unit_groups), unit_lanes })
    }

    /// Narrows a range of groups to whole units.
    #[inline]
    pub fn whole_units(&self, start: usize, end: usize) -> (usize, usize) {
        (self.unit_groups.round_down(start + self.unit_groups.value - 1), self.unit_groups.round_down(end))
    }

    #[inline]
    pub fn pack(&self, geometry: &Geometry, frame: &[u8], line: usize, group: usize, wire: &mut [u8]) {
        let (planes, lanes) = self.locate(geometry, frame.as_ptr().cast_mut(), frame.len(), line, group, wire.len());
        let wire = wire.as_mut_ptr();
        // SAFETY: `new` checked the instruction set, and `locate` that `lanes` lanes lie in the frame and the wire.
        // Packing only reads the frame.
        unsafe {
            match &self.tables {
                Tables::Avx2 { pack, .. } => for_family!(self.family, avx2::pack(pack, planes, wire, lanes)),
                Tables::Avx512 { pack, .. } => for_family!(self.family, avx512::pack(pack, planes, wire, lanes)),
            }
        }
    }

    #[inline]
    pub fn unpack(&self, geometry: &Geometry, wire: &[u8], frame: &mut [u8], line: usize, group: usize, stream: bool) {
        let (planes, lanes) = self.locate(geometry, frame.as_mut_ptr(), frame.len(), line, group, wire.len());
        let wire = wire.as_ptr();
        prefetch_headers(wire);
        // SAFETY: as in `pack`.
        unsafe {
            match &self.tables {
                Tables::Avx2 { unpack, .. } => {
                    for_family!(self.family, avx2::unpack(unpack, wire, planes, lanes, stream))
                }
                Tables::Avx512 { unpack, .. } => {
                    for_family!(self.family, avx512::unpack(unpack, wire, planes, lanes, stream))
                }
            }
        }
    }

    /// Where a run starts in each plane, and its whole lanes. Panics if it leaves the frame.
    #[inline]
    fn locate(
        &self,
        geometry: &Geometry,
        frame: *mut u8,
        frame_len: usize,
        line: usize,
        group: usize,
        wire_len: usize,
    ) -> (Planes, usize) {
        let (lanes, steps) = match self.family {
            Family::Ten => (wire_len / 15, [16, 0, 0]),
            Family::Twelve => (wire_len / 12, [12, 0, 0]),
            Family::PlanarTen => (wire_len / 10, [8, 4, 4]),
            Family::PlanarTwelve => (wire_len / 12, [8, 4, 4]),
        };
        let first = self.unit_groups.divide(group) * self.unit_lanes;
        assert!(line < geometry.planes[0].rows, "a line lies outside the picture");
        let planes = std::array::from_fn(|plane| {
            let start = geometry.planes[plane].row(line) + first * steps[plane];
            assert!(start + lanes * steps[plane] <= frame_len, "a run of pixel groups leaves its frame");
            frame.wrapping_add(start)
        });
        (planes, lanes)
    }
}

/// The same planes, `lanes` further on.
#[inline(always)]
fn advance<const FRAME: usize>([first, cb, cr]: Planes, lanes: usize) -> Planes {
    let chroma = if FRAME == PLANAR { lanes * 4 } else { 0 };
    [first.wrapping_add(lanes * FRAME), cb.wrapping_add(chroma), cr.wrapping_add(chroma)]
}

#[inline(always)]
fn prefetch<const FRAME: usize>(planes: Planes) {
    for plane in &planes[..if FRAME == PLANAR { 3 } else { 1 }] {
        // SAFETY: a prefetch never faults, whatever the address.
        unsafe { _mm_prefetch(plane.wrapping_add(PREFETCH).cast(), _MM_HINT_T0) };
    }
}

#[inline(always)]
fn prefetch_packet(wire: *const u8) {
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe { _mm_prefetch(wire.wrapping_add(PACKET_PREFETCH).cast(), _MM_HINT_T0) };
}

/// That packet's headers, and the unused bytes before them: memory is read faster without gaps.
#[inline(always)]
fn prefetch_headers(wire: *const u8) {
    (1..=10).rev().for_each(|line| prefetch_packet(wire.wrapping_sub(line * CACHE_LINE)));
}

/// Which of `lanes` lanes make whole cache lines in every plane, and so can be stored around the cache without the
/// line being read first.
#[inline(always)]
fn whole_lines<const FRAME: usize>(planes: Planes, lanes: usize) -> std::ops::Range<usize> {
    let (last, step) = if FRAME == PLANAR { (2, 4) } else { (0, FRAME) };
    let start = planes[last].addr().wrapping_neg() % CACHE_LINE / step;
    let aligned = advance::<FRAME>(planes, start)[..=last].iter().all(|plane| plane.addr() % CACHE_LINE == 0);
    if !aligned || start >= lanes || !CACHE_LINE.is_multiple_of(step) {
        return 0..0;
    }
    start..lanes - (lanes - start) % (CACHE_LINE / step)
}

/// The library's copy starts slowly on a packet's worth of memory that is out of cache.
#[inline]
pub fn copy_from_frame(source: &[u8], wire: &mut [u8]) {
    let (from, to) = (source.as_chunks::<CACHE_LINE>(), wire.as_chunks_mut::<CACHE_LINE>());
    for (from, to) in from.0.iter().zip(to.0) {
        prefetch::<CACHE_LINE>([from.as_ptr().cast_mut(); 3]);
        *to = *from;
    }
    to.1.copy_from_slice(from.1);
}

/// Copies, with the whole cache lines of `target` stored around the cache.
#[inline]
pub fn stream_to_frame(wire: &[u8], target: &mut [u8]) {
    let head = target.as_ptr().align_offset(CACHE_LINE).min(target.len());
    let tail = target.len() - (target.len() - head) % CACHE_LINE;
    target[..head].copy_from_slice(&wire[..head]);
    prefetch_headers(wire.as_ptr());
    for (from, to) in
        wire[head..tail].as_chunks::<CACHE_LINE>().0.iter().zip(target[head..tail].as_chunks_mut::<CACHE_LINE>().0)
    {
        prefetch_packet(from.as_ptr());
        for at in [0, 16, 32, 48] {
            // SAFETY: 16 bytes lie at `at` in both, and `to` is a whole cache line.
            unsafe { _mm_stream_si128(to[at..].as_mut_ptr().cast(), _mm_loadu_si128(from[at..].as_ptr().cast())) };
        }
    }
    target[tail..].copy_from_slice(&wire[tail..]);
}

pub fn fence() {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { _mm_sfence() };
}

/// Runs plain loops as this level's vector code. `work` and all that it calls must be `#[inline(always)]`.
#[inline(always)]
pub fn widened(level: Level, work: impl FnOnce()) {
    #[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
    fn with_avx512(work: impl FnOnce()) {
        work();
    }
    #[target_feature(enable = "avx2")]
    fn with_avx2(work: impl FnOnce()) {
        work();
    }
    // SAFETY: the processor has the level.
    unsafe {
        match level.min(Level::supported()) {
            Level::Avx512 => with_avx512(work),
            Level::Avx2 => with_avx2(work),
            Level::Scalar => work(),
        }
    }
}
