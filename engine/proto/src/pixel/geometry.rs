//! What the scalar and the vector kernels need to know of a frame.

use crate::media::Plane;

/// Where a picture's samples lie in its frame.
#[derive(Debug, Clone, Copy)]
pub(super) struct Geometry {
    /// The plane of each component. A packed layout has only the first.
    pub planes: [Plane; 3],
    /// The pixels in a row. A line's last pixel group may reach past them.
    pub width: usize,
}
