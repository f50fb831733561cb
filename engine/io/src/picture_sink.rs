//! Sinks for pictures: raw files, Y4M, checksums, and nothing.

use super::{Output, Sink, y4m};
use grainline_proto::media::{Frame, Layout, VideoFormat};
use grainline_proto::pixel::Converter;
use grainline_proto::{Result, fail};
use std::path::Path;

pub struct Discard;

impl Sink for Discard {
    fn write(&mut self, _: &Frame) -> Result<()> {
        Ok(())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PictureForm {
    Raw(Layout),
    /// A line for each frame: the CRC-32 of its bytes in this layout.
    Checksums(Layout),
    Y4m,
}

pub struct PictureFile {
    output: Output,
    form: PictureForm,
    layout: Layout,
    converter: Converter,
    /// The format of the pictures written so far.
    written: Option<VideoFormat>,
}

impl PictureForm {
    /// The layout that `format` is written in, or why it cannot be.
    pub fn layout(self, format: &VideoFormat) -> Result<Layout> {
        match self {
            Self::Raw(layout) | Self::Checksums(layout) => layout.check(format).map(|()| layout),
            Self::Y4m => y4m::header(format).map(|_| Layout::Planar(format.sampling, format.depth)),
        }
    }
}

impl PictureFile {
    /// `-` is standard output.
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
        let (format, bytes) = (picture.format, self.converter.bytes(picture)?);
        let shape =
            |format: &VideoFormat| (format.width, format.height, format.sampling, format.depth);
        match (self.form, self.written.replace(format)) {
            (PictureForm::Checksums(_), _) => {
                return self
                    .output
                    .write(format!("{:08x}\n", crc32fast::hash(bytes)).as_bytes());
            }
            (_, Some(before)) if shape(&before) != shape(&format) => {
                fail!(
                    "the video changed from {before} to {format}, and one file cannot hold both; start another"
                )
            }
            (PictureForm::Y4m, None) => self
                .output
                .write(&[y4m::header(&format)?.as_bytes(), y4m::FRAME].concat())?,
            (PictureForm::Y4m, Some(_)) => self.output.write(y4m::FRAME)?,
            (PictureForm::Raw(_), _) => {}
        }
        self.output.write(bytes)
    }
}
