//! Two lanes a step with AVX2, for the packed layouts.
//!
//! Loads and stores are 16 bytes a lane even where a lane is shorter. The excess falls on the next lane, which is
//! written afterwards, so the last lanes of a run go one at a time through a buffer of the exact size.

use super::lane::Lane;
use super::lanes::whole_lines;
use super::{ZERO_BYTE, both_halves, prefetch_at, prefetch_packet};
use std::{arch::x86_64::*, ptr::copy_nonoverlapping};

/// For even and for odd samples: a shuffle that gathers each into a 16-bit word, a multiplier that lifts it to the
/// word's top, another that puts it in place once it is back at the bottom, and a shuffle that scatters the words.
#[derive(Clone)]
pub struct Table([[[u8; 16]; 4]; 2]);

impl Table {
    pub fn new(lane: &Lane, packing: bool) -> Self {
        let mut table = [[[ZERO_BYTE; 16]; 4]; 2];
        for sample in 0..lane.samples() {
            let (frame, wire) = (lane.in_frame(sample), lane.on_wire(sample));
            let (from, to) = if packing {
                (frame, wire)
            } else {
                (wire, frame)
            };
            let [gather, lift, place, scatter] = &mut table[sample % 2];
            let word = sample / 2 * 2;
            gather[word..word + 2].copy_from_slice(&[from.low as u8, from.high as u8]);
            lift[word..word + 2]
                .copy_from_slice(&(1u16 << (16 - lane.depth() - from.shift)).to_le_bytes());
            place[word..word + 2].copy_from_slice(&(1u16 << to.shift).to_le_bytes());
            (scatter[to.low], scatter[to.high]) = (word as u8, word as u8 + 1);
        }
        Self(table)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn load<const WIRE: usize>(&self) -> impl Fn(__m256i) -> __m256i + use<WIRE> {
        let load = |[a, b, c, d]: &[[u8; 16]; 4]| {
            [
                both_halves(a),
                both_halves(b),
                both_halves(c),
                both_halves(d),
            ]
        };
        let (even, odd) = (load(&self.0[0]), load(&self.0[1]));
        move |input| {
            let pass = |[gather, lift, place, scatter]: [__m256i; 4]| {
                let lifted = _mm256_mullo_epi16(_mm256_shuffle_epi8(input, gather), lift);
                let plain = if WIRE == 12 {
                    _mm256_srli_epi16(lifted, 4)
                } else {
                    _mm256_srli_epi16(lifted, 6)
                };
                _mm256_shuffle_epi8(_mm256_mullo_epi16(plain, place), scatter)
            };
            _mm256_or_si256(pass(even), pass(odd))
        }
    }
}

/// # Safety
/// The processor has AVX2, and `lanes` lanes can be read at `frame` and written at `wire`.
#[target_feature(enable = "avx2")]
pub unsafe fn pack<const FRAME: usize, const WIRE: usize>(
    table: &Table,
    frame: *mut u8,
    wire: *mut u8,
    lanes: usize,
) {
    let convert = table.load::<WIRE>();
    let paired = lanes.saturating_sub(1) / 2 * 2;
    for lane in (0..paired).step_by(2) {
        // SAFETY: another lane follows these two, and it is longer than the excess.
        unsafe {
            let (from, to) = (frame.add(lane * FRAME), wire.add(lane * WIRE));
            prefetch_at(from);
            let output = convert(_mm256_loadu2_m128i(from.add(FRAME).cast(), from.cast()));
            _mm_storeu_si128(to.cast(), _mm256_castsi256_si128(output));
            _mm_storeu_si128(to.add(WIRE).cast(), _mm256_extracti128_si256(output, 1));
        }
    }
    for lane in paired..lanes {
        let mut bytes = [0u8; 16];
        let bytes = bytes.as_mut_ptr();
        // SAFETY: exactly one lane is copied on each side.
        unsafe {
            copy_nonoverlapping(frame.add(lane * FRAME), bytes, FRAME);
            let output = convert(_mm256_zextsi128_si256(_mm_loadu_si128(bytes.cast())));
            _mm_storeu_si128(bytes.cast(), _mm256_castsi256_si128(output));
            copy_nonoverlapping(bytes, wire.add(lane * WIRE), WIRE);
        }
    }
}

/// # Safety
/// The processor has AVX2, and `lanes` lanes can be read at `wire` and written at `frame`.
#[target_feature(enable = "avx2")]
pub unsafe fn unpack<const FRAME: usize, const WIRE: usize>(
    table: &Table,
    wire: *const u8,
    frame: *mut u8,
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
            if WIRE == 15 {
                _mm_srli_si128(ending, 1)
            } else {
                _mm_srli_si128(ending, 4)
            }
        } else {
            let mut bytes = [0u8; 16];
            copy_nonoverlapping(from, bytes.as_mut_ptr(), WIRE);
            _mm_loadu_si128(bytes.as_ptr().cast())
        }
    };
    // SAFETY: the callers ask only for lanes that another follows.
    let read_inner = |lane: usize| unsafe { _mm_loadu_si128(wire.add(lane * WIRE).cast()) };
    let read_two = |lane: usize| convert(_mm256_set_m128i(read_inner(lane + 1), read_inner(lane)));
    let cached = |start: usize, end: usize| {
        let paired = start + (end - start).saturating_sub(1) / 2 * 2;
        for lane in (start..paired).step_by(2) {
            let output = read_two(lane);
            // SAFETY: another lane follows these two, and it is longer than the excess.
            unsafe {
                _mm_storeu_si128(
                    frame.add(lane * FRAME).cast(),
                    _mm256_castsi256_si128(output),
                );
                _mm_storeu_si128(
                    frame.add((lane + 1) * FRAME).cast(),
                    _mm256_extracti128_si256(output, 1),
                );
            }
        }
        for lane in paired..end {
            let output = _mm256_castsi256_si128(convert(_mm256_zextsi128_si256(read_one(lane))));
            // SAFETY: exactly one lane is copied.
            unsafe {
                copy_nonoverlapping((&raw const output).cast(), frame.add(lane * FRAME), FRAME)
            };
        }
    };
    let lines = if stream {
        whole_lines::<FRAME>([frame; 3], lanes)
    } else {
        0..0
    };
    cached(0, lines.start);
    for lane in lines.clone().step_by(4) {
        prefetch_packet(wire.wrapping_add(lane * WIRE));
        let (early, late) = (
            read_two(lane),
            convert(_mm256_set_m128i(read_one(lane + 3), read_inner(lane + 2))),
        );
        // SAFETY: `whole_lines` gave aligned cache lines within the run.
        unsafe {
            _mm256_stream_si256(frame.add(lane * FRAME).cast(), early);
            _mm256_stream_si256(frame.add(lane * FRAME + 32).cast(), late);
        }
    }
    cached(lines.end, lanes);
}
