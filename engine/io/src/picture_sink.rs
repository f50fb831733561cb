//! Sinks for pictures: raw files, Y4M, checksums, and nothing.

use crate::Output;
use crate::y4m;
use grainline_net::runtime::Sink;
use grainline_proto::media::{Frame, Layout, VideoFormat};
use grainline_proto::pixel::Converter;
use grainline_proto::{Result, fail};
use std::path::Path;

/// A sink that takes every frame and does nothing with it.
pub struct Discard;

impl Sink for Discard {
    fn write(&mut self, _: &Frame) -> Result<()> {
        Ok(())
    }
}

/// What a [`PictureFile`] writes for each picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PictureForm {
    /// Its bytes in this layout, with nothing between one picture and the next.
    Raw(Layout),
    /// A line with the CRC-32 of its bytes in this layout.
    Checksums(Layout),
    /// A frame of a YUV4MPEG2 file.
    Y4m,
}

impl PictureForm {
    /// The layout that `format` is written in, or why it cannot be.
    pub fn layout(self, format: &VideoFormat) -> Result<Layout> {
        match self {
            Self::Raw(layout) | Self::Checksums(layout) => {
                layout.check(format)?;
                Ok(layout)
            }
            Self::Y4m => {
                // Y4M holds any format for which there is a header.
                y4m::header(format)?;
                Ok(Layout::Planar(format.sampling, format.depth))
            }
        }
    }
}

/// A sink that writes pictures, or their checksums, to a file.
pub struct PictureFile {
    output: Output,
    form: PictureForm,
    layout: Layout,
    converter: Converter,
    /// The format of the last picture that was written.
    written: Option<VideoFormat>,
}

impl PictureFile {
    /// Creates or empties the file at `path`, for pictures of `format`. `-` is standard output.
    pub fn create(path: &Path, form: PictureForm, format: &VideoFormat) -> Result<Self> {
        let layout = form.layout(format)?;
        Ok(Self {
            output: Output::create(path)?,
            form,
            layout,
            converter: Converter::new(layout),
            written: None,
        })
    }
}

impl Sink for PictureFile {
    fn layout(&self) -> Option<Layout> {
        Some(self.layout)
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        let format = picture.format;
        let bytes = self.converter.bytes(picture)?;

        if let PictureForm::Checksums(_) = self.form {
            let line = format!("{:08x}\n", crc32fast::hash(bytes));
            return self.output.write(line.as_bytes());
        }

        let previous = self.written.replace(format);
        if let Some(previous) = previous
            && !is_same_shape(&previous, &format)
        {
            fail!(
                "the video changed from {previous} to {format}, and one file cannot hold both; \
                 start another"
            );
        }

        if self.form == PictureForm::Y4m {
            if previous.is_none() {
                self.output.write(y4m::header(&format)?.as_bytes())?;
            }
            self.output.write(y4m::FRAME)?;
        }
        self.output.write(bytes)
    }
}

/// Whether two formats' pictures are laid out alike, whatever their rates and colours.
fn is_same_shape(a: &VideoFormat, b: &VideoFormat) -> bool {
    a.width == b.width && a.height == b.height && a.sampling == b.sampling && a.depth == b.depth
}
