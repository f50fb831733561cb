//! The plain kernels, one sample at a time. They are the reference for the vector ones.

use super::Geometry;
use crate::media::{Layout, Sampling};

#[derive(Clone, Copy)]
pub(super) struct Scalar {
    pub pack: fn(&Geometry, &[u8], usize, usize, &mut [u8]),
    pub unpack: fn(&Geometry, &[u8], &mut [u8], usize, usize),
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
            Layout::R12l => Self::of::<R12<0>>(),
            Layout::R12b => Self::of::<R12<3>>(),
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

    /// May leave other bits above the sample.
    fn get(geometry: &Geometry, frame: &[u8], place: Place) -> u32;
    fn put(geometry: &Geometry, frame: &mut [u8], place: Place, value: u32);

    /// The place of one sample of a group, and how far above the group's last bit it lies on the
    /// wire.
    #[inline(always)]
    fn locate(line: usize, group: usize, sample: usize) -> (Place, usize) {
        let (
            order,
            crate::media::ChromaBlock {
                columns: across,
                rows: down,
            },
        ) = (Self::SAMPLING.order(), Self::SAMPLING.block());
        let crate::media::WireSample {
            component,
            column: dx,
            row: dy,
        } = order[sample % order.len()];
        let block = group * (Self::GROUP_SAMPLES / order.len()) + sample / order.len();
        let index = group * Self::GROUP_SAMPLES + sample;
        let place = Place {
            component,
            x: block * across + dx,
            y: line * down + dy,
            index,
        };
        (place, (Self::GROUP_SAMPLES - 1 - sample) * Self::DEPTH)
    }
}

fn pack<S: Samples>(geometry: &Geometry, frame: &[u8], line: usize, first: usize, wire: &mut [u8]) {
    for (group, bytes) in (first..).zip(wire.chunks_exact_mut(S::GROUP_BYTES)) {
        let mut bits = 0u128;
        for sample in 0..S::GROUP_SAMPLES {
            let (place, shift) = S::locate(line, group, sample);
            // A line that ends inside a group is filled with zeros (RFC 4175 §4.3).
            if place.x < geometry.width {
                bits |= u128::from(S::get(geometry, frame, place) & S::MASK) << shift;
            }
        }
        bytes.copy_from_slice(&bits.to_be_bytes()[16 - S::GROUP_BYTES..]);
    }
}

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
            let (place, shift) = S::locate(line, group, sample);
            if place.x < geometry.width {
                S::put(geometry, frame, place, (bits >> shift) as u32 & S::MASK);
            }
        }
    }
}

fn pack_bgra(geometry: &Geometry, frame: &[u8], line: usize, first: usize, wire: &mut [u8]) {
    let wire = wire.as_chunks_mut().0;
    let pixels = frame[geometry.planes[0].row(line) + first * 4..][..wire.len() * 4]
        .as_chunks()
        .0;
    wire.iter_mut()
        .zip(pixels)
        .for_each(|(wire, &[b, g, r, _])| *wire = [r, g, b]);
}

fn unpack_bgra(geometry: &Geometry, wire: &[u8], frame: &mut [u8], line: usize, first: usize) {
    let wire = wire.as_chunks().0;
    let pixels = frame[geometry.planes[0].row(line) + first * 4..][..wire.len() * 4]
        .as_chunks_mut()
        .0;
    pixels
        .iter_mut()
        .zip(wire)
        .for_each(|(pixel, &[r, g, b])| *pixel = [b, g, r, 255]);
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

struct R210;

impl Samples for R210 {
    const SAMPLING: Sampling = Sampling::Rgb;
    const DEPTH: usize = 10;

    #[inline(always)]
    fn get(
        geometry: &Geometry,
        frame: &[u8],
        Place {
            component, x, y, ..
        }: Place,
    ) -> u32 {
        u32::from_be_bytes(word(frame, geometry.planes[0].row(y) + x * 4)) >> (20 - component * 10)
    }

    #[inline(always)]
    fn put(
        geometry: &Geometry,
        frame: &mut [u8],
        Place {
            component, x, y, ..
        }: Place,
        value: u32,
    ) {
        let at = geometry.planes[0].row(y) + x * 4;
        let new = replace_ten(
            u32::from_be_bytes(word(frame, at)),
            20 - component * 10,
            value,
        );
        frame[at..at + 4].copy_from_slice(&new.to_be_bytes());
    }
}

/// R12L, or with `SWAP` at 3 R12B, whose bytes are reversed within each word.
struct R12<const SWAP: usize>;

impl<const SWAP: usize> R12<SWAP> {
    /// The low and high byte that hold a sample, and its shift within them.
    #[inline(always)]
    fn window(geometry: &Geometry, Place { y, index, .. }: Place) -> (usize, usize, usize) {
        let (row, low) = (geometry.planes[0].row(y), index * 3 / 2);
        (row + (low ^ SWAP), row + ((low + 1) ^ SWAP), index % 2 * 4)
    }
}

impl<const SWAP: usize> Samples for R12<SWAP> {
    const SAMPLING: Sampling = Sampling::Rgb;
    const DEPTH: usize = 12;

    #[inline(always)]
    fn get(geometry: &Geometry, frame: &[u8], place: Place) -> u32 {
        let (low, high, shift) = Self::window(geometry, place);
        u32::from(u16::from_le_bytes([frame[low], frame[high]]) >> shift)
    }

    #[inline(always)]
    fn put(geometry: &Geometry, frame: &mut [u8], place: Place, value: u32) {
        let (low, high, shift) = Self::window(geometry, place);
        let new = u16::from_le_bytes([frame[low], frame[high]]) & !(0xfff << shift)
            | (value as u16) << shift;
        [frame[low], frame[high]] = new.to_le_bytes();
    }
}

struct Planar<const SAMPLING: usize, const DEPTH: usize>;

impl<const SAMPLING: usize, const DEPTH: usize> Planar<SAMPLING, DEPTH> {
    const BYTES: usize = DEPTH.div_ceil(8);

    #[inline(always)]
    fn offset(
        geometry: &Geometry,
        Place {
            component, x, y, ..
        }: Place,
    ) -> usize {
        let crate::media::ChromaBlock {
            columns: across,
            rows: down,
        } = if component == 0 {
            crate::media::ChromaBlock {
                columns: 1,
                rows: 1,
            }
        } else {
            Sampling::ALL[SAMPLING].block()
        };
        geometry.planes[component].row(y / down) + x / across * Self::BYTES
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
