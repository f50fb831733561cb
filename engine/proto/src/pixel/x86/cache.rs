//! Fetching memory ahead of its use, and storing around the cache.
//!
//! Frames and packets are too large to stay in cache, so the kernels wait for memory more than they
//! compute. An ordinary store first reads the cache line that it is about to replace. A streaming
//! store of a whole line does not, but needs a [`fence`] before another thread may rely on it.

use std::arch::{asm, x86_64::*};

/// The bytes in a cache line.
pub const CACHE_LINE: usize = 64;
/// How far ahead of the packer a frame is fetched. The hardware's own prefetch stops at every
/// system call.
const FRAME_PREFETCH: usize = 2048;
/// How far ahead of the unpacker packets are fetched. A receive ring holds them in order, a page or
/// half a page apart, so this is a later packet.
const PACKET_PREFETCH: usize = 4096;
/// The cache lines before a later packet's payload that are fetched with it.
const HEADER_LINES: usize = 10;

/// Fetches the part of a frame that will be needed some way after this place.
#[inline(always)]
pub fn prefetch_frame(frame: *const u8) {
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe { _mm_prefetch(frame.wrapping_add(FRAME_PREFETCH).cast(), _MM_HINT_T0) };
}

/// Fetches the same place in a later packet.
#[inline(always)]
pub fn prefetch_packet(wire: *const u8) {
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe { _mm_prefetch(wire.wrapping_add(PACKET_PREFETCH).cast(), _MM_HINT_T0) };
}

/// Fetches all the bytes of a later packet that lie where these do in theirs.
#[inline]
pub fn prefetch_later_packet(wire: &[u8]) {
    for line in wire.chunks(CACHE_LINE) {
        prefetch_packet(line.as_ptr());
    }
}

/// Fetches that packet's headers, and the unused bytes before them: memory is read faster without
/// gaps.
#[inline(always)]
pub fn prefetch_headers(wire: *const u8) {
    for line in (1..HEADER_LINES + 1).rev() {
        prefetch_packet(wire.wrapping_sub(line * CACHE_LINE));
    }
}

/// Fetches memory that will soon be overwritten, so that the stores do not wait for it.
#[inline]
pub fn prefetch_for_writing(bytes: &[u8]) {
    for at in (0..bytes.len()).step_by(CACHE_LINE) {
        let line = bytes.as_ptr().wrapping_add(at);
        // SAFETY: a prefetch changes nothing, and a processor that lacks this one ignores it.
        unsafe {
            asm!("prefetchw [{}]", in(reg) line, options(readonly, nostack, preserves_flags))
        };
    }
}

/// Copies a run from a frame, and fetches ahead. The library's copy starts slowly on a packet's
/// worth of memory that is out of cache.
#[inline]
pub fn copy_from_frame(source: &[u8], wire: &mut [u8]) {
    let (source_lines, source_rest) = source.as_chunks::<CACHE_LINE>();
    let (wire_lines, wire_rest) = wire.as_chunks_mut::<CACHE_LINE>();

    for (from, to) in source_lines.iter().zip(wire_lines) {
        prefetch_frame(from.as_ptr());
        *to = *from;
    }
    wire_rest.copy_from_slice(source_rest);
}

/// Copies a run into a frame, with the whole cache lines of `target` stored around the cache.
#[inline]
pub fn stream_to_frame(wire: &[u8], target: &mut [u8]) {
    let head = target.as_ptr().align_offset(CACHE_LINE).min(target.len());
    let tail = target.len() - (target.len() - head) % CACHE_LINE;

    target[..head].copy_from_slice(&wire[..head]);
    prefetch_headers(wire.as_ptr());

    let (wire_lines, _) = wire[head..tail].as_chunks::<CACHE_LINE>();
    let (target_lines, _) = target[head..tail].as_chunks_mut::<CACHE_LINE>();
    for (from, to) in wire_lines.iter().zip(target_lines) {
        prefetch_packet(from.as_ptr());
        for at in [0, 16, 32, 48] {
            // SAFETY: 16 bytes lie at `at` in both, and `to` is a whole cache line.
            unsafe {
                let bytes = _mm_loadu_si128(from[at..].as_ptr().cast());
                _mm_stream_si128(to[at..].as_mut_ptr().cast(), bytes);
            }
        }
    }

    target[tail..].copy_from_slice(&wire[tail..]);
}

/// Makes all earlier streaming stores visible before any later store.
pub fn fence() {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { _mm_sfence() };
}
