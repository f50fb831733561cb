//! The choice between the two kinds of vector kernel.

use super::lanes::Lanes;
use super::weave::Weave;
use crate::media::Layout;
use crate::pixel::geometry::Geometry;
use crate::pixel::level::Level;
use std::ops::Range;

/// The vector code for one layout.
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a kernel owns no heap memory")]
pub enum Kernel {
    Lanes(Lanes),
    Weave(Weave),
}

impl Kernel {
    /// The best kernel up to `level`, if the layout has one. `level` must not exceed
    /// [`Level::supported`].
    pub fn new(layout: Layout, level: Level) -> Option<Self> {
        assert!(level <= Level::supported());
        if level == Level::Scalar {
            return None;
        }

        if let Some(lanes) = Lanes::new(layout, level) {
            return Some(Self::Lanes(lanes));
        }
        // SAFETY: every level above the scalar one has AVX2.
        unsafe { Weave::new(layout) }.map(Self::Weave)
    }

    /// The instructions that it uses.
    pub fn level(&self) -> Level {
        match self {
            Self::Lanes(lanes) => lanes.level(),
            Self::Weave(_) => Level::Avx2,
        }
    }

    /// Narrows a range of groups to those that it takes, which may be none.
    #[inline]
    pub fn whole_units(&self, groups: Range<usize>) -> Range<usize> {
        match self {
            Self::Lanes(lanes) => lanes.whole_units(groups),
            Self::Weave(weave) if weave.takes(groups.len()) => groups,
            Self::Weave(_) => 0..0,
        }
    }

    /// Packs a run that [`Kernel::whole_units`] gave.
    #[inline]
    pub fn pack(
        &self,
        geometry: &Geometry,
        frame: &[u8],
        line: usize,
        group: usize,
        wire: &mut [u8],
    ) {
        match self {
            Self::Lanes(lanes) => lanes.pack(geometry, frame, line, group, wire),
            Self::Weave(weave) => weave.pack(geometry, frame, line, group, wire),
        }
    }

    /// Unpacks such a run. With `stream`, it stores around the cache where it can.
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
        match self {
            Self::Lanes(lanes) => lanes.unpack(geometry, wire, frame, line, group, stream),
            Self::Weave(weave) => weave.unpack(geometry, wire, frame, line, group),
        }
    }
}
