//! The plain kernels, one sample at a time. They are the reference for the vector ones.

use super::geometry::Geometry;
use crate::media::{Layout, Sampling};

type Pack = fn(&Geometry, frame: &[u8], line: usize, first_group: usize, wire: &mut [u8]);
type Unpack = fn(&Geometry, wire: &[u8], frame: &mut [u8], line: usize, first_group: usize);

/// The scalar code for one layout. It takes any run, down to a single pixel group.
#[derive(Clone, Copy)]
pub(super) struct Scalar {
    pub pack: Pack,
    pub unpack: Unpack,
}

impl Scalar {
    /// `None` for layouts that need no conversion.
    pub fn for_layout(layout: Layout) -> Option<Self> {
        fn planar<const SAMPLING: usize>(depth: u8) -> Scalar {
            match depth {
                8 => Scalar::of::<Planar<SAMPLING, 8>>(),
                10 => Scalar::of::<Planar<SAMPLING, 10>>(),
                12 => Scalar::of::<Planar<SAMPLING, 12>>(),
                _ => Scalar::of::<Planar<SAMPLING, 16>>(),
            }
        }

        Some(match layout {
            Layout::Pgroup | Layout::Uyvy => return None,
            Layout::V210 => Self::of::<V210>(),
            Layout::Bgra => Self {
                pack: pack_bgra,
                unpack: unpack_bgra,
            },
            Layout::R210 => Self::of::<R210>(),
            Layout::R12l => Self::of::<R12<IN_ORDER>>(),
            Layout::R12b => Self::of::<R12<REVERSED>>(),
            Layout::Planar(Sampling::Yuv420, depth) => {
                planar::<{ Sampling::Yuv420 as usize }>(depth)
            }
            Layout::Planar(Sampling::Yuv422, depth) => {
                planar::<{ Sampling::Yuv422 as usize }>(depth)
            }
            Layout::Planar(Sampling::Yuv444, depth) => {
                planar::<{ Sampling::Yuv444 as usize }>(depth)
            }
            Layout::Planar(Sampling::Rgb, depth) => planar::<{ Sampling::Rgb as usize }>(depth),
        })
    }

    fn of<S: Samples>() -> Self {
        Self {
            pack: pack::<S>,
            unpack: unpack::<S>,
        }
    }
}

/// One sample's place in the picture.
#[derive(Clone, Copy)]
struct Place {
    /// 0, 1 or 2: Y, Cb, Cr or R, G, B.
    component: usize,
    /// The pixel's column.
    x: usize,
    /// The pixel's row.
    y: usize,
    /// Its place among the samples of the line, in wire order.
    index: usize,
}

/// How a layout stores single samples.
trait Samples {
    const SAMPLING: Sampling;
    const DEPTH: usize;
    const GROUP_BYTES: usize = Self::SAMPLING.group(Self::DEPTH as u8).bytes;
    const GROUP_SAMPLES: usize = Self::GROUP_BYTES * 8 / Self::DEPTH;
    const MASK: u32 = (1 << Self::DEPTH) - 1;

    /// Reads one sample. It may leave other bits above it.
    fn get(geometry: &Geometry, frame: &[u8], place: Place) -> u32;
    /// Writes one sample, and leaves its neighbours as they are.
    fn put(geometry: &Geometry, frame: &mut [u8], place: Place, value: u32);

    /// The place in the picture of one sample of a group.
    #[inline(always)]
    fn locate(line: usize, group: usize, sample: usize) -> Place {
        let order = Self::SAMPLING.order();
        let size = Self::SAMPLING.block();
        let block = group * (Self::GROUP_SAMPLES / order.len()) + sample / order.len();
        let within = order[sample % order.len()];

        Place {
            component: within.component,
            x: block * size.columns + within.column,
            y: line * size.rows + within.row,
            index: group * Self::GROUP_SAMPLES + sample,
        }
    }

    /// How far above its group's last bit a sample lies on the wire.
    #[inline(always)]
    fn wire_shift(sample: usize) -> usize {
        (Self::GROUP_SAMPLES - 1 - sample) * Self::DEPTH
    }
}

