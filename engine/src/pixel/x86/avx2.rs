//! Two lanes a step with AVX2.
//!
//! Loads and stores are 16 bytes a lane even where a lane is shorter. The excess falls on the next lane, which is
//! written afterwards, so the last lanes of a run go one at a time through a buffer of the exact size.

use super::lane::Lane;
use super::lanes::{PLANAR, Planes, advance, prefetch, whole_lines};
use super::prefetch_packet;
use std::{arch::x86_64::*, ptr::copy_nonoverlapping};

/// For even and for odd samples: a shuffle that gathers each into a 16-bit word, a multiplier that lifts it to the
/// word's top, another that puts it in place once it is back at the bottom, and a shuffle that scatters the words.
#[derive(Clone)]
pub struct Table([[[u8; 16]; 4]; 2]);

impl Table {
    pub fn new(lane: &Lane, packing: bool) -> Self {
        const ZERO_BYTE: u8 = 0x80;
        let mut table = [[[ZERO_BYTE; 16]; 4]; 2];
        for sample in 0..lane.samples() {
            let (frame, wire) = (lane.in_frame(sample), lane.on_wire(sample));
            let (from, to) = if packing { (frame, wire) } else { (wire, frame) };
            let [gather, lift, place, scatter] = &mut table[sample % 2];
            let word = sample / 2 * 2;
            gather[word..word + 2].copy_from_slice(&[from.low as u8, from.high as u8]);
            lift[word..word + 2].copy_from_slice(&(1u16 << (16 - lane.depth() - from.shift)).to_le_bytes());
            place[word..word + 2].copy_from_slice(&(1u16 << to.shift).to_le_bytes());
            (scatter[to.low], scatter[to.high]) = (word as u8, word as u8 + 1);
        }
        Self(table)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn load<const WIRE: usize>(&self) -> impl Fn(__m256i) -> __m256i + use<WIRE> {
        // SAFETY: each row holds the 16 bytes that are read.
        let widen = |row: &[u8; 16]| _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(row.as_ptr().cast()) });
        let load = |[a, b, c, d]: &[[u8; 16]; 4]| [widen(a), widen(b), widen(c), widen(d)];
        let (even, odd) = (load(&self.0[0]), load(&self.0[1]));
        move |input| {
            let pass = |[gather, lift, place, scatter]: [__m256i; 4]| {
                let lifted = _mm256_mullo_epi16(_mm256_shuffle_epi8(input, gather), lift);
                let plain = if WIRE == 12 { _mm256_srli_epi16(lifted, 4) } else { _mm256_srli_epi16(lifted, 6) };
                _mm256_shuffle_epi8(_mm256_mullo_epi16(plain, place), scatter)
            };
            _mm256_or_si256(pass(even), pass(odd))
        }
    }
}

/// The pieces of one lane in the frame: plane, place in the lane, and length.
#[inline(always)]
fn pieces<const FRAME: usize>() -> impl Iterator<Item = (usize, usize, usize)> {
    [(0, 0, FRAME), (1, 8, 4), (2, 12, 4)].into_iter().take(if FRAME == PLANAR { 3 } else { 1 })
}

/// # Safety
/// The processor has AVX2, and `lanes` lanes can be read at `planes` and written at `wire`.
#[target_feature(enable = "avx2")]
pub unsafe fn pack<const FRAME: usize, const WIRE: usize>(table: &Table, planes: Planes, wire: *mut u8, lanes: usize) {
    let convert = table.load::<WIRE>();
    let paired = lanes.saturating_sub(1) / 2 * 2;
    for lane in (0..paired).step_by(2) {
        let [main, cb, cr] = advance::<FRAME>(planes, lane);
        prefetch::<FRAME>([main, cb, cr]);
        // SAFETY: another lane follows these two, and it is longer than the excess.
        unsafe {
            let input = if FRAME == PLANAR {
                let chroma = _mm_unpacklo_epi32(_mm_loadl_epi64(cb.cast()), _mm_loadl_epi64(cr.cast()));
                _mm256_permute4x64_epi64(_mm256_set_m128i(chroma, _mm_loadu_si128(main.cast())), 0xd8)
            } else {
                _mm256_loadu2_m128i(main.add(FRAME).cast(), main.cast())
            };
            let (output, to) = (convert(input), wire.add(lane * WIRE));
            _mm_storeu_si128(to.cast(), _mm256_castsi256_si128(output));
            _mm_storeu_si128(to.add(WIRE).cast(), _mm256_extracti128_si256(output, 1));
        }
    }
    for lane in paired..lanes {
        let (from, mut bytes) = (advance::<FRAME>(planes, lane), [0u8; 16]);
        let bytes = bytes.as_mut_ptr();
        // SAFETY: exactly one lane is copied on each side.
        unsafe {
            pieces::<FRAME>().for_each(|(plane, at, len)| copy_nonoverlapping(from[plane], bytes.add(at), len));
            let output = convert(_mm256_zextsi128_si256(_mm_loadu_si128(bytes.cast())));
            _mm_storeu_si128(bytes.cast(), _mm256_castsi256_si128(output));
            copy_nonoverlapping(bytes, wire.add(lane * WIRE), WIRE);
        }
    }
}

