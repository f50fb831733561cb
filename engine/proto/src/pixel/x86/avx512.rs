//! Four lanes a step with AVX-512 VBMI. Masked loads and stores touch no byte outside the run.

use super::lane::{Lane, Window};
use super::lanes::{PLANAR, Planes, advance, prefetch, whole_lines};
use super::prefetch_packet;
use std::arch::x86_64::*;

/// For even and for odd samples: which source bytes each output quadword needs, at which of their bits each output
/// byte starts, and which of its bits belong to the sample.
#[derive(Clone)]
#[repr(align(64))]
pub struct Table([[[u8; 64]; 3]; 2]);

impl Table {
    pub fn new(lane: &Lane, packing: bool) -> Self {
        let mut table = [[[0; 64]; 3]; 2];
        // An output quadword overlaps at most four samples of one parity, so their byte pairs fit its eight bytes.
        let mut used = [[0; 8]; 2];
        for (index, sample) in
            (0..4).flat_map(|index| (0..lane.samples()).map(move |sample| (index, sample)))
        {
            let place = |window: Window, byte: &dyn Fn(usize) -> usize| Window {
                low: byte(window.low),
                high: byte(window.high),
                shift: window.shift,
            };
            let frame = place(lane.in_frame(sample), &|at| lane.frame_byte(index, at));
            let wire = place(lane.on_wire(sample), &|at| index * lane.wire_bytes() + at);
            let (from, to) = if packing {
                (frame, wire)
            } else {
                (wire, frame)
            };
            let [gather, start, mask] = &mut table[sample % 2];
            let field = ((1usize << lane.depth()) - 1) << to.shift;
            for (byte, bit) in [(to.low, 0), (to.high, 8)] {
                let slots = &mut used[sample % 2][byte / 8];
                if bit == 0 || to.low / 8 != to.high / 8 {
                    gather[byte / 8 * 8 + *slots * 2..][..2]
                        .copy_from_slice(&[from.low as u8, from.high as u8]);
                    *slots += 1;
                }
                start[byte] = ((64 + (*slots - 1) * 16 + from.shift + bit - to.shift) % 64) as u8;
                mask[byte] = (field >> bit) as u8;
            }
        }
        Self(table)
    }

    #[inline]
    #[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
    fn load(&self) -> impl Fn(__m512i) -> __m512i + use<> {
        // SAFETY: 64 bytes are a valid vector.
        let [even, odd] =
            unsafe { std::mem::transmute::<[[[u8; 64]; 3]; 2], [[__m512i; 3]; 2]>(self.0) };
        move |input| {
            let pass = |[gather, start, mask]: [__m512i; 3]| {
                _mm512_and_si512(
                    _mm512_multishift_epi64_epi8(start, _mm512_permutexvar_epi8(gather, input)),
                    mask,
                )
            };
            _mm512_or_si512(pass(even), pass(odd))
        }
    }
}

/// A mask of the first `bytes` bytes, 1 to 64.
#[inline(always)]
fn first(bytes: usize) -> u64 {
    u64::MAX >> (64 - bytes)
}

