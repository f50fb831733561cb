//! Four lanes a step with AVX-512 VBMI. Masked loads and stores touch no byte outside the run.

use super::cache::prefetch_packet;
use super::lane::{Direction, Lane, Move, Window};
use super::planes::{CHROMA, PLANAR, Planes, advance, prefetch, whole_lines};
use std::arch::x86_64::*;

/// The three steps that move every other sample of four lanes. `V` is their bytes, or a register.
///
/// VBMI's multishift fills each output byte with eight bits from any bit offset, but only from
/// within the same quadword (64 bits). So the bytes are first brought into the right quadword.
#[derive(Clone, Copy)]
struct Pass<V> {
    /// A permutation that gives each quadword the byte pairs of the samples that it will hold.
    gather: V,
    /// For each output byte, the bit of its gathered quadword at which it starts.
    start: V,
    /// For each output byte, the bits that belong to a sample of this pass.
    mask: V,
}

/// How the samples of one layout are moved in one direction.
#[derive(Clone)]
#[repr(align(64))]
pub struct Table {
    even: Pass<[u8; 64]>,
    odd: Pass<[u8; 64]>,
}

impl Pass<[u8; 64]> {
    /// The pass for each lane's samples from `first` on, in steps of two.
    fn new(lane: &Lane, direction: Direction, first: usize) -> Self {
        let mut pass = Self {
            gather: [0; 64],
            start: [0; 64],
            mask: [0; 64],
        };
        // The byte pairs gathered into each quadword so far. An output quadword overlaps at most
        // four samples of one parity, so their pairs fit its eight bytes.
        let mut pairs = [0; 8];

        for index in 0..4 {
            for sample in (first..lane.samples()).step_by(2) {
                let frame = relocated(lane.in_frame(sample), |at| lane.frame_byte(index, at));
                let wire = relocated(lane.on_wire(sample), |at| index * lane.wire_bytes() + at);
                pass.add(direction.between(frame, wire), lane.depth(), &mut pairs);
            }
        }
        pass
    }

    /// Makes the pass move one more sample.
    fn add(&mut self, Move { from, to }: Move, depth: usize, pairs: &mut [usize; 8]) {
        let field = ((1usize << depth) - 1) << to.shift;
        let straddles = to.low / 8 != to.high / 8;

        // `bit` is where each of the two output bytes starts within the sample's window.
        for (byte, bit) in [(to.low, 0), (to.high, 8)] {
            // The source is gathered once for each quadword that the sample reaches.
            let quadword = byte / 8;
            if bit == 0 || straddles {
                let at = quadword * 8 + pairs[quadword] * 2;
                self.gather[at] = from.low as u8;
                self.gather[at + 1] = from.high as u8;
                pairs[quadword] += 1;
            }

            // An offset below zero wraps around the quadword, and the mask removes what it brings.
            let source = (pairs[quadword] - 1) * 16 + from.shift;
            self.start[byte] = ((64 + source + bit - to.shift) % 64) as u8;
            self.mask[byte] = (field >> bit) as u8;
        }
    }

    #[inline]
    #[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
    fn load(&self) -> Pass<__m512i> {
        // SAFETY: any 64 bytes are a valid vector.
        let vector = |bytes| unsafe { std::mem::transmute::<[u8; 64], __m512i>(bytes) };
        Pass {
            gather: vector(self.gather),
            start: vector(self.start),
            mask: vector(self.mask),
        }
    }
}

