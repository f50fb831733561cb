//! The conversion of one run of pixel groups, shared out between vector and scalar code.

use super::divisor::Divisor;
use super::geometry::Geometry;
use super::level::Level;
use super::scalar::Scalar;
use super::vector;
use crate::Result;
use crate::media::{Layout, VideoFormat};
use std::ops::Range;

/// Frames at least this large would not stay in cache anyway, so they are written around it.
const STREAMING_BYTES: usize = 2 << 20;

/// How a run is shared out, in pixel groups. Whatever follows the body is its tail.
#[derive(Default)]
struct Split {
    /// The groups before the first whole unit. Scalar code takes them, and the tail.
    head: usize,
    /// The groups in whole units, which vector code takes.
    body: usize,
}

#[derive(Clone)]
enum Method {
    /// The layout is the wire's own.
    Copy,
    /// Samples have to be moved. This code can move any of them.
    Convert(Scalar),
}

/// The conversion for one format and layout. It owns no heap memory.
#[derive(Clone)]
pub struct Kernel {
    geometry: Geometry,
    group_bytes: usize,
    /// Divides by `group_bytes`.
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

        let group = format.group();
        let allowed = level.min(Level::supported());
        let method = Scalar::for_layout(layout).map_or(Method::Copy, Method::Convert);
        let vector = vector::Kernel::new(layout, allowed);
        let level = match (&vector, &method) {
            (Some(vector), _) => vector.level(),
            // A copy needs no kernel, and its level decides whether it streams.
            (None, Method::Copy) => allowed,
            (None, Method::Convert(_)) => Level::Scalar,
        };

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

    /// The size of one pixel group on the wire.
    pub fn group_bytes(&self) -> usize {
        self.group_bytes
    }

    /// The pixel groups in one line.
    pub fn line_groups(&self) -> usize {
        self.line_groups
    }

    /// The size of one picture in memory.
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

        let Split { head, body } = self.split(group, wire.len());
        let (head_bytes, rest) = wire.split_at_mut(head * self.group_bytes);
        let (body_bytes, tail_bytes) = rest.split_at_mut(body * self.group_bytes);

        if head > 0 {
            (scalar.pack)(&self.geometry, frame, line, group, head_bytes);
        }
        if let Some(vector) = &self.vector
            && body > 0
        {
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
            if streaming {
                vector::stream_to_frame(wire, target);
            } else {
                target.copy_from_slice(wire);
            }
            return;
        };

        let Split { head, body } = self.split(group, wire.len());
        let (head_bytes, rest) = wire.split_at(head * self.group_bytes);
        let (body_bytes, tail_bytes) = rest.split_at(body * self.group_bytes);

        if head > 0 {
            (scalar.unpack)(&self.geometry, head_bytes, frame, line, group);
        }
        if let Some(vector) = &self.vector
            && body > 0
        {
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

    /// Where a run lies in a frame whose layout is the wire's own.
    fn copy_range(&self, line: usize, group: usize, bytes: usize) -> Range<usize> {
        let plane = &self.geometry.planes[0];
        let start = group * self.group_bytes;
        assert!(
            start + bytes <= plane.stride,
            "a run of pixel groups leaves its line"
        );
        plane.row(line) + start..plane.row(line) + start + bytes
    }

    /// Shares out the run of `bytes` that starts at `group`. Without a whole unit, it is all tail.
    #[inline]
    fn split(&self, group: usize, bytes: usize) -> Split {
        let count = self.per_group.divide(bytes);
        assert!(
            group + count <= self.line_groups,
            "a run of pixel groups leaves its line"
        );
        let Some(vector) = &self.vector else {
            return Split::default();
        };

        // A group that reaches past the picture's edge is always left to scalar code.
        let end = (group + count).min(self.whole_groups);
        let units = vector.whole_units(group..end);
        if units.is_empty() {
            return Split::default();
        }
        Split {
            head: units.start - group,
            body: units.end - units.start,
        }
    }
}
