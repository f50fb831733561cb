//! The layouts that are made of [lanes](Lane). This file checks every range, and those of each level do the work.

use super::lane::{Family, Lane};
use super::{CACHE_LINE, avx2, avx512, prefetch_at, prefetch_headers};
use crate::media::Layout;
use crate::pixel::{Divisor, Geometry, Level};

/// A place in each plane of a frame. Packed layouts use the first alone.
pub type Planes = [*mut u8; 3];

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a kernel owns no heap memory")]
enum Tables {
    Avx2 {
        pack: avx2::Table,
        unpack: avx2::Table,
    },
    Avx512 {
        pack: avx512::Table,
        unpack: avx512::Table,
    },
}

#[derive(Clone)]
pub struct Lanes {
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

pub const PLANAR: usize = 8;

impl Lanes {
    /// `level` must not exceed [`Level::supported`].
    pub fn new(layout: Layout, level: Level) -> Option<Self> {
        assert!(level <= Level::supported());
        let lane = Lane::of(layout)?;
        let tables = match level {
            Level::Scalar => return None,
            // AVX2 streams only part of a line of each plane at a time, which is a third as fast as the weave.
            Level::Avx2 if matches!(layout, Layout::Planar(..)) => return None,
            Level::Avx2 => Tables::Avx2 {
                pack: avx2::Table::new(&lane, true),
                unpack: avx2::Table::new(&lane, false),
            },
            Level::Avx512 => Tables::Avx512 {
                pack: avx512::Table::new(&lane, true),
                unpack: avx512::Table::new(&lane, false),
            },
        };
        let (unit_groups, unit_lanes) = lane.unit();
        Some(Self {
            tables,
            family: lane.family,
            unit_groups: Divisor::new(unit_groups),
            unit_lanes,
        })
    }

    /// Narrows a range of groups to whole units.
    #[inline]
    pub fn whole_units(&self, start: usize, end: usize) -> (usize, usize) {
        (
            self.unit_groups
                .round_down(start + self.unit_groups.value - 1),
            self.unit_groups.round_down(end),
        )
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
        let (planes, lanes) = self.locate(
            geometry,
            frame.as_ptr().cast_mut(),
            frame.len(),
            line,
            group,
            wire.len(),
        );
        let wire = wire.as_mut_ptr();
        // SAFETY: `new` checked the instruction set, and `locate` that `lanes` lanes lie in the frame and the wire.
        // Packing only reads the frame.
        unsafe {
            match &self.tables {
                Tables::Avx2 { pack, .. } => match self.family {
                    Family::Ten => avx2::pack::<16, 15>(pack, planes[0], wire, lanes),
                    _ => avx2::pack::<12, 12>(pack, planes[0], wire, lanes),
                },
                Tables::Avx512 { pack, .. } => {
                    for_family!(self.family, avx512::pack(pack, planes, wire, lanes))
                }
            }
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
        let (planes, lanes) = self.locate(
            geometry,
            frame.as_mut_ptr(),
            frame.len(),
            line,
            group,
            wire.len(),
        );
        let wire = wire.as_ptr();
        prefetch_headers(wire);
        // SAFETY: as in `pack`.
        unsafe {
            match &self.tables {
                Tables::Avx2 { unpack, .. } => match self.family {
                    Family::Ten => avx2::unpack::<16, 15>(unpack, wire, planes[0], lanes, stream),
                    _ => avx2::unpack::<12, 12>(unpack, wire, planes[0], lanes, stream),
                },
                Tables::Avx512 { unpack, .. } => {
                    for_family!(
                        self.family,
                        avx512::unpack(unpack, wire, planes, lanes, stream)
                    )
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
        assert!(
            line < geometry.planes[0].rows,
            "a line lies outside the picture"
        );
        let planes = std::array::from_fn(|plane| {
            let start = geometry.planes[plane].row(line) + first * steps[plane];
            assert!(
                start + lanes * steps[plane] <= frame_len,
                "a run of pixel groups leaves its frame"
            );
            frame.wrapping_add(start)
        });
        (planes, lanes)
    }
}

/// The same planes, `lanes` further on.
#[inline(always)]
pub fn advance<const FRAME: usize>([first, cb, cr]: Planes, lanes: usize) -> Planes {
    let chroma = if FRAME == PLANAR { lanes * 4 } else { 0 };
    [
        first.wrapping_add(lanes * FRAME),
        cb.wrapping_add(chroma),
        cr.wrapping_add(chroma),
    ]
}

#[inline(always)]
pub fn prefetch<const FRAME: usize>(planes: Planes) {
    planes[..if FRAME == PLANAR { 3 } else { 1 }]
        .iter()
        .for_each(|plane| prefetch_at(*plane));
}

/// Which of `lanes` lanes make whole cache lines in every plane, and so can be stored around the cache without the
/// line being read first.
#[inline(always)]
pub fn whole_lines<const FRAME: usize>(planes: Planes, lanes: usize) -> std::ops::Range<usize> {
    let (last, step) = if FRAME == PLANAR { (2, 4) } else { (0, FRAME) };
    let start = planes[last].addr().wrapping_neg() % CACHE_LINE / step;
    let aligned = advance::<FRAME>(planes, start)[..=last]
        .iter()
        .all(|plane| plane.addr() % CACHE_LINE == 0);
    if !aligned || start >= lanes || !CACHE_LINE.is_multiple_of(step) {
        return 0..0;
    }
    start..lanes - (lanes - start) % (CACHE_LINE / step)
}
