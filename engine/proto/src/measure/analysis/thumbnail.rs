//! A small picture, made from rows that were kept before their format was known.

use crate::media::VideoFormat;
use crate::pixel::{RgbImage, ToRgb, decode_groups};
use crate::wire::rfc4175::Payload;
use std::collections::BTreeMap;

/// The most memory that one flow's rows may take.
const MAX_BYTES: usize = 3 << 20;
/// What a segment is taken to cost besides its bytes.
const SEGMENT_OVERHEAD: usize = 64;
const MAX_WIDTH: usize = 640;

/// Where a segment starts in its field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    row: u16,
    pixel: u16,
}

/// Evenly spaced rows of a first field, as they were on the wire.
///
/// It starts by keeping every row. Whenever they take too much memory, every second one is dropped.
#[derive(Default)]
pub(super) struct Rows {
    segments: BTreeMap<Position, Vec<u8>>,
    bytes: usize,
    /// The rows that are kept are the multiples of 2 to this power.
    shift: u32,
}

impl Rows {
    /// Keeps those of a packet's segments that are wanted, and not yet held.
    pub fn keep(&mut self, payload: &Payload) {
        let mut data = payload.data;
        for segment in payload.segments() {
            let position = Position {
                row: segment.row,
                pixel: segment.offset,
            };
            let wanted = !segment.second_field
                && segment.row.trailing_zeros() >= self.shift
                && !self.segments.contains_key(&position);

            // A segment that is not wanted must still be read, to reach the next.
            let mut bytes = Vec::new();
            data.read(segment.bytes.into(), 1, |_, part| {
                if wanted {
                    bytes.extend_from_slice(part);
                }
            });
            if wanted {
                self.bytes += bytes.len() + SEGMENT_OVERHEAD;
                self.segments.insert(position, bytes);
            }
        }

        if self.bytes > MAX_BYTES {
            self.drop_alternate_rows();
        }
    }

    /// Keeps whole pixel groups of a row, from `pixel` on, if they are wanted and not yet held.
    pub fn keep_part(&mut self, row: u16, pixel: u16, wire: &[u8]) {
        let position = Position { row, pixel };
        if row.trailing_zeros() < self.shift || self.segments.contains_key(&position) {
            return;
        }

        self.bytes += wire.len() + SEGMENT_OVERHEAD;
        self.segments.insert(position, wire.to_vec());
        if self.bytes > MAX_BYTES {
            self.drop_alternate_rows();
        }
    }

    fn drop_alternate_rows(&mut self) {
        self.shift += 1;
        self.segments
            .retain(|position, _| position.row.trailing_zeros() >= self.shift);

        let kept = self.segments.values();
        self.bytes = kept.map(|bytes| bytes.len() + SEGMENT_OVERHEAD).sum();
    }

    /// Makes the picture, from the nearest row and pixel. Returns `None` if no row was kept.
    pub fn decode(&self, format: &VideoFormat) -> Option<RgbImage> {
        let mut rows: Vec<u16> = self.segments.keys().map(|position| position.row).collect();
        rows.dedup();

        let step = (format.width as usize).div_ceil(MAX_WIDTH);
        let width = (format.width as usize).div_ceil(step);
        let height = (format.height as usize).div_ceil(step);
        let colours = ToRgb::new(format);

        let mut pixels = vec![[0; 3]; width * height];
        for (y, line) in pixels.chunks_mut(width).enumerate() {
            let row = *rows.get(y * rows.len() / height)?;
            let at = |pixel| Position { row, pixel };

            for (start, wire) in self.segments.range(at(0)..=at(u16::MAX)) {
                decode_groups(format, wire, |x, _, components| {
                    let x = usize::from(start.pixel) + x;
                    if x.is_multiple_of(step)
                        && let Some(pixel) = line.get_mut(x / step)
                    {
                        *pixel = colours.of(components);
                    }
                });
            }
        }

        Some(RgbImage {
            width,
            height,
            colorimetry: format.colorimetry,
            pixels,
        })
    }
}
