//! The layouts that are made of [lanes](Lane).
//!
//! This file checks every range, and [`avx2`] and [`avx512`] do the work.

use super::cache::prefetch_headers;
use super::lane::{Direction, Family, Lane};
use super::planes::{CHROMA, PLANAR, Planes};
use super::{avx2, avx512};
use crate::media::Layout;
use crate::pixel::divisor::Divisor;
use crate::pixel::geometry::Geometry;
use crate::pixel::level::Level;
use std::ops::Range;

/// How one level's code moves this layout's samples, in each direction.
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

/// The kernel for a layout that is made of lanes.
#[derive(Clone)]
pub struct Lanes {
    tables: Tables,
    family: Family,
    unit_groups: Divisor,
    unit_lanes: usize,
}

/// Calls `$function::<FRAME, WIRE>` with a family's bytes a lane. `FRAME` is 8 for planar, the luma
/// alone.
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

/// A run that is known to lie within its frame.
struct Run {
    /// Where it starts.
    planes: Planes,
    lanes: usize,
}

impl Lanes {
    /// `None` if the layout has no lanes, or is better served otherwise at this level. `level` must
    /// not exceed [`Level::supported`].
    pub fn new(layout: Layout, level: Level) -> Option<Self> {
        assert!(level <= Level::supported());
        let lane = Lane::of(layout)?;

        let tables = match level {
            Level::Scalar => return None,
            // AVX2 streams only part of a line of each plane at a time, which is a third as fast as
            // the weave.
            Level::Avx2 if matches!(layout, Layout::Planar(..)) => return None,
            Level::Avx2 => Tables::Avx2 {
                pack: avx2::Table::new(&lane, Direction::Pack),
                unpack: avx2::Table::new(&lane, Direction::Unpack),
            },
            Level::Avx512 => Tables::Avx512 {
                pack: avx512::Table::new(&lane, Direction::Pack),
                unpack: avx512::Table::new(&lane, Direction::Unpack),
            },
        };

        let unit = lane.unit();
        Some(Self {
            tables,
            family: lane.family,
            unit_groups: Divisor::new(unit.groups),
            unit_lanes: unit.lanes,
        })
    }

    /// The instructions that it uses.
    pub fn level(&self) -> Level {
        match self.tables {
            Tables::Avx2 { .. } => Level::Avx2,
            Tables::Avx512 { .. } => Level::Avx512,
        }
    }

    /// Narrows a range of groups to whole units.
    #[inline]
    pub fn whole_units(&self, groups: Range<usize>) -> Range<usize> {
        let unit = self.unit_groups;
        unit.round_down(groups.start + unit.value - 1)..unit.round_down(groups.end)
    }

    /// Packs a run of whole units.
    #[inline]
    pub fn pack(
        &self,
        geometry: &Geometry,
        frame: &[u8],
        line: usize,
        group: usize,
        wire: &mut [u8],
    ) {
        let Run { planes, lanes } = self.locate(
            geometry,
            frame.as_ptr().cast_mut(),
            frame.len(),
            line,
            group,
            wire.len(),
        );
        let wire = wire.as_mut_ptr();

        // SAFETY: `new` checked the instruction set, and `locate` that `lanes` lanes lie in the
        // frame and the wire. Packing only reads the frame.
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

    /// Unpacks a run of whole units. With `stream`, its whole cache lines go around the cache.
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
        let Run { planes, lanes } = self.locate(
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
    #[inline(always)]
    fn locate(
        &self,
        geometry: &Geometry,
        frame: *mut u8,
        frame_len: usize,
        line: usize,
        group: usize,
        wire_len: usize,
    ) -> Run {
        let lanes = match self.family {
            Family::Ten => wire_len / 15,
            Family::Twelve | Family::PlanarTwelve => wire_len / 12,
            Family::PlanarTen => wire_len / 10,
        };
        // The bytes of one lane in each plane.
        let steps = match self.family {
            Family::Ten => [16, 0, 0],
            Family::Twelve => [12, 0, 0],
            Family::PlanarTen | Family::PlanarTwelve => [PLANAR, CHROMA, CHROMA],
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
        Run { planes, lanes }
    }
}