/// Gathers each group's samples into one number, which 128 bits always hold, and writes its bytes.
fn pack<S: Samples>(geometry: &Geometry, frame: &[u8], line: usize, first: usize, wire: &mut [u8]) {
    for (group, bytes) in (first..).zip(wire.chunks_exact_mut(S::GROUP_BYTES)) {
        let mut bits = 0u128;
        for sample in 0..S::GROUP_SAMPLES {
            let place = S::locate(line, group, sample);
            let shift = S::wire_shift(sample);
            // A line that ends inside a group is filled with zeros (RFC 4175 §4.3).
            if place.x < geometry.width {
                bits |= u128::from(S::get(geometry, frame, place) & S::MASK) << shift;
            }
        }
        bytes.copy_from_slice(&bits.to_be_bytes()[16 - S::GROUP_BYTES..]);
    }
}

/// Reads each group as one number, and puts each of its samples in place.
fn unpack<S: Samples>(
    geometry: &Geometry,
    wire: &[u8],
    frame: &mut [u8],
    line: usize,
    first: usize,
) {
    for (group, bytes) in (first..).zip(wire.chunks_exact(S::GROUP_BYTES)) {
        let bits = bytes
            .iter()
            .fold(0, |bits, &byte| bits << 8 | u128::from(byte));
        for sample in 0..S::GROUP_SAMPLES {
            let place = S::locate(line, group, sample);
            let shift = S::wire_shift(sample);
            if place.x < geometry.width {
                S::put(geometry, frame, place, (bits >> shift) as u32 & S::MASK);
            }
        }
    }
}

/// A group of 8-bit RGB is one pixel, so BGRA needs none of the general code.
fn pack_bgra(geometry: &Geometry, frame: &[u8], line: usize, first: usize, wire: &mut [u8]) {
    let (groups, _) = wire.as_chunks_mut();
    let start = geometry.planes[0].row(line) + first * 4;
    let (pixels, _) = frame[start..][..groups.len() * 4].as_chunks();

    for (group, &[b, g, r, _]) in groups.iter_mut().zip(pixels) {
        *group = [r, g, b];
    }
}

fn unpack_bgra(geometry: &Geometry, wire: &[u8], frame: &mut [u8], line: usize, first: usize) {
    let (groups, _) = wire.as_chunks();
    let start = geometry.planes[0].row(line) + first * 4;
    let (pixels, _) = frame[start..][..groups.len() * 4].as_chunks_mut();

    for (pixel, &[r, g, b]) in pixels.iter_mut().zip(groups) {
        *pixel = [b, g, r, u8::MAX];
    }
}

#[inline(always)]
fn word(frame: &[u8], at: usize) -> [u8; 4] {
    let bytes = &frame[at..at + 4];
    [bytes[0], bytes[1], bytes[2], bytes[3]]
}

/// A word of three 10-bit samples with one replaced, and its two spare bits clear.
#[inline(always)]
fn replace_ten(word: u32, shift: usize, value: u32) -> u32 {
    word & 0x3fff_ffff & !(0x3ff << shift) | value << shift
}

/// Samples in the wire's order, three to a little-endian word, from the lowest bit up.
struct V210;

impl Samples for V210 {
    const SAMPLING: Sampling = Sampling::Yuv422;
    const DEPTH: usize = 10;

    #[inline(always)]
    fn get(geometry: &Geometry, frame: &[u8], Place { y, index, .. }: Place) -> u32 {
        u32::from_le_bytes(word(frame, geometry.planes[0].row(y) + index / 3 * 4))
            >> (index % 3 * 10)
    }

    #[inline(always)]
    fn put(geometry: &Geometry, frame: &mut [u8], Place { y, index, .. }: Place, value: u32) {
        let at = geometry.planes[0].row(y) + index / 3 * 4;
        let new = replace_ten(u32::from_le_bytes(word(frame, at)), index % 3 * 10, value);
        frame[at..at + 4].copy_from_slice(&new.to_le_bytes());
    }
}

/// One big-endian word a pixel, with R in bits 20 to 29, G below it, and B lowest.
struct R210;

impl Samples for R210 {
    const SAMPLING: Sampling = Sampling::Rgb;
    const DEPTH: usize = 10;

