//! Two lanes a step with AVX2, for the packed layouts.
//!
//! Loads and stores are 16 bytes a lane even where a lane is shorter. The excess falls on the next
//! lane, which is written afterwards, so the last lanes of a run go one at a time through a buffer
//! of the exact size.

use super::cache::{prefetch_frame, prefetch_packet};
use super::lane::{Direction, Lane, Move};
use super::planes::whole_lines;
use super::shuffle::{Half, ZERO_BYTE, both_halves};
use std::{arch::x86_64::*, ptr::copy_nonoverlapping};

/// The four steps that move every other sample of a lane. `V` is their bytes, or a register of
/// them.
///
/// AVX2 cannot shift each 16-bit word by its own amount, so multiplying by a power of two does
/// that.
#[derive(Clone, Copy)]
struct Pass<V> {
    /// A shuffle that brings each sample's two bytes together as a 16-bit word.
    gather: V,
    /// Multipliers that lift each sample to the top of its word, which drops the bits above it. One
    /// shift for all words then brings it to the bottom, which drops those below.
    lift: V,
    /// Multipliers that give each sample the shift that it has in the output.
    place: V,
    /// A shuffle that sends each word's bytes to their places in the output, and zeroes the rest.
    scatter: V,
}

/// How the samples of one layout are moved in one direction.
#[derive(Clone)]
pub struct Table {
    even: Pass<Half>,
    odd: Pass<Half>,
}

impl Pass<Half> {
    /// The pass for the samples from `first` on, in steps of two.
    fn new(lane: &Lane, direction: Direction, first: usize) -> Self {
        let mut pass = Self {
            gather: [ZERO_BYTE; 16],
            lift: [ZERO_BYTE; 16],
            place: [ZERO_BYTE; 16],
            scatter: [ZERO_BYTE; 16],
        };

        for sample in (first..lane.samples()).step_by(2) {
            let Move { from, to } = direction.between(lane.in_frame(sample), lane.on_wire(sample));
            let lift = 1u16 << (16 - lane.depth() - from.shift);
            let place = 1u16 << to.shift;

            // The first byte of the word that the sample passes through.
            let word = sample / 2 * 2;
            pass.gather[word] = from.low as u8;
            pass.gather[word + 1] = from.high as u8;
            pass.lift[word..word + 2].copy_from_slice(&lift.to_le_bytes());
            pass.place[word..word + 2].copy_from_slice(&place.to_le_bytes());
            pass.scatter[to.low] = word as u8;
            pass.scatter[to.high] = word as u8 + 1;
        }
        pass
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn load(&self) -> Pass<__m256i> {
        Pass {
            gather: both_halves(&self.gather),
            lift: both_halves(&self.lift),
            place: both_halves(&self.place),
            scatter: both_halves(&self.scatter),
        }
    }
}

impl Table {
    /// Works out the table from where each of the lane's samples lies.
    pub fn new(lane: &Lane, direction: Direction) -> Self {
        Self {
            even: Pass::new(lane, direction, 0),
            odd: Pass::new(lane, direction, 1),
        }
    }

    /// Loads the table into registers, and gives the function that converts one lane in each half.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn load<const WIRE: usize>(&self) -> impl Fn(__m256i) -> __m256i + use<WIRE> {
        let even = self.even.load();
        let odd = self.odd.load();

        move |input| {
            let apply = |pass: Pass<__m256i>| {
                let lifted = _mm256_mullo_epi16(_mm256_shuffle_epi8(input, pass.gather), pass.lift);
                // A lane of 12 bytes has 12-bit samples, and one of 15 has 10-bit samples.
                let plain = if WIRE == 12 {
                    _mm256_srli_epi16(lifted, 4)
                } else {
                    _mm256_srli_epi16(lifted, 6)
                };
                _mm256_shuffle_epi8(_mm256_mullo_epi16(plain, pass.place), pass.scatter)
            };
            _mm256_or_si256(apply(even), apply(odd))
        }
    }
}

/// Packs lanes that are `FRAME` bytes in the frame and `WIRE` bytes on the wire.
///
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

    // The pairs stop short of the last lane.
    let paired = lanes.saturating_sub(1) / 2 * 2;
    for lane in (0..paired).step_by(2) {
        // SAFETY: another lane follows these two, and it is longer than the excess.
        unsafe {
            let from = frame.add(lane * FRAME);
            let to = wire.add(lane * WIRE);
            prefetch_frame(from);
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

/// Unpacks lanes that are `WIRE` bytes on the wire and `FRAME` bytes in the frame.
///
/// With `stream`, the whole cache lines in the middle of the run are stored around the cache, four
/// lanes to a line. The lanes before and after them are stored in the ordinary way.
///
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

    // SAFETY: the callers ask only for lanes of the run. The last is read from its end and shifted
    // down, or through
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

    let store_cached = |start: usize, end: usize| {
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
    store_cached(0, lines.start);
    for lane in lines.clone().step_by(4) {
        prefetch_packet(wire.wrapping_add(lane * WIRE));
        let early = read_two(lane);
        let late = convert(_mm256_set_m128i(read_one(lane + 3), read_inner(lane + 2)));
        // SAFETY: `whole_lines` gave aligned cache lines within the run.
        unsafe {
            _mm256_stream_si256(frame.add(lane * FRAME).cast(), early);
            _mm256_stream_si256(frame.add(lane * FRAME + 32).cast(), late);
        }
    }
    store_cached(lines.end, lanes);
}
