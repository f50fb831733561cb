//! Pixel kernels: between a frame in memory and RFC 4175 pixel groups, from any group of any line.
//!
//! A [`Kernel`] gives the whole units of a run to vector code where the processor has it, and the ragged ends to
//! the scalar code, which can do everything alone.

mod convert;
mod divisor;
mod halve;
mod level;
mod quad;
mod rgb;
mod scalar;
mod shrink;
#[cfg(target_arch = "x86_64")]
#[path = "x86/mod.rs"]
mod vector;
#[cfg(not(target_arch = "x86_64"))]
#[path = "portable.rs"]
mod vector;

pub use convert::{Converter, black_groups, encode_line, fill_black};
pub(crate) use divisor::Divisor;
pub use halve::Halver;
pub use level::Level;
pub use quad::{Division, Quad};
pub use rgb::{RgbImage, ToRgb, decode_groups};
pub use shrink::{Shrinker, ShrunkSize};

use crate::Result;
use crate::media::{Layout, Plane, VideoFormat};
use scalar::Scalar;

/// Frames at least this large would not stay in cache anyway, so they are written around it.
const STREAMING_BYTES: usize = 2 << 20;

/// Where a picture's samples lie in its frame.
#[derive(Debug, Clone, Copy)]
struct Geometry {
    planes: [Plane; 3],
    width: usize,
}

#[derive(Clone)]
enum Method {
    /// The layout is the wire's own.
    Copy,
    Convert(Scalar),
}

/// The conversion for one format and layout. It owns no heap memory.
#[derive(Clone)]
pub struct Kernel {
    geometry: Geometry,
    group_bytes: usize,
    per_group: Divisor,
    line_groups: usize,
    /// The groups of a line that lie wholly inside the picture.
    whole_groups: usize,
    frame_bytes: usize,
    method: Method,
    vector: Option<vector::Kernel>,
    level: Level,
}

impl Kernel {
    /// The fastest kernel that this processor runs.
    pub fn new(format: &VideoFormat, layout: Layout) -> Result<Self> {
        Self::at_level(format, layout, Level::best())
    }

    /// A kernel that uses no more than `level`, nor more than the processor has.
    pub fn at_level(format: &VideoFormat, layout: Layout, level: Level) -> Result<Self> {
        format.validate()?;
        layout.check(format)?;
        let (group, level) = (format.group(), level.min(Level::supported()));
        let method = Scalar::for_layout(layout).map_or(Method::Copy, Method::Convert);
        let (vector, used) = vector::Kernel::new(layout, level).unzip();
        let level = used.unwrap_or(if matches!(method, Method::Copy) {
            level
        } else {
            Level::Scalar
        });
        Ok(Self {
            geometry: Geometry {
                planes: layout.planes(format),
                width: format.width as usize,
            },
            group_bytes: group.bytes,
            per_group: Divisor::new(group.bytes),
            line_groups: format.line_groups(),
            whole_groups: format.width as usize / group.width,
            frame_bytes: layout.frame_bytes(format),
            method,
            vector,
            level,
        })
    }

    /// The instructions that this kernel really uses.
    pub fn level(&self) -> Level {
        self.level
    }

    pub fn group_bytes(&self) -> usize {
        self.group_bytes
    }

    pub fn line_groups(&self) -> usize {
        self.line_groups
    }

    pub fn frame_bytes(&self) -> usize {
        self.frame_bytes
    }

    /// Fills `wire` with the groups of `line` from `group` on.
    ///
    /// # Panics
    /// If the run leaves the line or the frame.
    #[inline]
    pub fn pack(&self, frame: &[u8], line: usize, group: usize, wire: &mut [u8]) {
        let Method::Convert(scalar) = &self.method else {
            let source = &frame[self.copy_range(line, group, wire.len())];
            return vector::copy_from_frame(source, wire);
        };
        let (head, body) = self.split(group, wire.len());
        let (head_bytes, rest) = wire.split_at_mut(head * self.group_bytes);
        let (body_bytes, tail_bytes) = rest.split_at_mut(body * self.group_bytes);
        if head > 0 {
            (scalar.pack)(&self.geometry, frame, line, group, head_bytes);
        }
        if let (Some(vector), 1..) = (&self.vector, body) {
            vector.pack(&self.geometry, frame, line, group + head, body_bytes);
        }
        if !tail_bytes.is_empty() {
            (scalar.pack)(&self.geometry, frame, line, group + head + body, tail_bytes);
        }
    }

    /// Writes the groups in `wire` into `line` from `group` on, and changes no other pixel.
    /// Call [`Kernel::settle`] before the frame goes to another thread or a device.
    ///
    /// # Panics
    /// If the run leaves the line or the frame.
    #[inline]
    pub fn unpack(&self, wire: &[u8], frame: &mut [u8], line: usize, group: usize) {
        let streaming = self.frame_bytes >= STREAMING_BYTES && self.level > Level::Scalar;
        let Method::Convert(scalar) = &self.method else {
            let target = &mut frame[self.copy_range(line, group, wire.len())];
            return if streaming {
                vector::stream_to_frame(wire, target)
            } else {
                target.copy_from_slice(wire)
            };
        };
        let (head, body) = self.split(group, wire.len());
        let (head_bytes, rest) = wire.split_at(head * self.group_bytes);
        let (body_bytes, tail_bytes) = rest.split_at(body * self.group_bytes);
        if head > 0 {
            (scalar.unpack)(&self.geometry, head_bytes, frame, line, group);
        }
        if let (Some(vector), 1..) = (&self.vector, body) {
            vector.unpack(
                &self.geometry,
                body_bytes,
                frame,
                line,
                group + head,
                streaming,
            );
        }
        if !tail_bytes.is_empty() {
            (scalar.unpack)(&self.geometry, tail_bytes, frame, line, group + head + body);
        }
    }

    /// Waits for stores that went around the cache. Atomics alone do not order those.
    pub fn settle() {
        vector::fence();
    }

    fn copy_range(&self, line: usize, group: usize, bytes: usize) -> std::ops::Range<usize> {
        let plane = &self.geometry.planes[0];
        let start = group * self.group_bytes;
        assert!(
            start + bytes <= plane.stride,
            "a run of pixel groups leaves its line"
        );
        plane.row(line) + start..plane.row(line) + start + bytes
    }

    /// The groups before the vector kernel's first whole unit, and the groups in whole units.
    #[inline]
    fn split(&self, group: usize, bytes: usize) -> (usize, usize) {
        let count = self.per_group.divide(bytes);
        assert!(
            group + count <= self.line_groups,
            "a run of pixel groups leaves its line"
        );
        let Some(vector) = &self.vector else {
            return (0, 0);
        };
        let (start, end) = vector.whole_units(group, (group + count).min(self.whole_groups));
        if start < end {
            (start - group, end - start)
        } else {
            (0, 0)
        }
    }
}
