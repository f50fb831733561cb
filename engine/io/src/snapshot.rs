//! Still pictures, as PNG.

use super::{Sink, replace_file};
use grainline_proto::media::{Colorimetry, Frame};
use grainline_proto::pixel::{RgbImage, Shrinker};
use grainline_proto::{Context, Result};
use std::path::PathBuf;

/// The first picture at its full size, replaced by a later one each second.
pub struct Snapshot {
    path: PathBuf,
    shrinker: Shrinker,
    next: u64,
}

impl Snapshot {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            shrinker: Shrinker::new(usize::MAX),
            next: 0,
        }
    }
}

impl Sink for Snapshot {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = frame.picture.as_ref().filter(|_| frame.number >= self.next) else {
            return Ok(());
        };
        self.next = frame.number + u64::from(picture.format.rate.nominal());
        replace_file(&self.path, encode_png(&self.shrinker.shrink(picture)?)?)
    }
}

/// Wide-gamut and HDR pictures keep their values, and are tagged so that a viewer can show them rightly.
pub fn encode_png(image: &RgbImage) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, image.width as u32, image.height as u32);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::Fast);
    // The codes of ITU-T H.273.
    let transfer = match image.colorimetry {
        Colorimetry::Bt601 | Colorimetry::Bt709 => None,
        Colorimetry::Bt2020 => Some(1),
        Colorimetry::Bt2100Pq => Some(16),
        Colorimetry::Bt2100Hlg => Some(18),
    };
    let write = || {
        let mut writer = encoder.write_header()?;
        transfer.map_or(Ok(()), |transfer| {
            writer.write_chunk(png::chunk::ChunkType(*b"cICP"), &[9, transfer, 0, 1])
        })?;
        writer.write_image_data(image.pixels.as_flattened())?;
        writer.finish()
    };
    write().or_failed("cannot make a PNG")?;
    Ok(bytes)
}
