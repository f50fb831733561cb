//! Stepping through a frame by lanes.
//!
//! The const parameter `FRAME` is the bytes of one lane in the first plane. It also tells the
//! planar layouts, for which it is [`PLANAR`], from the packed ones.

use super::cache::{CACHE_LINE, prefetch_frame};
use std::ops::Range;

/// A place in each plane of a frame. Packed layouts use the first alone.
pub type Planes = [*mut u8; 3];

/// The bytes of a planar lane's luma: four samples of 16 bits.
pub const PLANAR: usize = 8;
/// The bytes of a planar lane in each chroma plane.
pub const CHROMA: usize = 4;

/// The same planes, `lanes` further on.
#[inline(always)]
pub fn advance<const FRAME: usize>([first, cb, cr]: Planes, lanes: usize) -> Planes {
    let chroma = if FRAME == PLANAR { lanes * CHROMA } else { 0 };
    [
        first.wrapping_add(lanes * FRAME),
        cb.wrapping_add(chroma),
        cr.wrapping_add(chroma),
    ]
}

/// Fetches ahead in each plane that the layout has.
#[inline(always)]
pub fn prefetch<const FRAME: usize>([first, cb, cr]: Planes) {
    prefetch_frame(first);
    if FRAME == PLANAR {
        prefetch_frame(cb);
        prefetch_frame(cr);
    }
}

/// Which of `lanes` lanes make whole cache lines in every plane, and so can be stored around the
/// cache without the line being read first.
#[inline(always)]
pub fn whole_lines<const FRAME: usize>(planes: Planes, lanes: usize) -> Range<usize> {
    // The last plane has the shortest lanes, so its cache lines start least often.
    let last = if FRAME == PLANAR { 2 } else { 0 };
    let step = if FRAME == PLANAR { CHROMA } else { FRAME };
    let start = planes[last].addr().wrapping_neg() % CACHE_LINE / step;

    let aligned = advance::<FRAME>(planes, start)[..=last]
        .iter()
        .all(|plane| plane.addr() % CACHE_LINE == 0);
    if !aligned || start >= lanes || !CACHE_LINE.is_multiple_of(step) {
        return 0..0;
    }
    start..lanes - (lanes - start) % (CACHE_LINE / step)
}