/// A window within one lane as one within the register, given where each of the lane's bytes lies.
fn relocated(window: Window, byte: impl Fn(usize) -> usize) -> Window {
    Window {
        low: byte(window.low),
        high: byte(window.high),
        shift: window.shift,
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

    /// Loads the table into registers, and gives the function that converts four lanes.
    #[inline]
    #[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
    fn load(&self) -> impl Fn(__m512i) -> __m512i + use<> {
        let even = self.even.load();
        let odd = self.odd.load();

        move |input| {
            let apply = |pass: Pass<__m512i>| {
                let gathered = _mm512_permutexvar_epi8(pass.gather, input);
                _mm512_and_si512(
                    _mm512_multishift_epi64_epi8(pass.start, gathered),
                    pass.mask,
                )
            };
            _mm512_or_si512(apply(even), apply(odd))
        }
    }
}

// The controls of `_mm512_shuffle_i64x2`, which takes two 128-bit quarters from each of two
// registers.
const LOW_QUARTERS: i32 = 0b01_00_01_00;
const HIGH_QUARTERS: i32 = 0b11_10_11_10;
const EVEN_QUARTERS: i32 = 0b10_00_10_00;
const ODD_QUARTERS: i32 = 0b11_01_11_01;

/// A mask of the first `bytes` bytes, 1 to 64.
#[inline(always)]
fn first(bytes: usize) -> u64 {
    u64::MAX >> (64 - bytes)
}

/// Packs lanes that are `FRAME` bytes in the first plane and `WIRE` bytes on the wire.
///
/// A register of planar samples has luma in its low half, then a quarter of Cb and a quarter of Cr.
///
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
                let mask = first(count * CHROMA) as u16;
                input = _mm512_inserti32x4(input, _mm_maskz_loadu_epi8(mask, cb.cast()), 2);
                input = _mm512_inserti32x4(input, _mm_maskz_loadu_epi8(mask, cr.cast()), 3);
            }
            convert(input)
        }
    };

    // A masked store that misses the cache is slow on AMD, so whole vectors are stored while the
    // run has room.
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

/// Unpacks lanes that are `WIRE` bytes on the wire and `FRAME` bytes in the first plane.
///
/// With `stream`, the whole cache lines in the middle of the run are stored around the cache. The
/// lanes before and after them are stored in the ordinary way.
///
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

    let store_cached = |start: usize, end: usize| {
        for lane in (start..end).step_by(4) {
            let count = (end - lane).min(4);
            let output = read(lane, count);
            let [main, cb, cr] = advance::<FRAME>(planes, lane);
            // SAFETY: as for `read`.
            unsafe {
                _mm512_mask_storeu_epi8(main.cast(), first(count * FRAME), output);
                if FRAME == PLANAR {
                    let mask = first(count * CHROMA) as u16;
                    _mm_mask_storeu_epi8(cb.cast(), mask, _mm512_extracti32x4_epi32(output, 2));
                    _mm_mask_storeu_epi8(cr.cast(), mask, _mm512_extracti32x4_epi32(output, 3));
                }
            }
        }
    };

    let lines = if stream {
        whole_lines::<FRAME>(planes, lanes)
    } else {
        0..0
    };
    store_cached(0, lines.start);
    for lane in lines.clone().step_by(if FRAME == PLANAR { 16 } else { 4 }) {
        let [main, cb, cr] = advance::<FRAME>(planes, lane);
        // SAFETY: `whole_lines` gave aligned cache lines within the run.
        unsafe {
            if FRAME == PLANAR {
                // Sixteen lanes are two cache lines of luma, one of Cb and one of Cr.
                let a = read(lane, 4);
                let b = read(lane + 4, 4);
                let c = read(lane + 8, 4);
                let d = read(lane + 12, 4);

                // Each of these has Cb and Cr in alternate quarters.
                let early = _mm512_shuffle_i64x2(a, b, HIGH_QUARTERS);
                let late = _mm512_shuffle_i64x2(c, d, HIGH_QUARTERS);

                _mm512_stream_si512(main.cast(), _mm512_shuffle_i64x2(a, b, LOW_QUARTERS));
                _mm512_stream_si512(
                    main.add(64).cast(),
                    _mm512_shuffle_i64x2(c, d, LOW_QUARTERS),
                );
                _mm512_stream_si512(cb.cast(), _mm512_shuffle_i64x2(early, late, EVEN_QUARTERS));
                _mm512_stream_si512(cr.cast(), _mm512_shuffle_i64x2(early, late, ODD_QUARTERS));
            } else {
                _mm512_stream_si512(main.cast(), read(lane, 4));
            }
        }
    }
    store_cached(lines.end, lanes);
}
