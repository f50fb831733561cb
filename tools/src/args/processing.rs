//! The options that change a signal's pictures on its way.

use super::parsers::bounded;
use grainline_proto::media::{Colorimetry, Range, Sampling, VideoFormat};
use grainline_proto::pixel::Division;
use grainline_session::spec::{Bounded, ProcessingSpec};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(next_help_heading = "Processing, in this order")]
pub struct ProcessOptions {
    /// A further source, read with the same options: one for a filter with two inputs, or three for
    /// --merge
    #[arg(long, value_name = "SOURCE")]
    with: Vec<PathBuf>,
    /// Join four links into one picture: 2si or square
    #[arg(long, value_name = "DIVISION")]
    merge: Option<Division>,
    /// Halve the width and the height, as from 2160p to 1080p
    #[arg(long)]
    downscale: bool,
    /// One of FFmpeg's filter graphs. With two inputs they are [a] and [b]
    #[arg(long, value_name = "GRAPH")]
    filter: Option<String>,
    /// The same from a file, in which a line that starts with # is a comment
    #[arg(long, value_name = "FILE", conflicts_with = "filter")]
    filter_file: Option<PathBuf>,
    /// The size and rate that FFmpeg is to give
    #[arg(long, value_name = "FORMAT")]
    to_format: Option<VideoFormat>,
    /// And the sampling
    #[arg(long, value_name = "SAMPLING")]
    to_sampling: Option<Sampling>,
    /// And the depth
    #[arg(long, value_name = "BITS")]
    to_depth: Option<u8>,
    /// And the range
    #[arg(long, value_name = "RANGE")]
    to_range: Option<Range>,
    /// The colorimetry that the filter has converted to
    #[arg(long, value_name = "COLORIMETRY")]
    to_colorimetry: Option<Colorimetry>,
    /// Send this active format description in place of any other, such as 9 for 4:3 in 16:9, or 10
    /// for a letterbox
    #[arg(long, value_name = "CODE", value_parser = bounded::<0, 15>())]
    afd: Option<Bounded<0, 15>>,
}

impl ProcessOptions {
    pub fn spec(self) -> ProcessingSpec {
        ProcessingSpec {
            with: self.with,
            merge: self.merge,
            downscale: self.downscale,
            filter: self.filter,
            filter_file: self.filter_file,
            to_format: self.to_format,
            to_sampling: self.to_sampling,
            to_depth: self.to_depth,
            to_range: self.to_range,
            to_colorimetry: self.to_colorimetry,
            afd: self.afd,
        }
    }
}
