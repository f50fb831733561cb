//! The settings that state or describe a video format.

use super::value::{format_name, text};
use grainline_proto::media::{Colorimetry, Layout, Range, Sampling, VideoFormat};
use grainline_proto::{Result, refuse};
use serde::{Deserialize, Serialize};

/// The format of video that does not state its own, and the colours of video that does.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VideoSpec {
    /// The size, scan and rate.
    #[serde(with = "format_name")]
    pub format: Option<VideoFormat>,
    /// The sampling. By default it is what the layout holds, or 4:2:2.
    #[serde(with = "text")]
    pub sampling: Option<Sampling>,
    /// The bits in a sample. By default it is what the layout holds, or 10.
    pub depth: Option<u8>,
    /// The colorimetry. By default it is BT.601 for SD, and otherwise BT.709.
    #[serde(with = "text")]
    pub colorimetry: Option<Colorimetry>,
    /// The range of the samples. By default it is narrow.
    #[serde(with = "text")]
    pub range: Option<Range>,
    /// The form of raw pictures in a file, a pipe or an application's memory.
    #[serde(with = "text")]
    pub layout: Option<Layout>,
}

impl VideoSpec {
    /// The settings that state exactly this format and layout.
    pub fn of(format: VideoFormat, layout: Layout) -> Self {
        Self {
            format: Some(format),
            sampling: Some(format.sampling),
            depth: Some(format.depth),
            colorimetry: Some(format.colorimetry),
            range: Some(format.range),
            layout: Some(layout),
        }
    }

    /// `base` with whatever the settings say of it. Where they are silent, `layout` decides the
    /// sampling and the depth.
    pub fn applied_to(&self, base: VideoFormat, layout: Option<Layout>) -> Result<VideoFormat> {
        let held = layout
            .and_then(Layout::sample_format)
            .unwrap_or(base.sample_format());
        let format = VideoFormat {
            sampling: self.sampling.unwrap_or(held.sampling),
            depth: self.depth.unwrap_or(held.depth),
            colorimetry: self.colorimetry.unwrap_or(base.colorimetry),
            range: self.range.unwrap_or(base.range),
            ..base
        };
        format.validate()?;
        Ok(format)
    }

    /// `own` with the size, scan and rate of the `format` setting, if there is one.
    pub fn raster_over(&self, own: VideoFormat) -> VideoFormat {
        let VideoFormat {
            width,
            height,
            scan,
            rate,
            ..
        } = self.format.unwrap_or(own);
        VideoFormat {
            width,
            height,
            scan,
            rate,
            ..own
        }
    }

    /// The format of a file or a stream, named `by`, that states its own. The settings may repeat
    /// it, and may correct its scan, rate and colours.
    pub fn agreeing_with(&self, stated: VideoFormat, by: &str) -> Result<VideoFormat> {
        let format = self.applied_to(self.raster_over(stated), None)?;

        let same_size = format.width == stated.width && format.height == stated.height;
        if !same_size || format.sample_format() != stated.sample_format() {
            refuse!(
                "{by} holds {stated}, and the options say {format}; leave out `format`, \
                 `sampling` and `depth`, or convert it with `to_format`"
            );
        }
        if format.name() != stated.name() {
            log::info!("{by} is taken as {}, since `format` says so", format.name());
        }
        Ok(format)
    }
}