    #[inline(always)]
    fn get(geometry: &Geometry, frame: &[u8], place: Place) -> u32 {
        let Place {
            component, x, y, ..
        } = place;
        u32::from_be_bytes(word(frame, geometry.planes[0].row(y) + x * 4)) >> (20 - component * 10)
    }

    #[inline(always)]
    fn put(geometry: &Geometry, frame: &mut [u8], place: Place, value: u32) {
        let Place {
            component, x, y, ..
        } = place;
        let at = geometry.planes[0].row(y) + x * 4;
        let new = replace_ten(
            u32::from_be_bytes(word(frame, at)),
            20 - component * 10,
            value,
        );
        frame[at..at + 4].copy_from_slice(&new.to_be_bytes());
    }
}

// What a byte's offset in a row is XORed with, to keep or to reverse the bytes of each 32-bit word.
const IN_ORDER: usize = 0;
const REVERSED: usize = 3;

/// The two bytes of a frame that hold a 12-bit sample, and its shift within them.
struct Window {
    low: usize,
    high: usize,
    shift: usize,
}

/// Samples in the wire's order, filled from the lowest bit up. `SWAP` is [`IN_ORDER`] for R12L, and
/// [`REVERSED`] for R12B.
struct R12<const SWAP: usize>;

impl<const SWAP: usize> R12<SWAP> {
    #[inline(always)]
    fn window(geometry: &Geometry, Place { y, index, .. }: Place) -> Window {
        let row = geometry.planes[0].row(y);
        let low = index * 3 / 2;
        Window {
            low: row + (low ^ SWAP),
            high: row + ((low + 1) ^ SWAP),
            shift: index % 2 * 4,
        }
    }
}

impl<const SWAP: usize> Samples for R12<SWAP> {
    const SAMPLING: Sampling = Sampling::Rgb;
    const DEPTH: usize = 12;

    #[inline(always)]
    fn get(geometry: &Geometry, frame: &[u8], place: Place) -> u32 {
        let Window { low, high, shift } = Self::window(geometry, place);
        u32::from(u16::from_le_bytes([frame[low], frame[high]]) >> shift)
    }

    #[inline(always)]
    fn put(geometry: &Geometry, frame: &mut [u8], place: Place, value: u32) {
        let Window { low, high, shift } = Self::window(geometry, place);
        let new = u16::from_le_bytes([frame[low], frame[high]]) & !(0xfff << shift)
            | (value as u16) << shift;
        [frame[low], frame[high]] = new.to_le_bytes();
    }
}

/// A plane for each component, with samples of one byte or of two, little-endian. `SAMPLING` is an
/// index into [`Sampling::ALL`], since a const parameter cannot be an enum.
struct Planar<const SAMPLING: usize, const DEPTH: usize>;

impl<const SAMPLING: usize, const DEPTH: usize> Planar<SAMPLING, DEPTH> {
    const BYTES: usize = DEPTH.div_ceil(8);

    #[inline(always)]
    fn offset(geometry: &Geometry, place: Place) -> usize {
        let Place {
            component, x, y, ..
        } = place;
        let plane = &geometry.planes[component];
        if component == 0 {
            return plane.row(y) + x * Self::BYTES;
        }

        let block = Sampling::ALL[SAMPLING].block();
        plane.row(y / block.rows) + x / block.columns * Self::BYTES
    }
}

impl<const SAMPLING: usize, const DEPTH: usize> Samples for Planar<SAMPLING, DEPTH> {
    const SAMPLING: Sampling = Sampling::ALL[SAMPLING];
    const DEPTH: usize = DEPTH;

    #[inline(always)]
    fn get(geometry: &Geometry, frame: &[u8], place: Place) -> u32 {
        let mut bytes = [0; 4];
        bytes[..Self::BYTES]
            .copy_from_slice(&frame[Self::offset(geometry, place)..][..Self::BYTES]);
        u32::from_le_bytes(bytes)
    }

    #[inline(always)]
    fn put(geometry: &Geometry, frame: &mut [u8], place: Place, value: u32) {
        frame[Self::offset(geometry, place)..][..Self::BYTES]
            .copy_from_slice(&value.to_le_bytes()[..Self::BYTES]);
    }
}
