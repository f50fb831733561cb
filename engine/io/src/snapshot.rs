//! Still pictures, as PNG.

use crate::text::replace_file;
use grainline_net::runtime::Sink;
use grainline_proto::media::{Colorimetry, Frame};
use grainline_proto::pixel::{RgbImage, Shrinker};
use grainline_proto::{Context, Result};
use png::chunk::ChunkType;
use std::path::PathBuf;

// Code points of ITU-T H.273, which PNG's cICP chunk holds.
const PRIMARIES_BT2020: u8 = 9;
const TRANSFER_BT709: u8 = 1;
const TRANSFER_PQ: u8 = 16;
const TRANSFER_HLG: u8 = 18;
const MATRIX_RGB: u8 = 0;
const FULL_RANGE: u8 = 1;

/// A sink that saves the first picture at its full size, and replaces it once a second.
pub struct Snapshot {
    path: PathBuf,
    shrinker: Shrinker,
    /// The number of the first frame that may be saved next.
    next: u64,
}

impl Snapshot {
    /// Saves pictures at `path`. Nothing is written until the first one comes.
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            // With no limit on the size, it only converts to RGB.
            shrinker: Shrinker::new(usize::MAX),
            next: 0,
        }
    }
}

impl Sink for Snapshot {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        if frame.number < self.next {
            return Ok(());
        }

        self.next = frame.number + u64::from(picture.format.rate.nominal());
        let image = self.shrinker.shrink(picture)?;
        replace_file(&self.path, encode_png(&image)?)
    }
}

/// Encodes a picture as a PNG file.
///
/// Wide-gamut and HDR pictures keep their values, and are tagged so that a viewer can show them
/// rightly.
pub fn encode_png(image: &RgbImage) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    write_png(image, &mut bytes).or_failed("cannot make a PNG")?;
    Ok(bytes)
}

fn write_png(image: &RgbImage, bytes: &mut Vec<u8>) -> Result<(), png::EncodingError> {
    let mut encoder = png::Encoder::new(bytes, image.width as u32, image.height as u32);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::Fast);
    let mut writer = encoder.write_header()?;

    let transfer = match image.colorimetry {
        Colorimetry::Bt601 | Colorimetry::Bt709 => None,
        Colorimetry::Bt2020 => Some(TRANSFER_BT709),
        Colorimetry::Bt2100Pq => Some(TRANSFER_PQ),
        Colorimetry::Bt2100Hlg => Some(TRANSFER_HLG),
    };
    if let Some(transfer) = transfer {
        let code_points = [PRIMARIES_BT2020, transfer, MATRIX_RGB, FULL_RANGE];
        writer.write_chunk(ChunkType(*b"cICP"), &code_points)?;
    }

    writer.write_image_data(image.pixels.as_flattened())?;
    writer.finish()
}