/// # Safety
/// The processor has the features, and `lanes` lanes can be read at `planes` and written at `wire`.
#[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
pub unsafe fn pack<const FRAME: usize, const WIRE: usize>(
    table: &Table,
    planes: Planes,
    wire: *mut u8,
    lanes: usize,
) {
    let convert = table.load();
    let read = |lane: usize, count: usize| {
        let [main, cb, cr] = advance::<FRAME>(planes, lane);
        prefetch::<FRAME>([main, cb, cr]);
        // SAFETY: the masks cover `count` lanes, which lie within the run.
        unsafe {
            let mut input = _mm512_maskz_loadu_epi8(first(count * FRAME), main.cast());
            if FRAME == PLANAR {
                input = _mm512_inserti32x4(
                    input,
                    _mm_maskz_loadu_epi8(first(count * 4) as u16, cb.cast()),
                    2,
                );
                input = _mm512_inserti32x4(
                    input,
                    _mm_maskz_loadu_epi8(first(count * 4) as u16, cr.cast()),
                    3,
                );
            }
            convert(input)
        }
    };
    // A masked store that misses the cache is slow on AMD, so whole vectors are stored while the run has room.
    let roomy = (lanes * WIRE).saturating_sub(64 - 4 * WIRE) / (4 * WIRE) * 4;
    for lane in (0..roomy).step_by(4) {
        // SAFETY: 64 bytes of the run lie there. Later steps overwrite the excess.
        unsafe { _mm512_storeu_si512(wire.add(lane * WIRE).cast(), read(lane, 4)) };
    }
    for lane in (roomy..lanes).step_by(4) {
        let count = (lanes - lane).min(4);
        // SAFETY: as for `read`.
        unsafe {
            _mm512_mask_storeu_epi8(
                wire.add(lane * WIRE).cast(),
                first(count * WIRE),
                read(lane, count),
            )
        };
    }
}

/// # Safety
/// The processor has the features, and `lanes` lanes can be read at `wire` and written at `planes`.
#[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
pub unsafe fn unpack<const FRAME: usize, const WIRE: usize>(
    table: &Table,
    wire: *const u8,
    planes: Planes,
    lanes: usize,
    stream: bool,
) {
    let convert = table.load();
    let read = |lane: usize, count: usize| {
        prefetch_packet(wire.wrapping_add(lane * WIRE));
        // SAFETY: the mask covers `count` lanes, which lie within the run.
        convert(unsafe {
            _mm512_maskz_loadu_epi8(first(count * WIRE), wire.add(lane * WIRE).cast())
        })
    };
    let cached = |start: usize, end: usize| {
        for lane in (start..end).step_by(4) {
            let count = (end - lane).min(4);
            let (output, [main, cb, cr]) = (read(lane, count), advance::<FRAME>(planes, lane));
            // SAFETY: as for `read`.
            unsafe {
                _mm512_mask_storeu_epi8(main.cast(), first(count * FRAME), output);
                if FRAME == PLANAR {
                    _mm_mask_storeu_epi8(
                        cb.cast(),
                        first(count * 4) as u16,
                        _mm512_extracti32x4_epi32(output, 2),
                    );
                    _mm_mask_storeu_epi8(
                        cr.cast(),
                        first(count * 4) as u16,
                        _mm512_extracti32x4_epi32(output, 3),
                    );
                }
            }
        }
    };
    let lines = if stream {
        whole_lines::<FRAME>(planes, lanes)
    } else {
        0..0
    };
    cached(0, lines.start);
    for lane in lines.clone().step_by(if FRAME == PLANAR { 16 } else { 4 }) {
        let [main, cb, cr] = advance::<FRAME>(planes, lane);
        // SAFETY: `whole_lines` gave aligned cache lines within the run.
        unsafe {
            if FRAME == PLANAR {
                let (a, b, c, d) = (
                    read(lane, 4),
                    read(lane + 4, 4),
                    read(lane + 8, 4),
                    read(lane + 12, 4),
                );
                let (early, late) = (
                    _mm512_shuffle_i64x2(a, b, 0xee),
                    _mm512_shuffle_i64x2(c, d, 0xee),
                );
                _mm512_stream_si512(main.cast(), _mm512_shuffle_i64x2(a, b, 0x44));
                _mm512_stream_si512(main.add(64).cast(), _mm512_shuffle_i64x2(c, d, 0x44));
                _mm512_stream_si512(cb.cast(), _mm512_shuffle_i64x2(early, late, 0x88));
                _mm512_stream_si512(cr.cast(), _mm512_shuffle_i64x2(early, late, 0xdd));
            } else {
                _mm512_stream_si512(main.cast(), read(lane, 4));
            }
        }
    }
    cached(lines.end, lanes);
}
