//! The vector kernels of x86-64, and the control of its caches.
#![allow(unsafe_code)]

mod avx2;
mod avx512;
mod lane;
mod lanes;
mod strands;
mod weave;

use super::{Geometry, Level};
use crate::media::Layout;
use lanes::Lanes;
use std::arch::x86_64::*;
use weave::Weave;

const CACHE_LINE: usize = 64;
/// In a shuffle.
const ZERO_BYTE: u8 = 0x80;
/// How far ahead of the packer a frame is fetched. The hardware's own prefetch stops at every system call.
const PREFETCH: usize = 2048;

/// The same for packets. A receive ring holds them in order, a page or half a page apart, so this is a later packet.
const PACKET_PREFETCH: usize = 4096;

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a kernel owns no heap memory")]
pub(super) enum Kernel {
    Lanes(Lanes),
    Weave(Weave),
}

impl Kernel {
    /// The kernel, and the level that it uses. `level` must not exceed [`Level::supported`].
    pub fn new(layout: Layout, level: Level) -> Option<(Self, Level)> {
        assert!(level <= Level::supported());
        // SAFETY: every level above the scalar one has AVX2.
        let weave = || (level > Level::Scalar).then(|| unsafe { Weave::new(layout) })?;
        let lanes = Lanes::new(layout, level).map(|lanes| (Self::Lanes(lanes), level));
        lanes.or_else(|| Some((Self::Weave(weave()?), Level::Avx2)))
    }

    /// Narrows a range of groups to those that it takes.
    #[inline]
    pub fn whole_units(&self, start: usize, end: usize) -> (usize, usize) {
        match self {
            Self::Lanes(lanes) => lanes.whole_units(start, end),
            Self::Weave(weave) => (
                start,
                if weave.takes(end.saturating_sub(start)) {
                    end
                } else {
                    start
                },
            ),
        }
    }

    #[inline]
    pub fn pack(
        &self,
        geometry: &Geometry,
        frame: &[u8],
        line: usize,
        group: usize,
        wire: &mut [u8],
    ) {
        match self {
            Self::Lanes(lanes) => lanes.pack(geometry, frame, line, group, wire),
            Self::Weave(weave) => weave.pack(geometry, frame, line, group, wire),
        }
    }

    #[inline]
    pub fn unpack(
        &self,
        geometry: &Geometry,
        wire: &[u8],
        frame: &mut [u8],
        line: usize,
        group: usize,
        stream: bool,
    ) {
        match self {
            Self::Lanes(lanes) => lanes.unpack(geometry, wire, frame, line, group, stream),
            Self::Weave(weave) => weave.unpack(geometry, wire, frame, line, group),
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn both_halves(bytes: &[u8; 16]) -> __m256i {
    // SAFETY: it holds the 16 bytes that are read.
    _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) })
}

#[inline(always)]
fn prefetch_at(frame: *const u8) {
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe { _mm_prefetch(frame.wrapping_add(PREFETCH).cast(), _MM_HINT_T0) };
}

#[inline(always)]
fn prefetch_packet(wire: *const u8) {
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe { _mm_prefetch(wire.wrapping_add(PACKET_PREFETCH).cast(), _MM_HINT_T0) };
}

/// That packet's headers, and the unused bytes before them: memory is read faster without gaps.
#[inline(always)]
fn prefetch_headers(wire: *const u8) {
    (1..=10)
        .rev()
        .for_each(|line| prefetch_packet(wire.wrapping_sub(line * CACHE_LINE)));
}

/// The library's copy starts slowly on a packet's worth of memory that is out of cache.
#[inline]
pub fn copy_from_frame(source: &[u8], wire: &mut [u8]) {
    let (from, to) = (
        source.as_chunks::<CACHE_LINE>(),
        wire.as_chunks_mut::<CACHE_LINE>(),
    );
    for (from, to) in from.0.iter().zip(to.0) {
        prefetch_at(from.as_ptr());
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
    for (from, to) in wire[head..tail]
        .as_chunks::<CACHE_LINE>()
        .0
        .iter()
        .zip(target[head..tail].as_chunks_mut::<CACHE_LINE>().0)
    {
        prefetch_packet(from.as_ptr());
        for at in [0, 16, 32, 48] {
            // SAFETY: 16 bytes lie at `at` in both, and `to` is a whole cache line.
            unsafe {
                _mm_stream_si128(
                    to[at..].as_mut_ptr().cast(),
                    _mm_loadu_si128(from[at..].as_ptr().cast()),
                )
            };
        }
    }
    target[tail..].copy_from_slice(&wire[tail..]);
}

pub fn fence() {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { _mm_sfence() };
}

/// Deals a line of v210 to the downscaler's strands. Returns false if that is left to the caller.
pub fn split_strands(level: Level, line: &[u8], strands: [&mut [i16]; 4]) -> bool {
    // SAFETY: every level above the scalar one has AVX2.
    (level.min(Level::supported()) > Level::Scalar)
        .then(|| unsafe { strands::split(line, strands) })
        .is_some()
}

/// Makes a line of v210, likewise.
pub fn join_strands(level: Level, chroma: &[i16], luma: &[i16], line: &mut [u8]) -> bool {
    // SAFETY: every level above the scalar one has AVX2.
    (level.min(Level::supported()) > Level::Scalar)
        .then(|| unsafe { strands::join(chroma, luma, line) })
        .is_some()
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
