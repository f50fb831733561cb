//! A small picture, from rows that were kept before their format was known.

use crate::media::VideoFormat;
use crate::pixel::{RgbImage, ToRgb, decode_groups};
use crate::wire::rfc4175::Payload;
use std::collections::BTreeMap;

const MAX_BYTES: usize = 3 << 20;
const MAX_WIDTH: usize = 640;

/// Rows of the first field whose numbers are multiples of 2 to the power of `shift`.
#[derive(Default)]
pub(super) struct Rows {
    /// By row and first pixel.
    segments: BTreeMap<(u16, u16), Vec<u8>>,
    bytes: usize,
    shift: u32,
}

impl Rows {
    pub fn keep(&mut self, payload: &Payload) {
        let mut data = payload.data;
        for segment in payload.segments() {
            let place = (segment.row, segment.offset);
            let wanted = !segment.second_field
                && segment.row.trailing_zeros() >= self.shift
                && !self.segments.contains_key(&place);
            let mut bytes = Vec::new();
            data.read(segment.bytes.into(), 1, |_, part| {
                bytes.extend_from_slice(if wanted { part } else { &[] })
            });
            if wanted {
                self.bytes += bytes.len() + 64;
                self.segments.insert(place, bytes);
            }
        }
        if self.bytes > MAX_BYTES {
            self.shift += 1;
            self.segments
                .retain(|place, _| place.0.trailing_zeros() >= self.shift);
            self.bytes = self.segments.values().map(|bytes| bytes.len() + 64).sum();
        }
    }

    pub fn decode(&self, format: &VideoFormat) -> Option<RgbImage> {
        let mut rows: Vec<u16> = self.segments.keys().map(|place| place.0).collect();
        rows.dedup();
        let step = (format.width as usize).div_ceil(MAX_WIDTH);
        let (width, height, colours) = (
            (format.width as usize).div_ceil(step),
            (format.height as usize).div_ceil(step),
            ToRgb::new(format),
        );
        let mut pixels = vec![[0; 3]; width * height];
        for (y, line) in pixels.chunks_mut(width).enumerate() {
            let row = *rows.get(y * rows.len() / height)?;
            for (&(_, offset), wire) in self.segments.range((row, 0)..=(row, u16::MAX)) {
                decode_groups(format, wire, |x, _, components| {
                    let x = usize::from(offset) + x;
                    if let Some(pixel) = line.get_mut(x / step).filter(|_| x.is_multiple_of(step)) {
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