/// # Safety
/// The processor has AVX2, and `lanes` lanes can be read at `wire` and written at `planes`.
#[target_feature(enable = "avx2")]
pub unsafe fn unpack<const FRAME: usize, const WIRE: usize>(
    table: &Table,
    wire: *const u8,
    planes: Planes,
    lanes: usize,
    stream: bool,
) {
    let convert = table.load::<WIRE>();
    // SAFETY: the callers ask only for lanes of the run. The last is read from its end and shifted down, or through
    // a buffer when it is the only one, so no load leaves the run.
    let read_one = |lane: usize| unsafe {
        let from = wire.add(lane * WIRE);
        if lane + 1 < lanes {
            _mm_loadu_si128(from.cast())
        } else if lane > 0 {
            let ending = _mm_loadu_si128(from.sub(16 - WIRE).cast());
            match WIRE {
                15 => _mm_srli_si128(ending, 1),
                12 => _mm_srli_si128(ending, 4),
                _ => _mm_srli_si128(ending, 6),
            }
        } else {
            let mut bytes = [0u8; 16];
            copy_nonoverlapping(from, bytes.as_mut_ptr(), WIRE);
            _mm_loadu_si128(bytes.as_ptr().cast())
        }
    };
    // Two lanes in the frame's order: for planar, the luma of both, then their Cb, then their Cr.
    let read_two = |lane: usize| {
        // SAFETY: another lane follows the first.
        let low = unsafe { _mm_loadu_si128(wire.add(lane * WIRE).cast()) };
        let output = convert(_mm256_set_m128i(read_one(lane + 1), low));
        let by_plane = _mm256_setr_epi32(0, 1, 4, 5, 2, 6, 3, 7);
        if FRAME == PLANAR { _mm256_permutevar8x32_epi32(output, by_plane) } else { output }
    };
    let cached = |start: usize, end: usize| {
        let paired = start + (end - start).saturating_sub(1) / 2 * 2;
        for lane in (start..paired).step_by(2) {
            let (output, [main, cb, cr]) = (read_two(lane), advance::<FRAME>(planes, lane));
            let (low, high) = (_mm256_castsi256_si128(output), _mm256_extracti128_si256(output, 1));
            // SAFETY: another lane follows these two, and it is longer than the excess.
            unsafe {
                _mm_storeu_si128(main.cast(), low);
                if FRAME == PLANAR {
                    _mm_storel_epi64(cb.cast(), high);
                    _mm_storel_epi64(cr.cast(), _mm_srli_si128(high, 8));
                } else {
                    _mm_storeu_si128(main.add(FRAME).cast(), high);
                }
            }
        }
        for lane in paired..end {
            let (to, mut bytes) = (advance::<FRAME>(planes, lane), [0u8; 16]);
            let (output, bytes) = (convert(_mm256_zextsi128_si256(read_one(lane))), bytes.as_mut_ptr());
            // SAFETY: exactly one lane is copied.
            unsafe {
                _mm_storeu_si128(bytes.cast(), _mm256_castsi256_si128(output));
                pieces::<FRAME>().for_each(|(plane, at, len)| copy_nonoverlapping(bytes.add(at), to[plane], len));
            }
        }
    };
    let lines = if stream { whole_lines::<FRAME>(planes, lanes) } else { 0..0 };
    cached(0, lines.start);
    for lane in lines.clone().step_by(4) {
        prefetch_packet(wire.wrapping_add(lane * WIRE));
        let (early, late, [main, cb, cr]) = (read_two(lane), read_two(lane + 2), advance::<FRAME>(planes, lane));
        // SAFETY: `whole_lines` gave aligned cache lines within the run.
        unsafe {
            if FRAME == PLANAR {
                let (early_chroma, late_chroma) =
                    (_mm256_extracti128_si256(early, 1), _mm256_extracti128_si256(late, 1));
                _mm256_stream_si256(main.cast(), _mm256_permute2x128_si256(early, late, 0x20));
                _mm_stream_si128(cb.cast(), _mm_unpacklo_epi64(early_chroma, late_chroma));
                _mm_stream_si128(cr.cast(), _mm_unpackhi_epi64(early_chroma, late_chroma));
            } else {
                _mm256_stream_si256(main.cast(), early);
                _mm256_stream_si256(main.add(32).cast(), late);
            }
        }
    }
    cached(lines.end, lanes);
}
