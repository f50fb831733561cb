//! The settings that change a signal's pictures on its way.

use super::value::{Bounded, format_name, text};
use grainline_io::ffmpeg::Target;
use grainline_proto::media::{Colorimetry, Range, Sampling, VideoFormat};
use grainline_proto::pixel::Division;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// The processing stages, which run in the order of these fields.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProcessingSpec {
    /// Further sources: one for a filter with two inputs, or three for a merge.
    pub with: Vec<PathBuf>,
    /// Joins four links into one picture.
    #[serde(with = "text")]
    pub merge: Option<Division>,
    /// Halves the width and the height.
    pub downscale: bool,
    /// One of FFmpeg's filter graphs.
    pub filter: Option<String>,
    /// The same from a file, in which a line that starts with `#` is a comment.
    pub filter_file: Option<PathBuf>,
    /// The size, scan and rate that FFmpeg is to give.
    #[serde(with = "format_name")]
    pub to_format: Option<VideoFormat>,
    /// The sampling that FFmpeg is to give.
    #[serde(with = "text")]
    pub to_sampling: Option<Sampling>,
    /// The depth that FFmpeg is to give.
    pub to_depth: Option<u8>,
    /// The range that FFmpeg is to give.
    #[serde(with = "text")]
    pub to_range: Option<Range>,
    /// The colorimetry that the filter has converted to.
    #[serde(with = "text")]
    pub to_colorimetry: Option<Colorimetry>,
    /// The active format description to send in place of any other.
    pub afd: Option<Bounded<0, 15>>,
}

impl ProcessingSpec {
    /// What FFmpeg is to give.
    pub(crate) fn target(&self) -> Target {
        Target {
            has_graph: self.has_graph(),
            raster: self.to_format,
            sampling: self.to_sampling,
            depth: self.to_depth,
            colorimetry: self.to_colorimetry,
            range: self.to_range,
        }
    }

    /// Whether the user has given a filter graph.
    pub(crate) fn has_graph(&self) -> bool {
        self.filter.is_some() || self.filter_file.is_some()
    }

    /// Whether the pictures go through FFmpeg.
    pub(crate) fn uses_ffmpeg(&self) -> bool {
        self.has_graph() || self.target() != Target::default()
    }

    /// Whether the pictures that come out are in other buffers than those that went in.
    pub(crate) fn replaces_pictures(&self) -> bool {
        self.merge.is_some() || self.downscale || self.uses_ffmpeg()
    }

    /// Whether there is any stage at all.
    pub fn is_wanted(&self) -> bool {
        *self != Self::default()
    }
}
